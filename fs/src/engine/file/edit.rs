//! Everything that changes a file's bytes or size. All of it goes into a draft.

use std::ops::Range;

use keelfs_catalog::{Flags, InodeId, MAX_FILE_BYTES, Time};

use super::At;
use crate::drafts::{Draft, DraftId, Goal, HandleId, Piece, Published, Role, Target};
use crate::engine::Engine;
use crate::engine::growth::RoomSearch;
use crate::error::{Errno, Reply, Result, require};
use crate::event::Step;
use crate::state::State;
use crate::state::{Admission, Demand, Growth, WaitingChange};
use crate::state::{Cause, Waiter};
use keelfs_blobs::Slice;

/// How often a change waits for room that keeps seeming near.
const PATIENCE: u32 = 400;
const MAX_WRITE_BYTES: usize = 16 << 20;
/// What one `copy_file_range` shares at most, so that the lock is not held for long.
const MAX_COPY_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default)]
pub struct WriteMode {
    pub append: bool,
    /// The writer may not keep setuid and setgid.
    pub clear_privileges: bool,
    /// The kernel is writing back a mapped page, which never makes the file longer.
    pub from_mapping: bool,
    /// The write is answered once it is published and durable, as under `O_SYNC`.
    pub sync: bool,
}

/// What `fallocate` is to do with a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    Allocate { keep_size: bool },
    Zero { keep_size: bool },
    PunchHole,
}

enum Edit {
    Write(Slice, WriteMode),
    Allocate(Allocation),
    /// Pinned pieces, at their offsets in the target.
    Copy(Vec<(Range<u64>, Piece)>),
}

/// An edit as the pieces that it puts into a draft.
struct EditPlan {
    pieces: Vec<(Range<u64>, Piece)>,
    range: Range<u64>,
    extends: bool,
    mode: WriteMode,
    demand: Demand,
    growth: Growth,
}

impl State {
    /// Sets the size through `handle`, or by path. Returns the draft that has the change.
    pub(super) fn resize(
        &mut self,
        id: InodeId,
        handle: Option<HandleId>,
        size: u64,
        is_append: bool,
        clear_privileges: bool,
    ) -> Result<DraftId> {
        let draft = self.draft_to_change(id, handle)?;
        self.clear_privileges(id, clear_privileges)?;
        if size == 0 {
            self.note_readers(id);
        }
        self.change_draft(id, draft, handle, |draft, published, now| {
            draft.truncate(published, size, now, is_append);
        })?;
        self.note_freed_memory();
        Ok(draft)
    }

    /// `truncate` or `ftruncate`. Returns the draft that has the change.
    pub(crate) fn truncate(
        &mut self,
        at: At,
        size: u64,
        clear_privileges: bool,
        keep_failure: bool,
    ) -> Result<DraftId> {
        require(size <= MAX_FILE_BYTES, libc::EFBIG)?;
        let (_, id, _) = self.locate(at)?;
        let handle = match at {
            At::Handle(handle) => {
                self.files.get(id).and_then(|it| it.is_writer(handle).then_some(handle))
            }
            _ => None,
        };
        if let Some(handle) = handle.filter(|_| size == 0 && !keep_failure)
            && self.files.enter(id).start_over(handle)
        {
            self.begin_rewrite(id, handle, false)?;
        }
        self.resize(id, handle, size, false, clear_privileges)
    }

    /// As much of `range` as `from` has from `offset` on, and its pieces moved there.
    fn pieces_to_copy(
        &self,
        (from, offset): (At, u64),
        to: HandleId,
        range: Range<u64>,
    ) -> Result<(Range<u64>, Edit)> {
        let ((source, stack), (target, _)) = (self.stack(from)?, self.files.locate(to)?);
        // A cache frees its blobs with no thought for snapshots, so it shares none. A bucket that was
        // deleted may have been one.
        let (ours, theirs) = (target.volume(), source.volume());
        let keeps = self.locate(from)?.0.volume(theirs).is_some_and(|it| !it.policy.cache);
        require(ours == theirs || !self.is_cache(ours) && keeps, libc::EXDEV)?;
        let len = (range.end - range.start).min(stack.size.saturating_sub(offset));
        let shift = |at: u64| at - offset + range.start;
        let shared = self.pinned(&stack, offset..offset + len)?.into_iter();
        let pieces = shared.map(|(at, piece)| (shift(at.start)..shift(at.end), piece));
        Ok((range.start..range.start + len, Edit::Copy(pieces.collect())))
    }

