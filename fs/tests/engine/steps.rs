//! Clones and publishes that are logged in steps.

use keelfs_fs::engine::{
    self, At, BucketSettings, Geometry, InodeId, OpenMode, Options, Task, WriteMode,
};
use keelfs_wal::sim::SimDisk;

use crate::repair::{repair, salvaged};
use crate::rig::*;

fn in_steps() -> Options {
    let geometry = tiny().geometry.map(|it| Geometry { record_items: 2, ..it });
    Options { geometry, ..tiny() }
}

fn has_record(disk: &SimDisk, name: &str) -> bool {
    let mut found = false;
    engine::read_log(at(disk), &in_steps(), |line| {
        found |= line.text.starts_with(name);
        std::ops::ControlFlow::Continue(())
    })
    .unwrap();
    found
}

/// Every crash in `change` leaves the objects as they were before it or after, and the store goes on
/// from there through a snapshot and another replay.
fn assert_atomic(rig: &Rig, step: &str, last_step: &str, change: impl FnOnce()) {
    let before = objects(&rig.store);
    let images = crash_images(&rig.disk, change);
    let (after, mut half_done) = (objects(&rig.store), 0);
    assert!(before != after && has_record(&rig.disk, last_step));
    for image in images {
        half_done += u32::from(has_record(&image, step) && !has_record(&image, last_step));
        let recovered = Rig::open(&image, &in_steps());
        let found = objects(&recovered.store);
        assert!(found == before || found == after);
        assert_eq!(recovered.engine.status().objects, found.len() as u64);
        recovered.engine.create_snapshot(b"later").unwrap();
        assert!(objects(&Rig::open(&image.crash(1), &in_steps()).store) == found);
    }
    assert!(half_done > 0, "no crash came between two steps");
}

#[test]
fn a_large_clone_is_whole_or_absent_after_any_crash() {
    let rig = Rig::new(&in_steps());
    rig.fill("tree/deep/", 9);
    rig.store.put("tree/large", bytes(1, 150_000)).unwrap();
    let clone = || rig.engine.clone_tree(b"tree", b"copy").unwrap();
    assert_atomic(&rig, "ContinueClone", "FinishClone", clone);
    assert_eq!(rig.store.get("copy/large").unwrap(), Some(bytes(1, 150_000)));
    assert_eq!(rig.store.list("copy/").count(), 10);
}

#[test]
fn a_version_of_many_ranges_is_whole_or_absent_after_any_crash() {
    let rig = Rig::new(&in_steps());
    rig.store.put("file", "old").unwrap();
    let put = || rig.store.put("file", bytes(1, 600_000)).unwrap();
    assert_atomic(&rig, "Stage", "CommitStaged", put);
}

#[test]
fn a_small_clone_leaves_the_store_in_format_1() {
    let rig = Rig::new(&in_steps());
    rig.store.put("tree/only", "x").unwrap();
    rig.engine.clone_tree(b"tree", b"copy").unwrap();
    assert_eq!(rig.engine.status().features, [] as [&str; 0]);
    rig.fill("tree/", 2);
    rig.engine.clone_tree(b"tree", b"larger").unwrap();
    assert_eq!(rig.engine.status().features, ["changes-in-steps"]);
}

#[test]
fn a_rollback_between_two_steps_does_not_cost_a_cache_its_publish() {
    let Rig { engine, store, .. } = &Rig::new(&in_steps());
    let cache = BucketSettings { cache: Some(true), ..BucketSettings::default() };
    engine
        .create_bucket(b"c", BucketSettings { limit_bytes: Some(Some(1 << 30)), ..cache })
        .unwrap();
    store.put("c/file", "old").unwrap();
    engine.create_snapshot(b"before").unwrap();
    let folder = engine.lookup(At::Live(InodeId::ROOT), b"c").unwrap().inode;
    let file = engine.lookup(At::Live(folder), b"file").unwrap().inode;
    let handle = engine.open_file(file, OpenMode { write: true, ..OpenMode::NONE }).unwrap().handle;
    let mut expected = vec![0; 9 * 8192 + 3];
    for offset in (0..10).map(|index| index * 8192) {
        expected[offset..][..3].copy_from_slice(b"new");
        engine.write(handle, offset as u64, b"new", WriteMode::default(), |it| _ = it.unwrap());
    }
    let (answer, answers) = std::sync::mpsc::channel();
    engine.close_file(handle, move |closed| answer.send(closed).unwrap());
    while !engine.has_long_changes() {
        [Task::Prepare, Task::Stream].into_iter().for_each(|task| engine.step(task));
    }
    engine.step(Task::LongChange);
    assert!(engine.has_long_changes());
    engine.rollback(b"before").unwrap();
    let steps = Task::ALL.into_iter().cycle().take(1000).map(|task| engine.step(task));
    assert_eq!(steps.filter_map(|()| answers.try_recv().ok()).next(), Some(Ok(())));
    engine.release(handle);
    assert_eq!(store.get("c/file").unwrap(), Some(expected));
}

#[test]
fn salvage_gives_no_part_of_a_version_that_was_only_staged() {
    let rig = Rig::new(&in_steps());
    rig.store.put("marks the store", bytes(1, 600_000)).unwrap();
    rig.store.put("lost", "in the damage").unwrap();
    let damaged = rig.engine.status().durable_lsn.0;
    let (old, new) = (bytes(2, 5000), bytes(3, 600_000));
    rig.store.put("file", &old).unwrap();
    let images = crash_images(&rig.disk, || rig.store.put("file", &new).unwrap());
    let mut found = Vec::new();
    for image in images.iter().step_by(4) {
        rot_record(image, damaged);
        repair(image, &in_steps());
        found.push(salvaged(image, &in_steps()).remove("file"));
    }
    assert!(found.contains(&Some(old.clone())));
    assert!(found.iter().all(|it| [Some(&old), Some(&new)].contains(&it.as_ref())));
}
