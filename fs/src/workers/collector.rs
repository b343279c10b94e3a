//! The collector: deletes the data files that nothing needs, and has mostly dead ones rewritten.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_blobs::{Condemned, FileUse};
use keelfs_catalog::{FileId, Frozen, VolumeId};
use parking_lot::Mutex;

use super::compaction::compact;
use super::compression::{compress, untried_files};
use super::plan::{PassGoal, Plan, Victim};
use super::survey::Survey;
use super::{Committer, Core, Pacer, STRIDE};
use crate::error::Errno;
use crate::folder::DATA;
use crate::maps::Map;
use crate::progress::Progress;
use crate::settings::COMPRESS_FROM;
use crate::tasks::Task;

/// The most that one pass copies.
const PASS_BYTES: u64 = 256 << 20;
/// A file is rewritten when more than one part in this many is dead: as a rule, when a writer
/// needs the room, and when the user asks.
const ROUTINE_SHARE: u64 = 2;
const SQUEEZE_SHARE: u64 = 16;
const VACUUM_SHARE: u64 = 64;
/// Dead bytes that wait to be shipped may take one part in this many of the disk.
const HELD_SHARE: u64 = 10;
/// The collector remembers this many of its own files. One that it forgets may be copied once in vain.
const MOST_OUTPUTS: usize = 4096;
pub(super) const RECHECK_AFTER: Duration = Duration::from_secs(1);

/// What the collector remembers from one pass to the next.
#[derive(Default)]
struct Memo {
    /// The stored bytes that it has moved into each file.
    outputs: Map<FileId, u64>,
    /// Finding what to rewrite reads the whole catalog, so routine passes are spaced out.
    rests_until: Option<Instant>,
    last_deleted: Option<Instant>,
    /// The fewest extents that there have been since fragments were last looked for.
    settled_extents: u64,
    /// No earlier data file is left to be compressed unasked.
    next_to_compress: Option<FileId>,
    /// The retired cold bytes, the snapshots and the number of views when they were last swept.
    swept_cold: (u64, Vec<u64>, usize),
    /// As `rests_until`, for those two jobs.
    chores_rest_until: Option<Instant>,
}

pub(crate) struct Collector {
    core: Arc<Core>,
    committer: Arc<Committer>,
    /// Held through a pass. No one else deletes data files, so a pass's sources stay meanwhile.
    memo: Mutex<Memo>,
}

impl Collector {
    pub(crate) fn new(core: Arc<Core>, committer: Arc<Committer>) -> Self {
        Self { core, committer, memo: Mutex::default() }
    }

    /// Deletes dead files, and returns the bytes freed and the files that are worth rewriting.
    fn reap(&self, memo: &mut Memo, share: u64) -> io::Result<(u64, Vec<Victim>)> {
        let core = &*self.core;
        while core.state.read().catalog.has_dying() && !core.tasks.is_stopping() {
            // Bound to a name, so that it is freed after the lock is released.
            let _rows = core.state.stride().catalog.release_dying(STRIDE);
        }
        let Survey { dead, victims } = Survey::take(core, share, share.max(SQUEEZE_SHARE));
        if dead.is_empty() {
            return Ok((0, victims));
        }

        // Tombstone first.
        let freed_bytes = dead.iter().map(Condemned::bytes).sum();
        let last_change = core.state.read().journal.last_change();
        let deleted = self.committer.make_witnessed(last_change).map_err(io::Error::from).and_then(
            |witnessed| {
                dead.into_iter().try_for_each(|file| core.blob_writer.delete(file, witnessed))
            },
        );
        core.state.hold().placement.note_deleted(freed_bytes);
        core.context.metrics.collector_freed_bytes.inc_by(freed_bytes);
        memo.last_deleted = Some(Instant::now());
        deleted.map(|()| (freed_bytes, victims))
    }

