//! Bytes that were never published are not served, and not lost without trace either.

use std::time::Duration;
use std::{fs, thread};

use keelfs_tests::actor::{Call, Data, Stage};
use keelfs_tests::{MIB, Run, TestStore, files_under, folder, need, noise, wait_until};
use libc::{O_CREAT, O_RDWR, O_WRONLY};
use nix::sys::signal::Signal;

use super::arena::{Arena, CLOSE, FOLDER, Kind, REWRITE};

/// Unmounts the store, and asserts that `keelfs salvage` gives back a file with each content.
#[track_caller]
fn assert_salvaged(store: &mut TestStore, contents: &[Vec<u8>]) {
    store.unmount();
    let target = folder("salvaged");
    let report = store.on_store(&["salvage"]).arg(&target).succeeds();
    let found: Vec<_> = files_under(&target).iter().map(|path| fs::read(path).unwrap()).collect();
    for bytes in contents {
        assert!(found.contains(bytes), "no file has the {} bytes, after {report}", bytes.len());
    }
}

#[test]
fn a_terminated_programs_log_in_a_bucket_goes_to_the_quarantine_with_a_line_in_the_log() {
    need(&[]).run(|| {
        let mut arena = Arena::new(Kind::NewBucket);
        let data = Data::new(1, 5000);
        arena.writer("train.log", REWRITE, data).kill(Signal::SIGTERM);
        arena.lacks("train.log");
        let says_so = |line: &str| line.contains("train.log") && line.contains("quarantine");
        wait_until("the log names the file", || arena.store.daemon_log().lines().any(says_so));
        assert_salvaged(&mut arena.store, &[data.bytes()]);
    });
}

#[test]
fn a_log_in_a_bucket_without_whole_files_shows_while_it_runs_and_outlives_its_writer() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.on_mount(&["bucket", "create"]).args(["logs", "--whole-files", "off"]).succeeds();
        let stage = Stage::new(env!("CARGO_BIN_EXE_actor"), &store.at("logs"));
        let (mut writer, data) = (stage.actor(), Data::new(1, 5000));
        writer.does(&Call::open(0, "train.log", REWRITE));
        writer.does(&Call::Pwrite { slot: 0, offset: 0, data });
        store.holds("logs/train.log", data.bytes());
        writer.kill(Signal::SIGTERM);
        store.holds("logs/train.log", data.bytes());
    });
}

#[test]
fn a_new_file_that_its_remover_could_not_see_goes_to_the_quarantine() {
    need(&[]).run(|| {
        let mut arena = Arena::new(Kind::WholeFiles);
        let data = Data::new(1, 5000);
        fs::create_dir(arena.at("job")).unwrap();
        let mut writer = arena.writer("job/output", REWRITE, data);
        arena.sh("rm -rf job").succeeds();
        writer.does(&CLOSE);
        arena.lacks("job");
        assert_salvaged(&mut arena.store, &[data.bytes()]);
    });
}

#[test]
fn a_file_that_was_removed_unseen_still_reaches_those_who_have_it_open() {
    need(&[]).run(|| {
        let mut arena = Arena::new(Kind::WholeFiles);
        let data = Data::new(1, 5000);
        let mut writer = arena.writer("f", REWRITE, data);
        let mut options = fs::File::options();
        let other = options.read(true).append(true).create(true).open(arena.at("f")).unwrap();
        arena.sh("echo new >g; mv g f").succeeds();
        writer.does(&CLOSE);
        arena.holds("f", "new\n");
        assert_eq!(other.metadata().unwrap().len(), 5000);
        drop(other);
        assert_salvaged(&mut arena.store, &[data.bytes()]);
    });
}

fn a_long_open_file_can_be_salvaged_after_a_crash(flags: &[&str]) {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(flags);
        fs::create_dir(store.at(FOLDER)).unwrap();
        let stage = Stage::new(env!("CARGO_BIN_EXE_actor"), &store.mountpoint);
        let old = noise(0, 20_000);
        let published = ["work/patched", "work/rewritten"];
        published.iter().for_each(|name| store.put(name, &old));
        let writes = [
            ("work/patched", O_WRONLY, Data::new(1, 5000)),
            ("work/rewritten", REWRITE, Data::new(2, 100)),
            ("work/new", REWRITE, Data::new(3, 2 * MIB + 100)),
            ("work/database", O_RDWR | O_CREAT, Data::new(4, 9000)),
        ];
        let mut writer = stage.actor();
        for (slot, (name, flags, data)) in (0..).zip(writes) {
            writer.does(&Call::open(slot, name, flags));
            writer.does(&Call::Pwrite { slot, offset: 0, data });
        }
        // The promise is a time, ten seconds, so this waits for a time and asks the daemon nothing.
        thread::sleep(Duration::from_secs(12));
        store.kill();
        writer.kill(Signal::SIGKILL);

        store.mount();
        published.iter().for_each(|name| store.holds(name, &old));
        ["work/new", "work/database"].iter().for_each(|name| store.lacks(name));
        let mut contents = writes.map(|(_, _, data)| data.bytes());
        contents[0].extend(&old[5000..]);
        assert_salvaged(&mut store, &contents);
    });
}

#[test]
fn a_long_open_file_can_be_salvaged_after_a_crash_in_the_default_mode() {
    a_long_open_file_can_be_salvaged_after_a_crash(&[]);
}

#[test]
fn a_long_open_file_can_be_salvaged_after_a_crash_with_whole_files() {
    a_long_open_file_can_be_salvaged_after_a_crash(&["--whole-files"]);
}
