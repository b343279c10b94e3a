//! Marking a store with format features, and the settings that need them.

use std::sync::Arc;

use keelfs_fs::engine::{self, BucketSettings, Engine, Options, StoreError};
use keelfs_wal::crc32c;
use keelfs_wal::sim::SimDisk;

use crate::rig::*;

const OFF: BucketSettings = BucketSettings {
    entry_depth: None,
    whole_files: Some(false),
    cache: None,
    limit_bytes: None,
    ttl_seconds: None,
    uid: None,
    gid: None,
    mode: None,
};

fn always(is_on: bool, options: &Options) -> Options {
    Options { whole_files_always: Some(is_on), ..options.clone() }
}

fn features(disk: &SimDisk, options: &Options) -> Vec<String> {
    engine::status(at(disk), options).unwrap().features
}

fn marked(options: &Options) -> (SimDisk, Objects) {
    let rig = Rig::new(&always(true, options));
    rig.fill("file", 5);
    rig.engine.create_bucket(b"logs", OFF).unwrap();
    rig.close()
}

#[test]
fn a_store_keeps_its_header_until_a_change_needs_a_feature() {
    let (disk, _) = Rig::new(&tiny()).close();
    let identity = || ["header", "data/id"].map(|path| disk.read_file(path).unwrap());
    let before = identity();
    assert_eq!(before[0][8..12], [1, 0, 0, 0]);
    drop(Rig::open(&disk, &Options { read_only: true, ..always(true, &tiny()) }));
    let rig = Rig::open(&disk, &Options { whole_files: true, ..always(false, &tiny()) });
    rig.engine.note_whole_files_flag(true).unwrap();
    rig.engine.create_bucket(b"on", BucketSettings { whole_files: Some(true), ..OFF }).unwrap();
    let cache = BucketSettings { cache: Some(true), limit_bytes: Some(Some(1 << 20)), ..OFF };
    let refusal = rig.engine.create_bucket(b"cache", cache).unwrap_err().to_string();
    assert!(refusal.contains("a cache always has whole files"), "{refusal}");
    rig.engine.create_bucket(b"on", OFF).unwrap_err();
    rig.engine.set_bucket(b"absent", OFF).unwrap_err();
    assert!(identity() == before);

    rig.engine.set_bucket(b"on", OFF).unwrap();
    assert_eq!(identity()[0][8..12], [2, 0, 0, 0]);
    assert_eq!(rig.engine.status().features, ["bucket-whole-files"]);
}

#[test]
fn after_a_crash_at_any_step_of_marking_the_store_is_sound_and_no_record_is_ahead_of_its_mark() {
    for options in plain_and_encrypted() {
        let rig = Rig::new(&options);
        rig.fill("file", 5);
        let (disk, before) = rig.close();
        let images = crash_images(&disk, || {
            Rig::open(&disk, &always(true, &options)).engine.create_bucket(b"logs", OFF).unwrap();
        });
        let mut stages = std::collections::BTreeSet::new();
        for image in images {
            assert_eq!(check(&image, &options).problems, []);
            let has = |name| features(&image, &options).iter().any(|it| it == name);
            let marks = (has("whole-files-always"), has("bucket-whole-files"));
            // What the release reads of `data/id` must not change while it takes the header.
            assert!(marks.0 || !image.read_file("data/id").unwrap().starts_with(b"keelfs"));
            let rig = Rig::open(&image, &options);
            let records = (rig.engine.has_whole_files(), !rig.engine.buckets().is_empty());
            assert!((marks.0 || !records.0) && (marks.1 || !records.1), "{marks:?} {records:?}");
            assert_eq!(objects(&rig.store), before);
            stages.insert((marks, records));
        }
        assert_eq!(stages.len(), 5, "{stages:?}");
    }
}

