use std::ops::ControlFlow;

use keelfs_catalog::{Change, Content, Cookie, InodeId, MAX_FILE_BYTES, VolumeId};
use keelfs_wal::sim::{Fault, Op, SimDisk};

use super::rig::*;
use crate::engine::{self, Errno, Options, Progress};
use crate::unfinished::Origin;

/// A store in which `logs/a` is "old", and an open draft of it has the bytes that are returned.
fn with_a_copy(options: &Options) -> (Rig, Vec<u8>) {
    let (rig, draft) = (Rig::new(options), noise(1, 200_000));
    rig.store.put("logs/a", "old").unwrap();
    let origin = rig.origin("logs/a", false);
    let copy = rig.log(None, &origin, 1000, (0, &draft[..1000]));
    assert_eq!(rig.log(Some(copy), &origin, 200_000, (1000, &draft[1000..])), copy);
    (rig, draft)
}

fn copies(rig: &Rig) -> u64 {
    let state = rig.engine.lock();
    state.catalog.live().volume(VolumeId::HIDDEN).map_or(0, |hidden| hidden.tree.file_count())
}

#[test]
fn no_copy_is_logged_before_the_store_is_marked() {
    let rig = Rig::new(&tiny());
    let origin = rig.origin(".", false);
    let logged = rig.engine.lock().log_unfinished(None, &origin, 0, mtime(), Vec::new());
    assert_eq!((logged, copies(&rig)), (Err(Errno::IO), 0));
}

#[test]
fn a_crash_at_any_step_of_recovery_leaves_the_copy_in_quarantine_exactly_once() {
    for options in plain_and_encrypted() {
        let (rig, draft) = with_a_copy(&options);
        let (expected, crashed) = ([("logs/a".to_owned(), draft)], rig.disk.crash(1));
        let recover = || assert_eq!(Rig::open(&crashed, &options).quarantined(), ["logs/a"]);
        for image in crash_images(&crashed, recover) {
            assert!(salvaged(&image, &options) == expected, "with no mount since the crash");
            let after = Rig::open(&image, &options);
            assert_eq!(after.store.get("logs/a").unwrap().unwrap(), b"old");
            assert_eq!(copies(&after), 0);
            after.vacuum();
            assert!(salvaged(&image.crash(2), &options) == expected, "after the next mount");
            assert!(!image.files().iter().any(|path| path.starts_with("quarantine/000000")));
        }
    }
}

#[test]
fn a_copy_over_the_published_version_takes_its_gaps_from_that_but_not_its_holes() {
    let (rig, mut expected) = (Rig::new(&tiny()), noise(1, 100_000));
    rig.store.put("db", &expected).unwrap();
    let origin = rig.origin("db", true);
    let copy = rig.log(None, &origin, 100_000, (40_000, b"changed"));
    let hole = |offset, len| Change { offset, len, content: Content::Hole };
    let holes = vec![hole(10, 20), hole(70_000, 5000), hole(90_000, MAX_FILE_BYTES - 90_000)];
    rig.engine.lock().log_unfinished(Some(copy), &origin, 90_000, mtime(), holes).unwrap();
    rig.log(Some(copy), &origin, 110_004, (110_000, b"tail"));
    rig.vacuum();

    expected[40_000..40_007].copy_from_slice(b"changed");
    expected[10..30].fill(0);
    expected[70_000..75_000].fill(0);
    expected.truncate(90_000);
    expected.resize(110_000, 0);
    expected.extend(b"tail");
    let after = Rig::open(&rig.disk.crash(1), &tiny());
    after.restore("1.1", Some("restored"), false).unwrap();
    assert!(after.store.get("restored").unwrap().unwrap() == expected);
    assert!(after.store.get("db").unwrap().unwrap() == noise(1, 100_000));
}

#[test]
fn a_copy_goes_by_its_inodes_last_path_or_by_the_one_that_it_was_removed_from() {
    let rig = Rig::new(&tiny());
    let [_, _, removed, published] = ["moved", "deleted", "removed", "published"].map(|name| {
        rig.store.put(name, "old").unwrap();
        let origin = rig.origin(name, false);
        (rig.log(None, &origin, 3, (0, b"new")), origin)
    });
    let (from, to) = ((InodeId::ROOT, &b"moved"[..]), (InodeId::ROOT, &b"here"[..]));
    rig.engine.wait_for(|reply| rig.engine.rename(from, to, Default::default(), reply)).unwrap();
    let origin = Origin { removed_from: Some(b"was/here"[..].into()), ..removed.1 };
    rig.engine.lock().log_unfinished(Some(removed.0), &origin, 3, mtime(), Vec::new()).unwrap();
    rig.engine.lock().drop_unfinished(published.0);
    ["deleted", "removed"].iter().for_each(|name| assert!(rig.store.delete(name).unwrap()));

    let after = Rig::open(&rig.disk.crash(1), &tiny());
    assert_eq!(after.quarantined(), ["here", "was/here"]);
    assert_eq!(after.engine.recovery().unfinished.paths, [&b"here"[..], b"was/here"]);
    assert_eq!(copies(&after), 0);
}

#[test]
fn only_a_copy_can_be_logged_to_or_dropped() {
    let (rig, _) = with_a_copy(&tiny());
    let origin = rig.origin("logs/a", false);
    let mut state = rig.engine.lock();
    let logged = state.log_unfinished(Some(origin.inode), &origin, 0, mtime(), Vec::new());
    state.drop_unfinished(origin.inode);
    drop(state);
    assert_eq!(logged, Err(Errno::STALE));
    assert_eq!(rig.store.get("logs/a").unwrap().unwrap(), b"old");
}

