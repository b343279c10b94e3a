//! Each event that publishes a draft. Where a test keeps a descriptor open across the crash, the
//! event it names is the only one that could have published the file.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use keelfs_tests::{
    HALF_WRITE, KIB, Mapping, Peer, Run, TestStore, close, folder, keelfs, mounts, need, noise,
    wait_until,
};
use nix::fcntl::{FallocateFlags, copy_file_range, fallocate};
use nix::sys::signal::Signal;

/// Changes `file`, which held "0123456789", and closes one of two copies of its descriptor.
fn close_publishes(change: fn(&TestStore, &File), expected: &[u8]) {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("file", "0123456789");
        let file = store.edit("file");
        let _copy_that_holds_off_the_release = file.try_clone().unwrap();
        change(&store, &file);
        close(file).unwrap();
        store.crash();
        store.holds("file", expected);
    });
}

#[test]
fn close_publishes_a_write() {
    close_publishes(|_, file| file.write_all_at(b"ab", 4).unwrap(), b"0123ab6789");
}

#[test]
fn close_publishes_an_ftruncate() {
    close_publishes(|_, file| file.set_len(4).unwrap(), b"0123");
}

#[test]
fn close_publishes_an_fallocate() {
    let extend =
        |_: &TestStore, file: &File| fallocate(file, FallocateFlags::empty(), 0, 12).unwrap();
    close_publishes(extend, b"0123456789\0\0");
}

#[test]
fn close_publishes_a_copy_file_range() {
    let copy = |store: &TestStore, file: &File| {
        store.put("source", "abc");
        let source = File::open(store.at("source")).unwrap();
        assert_eq!(copy_file_range(&source, None, file, None, 3), Ok(3));
    };
    close_publishes(copy, b"abc3456789");
}

#[test]
fn close_publishes_mmap_writes() {
    close_publishes(|_, file| Mapping::new(file).write(2, b"ab"), b"01ab456789");
}

#[test]
fn close_publishes_when_the_daemon_cannot_tell_who_wrote() {
    need(&[]).run(|| {
        let mut store = TestStore::new(&[]);
        // To a daemon in a pid namespace of its own, every request from out here has pid 0.
        let script = r#"keelfs mount "$0" "$1" >&2 && echo mounted && read -r _"#;
        let mut unshare = std::process::Command::new("unshare");
        unshare.args(["--pid", "--kill-child", "sh", "-c", script]);
        let mut namespace = Peer::start(unshare.arg(&store.path).arg(&store.mountpoint));
        namespace.says("mounted");
        let file = store.begin("file", "whole");
        let _copy_that_holds_off_the_release = file.try_clone().unwrap();
        close(file).unwrap();
        namespace.finish();
        store.mount();
        store.holds("file", "whole");
    });
}

/// Writes "draft" over an old version and into a new file, and crashes with both still open.
fn publishes_an_open_file(event: fn(&TestStore, &str, &File)) {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("old", "the old version");
        for name in ["old", "new"] {
            let file = store.begin(name, "draft");
            event(&store, name, &file);
            store.crash();
            store.holds(name, "draft");
        }
    });
}

#[test]
fn fsync_publishes() {
    publishes_an_open_file(|_, _, file| file.sync_all().unwrap());
}

#[test]
fn fdatasync_publishes() {
    publishes_an_open_file(|_, _, file| file.sync_data().unwrap());
}

#[test]
fn fsync_of_a_read_only_handle_publishes() {
    publishes_an_open_file(|store, name, _| {
        File::open(store.at(name)).unwrap().sync_all().unwrap()
    });
}

#[test]
fn keelfs_sync_publishes() {
    publishes_an_open_file(|store, _, _| drop(store.on_mount(&["sync"]).succeeds()));
}

#[test]
fn msync_publishes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("file", "0123456789");
        let file = store.edit("file");
        let mut mapping = Mapping::new(&file);
        mapping.write(2, b"ab");
        mapping.sync().unwrap();
        store.crash();
        store.holds("file", "01ab456789");
    });
}

#[test]
fn a_write_under_o_sync_or_o_dsync_publishes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for flag in [libc::O_SYNC, libc::O_DSYNC, libc::O_DSYNC | libc::O_DIRECT] {
            let name = flag.to_string();
            let mut options = File::options();
            options.write(true).create(true).custom_flags(flag);
            let mut file = options.open(store.at(&name)).unwrap();
            file.write_all(b"synced").unwrap();
            store.crash();
            store.holds(&name, "synced");
        }
    });
}

