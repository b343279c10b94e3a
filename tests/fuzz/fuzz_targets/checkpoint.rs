//! A checkpoint whose checksums pass and whose contents are wrong is refused, or else it loads as
//! a catalog that can be walked, changed and written again.

#![no_main]

use keelfs_catalog::Record;
use keelfs_fuzz::{Input, checkpoint_of, draw_record, empty_catalog, load};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _raw = load(bytes);
    let (mut input, mut catalog) = (Input(bytes), empty_catalog());
    for _ in 0..input.byte() {
        let _refused = catalog.apply(&draw_record(&mut input, &catalog));
    }
    catalog.apply(&Record::Abandon { rows: u32::MAX }).expect("it is never refused");
    let mut checkpoint = checkpoint_of(&catalog);
    let intact = load(&checkpoint).expect("an intact checkpoint loads");
    assert!(checkpoint_of(&intact) == checkpoint, "loading changed the catalog");

    for _ in 0..=input.below(4) {
        input.damage(&mut checkpoint);
    }
    let Ok(mut catalog) = load(&checkpoint) else { return };
    load(&checkpoint_of(&catalog)).expect("what has loaded loads again");
    let snapshots = catalog.snapshots().iter().map(|snapshot| &snapshot.view);
    for view in snapshots.chain([catalog.live()]) {
        for (id, volume) in view.volumes() {
            for (inode, _) in volume.tree.walk(id.root()) {
                view.path(inode, 4096);
                volume.tree.extents(inode, 0..u64::MAX).for_each(drop);
            }
        }
    }
    while !input.is_empty() {
        let _refused = catalog.apply(&draw_record(&mut input, &catalog));
    }
    catalog.settle();
});
