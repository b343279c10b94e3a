//! What each `--durability` mode waits for. The power goes the moment the call has returned.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use keelfs_tests::{Format, Image, Need, TestStore, need, wait_until};

/// Runs `test` on a store whose disk loses all unsynced writes when `test` calls its second argument.
fn in_mode(mode: &str, test: impl FnOnce(&mut TestStore, &dyn Fn(&mut TestStore))) {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 512);
        let flags = ["--buffered-io", "--durability", mode];
        let mut store = TestStore::at_path(disk.root().join("store"), &flags);
        store.mount();
        test(&mut store, &|store| {
            disk.cut_power();
            store.kill();
            disk.reboot();
            store.mount();
        });
    });
}

#[test]
fn sync_waits_for_close_and_for_every_change_of_a_name_or_attribute() {
    in_mode("sync", |store, cut| {
        fs::create_dir(store.at("folder")).unwrap();
        cut(store);
        store.put("folder/a", "whole");
        cut(store);
        fs::rename(store.at("folder/a"), store.at("b")).unwrap();
        cut(store);
        fs::hard_link(store.at("b"), store.at("c")).unwrap();
        cut(store);
        symlink("c", store.at("d")).unwrap();
        cut(store);
        fs::set_permissions(store.at("c"), PermissionsExt::from_mode(0o600)).unwrap();
        cut(store);
        fs::remove_file(store.at("b")).unwrap();
        cut(store);
        fs::remove_dir(store.at("folder")).unwrap();
        cut(store);
        store.holds("d", "whole");
        assert_eq!(store.at("c").metadata().unwrap().mode() & 0o777, 0o600);
        store.lacks("b");
        store.lacks("folder");
    });
}

#[test]
fn close_waits_for_the_file_and_for_all_that_came_before_it() {
    in_mode("close", |store, cut| {
        store.put("doomed", "doomed");
        fs::remove_file(store.at("doomed")).unwrap();
        fs::create_dir_all(store.at("a/b")).unwrap();
        store.put("a/b/file", "whole");
        cut(store);
        store.holds("a/b/file", "whole");
        store.lacks("doomed");
    });
}

#[test]
fn close_waits_for_the_unlink_or_rename_of_a_file_that_was_fsynced() {
    in_mode("close", |store, cut| {
        store.begin("journal", "journal").sync_all().unwrap();
        fs::remove_file(store.at("journal")).unwrap();
        cut(store);
        store.lacks("journal");
        store.begin("temporary", "whole").sync_all().unwrap();
        fs::rename(store.at("temporary"), store.at("final")).unwrap();
        cut(store);
        store.holds("final", "whole");
    });
}

fn fsync_waits(mode: &str) {
    in_mode(mode, |store, cut| {
        store.put("closed", "closed");
        // The draft is clean by now, and its Commit may still be on its way.
        File::open(store.at("closed")).unwrap().sync_all().unwrap();
        cut(store);
        store.holds("closed", "closed");
        fs::rename(store.at("closed"), store.at("renamed")).unwrap();
        fs::create_dir(store.at("folder")).unwrap();
        File::open(&store.mountpoint).unwrap().sync_all().unwrap();
        cut(store);
        store.holds("renamed", "closed");
        assert!(store.at("folder").is_dir());
    });
}

#[test]
fn fsync_of_a_file_or_a_folder_waits_under_close() {
    fsync_waits("close");
}

#[test]
fn fsync_of_a_file_or_a_folder_waits_under_async() {
    fsync_waits("async");
}

#[test]
fn names_become_durable_unasked_under_close() {
    in_mode("close", |store, cut| {
        store.barrier();
        let before = store.figure("durable_lsn");
        fs::create_dir(store.at("folder")).unwrap();
        wait_until("the mkdir is durable", || store.figure("durable_lsn") > before);
        cut(store);
        assert!(store.at("folder").is_dir());
    });
}

#[test]
fn a_close_becomes_durable_unasked_under_async() {
    in_mode("async", |store, cut| {
        store.put("file", "whole");
        wait_until("the feed shows the file", || {
            let feed = store.on_mount(&["watch", "--since", "0", "--no-follow"]).output().unwrap();
            String::from_utf8_lossy(&feed.stdout).contains("\"write\"")
        });
        cut(store);
        store.holds("file", "whole");
    });
}

/// The steps of `gzip a`: were the unlink to pass the Commit in the log, both files could be lost.
#[test]
fn async_logs_a_close_before_the_unlink_that_follows_it() {
    in_mode("async", |store, cut| {
        let bytes = keelfs_tests::noise(1, 8 << 20);
        store.begin("a", "plain").sync_all().unwrap();
        store.put("a.gz", &bytes);
        fs::remove_file(store.at("a")).unwrap();
        store.barrier();
        cut(store);
        store.lacks("a");
        store.holds("a.gz", &bytes);
    });
}

#[test]
fn a_clean_unmount_loses_nothing_under_async() {
    in_mode("async", |store, cut| {
        for number in 0..100 {
            store.put(&number.to_string(), number.to_string());
        }
        store.remount();
        cut(store);
        for number in 0..100 {
            store.holds(&number.to_string(), number.to_string());
        }
    });
}
