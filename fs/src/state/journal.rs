//! The records that are applied and not yet durable, and who waits for them.
//!
//! A record passes four marks, in this order: *last* (it is applied), *taken* (the committer has it),
//! *durable* (its batch is synced) and *witnessed* (a later batch is synced too).

use std::collections::VecDeque;

use keelfs_catalog::Record;
use keelfs_catalog::wire::Wire;
use keelfs_wal::{Entries, Lsn, Position, Witnessed};

use crate::error::Reply;
use crate::note::Note;

/// With this much queued the committer starts at once, and with four times as much callers wait.
const BATCH_BYTES: usize = 1 << 20;

/// When a change is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Wait {
    /// Once it has its place in the log.
    Ordered,
    Durable,
    /// Once it is durable, and the replica has it too.
    Shipped,
}

/// Whoever asked for a publish.
pub(crate) struct Waiter {
    pub(crate) wait: Wait,
    pub(crate) reply: Box<dyn Reply<()>>,
}

impl Waiter {
    pub(crate) fn new(wait: Wait, reply: impl Reply<()>) -> Self {
        Self { wait, reply: Box::new(reply) }
    }
}

/// A reply, and the record that the replica must have before it is given.
type Served = (Option<Lsn>, Box<dyn Reply<()>>);

pub(crate) struct Journal {
    queue: Entries,
    /// The newest record. It joins the queue once it is known whether it ends its group.
    newest: Vec<u8>,
    newest_is_first: bool,
    last: Lsn,
    /// The last record that calls for a sync, which an access time does not.
    last_change: Lsn,
    taken: Lsn,
    /// Where the durable log ends.
    end: Position,
    witnessed: Witnessed,
    /// In the order of their LSNs.
    waiters: VecDeque<(Lsn, Served)>,
    /// Whether the last round that anyone waited for had several waiters.
    was_shared: bool,
    /// The store is closed, and `end` is final.
    has_ended: bool,
    is_ticking: bool,
    last_change_at_tick: Lsn,
}

impl Journal {
    pub(super) fn new(end: Position) -> Self {
        let last = end.last_lsn();
        Self {
            queue: Entries::default(),
            newest: Vec::new(),
            newest_is_first: false,
            last,
            last_change: last,
            taken: last,
            end,
            witnessed: Witnessed::default(),
            waiters: VecDeque::new(),
            was_shared: false,
            has_ended: false,
            is_ticking: false,
            last_change_at_tick: last,
        }
    }

    pub(crate) fn last(&self) -> Lsn {
        self.last
    }

    pub(crate) fn last_change(&self) -> Lsn {
        self.last_change
    }

    pub(crate) fn durable(&self) -> Lsn {
        self.end.last_lsn()
    }

    pub(crate) fn end(&self) -> Position {
        self.end
    }

