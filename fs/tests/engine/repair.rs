use std::sync::Arc;

use keelfs_fs::engine::{self, Engine, FeedError, Options, Report, StoreError};
use keelfs_wal::sim::SimDisk;
use keelfs_wal::{Disk, Entries, Identity, Log, LogConfig, Lsn, Reader};

use crate::rig::*;

pub fn repair(disk: &SimDisk, options: &Options) -> Report {
    let before = disk.digest();
    let unchanged = |_: &Report| assert_eq!(disk.digest(), before);
    engine::repair(at(disk), options, unchanged).unwrap()
}

/// What a store holds that must be sound, mount without loss, and take a write.
#[track_caller]
fn mounted(disk: &SimDisk, options: &Options) -> Objects {
    let report = check(disk, options);
    assert!(report.is_sound(), "{report:#?}");
    let rig = Rig::open(disk, options);
    assert!(rig.engine.recovery().dropped.is_empty());
    rig.store.put("later", "written after the repair").unwrap();
    rig.vacuum();
    let (disk, mut objects) = rig.close();
    assert!(check(&disk, options).is_sound());
    assert!(objects.remove("later").is_some());
    objects
}

/// The files that salvage gives whole, but for second copies.
pub fn salvaged(disk: &SimDisk, options: &Options) -> Objects {
    let folder = tempfile::tempdir().unwrap();
    let files = engine::salvage(at(disk), options, folder.path()).unwrap().files;
    let whole = files.iter().filter(|file| file.damaged.is_empty());
    whole.map(|f| (text(&f.path), std::fs::read(folder.path().join(&f.copy)).unwrap())).collect()
}

/// Repairs the store, and does again from a crash at each step. All must end with the same files,
/// which it returns with those that can be salvaged after the collector has run.
fn repair_through_crashes(disk: &SimDisk, options: &Options) -> (Objects, Objects) {
    let images = crash_images(disk, || assert!(!repair(disk, options).is_sound()));
    assert!(!images.is_empty());
    let finished = disk.crash(0);
    let outcome = (mounted(&finished, options), salvaged(&finished, options));
    for (index, image) in images.iter().enumerate() {
        repair(image, options);
        let image = image.crash(1);
        assert!(mounted(&image, options) == outcome.0, "image {index} holds other files");
        if index % 5 == 0 {
            assert!(salvaged(&image, options) == outcome.1, "image {index} salvages other files");
        }
    }
    outcome
}

/// A store with two checkpoints and ten later files. Returns the LSN before each of those too.
fn with_tail(options: &Options) -> (SimDisk, Objects, Vec<u64>) {
    let rig = Rig::new(options);
    rig.fill("old/", 5);
    rig.vacuum();
    let put = |number: u64| {
        let before = rig.engine.status().durable_lsn.0;
        let len = if number.is_multiple_of(2) { 500 } else { 40_000 };
        rig.store.put(format!("new/{number}"), bytes(number, len)).unwrap();
        before
    };
    let lsns = (0..10).map(put).collect();
    let (disk, objects) = rig.close();
    (disk, objects, lsns)
}

fn subset(objects: &Objects, is_wanted: impl Fn(&str) -> bool) -> Objects {
    objects.iter().filter(|(key, _)| is_wanted(key)).map(|(k, v)| (k.clone(), v.clone())).collect()
}

#[test]
fn a_sound_store_is_left_as_it_is() {
    let (disk, _) = seasoned(&tiny());
    let before = disk.digest();
    assert!(repair(&disk, &tiny()).is_sound());
    assert_eq!(disk.digest(), before);
}

#[test]
fn a_corrupt_log_is_cut_and_the_files_beyond_the_damage_can_be_salvaged() {
    for options in plain_and_encrypted() {
        let (disk, objects, lsns) = with_tail(&options);
        rot_record(&disk, lsns[4] + 1);
        assert!(Engine::open_on(Arc::new(disk.clone()), options.clone()).is_err());
        let named = affected(&check(&disk, &options));
        assert_eq!(named, ["new/5", "new/6", "new/7", "new/8", "new/9"]);

        let (kept, salvaged) = repair_through_crashes(&disk, &options);
        assert!(kept == subset(&objects, |key| !("new/4"..="new/9").contains(&key)));
        assert!(salvaged == subset(&objects, |key| ("new/5"..="new/9").contains(&key)));
    }
}

