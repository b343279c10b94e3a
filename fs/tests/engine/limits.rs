//! The bound on snapshots, and entries of a cache across crashes.

use std::collections::BTreeMap;
use std::num::NonZero;

use keelfs_fs::engine::{Options, Task};

use crate::rig::*;

#[test]
fn a_rollback_is_not_refused_at_the_bound_on_snapshots() {
    let rig = Rig::new(&Options { geometry: None, ..tiny() });
    rig.store.put("file", "old").unwrap();
    (0..4096).for_each(|number| rig.engine.create_snapshot(number.to_string().as_bytes()).unwrap());
    assert!(rig.engine.create_snapshot(b"more").unwrap_err().to_string().contains("4,096"));
    rig.store.put("file", "new").unwrap();
    assert!(rig.engine.rollback(b"absent").is_err() && rig.engine.status().features.is_empty());
    let kept = rig.engine.rollback(b"7").unwrap();
    assert_eq!(rig.engine.status().features, ["many-snapshots"]);
    rig.vacuum();
    let (disk, objects) = rig.close();
    assert_eq!(objects["file"], b"old");
    let rig = Rig::open(&disk, &tiny());
    rig.engine.rollback(&kept).unwrap();
    assert_eq!(rig.close().1["file"], b"new");
}

#[test]
fn no_crash_leaves_a_part_of_an_entry() {
    let options =
        Options { cache_bytes: Some(256 << 10), entry_depth: Some(NonZero::new(1)), ..tiny() };
    let rig = Rig::new(&options);
    let images = crash_images(&rig.disk, || {
        for entry in 0..12 {
            let mut transaction = rig.store.transaction();
            (0..5).for_each(|part| {
                transaction.put(format!("{entry}/{}/{part}", part % 2), bytes(part, 8000)).unwrap()
            });
            transaction.commit().unwrap();
            rig.engine.step(Task::Evict);
        }
    });
    assert!(rig.engine.counters().evictions.get() >= 25);
    for image in images {
        let mut parts = BTreeMap::<String, u32>::new();
        let (_, objects) = Rig::open(&image, &options).close();
        objects
            .keys()
            .for_each(|key| *parts.entry(key.split('/').next().unwrap().into()).or_default() += 1);
        assert!(parts.values().all(|count| *count == 5), "{parts:?}");
    }
}
