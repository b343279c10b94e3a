//! The collector: deletes the data files that nothing needs, and has mostly dead ones rewritten.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_catalog::{FileId, VolumeId};
use keelfs_wal::{BLOCK_BYTES, remove_if_present};

use super::Pacer;
use super::admission::Waiter;
use super::plan::{Goal, Plan, Victim};
use crate::data::DataFile;
use crate::engine::Engine;
use crate::error::{Errno, StoreError};
use crate::progress::Progress;
use crate::state::State;
use crate::store::DATA;
use crate::tasks::Task;

/// The most that one pass copies.
const PASS_BYTES: u64 = 256 << 20;
/// A file is rewritten when more than one part in this many is dead: as a rule, when a writer
/// needs the room, and when the user asks.
const ROUTINE_SHARE: u64 = 2;
const SQUEEZE_SHARE: u64 = 16;
const VACUUM_SHARE: u64 = 64;
const RECHECK_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Collector {
    /// Finding what to rewrite reads the whole catalog, so routine passes are spaced out.
    rests_until: Option<Instant>,
    last_deleted: Option<Instant>,
    /// The fewest extents that there have been since fragments were last looked for.
    settled_extents: u64,
}

impl State {
    /// Takes the dead files out of the store, and lists those with a dead part above one `share`.
    fn survey(&mut self, share: u64) -> (Vec<FileId>, Vec<Victim>) {
        let Self { catalog, data, room, .. } = self;
        data.suspects.extend(catalog.blobs_mut().take_fallen());
        if std::mem::take(&mut room.suspect_all) {
            data.suspects.extend(data.files.keys());
        }
        let is_cache = catalog.live().volume(VolumeId::MAIN).is_some_and(|main| main.policy.cache);
        let suspect_share = if is_cache { share.max(SQUEEZE_SHARE) } else { share };
        let (mut dead, mut victims) = (Vec::new(), Vec::new());
        data.suspects.retain(|id| {
            let Some(file) = data.files.get(id) else { return false };
            let usage = catalog.blobs().usage(*id);
            let victim = Victim { file: *id, bytes: file.len(), needed_bytes: usage.live_bytes };
            // A new holder can come only from the catalog or from another holder.
            if Arc::strong_count(file) > 1 {
                return file.is_growing()
                    || usage.stored_bytes == 0
                    || victim.is_worth(suspect_share);
            }
            if usage.stored_bytes == 0 {
                data.bytes -= victim.bytes;
                data.files.remove(id);
                dead.push(*id);
                return false;
            }
            victims.extend(victim.is_worth(share).then_some(victim));
            victim.is_worth(suspect_share)
        });
        (dead, victims)
    }

    fn has_pinned_suspects(&self) -> bool {
        let mut files = self.data.suspects.iter().filter_map(|id| self.data.files.get(id));
        files.any(|file| Arc::strong_count(file) > 1 && !file.is_growing())
    }

    fn extent_count(&self) -> u64 {
        self.catalog.live().volumes().map(|(_, volume)| volume.tree.extent_count()).sum()
    }
}

impl Engine {
    /// Deletes dead files, and returns the bytes freed and the files that are worth rewriting.
    fn reap(&self, collector: &mut Collector, share: u64) -> io::Result<(u64, Vec<Victim>)> {
        let store = &self.context.store;
        while self.lock().catalog.has_dying_buckets() && !self.tasks.is_stopping() {
            let tree = self.lock().catalog.release_dying(2048);
            drop(tree);
        }
        let mut state = self.lock();
        let before_bytes = state.data.bytes;
        let (dead, victims) = state.survey(share);
        let (lsn, freed_bytes) = (state.journal.last_change, before_bytes - state.data.bytes);
        // They count until they are gone, or a cache would take new bytes in their place too soon.
        state.data.bytes += freed_bytes;
        drop(state);
        if dead.is_empty() {
            return Ok((0, victims));
        }

        // Tombstone first.
        let deleted = self.make_witnessed(lsn).map_err(io::Error::from).and_then(|()| {
            dead.iter().try_for_each(|&id| {
                self.context.files.close(id);
                // A file that was never written to would otherwise be made later, along with others.
                let _unmade = self.context.files.make(id, &*store.disk);
                remove_if_present(&*store.disk, &DataFile::path(id))
            })
        });
        self.lock().data.bytes -= freed_bytes;
        self.context.metrics.collector_freed_bytes.inc_by(freed_bytes);
        collector.last_deleted = Some(Instant::now());
        deleted.map(|()| (freed_bytes, victims))
    }