    /// One pass: deletes, rewrites, and deletes what that emptied. Returns the bytes freed, less
    /// those written, and whether work is left.
    fn pass(
        &self,
        memo: &mut Memo,
        mut goal: PassGoal,
        pacer: &mut Pacer<'_>,
    ) -> io::Result<(u64, bool)> {
        let (core, folder) = (&*self.core, &self.core.folder);
        let (reaped_bytes, victims) = self.reap(memo, goal.share)?;
        goal.gain_bytes = goal.gain_bytes.saturating_sub(reaped_bytes);
        if (victims.is_empty() || goal.gain_bytes == 0) && !goal.merge_fragments {
            return Ok((reaped_bytes, false));
        }
        // Of the reserve, the collector has only a pack's worth: the rest keeps the log going.
        let spare_bytes =
            folder.reserve.held_bytes().saturating_sub(2 * folder.header.segment_bytes);
        let lent_bytes = spare_bytes.min(core.context.geometry.pack_bytes);
        goal.room_bytes = (folder.disk.space()?.free_bytes + lent_bytes) / 16 * 15;
        goal.copy_bytes = goal.copy_bytes.min(goal.room_bytes);

        let started = Instant::now();
        let (catalog, views, lsn) = {
            let state = core.state.read();
            (state.catalog.freeze(), state.catalog.read_views(), state.journal.last_change())
        };
        let plan = Plan::make(&catalog, &views, (victims, &memo.outputs), &goal, core);
        memo.rests_until = Some(Instant::now() + (started.elapsed() * 8).max(RECHECK_AFTER / 4));
        let is_swept = self.sweep(&catalog, &plan);
        drop(catalog);

        // What is read must have left the packs' queue.
        self.committer.make_durable(lsn)?;
        let written_bytes = compact(core, &plan, pacer);
        self.note_outputs(memo, &plan);
        // If the copy failed, this deletes what it wrote.
        let freed_bytes = reaped_bytes + self.reap(memo, goal.share)?.0;
        Ok((freed_bytes.saturating_sub(written_bytes?), plan.is_partial || !is_swept))
    }

    /// Unless a blob has died on its way, the files that `plan` has filled hold no garbage.
    fn note_outputs(&self, memo: &mut Memo, plan: &Plan) {
        let catalog = self.core.state.read().catalog.freeze();
        let mut outputs = Map::<FileId, u64>::default();
        for (id, old) in &plan.moves {
            let Some((new, _)) = catalog.blob(*id).filter(|(new, _)| new.place != old.place) else {
                return;
            };
            *outputs.entry(new.place.file()).or_default() +=
                self.core.blob_reader.codec().stored_bytes(&new);
        }
        if memo.outputs.len() > MOST_OUTPUTS {
            memo.outputs.clear();
        }
        memo.outputs.extend(outputs);
    }

    /// Takes the blobs that nothing holds out of the table. False if the plan has become outdated.
    fn sweep(&self, catalog: &Frozen, plan: &Plan) -> bool {
        let hold = || self.core.state.stride();
        let mut strides = plan.unheld.chunks(STRIDE).chain([&[][..]]);
        let is_swept = strides.all(|blobs| hold().catalog.sweep(catalog, blobs));
        for files in plan.settled.chunks(STRIDE).filter(|_| is_swept) {
            let mut state = hold();
            files.iter().for_each(|file| state.placement.clear_suspicion(*file));
        }
        is_swept
    }

    fn goal(&self, share: u64, gain_bytes: u64) -> PassGoal {
        // A cache holds the copy beside the original until the pass ends, so its passes are small.
        let cache_bytes = self.core.state.read().policy(VolumeId::MAIN).limit_bytes;
        let copy_bytes = cache_bytes.map_or(PASS_BYTES, |limit| self.small_pass_bytes(limit));
        PassGoal { share, gain_bytes, copy_bytes, room_bytes: 0, merge_fragments: false }
    }

    fn small_pass_bytes(&self, store_bytes: u64) -> u64 {
        (store_bytes / 32).max(self.core.context.geometry.pack_bytes).min(PASS_BYTES)
    }

    /// The work that is done unasked.
    pub(crate) fn collect(&self) {
        let (core, mut memo) = (&*self.core, self.memo.lock());
        if core.context.latch.reason().is_none()
            && let Err(error) =
                self.collect_routinely(&mut memo).and_then(|()| self.do_chores(&mut memo))
            && !core.tasks.is_stopping()
        {
            log::warn!("the collector had to stop: {error}");
        }
        let disk_bytes = core.folder.disk.space().map_or(u64::MAX, |space| space.total_bytes);
        let mut state = core.state.hold();
        let is_held = |file: &FileUse| file.is_pinned || state.is_held_for_replica(file.id);
        let has_held_garbage =
            state.placement.suspects(FileId(0)).any(|file| is_held(&file) && !file.is_growing);
        state.bound_held_garbage(disk_bytes / HELD_SHARE);
        drop(state);
        if has_held_garbage {
            core.tasks.raise_in(Task::Collect, RECHECK_AFTER);
        }
        core.refill_reserve();
        if core.is_disk_short() && core.shorten_history() {
            core.tasks.raise(Task::Collect);
        }
    }