    pub(crate) fn witnessed(&self) -> Witnessed {
        self.witnessed
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(crate) fn note_ended(&mut self) {
        self.has_ended = true;
    }

    pub(super) fn push(&mut self, record: &Record, note: Option<Note>) {
        let is_first = self.newest.is_empty();
        if !is_first {
            self.queue.push(&self.newest, self.newest_is_first, false);
            self.newest.clear();
        }
        self.newest_is_first = is_first;
        record.put(&mut self.newest);
        note.put(&mut self.newest);
        self.last.0 += 1;
    }

    pub(super) fn end_group(&mut self) {
        if !self.newest.is_empty() {
            self.queue.push(&self.newest, self.newest_is_first, true);
            self.newest.clear();
        }
    }

    /// Has every record so far count as a change.
    pub(crate) fn want_all_synced(&mut self) {
        self.last_change = self.last;
    }

    pub(crate) fn has_full_batch(&self) -> bool {
        self.queue.bytes() >= BATCH_BYTES
    }

    pub(crate) fn has_untaken_change(&self) -> bool {
        self.taken < self.last_change
    }

    /// Whether the answer to the last change has to wait for the committer.
    pub(super) fn must_wait(&self, wait: Wait) -> bool {
        self.last_change > self.durable()
            && (wait >= Wait::Durable || self.queue.bytes() >= 4 * BATCH_BYTES)
    }

    pub(super) fn add_waiter(&mut self, shipment: Option<Lsn>, reply: Box<dyn Reply<()>>) {
        self.waiters.push_back((self.last_change, (shipment, reply)));
    }

    /// Whether one caller waits, no round is under way, and the last was not shared. The first to
    /// come back from a shared round only seems to be alone.
    pub(crate) fn has_lone_waiter(&self) -> bool {
        self.waiters.len() == 1 && self.taken == self.durable() && !self.was_shared
    }

    pub(crate) fn was_shared(&self) -> bool {
        self.was_shared
    }

    pub(super) fn take_queue(&mut self) -> Entries {
        let untaken = self.waiters.iter().rev().take_while(|(lsn, _)| *lsn > self.taken);
        if let count @ 1.. = untaken.take(2).count() {
            self.was_shared = count > 1;
        }
        self.taken = self.last;
        std::mem::take(&mut self.queue)
    }

    pub(crate) fn note_written(&mut self, end: Position, witnessed: Witnessed) {
        (self.end, self.witnessed) = (end, witnessed);
    }

    /// The next caller whose change is durable.
    pub(crate) fn take_served(&mut self) -> Option<Served> {
        self.waiters.front().filter(|(lsn, _)| *lsn <= self.durable())?;
        self.waiters.pop_front().map(|(_, reply)| reply)
    }

    pub(super) fn take_all_waiters(&mut self) -> impl Iterator<Item = Box<dyn Reply<()>>> + use<> {
        std::mem::take(&mut self.waiters).into_iter().map(|(_, (_, reply))| reply)
    }

    /// Whether all that followed from the last change is done.
    pub(crate) fn is_idle(&self) -> bool {
        !self.is_ticking
    }

    /// True if it was idle, so that a tick must be raised.
    pub(crate) fn start_ticking(&mut self) -> bool {
        !std::mem::replace(&mut self.is_ticking, true)
    }

    pub(crate) fn stop_ticking(&mut self) {
        self.is_ticking = false;
    }

    pub(crate) fn is_witnessed(&self) -> bool {
        self.witnessed.through() >= self.last_change
    }

    /// Whether a whole tick has passed with no later batch in sight, so that an empty one is due.
    pub(crate) fn tick(&mut self) -> bool {
        let before = std::mem::replace(&mut self.last_change_at_tick, self.last_change);
        before == self.last_change && !self.has_untaken_change() && !self.is_witnessed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn end_at(last: u64) -> Position {
        Position { segment: 1, offset: 4096, next_lsn: Lsn(last + 1), chain: 0 }
    }

    fn log(journal: &mut Journal) {
        journal.push(&Record::SetFeedBytes { bytes: 0 }, None);
        journal.end_group();
    }

    #[test]
    fn a_waiter_is_served_once_its_own_change_is_durable() {
        let mut journal = Journal::new(end_at(10));
        for _ in 0..2 {
            log(&mut journal);
            journal.want_all_synced();
            assert!(journal.must_wait(Wait::Durable) && !journal.must_wait(Wait::Ordered));
            journal.add_waiter(None, Box::new(drop));
        }
        assert_eq!(journal.take_queue().count(), 2);
        assert!(journal.take_served().is_none());
        for last in [11, 12] {
            journal.note_written(end_at(last), Witnessed::default());
            assert!(journal.take_served().is_some() && journal.take_served().is_none());
        }
        assert!(!journal.must_wait(Wait::Durable));
    }

    #[test]
    fn the_first_waiter_after_a_shared_round_is_not_alone() {
        let mut journal = Journal::new(end_at(10));
        let mut is_first_alone = |waiters: usize| {
            let arrive = |_| {
                log(&mut journal);
                journal.want_all_synced();
                journal.add_waiter(None, Box::new(drop));
                journal.has_lone_waiter()
            };
            let alone = Vec::from_iter((0..waiters).map(arrive));
            journal.take_queue();
            journal.note_written(end_at(journal.last().0), Witnessed::default());
            while journal.take_served().is_some() {}
            alone.contains(&true)
        };
        let alone = [1, 3, 2, 0, 1, 1].map(&mut is_first_alone);
        assert_eq!(alone, [true, true, false, false, false, true]);
    }

    #[test]
    fn a_record_that_is_no_change_makes_no_one_wait() {
        let mut journal = Journal::new(end_at(10));
        log(&mut journal);
        assert_eq!((journal.last(), journal.last_change()), (Lsn(11), Lsn(10)));
        assert!(!journal.must_wait(Wait::Durable) && !journal.has_untaken_change());
    }

    #[test]
    fn a_witness_is_due_only_after_a_tick_with_no_change() {
        let mut journal = Journal::new(end_at(10));
        log(&mut journal);
        journal.want_all_synced();
        journal.take_queue();
        assert_eq!([journal.tick(), journal.tick()], [false, true]);
    }
}
