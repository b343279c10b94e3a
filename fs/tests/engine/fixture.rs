//! Stores and replicas that the programs in `examples/` once wrote. Every later release must open them
//! whole, so neither they nor what is expected of them here may ever change.

use std::path::Path;
use std::time::Duration;

use keelfs_fs::engine::{
    self, Address, At, Engine, Fed, InodeId, Kind, Moment, Name, Options, Policy, Restoration,
    Stat, When,
};

use crate::rig::{Objects, objects};

const KEY: [u8; 32] = *b"the key of the format 1 fixture.";

fn lines(label: &str, count: usize) -> Vec<u8> {
    (0..count).flat_map(|line| format!("{label} {line:05}\n").into_bytes()).collect()
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => _ = std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

fn stat(engine: &Engine, top: At, path: &str) -> Stat {
    let step = |folder: Stat, name: &str| engine.lookup(top.beside(folder.inode), name.as_bytes());
    path.split('/').try_fold(engine.stat(top).unwrap(), step).unwrap()
}

fn assert_whole(engine: Engine) {
    assert!(engine.recovery().dropped.is_empty() && engine.recovery().passed_over.is_empty());
    let live = |path| stat(&engine, At::Live(InodeId::ROOT), path);
    let small = live("folder/small");
    assert_eq!((small.attributes.mode, small.attributes.uid, small.links), (0o640, 1000, 2));
    assert_eq!(small.attributes.mtime, engine::Time::new(1_234_567_890, 123_456_789));
    assert_eq!(*engine.xattr(At::Live(small.inode), b"user.colour").unwrap(), *b"green");
    assert_eq!(*engine.read_link(At::Live(live("symlink").inode)).unwrap(), *b"folder/small");
    assert_eq!((live("device").kind, live("device").device), (Kind::CharDevice, 0x103));

    let [bucket] = &engine.buckets()[..] else { panic!("there is not one bucket") };
    let policy = Policy { limit_bytes: Some(2 << 20), ..Policy::default() };
    assert_eq!((&*bucket.name, bucket.policy), (&b"bucket"[..], policy));

    let [snapshot] = &engine.snapshots()[..] else { panic!("there is not one snapshot") };
    assert_eq!((&*snapshot.name, snapshot.objects), (&b"early"[..], 5));
    let top = At::Snapshot(snapshot.lsn.0, InodeId::ROOT);
    for (path, expected) in [("large", lines("large", 2000)), ("gone", lines("gone", 10))] {
        let mut found = vec![0; 30_000];
        let len = engine.read(top.beside(stat(&engine, top, path).inode), 0, &mut found).unwrap();
        assert!(found[..len] == expected, "{path}");
    }

    let mut large = lines("large", 2000);
    large[5000..5007].copy_from_slice(b"patched");
    large.resize(40_000, 0);
    let expected = [
        ("bucket/inside", lines("inside", 20)),
        ("clone/small", lines("small", 10)),
        ("empty", Vec::new()),
        ("folder/small", lines("small", 10)),
        ("large", large),
        ("link", lines("small", 10)),
        ("renamed", lines("tail", 30)),
    ];
    let store = engine.into_store();
    assert!(objects(&store) == Objects::from(expected.map(|(key, bytes)| (key.into(), bytes))));
}

#[test]
fn the_stores_of_format_1_open_whole() {
    for (name, key) in [("plain", None), ("encrypted", Some(KEY))] {
        let (scratch, options) =
            (tempfile::tempdir().unwrap(), Options { key, ..Options::default() });
        let path = scratch.path().join("store");
        copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1").join(name), &path);
        let report = engine::check(&path, &options).unwrap();
        assert!(report.is_sound(), "{report:#?}");
        engine::salvage(&path, &options, &scratch.path().join("out")).unwrap();
        assert!(std::fs::read(scratch.path().join("out/half")).unwrap() == lines("half", 10));

        let engine = Engine::open(&path, options.clone()).unwrap();
        assert!(engine.status().checkpoint_lsn.0 > 0);
        let mut feed = engine.feed(Some(engine.status().checkpoint_lsn)).unwrap();
        let mut kinds = Vec::new();
        while let Fed::Change(_, note) = feed.next(Duration::ZERO).unwrap() {
            kinds.push(note.kind.name());
        }
        let tail = "write rename unlink write clone link attributes symlink attributes bucket \
                    bucket-delete snapshot snapshot-delete";
        assert_eq!(kinds.join(" "), tail);
        assert_whole(engine);

        // And again from a checkpoint that this release has written.
        let engine = Engine::open(&path, options.clone()).unwrap();
        engine.vacuum(&engine::Progress::default()).unwrap();
        engine.close().unwrap();
        assert_whole(Engine::open(&path, options).unwrap());
    }
}

#[test]
fn the_replicas_of_format_1_restore_whole_and_can_be_taken_over() {
    for (name, key) in [("plain", None), ("encrypted", Some(*b"the key of the replica's fixture"))]
    {
        let (scratch, options) =
            (tempfile::tempdir().unwrap(), Options { key, ..Options::default() });
        let replica = scratch.path().join("replica");
        copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/replica-1").join(name), &replica);
        let from = Address::parse(&format!("file://{}", replica.display())).unwrap();
        assert!(engine::verify_replica(&from, &options).unwrap().problems.is_empty());
        let restore = |name: &str, when: When, takes_over| {
            let path = scratch.path().join(name);
            engine::restore(
                &path,
                &Restoration { from: from.clone(), when, takes_over, is_lazy: false },
                &options,
            )
            .unwrap();
            Engine::open(&path, options.clone()).unwrap().into_store()
        };
        let tree = |files: &[(&str, &str, usize)]| {
            Objects::from_iter(
                files.iter().map(|(key, label, count)| (key.to_string(), lines(label, *count))),
            )
        };
        let first = ("in-the-checkpoint", "first", 10);
        let oldest = Moment::Lsn(engine::list_replica(&from, &options).unwrap().oldest.lsn);
        assert!(objects(&restore("oldest", oldest.into(), false)) == tree(&[first]));
        let early = When { snapshot: Name::new(b"early").ok(), moment: None };
        assert!(objects(&restore("early", early, false)) == tree(&[first, ("small", "early", 10)]));

        let owner = restore("owner", Moment::Newest.into(), true);
        owner.put("new", lines("new", 10)).unwrap();
        owner.close().unwrap();
        let all = tree(&[
            first,
            ("small", "late", 10),
            ("large", "large", 1000),
            ("compressed", "compressed", 5000),
            ("new", "new", 10),
        ]);
        assert!(objects(&restore("newest", Moment::Newest.into(), false)) == all);
    }
}
