use keelfs_catalog::InodeId;
use keelfs_wal::sim::{Fault, Op, SimDisk};

use super::rig::*;
use crate::engine::{At, BucketSettings, Options};
use crate::quarantine::Incident;

const FILE_BYTES: usize = 100_000;

fn on_disk_of(bytes: u64) -> Rig {
    let disk = SimDisk::new(1);
    disk.set_capacity(bytes);
    Rig::open(&disk, &tiny())
}

/// Has recovery quarantine the file `damaged`, whose first block is lost.
fn after_damage(rig: Rig) -> Rig {
    rig.store.put("damaged", noise(99, 10_000)).unwrap();
    rig.rot(&noise(99, 10_000));
    Rig::open(&rig.disk.crash(1), &tiny())
}

fn fill(rig: &Rig) -> usize {
    (0..).take_while(|n| rig.store.put(format!("filler/{n}"), noise(*n, 40_000)).is_ok()).count()
}

#[test]
fn unfinished_files_give_way_past_a_tenth_of_the_disk_and_damaged_ones_do_not() {
    let rig = after_damage(on_disk_of(3 << 20));
    (0..5).for_each(|n| rig.discard(&format!("u{n}"), &noise(n, FILE_BYTES)));
    assert_eq!(rig.quarantined(), ["damaged", "u3", "u4"]);
    rig.discard("huge", &noise(9, 5 * FILE_BYTES));
    assert_eq!(rig.quarantined(), ["damaged", "huge"]);
    assert!(!rig.engine.status().features.contains(&"unfinished-files".into()));
}

#[test]
fn unfinished_files_count_as_free_and_all_give_way_before_a_write_is_refused() {
    let rig = after_damage(on_disk_of(3 << 20));
    let free = |rig: &Rig| rig.engine.capacity(InodeId::ROOT).unwrap().free_bytes;
    let before = free(&rig);
    (0..2).for_each(|n| rig.discard(&format!("u{n}"), &noise(n, FILE_BYTES)));
    rig.vacuum();
    // The next mount must know them from the disk alone.
    let rig = Rig::open(&rig.disk.crash(1), &tiny());
    let kept = free(&rig);
    assert!(kept.abs_diff(before) < FILE_BYTES as u64 * 3 / 2, "{before}, then {kept}");
    assert_eq!(rig.quarantined(), ["damaged", "u0", "u1"]);

    let emptied = Rig::open(&rig.disk.fork(), &tiny());
    while emptied.engine.give_way() {}
    assert_eq!(free(&emptied), kept);
    // The two pack their files differently. Either incident would take the room of more than two.
    assert!(fill(&rig).abs_diff(fill(&emptied)) <= 1);
    assert_eq!(rig.quarantined(), ["damaged"]);
}

#[test]
fn a_crash_at_any_step_of_making_or_deleting_incidents_leaves_only_whole_ones() {
    let rig = on_disk_of(3 << 20);
    (0..2).for_each(|n| rig.discard(&n.to_string(), &noise(n, FILE_BYTES)));
    let images = rig.with_blobs(0, &noise(2, FILE_BYTES), |changes| {
        crash_images(&rig.disk, || {
            rig.try_discard("2", FILE_BYTES, changes).unwrap();
            assert_eq!(salvaged(&rig.disk.crash(1), &tiny()).len(), 2, "it is durable");
            assert!(rig.engine.give_way());
            assert!(rig.engine.empty_quarantine().unwrap() > 0);
        })
    });
    let mut seen = std::collections::BTreeSet::new();
    for image in images {
        let mut names = String::new();
        for (path, bytes) in salvaged(&image, &tiny()) {
            assert!(bytes == noise(path.parse().unwrap(), FILE_BYTES));
            names += &path;
        }
        seen.insert(names);
        let after = Rig::open(&image, &tiny());
        while after.engine.give_way() {}
        assert_eq!(keelfs_wal::Disk::list(&image, "quarantine").unwrap(), Vec::<String>::new());
    }
    assert_eq!(Vec::from_iter(seen), ["", "01", "012", "12", "2"]);
}

#[test]
fn a_new_incident_takes_the_room_of_older_ones_but_never_the_reserve() {
    let rig = Rig::new(&tiny());
    rig.discard("old", b"old");
    rig.with_blobs(0, b"new", |changes| {
        let reserve = || rig.disk.read_file("reserve").unwrap().len();
        let held = reserve();
        rig.disk.set_capacity(rig.disk.used_bytes());
        rig.try_discard("new", 3, changes.clone()).unwrap();
        assert_eq!(rig.quarantined(), ["new"]);
        assert!(rig.engine.quarantine.give_way(&rig.disk));
        rig.disk.set_capacity(rig.disk.used_bytes());
        let refused = rig.try_discard("newer", 3, changes).unwrap_err();
        assert_eq!((refused.raw_os_error(), reserve()), (Some(libc::ENOSPC), held));
    });
}

