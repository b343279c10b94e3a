//! Snapshots, rollback and vacuum, through the commands.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Command;

use keelfs_tests::{
    MIB, Run, TestStore, close, errno, flip, locate, names, need, noise, wait_until,
};
use nix::errno::Errno;

fn snapshot(store: &TestStore, verb: &str, name: &str) -> Command {
    let mut command = store.on_mount(&["snapshot", verb]);
    command.arg(name);
    command
}

#[test]
fn a_snapshot_is_the_published_state_and_stays_so() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.sh("mkdir folder; ln -s folder/patched link").succeeds();
        for name in ["folder/patched", "deleted", "in progress"] {
            store.put(name, "the old version");
        }
        let open = ["in progress", "unfinished"].map(|name| store.begin(name, "draft"));
        snapshot(&store, "create", "one").succeeds();
        for file in open {
            close(file).unwrap();
        }
        store.edit("folder/patched").write_all_at(b"new", 4).unwrap();
        fs::remove_file(store.at("deleted")).unwrap();
        store.put("later", "later");
        for step in ["live", "from the log", "from a checkpoint"] {
            assert_eq!(
                names(store.at(".snapshots/one")),
                ["deleted", "folder", "in progress", "link"],
                "{step}"
            );
            for name in ["link", "deleted", "in progress"] {
                store.holds(&format!(".snapshots/one/{name}"), "the old version");
            }
            store.holds("link", "the new version");
            if step == "from the log" {
                store.on_mount(&["vacuum"]).succeeds();
            }
            store.crash();
        }
        store.on_mount(&["snapshot", "list"]).succeeds().says("one");
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn a_snapshot_is_read_only_and_tools_pass_it_by() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.put("file", "file");
        snapshot(&store, "create", "one").succeeds();
        assert_eq!(store.sh("find .").succeeds().stdout, ".\n./file\n");
        assert_eq!(names(store.at(".snapshots")), ["one"]);
        let inside = |name: &str| store.at(".snapshots/one").join(name);
        assert_eq!(errno(File::create(inside("file"))), Errno::EROFS);
        assert_eq!(errno(File::create(inside("new"))), Errno::EROFS);
        assert_eq!(errno(fs::remove_file(inside("file"))), Errno::EROFS);
        assert_eq!(errno(fs::create_dir(inside("folder"))), Errno::EROFS);
        store.sh("chmod 600 .snapshots/one/file").fails();
        store.sh("ln .snapshots/one/file back-door").fails();
        store.holds(".snapshots/one/file", "file");
    });
}

#[test]
fn a_name_is_taken_until_its_snapshot_is_deleted() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.put("file", "first");
        assert!(!store.at(".snapshots/one").exists());
        snapshot(&store, "create", "one").succeeds();
        store.put("file", "second");
        snapshot(&store, "create", "one").fails().says("one");
        snapshot(&store, "rollback", "absent").fails().says("absent");
        store.holds(".snapshots/one/file", "first");
        snapshot(&store, "delete", "one").succeeds();
        store.lacks(".snapshots/one");
        snapshot(&store, "create", "one").succeeds();
        store.holds(".snapshots/one/file", "second");
    });
}

#[test]
fn rollback_shows_at_once_and_keeps_the_present_as_a_snapshot() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("changed", "the old version");
        store.put("deleted", "deleted");
        snapshot(&store, "create", "one").succeeds();
        store.put("changed", "THE NEW VERSION");
        store.put("added", "added");
        fs::remove_file(store.at("deleted")).unwrap();
        // Fills the kernel's caches of pages, names and absent names.
        store.holds("changed", "THE NEW VERSION");
        store.holds("added", "added");
        store.lacks("deleted");

        snapshot(&store, "rollback", "one").succeeds();
        for _ in ["live", "from the log"] {
            store.holds("changed", "the old version");
            store.holds("deleted", "deleted");
            store.lacks("added");
            let kept: Vec<_> =
                names(store.at(".snapshots")).into_iter().filter(|name| name != "one").collect();
            assert_eq!(kept.len(), 1, "{kept:?}");
            store.holds(&format!(".snapshots/{}/changed", kept[0]), "THE NEW VERSION");
            store.crash();
        }
    });
}

