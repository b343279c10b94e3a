//! A disk that stops answering holds up its callers, but each of them can be killed.

use std::process::{Child, Command, Stdio};

use keelfs_tests::{
    Format, Image, Need, Peer, Run, TestStore, has_ended, need, pid_of, python, wait_until,
};
use nix::sys::signal::Signal;

const NEEDS: [Need; 2] = [Need::Loop(Format::Ext4), Need::Tool("fsfreeze")];

/// Thaws the disk when it is dropped, also by a test that fails.
struct Frozen<'a>(&'a Image);

impl<'a> Frozen<'a> {
    fn new(disk: &'a Image) -> Self {
        Command::new("fsfreeze").arg("--freeze").arg(disk.root()).succeeds();
        Self(disk)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        Command::new("fsfreeze").arg("--unfreeze").arg(self.0.root()).outcome();
    }
}

fn store_on(disk: &Image, flags: &[&str]) -> TestStore {
    let mut store = TestStore::at_path(disk.root().join("store"), flags);
    store.mount();
    store.sh("mkdir a b c d; echo old >old; echo gone >c/gone").succeeds();
    store
}

fn await_silence(store: &TestStore, seconds: f64) {
    wait_until("the disk is silent", || {
        store.status()["disk_wait_seconds"].as_f64().unwrap() > seconds
    });
}

fn start(store: &TestStore, script: &str) -> Child {
    store.sh(script).stderr(Stdio::null()).spawn().unwrap()
}

#[test]
fn whoever_waits_on_a_frozen_disk_can_be_killed_and_status_says_for_how_long() {
    need(&NEEDS).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = store_on(&disk, &["--durability", "sync", "--memory", "4M"]);
        store.lacks("a/made");
        let frozen = Frozen::new(&disk);
        let callers = [
            "exec cp old closed",
            "exec dd if=old of=synced conv=fsync",
            "exec dd if=/dev/zero of=large bs=1M count=100",
            "exec dd if=/dev/zero of=direct bs=4M count=25 oflag=direct",
            "exec mkdir a/made",
            "exec flock b/lock true",
            "exec rm c/gone",
        ];
        let callers = callers.map(|script| (script, start(&store, script)));
        await_silence(&store, 2.0);
        store.on_mount(&["status"]).succeeds().says("the disk has not answered for");
        assert!(store.metric("disk_wait_seconds") >= 2.0);
        for (script, mut caller) in callers {
            assert!(caller.try_wait().unwrap().is_none(), "{script} did not wait");
            caller.kill().unwrap();
            wait_until(&format!("`{script}` has ended"), || has_ended(pid_of(&caller)));
        }
        drop(frozen);

        // What they had asked for has happened, and the kernel knows.
        store.barrier();
        wait_until("the kernel has been told", || store.at("a/made").is_dir());
        store.lacks("c/gone");
        store.holds("closed", "old\n");
        store.on_mount(&["snapshot", "create"]).arg("after").succeeds();
        wait_until("no handle is left", || {
            store.on_mount(&["snapshot", "rollback"]).arg("after").outcome().status.success()
        });
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn a_rename_that_had_not_happened_when_its_caller_was_killed_never_does() {
    need(&NEEDS).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = store_on(&disk, &[]);
        store.put("good", "good");
        let frozen = Frozen::new(&disk);
        let script = "import os
os.write(os.open('new', os.O_WRONLY | os.O_CREAT), bytes(3_000_000))
print('renaming')
os.rename('new', 'old')";
        let mut renamer = Peer::start(python(script).current_dir(&store.mountpoint));
        renamer.says("renaming");
        await_silence(&store, 1.0);
        renamer.stop_with(Signal::SIGKILL);
        std::fs::rename(store.at("good"), store.at("old")).unwrap();
        drop(frozen);
        store.remount();
        store.holds("old", "good");
    });
}

#[test]
fn a_signal_that_is_caught_does_not_end_a_close_that_waits() {
    need(&NEEDS).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = store_on(&disk, &[]);
        let frozen = Frozen::new(&disk);
        let script = "import ctypes, os, signal
signal.signal(signal.SIGTERM, lambda *_: None)
file = os.open('new', os.O_WRONLY | os.O_CREAT)
os.write(file, b'new')
print('closing')
print(ctypes.CDLL(None).close(file))";
        let mut writer = Peer::start(python(script).current_dir(&store.mountpoint));
        writer.says("closing");
        await_silence(&store, 1.0);
        writer.signal(Signal::SIGTERM);
        await_silence(&store, 3.0);
        drop(frozen);
        writer.says("0");
        store.crash();
        store.holds("new", "new");
    });
}

#[test]
fn a_daemon_that_is_killed_on_a_frozen_disk_fails_new_callers_and_unmount_frees_the_old() {
    need(&NEEDS).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = store_on(&disk, &[]);
        let frozen = Frozen::new(&disk);
        let mut old = start(&store, "exec cp old closed");
        await_silence(&store, 1.0);
        let daemon = store.pid();
        nix::sys::signal::kill(daemon, Signal::SIGKILL).unwrap();
        keelfs_tests::sh(r#"mkdir "$1""#).arg(store.at("d/new")).fails().says("not connected");
        store.on_mount(&["unmount"]).succeeds().says("cleared");
        assert!(!old.wait().unwrap().success());
        drop(frozen);
        wait_until("the daemon has ended", || has_ended(daemon));
        store.mount();
        store.holds("old", "old\n");
    });
}
