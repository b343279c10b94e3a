//! A failed log write or sync is never retried: the store turns read-only until it is mounted again.

use std::fs::{self, File};
use std::process::Command;
use std::thread;

use keelfs_tests::{Format, Image, Need, Run, TestStore, close, errno, files_under, need};
use nix::errno::Errno;

fn store_on(disk: &Image, flags: &[&str]) -> TestStore {
    let mut store = TestStore::at_path(disk.root().join("store"), flags);
    store.mount();
    store.put("file", "the old version");
    store
}

#[track_caller]
fn assert_read_only(store: &TestStore) {
    let status = store.status();
    assert_eq!(status["state"], "read-only");
    let reason = status["reason"].as_str().unwrap();
    assert!(reason.contains("os error"), "the reason lacks its cause: {reason}");
    store.on_mount(&["status"]).outcome().says(reason);
    assert_eq!(errno(fs::create_dir(store.at("folder"))), Errno::EROFS);
    assert_eq!(errno(File::create(store.at("later"))), Errno::EROFS);
    assert_eq!(errno(fs::remove_file(store.at("file"))), Errno::EROFS);
}

fn a_dead_disk_fails_every_waiter(format: Format, flags: &[&str]) {
    need(&[Need::Loop(format)]).run(|| {
        let disk = Image::new(format, 512);
        let mut store = store_on(&disk, flags);
        let drafts: Vec<_> = (0..8).map(|n| store.begin(&n.to_string(), "draft")).collect();
        let rewrite = store.begin("file", "draft");
        store.barrier();
        disk.cut_power();
        thread::scope(|scope| {
            for draft in drafts {
                scope.spawn(|| assert_eq!(errno(close(draft)), Errno::EIO));
            }
            assert_eq!(errno(rewrite.sync_all()), Errno::EIO);
        });
        assert_eq!(errno(rewrite.sync_all()), Errno::EIO, "a second fsync must not claim success");
        drop(rewrite);
        assert_read_only(&store);

        // Whatever it exits with, it must not leave the daemon holding the disk.
        store.on_mount(&["unmount"]).outcome();
        disk.reboot();
        store.mount();
        store.holds("file", "the old version");
        store.lacks("0");
        store.put("later", "works");
    });
}

#[test]
fn a_dead_ext4_fails_every_waiter_and_a_remount_recovers() {
    a_dead_disk_fails_every_waiter(Format::Ext4, &[]);
}

#[test]
fn a_dead_xfs_with_buffered_io_fails_every_waiter_and_a_remount_recovers() {
    a_dead_disk_fails_every_waiter(Format::Xfs, &["--buffered-io"]);
}

/// ext4 refuses writes to an immutable file even through a descriptor that is already open.
#[test]
fn a_failed_log_write_is_not_retried_when_the_disk_gets_better() {
    need(&[Need::Loop(Format::Ext4), Need::Tool("chattr")]).run(|| {
        let disk = Image::new(Format::Ext4, 512);
        let mut store = store_on(&disk, &[]);
        store.put("untouched", "still served");
        let draft = store.begin("file", "draft");
        let segments = files_under(store.path.join("wal"));
        Command::new("chattr").arg("+i").args(&segments).succeeds();
        assert_eq!(errno(close(draft)), Errno::EIO);
        Command::new("chattr").arg("-i").args(&segments).succeeds();

        assert_read_only(&store);
        store.holds("untouched", "still served");
        store.on_mount(&["sync"]).fails();
        store.on_mount(&["unmount"]).outcome();
        store.mount();
        assert_eq!(store.status()["state"], "serving");
        store.holds("file", "the old version");
        store.put("later", "works");
    });
}
