use std::collections::BTreeMap;

use proptest::prelude::*;

use crate::Name;
use crate::table::{FANOUT, Node, Table};
use crate::table_wire::{Items, Loaded, Written};
use crate::weight::{Scale, Weighed};

fn rows(table: &Table<u32, u64>) -> Vec<(u32, u64)> {
    table.iter().copied().collect()
}

proptest! {
    #![proptest_config(super::config(12))]

    #[test]
    fn table_acts_as_an_ordered_map_and_its_clones_stay_fixed(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut table, mut model, mut clones) = (Table::default(), BTreeMap::new(), Vec::new());
        for step in 0..60_000u64 {
            let key = if seed % 2 == 0 { rng.u32(..12_000) } else { step as u32 % 15_000 };
            let growing = step / 15_000 % 2 == 0;
            if (rng.u8(..20) > 0) == growing {
                prop_assert_eq!(table.insert(key, step), model.insert(key, step));
            } else {
                prop_assert_eq!(table.remove(&key), model.remove(&key));
            }
            let probe = rng.u32(..16_000);
            let pair = |(key, value): (&u32, &u64)| (*key, *value);
            prop_assert_eq!(table.get(&probe), model.get(&probe));
            prop_assert_eq!(table.floor(&probe).copied(), model.range(..=probe).next_back().map(pair));
            prop_assert_eq!(table.iter_from(&probe).next().copied(), model.range(probe..).next().map(pair));
            if step % 7_000 == 0 {
                clones.push((table.clone(), model.clone()));
            }
        }
        for (table, model) in clones {
            prop_assert_eq!((table.len, table.bytes), (model.len() as u64, model.len() as u64 * 16));
            prop_assert_eq!(rows(&table), Vec::from_iter(model));
        }
    }

    #[test]
    fn a_range_of_any_size_can_be_replaced_again_and_again(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut table, mut model) = (Table::default(), BTreeMap::new());
        for step in 0..150u64 {
            let (start, len) = (rng.u32(..30_000), rng.u32(..20_000) >> rng.u8(..14));
            let (range, mut new) = (start..start + len, Table::default());
            let old = Vec::from_iter(model.range(range.clone()).map(|(key, value)| (*key, *value)));
            model.retain(|key, _| !range.contains(key));
            for key in range.clone().step_by(rng.usize(1..4)).filter(|_| step % 4 > 0) {
                new.insert(key, step);
                model.insert(key, step);
            }
            let taken = table.replace_range(range, new);
            prop_assert_eq!((taken.len, rows(&taken)), (old.len() as u64, old));
            for key in (0..20).map(|_| rng.u32(..50_000)) {
                prop_assert_eq!(table.get(&key), model.get(&key));
                prop_assert_eq!(table.insert(key + 1, step), model.insert(key + 1, step));
                prop_assert_eq!(table.remove(&(key + 2)), model.remove(&(key + 2)));
            }
        }
        prop_assert_eq!(table.bytes, table.len * 16);
        // A load checks each chunk's width, and that siblings have the same height.
        let mut items = Items::new(Vec::new());
        Written::default().write(&table, &mut items).unwrap();
        let loaded = Loaded::on(&Scale::default()).read(&mut Items::new(&items.stream[..])).unwrap();
        prop_assert_eq!((table.len, rows(&loaded)), (model.len() as u64, Vec::from_iter(model)));
    }
}

#[test]
fn every_key_and_every_gap_is_found_in_a_chunk_of_any_width() {
    let mut table = Table::<u32, u64>::default();
    for last in (1..=FANOUT as u32 + 1).map(|width| 2 * width) {
        table.insert(last, last.into());
        for key in 0..last + 3 {
            let floor = Some(last.min(key & !1)).filter(|it| *it > 0);
            assert_eq!(table.floor(&key).map(|row| row.0), floor);
            assert_eq!(table.get(&key).is_some(), floor == Some(key));
        }
    }
}

fn assert_weighed<K: Weighed, V: Weighed>(node: &Node<K, V>) {
    match node {
        Node::Leaf(rows) => assert_eq!(rows.bytes(), rows.iter().map(Weighed::weight).sum()),
        Node::Branch(nodes) => {
            assert_eq!(nodes.bytes(), nodes.iter().map(Weighed::weight).sum());
            nodes.iter().for_each(|(_, node)| assert_weighed(node));
        }
    }
}

#[test]
fn chunks_weigh_what_they_hold_through_splits_and_merges() {
    let name = |seed: u32| Name::new(&vec![b'x'; seed as usize * 89 % 251]).unwrap();
    let (scale, mut rng) = (Scale::default(), fastrand::Rng::with_seed(1));
    let (mut table, mut keys) = (Table::on(&scale), Vec::from_iter(0..13_000));
    for key in keys.iter().copied().chain((0..2_000).map(|key| key * 5)) {
        table.insert((key, name(key)), name(rng.u32(..1_000)));
    }
    // Each branch first loses its first leaf, so that its first key is no longer its bound.
    rng.shuffle(&mut keys);
    keys.sort_by_key(|key| *key as usize % (FANOUT * FANOUT) >= FANOUT);
    for keys in keys.chunks(500) {
        assert_weighed(table.root.as_ref().unwrap());
        keys.iter().for_each(|key| assert!(table.remove(&(*key, name(*key))).is_some()));
    }
    assert_eq!(scale.bytes(), 0);
}

#[test]
fn shared_chunks_are_written_once_and_shared_again() {
    let mut tables = vec![Table::<u32, u64>::default()];
    (0..50_000).for_each(|key| assert_eq!(tables[0].insert(key, 1), None));
    let write = |tables: &[Table<u32, u64>]| {
        let (mut items, mut written) = (Items::new(Vec::new()), Written::default());
        tables.iter().for_each(|table| written.write(table, &mut items).unwrap());
        items.stream
    };
    let alone = write(&tables).len();
    for key in 0..10 {
        tables.push(tables[0].clone());
        tables[0].insert(key * 4_000, 2);
    }
    let bytes = write(&tables);
    assert!(bytes.len() < alone + alone / 10);

    let (mut items, mut loaded) = (Items::new(&bytes[..]), Loaded::on(&Scale::default()));
    let read: Vec<_> = tables.iter().map(|_| loaded.read(&mut items).unwrap()).collect();
    assert!(read.iter().map(rows).eq(tables.iter().map(rows)));
    assert_eq!(write(&read), bytes);
}
