use fastrand::Rng;
use proptest::prelude::*;

use super::apply::{bytes_of, catalog, create, name, random_catalog, random_record};
use crate::{Attributes, Catalog, InodeId, Kind, Record, Time};

fn tree_bytes(catalog: &Catalog) -> Vec<u64> {
    catalog.live().volumes().map(|(_, volume)| volume.tree.bytes()).collect()
}

proptest! {
    #![proptest_config(super::config(24))]

    #[test]
    fn the_weight_bounds_the_checkpoint_survives_a_load_and_ends_with_the_catalog(seed: u64) {
        let rng = &mut Rng::with_seed(seed);
        let mut catalog = random_catalog(rng, 1500);
        for lsn in 2000..2200 {
            let _refused = catalog.apply(&random_record(&catalog, rng, lsn));
        }
        catalog.settle();
        let written = bytes_of(&catalog);
        prop_assert!(written.len() as u64 <= catalog.bytes());
        let loaded = Catalog::read_from(&written[..], catalog.hash_key, 0).unwrap();
        prop_assert_eq!(tree_bytes(&loaded), tree_bytes(&catalog));
        prop_assert!(written.len() as u64 <= loaded.bytes());
        let scale = catalog.scale.clone();
        drop(catalog);
        prop_assert_eq!(scale.bytes(), 0);
    }
}

#[test]
fn changes_under_a_snapshot_stay_within_the_bound_and_its_deletion_gives_all_back() {
    let mut catalog = catalog();
    for number in 0..20_000 {
        let name = name(&format!("{number:0200}"));
        catalog.apply(&create(&catalog, Kind::Folder, InodeId::ROOT, name)).unwrap();
    }
    let (alone, time) = (catalog.bytes(), Time::default());
    assert!((20_000 * 340..20_000 * 380).contains(&alone), "{alone}");
    catalog.apply(&Record::Snapshot { name: name("kept"), lsn: 1, time }).unwrap();
    assert!(catalog.bytes() < alone + 1000);
    let bound = catalog.bound_bytes();
    for (number, serial) in (0..20_000).zip(2..).step_by(20) {
        let (inode, name) = (InodeId(serial), name(&format!("{number:0200}")));
        catalog.apply(&Record::SetAttributes { inode, attributes: Attributes::default() }).unwrap();
        catalog.apply(&Record::Unlink { folder: InodeId::ROOT, name, time }).unwrap();
    }
    assert!((alone * 9 / 5..=bound).contains(&catalog.bytes()));
    assert!(bytes_of(&catalog).len() as u64 <= catalog.bytes());
    catalog.apply(&Record::DeleteSnapshot { name: name("kept") }).unwrap();
    assert!(catalog.bound_bytes() < alone);
}
