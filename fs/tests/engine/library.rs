use std::io::{self, Read, Seek, SeekFrom};
use std::sync::mpsc;

use keelfs_fs::engine::{BucketSettings, Options};
use keelfs_fs::{ErrorKind, Event, OpenOptions, Store};
use keelfs_wal::sim::{Fault, Op};

use crate::rig::*;

fn keys(store: &Store, prefix: &str) -> Vec<String> {
    store.list(prefix).map(|entry| text(&entry.key)).collect()
}

#[test]
fn objects_of_any_size_are_there_after_a_drop_and_a_reopen() {
    let folder = tempfile::tempdir().unwrap();
    let mut options = OpenOptions::new();
    options.create(true).encryption_key(KEY).memory_bytes(1 << 20);
    let sizes = [0, 1, 4096, 300_000, 1 << 20, 5_000_001];
    let store = options.open(folder.path()).unwrap();
    for size in sizes {
        store.put(format!("put/{size}"), bytes(1, size)).unwrap();
        let written = store.put_from(format!("stream/{size}"), &bytes(2, size)[..]).unwrap();
        assert_eq!(written, size as u64);
    }
    assert_eq!(options.open(folder.path()).unwrap_err().kind(), ErrorKind::InUse);
    assert!(store.metrics().contains("keelfs_close_seconds_count 12"));
    drop(store);

    assert_eq!(Store::open(folder.path()).unwrap_err().kind(), ErrorKind::WrongKey);
    let absent = OpenOptions::new().open(folder.path().join("absent"));
    assert_eq!(absent.unwrap_err().kind(), ErrorKind::NoStore);
    let store = options.read_only(true).open(folder.path()).unwrap();
    for size in sizes {
        assert!(store.get(format!("put/{size}")).unwrap() == Some(bytes(1, size)));
        assert!(store.get(format!("stream/{size}")).unwrap() == Some(bytes(2, size)));
    }
    assert_eq!(store.put("new", "x").unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_eq!(store.delete("put/1").unwrap_err().kind(), ErrorKind::ReadOnly);
}

#[test]
fn rot_fails_a_read_if_opening_verifies_nothing_and_drops_the_object_if_it_does() {
    let folder = tempfile::tempdir().unwrap();
    Store::open(&folder).unwrap().put("rotten", bytes(1, 1 << 20)).unwrap();
    let data = std::fs::read_dir(folder.path().join("data")).unwrap().map(Result::unwrap);
    let path = data.max_by_key(|file| file.metadata().unwrap().len()).unwrap().path();
    let mut stored = std::fs::read(&path).unwrap();
    stored[0] ^= 1;
    std::fs::write(&path, stored).unwrap();

    let store = OpenOptions::new().verify_at_open(false).open(&folder).unwrap();
    assert!(store.dropped_at_open().is_empty());
    assert_eq!(store.get("rotten").unwrap_err().kind(), ErrorKind::Io);
    drop(store);
    let store = Store::open(&folder).unwrap();
    assert_eq!(store.dropped_at_open(), [b"rotten"]);
    assert_eq!(store.get("rotten").unwrap(), None);
}

#[test]
fn a_listing_is_by_prefix_in_the_order_of_the_bytes() {
    let rig = Rig::new(&tiny());
    for key in ["b", "a/z", "a0", "a-", "a/b/c", "a/bc"] {
        rig.store.put(key, key).unwrap();
    }
    assert_eq!(keys(&rig.store, ""), ["a-", "a/b/c", "a/bc", "a/z", "a0", "b"]);
    assert_eq!(keys(&rig.store, "a/b"), ["a/b/c", "a/bc"]);
    assert_eq!(keys(&rig.store, "a/b/"), ["a/b/c"]);
    for prefix in ["c", "b/", "/", "/a/", "a//", "a//b/", "./a", "a/b/c/d"] {
        assert_eq!(keys(&rig.store, prefix), [""; 0]);
    }
    assert_eq!(rig.store.list("a/bc").next().unwrap().size, 4);
    assert_eq!(rig.store.get("a").unwrap(), None);
}

#[test]
fn a_key_that_is_no_path_is_refused() {
    let rig = Rig::new(&tiny());
    let (long_name, long_key) = ("n".repeat(256), ["ab"; 1366].join("/"));
    for key in ["", "/a", "a/", "a//b", ".", "a/../b", "a\0", ".snapshots/a", &long_name, &long_key]
    {
        assert_eq!(rig.store.put(key, "x").unwrap_err().kind(), ErrorKind::InvalidInput, "{key}");
        assert_eq!(rig.store.get(key).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    rig.store.put(&long_name[1..], "x").unwrap();
    assert!(rig.store.put("a\n/", "x").unwrap_err().to_string().contains(r#""a\x0a/""#));
}

#[test]
fn a_reader_and_a_view_keep_their_version_through_replacement_and_collection() {
    let rig = Rig::new(&tiny());
    rig.fill("file", 10);
    let before = objects(&rig.store);
    let mut reader = rig.store.reader("file4").unwrap().unwrap();
    let view = rig.store.read_view();
    for key in before.keys() {
        rig.store.put(key, "new").unwrap();
    }
    assert!(rig.store.delete("file1").unwrap() && !rig.store.delete("file1").unwrap());
    rig.store.put("file10", "new").unwrap();
    rig.vacuum();

    let seen =
        view.list("").map(|entry| (text(&entry.key), view.get(&entry.key).unwrap().unwrap()));
    assert!(seen.collect::<Objects>() == before);
    drop(view);
    rig.vacuum();
    let mut rest = Vec::new();
    assert_eq!(reader.seek(SeekFrom::End(-60_000)).unwrap(), 10_000);
    reader.read_to_end(&mut rest).unwrap();
    assert!(rest == before["file4"][10_000..]);
    reader.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(reader.read(&mut [0; 9]).unwrap(), 0);
    drop(reader);
    rig.vacuum();
    assert_eq!(rig.engine.status().live_bytes, 30);
}

#[test]
fn a_put_that_fails_leaves_the_old_version() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the line dropped"))
        }
    }
    let rig = Rig::new(&tiny());
    let settings = BucketSettings { limit_bytes: Some(Some(100_000)), ..BucketSettings::default() };
    rig.engine.create_bucket(b"bucket", settings).unwrap();
    rig.store.put("bucket/file", "old").unwrap();
    rig.store.put("file", "old").unwrap();

    let source = io::repeat(1).take(3 << 20).chain(Broken);
    assert!(rig.store.put_from("file", source).unwrap_err().to_string().contains("line dropped"));
    let over_quota = rig.store.put("bucket/file", bytes(1, 100_001));
    assert_eq!(over_quota.unwrap_err().kind(), ErrorKind::NoSpace);
    rig.vacuum();
    rig.disk.set_capacity(rig.disk.used_bytes() + (1 << 20));
    assert_eq!(rig.store.put("file", bytes(1, 4 << 20)).unwrap_err().kind(), ErrorKind::NoSpace);
    rig.disk.set_capacity(1 << 40);

    let mut is_first = true;
    rig.disk.fail_when(move |call| {
        let is_data = call.op == Op::Write && call.path.starts_with("data/");
        (is_data && std::mem::take(&mut is_first)).then_some(Fault::Io)
    });
    assert_eq!(rig.store.put("file", bytes(1, 200_000)).unwrap_err().kind(), ErrorKind::Io);
    rig.vacuum();
    assert_eq!(rig.engine.status().live_bytes, 6);
    assert!(objects(&rig.store).values().eq([b"old", b"old"]));
}

#[test]
fn a_failed_sync_is_an_event_and_ends_all_writing() {
    let rig = Rig::new(&tiny());
    rig.store.put("file", "old").unwrap();
    let (sender, events) = mpsc::channel();
    rig.store.subscribe(move |event| sender.send(event).unwrap());
    rig.disk.fail_when(|call| (call.op == Op::Sync).then_some(Fault::Io));
    assert_eq!(rig.store.put("other", "x").unwrap_err().kind(), ErrorKind::Io);
    assert!(matches!(events.try_recv(), Ok(Event::ReadOnly { .. })));
    assert_eq!(rig.store.put("file", "new").unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_eq!(rig.store.get("file").unwrap().unwrap(), b"old");
    assert!(rig.store.close().is_err());
}

#[test]
fn a_cache_evicts_what_was_used_least_recently() {
    let rig = Rig::new(&Options { cache_bytes: Some(2 << 20), ..tiny() });
    let (sender, events) = mpsc::channel();
    rig.store.subscribe(move |event| sender.send(event).unwrap());
    rig.store.put("hot", bytes(0, 50_000)).unwrap();
    for number in 0..200 {
        rig.store.put(format!("cold/{number}"), bytes(number, 50_000)).unwrap();
        assert!(rig.store.get("hot").unwrap() == Some(bytes(0, 50_000)));
    }
    assert!(matches!(events.try_recv(), Ok(Event::Evicted { key, .. }) if key == b"cold/0"));
    let held: u64 = rig.store.list("").map(|entry| entry.size).sum();
    assert!((1 << 20..=2 << 20).contains(&held), "{held}");
    assert!(rig.store.get("cold/199").unwrap() == Some(bytes(199, 50_000)));
    assert_eq!(rig.store.put("huge", bytes(1, 3 << 20)).unwrap_err().kind(), ErrorKind::NoSpace);
}

#[test]
fn a_real_cache_stays_near_its_size_under_several_writers() {
    let folder = tempfile::tempdir().unwrap();
    let mut options = OpenOptions::new();
    let store =
        options.create(true).cache_bytes(8 << 20).wait_for_disk(false).open(&folder).unwrap();
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let store = &store;
            scope.spawn(move || {
                for seed in (0..100).map(|number| number * 4 + writer) {
                    store.put(seed.to_string(), bytes(seed, 100_000)).unwrap();
                    let older = store.get((seed / 2).to_string()).unwrap();
                    assert!(older.is_none_or(|found| found == bytes(seed / 2, 100_000)));
                }
            });
        }
    });
    assert!((20..=83).contains(&store.list("").count()));
    store.close().unwrap();
    assert!(keelfs_fs::engine::check(folder.path(), &Options::default()).unwrap().is_sound());
}

#[test]
fn a_callers_panic_rolls_back_and_harms_nothing() {
    let rig = Rig::new(&tiny());
    let panicked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        let mut transaction = rig.store.transaction();
        transaction.put("never", "x").unwrap();
        std::panic::resume_unwind(Box::new("the caller's own"));
    }));
    assert!(panicked.is_err());
    rig.store.put("later", "x").unwrap();
    assert_eq!(keys(&rig.store, ""), ["later"]);
}
