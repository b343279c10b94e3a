//! The one lock on the state, and the only ways to take it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_blobs::PackWrite;
use keelfs_wal::{Entries, Lsn};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Mail, State};
use crate::tasks::{Task, Tasks};

pub(crate) struct StateLock {
    state: Mutex<State>,
    /// Feeds wait on this for more of the log to be durable.
    log_grew: Condvar,
    tasks: Arc<Tasks>,
    /// How long after it is raised [`Task::Tick`] runs.
    tick: Duration,
}

/// The right to change the state. All records that are logged in one hold are one atomic group:
/// the end of the hold, and nothing else, ends it.
///
/// A hold that is dropped runs nobody's code. What is in the outbox is left for [`Task::Deliver`],
/// so a worker may take a hold under its own locks.
pub(crate) struct Hold<'a> {
    lock: &'a StateLock,
    guard: Option<MutexGuard<'a, State>>,
    /// It was taken by a destructor during someone else's panic, which has not touched the state.
    was_panicking: bool,
    gives_way: bool,
}

impl StateLock {
    pub(crate) fn new(state: State, tasks: Arc<Tasks>, tick: Duration) -> Self {
        Self { state: state.into(), log_grew: Condvar::new(), tasks, tick }
    }

    pub(crate) fn read(&self) -> impl Deref<Target = State> {
        self.state.lock()
    }

    pub(crate) fn hold(&self) -> Hold<'_> {
        let (guard, was_panicking) = (Some(self.state.lock()), std::thread::panicking());
        Hold { lock: self, guard, was_panicking, gives_way: false }
    }

    /// A hold for one stride of a long job. Its end hands the lock to whoever waits, since a loop
    /// would else have it back before that thread has woken.
    pub(crate) fn stride(&self) -> Hold<'_> {
        let mut hold = self.hold();
        hold.gives_way = true;
        hold
    }

    /// The records that wait for the log, and the blobs to write before them. This is a hold of its
    /// own, so no group is open.
    pub(crate) fn take_round(&self) -> (Vec<PackWrite>, Entries) {
        let mut state = self.hold();
        (state.placement.packs_mut().take_queue(), state.journal.take_queue())
    }

    pub(crate) fn wake_feeds(&self) {
        self.log_grew.notify_all();
    }

    /// Waits until the log is durable beyond `lsn`, or has ended, or `deadline` has come.
    pub(crate) fn await_log(
        &self,
        lsn: Lsn,
        deadline: Option<Instant>,
    ) -> impl Deref<Target = State> {
        let mut state = self.state.lock();
        let is_same =
            |state: &mut State| state.journal.durable() == lsn && !state.journal.has_ended();
        match deadline {
            Some(deadline) => _ = self.log_grew.wait_while_until(&mut state, is_same, deadline),
            None => self.log_grew.wait_while(&mut state, is_same),
        }
        state
    }
}

impl Hold<'_> {
    /// Ends the hold, and leaves its mail to the caller, who must hold no other lock.
    pub(crate) fn release(mut self) -> Mail {
        self.end(true)
    }

    fn end(&mut self, takes_mail: bool) -> Mail {
        let Some(mut state) = self.guard.take() else { return Mail::default() };
        if std::thread::panicking() && !self.was_panicking {
            // The state may be half changed, and none of it may reach the log.
            state.context.latch.trip("a thread panicked".into());
            return Mail::default();
        }
        state.journal.end_group();
        state.end_outgoing_group();
        state.settle_failure();
        let mail = if takes_mail { state.outbox.take_mail() } else { Mail::default() };
        let raised = state.outbox.take_raised();
        if self.gives_way {
            MutexGuard::unlock_fair(state)
        } else {
            drop(state)
        }
        for task in raised {
            let delay = if task == Task::Tick { self.lock.tick } else { Duration::ZERO };
            self.lock.tasks.raise_in(task, delay);
        }
        mail
    }
}

impl Deref for Hold<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.guard.as_ref().expect("the lock is held until the end")
    }
}

impl DerefMut for Hold<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.guard.as_mut().expect("the lock is held until the end")
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.end(false);
    }
}