#[test]
fn an_incident_is_deleted_even_where_a_rename_needs_room() {
    let rig = Rig::new(&tiny());
    rig.discard("a", b"bytes");
    rig.disk.fail_when(|call| (call.op == Op::Rename).then_some(Fault::NoSpace));
    assert!(rig.engine.give_way());
    assert_eq!(rig.engine.quarantine_bytes().unwrap(), 0);
}

#[test]
fn a_restore_is_atomic_and_durable_and_gives_back_owner_mode_and_mtime() {
    for options in plain_and_encrypted() {
        let (rig, bytes) = (Rig::new(&options), noise(1, FILE_BYTES));
        rig.discard("a/b/file", &bytes);
        rig.store.put("taken", "old").unwrap();
        rig.vacuum();
        let images = crash_images(&rig.disk, || {
            assert_eq!(rig.restore("1.1", None, false).unwrap().path, b"a/b/file");
            rig.restore("1.1", Some("taken"), true).unwrap();
        });
        for after in images.iter().map(|image| Rig::open(image, &options)) {
            let has_folder = after.engine.lock().catalog.live().resolve(b"a").is_some();
            assert!(after.store.get("a/b/file").unwrap() == has_folder.then(|| bytes.clone()));
            let taken = after.store.get("taken").unwrap().unwrap();
            assert!(taken == b"old" || taken == bytes);
        }
        let after = Rig::open(&rig.disk.crash(1), &options);
        assert!(after.store.get("taken").unwrap().unwrap() == bytes);
        let inode = after.origin("a/b/file", false).inode;
        let it = after.engine.stat(At::Live(inode)).unwrap().attributes;
        assert_eq!((it.mode, it.uid, it.gid, it.mtime), (0o640, 7, 8, mtime()));
        assert_eq!(after.quarantined(), ["a/b/file"]);
    }
}

#[test]
fn a_restore_that_is_refused_says_why_and_leaves_nothing() {
    let rig = Rig::new(&tiny());
    rig.discard("folder/file", &noise(1, FILE_BYTES));
    rig.store.put("folder/file", "old").unwrap();
    let small = BucketSettings { limit_bytes: Some(Some(1000)), ..BucketSettings::default() };
    rig.engine.create_bucket(b"small", small).unwrap();
    let before = rig.engine.status().live_bytes;
    for (id, path, why) in [
        ("1.1", None, "that exists"),
        ("1.1", Some("folder"), "that is a folder"),
        ("1.1", Some("folder/file/below"), "file is not a folder"),
        ("1.1", Some("new/../up"), "must not hold `..`"),
        ("1.1", Some(".snapshots/s/file"), "read-only"),
        ("1.1", Some("./"), "names no file"),
        ("1.1", Some("small/new/file"), "uota"),
        ("1.2", None, "not in quarantine"),
        ("2.1", None, "not in quarantine"),
    ] {
        let refusal = rig.restore(id, path, false).unwrap_err();
        assert!(refusal.contains(why), "{refusal}");
    }
    assert_eq!((rig.store.list("").count(), rig.engine.status().live_bytes), (1, before));
    assert_eq!(rig.engine.lock().catalog.live().resolve(b"small/new"), None);
    assert_eq!(rig.store.get("folder/file").unwrap().unwrap(), b"old");
}

#[test]
fn a_file_does_not_give_way_to_its_own_restore_nor_is_it_emptied_meanwhile() {
    let rig = on_disk_of(3 << 20);
    rig.discard("file", &noise(1, 10 * FILE_BYTES));
    rig.vacuum();
    rig.disk.set_capacity(rig.disk.used_bytes() + 3 * FILE_BYTES as u64);
    assert!(rig.restore("1.1", None, false).unwrap_err().contains("No space"));
    let emptied = rig.engine.quarantine.using(Incident(1), || rig.engine.empty_quarantine());
    assert!(emptied.unwrap_err().to_string().contains("being restored"));
    rig.disk.set_capacity(1 << 30);
    rig.restore("1.1", None, false).unwrap();
    assert!(rig.store.get("file").unwrap().unwrap() == noise(1, 10 * FILE_BYTES));
}

#[test]
fn incidents_are_made_safely_beside_listing_restoring_and_emptying() {
    let rig = Rig::new(&Options { manual: false, ..tiny() });
    rig.with_blobs(0, &noise(1, 5000), |changes| {
        std::thread::scope(|scope| {
            let make =
                || (0..100).for_each(|_| rig.try_discard("f", 5000, changes.clone()).unwrap());
            let makers = [scope.spawn(make), scope.spawn(make)];
            scope.spawn(|| (0..20).for_each(|_| drop(rig.engine.empty_quarantine())));
            while !makers.iter().all(|maker| maker.is_finished()) {
                let list = rig.engine.list_quarantine().unwrap();
                assert_eq!(list.unreadable, Vec::<String>::new());
                let Some(id) = list.files.last().and_then(|file| file.id) else { continue };
                match rig.restore(&id.to_string(), None, true) {
                    Ok(restored) => assert_eq!(restored.damaged, []),
                    Err(refusal) => assert!(refusal.contains("not in quarantine"), "{refusal}"),
                }
            }
        });
    });
}
