//! Cutting a log that a mount refuses.

use super::*;

/// Cuts where the scan stops, and checks that the log then ends there cleanly and takes a record.
fn cut(store: &Rig) -> Position {
    assert!(store.scan().is_err());
    let mut reader = store.reader();
    let _ = drain(&mut reader);
    cut_log(&store.disk, &store.config, reader.position(), "quarantine").unwrap();
    let (_, end) = store.scan().unwrap();
    assert_eq!((end.position, end.torn), (reader.position(), false));
    store.mount().append(&group(&[b"after"])).unwrap();
    end.position
}

#[test]
fn a_cut_keeps_the_batches_before_the_damage() {
    let (store, _) = Rig::with_batches(40);
    store.flip(2, 3, 0);
    cut(&store);
    store.assert_ends(17, false);
    assert_eq!(store.disk.list("quarantine").unwrap().len(), 2);
}

#[test]
fn a_cut_replaces_a_missing_segment() {
    let (store, _) = Rig::with_batches(40);
    store.disk.remove(&segment_path(2)).unwrap();
    cut(&store);
    store.assert_ends(15, false);
}

#[test]
fn a_cut_keeps_what_a_short_segment_still_has() {
    let (store, _) = Rig::with_batches(40);
    store.edit(2, |bytes| bytes.truncate(4 * BLOCK_BYTES + 50));
    cut(&store);
    store.assert_ends(18, false);
}

#[test]
fn a_cut_at_a_checkpoint_whose_segment_is_lost_starts_the_log_there() {
    for kept_bytes in [0, 2 * BLOCK_BYTES] {
        let (from_first, log) = Rig::with_batches(20);
        let store = Rig { start: log.position(), ..from_first.clone() };
        store.edit(2, |bytes| bytes.truncate(kept_bytes));
        assert_eq!(cut(&store), store.start);
        assert_eq!(
            lsns(&drain(&mut Reader::from_oldest(store.shared(), &store.config).unwrap()).unwrap()),
            [21]
        );
        from_first.assert_corrupt(1, "missing");
    }
}

#[test]
fn damage_before_a_checkpoint_does_not_cost_the_batches_after_it() {
    let (store, mut log) = Rig::with_batches(3);
    let store = Rig { start: log.position(), ..store };
    (0..4).for_each(|_| log.append(&group(&[b"a"])).unwrap());
    store.flip(1, 1, 0);
    store.flip(1, 6, 0);
    cut(&store);
    assert_eq!(lsns(&store.scan().unwrap().0), [4, 5, 6]);
}

#[test]
fn a_search_finds_the_batches_beyond_the_damage() {
    let (store, log) = Rig::with_batches(5);
    store.edit(1, |bytes| bytes[2 * BLOCK_BYTES..3 * BLOCK_BYTES].fill(0xff));
    let start = find_batch(&store.disk, 1, 2 * BLOCK_BYTES as u64).unwrap().unwrap();
    let mut reader = Reader::new(store.shared(), &store.config, start);
    assert_eq!(lsns(&drain(&mut reader).unwrap()), [3, 4, 5]);
    assert_eq!(find_batch(&store.disk, 1, log.position().offset).unwrap(), None);
}
