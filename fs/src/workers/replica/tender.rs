//! The replica's upkeep, beside the shipping: its checkpoints, and its collector.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use keelfs_catalog::{Frozen, Time};
use keelfs_remote::{Cut, Error, Owner, Restorable, Result, Stand};
use parking_lot::{Mutex, MutexGuard};

use super::ownership::Ownership;
use super::retry::Retry;
use crate::state::Mark;
use crate::tasks::Task;

pub(super) struct Tender {
    ownership: Arc<Ownership>,
    /// The checkpoint that is to be written, and whether its sparse objects have been rewritten. Held
    /// while it is.
    cut: Mutex<Option<(Cut, bool)>>,
    /// Has that checkpoint stop, since one is needed that replaces it.
    is_outdated: AtomicBool,
    had_all_cold_blobs: AtomicBool,
    next_relief: Mutex<Time>,
    retry: Retry,
}

impl Tender {
    pub(super) fn new(ownership: Arc<Ownership>) -> Self {
        let retry = Retry::new("tidy the replica", Duration::from_secs(60));
        let (cut, is_outdated, had_all_cold_blobs, next_relief) = Default::default();
        Self { ownership, cut, is_outdated, had_all_cold_blobs, next_relief, retry }
    }

    /// A manual engine has one thread, which may be in the middle of a checkpoint.
    fn turn(&self) -> Option<MutexGuard<'_, Option<(Cut, bool)>>> {
        if self.ownership.core.options().manual {
            self.cut.try_lock()
        } else {
            Some(self.cut.lock())
        }
    }

    fn now(&self) -> Time {
        self.ownership.core.context.clock.peek()
    }

    fn time_until(&self, time: Time) -> Duration {
        SystemTime::from(time).duration_since(self.now().into()).unwrap_or_default()
    }

    /// When the next checkpoint is to begin. Absent while one is under way, or none is called for.
    pub(super) fn checkpoint_in(&self, owner: &Owner) -> Option<Duration> {
        let is_free = self.cut.try_lock().is_some_and(|cut| cut.is_none());
        let due = owner.checkpoint_due(Owner::period_seconds(self.ownership.link.keep_seconds))?;
        (is_free && !self.ownership.core.tasks.is_stopping()).then(|| self.time_until(due))
    }

    /// Begins a checkpoint of the replica's newest state, which [`Tender::tend`] then writes.
    pub(super) fn begin(&self, owner: &Owner, Mark { catalog, stand }: Mark) -> Result<()> {
        let mut cut = self.cut.lock();
        *cut = self
            .ownership
            .cut(owner, (catalog.without_caches(), stand), None)?
            .map(|cut| (cut, false));
        self.ownership.core.tasks.raise(Task::Tend);
        Ok(())
    }

    /// Writes a checkpoint that no records lead to, in place of any other.
    pub(super) fn write_now(
        &self,
        owner: &Owner,
        state: (Frozen, Stand),
        also: Option<&Frozen>,
    ) -> Result<()> {
        self.is_outdated.store(true, Relaxed);
        let turn = self.turn();
        self.is_outdated.store(false, Relaxed);
        let Some(mut other) = turn else { return Ok(()) };
        *other = None;
        self.ownership.core.tasks.raise(Task::Tend);
        // Without a cut the replica is known to be damaged, and the shipper starts again.
        self.ownership
            .cut(owner, state, also)?
            .map_or(Ok(()), |cut| self.finish(owner, &cut, &|| Ok(())))
    }

    fn finish(&self, owner: &Owner, cut: &Cut, pause: &dyn Fn() -> Result<()>) -> Result<()> {
        owner.finish(cut, self.ownership.core.context.marks.features().to_vec(), self.now(), pause)
    }

    pub(super) fn tend(&self) {
        let core = &*self.ownership.core;
        let Some(owner) = self.ownership.owner().filter(|_| self.ownership.loss().is_none()) else {
            return;
        };
        let again =
            self.retry.rest(false).filter(|_| !core.options().manual).or_else(|| {
                match self.step(owner) {
                    Err(Error::Local(_)) if self.pause().is_err() => None,
                    result => {
                        self.retry.note(
                            result.as_ref().err().inspect(|error| self.ownership.heed(error)),
                        );
                        result.unwrap_or_else(|_| self.retry.rest(false).or(Some(Duration::ZERO)))
                    }
                }
            });
        again.inspect(|delay| core.tasks.raise_in(Task::Tend, *delay));
    }

    fn pause(&self) -> Result<()> {
        match self.ownership.core.tasks.is_stopping() || self.is_outdated.load(Relaxed) {
            true => Err(Error::Local("stopped".into())),
            false => Ok(()),
        }
    }

    fn step(&self, owner: &Owner) -> Result<Option<Duration>> {
        let core = &*self.ownership.core;
        let Some(mut turn) = self.turn() else { return Ok(None) };
        if let Some((cut, is_compact)) = &mut *turn {
            if !*is_compact {
                owner.compact(cut, &|blobs, take| {
                    self.pause()?;
                    // The collector may have moved them since the cut, or they may have left the disk.
                    let catalog = core.state.read().catalog.freeze();
                    blobs
                        .iter_mut()
                        .for_each(|(id, blob)| *blob = catalog.blob(*id).map_or(*blob, |it| it.0));
                    drop(catalog);
                    self.ownership.read_outbound(blobs, |id, blob, stored, is_sound| {
                        is_sound.then(|| take(id, blob, stored, true));
                    })
                })?;
                *is_compact = true;
            }
            owner.settle()?;
            if !owner.has_finished(cut) {
                self.finish(owner, cut, &|| self.pause())?;
            }
            *turn = None;
        }
        drop(turn);
        core.tasks.raise(Task::Ship);
        if !self.has_all_cold_blobs(owner) {
            return Ok(None);
        }
        let again =
            owner.collect(self.now(), self.ownership.link.keep_seconds, &|| self.pause())?;
        Ok(again.map(|time| self.time_until(time)))
    }

    /// After a lazy take-over of an earlier state, some are only in objects that are next to be collected.
    fn has_all_cold_blobs(&self, owner: &Owner) -> bool {
        let catalog = self.ownership.core.state.read().catalog.freeze();
        let has_all = self.had_all_cold_blobs.load(Relaxed)
            || catalog.cold_blobs().all(|(id, blob)| owner.find(id, &blob).is_some());
        self.had_all_cold_blobs.store(has_all, Relaxed);
        has_all
    }

    /// For a replica that has no room for the store's state: writes a checkpoint of its own newest one,
    /// so that its collector can free what neither needs. There is a gap.
    pub(super) fn relieve(&self, owner: &Owner) -> Result<()> {
        let Ownership { core, link, .. } = &*self.ownership;
        let (mut due, now) = (self.next_relief.lock(), self.now());
        if now < *due || owner.newest_whole().is_none() {
            return Ok(());
        }
        *due = now.plus_seconds(Owner::period_seconds(link.keep_seconds));
        let Restorable { catalog, stand, .. } = link.replica.newest_state()?;
        let present = core.state.read().catalog.freeze();
        self.write_now(owner, (catalog.freeze(), stand), Some(&present))
    }

    pub(super) fn error(&self) -> Option<Error> {
        self.retry.error()
    }
}