    fn change_draft(
        &mut self,
        id: InodeId,
        draft: DraftId,
        handle: Option<HandleId>,
        change: impl FnOnce(&mut Draft, Published<'_>, Time),
    ) -> Result<()> {
        let published = self.catalog.live().tree(id).map(|tree| (tree, id));
        let now = self.context.clock.now();
        change(self.files.draft_mut(id, draft)?, published, now);
        self.trace(id, Step::Changed { mtime: now });
        self.files.enter(id).note_change(draft, handle);
        self.recharge(id);
        self.start_ticking();
        Ok(())
    }

    fn plan(
        &self,
        id: InodeId,
        draft: DraftId,
        mut range: Range<u64>,
        edit: &Edit,
    ) -> Result<EditPlan> {
        let file = self.files.get(id).ok_or(Errno::STALE)?;
        let draft = file.draft(draft).ok_or(Errno::STALE)?;
        let (contents, is_rewrite) = (draft.contents(), draft.role() == Role::Rewrite);
        let target = contents.stack(self.catalog.live().tree(id).map(|tree| (tree, id)));
        let (mut pieces, mut extends, mut mode) = (Vec::new(), true, WriteMode::default());
        match *edit {
            Edit::Write(ref slice, given) => {
                mode = given;
                if mode.from_mapping {
                    range.end = range.end.min(target.size).max(range.start);
                } else if mode.append && (is_rewrite || file.has_had_several_windows()) {
                    range = target.size..target.size.saturating_add(range.end - range.start);
                }
                pieces.push((range.clone(), Piece::Buffer(slice.part(0, range.end - range.start))));
            }
            Edit::Allocate(Allocation::Allocate { keep_size }) => {
                extends = !keep_size;
                target.each(range.clone(), |range, piece| {
                    pieces.extend(piece.is_hole().then_some((range, Piece::Zeros)));
                });
            }
            Edit::Allocate(Allocation::Zero { keep_size }) => {
                extends = !keep_size;
                pieces.push((range.clone(), Piece::Zeros));
            }
            Edit::Allocate(Allocation::PunchHole) => {
                extends = false;
                pieces.push((range.clone(), Piece::Hole));
            }
            Edit::Copy(ref shared) => {
                pieces.push((range.clone(), Piece::Hole));
                pieces.extend_from_slice(shared);
            }
        }
        require(range.end <= MAX_FILE_BYTES, libc::EFBIG)?;
        let flags = self.inode(id)?.attributes().flags;
        let only_adds = mode.append || matches!(edit, Edit::Allocate(Allocation::Allocate { .. }));
        let is_allowed =
            !flags.has(Flags::IMMUTABLE) && (only_adds || !flags.has(Flags::APPEND_ONLY));
        require(is_allowed || mode.from_mapping, libc::EPERM)?;

        let filled = pieces.iter().filter(|(_, piece)| !piece.is_hole());
        let growth_bytes =
            filled.map(|(at, _)| at.end - at.start - target.covered_bytes(at.clone())).sum();
        let demand = Demand {
            volume: id.volume(),
            growth_bytes,
            object_bytes: contents.covered_bytes() + growth_bytes,
            disk_bytes: match edit {
                Edit::Write(..) => Some(0),
                Edit::Allocate(Allocation::PunchHole) | Edit::Copy(_) => None,
                Edit::Allocate(_) => Some(growth_bytes),
            },
        };
        // A hole adds no extent unless it may split one, so a full store can still be punched.
        let is_covered = |at: u64| target.covered_bytes(at..at + 1) > 0;
        let may_split = || range.start > 0 && is_covered(range.start - 1) && is_covered(range.end);
        let only_frees = matches!(edit, Edit::Allocate(Allocation::PunchHole)) && !may_split();
        let growth = Growth::of_extents(id, if only_frees { 0 } else { 2 * pieces.len() });
        Ok(EditPlan { pieces, range, extends, mode, demand, growth })
    }

    fn carry_out(
        &mut self,
        id: InodeId,
        draft: DraftId,
        handle: HandleId,
        plan: EditPlan,
    ) -> Result<Range<u64>> {
        let EditPlan { pieces, range, extends, mode, .. } = plan;
        if !range.is_empty() {
            self.clear_privileges(id, mode.clear_privileges)?;
            let least_size = if extends { range.end } else { 0 };
            self.change_draft(id, draft, Some(handle), |draft, published, now| {
                draft.write(published, (pieces, least_size), now, mode.append);
            })?;
        }
        Ok(range)
    }

    /// A write that fails must not leave half a file in place of a whole one.
    pub(super) fn fail_edit(&mut self, id: InodeId, draft: DraftId, errno: Errno) {
        let is_whole = self.keeps_whole_files(id);
        let must_go = self.files.draft_mut(id, draft).is_ok_and(|draft| {
            draft.role() == Role::Rewrite
                || draft.has_emptied_the_file()
                || is_whole && draft.is_half_written()
        });
        if must_go {
            self.discard(id, draft, Cause::Refused(errno));
            self.advance(id);
        }
    }
}

impl Engine {
    /// Answers with the range that the bytes went to.
    pub fn write(
        &self,
        handle: HandleId,
        offset: u64,
        bytes: &[u8],
        mode: WriteMode,
        reply: impl Reply<Range<u64>>,
    ) {
        if bytes.len() > MAX_WRITE_BYTES {
            return reply(Err(Errno::INVALID));
        }
        self.context.metrics.written_bytes.inc_by(bytes.len() as u64);
        let edit = Edit::Write(Slice::new(bytes.to_vec(), &self.context.memory), mode);
        self.edit(handle, offset..offset.saturating_add(bytes.len() as u64), edit, PATIENCE, reply);
    }

