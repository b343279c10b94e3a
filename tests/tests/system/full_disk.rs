//! A host with no room left fails only the drafts that do not fit.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use keelfs_tests::{
    Format, Image, KIB, MIB, Need, Run, TestStore, close, crowd, errno, need, noise, put,
    wait_until,
};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;
use serde_json::Value;

/// Writes files of `size` until one does not fit, and returns how many did.
fn fill(store: &TestStore, stem: &str, size: usize) -> u64 {
    let fitted = (0..1_000_000).find(|&number| {
        let path = store.at(format!("{stem}{number}"));
        let written = File::create(path).and_then(|mut file| {
            file.write_all(&noise(number, size))?;
            Ok(file)
        });
        match written {
            Ok(file) => {
                close(file).expect("a full disk must show at write, not at close");
                false
            }
            refused => {
                assert_eq!(errno(refused), Errno::ENOSPC);
                true
            }
        }
    });
    fitted.expect("the disk never filled")
}

fn quarantined(store: &TestStore) -> Vec<Value> {
    let list = store.on_mount(&["quarantine", "list", "--json"]).succeeds().json();
    list.as_array().unwrap().clone()
}

fn a_full_store_keeps_its_files_and_can_be_emptied(host: &Path) {
    let mut store = TestStore::at_path(host.join("store"), &[]);
    store.mount();
    store.put("precious", noise(77, 3 * MIB));
    let large = fill(&store, "large", 4 * MIB);
    let small = fill(&store, "small", 60 * KIB);
    assert!(large >= 4, "only {large} files fitted");

    let mut rewrite = File::create(store.at("precious")).unwrap();
    assert_eq!(errno(rewrite.write_all(&noise(78, 64 * MIB))), Errno::ENOSPC);
    assert_eq!(errno(close(rewrite)), Errno::ENOSPC);
    store.holds("precious", noise(77, 3 * MIB));
    assert_eq!(store.status()["state"], "serving");

    crowd(host);
    store.crash();
    crowd(host);
    store.remount();
    store.holds("precious", noise(77, 3 * MIB));
    for (stem, count, size) in [("large", large, 4 * MIB), ("small", small, 60 * KIB)] {
        for number in 0..count {
            store.holds(&format!("{stem}{number}"), noise(number, size));
        }
    }

    for number in 0..large {
        fs::remove_file(store.at(format!("large{number}"))).unwrap();
    }
    let straight_after = noise(79, large as usize * MIB);
    store.put("straight after", &straight_after);
    store.crash();
    store.holds("straight after", &straight_after);
    store.unmount();
    store.on_store(&["check"]).succeeds();
}

#[test]
fn a_full_ext4_keeps_its_files_and_can_be_emptied() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        a_full_store_keeps_its_files_and_can_be_emptied(Image::new(Format::Ext4, 256).root());
    });
}

#[test]
fn a_full_xfs_keeps_its_files_and_can_be_emptied() {
    need(&[Need::Loop(Format::Xfs)]).run(|| {
        a_full_store_keeps_its_files_and_can_be_emptied(Image::new(Format::Xfs, 320).root());
    });
}

/// Many kernels are built without quotas, so the host that answers EDQUOT is a `keep` bucket.
#[test]
fn a_store_at_its_quota_keeps_its_files_and_can_be_emptied() {
    need(&[]).run(|| {
        let host = TestStore::mounted(&[]);
        host.on_mount(&["bucket", "create"]).args(["quota", "--size", "192M"]).succeeds();
        a_full_store_keeps_its_files_and_can_be_emptied(&host.at("quota"));
    });
}

#[test]
fn a_disk_that_another_program_filled_fails_only_the_draft_that_does_not_fit() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = TestStore::at_path(disk.root().join("store"), &[]);
        store.mount();
        store.put("precious", "the old version");
        let accepted = store.begin("accepted", noise(1, 20 * KIB));
        crowd(disk.root());
        assert_eq!(errno(put(store.at("precious"), noise(2, 128 * MIB))), Errno::ENOSPC);
        close(accepted).unwrap();
        store.holds("precious", "the old version");

        fs::remove_file(disk.root().join("crowd")).unwrap();
        store.put("later", noise(3, 16 * MIB));
        store.crash();
        store.holds("precious", "the old version");
        store.holds("accepted", noise(1, 20 * KIB));
        store.holds("later", noise(3, 16 * MIB));
    });
}

#[test]
fn unfinished_files_give_way_before_a_write_is_refused() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = TestStore::at_path(disk.root().join("store"), &[]);
        store.mount();
        let unfinished = store.begin("unfinished", noise(1, 64 * MIB));
        store.stop_with(Signal::SIGTERM);
        drop(unfinished);
        store.mount();
        assert_eq!(quarantined(&store).len(), 1);

        let fitted = fill(&store, "file", 4 * MIB);
        assert!(fitted * 4 > 256 - 80, "only {fitted} files fitted");
        assert_eq!(quarantined(&store), [] as [Value; 0]);
        assert!(store.daemon_log().contains("the disk is full"));
    });
}

#[test]
fn a_rewrite_that_fills_the_disk_leaves_what_it_had_saved_in_the_quarantine() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = TestStore::at_path(disk.root().join("store"), &["--whole-files"]);
        store.mount();
        store.put("file", "old");
        store.on_mount(&["sync"]).succeeds();
        let before = store.figure("durable_lsn");
        let mut rewrite = store.begin("file", noise(1, 5000));
        wait_until("the rewrite is saved", || store.figure("durable_lsn") > before);
        assert_eq!(errno(rewrite.write_all(&vec![1; 300 * MIB])), Errno::ENOSPC);
        drop(rewrite);

        store.holds("file", "old");
        wait_until("it is in the quarantine", || quarantined(&store).len() == 1);
        store.on_mount(&["quarantine", "restore"]).args(["file", "--force"]).succeeds();
        assert!(fs::read(store.at("file")).unwrap().starts_with(&noise(1, 5000)));
    });
}

#[test]
fn fallocate_refuses_more_than_the_disk_holds() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = TestStore::at_path(disk.root().join("store"), &[]);
        store.mount();
        let file = File::create(store.at("file")).unwrap();
        assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 1 << 30), Err(Errno::ENOSPC));
        assert_eq!(file.metadata().unwrap().len(), 0);
        assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 1 << 20), Ok(()));
    });
}
