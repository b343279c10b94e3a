//! `--whole-files`: no one sees a file while it is written from empty, and a dead writer leaves none.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use keelfs_tests::{
    Format, HALF_WRITE, Image, KIB, MIB, Need, Peer, Run, TestStore, User, close, errno, need,
    noise, open_fuse_to_users, python, sh, wait_until,
};
use nix::errno::Errno;
use nix::sys::signal::Signal;

const WHOLE: &[&str] = &["--whole-files"];

#[test]
fn others_get_the_previous_version_or_enoent_until_the_close() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        store.put("old", "the old version");
        store.holds("old", "the old version");
        let writers = ["old", "new"].map(|name| store.begin(name, "fresh"));
        store.holds("old", "the old version");
        assert_eq!(store.sh("cat old").succeeds().stdout, "the old version");
        assert_eq!(errno(File::open(store.at("new"))), Errno::ENOENT);
        for writer in writers {
            close(writer).unwrap();
        }
        store.holds("old", "fresh");
        store.holds("new", "fresh");
    });
}

#[test]
fn a_reader_keeps_the_version_that_it_opened() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        let versions = [noise(1, 3 * MIB), noise(2, 5 * KIB), noise(3, 4 * MIB)];
        let readers = versions.each_ref().map(|version| {
            store.put("file", version);
            File::open(store.at("file")).unwrap()
        });
        store.on_mount(&["vacuum"]).succeeds();
        for (mut reader, version) in readers.into_iter().zip(versions) {
            let mut found = Vec::new();
            reader.read_to_end(&mut found).unwrap();
            assert!(found == version, "{} bytes for {}", found.len(), version.len());
            assert_eq!(reader.metadata().unwrap().len(), version.len() as u64);
        }
    });
}

#[test]
fn two_writers_of_one_name_each_write_their_own_and_the_last_close_wins() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(WHOLE);
        store.put("old", "the old version");
        for name in ["old", "new"] {
            let mut first = store.begin(name, "first ");
            let mut second = store.begin(name, "the second ");
            first.write_all(b"writer").unwrap();
            second.write_all(b"writer").unwrap();
            close(second).unwrap();
            store.holds(name, "the second writer");
            close(first).unwrap();
            store.holds(name, "first writer");
        }
        store.crash();
        store.holds("old", "first writer");
        store.holds("new", "first writer");
    });
}

#[test]
fn racing_readers_and_writers_meet_only_whole_versions() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        let version = |mark: u8| vec![mark; 1000 + usize::from(mark) * 777];
        store.put("file", version(0));
        let done = AtomicBool::new(false);
        let read = || {
            while !done.load(SeqCst) {
                let found = fs::read(store.at("file")).unwrap();
                assert!(found == version(found[0]), "{} bytes of {}", found.len(), found[0]);
            }
        };
        let write = |first: u8| {
            for mark in first..first + 80 {
                let bytes = version(mark);
                let mut file = store.begin("file", &bytes[..500]);
                file.write_all(&bytes[500..]).unwrap();
                close(file).unwrap();
            }
        };
        thread::scope(|scope| {
            scope.spawn(read);
            scope.spawn(read);
            let results = [0, 80, 160].map(|first| scope.spawn(move || write(first)));
            let results = results.map(|writer| writer.join());
            done.store(true, SeqCst);
            assert!(results.iter().all(Result::is_ok));
        });
    });
}

#[test]
fn appends_and_changes_in_place_are_seen_at_once() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        let mut log = File::options().append(true).create(true).open(store.at("log")).unwrap();
        log.write_all(b"line").unwrap();
        store.holds("log", "line");
        store.put("file", "0123456789");
        let mut file = File::options().write(true).open(store.at("file")).unwrap();
        file.write_all(b"ab").unwrap();
        store.holds("file", "ab23456789");
    });
}

/// `writer` half-writes the file that its last argument names, prints "ready" and waits.
fn a_killed_writer_publishes_nothing(needs: &[Need], writer: fn() -> Command) {
    need(needs).run(|| {
        let mut store = TestStore::mounted(WHOLE);
        store.put("old", "the last good one");
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            for name in ["old", "new"] {
                let mut peer = Peer::start(writer().arg(store.at(name)));
                peer.says("ready");
                peer.stop_with(signal);
            }
            store.holds("old", "the last good one");
            wait_until("the drafts are discarded", || store.figure("drafts") == 0);
            store.lacks("new");
        }
        store.on_mount(&["sync"]).succeeds();
        store.crash();
        store.holds("old", "the last good one");
        store.lacks("new");
    });
}

