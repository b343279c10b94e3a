use keelfs_fs::engine::{At, AttributeChange, Flags, InodeId, Options};
use keelfs_fs::{ErrorKind, Transaction};

use crate::rig::*;

#[test]
fn after_a_crash_at_any_step_all_of_a_transaction_is_there_or_none() {
    for options in plain_and_encrypted() {
        let rig = Rig::new(&options);
        rig.fill("old/", 5);
        let before = objects(&rig.store);
        let images = crash_images(&rig.disk, || {
            let mut transaction = rig.store.transaction();
            transaction.delete("old/0").unwrap();
            transaction.put("old/1", bytes(1, 50_000)).unwrap();
            // The commit is one group that spans segments.
            let long = "n".repeat(250);
            (0..150).for_each(|n| transaction.put(format!("new/{long}{n}"), [n]).unwrap());
            transaction.commit().unwrap();
        });
        let after = objects(&rig.store);
        assert_eq!(after.len(), 154);
        for image in images {
            let found = objects(&Rig::open(&image, &options).store);
            assert!(found == before || found == after, "{:?}", found.keys());
        }
        assert!(objects(&Rig::open(&rig.disk.crash(1), &options).store) == after);
    }
}

#[test]
fn a_key_that_was_put_and_deleted_meanwhile_conflicts() {
    let rig = Rig::new(&tiny());
    let mut transaction = rig.store.transaction();
    transaction.put("key", "mine").unwrap();
    rig.store.put("key", "theirs").unwrap();
    rig.store.delete("key").unwrap();
    assert_eq!(transaction.commit().unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn one_immutable_object_stops_the_whole_transaction() {
    let rig = Rig::new(&tiny());
    rig.store.put("fixed", "old").unwrap();
    let fixed = At::Live(rig.engine.lookup(At::Live(InodeId::ROOT), b"fixed").unwrap().inode);
    let change = AttributeChange { flags: Some(Flags::IMMUTABLE), ..AttributeChange::default() };
    rig.engine.wait_for(|done| rig.engine.set_attributes(fixed, change, done)).unwrap();
    let mut transaction = rig.store.transaction();
    transaction.put("earlier", "x").unwrap();
    transaction.put("fixed", "new").unwrap();
    assert_eq!(transaction.commit().unwrap_err().kind(), ErrorKind::Blocked);
    assert_eq!(rig.store.delete("fixed").unwrap_err().kind(), ErrorKind::Blocked);
    assert_eq!(rig.close().1, [("fixed".into(), b"old".into())].into());
}

/// A transaction beside what it should see and write.
struct Modelled<'a> {
    real: Transaction<'a>,
    sees: Objects,
    written: Vec<&'static str>,
    /// How many keys had been committed when it began.
    began: usize,
}

#[test]
fn overlapping_transactions_behave_as_a_model_of_snapshot_isolation() {
    const KEYS: [&str; 7] = ["a", "a/b", "a/b/c", "a/d", "a.", "e", "f/g/h"];
    let mut outcomes = Vec::new();
    for seed in 0..30 {
        let (rig, mut rng) = (Rig::new(&tiny()), fastrand::Rng::with_seed(seed));
        let (mut model, mut committed) = (Objects::new(), Vec::new());
        let mut open: [Option<Modelled<'_>>; 3] = Default::default();
        for _ in 0..200 {
            let slot = &mut open[rng.usize(..3)];
            let one = slot.get_or_insert_with(|| Modelled {
                real: rig.store.transaction(),
                sees: model.clone(),
                written: Vec::new(),
                began: committed.len(),
            });
            let key = KEYS[rng.usize(..KEYS.len())];
            match rng.u8(..20) {
                0..7 => {
                    let value = bytes(rng.u64(..), [0, 10, 5000, 20_000][rng.usize(..4)]);
                    one.real.put(key, &value).unwrap();
                    one.sees.insert(key.into(), value);
                    one.written.push(key);
                }
                7..11 => {
                    assert_eq!(one.real.delete(key).unwrap(), one.sees.remove(key).is_some());
                    one.written.push(key);
                }
                11..13 => {
                    let listed = one.real.list("").map(|entry| (text(&entry.key), entry.size));
                    assert!(listed.eq(one.sees.iter().map(|(k, v)| (k.clone(), v.len() as u64))));
                    for key in KEYS {
                        assert!(one.real.get(key).unwrap().as_ref() == one.sees.get(key));
                    }
                }
                13 => rig.vacuum(),
                14 => *slot = None,
                _ => {
                    let Modelled { real, sees, written, began } = slot.take().unwrap();
                    let mut next = model.clone();
                    next.retain(|key, _| !written.contains(&&**key));
                    next.extend(sees.into_iter().filter(|(key, _)| written.contains(&&**key)));
                    let is_above =
                        |a: &String| next.keys().any(|b| b.starts_with(&format!("{a}/")));
                    let expected = if committed[began..].iter().any(|key| written.contains(key)) {
                        Err(ErrorKind::Conflict)
                    } else if next.keys().any(is_above) {
                        Err(ErrorKind::Blocked)
                    } else {
                        committed.extend(written);
                        model = next;
                        Ok(())
                    };
                    assert_eq!(
                        real.commit().map_err(|error| error.kind()),
                        expected,
                        "seed {seed}"
                    );
                    assert!(objects(&rig.store) == model, "seed {seed}");
                    outcomes.push(expected);
                }
            }
        }
        drop(open);
        assert!(objects(&Rig::open(&rig.disk.crash(seed), &tiny()).store) == model, "seed {seed}");
        model.keys().for_each(|key| assert!(rig.store.delete(key).unwrap()));
        rig.vacuum();
        assert_eq!(rig.engine.status().live_bytes, 0, "seed {seed}");
        assert_eq!(rig.engine.capacity(InodeId::ROOT).unwrap().inodes, 1, "seed {seed}");
    }
    for outcome in [Ok(()), Err(ErrorKind::Conflict), Err(ErrorKind::Blocked)] {
        assert!(outcomes.contains(&outcome));
    }
}

#[test]
fn concurrent_increments_lose_none() {
    let rig = Rig::new(&Options { manual: false, ..tiny() });
    let increment = || {
        let mut transaction = rig.store.transaction();
        let [left, right] = ["left", "right"].map(|key| transaction.get(key).unwrap());
        assert_eq!(left, right);
        let next = [left.map_or(0, |count| count[0]) + 1];
        transaction.put("left", next)?;
        transaction.put("right", next)?;
        transaction.commit()
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..50 {
                    while let Err(error) = increment() {
                        assert_eq!(error.kind(), ErrorKind::Conflict);
                    }
                }
            });
        }
    });
    assert_eq!(rig.store.get("left").unwrap().unwrap(), [200]);
}
