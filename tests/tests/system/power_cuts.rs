//! Power cuts under load, on keelfs and, for comparison, on the bare filesystem beneath it.

mod writer;

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{env, thread};

use keelfs_tests::{Format, Image, Need, Run, TestStore, need, wait_until};
use writer::{Promise, Tally, Writer};

const WRITERS: u64 = 6;

/// `KEELFS_CUTS` is shared among the four tests of the default mode.
fn cuts() -> u64 {
    let total = env::var("KEELFS_CUTS").map_or(100, |text| {
        text.replace([',', '_'], "").parse::<u64>().expect("KEELFS_CUTS is not a number")
    });
    total.div_ceil(4).max(1)
}

/// Lets the writers work below `root`, cuts the power among them, and audits after `reboot`.
fn campaign(
    disk: &Image,
    root: &Path,
    promise: Promise,
    cuts: u64,
    mut reboot: impl FnMut(),
) -> Tally {
    let mut writers: Vec<_> = (0..WRITERS).map(|seed| Writer::new(root, seed, promise)).collect();
    let mut random = fastrand::Rng::with_seed(cuts);
    let mut tally = Tally::default();
    for cut in 0..cuts {
        // Each cut answers only for its own writes.
        File::open(root).unwrap().sync_all().unwrap();
        if root.starts_with(disk.root()) {
            nix::unistd::syncfs(File::open(root).unwrap()).unwrap();
        }
        let (closes, is_cut) = (AtomicU64::new(0), AtomicBool::new(false));
        let enough = random.u64(1..120);
        thread::scope(|scope| {
            for writer in &mut writers {
                scope.spawn(|| writer.work(&closes, &is_cut));
            }
            wait_until("the writers are busy", || closes.load(SeqCst) >= enough);
            is_cut.store(true, SeqCst);
            disk.cut_power();
        });
        tally.closes += closes.into_inner();
        reboot();
        for writer in &mut writers {
            writer.audit(cut, &mut tally);
        }
    }
    tally
}

fn on_keelfs(format: Format, flags: &[&str], promise: Promise, cuts: u64) {
    let disk = Image::new(format, 1024);
    let mut store = TestStore::at_path(disk.root().join("store"), flags);
    store.mount();
    let root = store.mountpoint.clone();
    let tally = campaign(&disk, &root, promise, cuts, || {
        store.kill();
        disk.reboot();
        store.mount();
    });
    println!("keelfs {flags:?} on {format:?}, {cuts} cuts: {tally}");
    assert!(tally.lost.is_empty() && tally.torn.is_empty(), "{tally:#?}");
    store.unmount();
    store.on_store(&["check"]).succeeds();
}

fn no_closed_file_is_lost_or_torn(format: Format, flags: &[&str]) {
    need(&[Need::Loop(format)]).within(180 + 5 * cuts()).run(|| {
        on_keelfs(format, flags, Promise::Close, cuts());
    });
}

#[test]
fn no_closed_file_is_lost_or_torn_on_ext4() {
    no_closed_file_is_lost_or_torn(Format::Ext4, &[]);
}

#[test]
fn no_closed_file_is_lost_or_torn_on_ext4_with_buffered_io() {
    no_closed_file_is_lost_or_torn(Format::Ext4, &["--buffered-io"]);
}

#[test]
fn no_closed_file_is_lost_or_torn_on_xfs() {
    no_closed_file_is_lost_or_torn(Format::Xfs, &[]);
}

#[test]
fn no_closed_file_is_lost_or_torn_on_xfs_with_buffered_io() {
    no_closed_file_is_lost_or_torn(Format::Xfs, &["--buffered-io"]);
}

#[test]
fn no_unlink_is_undone_under_sync() {
    need(&[Need::Loop(Format::Xfs)]).run(|| {
        on_keelfs(Format::Xfs, &["--buffered-io", "--durability", "sync"], Promise::Every, 8);
    });
}

#[test]
fn no_file_is_torn_and_no_fsynced_one_lost_under_async() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        on_keelfs(Format::Ext4, &["--buffered-io", "--durability", "async"], Promise::Fsync, 8);
    });
}

/// Also shows that the cut and the audit bite: with neither, this would find nothing.
fn the_same_writers_lose_files_on_bare(format: Format) {
    need(&[Need::Loop(format)]).within(180 + 5 * cuts()).run(|| {
        let disk = Image::new(format, 1024);
        let cuts = 2 * cuts();
        let tally = campaign(&disk, disk.root(), Promise::Close, cuts, || disk.reboot());
        println!("bare {format:?}, {cuts} cuts: {tally}");
        assert!(tally.lost.len() + tally.torn.len() > 0);
    });
}

#[test]
fn the_same_writers_lose_files_on_bare_ext4() {
    the_same_writers_lose_files_on_bare(Format::Ext4);
}

#[test]
fn the_same_writers_lose_files_on_bare_xfs() {
    the_same_writers_lose_files_on_bare(Format::Xfs);
}
