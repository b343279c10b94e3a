//! The engine with its own threads. Only here can a lost wake-up or a deadlock show.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use fastrand::Rng;
use keelfs_fs::engine::{Errno, Options, Progress};
use keelfs_tests::noise;
use keelfs_tests::sim::tiny_options;
use keelfs_wal::sim::{Fault, SimDisk};

use crate::desk::{Desk, REPLACE};

const WRITERS: usize = 6;
const VERSIONS: u64 = 120;

/// A version's number, and then bytes that follow from it.
fn version(writer: usize, number: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(number << 8 | writer as u64);
    let most = [200, 6000, 40_000][rng.usize(..3)];
    [&number.to_le_bytes()[..], &noise(rng.u64(..), rng.usize(..most))].concat()
}

fn write_versions(desk: &Desk, writer: usize, acknowledged: &AtomicU64) -> Result<(), Errno> {
    let name = writer.to_string();
    for number in 1..=VERSIONS {
        let (bytes, handle) = (version(writer, number), desk.open(&name, REPLACE)?);
        let mut pieces = bytes.chunks(3000).enumerate();
        let written = pieces.try_for_each(|(at, piece)| desk.write(handle, at * 3000, piece));
        written.and(desk.close(handle))?;
        acknowledged.store(number, SeqCst);
        assert!(desk.get(&name)? == bytes, "file {name} reads wrong");
        match (writer, number % 12) {
            (0, 0) => drop(desk.engine.vacuum(&Progress::default())),
            (1, 3) => drop(desk.engine.create_snapshot(b"s")),
            (1, 9) => drop(desk.engine.delete_snapshot(b"s")),
            _ => {}
        }
    }
    Ok(())
}

/// Runs the writers, cuts the power all along, and returns what each writer ended with.
fn stress(options: Options, failing_step: Option<u64>) -> Vec<Result<(), Errno>> {
    let desk = Arc::new(Desk::on(SimDisk::new(5), Options { manual: false, ..options.clone() }));
    let acknowledged = Arc::new([const { AtomicU64::new(0) }; WRITERS]);
    let images = Arc::new(Mutex::new(Vec::new()));
    let (floors, taken) = (acknowledged.clone(), images.clone());
    let cut = move |disk: &SimDisk, seed| {
        let floors = floors.each_ref().map(|number| number.load(SeqCst));
        taken.lock().unwrap().push((floors, disk.crash(seed)));
    };
    let cut_often = cut.clone();
    desk.disk.set_hook(move |disk, call| {
        if call.step % 16 == 0 {
            cut_often(disk, call.step);
        }
    });
    desk.disk.fail_when(move |call| {
        let is_due = failing_step.is_some_and(|step| call.step >= step);
        (is_due && call.op == keelfs_wal::sim::Op::Sync).then_some(Fault::LostSync)
    });

    let (sender, results) = mpsc::channel();
    for writer in 0..WRITERS {
        let (desk, acknowledged, sender) = (desk.clone(), acknowledged.clone(), sender.clone());
        std::thread::spawn(move || {
            sender.send(write_versions(&desk, writer, &acknowledged[writer]))
        });
    }
    drop(sender);
    let result = |_| results.recv_timeout(Duration::from_secs(300)).expect("a writer never ended");
    let results = (0..WRITERS).map(result).collect();
    assert_eq!(desk.engine.close().is_ok(), failing_step.is_none());
    desk.disk.clear_hook();
    cut(&desk.disk, 0);

    for (floors, image) in images.lock().unwrap().drain(..) {
        let desk = Desk::on(image, options.clone());
        assert!(desk.engine.recovery().dropped.is_empty(), "{:?}", desk.engine.recovery());
        for (writer, floor) in floors.into_iter().enumerate() {
            let Ok(bytes) = desk.get(&writer.to_string()) else {
                assert_eq!(floor, 0, "file {writer} is lost");
                continue;
            };
            let number = u64::from_le_bytes(*bytes.first_chunk().expect("no version is empty"));
            assert!(number >= floor && bytes == version(writer, number), "file {writer} is wrong");
        }
    }
    results
}

#[test]
fn writers_on_threads_all_finish_and_any_crash_keeps_what_they_closed() {
    for (memory_bytes, whole_files) in [(16 << 10, false), (1 << 20, true)] {
        let options = Options { memory_bytes, whole_files, ..tiny_options() };
        assert_eq!(stress(options, None), [Ok(()); WRITERS]);
    }
}

#[test]
fn a_failed_sync_ends_the_wait_of_every_thread() {
    for step in (20..300).step_by(20) {
        let options = Options { memory_bytes: 16 << 10, ..tiny_options() };
        assert!(stress(options, Some(step)).iter().all(Result::is_err));
    }
}
