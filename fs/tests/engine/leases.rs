use std::time::Duration;

use keelfs_fs::engine::{Fed, FeedError, Options};

use crate::rig::*;

/// Makes about `segments` of log, and trims what may be trimmed.
fn churn(rig: &Rig, segments: u64) {
    let until = rig.engine.log_end().segment + segments;
    while rig.engine.log_end().segment < until {
        rig.store.put("churn", "").unwrap();
    }
    for _ in 0..2 {
        rig.store.put("churn", "").unwrap();
        rig.vacuum();
    }
}

#[test]
fn a_lease_holds_the_log_until_it_advances() {
    let rig = Rig::new(&Options { feed_bytes: Some(0), ..tiny() });
    let from = rig.engine.log_end();
    let lease = rig.engine.lease(from, u64::MAX);
    churn(&rig, 4);
    assert!(rig.engine.feed(Some(from.last_lsn())).is_ok());

    assert!(lease.advance(rig.engine.log_end()));
    churn(&rig, 0);
    assert!(rig.engine.feed(Some(from.last_lsn())).is_err());
}

#[test]
fn a_lease_ends_before_a_write_is_refused() {
    let rig = Rig::new(&tiny());
    rig.disk.set_capacity(rig.disk.used_bytes() + (2 << 20));
    let lease = rig.engine.lease(rig.engine.log_end(), u64::MAX);
    churn(&rig, 64);
    assert!(!lease.advance(rig.engine.log_end()));
}

#[test]
fn a_connected_consumer_keeps_its_log_up_to_twice_the_feeds_size() {
    let feed_bytes = Some(4 * tiny().geometry.unwrap().segment_bytes);
    for (segments, is_kept) in [(7, true), (10, false)] {
        let rig = Rig::new(&Options { feed_bytes, ..tiny() });
        let mut feed = rig.engine.feed(None).unwrap();
        churn(&rig, segments);
        let end = loop {
            match feed.next(Duration::ZERO) {
                Ok(Fed::Change(..)) => {}
                end => break end,
            }
        };
        match is_kept {
            true => assert_eq!(end.unwrap(), Fed::CaughtUp),
            false => assert!(matches!(end, Err(FeedError::Trimmed { .. }))),
        }
    }
}
