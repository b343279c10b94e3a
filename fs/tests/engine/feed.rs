use std::time::Duration;

use keelfs_fs::engine::{Durability, Fed, Feed, FeedError, Lsn, Options};

use crate::rig::*;

/// All that the feed has now, each change as its LSN and "KIND PATH".
fn drain(feed: &mut Feed) -> Vec<(Lsn, String)> {
    let next = || match feed.next(Duration::ZERO).unwrap() {
        Fed::Change(lsn, note) => Some((lsn, format!("{} {}", note.kind.name(), text(&note.path)))),
        Fed::CaughtUp | Fed::Closed => None,
    };
    std::iter::from_fn(next).collect()
}

fn texts(changes: Vec<(Lsn, String)>) -> Vec<String> {
    changes.into_iter().map(|(_, text)| text).collect()
}

#[test]
fn only_durable_committed_changes_appear() {
    let rig = Rig::new(&Options { durability: Durability::Async, ..tiny() });
    rig.store.put("before", "x").unwrap();
    rig.store.sync().unwrap();
    let mut feed = rig.engine.feed(None).unwrap();
    let mut abandoned = rig.store.transaction();
    abandoned.put("never", "x").unwrap();
    rig.store.put("a/b", "one").unwrap();
    rig.store.put("a/b", "two").unwrap();
    rig.store.delete("a/b").unwrap();
    assert_eq!(feed.next(Duration::from_millis(1)).unwrap(), Fed::CaughtUp);
    rig.store.sync().unwrap();
    let expected = ["mkdir a", "write a/b", "write a/b", "unlink a/b", "rmdir a"];
    assert_eq!(texts(drain(&mut feed)), expected);
}

#[test]
fn a_consumer_resumes_from_any_lsn_after_a_crash_with_no_gap_and_no_repeat() {
    for options in plain_and_encrypted() {
        let rig = Rig::new(&options);
        rig.fill("single", 20);
        let mut transaction = rig.store.transaction();
        // One group that spans segments.
        let long = "n".repeat(250);
        (0..200).for_each(|n| transaction.put(format!("{long}{n}"), "").unwrap());
        transaction.commit().unwrap();
        rig.vacuum();
        let seen = drain(&mut rig.engine.feed(Some(Lsn(0))).unwrap());
        assert_eq!(seen.len(), 220);

        let rig = Rig::open(&rig.disk.crash(1), &options);
        rig.fill("later", 2);
        let all = drain(&mut rig.engine.feed_from_oldest().unwrap());
        assert!(all.len() == 222 && all.starts_with(&seen));
        assert!(all.is_sorted_by(|a, b| a.0 < b.0));
        for (index, (lsn, _)) in all.iter().enumerate() {
            assert_eq!(drain(&mut rig.engine.feed(Some(*lsn)).unwrap()), all[index + 1..]);
        }
    }
}

#[test]
fn a_consumer_that_falls_behind_the_kept_log_is_told_so() {
    let rig = Rig::new(&Options { feed_bytes: Some(0), ..tiny() });
    let mut slow = rig.engine.feed(None).unwrap();
    for _ in 0..3 {
        rig.fill("file", 40);
        rig.vacuum();
    }
    assert!(matches!(slow.next(Duration::ZERO), Err(FeedError::Trimmed { .. })));
    let Err(FeedError::Trimmed { oldest, .. }) = rig.engine.feed(Some(Lsn(1))) else {
        panic!("the log was not trimmed");
    };
    let kept = drain(&mut rig.engine.feed(Some(Lsn(oldest.0 - 1))).unwrap());
    assert!(!kept.is_empty() && kept == drain(&mut rig.engine.feed_from_oldest().unwrap()));
}

#[test]
fn an_lsn_beyond_the_log_is_refused() {
    let rig = Rig::new(&tiny());
    let end = rig.engine.status().durable_lsn;
    assert_eq!(rig.engine.feed(Some(end)).unwrap().durable_at_start(), end);
    for since in [end.0 + 1, u64::MAX] {
        assert!(matches!(rig.engine.feed(Some(Lsn(since))), Err(FeedError::Ahead { .. })));
    }
}

#[test]
fn a_waiting_consumer_gets_every_change_and_then_the_close() {
    let rig = Rig::new(&Options { manual: false, feed_bytes: Some(1 << 30), ..tiny() });
    let mut feed = rig.engine.feed(None).unwrap();
    let consumer = std::thread::spawn(move || {
        let mut paths = Vec::new();
        loop {
            match feed.next(Duration::MAX).unwrap() {
                Fed::Change(_, note) => paths.push(text(&note.path)),
                end => return (paths, end),
            }
        }
    });
    rig.fill("", 200);
    rig.close();
    let expected = (0..200).map(|number| number.to_string()).collect();
    assert_eq!(consumer.join().unwrap(), (expected, Fed::Closed));
}
