//! Who still needs the log from some point on.
//!
//! A lease never makes a write fail: it is ended when it falls too far behind or the disk is short,
//! and its holder finds that out.

use std::collections::BTreeMap;

use keelfs_wal::Position;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LeaseId(u64);

#[derive(Default)]
pub(crate) struct Leases {
    /// Each with the place in the log that it holds everything after, and how far the log may grow
    /// beyond that.
    held: BTreeMap<LeaseId, (Position, u64)>,
    given: u64,
}

impl Leases {
    pub(crate) fn take(&mut self, from: Position, limit_bytes: u64) -> LeaseId {
        self.given += 1;
        self.held.insert(LeaseId(self.given), (from, limit_bytes));
        LeaseId(self.given)
    }

    /// False if the lease has been ended.
    pub(crate) fn advance(&mut self, id: LeaseId, to: Position) -> bool {
        self.held.get_mut(&id).map(|(from, _)| *from = to).is_some()
    }

    pub(crate) fn end(&mut self, id: LeaseId) {
        self.held.remove(&id);
    }

    /// For a disk that is short.
    pub(crate) fn end_all(&mut self) {
        self.held.clear();
    }

    /// Ends those that are past their limit in a log that ends at `end`, and returns the oldest
    /// segment that the others hold.
    pub(crate) fn oldest_segment(&mut self, end: Position, segment_bytes: u64) -> Option<u64> {
        self.held.retain(|_, (from, limit_bytes)| {
            end.segment.saturating_sub(from.segment) <= limit_bytes.div_ceil(segment_bytes)
        });
        self.held.values().map(|(from, _)| from.segment).min()
    }
}

#[test]
fn the_oldest_lease_counts_until_it_advances_or_passes_its_limit() {
    let at = |n: u64| Position { segment: n, offset: 0, next_lsn: keelfs_wal::Lsn(1), chain: 0 };
    let mut leases = Leases::default();
    let (limited, endless) = (leases.take(at(1), 3000), leases.take(at(2), u64::MAX));
    assert_eq!(leases.oldest_segment(at(4), 1000), Some(1));
    assert_eq!(leases.oldest_segment(at(5), 1000), Some(2));
    assert!(!leases.advance(limited, at(5)) && leases.advance(endless, at(4)));
    assert_eq!(leases.oldest_segment(at(5), 1000), Some(4));
    leases.end_all();
    assert_eq!(leases.oldest_segment(at(5), 1000), None);
}
