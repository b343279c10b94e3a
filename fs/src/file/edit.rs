//! Everything that changes a file's bytes or size. All of it goes into a draft.

use std::ops::Range;

use keelfs_catalog::{Flags, InodeId, MAX_FILE_BYTES};

use super::pieces::Piece;
use super::{At, DraftKey, HandleId, Publish};
use crate::data::Slice;
use crate::engine::Engine;
use crate::error::{Errno, Reply, Result, require};
use crate::space::{Admission, Demand};
use crate::state::State;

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
    Copy { from: At, offset: u64 },
}

/// An edit as the pieces that it puts into a draft.
struct Plan {
    pieces: Vec<(Range<u64>, Piece)>,
    range: Range<u64>,
    extends: bool,
    mode: WriteMode,
}

impl State {
    /// Sets a draft's size.
    pub(crate) fn resize(
        &mut self,
        key: DraftKey,
        size: u64,
        is_append: bool,
        clear_privileges: bool,
    ) -> Result<()> {
        self.clear_privileges(key.inode, clear_privileges)?;
        let draft = self.drafts.get_mut(&key).ok_or(Errno::STALE)?;
        draft.truncate(self.catalog.live(), size);
        draft.mark_changed(self.context.clock.now(), is_append);
        self.leave_to_appenders(key);
        self.recharge(key);
        self.relieve_memory();
        Ok(())
    }

    /// Truncates through a handle, or else by path. Returns the draft, and a publish is the
    /// caller's to start if no writer is open to do it.
    pub(crate) fn truncate(
        &mut self,
        inode: InodeId,
        handle: Option<HandleId>,
        size: u64,
        clear_privileges: bool,
    ) -> Result<DraftKey> {
        require(size <= MAX_FILE_BYTES, libc::EFBIG)?;
        let key = match handle.and_then(|id| self.handles.get_mut(id)).filter(|h| h.is_writable) {
            // Nothing that was discarded is missed in a file that starts from empty again.
            Some(handle) if size == 0 => {
                handle.failure = None;
                handle.key
            }
            Some(handle) => handle.failure.map_or(Ok(handle.key), Err)?,
            None => self.shared_draft(inode)?,
        };
        self.resize(key, size, false, clear_privileges)?;
        Ok(key)
    }

