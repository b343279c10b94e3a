//! The records that are applied and not yet durable, and who waits for them.

use std::collections::VecDeque;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Record, Refusal};
use keelfs_wal::{Entries, Lsn, Position};

use super::Note;
use crate::engine::Engine;
use crate::error::{Errno, Reply, Result};
use crate::options::Durability;
use crate::state::State;
use crate::tasks::Task;

/// With this much queued the committer starts at once, and with four times as much callers wait.
const BATCH_BYTES: usize = 1 << 20;

/// When a change is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// Once it has its place in the log.
    Ordered,
    Durable,
}

impl Durability {
    pub(crate) fn of_close(self) -> Wait {
        if self == Self::Async { Wait::Ordered } else { Wait::Durable }
    }

    pub(crate) fn of_names(self) -> Wait {
        if self == Self::Sync { Wait::Durable } else { Wait::Ordered }
    }
}

pub(crate) struct Journal {
    pub(super) queue: Entries,
    /// The newest record. It joins the queue once it is known whether it ends its group.
    newest: Vec<u8>,
    newest_is_first: bool,
    pub(crate) last: Lsn,
    /// The last record that is more than an access time. Only those call for a sync.
    pub(crate) last_change: Lsn,
    /// The committer has taken the records up to here.
    pub(super) taken: Lsn,
    pub(crate) durable: Lsn,
    pub(super) witnessed: Lsn,
    /// Where the log ended when `durable` was set.
    pub(crate) position: Position,
    /// In the order of their LSNs.
    pub(crate) waiters: VecDeque<(Lsn, Box<dyn Reply<()>>)>,
    /// The store is closed, and `durable` is final.
    pub(crate) has_ended: bool,
    pub(super) ticking: bool,
    pub(super) last_at_tick: Lsn,
}

impl Journal {
    pub(crate) fn new(position: Position) -> Self {
        let last = position.last_lsn();
        Self {
            queue: Entries::default(),
            newest: Vec::new(),
            newest_is_first: false,
            last,
            last_change: last,
            taken: last,
            durable: last,
            witnessed: Lsn(0),
            position,
            waiters: VecDeque::new(),
            has_ended: false,
            ticking: false,
            last_at_tick: last,
        }
    }

    /// Whether all that followed from the last change is done.
    pub(crate) fn is_idle(&self) -> bool {
        !self.ticking
    }

    fn push(&mut self, record: &Record, note: Option<Note>) {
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

    pub(crate) fn end_group(&mut self) {
        if !self.newest.is_empty() {
            self.queue.push(&self.newest, self.newest_is_first, true);
            self.newest.clear();
        }
    }
}

impl State {
    /// Applies a record and gives it its place in the log.
    pub(crate) fn log(&mut self, record: Record) -> Result<(), Refusal> {
        let note = Note::of(&record, self.catalog.live());
        self.log_noted(record, note)
    }

    /// As [`State::log`], with a note for the change feed of the caller's own choice.
    pub(crate) fn log_noted(&mut self, record: Record, note: Option<Note>) -> Result<(), Refusal> {
        self.enqueue(&record, note)?;
        self.journal.last_change = self.journal.last;
        self.start_ticking();
        Ok(())
    }

    /// Logs a record that is not worth a sync: it goes out with the next one that is.
    pub(crate) fn log_lazily(&mut self, record: Record) -> Result<(), Refusal> {
        self.enqueue(&record, None)
    }

    fn enqueue(&mut self, record: &Record, note: Option<Note>) -> Result<(), Refusal> {
        self.catalog.apply(record)?;
        self.journal.push(record, note);
        if self.journal.queue.bytes() >= BATCH_BYTES {
            self.raise(Task::Commit);
        }
        Ok(())
    }

    pub(crate) fn start_ticking(&mut self) {
        if !std::mem::replace(&mut self.journal.ticking, true) {
            self.defer(Engine::schedule_tick);
        }
    }

    /// Answers a change that has just been logged, when `wait` says so.
    pub(crate) fn finish<T: Send + 'static>(&mut self, wait: Wait, value: T, reply: impl Reply<T>) {
        let lsn = self.journal.last_change;
        let is_backed_up = self.journal.queue.bytes() >= 4 * BATCH_BYTES;
        if lsn <= self.journal.durable || wait == Wait::Ordered && !is_backed_up {
            return self.answer(reply, Ok(value));
        }
        let reply = move |result: Result<()>| reply(result.map(|()| value));
        self.journal.waiters.push_back((lsn, Box::new(reply)));
        if lsn > self.journal.taken {
            self.raise(Task::Commit);
        }
    }
}

impl Engine {
    /// Runs a change under the lock, and answers when the [`Wait`] that it returns says so.
    pub(crate) fn change<T: Send + 'static>(
        &self,
        reply: impl Reply<T>,
        change: impl FnOnce(&mut State) -> Result<(T, Wait)>,
    ) {
        let mut state = self.lock();
        match state.require_writable().and_then(|()| change(&mut state)) {
            Ok((value, wait)) => state.finish(wait, value, reply),
            Err(errno) => state.answer(reply, Err::<T, Errno>(errno)),
        }
    }
}
