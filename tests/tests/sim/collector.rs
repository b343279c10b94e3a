//! How the collector shares out its work.

use keelfs_fs::engine::Task;
use keelfs_tests::noise;
use keelfs_tests::sim::tiny_options;

use crate::desk::Desk;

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