#[test]
fn rollback_refuses_while_a_file_is_open_for_writing() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        snapshot(&store, "create", "one").succeeds();
        let mut writer = store.begin("file", "half");
        snapshot(&store, "rollback", "one").fails().says("open");
        assert_eq!(names(store.at(".snapshots")), ["one"]);
        writer.write_all(b" and half").unwrap();
        close(writer).unwrap();
        store.holds("file", "half and half");
        snapshot(&store, "rollback", "one").succeeds();
        store.lacks("file");
    });
}

#[test]
fn snapshots_and_rollback_leave_cache_buckets_out() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let create = || store.on_mount(&["bucket", "create"]);
        create().args(["cache", "--policy", "cache", "--size", "16M"]).succeeds();
        create().arg("keep").succeeds();
        store.sh("echo old | tee cache/file keep/file").succeeds();
        snapshot(&store, "create", "one").succeeds();
        store.sh("echo new | tee cache/file keep/file").succeeds();
        assert!(!store.at(".snapshots/one/cache/file").exists());
        snapshot(&store, "rollback", "one").succeeds();
        for _ in ["live", "from the log"] {
            store.holds("cache/file", "new\n");
            store.holds("keep/file", "old\n");
            store.crash();
        }
    });
}

#[test]
fn bytes_come_back_once_the_last_snapshot_that_holds_them_is_deleted() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let bytes = noise(1, 16 * MIB);
        store.put("large", &bytes);
        let before = store.disk_use("data");
        for name in ["one", "two"] {
            snapshot(&store, "create", name).succeeds();
        }
        assert!(store.disk_use("data") < before + 8 * MIB as u64, "a snapshot copied the data");
        fs::remove_file(store.at("large")).unwrap();
        snapshot(&store, "delete", "one").succeeds();
        store.on_mount(&["vacuum"]).succeeds();
        store.holds(".snapshots/two/large", &bytes);
        snapshot(&store, "delete", "two").succeeds();
        wait_until("the reader's release has come", || store.figure("live_bytes") == 0);
        store.on_mount(&["vacuum"]).succeeds();
        assert_eq!(locate(&store.path, &bytes), None);
    });
}

#[test]
fn vacuum_frees_the_dead_part_of_packs_and_writes_a_checkpoint() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--durability", "async"]);
        let bytes = |number| noise(number, 40_000);
        for number in 0..300 {
            store.put(&format!("entry-{number}"), bytes(number));
        }
        store.remount();
        // Two thirds stay live, so the collector would not rewrite these packs unasked.
        for number in (0..300).step_by(3) {
            fs::remove_file(store.at(format!("entry-{number}"))).unwrap();
        }
        store.on_mount(&["vacuum"]).succeeds().says("Freed");
        assert_eq!(locate(store.path.join("data"), &bytes(150)), None);
        assert!(locate(store.path.join("checkpoints"), b"entry-299").is_some());
        store.crash();
        for number in (0..300).filter(|number| number % 3 != 0) {
            store.holds(&format!("entry-{number}"), bytes(number));
        }
    });
}

#[test]
fn rot_that_only_a_snapshot_holds_is_found_and_dropped_from_it() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("victim", noise(1, 2 * MIB));
        store.put("sound", "sound");
        snapshot(&store, "create", "one").succeeds();
        store.put("victim", "written anew");
        store.unmount();
        let (file, offset) = locate(store.path.join("data"), &noise(1, 2 * MIB)).unwrap();
        flip(file, offset);
        store.on_store(&["check"]).fails().says(".snapshots/one/victim");
        store.mount().says(".snapshots/one/victim");
        store.lacks(".snapshots/one/victim");
        store.holds(".snapshots/one/sound", "sound");
        store.holds("victim", "written anew");
    });
}