#[test]
fn the_bytes_of_a_record_that_cannot_be_read_outlive_the_collector() {
    for lost in [4, 5] {
        let (disk, objects, lsns) = with_tail(&tiny());
        rot_record(&disk, lsns[lost] + 1);
        let kept_in = repair(&disk, &tiny()).kept_in.unwrap();
        mounted(&disk, &tiny());
        find(&disk, &kept_in, &objects[&format!("new/{lost}")][..500]);
        find(&disk, &kept_in, b"KLBT");
    }
}

#[test]
fn a_feed_from_before_a_cut_is_told_that_its_place_is_gone() {
    let (disk, _, lsns) = with_tail(&tiny());
    rot_record(&disk, lsns[4] + 1);
    repair(&disk, &tiny());
    let rig = Rig::open(&disk, &tiny());
    rig.fill("more", 30);
    for since in lsns {
        assert!(matches!(rig.engine.feed(Some(Lsn(since))), Err(FeedError::Trimmed { .. })));
    }
}

#[test]
fn a_file_that_the_collector_moved_after_the_damage_is_not_lost() {
    let rig = Rig::new(&tiny());
    rig.store.put("keeper", bytes(1, 3000)).unwrap();
    rig.store.put("garbage", bytes(2, 15_000)).unwrap();
    let lsn = rig.engine.status().durable_lsn.0;
    rig.store.put("lost", "x").unwrap();
    rig.store.delete("garbage").unwrap();
    let (pack, _) = find(&rig.disk, "data", &bytes(1, 3000));
    rig.vacuum();
    let (disk, _) = rig.close();
    assert!(!disk.files().contains(&pack));
    remove(&disk, &files_in(&disk, "checkpoints").pop().unwrap());
    rot_record(&disk, lsn + 1);
    repair(&disk, &tiny());
    assert!(mounted(&disk, &tiny()) == [("keeper".into(), bytes(1, 3000))].into());
}

#[test]
fn a_group_that_does_not_apply_is_cut_whole() {
    let (disk, objects, _) = with_tail(&tiny());
    let store_id = disk.read_file("data/id").unwrap()[..16].try_into().unwrap();
    let config = LogConfig { identity: Identity { store_id, key: None }, segment_bytes: 64 << 10 };
    let mut reader = Reader::from_oldest(Arc::new(disk.clone()), &config).unwrap();
    while reader.next_group().unwrap().is_some() {}
    let end = reader.verdict(Lsn(0)).unwrap();
    // Snapshot "s", which applies, and then the Drop of an inode that never was. Neither has a note.
    let mut entries = Entries::default();
    entries.push(&[&[15, 1, b's'][..], &[9; 8], &[0; 8], &[0]].concat(), true, false);
    entries.push(&[5, 0xff, 0xff, 0, 0, 0, 0, 0, 0, 0], false, true);
    Log::resume(Arc::new(disk.clone()), &config, end).unwrap().append(&entries).unwrap();

    assert!(check(&disk, &tiny()).problems[0].what.contains("does not apply"));
    assert!(repair_through_crashes(&disk, &tiny()).0 == objects);
    assert_eq!(check(&disk, &tiny()).snapshots, 0);
}

#[test]
fn damage_that_costs_no_record_costs_no_file() {
    type Damage = fn(&SimDisk);
    fn rot_checkpoint(disk: &SimDisk, index: usize) {
        disk.flip_bit(&files_in(disk, "checkpoints")[index], 150, 2).unwrap();
    }
    let cases: [Damage; 9] = [
        |disk| disk.flip_bit("header", 0, 0).unwrap(),
        |disk| disk.flip_bit("header", 5000, 0).unwrap(),
        |disk| remove(disk, "data/id"),
        |disk| disk.flip_bit("data/id", 0, 0).unwrap(),
        |disk| rot_checkpoint(disk, 0),
        |disk| rot_checkpoint(disk, 1),
        |disk| (0..2).for_each(|index| rot_checkpoint(disk, index)),
        |disk| {
            files_in(disk, "checkpoints").iter().for_each(|path| remove(disk, path));
            disk.remove_folder("checkpoints").unwrap();
            disk.sync_folder("").unwrap();
        },
        |disk| rot_record(disk, 3),
    ];
    for options in plain_and_encrypted() {
        let (sound, objects, _) = with_tail(&options);
        for (case, damage) in cases.iter().enumerate() {
            let disk = sound.crash(0);
            damage(&disk);
            assert!(repair_through_crashes(&disk, &options).0 == objects, "case {case}");
        }
    }
}