    fn collect_routinely(&self, memo: &mut Memo) -> io::Result<()> {
        let core = &*self.core;
        let (overflow_bytes, is_idle, is_behind, needed_bytes) = {
            let state = core.state.read();
            let overflow_bytes =
                if state.overflow_bytes(96) > 0 { state.overflow_bytes(93) } else { 0 };
            let needed_bytes = state.catalog.blobs().local().needed_bytes();
            let is_behind = state.placement.bytes() > 2 * needed_bytes;
            (overflow_bytes, state.journal.is_idle(), is_behind, needed_bytes)
        };
        if overflow_bytes > 0 {
            let goal = self.goal(SQUEEZE_SHARE, overflow_bytes);
            return self.pass(memo, goal, &mut Pacer::urgent(core, None)).map(drop);
        }
        let extents = self.extent_count();
        memo.settled_extents = memo.settled_extents.min(extents);
        let grown = extents - memo.settled_extents;
        let merge_fragments = is_idle
            && !core.options().is_follower()
            && grown >= Plan::FRAGMENTS as u64 + extents / 16;
        let rest = memo.rests_until.and_then(|until| until.checked_duration_since(Instant::now()));
        if let Some(rest) = rest.filter(|_| !core.options().manual) {
            if !self.reap(memo, ROUTINE_SHARE)?.1.is_empty() || merge_fragments {
                core.tasks.raise_in(Task::Collect, rest);
            }
            return Ok(());
        }
        let mut goal = PassGoal { merge_fragments, ..self.goal(ROUTINE_SHARE, u64::MAX) };
        if !is_idle {
            // The copy gives way to writers, and the files that they leave dead stay until it ends.
            goal.copy_bytes = goal.copy_bytes.min(self.small_pass_bytes(needed_bytes));
        }
        let stoppable = Progress::default();
        let mut pacer =
            if is_behind { Pacer::urgent(core, Some(&stoppable)) } else { Pacer::gentle(core) };
        if self.pass(memo, goal, &mut pacer)?.1 {
            core.tasks.raise(Task::Collect);
        } else if merge_fragments {
            memo.settled_extents = self.extent_count();
        }
        Ok(())
    }

    /// Compresses what has been written, and sweeps the cold blobs. Each reads the whole catalog.
    fn do_chores(&self, memo: &mut Memo) -> io::Result<()> {
        let (core, started) = (&*self.core, Instant::now());
        if !core.options().compresses()
            && core.state.read().catalog.blobs().cold().retired_bytes == 0
        {
            return Ok(());
        }
        let rest = memo.chores_rest_until.and_then(|until| until.checked_duration_since(started));
        if let Some(rest) = rest.filter(|_| !core.options().manual) {
            core.tasks.raise_in(Task::Collect, rest);
            return Ok(());
        }
        self.sweep_cold(memo);
        memo.chores_rest_until = Some(Instant::now() + (started.elapsed() * 8).max(RECHECK_AFTER));
        let from =
            COMPRESS_FROM.get(&core.state.read().catalog).filter(|_| core.options().compresses());
        if let Some(first) = memo.next_to_compress.or(from.map(FileId))
            && self.compress_some(memo, first, &mut Pacer::gentle(core))?
        {
            memo.chores_rest_until = None;
            core.tasks.raise(Task::Collect);
        }
        Ok(())
    }

    /// Takes out the cold blobs that their last snapshot has let go of. No data file brings them to notice.
    fn sweep_cold(&self, memo: &mut Memo) {
        let state = self.core.state.read();
        let (retired_bytes, views) =
            (state.catalog.blobs().cold().retired_bytes, state.catalog.read_views());
        let now = (
            retired_bytes,
            state.catalog.snapshots().iter().map(|it| it.lsn).collect(),
            views.len(),
        );
        if retired_bytes > 0 && now != memo.swept_cold {
            let catalog = state.catalog.freeze();
            drop(state);
            let plan = Plan { unheld: catalog.unheld(&catalog.held(&views)), ..Plan::default() };
            if self.sweep(&catalog, &plan) {
                memo.swept_cold = now;
            }
        }
    }