    /// One pass: deletes, rewrites, and deletes what that emptied. Returns the bytes freed, less
    /// those written, and whether work is left.
    fn pass(
        &self,
        collector: &mut Collector,
        mut goal: Goal,
        pacer: &mut Pacer<'_>,
    ) -> io::Result<(u64, bool)> {
        let (reaped_bytes, victims) = self.reap(collector, goal.share)?;
        goal.gain_bytes = goal.gain_bytes.saturating_sub(reaped_bytes);
        if (victims.is_empty() || goal.gain_bytes == 0) && !goal.merge_fragments {
            return Ok((reaped_bytes, false));
        }
        let store = &self.context.store;
        // Of the reserve, the collector has only a pack's worth: the rest keeps the log going.
        let spare_bytes = store.reserve.held_bytes().saturating_sub(2 * store.header.segment_bytes);
        let lent_bytes = spare_bytes.min(self.context.geometry.pack_bytes);
        goal.room_bytes = (store.disk.space()?.free_bytes + lent_bytes) / 16 * 15;
        goal.copy_bytes = goal.copy_bytes.min(goal.room_bytes);

        let started = Instant::now();
        let (catalog, views, lsn) = {
            let mut state = self.lock();
            (state.catalog.freeze(), state.open_read_views(), state.journal.last_change)
        };
        let plan = Plan::make(&catalog, &views, victims, &goal, &self.context);
        collector.rests_until =
            Some(Instant::now() + (started.elapsed() * 8).max(RECHECK_AFTER / 4));
        let mut state = self.lock();
        let is_swept = state.catalog.sweep(&catalog, &plan.unheld);
        plan.settled
            .iter()
            .filter(|_| is_swept)
            .for_each(|file| _ = state.data.suspects.remove(file));
        drop(state);
        drop(catalog);

        // What is read must have left the packs' queue.
        self.make_durable(lsn)?;
        let written_bytes = self.compact(&plan, pacer);
        // If the copy failed, this deletes what it wrote.
        let freed_bytes = reaped_bytes + self.reap(collector, goal.share)?.0;
        Ok((freed_bytes.saturating_sub(written_bytes?), plan.is_partial || !is_swept))
    }

    fn goal(&self, share: u64, gain_bytes: u64) -> Goal {
        // A cache holds the copy beside the original until the pass ends, so its passes are small.
        let cache_bytes = self.lock().policy(VolumeId::MAIN).limit_bytes;
        let copy_bytes = cache_bytes.map_or(PASS_BYTES, |limit| self.small_pass_bytes(limit));
        Goal { share, gain_bytes, copy_bytes, room_bytes: 0, merge_fragments: false }
    }

    fn small_pass_bytes(&self, store_bytes: u64) -> u64 {
        (store_bytes / 32).max(self.context.geometry.pack_bytes).min(PASS_BYTES)
    }

    pub(crate) fn collect(&self) {
        let waiting = std::mem::take(&mut self.lock().room.waiting);
        if !waiting.is_empty() {
            return self.make_room(waiting);
        }
        let mut collector = self.collector.lock();
        if self.context.store.latch.reason().is_none()
            && let Err(error) = self.collect_routinely(&mut collector)
            && !self.tasks.is_stopping()
        {
            log::warn!("the collector had to stop: {error}");
        }
        if self.lock().has_pinned_suspects() {
            self.tasks.raise_in(Task::Collect, RECHECK_AFTER);
        }
        self.refill_reserve();
    }