#[test]
fn a_lost_header_is_made_again_unless_it_held_a_key() {
    for options in plain_and_encrypted() {
        let (disk, objects, _) = with_tail(&options);
        let header = disk.read_file("header").unwrap();
        remove(&disk, "header");
        assert!(!check(&disk, &options).is_sound());
        if options.key.is_some() {
            let before = disk.digest();
            let refused = engine::repair(at(&disk), &options, |_| {});
            assert!(matches!(refused, Err(StoreError::Refused { .. })));
            assert_eq!(disk.digest(), before);
        } else {
            assert!(repair_through_crashes(&disk, &options).0 == objects);
            assert_eq!(disk.read_file("header").unwrap(), header);
        }
    }
}

#[test]
fn a_lost_log_leaves_the_last_checkpoint() {
    let (disk, objects, _) = with_tail(&tiny());
    files_in(&disk, "wal").iter().for_each(|path| remove(&disk, path));
    let (kept, _) = repair_through_crashes(&disk, &tiny());
    assert!(kept == subset(&objects, |key| key.starts_with("old/")));
}

#[test]
fn with_no_checkpoint_and_a_trimmed_log_all_data_goes_to_quarantine() {
    let options = Options { feed_bytes: Some(0), ..tiny() };
    let (disk, objects) = seasoned(&options);
    files_in(&disk, "checkpoints").iter().for_each(|path| remove(&disk, path));
    let kept_in = repair(&disk, &options).kept_in.unwrap();
    assert!(mounted(&disk, &options).is_empty());
    find(&disk, &kept_in, &objects["first/0"]);
    let salvaged = salvaged(&disk, &options);
    assert!(salvaged.contains_key("third/19") && salvaged.iter().all(|(k, v)| objects[k] == *v));
}

#[test]
fn damaged_files_are_dropped_from_snapshots_too() {
    let rig = Rig::new(&tiny());
    rig.fill("file", 5);
    rig.engine.create_snapshot(b"kept").unwrap();
    let (disk, objects) = rig.close();
    rot(&disk, "data", &objects["file2"]);
    assert!(repair_through_crashes(&disk, &tiny()).0 == subset(&objects, |key| key != "file2"));
}

#[test]
fn a_store_that_lacks_over_a_hundred_data_files_mounts_after_a_repair() {
    let rig = Rig::new(&tiny());
    rig.store.put("small", "stays").unwrap();
    (0..101).for_each(|n| rig.store.put(format!("large/{n}"), bytes(n, 20_000)).unwrap());
    let (disk, objects) = rig.close();
    (0..101).for_each(|n| remove(&disk, &find(&disk, "data", &bytes(n, 32)).0));
    let refused = Engine::open_on(Arc::new(disk.clone()), tiny());
    assert!(matches!(refused, Err(StoreError::Incomplete { .. })));
    assert_eq!(affected(&repair(&disk, &tiny())).len(), 101);
    assert!(mounted(&disk, &tiny()) == subset(&objects, |key| key == "small"));
}

#[test]
fn another_stores_data_is_kept_from_the_collector() {
    let (disk, _) = Rig::new(&tiny()).close();
    let other = Rig::open(&SimDisk::new(2), &tiny());
    other.fill("theirs", 5);
    let (other, objects) = other.close();
    for path in other.files().iter().filter(|path| path.starts_with("data/")) {
        disk.write_file(path, &other.read_file(path).unwrap()).unwrap();
    }
    let kept_in = repair(&disk, &tiny()).kept_in.unwrap();
    assert!(mounted(&disk, &tiny()).is_empty());
    objects.values().for_each(|bytes| _ = find(&disk, &kept_in, &bytes[..100]));
}
