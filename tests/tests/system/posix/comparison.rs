//! Seeded random calls, valid and not, by several users, on keelfs and on ext4. Every result and errno must agree, and
//! so must the two trees, also after remounts.

mod call;
mod generator;
mod side;
mod tree;

use keelfs_tests::{Format, Image, Need, Run, TestStore, need};

use self::generator::Generator;
use self::side::Side;
use super::acting::acting_as;
use crate::suites::setting;

const CALLS: usize = 2000;
const CALLS_BETWEEN_WALKS: usize = 10;
const CALLS_BETWEEN_REMOUNTS: usize = 500;

/// `KEELFS_FIRST_SEED=N KEELFS_SEQUENCES=1` replays the sequence of seed N.
#[test]
fn random_calls_give_what_they_give_on_ext4() {
    let (first, sequences) = (setting("KEELFS_FIRST_SEED", 1), setting("KEELFS_SEQUENCES", 6));
    need(&[Need::Loop(Format::Ext4)]).within(120 * sequences).run(|| {
        let disk = Image::new(Format::Ext4, 1024);
        (first..first + sequences).for_each(|seed| compare(&disk, seed));
    });
}

fn compare(disk: &Image, seed: u64) {
    let durability = ["close", "async", "sync"][seed as usize % 3];
    let mut store =
        TestStore::mounted(&["--allow-other", "-o", "dev,suid", "--durability", durability]);
    let (mut ext4, mut keelfs) = (Side::new(disk.root().join("top")), Side::new(store.at("top")));
    let mut generator = Generator::new(seed);
    let mut history = Vec::new();
    let mut successes = 0;
    for number in 1..=CALLS {
        let (identity, call) = generator.next();
        let [expected, got] =
            [&mut ext4, &mut keelfs].map(|side| acting_as(identity, || side.apply(&call)));
        history.push(format!("{number}: {identity:?} {call:?} -> {expected:?}"));
        successes += usize::from(expected.is_ok());
        let recent = || history[history.len().saturating_sub(40)..].join("\n");
        assert!(got == expected, "seed {seed}:\n{}\nbut keelfs gave {got:?}", recent());

        if number % CALLS_BETWEEN_REMOUNTS == 0 {
            ext4.close_all();
            keelfs.close_all();
            store.remount();
        }
        if number % CALLS_BETWEEN_WALKS == 0 {
            let (expected, got) = (tree::describe(&ext4.root), tree::describe(&keelfs.root));
            for path in expected.keys().chain(got.keys()) {
                let (expected, got) = (expected.get(path), got.get(path));
                assert!(
                    got == expected,
                    "seed {seed}:\n{}\n{path:?} on ext4: {expected:?}\non keelfs: {got:?}",
                    recent()
                );
            }
            generator.learn(&expected);
        }
    }
    assert!(
        (CALLS / 4..CALLS * 9 / 10).contains(&successes),
        "seed {seed} is one-sided: {successes} calls succeeded"
    );
    store.unmount();
    store.on_store(&["check"]).succeeds();
    std::fs::remove_dir_all(&ext4.root).unwrap();
    std::fs::remove_dir_all(&store.path).unwrap();
}
