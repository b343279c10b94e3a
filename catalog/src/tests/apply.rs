use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use fastrand::Rng;
use proptest::prelude::*;

use crate::wire::Wire;
use crate::*;

pub(super) const KEY: [u8; 16] = [7; 16];

pub(super) fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

pub(super) fn catalog() -> Catalog {
    let mut catalog = Catalog::new(KEY, 0, Attributes::default(), Policy::default());
    let range = Reservation { first: BlobId(1), end: BlobId(1 << 30), salt: [0; 32] };
    catalog.apply(&Record::Reserve { range }).unwrap();
    catalog
}

pub(super) fn bytes_of(catalog: &Catalog) -> Vec<u8> {
    let mut bytes = Vec::new();
    catalog.freeze().write_to(&mut bytes).unwrap();
    bytes
}

/// Everything that can be seen of a view, whatever the shape of its chunks.
pub(super) fn describe(view: &View) -> Vec<String> {
    let trees = view.volumes().map(|(_, volume)| &volume.tree);
    let inodes = trees.flat_map(|tree| tree.inodes().map(move |(id, inode)| (tree, id, inode)));
    let lines = inodes.map(|(tree, id, inode)| {
        let names: Vec<_> = tree.names(id).collect();
        let extents: Vec<_> = tree.extents(id, 0..u64::MAX).collect();
        format!("{id} {inode:?} {names:?} {extents:?} {:?}", tree.values(id).collect::<Vec<_>>())
    });
    lines.collect()
}

pub(super) fn data(id: u64, offset: u64, len: u64, skip: u32) -> Change {
    let blob = Blob::plain(Place::new(FileId(id % 5), id * 64), 64, id as u32);
    Change { offset, len, content: Content::Data { id: BlobId(id), blob, skip } }
}

/// Each volume has blobs of its own, since a cache shares none.
pub(super) fn random_change(rng: &mut Rng, volume: VolumeId) -> Change {
    let (offset, len) = (rng.u64(..3) * rng.u64(..60), rng.u64(1..=40));
    match rng.u8(..5) {
        0 => Change { offset, len: len * 4, content: Content::Hole },
        1 => Change { offset, len, content: Content::Zeros },
        _ => data(
            rng.u64(1..200) + 200 * u64::from(volume.0),
            offset,
            len,
            rng.u32(..2) * rng.u32(..24),
        ),
    }
}

pub(super) fn create(catalog: &Catalog, kind: Kind, folder: InodeId, name: Name) -> Record {
    let target: &[u8] = if kind == Kind::Symlink { b"target" } else { b"" };
    let new =
        NewInode { kind, attributes: Attributes::default(), device: 0, target: target.into() };
    Record::Create { inode: catalog.next_inode(folder.volume()), at: Some((folder, name)), new }
}

pub(super) fn commit(inode: InodeId, size: u64, changes: Vec<Change>) -> Record {
    Record::Commit { inode, size, mtime: Time::new(5, 0), ctime: Time::new(5, 0), changes }
}

