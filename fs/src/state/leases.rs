//! Who still needs the log from some point on, and perhaps the blobs that its records name.
//!
//! A lease never makes a write fail: it is ended when it falls too far behind or the disk is short,
//! and its holder finds that out.

use std::collections::BTreeMap;

use keelfs_wal::{Lsn, Position};

#[derive(Clone, Copy, Debug)]
pub struct LeaseTerms {
    pub holds_blobs: bool,
    /// The lease ends once the log has grown this far beyond it.
    pub limit_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LeaseId(u64);

#[derive(Default)]
pub(crate) struct Leases {
    /// Each with the place in the log that it holds everything after.
    held: BTreeMap<LeaseId, (Position, LeaseTerms)>,
    given: u64,
}

impl Leases {
    pub(crate) fn take(&mut self, from: Position, terms: LeaseTerms) -> LeaseId {
        self.given += 1;
        self.held.insert(LeaseId(self.given), (from, terms));
        LeaseId(self.given)
    }

    /// False if the lease has been ended.
    pub(crate) fn advance(&mut self, id: LeaseId, to: Position) -> bool {
        self.held.get_mut(&id).map(|(from, _)| *from = to).is_some()
    }

    pub(crate) fn end(&mut self, id: LeaseId) {
        self.held.remove(&id);
    }

    /// For a disk that is short. True if there was any.
    pub(crate) fn end_all(&mut self) -> bool {
        !std::mem::take(&mut self.held).is_empty()
    }

    /// Ends those that are past their limit in a log that ends at `end`, and returns the oldest
    /// segment that the others hold.
    pub(crate) fn oldest_segment(&mut self, end: Position, segment_bytes: u64) -> Option<u64> {
        self.held.retain(|_, (from, terms)| {
            end.segment.saturating_sub(from.segment) <= terms.limit_bytes.div_ceil(segment_bytes)
        });
        self.held.values().map(|(from, _)| from.segment).min()
    }

    /// The blobs of all records after this one are held.
    pub(crate) fn blobs_held_after(&self) -> Option<Lsn> {
        let holders = self.held.values().filter(|(_, terms)| terms.holds_blobs);
        holders.map(|(from, _)| from.last_lsn()).min()
    }
}

#[test]
fn the_oldest_lease_counts_until_it_advances_or_passes_its_limit() {
    let at = |n: u64| Position { segment: n, offset: 0, next_lsn: Lsn(10 * n + 1), chain: 0 };
    let mut leases = Leases::default();
    let log_only = leases.take(at(1), LeaseTerms { holds_blobs: false, limit_bytes: 3000 });
    let with_blobs = leases.take(at(2), LeaseTerms { holds_blobs: true, limit_bytes: u64::MAX });
    assert_eq!(leases.oldest_segment(at(4), 1000), Some(1));
    assert_eq!(leases.blobs_held_after(), Some(Lsn(20)));

    assert_eq!(leases.oldest_segment(at(5), 1000), Some(2));
    assert!(!leases.advance(log_only, at(5)) && leases.advance(with_blobs, at(4)));
    assert_eq!(leases.blobs_held_after(), Some(Lsn(40)));
    assert!(leases.end_all() && !leases.end_all());
    assert_eq!((leases.oldest_segment(at(5), 1000), leases.blobs_held_after()), (None, None));
}