#[test]
fn a_killed_shell_publishes_nothing() {
    a_killed_writer_publishes_nothing(&[], || sh(HALF_WRITE));
}

#[test]
fn a_killed_program_with_threads_publishes_nothing() {
    a_killed_writer_publishes_nothing(&[Need::Tool("python3")], || {
        python(
            "import sys, threading
def save():
    with open(sys.argv[1], 'wb') as file:
        file.write(bytes(5 << 20))
        print('ready')
        input()
threading.Thread(target=save).start()",
        )
    });
}

/// The shell outlives the command and then closes its own copy of the descriptor, cleanly.
#[test]
fn a_killed_command_publishes_nothing_when_its_shell_closes_the_file() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(WHOLE);
        store.put("file", "the last good one");
        store.sh("sh -c 'printf half; kill -9 $$' > file || :").succeeds();
        wait_until("the draft is discarded", || store.figure("drafts") == 0);
        store.holds("file", "the last good one");
        store.barrier();
        store.crash();
        store.holds("file", "the last good one");
    });
}

#[test]
fn a_writer_that_exits_without_closing_does_publish() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(WHOLE);
        store.sh("exec > zero; printf whole").succeeds();
        store.sh("exec > three; printf whole; exit 3").fails();
        store.crash();
        store.holds("zero", "whole");
        store.holds("three", "whole");
    });
}

#[test]
fn a_writer_whose_write_failed_publishes_nothing() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 160);
        let mut store = TestStore::at_path(disk.root().join("store"), WHOLE);
        store.mount();
        store.put("old", "the last good one");
        for name in ["old", "new"] {
            let mut file = store.begin(name, "half");
            assert_eq!(errno(file.write_all(&vec![1; 160 * MIB])), Errno::ENOSPC);
            assert_eq!(errno(close(file)), Errno::ENOSPC);
        }
        wait_until("the drafts are discarded", || store.figure("drafts") == 0);
        store.holds("old", "the last good one");
        store.lacks("new");
    });
}

fn assert_warns_once_of_unseen_writers(status: &serde_json::Value) {
    assert_eq!(status["unseen_writers"], true, "{status}");
    let log = fs::read_to_string(status["log_file"].as_str().unwrap()).unwrap();
    assert_eq!(log.lines().filter(|line| line.contains("CAP_SYS_PTRACE")).count(), 1, "{log}");
}

#[test]
fn a_writer_in_another_pid_namespace_is_warned_of_once() {
    need(&[]).run(|| {
        let store = TestStore::new(WHOLE);
        let script = r#"keelfs mount --whole-files "$0" "$1" >&2 && echo mounted && read -r _"#;
        let mut unshare = Command::new("unshare");
        unshare.args(["--pid", "--kill-child", "sh", "-c", script]);
        let mut namespace = Peer::start(unshare.arg(&store.path).arg(&store.mountpoint));
        namespace.says("mounted");
        assert_eq!(store.status()["unseen_writers"], false);
        for name in ["a", "b"] {
            store.put(name, "whole");
            store.holds(name, "whole");
        }
        assert_warns_once_of_unseen_writers(&store.status());
    });
}

#[test]
fn a_writer_that_the_daemons_user_may_not_inspect_is_warned_of_once() {
    need(&[Need::Root, Need::Tool("fusermount3"), Need::Path("/etc/fuse.conf")]).run(|| {
        open_fuse_to_users();
        sh("echo user_allow_other > fuse.conf; mount --bind fuse.conf /etc/fuse.conf").succeeds();
        let mut store =
            TestStore::of_user(&User::named("nobody"), &["--whole-files", "--allow-other"]);
        store.mount();
        store.sh("chmod 777 .").succeeds();
        let mut write = sh(r#"cd "$1"; echo whole > a; echo whole > b; exec > c; echo whole"#);
        User::named("daemon").runs(write.arg(&store.mountpoint)).succeeds();
        store.holds("b", "whole\n");
        assert_warns_once_of_unseen_writers(&store.status());
    });
}
