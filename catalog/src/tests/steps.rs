//! What is done a few rows at a time comes to the same as what is done at once.

use fastrand::Rng;
use proptest::prelude::*;

use super::apply::*;
use crate::wire::Wire;
use crate::*;

fn twins(seed: u64) -> [Catalog; 2] {
    [(); 2].map(|()| random_catalog(&mut Rng::with_seed(seed), 400))
}

fn any_inode(catalog: &Catalog, rng: &mut Rng, kind: Kind) -> InodeId {
    let all = catalog.live().volumes().flat_map(|(_, volume)| volume.tree.inodes());
    let fit = all.filter(|(_, inode)| inode.kind == kind).map(|(id, _)| id);
    rng.choice(fit.collect::<Vec<_>>()).unwrap_or(InodeId::ROOT)
}

/// Each path below `top`, with all that a clone must keep of it.
fn contents(view: &View, top: InodeId) -> Vec<String> {
    let tree = view.tree(top).unwrap();
    let describe = |(id, at): (InodeId, Option<(InodeId, &Name)>)| {
        let (inode, extents) =
            (tree.inode(id).unwrap(), Vec::from_iter(tree.extents(id, 0..u64::MAX)));
        let (name, values) = (at.map(|at| at.1), Vec::from_iter(tree.values(id)));
        format!(
            "{name:?} {:?} {} {:?} {extents:?} {values:?}",
            inode.kind,
            inode.size,
            inode.attributes().mtime
        )
    };
    tree.walk(top).map(describe).collect()
}

/// The counts that were kept up are those that a load derives.
#[track_caller]
fn assert_counted(catalog: &mut Catalog) {
    catalog.settle();
    let mut loaded = Catalog::read_from(&bytes_of(catalog)[..], KEY, 0).unwrap();
    loaded.settle();
    assert!(loaded.freeze().blobs().eq(catalog.freeze().blobs()));
    assert_eq!(loaded.blobs().total(), catalog.blobs().total());
}

/// As the collector does: it frees every blob that nothing holds.
fn collect(catalog: &mut Catalog) {
    catalog.release_dying(3);
    let frozen = catalog.freeze();
    assert!(catalog.sweep(&frozen, &frozen.unheld(&frozen.held(&[]))));
}