#[test]
fn an_unknown_feature_is_refused_by_name_even_with_a_damaged_or_lost_header() {
    let (disk, _) = marked(&tiny());
    let rename = |path: &str, crc_at: &dyn Fn(usize) -> usize| {
        let mut file = disk.read_file(path).unwrap();
        for block in file.chunks_mut(BLOCK) {
            let at = block.windows(18).position(|it| it == b"whole-files-always").unwrap();
            block[at..at + 18].copy_from_slice(b"zero-gravity-files");
            let (body, crc) = block.split_at_mut(crc_at(at + 18));
            crc[..4].copy_from_slice(&crc32c(body).to_le_bytes());
        }
        disk.write_file(path, &file).unwrap();
    };
    rename("header", &|_| BLOCK - 4);
    rename("data/id", &|end| end);
    let assert_newer = |error: StoreError| {
        let text = error.to_string();
        assert!(text.contains("uses zero-gravity-files, which needs a newer keelfs"), "{text}");
    };
    for damage in [|_: &SimDisk| (), |disk: &SimDisk| disk.flip_bit("header", 20, 0).unwrap()] {
        damage(&disk);
        assert_newer(Engine::open_on(Arc::new(disk.clone()), tiny()).err().unwrap());
        assert_newer(engine::check(at(&disk), &tiny()).unwrap_err());
    }
    remove(&disk, "header");
    let before = disk.digest();
    assert_newer(engine::repair(at(&disk), &tiny(), |_| ()).unwrap_err());
    assert_eq!(disk.digest(), before);
}

#[test]
fn a_repair_gives_a_lost_header_or_data_id_its_features_back() {
    let (disk, before) = marked(&tiny());
    for path in ["header", "data/id"] {
        let file = disk.read_file(path).unwrap();
        remove(&disk, path);
        assert!(!engine::repair(at(&disk), &tiny(), |_| ()).unwrap().is_sound());
        assert!(disk.read_file(path).unwrap() == file, "{path} has changed");
    }
    assert_eq!(Rig::open(&disk, &tiny()).close().1, before);
}

#[test]
fn a_new_key_keeps_the_features() {
    let options = Options { key: Some(KEY), ..tiny() };
    let (disk, _) = marked(&options);
    engine::rekey(at(&disk), &options, &[9; 32]).unwrap();
    let options = Options { key: Some([9; 32]), ..options };
    assert_eq!(features(&disk, &options), ["bucket-whole-files", "whole-files-always"]);
}

#[test]
fn whole_files_are_remembered_across_checkpoint_and_rollback_until_they_are_ended() {
    let rig = Rig::new(&tiny());
    rig.engine.create_snapshot(b"before").unwrap();
    assert!(!rig.engine.has_whole_files());
    let (disk, _) = rig.close();
    let rig = Rig::open(&disk, &always(true, &tiny()));
    rig.engine.rollback(b"before").unwrap();
    rig.vacuum();
    let disk = disk.crash(1);
    assert!(Rig::open(&disk, &tiny()).engine.has_whole_files());
    assert!(!Rig::open(&disk, &always(false, &tiny())).engine.has_whole_files());
    assert!(!Rig::open(&disk, &tiny()).engine.has_whole_files());
}

#[test]
fn a_buckets_whole_files_follow_a_rollback_and_outlast_other_changes() {
    let rig = Rig::new(&tiny());
    let is_on = |rig: &Rig| rig.engine.buckets()[0].policy.bucket_has_whole_files();
    rig.engine.create_bucket(b"logs", OFF).unwrap();
    rig.engine
        .set_bucket(b"logs", BucketSettings { mode: Some(0o700), ..Default::default() })
        .unwrap();
    rig.engine.create_snapshot(b"off").unwrap();
    rig.engine.set_bucket(b"logs", BucketSettings { whole_files: Some(true), ..OFF }).unwrap();
    assert!(is_on(&rig));
    rig.vacuum();
    let rig = Rig::open(&rig.disk.crash(1), &tiny());
    rig.engine.rollback(b"off").unwrap();
    assert!(!is_on(&rig));
}
