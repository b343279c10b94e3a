//! The rules that join the outgoing changes to the journal, the catalog and the data files.

use std::time::Duration;

use keelfs_catalog::{Catalog, Counters, FileId, InodeId, Record};
use keelfs_wal::Lsn;

use super::{Outgoing, State, Wait};
use crate::error::{Errno, Reply};
use crate::options::Durability;
use crate::tasks::Task;

/// What a record means to the replica.
#[derive(Clone, Copy)]
pub(super) enum Export {
    Nothing,
    /// With the counters before it.
    Record(Counters),
    /// It has a cache keep its files, of which the replica has none.
    Gap,
}

impl Export {
    /// `record` is about to be applied.
    fn of(record: &Record, catalog: &Catalog) -> Self {
        match record {
            Record::Move { .. } | Record::Recode { .. } => Self::Nothing,
            _ if catalog.is_within_a_cache(record) => Self::Nothing,
            _ if catalog.ends_a_cache(record) => Self::Gap,
            _ => Self::Record(catalog.counters()),
        }
    }
}

impl State {
    /// For the workers of a store that ships.
    pub(crate) fn outgoing(&mut self) -> &mut Outgoing {
        self.outgoing.as_mut().expect("the store ships")
    }

    pub(super) fn export_of(&self, record: &Record) -> Export {
        self.outgoing.as_ref().map_or(Export::Nothing, |_| Export::of(record, &self.catalog))
    }

    /// `record` has just been logged. Unless it `is_change`, it goes with the next that is.
    pub(super) fn export(&mut self, export: Export, record: &Record, is_change: bool) {
        let (Some(outgoing), lsn) = (&mut self.outgoing, self.journal.last()) else { return };
        match export {
            Export::Nothing => return,
            Export::Gap => {
                outgoing.break_off();
                self.outbox.raise(Task::Ship);
            }
            Export::Record(before) => {
                let pin = |file| self.placement.pin_file(file);
                outgoing.gather((lsn, record), [before, self.catalog.counters()], pin);
            }
        }
        if is_change && outgoing.note_change(lsn) {
            self.outbox.raise(Task::Ship);
        }
    }

    pub(super) fn end_outgoing_group(&mut self) {
        if let Some(outgoing) = &mut self.outgoing
            && outgoing.end_group(&self.catalog, self.journal.last(), || self.context.clock.peek())
        {
            self.outbox.raise(Task::Ship);
        }
    }

    /// For a store that is closing: the next mount can go on with records only from the very LSN that
    /// it starts at. True once the replica has that.
    pub(crate) fn end_outgoing_changes(&mut self) -> bool {
        let (Some(outgoing), last) = (&mut self.outgoing, self.journal.last()) else { return true };
        outgoing.close(&self.catalog, last, self.context.clock.peek());
        outgoing.shipped() == last
    }

    /// What a caller waits for who is to be told that a change to `inode` is safe.
    pub(crate) fn wait_until_safe(&self, inode: InodeId) -> Wait {
        match self.context.options.durability == Durability::Replica
            && !self.is_cache(inode.volume())
        {
            true => Wait::Shipped,
            false => Wait::Durable,
        }
    }

    /// The record that the replica must have before a caller who waits so is answered, unless it has it.
    pub(super) fn awaited_shipment(&self, wait: Wait) -> Option<Lsn> {
        let outgoing = self.outgoing.as_ref().filter(|_| wait == Wait::Shipped)?;
        Some(outgoing.last_change()).filter(|lsn| *lsn > outgoing.shipped())
    }

    /// Answers a caller whose change is durable, once the replica has `shipment`.
    pub(crate) fn answer_when_shipped(&mut self, shipment: Option<Lsn>, reply: Box<dyn Reply<()>>) {
        match (shipment, &mut self.outgoing) {
            (Some(lsn), Some(outgoing)) if lsn > outgoing.shipped() => {
                outgoing.add_waiter(lsn, reply);
                self.outbox.raise(Task::Ship);
            }
            _ => self.outbox.answer(reply, Ok(())),
        }
    }

    /// As [`Outgoing::note_shipped`], and answers those who have waited for that.
    pub(crate) fn note_shipped(&mut self, newest: Option<Lsn>) -> bool {
        let follows = self.outgoing().note_shipped(newest);
        for reply in self.outgoing().take_served() {
            self.outbox.answer(reply, Ok(()));
        }
        follows
    }

    /// Fails those who have waited for the replica for `patience` or longer.
    pub(crate) fn give_up_on_replica(&mut self, patience: Duration) {
        for reply in self.outgoing.as_mut().map(|it| it.take_waiters(patience)).unwrap_or_default()
        {
            self.outbox.answer(reply, Err(Errno::IO));
        }
    }

    pub(crate) fn is_held_for_replica(&self, file: FileId) -> bool {
        self.outgoing.as_ref().is_some_and(|it| it.holds(file))
    }

    /// Lets go of the files that wait to be shipped, if more than `most_bytes` of them are dead.
    pub(crate) fn bound_held_garbage(&mut self, most_bytes: u64) {
        let Some(outgoing) = &mut self.outgoing else { return };
        let held =
            self.placement.suspects(FileId(0)).filter(|it| outgoing.holds(it.id) && !it.is_growing);
        let dead = held.map(|file| {
            let usage = self.catalog.blobs().usage(file.id);
            file.bytes.saturating_sub(usage.needed_bytes())
        });
        if dead.sum::<u64>() > most_bytes {
            outgoing.break_off();
            self.outbox.raise(Task::Ship);
        }
    }
}