/// Any kind of record, about things that mostly exist. About half of them apply.
pub(super) fn random_record(catalog: &Catalog, rng: &mut Rng, lsn: u64) -> Record {
    let all: Vec<_> = catalog.live().volumes().flat_map(|(_, v)| v.tree.inodes()).collect();
    let mut pick = |kind: Option<Kind>| {
        let fit = all.iter().filter(|(_, inode)| kind.is_none_or(|kind| inode.kind == kind));
        rng.choice(fit.collect::<Vec<_>>()).map_or(InodeId(9), |(id, _)| *id)
    };
    let (inode, file) = (pick(None), pick(Some(Kind::File)));
    let (folder, other) = (pick(Some(Kind::Folder)), pick(Some(Kind::Folder)));
    let names = ["a", "b", "c", "d", "a name too long to be kept inline"];
    let (first, second) = (name(names[rng.usize(..5)]), name(names[rng.usize(..5)]));
    let time = Time::new(rng.i64(..), rng.u32(..));
    let attributes = Attributes { mode: rng.u16(..0o7777), mtime: time, ..Attributes::default() };
    let policy = Policy { cache: rng.bool(), limit_bytes: Some(rng.u64(..)), ..Policy::default() };
    let snapshot = rng.bool().then(|| second.clone());
    let changes: Vec<Change> =
        (0..rng.u8(..4)).map(|_| random_change(rng, file.volume())).collect();
    match rng.u8(..36) {
        0..=4 => create(catalog, Kind::File, folder, first),
        5..=6 => create(catalog, Kind::Folder, folder, first),
        7 => create(catalog, Kind::Symlink, folder, first),
        8..=9 => Record::Link { inode, folder, name: first, time },
        10..=11 => Record::Unlink { folder, name: first, time },
        12 => Record::Drop { inode },
        13..=15 => Record::Rename {
            from: (folder, first),
            to: (other, second),
            exchange: rng.bool(),
            time,
        },
        16 => Record::SetAttributes { inode, attributes },
        17 => Record::SetXattr { inode, name: first, value: rng.bool().then(Arc::default), time },
        18..=22 => {
            commit(file, changes.iter().map(|c| c.offset + c.len).max().unwrap_or(0), changes)
        }
        23 => Record::Repack { inode: file, changes },
        24 if rng.bool() => {
            let copy = (
                Place::new(FileId(rng.u64(..2)), 0),
                crate::Compression::of(64, rng.usize(..64)).unwrap_or_default(),
            );
            Record::Recode { moves: vec![(BlobId(rng.u64(..200)), copy)] }
        }
        24 => Record::Move { moves: vec![(BlobId(rng.u64(..200)), Place::new(FileId(9), 0))] },
        25 => Record::Purge { snapshot, inode },
        26 => Record::Evict { inode },
        27 if all.len() < 60 => {
            Record::Clone { snapshot, source: inode, folder, name: first, time }
        }
        28 => Record::Snapshot { name: first, lsn, time },
        29 if rng.bool() => Record::DeleteSnapshot { name: first },
        29 => Record::Rollback { name: first },
        30 => {
            Record::CreateBucket { volume: catalog.next_volume(), name: first, policy, attributes }
        }
        31 => Record::SetPolicy { volume: inode.volume(), policy },
        32 => Record::DeleteBucket { volume: inode.volume(), time },
        33..=34 => Record::Copy { snapshot, source: inode, folder, name: first, time },
        _ => Record::SetFeedBytes { bytes: rng.u64(..) },
    }
}

pub(super) fn random_catalog(rng: &mut Rng, steps: u64) -> Catalog {
    let mut catalog = catalog();
    for lsn in 0..steps {
        let _refused = catalog.apply(&random_record(&catalog, rng, lsn));
    }
    catalog
}

proptest! {
    #![proptest_config(super::config(48))]

    #[test]
    fn any_record_keeps_the_catalog_valid_and_a_refused_one_changes_nothing(seed: u64) {
        let (mut rng, mut catalog, mut applied) = (Rng::with_seed(seed), catalog(), 0);
        for lsn in 0..300 {
            let record = random_record(&catalog, &mut rng, lsn);
            prop_assert_eq!(Record::from_bytes(&record.to_bytes()), Ok(record.clone()));
            let before = bytes_of(&catalog);
            match catalog.apply(&record) {
                Ok(()) => applied += 1,
                Err(_) => prop_assert!(bytes_of(&catalog) == before, "{record:?}"),
            }
            prop_assert_eq!(catalog.validate(), Ok(()), "{:?}", record);
        }
        prop_assert!(applied > 50);
    }

    #[test]
    fn a_checkpoint_loads_as_what_was_frozen_with_the_same_counts(seed: u64) {
        let mut catalog = random_catalog(&mut Rng::with_seed(seed), 400);
        let mut loaded = Catalog::read_from(&bytes_of(&catalog)[..], KEY, 0).unwrap();
        catalog.settle();
        loaded.settle();
        prop_assert_eq!(describe(loaded.live()), describe(catalog.live()));
        let snapshots = |c: &Catalog| Vec::from_iter(c.snapshots().iter().map(|s| describe(&s.view)));
        prop_assert_eq!(snapshots(&loaded), snapshots(&catalog));
        prop_assert!(loaded.freeze().blobs().eq(catalog.freeze().blobs()));
        prop_assert_eq!(loaded.blobs().total(), catalog.blobs().total());
    }

    #[test]
    fn a_changed_checkpoint_is_refused_or_valid_and_never_panics(seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let (sound, mut refused) = (bytes_of(&random_catalog(&mut rng, 100)), 0);
        for _ in 0..200 {
            let mut bytes = sound.clone();
            bytes[rng.usize(..sound.len())] ^= 1 << rng.u8(..8);
            match Catalog::read_from(&bytes[..], KEY, 0) {
                Ok(mut catalog) => drop(catalog.apply(&random_record(&catalog, &mut rng, 999))),
                Err(_) => refused += 1,
            }
        }
        prop_assert!(refused > 50);
    }

    #[test]
    fn extents_map_each_byte_to_the_last_change_that_covered_it(seed: u64) {
        let (mut rng, mut catalog) = (Rng::with_seed(seed), catalog());
        let file = catalog.next_inode(VolumeId::MAIN);
        catalog.apply(&create(&catalog, Kind::File, InodeId::ROOT, name("f"))).unwrap();
        let mut model = BTreeMap::new();
        for _ in 0..100 {
            let change = random_change(&mut rng, VolumeId::MAIN);
            catalog.apply(&commit(file, 300, vec![change])).unwrap();
            for at in 0..change.len {
                match change.content {
                    Content::Hole => model.remove(&(change.offset + at)),
                    Content::Zeros => model.insert(change.offset + at, (BlobId::ZEROS, 0)),
                    Content::Data { id, skip, .. } => model.insert(change.offset + at, (id, u64::from(skip) + at)),
                };
            }
            let (tree, range) = (catalog.live().tree(file).unwrap(), rng.u64(..90)..rng.u64(90..300));
            let found = tree.extents(file, range.clone()).flat_map(|(start, x)| {
                let in_blob = move |at| if x.blob == BlobId::ZEROS { 0 } else { u64::from(x.skip) + at };
                (0..x.len).map(move |at| (start + at, (x.blob, in_blob(at))))
            });
            prop_assert!(found.eq(model.range(range).map(|(at, byte)| (*at, *byte))));
            prop_assert_eq!(tree.covered_bytes(), model.len() as u64);
        }
    }

    #[test]
    fn bytes_that_decode_as_a_record_are_its_only_encoding(tag in 0u8..30, rest: Vec<u8>) {
        let bytes = [&[tag][..], &rest].concat();
        for len in 0..bytes.len() {
            if let Ok(record) = Record::from_bytes(&bytes[..len]) {
                prop_assert_eq!(record.to_bytes(), &bytes[..len]);
            }
        }
    }

    #[test]
    fn times_from_1901_to_2446_survive(seconds in -(1i64 << 31)..15_032_385_535, nanos in 0..1_000_000_000u32) {
        let time = Time::from(SystemTime::from(Time::new(seconds, nanos)));
        prop_assert_eq!((time.seconds(), time.nanos()), (seconds, nanos));
    }
}