#[test]
fn rename_and_link_publish_a_file_that_never_was() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let _open = ["renamed", "linked"].map(|name| store.begin(name, name));
        fs::rename(store.at("renamed"), store.at("new name")).unwrap();
        fs::hard_link(store.at("linked"), store.at("second name")).unwrap();
        store.barrier();
        store.crash();
        store.lacks("renamed");
        store.holds("new name", "renamed");
        store.holds("linked", "linked");
        store.holds("second name", "linked");
    });
}

#[test]
fn rename_publishes_a_published_file_only_if_it_replaces_another() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for name in ["replaces", "moves", "target"] {
            store.put(name, "the old version");
        }
        let _open = ["replaces", "moves"].map(|name| store.begin(name, "draft"));
        fs::rename(store.at("replaces"), store.at("target")).unwrap();
        fs::rename(store.at("moves"), store.at("moved")).unwrap();
        store.barrier();
        store.crash();
        store.holds("target", "draft");
        store.holds("moved", "the old version");
    });
}

/// The kernel sends RELEASE after close has returned, so the test waits for its effect.
fn wait_for_releases(store: &TestStore) {
    wait_until("no draft is left", || store.figure("drafts") == 0);
    store.barrier();
}

#[test]
fn the_last_release_publishes_an_empty_file_and_a_bare_truncation() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("truncated", "the old version");
        store.sh(": > empty; : > truncated").succeeds();
        wait_for_releases(&store);
        store.crash();
        store.holds("empty", "");
        store.holds("truncated", "");
    });
}

#[test]
fn the_last_release_publishes_pages_written_after_the_close() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("file", "0123456789");
        let file = store.edit("file");
        let mut mapping = Mapping::new(&file);
        close(file).unwrap();
        mapping.write(2, b"late");
        drop(mapping);
        wait_for_releases(&store);
        store.crash();
        store.holds("file", "01late6789");
    });
}

#[test]
fn truncate_by_path_publishes_unless_a_writer_is_open() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("idle", "0123456789");
        store.put("busy", "0123456789");
        wait_for_releases(&store);
        let writer = store.edit("busy");
        writer.write_all_at(b"ab", 0).unwrap();
        for name in ["idle", "busy"] {
            nix::unistd::truncate(&store.at(name), 4).unwrap();
        }
        store.barrier();
        store.crash();
        store.holds("idle", "0123");
        store.holds("busy", "0123456789");
    });
}

#[test]
fn fsync_of_a_folder_publishes_its_empty_files_that_have_seen_a_close() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::create_dir(store.at("folder")).unwrap();
        let closed = File::create(store.at("folder/closed")).unwrap();
        close(closed.try_clone().unwrap()).unwrap();
        let _never_closed = File::create(store.at("folder/open")).unwrap();
        let _half_written = store.begin("folder/half", "half");
        File::open(store.at("folder")).unwrap().sync_all().unwrap();
        store.crash();
        store.holds("folder/closed", "");
        store.lacks("folder/open");
        store.lacks("folder/half");
    });
}

#[test]
fn a_log_under_o_append_is_published_while_it_stays_open() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let _ordinary = store.begin("ordinary", "half");
        let mut log = File::options().append(true).create(true).open(store.at("log")).unwrap();
        for (line, total) in [("first\n", 6), ("second\n", 13)] {
            log.write_all(line.as_bytes()).unwrap();
            wait_until("the line is published", || {
                let feed = store.on_mount(&["watch", "--since", "0", "--no-follow"]).succeeds();
                feed.stdout.contains(&format!("\"size\":{total}"))
            });
        }
        store.crash();
        store.holds("log", "first\nsecond\n");
        store.lacks("ordinary");
    });
}

#[test]
fn shutdown_publishes_changes_in_place_and_quarantines_files_written_from_empty() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("patched", "0123456789");
        store.put("rewritten", "the old version");
        let patched = store.edit("patched");
        patched.write_all_at(b"ab", 4).unwrap();
        let half = noise(1, 40 * KIB);
        let _open = ["rewritten", "new"].map(|name| store.begin(name, &half));
        store.stop_with(Signal::SIGTERM);
        assert_eq!(mounts(&store.mountpoint), [""; 0]);

        let salvaged = folder("salvaged");
        keelfs(["salvage"]).arg(&store.path).arg(&salvaged).succeeds();
        for name in ["rewritten", "new"] {
            assert!(fs::read(salvaged.join(name)).unwrap() == half, "{name}");
        }
        store.mount();
        store.holds("patched", "0123ab6789");
        store.holds("rewritten", "the old version");
        store.lacks("new");
    });
}

#[test]
fn in_an_ordinary_store_a_killed_writer_keeps_its_bytes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let mut writer = Peer::start(store.sh(HALF_WRITE).arg("file"));
        writer.says("ready");
        writer.stop_with(Signal::SIGKILL);
        store.holds("file", "half");
        wait_for_releases(&store);
        store.crash();
        store.holds("file", "half");
    });
}