    fn plan(&self, key: DraftKey, mut range: Range<u64>, edit: &Edit) -> Result<Plan> {
        let draft = self.drafts.get(&key).ok_or(Errno::STALE)?;
        let (mut pieces, mut extends, mut mode) = (Vec::new(), true, WriteMode::default());
        match *edit {
            Edit::Write(ref slice, given) => {
                mode = given;
                if mode.append && key.owner.is_some() {
                    range = draft.size..draft.size + (range.end - range.start);
                } else if mode.from_mapping {
                    range.end = range.end.min(draft.size).max(range.start);
                }
                pieces.push((range.clone(), Piece::Buffer(slice.part(0, range.end - range.start))));
            }
            Edit::Allocate(Allocation::Allocate { keep_size }) => {
                extends = !keep_size;
                draft.stack(self.catalog.live()).each(range.clone(), |range, piece| {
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
            Edit::Copy { from, offset } => {
                // A cache frees its blobs with no thought for snapshots, so it shares none. A
                // bucket that was deleted may have been one.
                let ((view, ..), (source, stack)) = (self.locate(from)?, self.stack(from)?);
                let (ours, theirs) = (key.inode.volume(), source.volume());
                let keeps = |volume| view.volume(volume).is_some_and(|it| !it.policy.cache);
                require(ours == theirs || !self.is_cache(ours) && keeps(theirs), libc::EXDEV)?;
                let len = (range.end - range.start).min(stack.size.saturating_sub(offset));
                range.end = range.start + len;
                pieces.push((range.clone(), Piece::Hole));
                let shift = |at: u64| at - offset + range.start;
                let shared = self.pinned(&stack, offset..offset + len)?.into_iter();
                pieces.extend(shared.map(|(at, piece)| (shift(at.start)..shift(at.end), piece)));
            }
        }
        require(range.end <= MAX_FILE_BYTES, libc::EFBIG)?;
        let flags = self.inode(key.inode)?.attributes().flags;
        let only_adds = mode.append || matches!(edit, Edit::Allocate(Allocation::Allocate { .. }));
        let is_allowed =
            !flags.has(Flags::IMMUTABLE) && (only_adds || !flags.has(Flags::APPEND_ONLY));
        require(is_allowed || mode.from_mapping, libc::EPERM)?;
        Ok(Plan { pieces, range, extends, mode })
    }

    fn demand(&self, key: DraftKey, plan: &Plan, edit: &Edit) -> Result<Demand> {
        let draft = self.drafts.get(&key).ok_or(Errno::STALE)?;
        let stack = draft.stack(self.catalog.live());
        let filled = plan.pieces.iter().filter(|(_, piece)| !piece.is_hole());
        let growth_bytes =
            filled.map(|(at, _)| at.end - at.start - stack.covered_bytes(at.clone())).sum();
        Ok(Demand {
            volume: key.inode.volume(),
            growth_bytes,
            object_bytes: draft.covered_bytes + growth_bytes,
            disk_bytes: match edit {
                Edit::Write(..) => Some(0),
                Edit::Allocate(Allocation::PunchHole) | Edit::Copy { .. } => None,
                Edit::Allocate(_) => Some(growth_bytes),
            },
        })
    }

    fn carry_out(&mut self, key: DraftKey, plan: Plan) -> Result<u64> {
        let Plan { pieces, range, extends, mode } = plan;
        if range.is_empty() {
            return Ok(0);
        }
        self.clear_privileges(key.inode, mode.clear_privileges)?;
        let draft = self.drafts.get_mut(&key).ok_or(Errno::STALE)?;
        for (range, piece) in pieces {
            draft.put(self.catalog.live(), range, piece);
        }
        if extends {
            draft.size = draft.size.max(range.end);
        }
        draft.mark_changed(self.context.clock.now(), mode.append);
        self.leave_to_appenders(key);
        self.recharge(key);
        Ok(range.end - range.start)
    }

    /// A write that fails must not leave half a file in place of a whole one.
    fn fail_edit(&mut self, key: DraftKey, errno: Errno) {
        let is_whole = self.keeps_whole_files(key.inode);
        let must_go = self.drafts.get(&key).is_some_and(|draft| {
            let is_rewritten = draft.from_empty && draft.appending_since.is_none();
            draft.is_replacing || key.owner.is_some() || is_whole && is_rewritten
        });
        if must_go {
            self.discard(key, errno);
        }
    }
}

impl Engine {
    /// Answers with the number of bytes written, which is all of them.
    pub fn write(
        &self,
        handle: HandleId,
        offset: u64,
        bytes: &[u8],
        mode: WriteMode,
        reply: impl Reply<u64>,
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
        reply: impl Reply<u64>,
    ) {
        self.edit(handle, offset..offset.saturating_add(len), Edit::Allocate(how), PATIENCE, reply);
    }

    /// Shares up to `len` bytes of a file with another, and answers with how many.
    pub fn copy_range(
        &self,
        (from, offset): (At, u64),
        (handle, to_offset): (HandleId, u64),
        len: u64,
        reply: impl Reply<u64>,
    ) {
        let range = to_offset..to_offset.saturating_add(len.min(MAX_COPY_BYTES));
        self.edit(handle, range, Edit::Copy { from, offset }, PATIENCE, reply);
    }

    fn edit(
        &self,
        id: HandleId,
        range: Range<u64>,
        edit: Edit,
        patience: u32,
        reply: impl Reply<u64>,
    ) {
        let free_bytes = self.free_bytes_signed();
        let mut state = self.lock();
        let planned = state.require_writable().and(state.handles.get(id)).and_then(|handle| {
            require(handle.is_writable, libc::EBADF)?;
            handle.failure.map_or(Ok(()), Err)?;
            let plan = state.plan(handle.key, range.clone(), &edit)?;
            Ok((handle.key, state.demand(handle.key, &plan, &edit)?, plan))
        });
        let (key, demand, plan) = match planned {
            Ok(planned) => planned,
            Err(errno) => return state.answer(reply, Err(errno)),
        };
        match state.admit(&demand, free_bytes, patience > 0) {
            Admission::Granted => {}
            Admission::Later => {
                let reply: Box<dyn Reply<u64>> = Box::new(reply);
                let retry = move |engine: &Engine, may_wait| {
                    engine.edit(id, range, edit, if may_wait { patience - 1 } else { 0 }, reply);
                };
                return state.wait_for_room(demand, Box::new(retry));
            }
            Admission::Refused(errno) => {
                // A failed `fallocate` has lost nothing, and programs use it to probe.
                if !matches!(edit, Edit::Allocate(_)) {
                    state.fail_edit(key, errno);
                }
                return state.answer(reply, Err(errno));
            }
        }
        let is_sync = plan.mode.sync;
        drop(edit);
        let len = match state.carry_out(key, plan) {
            Ok(len) => len,
            Err(errno) => return state.answer(reply, Err(errno)),
        };
        let reply = move |result: Result<()>| reply(result.map(|()| len));
        if is_sync
            || state.inode(key.inode).is_ok_and(|inode| inode.attributes().flags.has(Flags::SYNC))
        {
            return state.publish(key, Publish::new(crate::commit::Wait::Durable, reply));
        }
        state.stream_and_answer(key, len, Box::new(reply));
    }
}
