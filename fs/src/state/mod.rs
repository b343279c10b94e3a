//! All that changes while a store is open, under one lock.
//!
//! [`State`] is a list of components. Each owns its fields, is tested alone, and knows neither the
//! others nor the engine. The few rules that join them and that every layer above needs are here and in
//! `admission`, `growth`, `removal`, `copies`, `shipping`, `cold`, `history` and `scratch`. None of it can reach the disk, and what it has to say goes to the outbox.

mod admission;
mod backlog;
mod catalog;
mod checkpoint_mark;
mod cold;
mod copies;
mod damage;
mod discards;
mod growth;
mod history;
mod inode_facts;
mod journal;
mod leases;
mod local_size;
mod lock;
mod long_changes;
mod mode;
mod outbox;
mod outgoing;
mod pack_supply;
mod removal;
mod room;
mod scratch;
mod shipping;

use std::sync::Arc;
use std::time::Duration;

use keelfs_blobs::{PinnedBlob, Placement};
use keelfs_catalog::{BlobId, Catalog, Inode, InodeId, Record, Refusal};
use keelfs_wal::Position;
use log::Level;

pub(crate) use self::admission::Admission;
use self::backlog::Backlog;
pub(crate) use self::backlog::{Job, StalledWrite, SyncJob};
use self::catalog::LiveCatalog;
pub(crate) use self::checkpoint_mark::CheckpointMark;
use self::damage::Damage;
pub(crate) use self::damage::DamagedFile;
use self::discards::Discards;
pub(crate) use self::discards::{Cause, Discarded};
pub(crate) use self::growth::{Growth, Lack, NAME_CHARGE_BYTES};
use self::history::{Ending, History};
pub use self::inode_facts::InodeCounts;
use self::inode_facts::InodeFacts;
use self::journal::Journal;
pub(crate) use self::journal::{Wait, Waiter};
pub(crate) use self::leases::LeaseId;
use self::leases::Leases;
use self::local_size::LocalSize;
pub(crate) use self::lock::{Hold, StateLock};
use self::long_changes::LongChanges;
pub(crate) use self::long_changes::{CloneFailure, LongChange, LongClone, LongCommit, Moment};
use self::mode::Mode;
use self::outbox::Outbox;
pub(crate) use self::outbox::{Errand, Mail};
pub(crate) use self::outgoing::{Mark, Outgoing, blob_bytes};
use self::pack_supply::PackSupply;
use self::room::Room;
pub(crate) use self::room::{Demand, WaitingChange};
pub(crate) use self::scratch::Slot;
use crate::context::Context;
use crate::drafts::OpenFiles;
use crate::error::{Errno, Reply, Result};
use crate::event::{Event, Step};
use crate::history::Actor;
use crate::maps::{Map, Set};
use crate::note::Note;
use crate::tasks::Task;

pub(crate) struct State {
    pub(crate) context: Arc<Context>,
    pub(crate) mode: Mode,
    pub(crate) catalog: LiveCatalog,
    pub(crate) journal: Journal,
    pub(crate) checkpoint: CheckpointMark,
    pub(crate) leases: Leases,
    /// Present if the store ships to a replica.
    pub(crate) outgoing: Option<Outgoing>,
    pub(crate) local_size: LocalSize,
    /// In a follower, the inodes that their owner has dropped, and that are still in use here.
    pub(crate) dropped: Set<InodeId>,
    pub(crate) history: History,
    /// The scratch trees that commands are running in.
    pub(crate) runs: Set<InodeId>,
    /// The trees that commands have replaced and are sweeping, each with what has taken its place.
    pub(crate) retired: Map<InodeId, Option<InodeId>>,
    pub(crate) files: OpenFiles<Waiter>,
    pub(crate) inodes: InodeFacts,
    pub(crate) placement: Placement,
    pub(crate) pack_supply: PackSupply,
    pub(crate) backlog: Backlog,
    pub(crate) long_changes: LongChanges,
    pub(crate) discards: Discards,
    pub(crate) damage: Damage,
    pub(crate) room: Room,
    pub(crate) outbox: Outbox,
}

