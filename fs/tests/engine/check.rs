use std::sync::Arc;

use keelfs_fs::engine::{self, Engine, Options, Report, StoreError};
use keelfs_wal::Disk;
use keelfs_wal::sim::{Fault, Op, SimDisk};

use crate::rig::*;

#[track_caller]
fn assert_only_problem(report: &Report, words: &str) {
    assert!(matches!(&report.problems[..], [only] if only.what.contains(words)), "{report:#?}");
}

#[test]
fn a_sound_store_has_no_problem_and_is_counted() {
    for options in plain_and_encrypted() {
        let (disk, objects) = seasoned(&options);
        let options = Options { progress: Arc::default(), ..options };
        let report = check(&disk, &options);
        assert!(report.is_sound(), "{report:#?}");
        assert_eq!((report.objects, report.snapshots), (60, 1));
        let bytes: usize = objects.values().map(Vec::len).sum();
        assert_eq!(options.progress.done_bytes(), bytes as u64);

        let status = engine::status(at(&disk), &options).unwrap();
        assert_eq!((status.objects, status.durable_lsn), (60, report.last_lsn));
        assert_eq!(status.encrypted, options.key.is_some());
    }
}

#[test]
fn no_plain_crash_leaves_a_problem() {
    let rig = Rig::new(&Options { feed_bytes: Some(0), ..tiny() });
    let images = crash_images(&rig.disk, || {
        for _ in 0..3 {
            rig.fill("file", 10);
            rig.vacuum();
        }
    });
    let mut notes = String::new();
    for image in images {
        let report = check(&image, &tiny());
        assert!(report.is_sound(), "{report:#?}");
        notes.extend(report.notes);
    }
    assert!(notes.contains("that nothing uses"));
}

#[test]
fn a_torn_tail_is_a_note() {
    let rig = Rig::new(&tiny());
    rig.fill("file", 3);
    let disk = rig.disk.fork();
    rot_record(&disk, u64::MAX);
    let report = check(&disk, &tiny());
    assert!(report.is_sound() && report.notes[0].contains("torn"), "{report:#?}");
    assert_eq!(report.objects, 2);

    // What a check calls sound mounts, even from a copy that left the empty folder out.
    disk.remove_folder("quarantine").unwrap();
    assert!(Rig::open(&disk, &tiny()).engine.recovery().torn_tail);
}

#[test]
fn damage_to_each_part_is_named() {
    for options in plain_and_encrypted() {
        let (sound, _) = seasoned(&options);
        let checkpoints = files_in(&sound, "checkpoints");
        assert_eq!(checkpoints.len(), 2);
        let flips = [("header", 20), ("header", 4096 + 20), ("data/id", 3)];
        for (path, offset) in flips.into_iter().chain(checkpoints.iter().map(|p| (&**p, 200))) {
            let disk = sound.fork();
            disk.flip_bit(path, offset, 1).unwrap();
            assert_only_problem(&check(&disk, &options), path);
        }
        for (path, offset, _) in batches(&sound) {
            let disk = sound.fork();
            disk.flip_bit(&path, offset + 110, 1).unwrap();
            assert_only_problem(&check(&disk, &options), &format!("byte {offset} of {path}"));
        }
    }
}

#[test]
fn wrong_short_and_missing_data_is_named_with_its_files_in_snapshots_too() {
    let (sound, objects) = seasoned(&tiny());
    let disk = sound.fork();
    rot(&disk, "data", &objects["first/1"]);
    let report = check(&disk, &tiny());
    assert_only_problem(&report, "fails its checksum");
    assert_eq!(affected(&report), [".snapshots/early/first/1", "first/1"]);

    let (path, _) = find(&sound, "data", &objects["third/4"][..32]);
    let disk = sound.fork();
    disk.write_file(&path, &disk.read_file(&path).unwrap()[..40_000]).unwrap();
    assert_only_problem(&check(&disk, &tiny()), &format!("{path} is cut short"));
    remove(&disk, &path);
    let report = check(&disk, &tiny());
    assert_only_problem(&report, &format!("{path} is missing"));
    assert_eq!(affected(&report), ["third/4"]);
}

#[test]
fn a_bad_sector_is_damage_and_a_lack_of_permission_is_not() {
    let (disk, objects) = seasoned(&tiny());
    let (path, bad) = find(&disk, "data", &objects["third/1"][..32]);
    let fail_with = |fault| {
        let path = path.clone();
        disk.fail_when(move |call| {
            let covers = (call.offset..call.offset + call.len).contains(&bad);
            (call.op == Op::Read && call.path == path && covers).then_some(fault)
        });
    };
    fail_with(Fault::Io);
    assert_eq!(affected(&check(&disk, &tiny())), ["third/1"]);
    fail_with(Fault::Errno(libc::EACCES));
    assert!(matches!(engine::check(at(&disk), &tiny()), Err(StoreError::Io { .. })));
}

#[test]
fn what_is_no_store_or_is_in_use_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    assert!(matches!(engine::check(&path, &tiny()), Err(StoreError::Absent { .. })));
    assert!(matches!(engine::repair(&path, &tiny(), |_| {}), Err(StoreError::Absent { .. })));
    assert!(matches!(engine::status(&path, &tiny()), Err(StoreError::Absent { .. })));
    assert!(!path.exists());
    assert!(engine::check(at(&SimDisk::new(1)), &tiny()).is_err());

    let open = Engine::open(&path, tiny()).unwrap();
    assert!(matches!(engine::check(&path, &tiny()), Err(StoreError::InUse { .. })));
    assert!(matches!(engine::empty_quarantine(&path), Err(StoreError::InUse { .. })));
    open.close().unwrap();
    assert!(engine::check(&path, &tiny()).unwrap().is_sound());

    std::fs::create_dir(folder.path().join("quarantine")).unwrap();
    std::fs::write(folder.path().join("quarantine/mine"), "kept").unwrap();
    assert!(matches!(engine::empty_quarantine(folder.path()), Err(StoreError::NotAStore { .. })));
    assert!(folder.path().join("quarantine/mine").exists());
}
