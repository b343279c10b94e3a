use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;

use keelfs_fs::engine::{Durability, Options, Progress, StoreError, Verify};
use keelfs_fs::{ErrorKind, Event};

use crate::rig::*;

fn damaged(rig: &Rig) -> Vec<String> {
    let scrubbed = rig.engine.scrub(&Progress::default()).unwrap();
    scrubbed.damaged.iter().map(|file| text(&file.path)).collect()
}

#[test]
fn rot_is_found_and_reported_in_a_read_only_store_too() {
    for read_only in [false, true] {
        let (disk, objects) = seasoned(&tiny());
        let rig = Rig::open(&disk, &Options { read_only, ..tiny() });
        let progress = Progress::default();
        assert!(rig.engine.scrub(&progress).unwrap().damaged.is_empty());
        assert_eq!(progress.done_bytes(), objects.values().map(|v| v.len() as u64).sum::<u64>());

        let (sender, events) = mpsc::channel();
        rig.store.subscribe(move |event| sender.send(event).unwrap());
        rot(&disk, "data", &objects["first/4"]);
        assert_eq!(damaged(&rig), ["first/4", ".snapshots/early/first/4"]);
        assert_eq!(rig.engine.status().last_scrub.unwrap().1, 2);
        assert!(matches!(events.try_recv(), Ok(Event::Damaged { key, .. }) if key == b"first/4"));
        assert_eq!(rig.store.get("first/4").unwrap_err().kind(), ErrorKind::Io);
    }
}

#[test]
fn a_cache_drops_what_a_scrub_finds() {
    let rig = Rig::new(&Options { cache_bytes: Some(1 << 20), verify: Verify::Read, ..tiny() });
    rig.store.put("entry", bytes(1, 5000)).unwrap();
    rot(&rig.disk, "data", &bytes(1, 5000));
    assert_eq!(damaged(&rig), ["entry"]);
    assert_eq!(rig.store.get("entry").unwrap(), None);
}

#[test]
fn bytes_that_wait_for_their_pack_are_not_damage() {
    let rig = Rig::new(&Options { durability: Durability::Async, ..tiny() });
    rig.fill("file", 3);
    let before = rig.engine.status().durable_lsn;
    assert!(damaged(&rig).is_empty());
    assert!(rig.engine.status().durable_lsn > before, "nothing was waiting");
}

#[test]
fn files_that_the_collector_moves_or_deletes_meanwhile_are_not_damage() {
    let rig = Rig::new(&Options { manual: false, durability: Durability::Async, ..tiny() });
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..60 {
                rig.fill("churn", 25);
                rig.store.put(format!("keeper{round}"), bytes(round, 700)).unwrap();
                rig.vacuum();
            }
            done.store(true, Relaxed);
        });
        while !done.load(Relaxed) {
            assert_eq!(damaged(&rig), [""; 0]);
        }
    });
    assert!(rig.engine.counters().collector_moved_bytes.get() > 0);
}

#[test]
fn a_cancelled_scrub_counts_for_nothing() {
    let rig = Rig::new(&tiny());
    rig.fill("file", 1);
    let progress = Progress::default();
    progress.cancel();
    assert!(matches!(rig.engine.scrub(&progress), Err(StoreError::Cancelled { .. })));
    assert!(rig.engine.status().last_scrub.is_none());
}