    /// One pass over the files from `first` on. True if more is left.
    fn compress_some(
        &self,
        memo: &mut Memo,
        first: FileId,
        pacer: &mut Pacer<'_>,
    ) -> io::Result<bool> {
        let core = &*self.core;
        // The copies lie beside the originals until the pass ends.
        let room_bytes =
            core.options().local_limit().unwrap_or(u64::MAX).min(core.free_bytes()) / 8;
        let most_bytes = self.goal(ROUTINE_SHARE, 0).copy_bytes.min(room_bytes).min(PASS_BYTES / 4);
        let (files, again, has_more) = untried_files(core, first, most_bytes);
        if !files.is_empty() {
            let compressed = compress(core, &self.committer, &files, pacer);
            self.reap(memo, ROUTINE_SHARE).and(compressed)?;
        }
        memo.next_to_compress = Some(again);
        Ok(has_more && !files.is_empty())
    }

    fn extent_count(&self) -> u64 {
        let state = self.core.state.read();
        state.catalog.live().volumes().map(|(_, volume)| volume.tree.extent_count()).sum()
    }

    /// Frees the garbage that can be freed at once, for someone who has found the disk full.
    pub(crate) fn collect_now(&self) -> bool {
        let (core, mut memo) = (&*self.core, self.memo.lock());
        if core.is_closed() {
            return false;
        }
        let mut freed_bytes = self.reap(&mut memo, ROUTINE_SHARE).map_or(0, |(bytes, _)| bytes);
        if freed_bytes == 0 {
            let mut state = core.state.hold();
            if !state.is_cache(VolumeId::MAIN) {
                state.room.suspect_all_files();
            }
            let is_dead = |file| state.catalog.blobs().usage(file).stored_bytes == 0;
            if state.placement.packs().open_file().is_some_and(is_dead) {
                state.placement.packs_mut().retire_open();
            }
            state.bound_held_garbage(0);
            drop(state);
            let goal = self.goal(SQUEEZE_SHARE, 4 * core.context.geometry.pack_bytes);
            match self.pass(&mut memo, goal, &mut Pacer::urgent(core, None)) {
                Ok((bytes, _)) => freed_bytes = bytes,
                Err(error) => log::warn!("the collector had to stop: {error}"),
            }
        }
        if freed_bytes > 0 && core.free_bytes() == 0 {
            // The host hands freed blocks out again only once its journal has committed. A failure
            // has tripped the latch.
            let _failed = core.folder.disk.sync_folder(DATA);
        }
        core.refill_reserve();
        freed_bytes > 0
    }

    /// The same, or else has unfinished files give way.
    pub(crate) fn reclaim_now(&self) -> bool {
        self.collect_now() || self.core.give_way()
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

    pub(crate) fn delete_dead_files(&self) -> io::Result<()> {
        self.reap(&mut self.memo.lock(), ROUTINE_SHARE).map(drop)
    }

    /// Runs `work` between two passes, so that no data file is deleted meanwhile.
    pub(crate) fn without_collecting<T>(&self, work: impl FnOnce() -> T) -> T {
        let _memo = self.memo.lock();
        work()
    }

    /// Returns once any pass that is under way has ended.
    pub(crate) fn await_idle(&self) {
        drop(self.memo.lock());
    }

    /// Whether the host may still be freeing what was deleted.
    pub(crate) fn has_just_deleted(&self) -> bool {
        let is_recent = |at: Instant| at.elapsed() < Duration::from_millis(100);
        self.memo.lock().last_deleted.is_some_and(is_recent) && !self.core.options().manual
    }

    /// Collects all that can be collected of data files that hold `filled_bytes`.
    pub(crate) fn vacuum(&self, filled_bytes: u64, progress: &Progress) -> io::Result<()> {
        let mut memo = self.memo.lock();
        let goal = PassGoal { merge_fragments: true, ..self.goal(VACUUM_SHARE, u64::MAX) };
        // Writers can keep making garbage, so the passes are bounded by what there is now.
        for _ in 0..=filled_bytes / goal.copy_bytes * 2 + 2 {
            let pacer = &mut Pacer::urgent(&self.core, Some(progress));
            if self.pass(&mut memo, goal, pacer)? == (0, false) {
                break;
            }
        }
        self.sweep_cold(&mut memo);
        let (mut first, end) = (FileId(0), self.core.state.read().placement.next_file());
        let pacer = &mut Pacer::urgent(&self.core, Some(progress));
        while self.core.options().compresses()
            && first < end
            && self.compress_some(&mut memo, first, pacer)?
        {
            first = untried_files(&self.core, first, 1).0.first().copied().unwrap_or(end);
        }
        Ok(())
    }
}