#[test]
fn the_hidden_volume_is_not_listed_counted_fed_or_in_a_snapshot_and_outlives_a_rollback() {
    let rig = Rig::new(&tiny());
    rig.store.put("a", "old").unwrap();
    rig.engine.create_snapshot(b"before").unwrap();
    rig.log(None, &rig.origin("a", false), 3, (0, b"new"));
    rig.engine.create_snapshot(b"after").unwrap();
    assert_eq!((rig.engine.status().objects, rig.engine.status().buckets), (1, 0));
    assert_eq!(rig.store.list("").count(), 1);
    assert_eq!(rig.engine.lock().catalog.live().list(InodeId::ROOT, Cookie(0)).count(), 1);
    assert!(
        rig.engine.snapshots().iter().all(|snapshot| (snapshot.objects, snapshot.bytes) == (1, 3))
    );

    let mut hidden_records = 0;
    engine::read_log(at(&rig.disk), &tiny(), |line| {
        // The numbers of hidden inodes are just above 2^62.
        if line.text.contains("=46116860184273") || line.text.contains("Hidden") {
            assert!(!line.text.contains('#'), "the feed tells of {line}");
            hidden_records += 1;
        }
        ControlFlow::Continue(())
    })
    .unwrap();
    assert!(hidden_records >= 5);

    rig.engine.rollback(b"before").unwrap();
    rig.vacuum();
    assert_eq!(salvaged(&rig.disk.crash(1), &tiny()), [("a".to_owned(), b"new".to_vec())]);
}

#[test]
fn a_copy_is_moved_by_the_collector_and_freed_once_it_is_dropped() {
    let rig = Rig::new(&tiny());
    rig.store.put("a", "old").unwrap();
    rig.store.put("garbage", noise(2, 15_000)).unwrap();
    let copy = rig.log(None, &rig.origin("a", false), 3000, (0, &noise(1, 3000)));
    rig.store.delete("garbage").unwrap();
    rig.vacuum();
    assert!(rig.engine.context.metrics.collector_moved_bytes.get() >= 3000);
    assert!(salvaged(&rig.disk.crash(1), &tiny()) == [("a".to_owned(), noise(1, 3000))]);
    rig.engine.lock().drop_unfinished(copy);
    rig.vacuum();
    assert_eq!(rig.engine.status().live_bytes, 3);
}

#[test]
fn damage_in_a_copy_drops_no_file_and_shows_when_it_is_restored() {
    let (rig, draft) = with_a_copy(&tiny());
    rig.rot(&draft[1000..]);
    assert!(rig.engine.scrub(&Progress::default()).unwrap().damaged.is_empty());
    let crashed = rig.disk.crash(1);
    let report = engine::check(at(&crashed), &tiny()).unwrap();
    assert_eq!((&report.problems, report.objects), (&Vec::new(), 1));
    assert!(report.notes.iter().any(|note| note.contains("1 unfinished file")), "{report:?}");

    let after = Rig::open(&crashed, &tiny());
    assert!(after.engine.recovery().dropped.is_empty());
    let damaged = after.restore("1.1", None, true).unwrap().damaged;
    assert_eq!(damaged, vec![1000..5096; 1]);
}

#[test]
fn a_repair_that_drops_a_file_keeps_the_copy_that_lay_over_it() {
    let (rig, old) = (Rig::new(&tiny()), noise(1, 8192));
    rig.store.put("db", &old).unwrap();
    rig.log(None, &rig.origin("db", true), 8192, (0, &noise(2, 4096)));
    rig.rot(&old);
    let crashed = rig.disk.crash(1);
    assert!(!engine::repair(at(&crashed), &tiny(), |_| ()).unwrap().is_sound());
    let after = Rig::open(&crashed, &tiny());
    assert_eq!(after.quarantined(), ["db", "db"]);
    assert_eq!(after.restore("1.1", None, false).unwrap().damaged, []);
    assert!(after.store.get("db").unwrap().unwrap() == [&noise(2, 4096), &old[4096..]].concat());
}

#[test]
fn a_quarantine_that_cannot_be_written_stops_no_mount() {
    let (rig, _) = with_a_copy(&tiny());
    for (op, errno) in [(Op::Link, libc::EPERM), (Op::Write, libc::ENOSPC)] {
        let crashed = rig.disk.crash(1);
        crashed.fail_when(move |call| {
            (call.op == op && call.path.starts_with("quarantine/0")).then_some(Fault::Errno(errno))
        });
        let after = Rig::open(&crashed, &tiny());
        let failure = after.engine.recovery().unfinished.failure.clone();
        assert_eq!((failure, copies(&after)), (Some(Errno(errno).to_string()), 0));
        assert!(!crashed.files().iter().any(|path| path.starts_with("quarantine/0")));
        after.store.put("logs/a", "serves").unwrap();
    }
}

#[test]
fn a_read_only_mount_leaves_the_copies_for_the_next() {
    let (rig, _) = with_a_copy(&tiny());
    let crashed: SimDisk = rig.disk.crash(1);
    let before = crashed.digest();
    let reader = Rig::open(&crashed, &Options { read_only: true, ..tiny() });
    assert_eq!(reader.engine.recovery().unfinished.paths, [b"logs/a"]);
    drop(reader);
    assert_eq!(crashed.digest(), before);
    let list = engine::list_quarantine(at(&crashed), &tiny()).unwrap();
    assert_eq!(
        list.files.iter().map(|file| (file.id, file.size)).collect::<Vec<_>>(),
        [(None, 200_000)]
    );
    assert_eq!(Rig::open(&crashed, &tiny()).quarantined(), ["logs/a"]);
}