impl State {
    /// `end` is where the log ends.
    pub(crate) fn new(
        context: Arc<Context>,
        (catalog, end): (Catalog, Position),
        checkpoint: CheckpointMark,
        placement: Placement,
    ) -> Self {
        Self {
            mode: Mode::new(context.options.atime),
            local_size: LocalSize::new(context.options.local_limit()),
            dropped: Set::default(),
            history: History::new(&catalog, &context.options),
            runs: Set::default(),
            retired: Map::default(),
            context,
            catalog: LiveCatalog::new(catalog),
            journal: Journal::new(end),
            checkpoint,
            leases: Leases::default(),
            outgoing: None,
            files: OpenFiles::default(),
            inodes: InodeFacts::default(),
            placement,
            pack_supply: PackSupply::default(),
            backlog: Backlog::default(),
            long_changes: LongChanges::default(),
            discards: Discards::default(),
            damage: Damage::default(),
            room: Room::default(),
            outbox: Outbox::default(),
        }
    }

    pub(crate) fn inode(&self, id: InodeId) -> Result<Inode> {
        self.catalog.live().inode(id).copied().ok_or(Errno::STALE)
    }

    /// Pins a blob of the catalog.
    pub(crate) fn pin_blob(&self, id: BlobId) -> Result<Arc<PinnedBlob>> {
        self.catalog.blobs().get(id).and_then(|blob| self.placement.pin(id, blob)).ok_or(Errno::IO)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.context.latch.reason().is_some()
    }

    /// Refuses unless the store takes changes from its users.
    pub(crate) fn require_writable(&self) -> Result<()> {
        if self.context.options.is_follower() {
            Err(Errno::READ_ONLY)
        } else {
            self.require_upkeep()
        }
    }

    /// Refuses unless it may log where blobs are, which a follower does too.
    pub(crate) fn require_upkeep(&self) -> Result<()> {
        match self.context.options.read_only || self.mode.is_closing() || self.has_failed() {
            true => Err(Errno::READ_ONLY),
            false => Ok(()),
        }
    }

    /// Applies a record and gives it its place in the log. The catalog changes in no other way.
    pub(crate) fn log(&mut self, record: Record) -> Result<(), Refusal> {
        let endings = self.endings_of(&record);
        self.log_ending(record, endings)
    }

    /// As [`State::log`], for a caller who has already found what the record does to names.
    pub(crate) fn log_ending(
        &mut self,
        record: Record,
        endings: impl IntoIterator<Item = Option<Ending>>,
    ) -> Result<(), Refusal> {
        let note = Note::of(&record, &self.catalog);
        self.log_noted(record, note)?;
        let change = (self.journal.last().0, Actor::Process { id: self.history.process });
        endings.into_iter().flatten().for_each(|ending| self.keep_ending(ending, change));
        Ok(())
    }

    /// As [`State::log`], with a note for the change feed of the caller's own choice. It adds nothing to history.
    pub(crate) fn log_noted(&mut self, record: Record, note: Option<Note>) -> Result<(), Refusal> {
        self.enqueue(&record, note, true)?;
        self.journal.want_all_synced();
        self.start_ticking();
        Ok(())
    }

    /// Logs a record that is not worth a sync: it goes out with the next one that is.
    pub(crate) fn log_lazily(&mut self, record: Record) -> Result<(), Refusal> {
        self.enqueue(&record, None, false)
    }

    fn enqueue(
        &mut self,
        record: &Record,
        note: Option<Note>,
        is_change: bool,
    ) -> Result<(), Refusal> {
        let export = self.export_of(record);
        self.catalog.apply(record)?;
        self.journal.push(record, note);
        self.export(export, record, is_change);
        if self.journal.has_full_batch() {
            self.outbox.raise(Task::Commit);
        }
        Ok(())
    }