    pub fn allocate(
        &self,
        handle: HandleId,
        offset: u64,
        len: u64,
        how: Allocation,
        reply: impl Reply<Range<u64>>,
    ) {
        self.edit(handle, offset..offset.saturating_add(len), Edit::Allocate(how), PATIENCE, reply);
    }

    /// Shares up to `len` bytes of a file with another, and answers with the range that got them.
    pub fn copy_range(
        &self,
        from: (At, u64),
        (handle, to_offset): (HandleId, u64),
        len: u64,
        reply: impl Reply<Range<u64>>,
    ) {
        let range = to_offset..to_offset.saturating_add(len.min(MAX_COPY_BYTES));
        let copy = self.lock().pieces_to_copy(from, handle, range);
        match copy {
            Ok((range, edit)) => self.edit(handle, range, edit, PATIENCE, reply),
            Err(errno) => reply(Err(errno)),
        }
    }

    fn edit(
        &self,
        handle: HandleId,
        range: Range<u64>,
        edit: Edit,
        patience: u32,
        reply: impl Reply<Range<u64>>,
    ) {
        let mut search = RoomSearch::default();
        let mut no_room = None;
        let (mut state, id, draft, plan, admission) = loop {
            let free_bytes = self.free_bytes_signed();
            let mut state = self.lock();
            let planned = state
                .require_writable()
                .and(self.require_caller())
                .and(state.files.locate(handle))
                .and_then(|(id, _)| {
                    let draft = state.draft_to_change(id, Some(handle))?;
                    Ok((id, draft, state.plan(id, draft, range.clone(), &edit)?))
                });
            let (id, draft, plan) = match planned {
                Ok(planned) => planned,
                Err(errno) => return state.outbox.answer(reply, Err(errno)),
            };
            let admission = state.admit(&plan.demand, free_bytes, patience > 0);
            match (admission, search.lack(self, &state, &plan.growth), no_room) {
                (Admission::Granted, Some(lack), None) => {
                    drop(state);
                    no_room = search.supply(self, lack, &plan.growth).err();
                }
                (Admission::Granted, Some(_), Some(errno)) => {
                    break (state, id, draft, plan, Admission::Refused(errno));
                }
                (admission, ..) => break (state, id, draft, plan, admission),
            }
        };
        match admission {
            Admission::Granted => {}
            Admission::Later => {
                let reply: Box<dyn Reply<Range<u64>>> = Box::new(reply);
                let engine = self.clone();
                let retry = Box::new(move |may_wait| {
                    let left = if may_wait { patience - 1 } else { 0 };
                    // However long that takes, all of history goes before a write finds the disk full.
                    let lacks_disk = || {
                        let free_bytes = engine.free_bytes_signed();
                        engine.state.read().lacks_disk(&plan.demand, free_bytes)
                    };
                    let renews = left == 0 && lacks_disk() && engine.shorten_history();
                    engine.edit(
                        handle,
                        range,
                        edit,
                        if renews { PATIENCE / 8 } else { left },
                        reply,
                    );
                });
                return state.wait_for_room(WaitingChange { demand: plan.demand, retry });
            }
            Admission::Refused(errno) => {
                // A failed `fallocate` has lost nothing, and programs use it to probe.
                if !matches!(edit, Edit::Allocate(_)) {
                    state.fail_edit(id, draft, errno);
                }
                return state.outbox.answer(reply, Err(errno));
            }
        }
        let is_sync = plan.mode.sync
            || state.inode(id).is_ok_and(|inode| inode.attributes().flags.has(Flags::SYNC));
        drop(edit);
        let range = match state.carry_out(id, draft, handle, plan) {
            Ok(range) => range,
            Err(errno) => return state.outbox.answer(reply, Err(errno)),
        };
        let len = range.end - range.start;
        let reply = move |result: Result<()>| reply(result.map(|()| range));
        if is_sync {
            let target = state.files.enter(id).target_of_close(handle).unwrap_or(Target::Shared);
            let waiter = Waiter::new(state.wait_until_safe(id), reply);
            return state.request(id, target, Goal::Publish, waiter);
        }
        state.stream_and_answer(id, draft, len, Box::new(reply));
    }
}