    fn collect_routinely(&self, collector: &mut Collector) -> io::Result<()> {
        let (overflow_bytes, extents, is_idle, is_behind, needed_bytes) = {
            let state = self.lock();
            let usage = state.catalog.blobs().total();
            let overflow_bytes =
                if state.overflow_bytes(96) > 0 { state.overflow_bytes(93) } else { 0 };
            let needed_bytes = usage.live_bytes + usage.retired_bytes;
            let is_behind = state.data.bytes > 2 * needed_bytes;
            (overflow_bytes, state.extent_count(), state.journal.is_idle(), is_behind, needed_bytes)
        };
        if overflow_bytes > 0 {
            let goal = self.goal(SQUEEZE_SHARE, overflow_bytes);
            return self.pass(collector, goal, &mut Pacer::urgent(self, None)).map(drop);
        }
        collector.settled_extents = collector.settled_extents.min(extents);
        let grown = extents - collector.settled_extents;
        let merge_fragments = is_idle && grown >= Plan::FRAGMENTS as u64 + extents / 16;
        let rest =
            collector.rests_until.and_then(|until| until.checked_duration_since(Instant::now()));
        if let Some(rest) = rest.filter(|_| !self.options().manual) {
            if !self.reap(collector, ROUTINE_SHARE)?.1.is_empty() || merge_fragments {
                self.tasks.raise_in(Task::Collect, rest);
            }
            return Ok(());
        }
        let mut goal = Goal { merge_fragments, ..self.goal(ROUTINE_SHARE, u64::MAX) };
        if !is_idle {
            // The copy gives way to writers, and the files that they leave dead stay until it ends.
            goal.copy_bytes = goal.copy_bytes.min(self.small_pass_bytes(needed_bytes));
        }
        let stoppable = Progress::default();
        let mut pacer =
            if is_behind { Pacer::urgent(self, Some(&stoppable)) } else { Pacer::gentle(self) };
        if self.pass(collector, goal, &mut pacer)?.1 {
            self.tasks.raise(Task::Collect);
        } else if merge_fragments {
            collector.settled_extents = self.lock().extent_count();
        }
        Ok(())
    }

    /// Frees what can be freed at once, for someone who has found the disk full.
    pub(crate) fn reclaim_now(&self) -> bool {
        self.collect_now() || self.give_way()
    }

    fn collect_now(&self) -> bool {
        let mut collector = self.collector.lock();
        let mut freed_bytes =
            self.reap(&mut collector, ROUTINE_SHARE).map_or(0, |(bytes, _)| bytes);
        if freed_bytes == 0 {
            let mut state = self.lock();
            state.room.suspect_all |= !state.is_cache(VolumeId::MAIN);
            let is_dead = |file| state.catalog.blobs().usage(file).stored_bytes == 0;
            if state.packs.open_file().is_some_and(is_dead) {
                state.packs.retire_open();
            }
            drop(state);
            let goal = self.goal(SQUEEZE_SHARE, 4 * self.context.geometry.pack_bytes);
            match self.pass(&mut collector, goal, &mut Pacer::urgent(self, None)) {
                Ok((bytes, _)) => freed_bytes = bytes,
                Err(error) => log::warn!("the collector had to stop: {error}"),
            }
        }
        if freed_bytes > 0 && self.free_bytes() == 0 {
            // The host hands freed blocks out again only once its journal has committed. A failure
            // has tripped the latch.
            let _failed = self.context.store.disk.sync_folder(DATA);
        }
        self.refill_reserve();
        freed_bytes > 0
    }

    /// Runs a write to a data file, and again after each reclaim while it finds the disk full. This
    /// is how a quota shows, which the host's count of free space knows nothing of.
    pub(crate) fn with_room<T>(&self, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut has_freed = true;
        loop {
            match write() {
                Err(error) if has_freed && Errno::of_host(&error).is_full() => {
                    has_freed = self.reclaim_now()
                }
                result => return result,
            }
        }
    }

    pub(crate) fn reap_at_close(&self) -> io::Result<()> {
        self.reap(&mut self.collector.lock(), ROUTINE_SHARE).map(drop)
    }