    /// Answers a change that has just been logged, when `wait` says so.
    pub(crate) fn finish<T: Send + 'static>(&mut self, wait: Wait, value: T, reply: impl Reply<T>) {
        let (must_wait, shipment) = (self.journal.must_wait(wait), self.awaited_shipment(wait));
        if !must_wait && shipment.is_none() {
            return self.outbox.answer(reply, Ok(value));
        }
        let reply = Box::new(move |result: Result<()>| reply(result.map(|()| value)));
        if !must_wait {
            return self.answer_when_shipped(shipment, reply);
        }
        self.journal.add_waiter(shipment, reply);
        if self.journal.has_untaken_change() {
            self.outbox.raise(Task::Commit);
        }
    }

    /// Runs a change, and answers when the [`Wait`] that it returns says so.
    pub(crate) fn change<T: Send + 'static>(
        &mut self,
        reply: impl Reply<T>,
        change: impl FnOnce(&mut State) -> Result<(T, Wait)>,
    ) {
        match self.require_writable().and_then(|()| change(self)) {
            Ok((value, wait)) => self.finish(wait, value, reply),
            Err(errno) => self.outbox.answer(reply, Err::<T, Errno>(errno)),
        }
    }

    /// The latest moment at which no change was half done, so that a checkpoint can hold it.
    pub(crate) fn last_whole_moment(&self) -> Moment {
        self.long_changes.before().cloned().unwrap_or_else(|| moment(&self.catalog, &self.journal))
    }

    /// Takes out the long change whose turn it is. This is the first thing in its hold of the lock.
    pub(crate) fn begin_long_step(&mut self) -> Option<LongChange> {
        self.long_changes.begin_step(|| moment(&self.catalog, &self.journal))
    }

    pub(crate) fn is_checkpoint_due(&self, is_disk_short: bool) -> bool {
        self.checkpoint.is_due(self.journal.end(), self.catalog.bulk_rows(), is_disk_short)
    }

    pub(crate) fn start_ticking(&mut self) {
        if self.journal.start_ticking() {
            self.outbox.raise(Task::Tick);
        }
    }

    /// Has the collector run at the next tick, for garbage that no record shows.
    pub(crate) fn wake_collector(&mut self) {
        self.room.note_garbage();
        self.start_ticking();
    }

    /// Has the writers that wait for memory looked at, once this hold of the lock is over.
    pub(crate) fn note_freed_memory(&mut self) {
        if self.backlog.is_stalled() {
            self.outbox.add(Errand::RelieveMemory);
        }
    }

    /// Whether bytes are on their way from memory to a data file of their own.
    pub(crate) fn is_writing_out(&self) -> bool {
        self.backlog.has_jobs() || self.discards.count() > 0
    }

    pub(crate) fn trace(&mut self, inode: InodeId, step: Step) {
        if self.context.options.manual {
            self.outbox.announce(Event::Traced { inode, step });
        }
    }

    /// Once the latch has tripped, fails everyone who waits for a disk that will not be written.
    fn settle_failure(&mut self) {
        let Some(why) = self.context.latch.reason().map(str::to_owned) else { return };
        if self.mode.note_failure() {
            self.outbox.tell(Level::Error, format!("the store is now read-only: {why}"));
            self.outbox.announce(Event::ReadOnly { why });
        }
        self.fail_waiters();
        self.give_up_on_replica(Duration::ZERO);
    }

    /// Ends every wait but those for the replica. What is retried finds the store unwritable.
    pub(crate) fn fail_waiters(&mut self) {
        let stalled = self.backlog.take_stalled().map(|write| write.reply);
        for reply in
            self.journal.take_all_waiters().chain(stalled).chain(self.local_size.take_waiting())
        {
            self.outbox.answer(reply, Err(Errno::IO));
        }
        for (inode, draft) in self.pack_supply.take_waiting() {
            self.outbox.add(Errand::ResumeTurn(inode, draft));
        }
        for WaitingChange { retry, .. } in self.room.take_waiting() {
            self.outbox.add(Errand::Reply(Box::new(move || retry(false))));
        }
    }
}

fn moment(catalog: &Catalog, journal: &Journal) -> Moment {
    let (lsn, position) = (journal.last(), journal.end());
    Moment { catalog: catalog.freeze(), lsn, position, bulk_rows: catalog.bulk_rows() }
}
