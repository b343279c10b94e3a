//! How the collector shares out its work.

use keelfs_fs::engine::{At, AttributeChange, Task};
use keelfs_tests::noise;
use keelfs_tests::sim::tiny_options;

use crate::desk::{Desk, EDIT};

#[test]
fn a_busy_store_is_rewritten_in_short_passes() {
    let desk = Desk::new(tiny_options());
    let pack_bytes = tiny_options().geometry.unwrap().pack_bytes;
    (0..200).for_each(|n| desk.put(&n.to_string(), &noise(n, 4000)).unwrap());
    (0..200).filter(|n| n % 4 != 0).for_each(|n| desk.unlink(&n.to_string()).unwrap());

    let moved_bytes = || desk.engine.counters().collector_moved_bytes.get();
    assert_eq!(moved_bytes(), 0);
    for _ in 0..20 {
        let before = moved_bytes();
        desk.engine.step(Task::Collect);
        assert!(moved_bytes() - before <= 2 * pack_bytes);
    }
    assert!(moved_bytes() >= 45 * 4000, "only {} bytes were moved", moved_bytes());
    (0..200).step_by(4).for_each(|n| assert_eq!(desk.get(&n.to_string()), Ok(noise(n, 4000))));
}

#[test]
fn a_file_too_large_for_the_room_does_not_keep_others_from_being_rewritten() {
    let mut options = tiny_options();
    let geometry = options.geometry.as_mut().unwrap();
    (geometry.file_bytes, geometry.record_items) = (1 << 20, 100);
    let desk = Desk::new(options);
    let truncate = |name, size| {
        let (engine, handle) = (&desk.engine, desk.open(name, EDIT).unwrap());
        let change = AttributeChange { size: Some(size), ..AttributeChange::default() };
        engine.wait_for(|reply| engine.set_attributes(At::Handle(handle), change, reply)).unwrap();
        desk.close(handle).unwrap();
    };
    desk.put("held", &noise(1, 700_000)).unwrap();
    desk.disk.set_capacity(desk.disk.used_bytes() + 320_000);
    truncate("held", 300_000);
    desk.engine.create_snapshot(b"snapshot").unwrap();
    desk.put("free", &noise(2, 120_000)).unwrap();
    truncate("held", 10_000);
    truncate("free", 40_000);

    (0..5).for_each(|_| desk.engine.step(Task::Collect));
    let moved_bytes = desk.engine.counters().collector_moved_bytes.get();
    assert!((40_000..200_000).contains(&moved_bytes), "{moved_bytes} bytes were moved");
    assert_eq!(desk.get("free").unwrap(), noise(2, 120_000)[..40_000]);
}
