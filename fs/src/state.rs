//! All that changes while a store is open, under one lock.
//!
//! The records that are logged while the lock is held once form one atomic group. Replies, events
//! and wake-ups are put off until it is released.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use keelfs_catalog::{Catalog, Inode, InodeId, View};
use parking_lot::MutexGuard;

use crate::commit::{CheckpointMark, Journal};
use crate::data::{DataSet, Packs};
use crate::drafts::OpenFiles;
use crate::engine::{Context, Engine};
use crate::error::{Errno, Reply, Result};
use crate::event::Event;
use crate::file::{Pipeline, Waiter};
use crate::namespace::{InodeCounts, InodeSet};
use crate::options::Atime;
use crate::space::Room;
use crate::tasks::Task;

pub(crate) type Deferred = Box<dyn FnOnce(&Engine) + Send>;

pub(crate) struct State {
    pub(crate) context: Arc<Context>,
    pub(crate) catalog: Catalog,
    pub(crate) journal: Journal,
    pub(crate) checkpoint: CheckpointMark,
    pub(crate) data: DataSet,
    pub(crate) packs: Packs,
    pub(crate) files: OpenFiles<Waiter>,
    pub(crate) pipeline: Pipeline,
    pub(crate) room: Room,
    /// What the kernel has looked up and not forgotten. A nameless inode stays while it is held,
    /// since an `open` that found its name may still be on its way.
    pub(crate) holds: InodeCounts,
    /// Files that a program has fsynced.
    pub(crate) fsynced: InodeSet,
    /// Files in caches whose CRCs are known to be right, under `Verify::Read`.
    pub(crate) verified: InodeSet,
    pub(crate) read_views: Vec<Weak<View>>,
    pub(crate) last_scrub: Option<(SystemTime, u64)>,
    pub(crate) atime: Atime,
    pub(crate) closing: bool,
    /// Whether the waiters have been told of the failure in the store's latch.
    failed: bool,
    events: Vec<Event>,
    deferred: Vec<Deferred>,
    /// A bit for each task that has new work.
    raised: u8,
}

impl State {
    pub(crate) fn new(
        context: Arc<Context>,
        catalog: Catalog,
        journal: Journal,
        checkpoint: CheckpointMark,
        data: DataSet,
    ) -> Self {
        Self {
            atime: context.options.atime,
            context,
            catalog,
            journal,
            checkpoint,
            data,
            packs: Packs::default(),
            files: OpenFiles::default(),
            pipeline: Pipeline::default(),
            room: Room::default(),
            holds: InodeCounts::default(),
            fsynced: InodeSet::default(),
            verified: InodeSet::default(),
            read_views: Vec::new(),
            last_scrub: None,
            closing: false,
            failed: false,
            events: Vec::new(),
            deferred: Vec::new(),
            raised: 0,
        }
    }

    pub(crate) fn defer(&mut self, work: impl FnOnce(&Engine) + Send + 'static) {
        self.deferred.push(Box::new(work));
    }

    pub(crate) fn announce(&mut self, event: Event) {
        self.events.push(event);
    }

    pub(crate) fn answer<T: Send + 'static>(&mut self, reply: impl Reply<T>, result: Result<T>) {
        self.defer(move |_| reply(result));
    }

    pub(crate) fn raise(&mut self, task: Task) {
        self.raised |= 1 << task as u8;
    }

    /// Takes back a [`State::raise`] of this hold of the lock. True if there was one.
    pub(crate) fn lower(&mut self, task: Task) -> bool {
        let raised = self.raised;
        self.raised &= !(1 << task as u8);
        self.raised != raised
    }

    pub(crate) fn inode(&self, id: InodeId) -> Result<Inode> {
        self.catalog.live().inode(id).copied().ok_or(Errno::STALE)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.context.store.latch.reason().is_some()
    }

    /// Refuses unless the store takes changes from its users.
    pub(crate) fn require_writable(&self) -> Result<()> {
        match self.context.options.read_only || self.closing || self.has_failed() {
            true => Err(Errno::READ_ONLY),
            false => Ok(()),
        }
    }

    /// Once the latch has tripped, fails everyone who waits for a disk that will not be written.
    fn settle_failure(&mut self) {
        let Some(why) = self.context.store.latch.reason().map(str::to_owned) else { return };
        if !std::mem::replace(&mut self.failed, true) {
            log::error!("the store is now read-only: {why}");
            self.announce(Event::ReadOnly { why });
        }
        self.fail_waiters();
    }

    /// Ends every wait. What is retried finds the store unwritable.
    pub(crate) fn fail_waiters(&mut self) {
        for (_, reply) in std::mem::take(&mut self.journal.waiters) {
            self.answer(reply, Err(Errno::IO));
        }
        for write in std::mem::take(&mut self.pipeline.waiting_for_memory) {
            self.answer(write.reply, Err(Errno::IO));
        }
        self.deferred.append(&mut self.packs.waiting);
        for waiter in std::mem::take(&mut self.room.waiting) {
            self.defer(move |engine| (waiter.retry)(engine, false));
        }
    }
}

pub(crate) struct Locked<'a> {
    engine: &'a Engine,
    guard: Option<MutexGuard<'a, State>>,
    /// It was taken by a destructor during someone else's panic, which has not touched the state.
    was_panicking: bool,
}

impl<'a> Locked<'a> {
    pub(crate) fn new(engine: &'a Engine) -> Self {
        Self { engine, guard: Some(engine.state.lock()), was_panicking: std::thread::panicking() }
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.guard.as_ref().expect("the lock is held until drop")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.guard.as_mut().expect("the lock is held until drop")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.was_panicking {
            // The state may be half changed, and none of it may reach the log.
            return self.engine.context.store.latch.trip("a thread panicked".into());
        }
        self.journal.end_group();
        self.settle_failure();
        let (raised, deferred) =
            (std::mem::take(&mut self.raised), std::mem::take(&mut self.deferred));
        let events = std::mem::take(&mut self.events);
        self.guard = None;
        for task in Task::ALL.into_iter().filter(|&task| raised & 1 << task as u8 != 0) {
            self.engine.tasks.raise(task);
        }
        // First, since the other work can take the lock again and cause later ones.
        for event in &events {
            self.engine.listeners.read_recursive().iter().for_each(|listener| listener(event));
        }
        deferred.into_iter().for_each(|work| work(self.engine));
    }
}
