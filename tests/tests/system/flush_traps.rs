//! The kernel sends FLUSH for every close of every copy of a descriptor. None of these publishes.

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::thread;

use keelfs_tests::{Need, Peer, Run, TestStore, close, need, wait_until};

/// Starts `script` on a file that exists and on one that does not, and crashes once it has written
/// `half` to each of them.
fn publishes_nothing_early(needs: &[Need], script: &str) {
    need(needs).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("old", "the old version");
        let _writers = ["old", "new"].map(|name| {
            let writer = Peer::start(store.sh(script).arg(name));
            wait_until("half is written", || {
                store.at(name).metadata().is_ok_and(|file| file.len() == 4)
            });
            writer
        });
        store.holds("old", "half");
        store.barrier();
        store.crash();
        store.holds("old", "the old version");
        store.lacks("new");
    });
}

#[test]
fn the_flush_of_a_redirection_publishes_nothing() {
    publishes_nothing_early(&[], r#"{ printf half; read -r _; } | cat > "$1""#);
}

#[test]
fn the_flush_of_a_bash_redirection_publishes_nothing() {
    let script = r#"exec bash -c '{ printf half; read -r _; } > "$0"' "$1""#;
    publishes_nothing_early(&[Need::Tool("bash")], script);
}

#[test]
fn the_flush_of_dd_publishes_nothing() {
    publishes_nothing_early(&[], r#"{ printf half; read -r _; } | dd bs=4 of="$1" status=none"#);
}

#[test]
fn a_child_of_the_writer_publishes_nothing() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("old", "the old version");
        let _open = ["old", "new"].map(|name| store.begin(name, "half"));
        // The descriptors are O_CLOEXEC, so the child's exec closes them.
        Command::new("true").succeeds();
        store.barrier();
        store.crash();
        store.holds("old", "the old version");
        store.lacks("new");
    });
}

#[test]
fn a_child_that_inherits_the_file_and_never_writes_publishes_nothing() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let open = store.begin("new", "half");
        let mut child = Command::new("true");
        assert!(child.stdout(open.try_clone().unwrap()).status().unwrap().success());
        store.barrier();
        store.crash();
        store.lacks("new");
    });
}

#[test]
fn the_close_of_a_reader_or_of_an_idle_writer_publishes_nothing() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("file", "the old version");
        let _open = store.begin("file", "half");
        close(File::open(store.at("file")).unwrap()).unwrap();
        close(store.edit("file")).unwrap();
        store.sh("cat file; : >> file").succeeds();
        store.barrier();
        store.crash();
        store.holds("file", "the old version");
    });
}

/// A request carries a thread's id, and the thread that wrote may be gone by the close.
#[test]
fn a_close_by_another_thread_of_the_writer_does_publish() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let mut file = File::create(store.at("file")).unwrap();
        let _copy_that_holds_off_the_release = file.try_clone().unwrap();
        thread::scope(|scope| scope.spawn(|| file.write_all(b"whole").unwrap()).join().unwrap());
        close(file).unwrap();
        store.crash();
        store.holds("file", "whole");
    });
}
