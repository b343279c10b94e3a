use std::sync::Arc;

use keelfs_fs::engine::{
    self, At, BucketSettings, Engine, InodeId, Options, StoreError, XattrMode,
};
use keelfs_wal::sim::SimDisk;

use crate::rig::*;

const NEW_KEY: [u8; 32] = [8; 32];

fn keyed(key: [u8; 32]) -> Options {
    Options { key: Some(key), ..tiny() }
}

fn opens(disk: &SimDisk, key: [u8; 32]) -> bool {
    match Engine::open_on(Arc::new(disk.fork()), keyed(key)) {
        Ok(engine) => engine.into_store().get("file").unwrap() == Some(b"contents".into()),
        Err(StoreError::WrongKey { .. }) => false,
        Err(other) => panic!("{other}"),
    }
}

/// The files of a store that show a secret, after it has been through all that writes one.
fn leaks(options: &Options) -> Vec<String> {
    let rig = Rig::new(options);
    let engine = &rig.engine;
    engine.create_bucket(b"SECRET-bucket", BucketSettings::default()).unwrap();
    rig.store.put("SECRET-folder/SECRET-small", "SECRET").unwrap();
    rig.store.put("SECRET-large", "SECRET".repeat(20_000)).unwrap();
    let (root, value) = (InodeId::ROOT, Some(&b"SECRET"[..]));
    engine
        .wait_for(|done| engine.set_xattr(root, b"user.SECRET", value, XattrMode::default(), done))
        .unwrap();
    assert_eq!(*engine.xattr(At::Live(root), b"user.SECRET").unwrap(), *b"SECRET");
    engine.create_snapshot(b"SECRET-snapshot").unwrap();
    rig.vacuum();
    let lsn = engine.status().durable_lsn.0;
    rig.fill("SECRET-later", 3);
    let (disk, _) = rig.close();
    let before = disk.fork();
    rot_record(&disk, lsn + 1);
    engine::repair(at(&disk), options, |_| {}).unwrap();

    let mut leaks = Vec::new();
    for disk in [before, disk] {
        let shows = |path: &String| {
            let bytes = [path.as_bytes(), &disk.read_file(path).unwrap()].concat();
            bytes.windows(6).any(|w| w == b"SECRET") || bytes.windows(32).any(|w| w == KEY)
        };
        leaks.extend(disk.files().into_iter().filter(shows));
    }
    leaks
}

#[test]
fn no_name_attribute_content_or_key_is_in_the_clear() {
    let in_a_plain_store = leaks(&tiny()).concat();
    for part in ["wal/", "data/", "checkpoints/", "/manifest"] {
        assert!(in_a_plain_store.contains(part), "the search finds nothing in {part}");
    }
    assert_eq!(leaks(&keyed(KEY)), [""; 0]);
}

#[test]
fn a_blob_id_that_a_repair_frees_comes_back_under_another_key() {
    let zeros = vec![0; 20_000];
    let rig = Rig::new(&keyed(KEY));
    rig.store.put("zeros", &zeros).unwrap();
    let (disk, _) = rig.close();
    let key_stream = disk.read_file(&files_in(&disk, "data")[0]).unwrap()[..32].to_vec();
    rot_record(&disk, 1);
    engine::repair(at(&disk), &keyed(KEY), |_| {}).unwrap();

    let rig = Rig::open(&disk, &keyed(KEY));
    rig.store.put("zeros", &zeros).unwrap();
    rig.vacuum();
    let mut reuses_the_id = false;
    let each = |line: engine::LogLine| {
        reuses_the_id |= line.text.contains("blob 1 at");
        std::ops::ControlFlow::Continue(())
    };
    engine::read_log(at(&disk), &keyed(KEY), each).unwrap();
    assert!(reuses_the_id);
    for path in files_in(&disk, "data") {
        assert!(!disk.read_file(&path).unwrap().starts_with(&key_stream));
    }
}

#[test]
fn after_a_crash_in_rekey_exactly_one_key_opens_the_store() {
    let rig = Rig::new(&keyed(KEY));
    rig.store.put("file", "contents").unwrap();
    let (disk, _) = rig.close();
    let wrapped = disk.read_file("header").unwrap()[37..117].to_vec();
    let images = crash_images(&disk, || engine::rekey(at(&disk), &keyed(KEY), &NEW_KEY).unwrap());
    assert!(images.iter().any(|image| opens(image, KEY)));
    for image in &images {
        assert_ne!(opens(image, KEY), opens(image, NEW_KEY));
        if opens(image, KEY) {
            engine::rekey(at(image), &keyed(KEY), &NEW_KEY).unwrap();
        }
    }
    for done in images.iter().filter(|image| image.steps() > 0).chain([&disk]) {
        let done = done.crash(1);
        assert!(opens(&done, NEW_KEY) && check(&done, &keyed(NEW_KEY)).is_sound());
        for path in done.files() {
            assert!(!done.read_file(&path).unwrap().windows(80).any(|w| w == wrapped), "{path}");
        }
    }
}

#[test]
fn a_wrong_or_missing_key_changes_nothing() {
    let (disk, _) = seasoned(&keyed(KEY));
    remove(&disk, "data/id");
    let before = disk.digest();
    let wrong = keyed(NEW_KEY);
    assert!(matches!(engine::rekey(at(&disk), &wrong, &KEY), Err(StoreError::WrongKey { .. })));
    assert!(matches!(engine::repair(at(&disk), &wrong, |_| {}), Err(StoreError::WrongKey { .. })));
    let missing = engine::repair(at(&disk), &tiny(), |_| {});
    assert!(matches!(missing, Err(StoreError::MissingKey { .. })));
    assert_eq!(disk.digest(), before);

    let (plain, _) = Rig::new(&tiny()).close();
    let refused = engine::rekey(at(&plain), &tiny(), &KEY);
    assert!(matches!(refused, Err(StoreError::NotEncrypted { .. })));
}