    /// Evicts and collects for writers that are waiting, and has them try again.
    fn make_room(&self, waiting: Vec<Waiter>) {
        let mut demands: Vec<_> = waiting.iter().map(|waiter| waiter.demand).collect();
        demands.sort_by_key(|demand| (demand.volume, u64::MAX - demand.growth_bytes));
        demands.dedup_by_key(|demand| demand.volume);
        demands.retain(|demand| self.lock().is_cache(demand.volume));
        let mut has_freed = false;
        for demand in &demands {
            has_freed |= self.evict(demand.volume, demand.growth_bytes, 0);
        }
        let lacks_disk = || {
            let free_bytes = self.free_bytes_signed();
            waiting.iter().any(|waiter| self.lock().lacks_disk(&waiter.demand, free_bytes))
        };
        if lacks_disk() {
            // Bytes that wait for a pack count twice: in memory, and as that pack's room.
            self.commit_round();
        }
        if lacks_disk() {
            has_freed |= self.collect_now();
            for demand in demands.iter().filter(|_| !has_freed).collect::<Vec<_>>() {
                let least_bytes =
                    demand.growth_bytes.max(self.lock().load_bytes(demand.volume) / 64);
                has_freed |= self.evict(demand.volume, 0, least_bytes.max(BLOCK_BYTES as u64));
            }
        }
        let is_settling = !has_freed && self.is_settling();
        // Unfinished files go last, after garbage and what caches can fetch again.
        has_freed = has_freed || !is_settling && lacks_disk() && self.give_way();
        if is_settling && !self.options().manual {
            std::thread::sleep(Duration::from_millis(5));
        }
        let free_bytes = self.free_bytes_signed();
        for Waiter { demand, retry } in waiting {
            // Room that has come by itself may go to another writer first, and then more can come.
            let state = self.lock();
            let fits = !state.lacks_disk(&demand, free_bytes)
                && !state.exceeds_limit(demand.volume, demand.growth_bytes);
            drop(state);
            retry(self, has_freed || is_settling || fits);
        }
        self.tasks.raise(Task::Collect);
    }

    /// Whether room may be about to come by itself.
    fn is_settling(&self) -> bool {
        let is_recent =
            |at: Instant| !self.options().manual && at.elapsed() < Duration::from_millis(100);
        let has_just_deleted = self.collector.lock().last_deleted.is_some_and(is_recent);
        let state = self.lock();
        let is_leaving = state.catalog.live().volumes().any(|(id, _)| state.leaving_bytes(id) > 0);
        has_just_deleted || is_leaving || state.pipeline.is_busy() || state.packs.has_queue()
    }

    /// Collects all that can be collected now and writes a checkpoint. Returns the bytes freed.
    pub fn vacuum(&self, progress: &Progress) -> Result<u64, StoreError> {
        let store = &self.context.store;
        let before_bytes = {
            let mut state = self.lock();
            state.require_writable().map_err(|why| StoreError::refused("vacuum", why))?;
            state.packs.retire_open();
            state.room.suspect_all = true;
            state.data.bytes - state.packs.room_bytes()
        };
        let pacer = || Pacer::urgent(self, Some(progress));
        let vacuumed = (|| {
            self.run_queued_jobs();
            self.commit_round();
            let mut collector = self.collector.lock();
            let goal = Goal { merge_fragments: true, ..self.goal(VACUUM_SHARE, u64::MAX) };
            // Writers can keep making garbage, so the passes are bounded by what there is now.
            for _ in 0..=before_bytes / goal.copy_bytes * 2 + 2 {
                if self.pass(&mut collector, goal, &mut pacer())? == (0, false) {
                    break;
                }
            }
            drop(collector);
            self.checkpoint(pacer())
        })();
        match vacuumed {
            Err(_) if progress.is_cancelled() => {
                Err(StoreError::Cancelled { store: store.label.clone() })
            }
            Err(error) => Err(store.failed("vacuum")(error)),
            Ok(()) => {
                let state = self.lock();
                Ok(before_bytes.saturating_sub(state.data.bytes - state.packs.room_bytes()))
            }
        }
    }
}