#[test]
fn a_blob_outlives_its_file_only_while_a_snapshot_holds_it() {
    let mut catalog = catalog();
    let file = catalog.next_inode(VolumeId::MAIN);
    for record in [
        create(&catalog, Kind::File, InodeId::ROOT, name("f")),
        commit(file, 64, vec![data(1, 0, 64, 0)]),
        Record::Snapshot { name: name("s"), lsn: 9, time: Time::default() },
        commit(file, 64, vec![data(2, 0, 64, 0)]),
        Record::Purge { snapshot: None, inode: file },
    ] {
        catalog.apply(&record).unwrap();
    }
    catalog.settle();
    assert_eq!(Vec::from_iter(catalog.freeze().blobs().map(|(id, ..)| id)), [BlobId(1)]);
    catalog.apply(&Record::DeleteSnapshot { name: name("s") }).unwrap();
    catalog.settle();
    assert_eq!(catalog.blobs().total(), Usage::default());
}

#[test]
fn a_snapshot_leaves_out_files_that_were_never_published() {
    let mut catalog = catalog();
    catalog.apply(&create(&catalog, Kind::File, InodeId::ROOT, name("half"))).unwrap();
    catalog.apply(&Record::Snapshot { name: name("s"), lsn: 9, time: Time::default() }).unwrap();
    assert!(catalog.live().resolve(b"half").is_some());
    assert_eq!(catalog.snapshot(b"s").unwrap().view.resolve(b"half"), None);
}

#[test]
fn names_whose_hashes_collide_are_both_found() {
    let mut catalog = catalog();
    let (tree, mut seen) = (catalog.live().tree(InodeId::ROOT).unwrap(), BTreeMap::new());
    let twins = (0u32..).find_map(|n| {
        let earlier = seen.insert(tree.hash(InodeId::ROOT, n.to_string().as_bytes()), n);
        earlier.map(|earlier| [earlier.to_string(), n.to_string()])
    });
    let twins = twins.unwrap();
    for twin in &twins {
        catalog.apply(&create(&catalog, Kind::File, InodeId::ROOT, name(twin))).unwrap();
    }
    let found = twins.map(|twin| catalog.live().resolve(twin.as_bytes()));
    assert_eq!(found, [Some(InodeId(2)), Some(InodeId(3))]);
}
