//! One flipped bit anywhere in a small store gives the same contents, the affected files dropped,
//! or a refusal that changes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use keelfs_fs::engine::{Engine, Options, Progress, Verify};
use keelfs_tests::noise;
use keelfs_tests::sim::{Tree, read_tree, tiny_options};
use keelfs_wal::BLOCK_BYTES;
use keelfs_wal::sim::SimDisk;

use crate::desk::Desk;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Same,
    Lost(Vec<Arc<str>>),
    Refused,
}

/// A store with two checkpoints, records after each, a pack and a large file, closed cleanly.
fn small_store(options: &Options) -> (SimDisk, Tree) {
    let desk = Desk::new(options.clone());
    desk.make_folder("folder");
    desk.put("small", &noise(1, 100)).unwrap();
    desk.engine.vacuum(&Progress::default()).unwrap();
    desk.put("large", &noise(2, 25_000)).unwrap();
    desk.engine.create_snapshot(b"s").unwrap();
    desk.engine.vacuum(&Progress::default()).unwrap();
    desk.put("two blocks", &noise(3, 5000)).unwrap();
    desk.put("neighbour", &noise(4, 700)).unwrap();
    desk.unlink("small").unwrap();
    let (tree, _) = read_tree(&desk.engine);
    desk.engine.close().unwrap();
    (desk.disk, tree)
}

fn mount_flipped(store: &(SimDisk, Tree), options: &Options, path: &str, at: usize) -> Outcome {
    let (disk, place) = (store.0.fork(), format!("byte {at} of {path}"));
    disk.flip_bit(path, at as u64, (at % 8) as u8).unwrap();
    let steps = Arc::new(std::sync::Mutex::new(Vec::new()));
    let seen = steps.clone();
    disk.set_hook(move |_, call| seen.lock().unwrap().push(call.op));
    let engine = match Engine::open_on(Arc::new(disk), options.clone()) {
        Ok(engine) => engine,
        Err(error) => {
            use keelfs_wal::sim::Op::{Sync, SyncFolder};
            assert!(error.to_string().contains("keelfs check"), "{place}: {error}");
            let steps = steps.lock().unwrap();
            assert!(steps.iter().all(|op| matches!(op, Sync | SyncFolder)), "{place}: {steps:?}");
            return Outcome::Refused;
        }
    };
    let (found, mut lost) = read_tree(&engine);
    let dropped = &engine.recovery().dropped;
    assert!(lost.is_empty() || options.verify == Verify::Read, "{place}: {lost:?} were served");
    lost.extend(dropped.iter().map(|file| String::from_utf8_lossy(&file.path).into()));
    lost.sort();
    let mut expected = store.1.clone();
    expected.retain(|path, _| !lost.contains(path));
    assert_eq!(found, expected, "{place}");
    if lost.is_empty() { Outcome::Same } else { Outcome::Lost(lost) }
}

/// Flips a bit in every `stride`th written byte of the files under `prefix`, and in samples of the
/// zeros that end each block. Returns how often each outcome came.
fn flip_each(options: &Options, prefix: &str, stride: usize) -> BTreeMap<Outcome, usize> {
    let (store, mut outcomes) = (small_store(options), BTreeMap::new());
    for path in store.0.files().iter().filter(|path| path.starts_with(prefix)) {
        for (index, block) in store.0.read_file(path).unwrap().chunks(BLOCK_BYTES).enumerate() {
            let written = block.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            let padding = (written..block.len()).step_by(509).chain([block.len() - 1]);
            for at in (0..written).step_by(stride).chain(padding) {
                let outcome = mount_flipped(&store, options, path, index * BLOCK_BYTES + at);
                *outcomes.entry(outcome).or_default() += 1;
            }
        }
    }
    println!("{prefix}: {outcomes:?}");
    outcomes
}

fn plain_and_encrypted() -> [Options; 2] {
    [None, Some([9; 32])].map(|key| Options { key, ..tiny_options() })
}

#[test]
fn any_flipped_byte_of_the_header_is_harmless() {
    for options in plain_and_encrypted() {
        let outcomes: Vec<_> = flip_each(&options, "header", 1).into_keys().collect();
        assert_eq!(outcomes, [Outcome::Same]);
    }
}

#[test]
fn any_flipped_byte_of_the_log_is_refused_or_harmless() {
    for options in plain_and_encrypted() {
        let outcomes: Vec<_> = flip_each(&options, "wal/", 1).into_keys().collect();
        assert_eq!(outcomes, [Outcome::Same, Outcome::Refused]);
    }
}

#[test]
fn any_flipped_byte_of_one_checkpoint_is_harmless() {
    for options in plain_and_encrypted() {
        let outcomes: Vec<_> = flip_each(&options, "checkpoints/", 1).into_keys().collect();
        assert_eq!(outcomes, [Outcome::Same]);
    }
}

#[test]
fn a_flipped_byte_in_any_block_of_data_costs_only_the_files_that_use_it() {
    let lost = |paths: &[&str]| Outcome::Lost(paths.iter().map(|path| (*path).into()).collect());
    let expected = [
        Outcome::Same,
        lost(&[".snapshots/s/large", "large"]),
        lost(&[".snapshots/s/small"]),
        lost(&["neighbour"]),
        lost(&["two blocks"]),
    ];
    for options in plain_and_encrypted() {
        for verify in [Verify::Mount, Verify::Read] {
            let outcomes = flip_each(&Options { verify, ..options.clone() }, "data/0", 97);
            assert_eq!(outcomes.into_keys().collect::<Vec<_>>(), expected);
        }
        assert!(flip_each(&options, "data/id", 1).contains_key(&Outcome::Refused));
    }
}

/// The one exception: until a witness follows it, rot in the last batch looks like a torn write.
#[test]
fn a_flipped_byte_in_a_last_batch_with_no_witness_costs_that_batch() {
    let desk = Desk::new(tiny_options());
    desk.put("a", b"first").unwrap();
    let last = Arc::new(std::sync::Mutex::new((String::new(), 0)));
    let seen = last.clone();
    desk.disk.set_hook(move |_, call| {
        if call.path.ends_with(".log") && call.len > 0 {
            *seen.lock().unwrap() = (call.path.into(), call.offset);
        }
    });
    desk.put("a", b"second").unwrap();
    let (path, offset) = last.lock().unwrap().clone();
    desk.disk.flip_bit(&path, offset + 120, 0).unwrap();
    let desk = desk.crashed();
    assert!(desk.engine.recovery().torn_tail);
    assert_eq!(desk.get("a").unwrap(), b"first");
}