proptest! {
    #![proptest_config(super::config(96))]

    #[test]
    fn a_clone_in_steps_is_of_its_first_moment_whatever_comes_between(seed: u64) {
        let ([mut catalog, _], mut rng) = (twins(seed), Rng::with_seed(seed));
        let (source, time) = (any_inode(&catalog, &mut rng, Kind::Folder), Time::default());
        prop_assume!(!catalog.live().inode(source).unwrap().is_provisional());
        let (expected, volume) = (contents(catalog.live(), source), source.volume());
        catalog.apply(&Record::BeginClone { snapshot: None, source, volume, time }).unwrap();
        prop_assert!(catalog.freeze().write_to(Vec::new()).is_err());
        let top = catalog.next_inode(volume).0 - 1;
        while !catalog.is_clone_complete() {
            for lsn in 1000..1010 {
                let record = random_record(&catalog, &mut rng, lsn);
                let is_of_a_copy = matches!(record, Record::SetAttributes { inode, .. } | Record::SetXattr { inode, .. } if catalog.is_unnamed_copy(inode));
                let _refused = (!is_of_a_copy).then(|| catalog.apply(&record));
            }
            collect(&mut catalog);
            catalog.apply(&Record::ContinueClone { rows: rng.u32(1..4) }).unwrap();
        }
        catalog.apply(&Record::FinishClone { folder: volume.root(), name: name("copy"), time }).unwrap();
        prop_assert_eq!(contents(catalog.live(), InodeId(top)), expected);
        assert_counted(&mut catalog);
    }

    #[test]
    fn a_clone_that_is_abandoned_at_any_step_leaves_nothing(seed: u64, steps in 0..12) {
        let [mut catalog, untouched] = twins(seed);
        let (source, volume, time) = (InodeId::ROOT, VolumeId::MAIN, Time::default());
        catalog.apply(&Record::BeginClone { snapshot: None, source, volume, time }).unwrap();
        (0..steps).for_each(|_| catalog.apply(&Record::ContinueClone { rows: 2 }).unwrap());
        while catalog.has_steps() {
            catalog.apply(&Record::Abandon { rows: 2 }).unwrap();
        }
        prop_assert_eq!(describe(catalog.live()), describe(untouched.live()));
        assert_counted(&mut catalog);
    }

    #[test]
    fn a_staged_commit_shows_nothing_until_it_is_the_same_as_a_plain_one(seed: u64, is_abandoned: bool) {
        let ([mut catalog, mut plain], mut rng) = (twins(seed), Rng::with_seed(seed));
        let inode = any_inode(&catalog, &mut rng, Kind::File);
        prop_assume!(inode != InodeId::ROOT);
        let mut changes = Vec::from_iter(rng.bool().then_some(Change::CLEAR));
        changes.extend((0..rng.usize(1..12)).map(|_| random_change(&mut rng, inode.volume())));
        for (index, part) in changes.chunks(2).enumerate() {
            let stage = Record::Stage { inode, is_first: index == 0, size: 300, changes: part.to_vec() };
            prop_assert_eq!(Record::from_bytes(&stage.to_bytes()), Ok(stage.clone()));
            catalog.apply(&stage).unwrap();
            collect(&mut catalog);
            prop_assert_eq!(describe(catalog.live()), describe(plain.live()));
        }
        if !is_abandoned {
            let time = Time::new(5, 0);
            catalog.apply(&Record::CommitStaged { inode, mtime: time, ctime: time }).unwrap();
            plain.apply(&commit(inode, 300, changes)).unwrap();
        }
        assert_counted(&mut catalog);
        prop_assert_eq!(describe(catalog.live()), describe(plain.live()));
    }

    #[test]
    fn a_rollback_that_was_counted_ahead_has_the_right_counts_whether_it_comes_or_not(seed: u64, comes: bool) {
        let ([mut catalog, _], mut rng) = (twins(seed), Rng::with_seed(seed));
        let Some(snapshot) = catalog.snapshots().first().cloned() else { return Ok(()) };
        let (name, mut count) = (snapshot.name.clone(), RollbackCount::of(snapshot));
        while !catalog.count_for_rollback(&mut count, 2) {
            let record = random_record(&catalog, &mut rng, 0);
            let is_command = matches!(record, Record::DeleteSnapshot { .. } | Record::Rollback { .. } | Record::Purge { snapshot: Some(_), .. });
            let _refused = (!is_command).then(|| catalog.apply(&record));
            collect(&mut catalog);
        }
        let _refused = comes.then(|| catalog.apply(&Record::Rollback { name }));
        catalog.end_rollback();
        assert_counted(&mut catalog);
    }
}

#[test]
fn a_plain_commit_ends_a_staged_one_of_the_same_file() {
    let mut catalog = catalog();
    let (inode, time) = (catalog.next_inode(VolumeId::MAIN), Time::default());
    catalog.apply(&create(&catalog, Kind::File, InodeId::ROOT, name("f"))).unwrap();
    catalog.apply(&Record::Stage { inode, is_first: true, size: 9, changes: Vec::new() }).unwrap();
    catalog.apply(&commit(inode, 5, Vec::new())).unwrap();
    assert!(catalog.apply(&Record::CommitStaged { inode, mtime: time, ctime: time }).is_err());
    assert_eq!(catalog.live().inode(inode).unwrap().size, 5);
}

#[test]
fn a_snapshot_keeps_blobs_whose_last_reference_was_dying_since_their_bucket_was_a_cache() {
    let (mut catalog, time) = (catalog(), Time::default());
    let (volume, policy) = (catalog.next_volume(), Policy { cache: true, ..Policy::default() });
    let attributes = Attributes::default();
    catalog.apply(&Record::CreateBucket { volume, name: name("b"), policy, attributes }).unwrap();
    let shared = Vec::from_iter((0..200).map(|index| data(1 + index, index * 10, 5, 0)));
    let files = ["first", "second"].map(|text| {
        let inode = catalog.next_inode(volume);
        catalog.apply(&create(&catalog, Kind::File, volume.root(), name(text))).unwrap();
        catalog.apply(&commit(inode, 2000, shared.clone())).unwrap();
        inode
    });
    catalog.apply(&commit(files[0], 0, vec![Change::CLEAR])).unwrap();
    assert!(catalog.has_dying());
    catalog.apply(&Record::SetPolicy { volume, policy: Policy::default() }).unwrap();
    catalog.apply(&Record::Snapshot { name: name("s"), lsn: 9, time }).unwrap();
    catalog.apply(&commit(files[1], 0, vec![Change::CLEAR])).unwrap();
    catalog.settle();
    assert!((1..=200).all(|id| catalog.blobs().get(BlobId(id)).is_some()));
}
