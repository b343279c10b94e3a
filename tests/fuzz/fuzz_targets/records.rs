//! A record has one encoding. One that is refused leaves no trace, and one that applies leaves a
//! catalog whose checkpoint loads.

#![no_main]

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Catalog, Record};
use keelfs_fuzz::{Input, checkpoint_of, draw_record, empty_catalog, load};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(record) = Record::from_bytes(bytes) {
        assert_eq!(record.to_bytes(), bytes);
    }
    let (mut input, mut catalog) = (Input(bytes), empty_catalog());
    while !input.is_empty() {
        let mut encoded = draw_record(&mut input, &catalog).to_bytes();
        if input.byte() >= 192 {
            input.damage(&mut encoded);
        }
        let Ok(record) = Record::from_bytes(&encoded) else { continue };
        assert_eq!(record.to_bytes(), encoded);
        // A catalog with a change in steps under way has no checkpoint.
        let state = |catalog: &Catalog| (!catalog.has_steps()).then(|| checkpoint_of(catalog));
        let before = state(&catalog);
        match catalog.apply(&record) {
            Ok(()) if catalog.has_steps() => {}
            Ok(()) => catalog.validate().unwrap_or_else(|why| panic!("after {record:?}: {why}")),
            Err(_) => assert!(state(&catalog) == before, "{record:?} left a trace"),
        }
    }
    catalog.apply(&Record::Abandon { rows: u32::MAX }).expect("it is never refused");
    let mut loaded = load(&checkpoint_of(&catalog)).expect("what apply made loads");
    loaded.settle();
    catalog.settle();
    assert_eq!(loaded.blobs().total(), catalog.blobs().total());
    catalog.validate().expect("settling keeps every blob that is used");
});
