//! Reading. The lock is held only to find and pin the pieces; the disk is read without it.

use std::ops::{ControlFlow, Range};
use std::time::Instant;

use keelfs_blobs::{Fault, PinnedBlob};
use keelfs_catalog::{InodeId, Record, View, VolumeId};

use crate::cache_entry::entries_of;
use crate::drafts::{Draft, HandleId, Piece, Stack, WindowId};
use crate::engine::Engine;
use crate::error::{Errno, Result, require};
use crate::event::Event;
use crate::options::Verify;
use crate::state::State;
use crate::text::escape;

/// In a cache that was not verified at mount, a file up to this size is checked at its first open.
const FIRST_OPEN_BYTES: u64 = 64 << 20;

pub(in crate::engine) type Pieces = Vec<(Range<u64>, Piece)>;

/// An inode, as seen from somewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum At {
    Live(InodeId),
    /// In the snapshot with this LSN, or in [`At::HISTORY`].
    Snapshot(u64, InodeId),
    Handle(HandleId),
    /// A window with no handle in it shows the file as it is now.
    Window(InodeId, WindowId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

impl State {
    /// The view that `at` lies in, its inode, and any draft that is seen over it from there.
    pub(crate) fn locate(&self, at: At) -> Result<(&View, InodeId, Option<&Draft>)> {
        let (id, window) = match at {
            At::Live(id) => (id, None),
            At::Window(id, window) => (id, Some(window)),
            At::Handle(handle) => {
                self.files.locate(handle).map(|(id, window)| (id, Some(window)))?
            }
            At::Snapshot(At::HISTORY, id) => {
                require(id.volume() == VolumeId::HIDDEN, libc::ESTALE)?;
                return Ok((self.catalog.live(), id, None));
            }
            At::Snapshot(lsn, id) => {
                return Ok((&self.catalog.snapshot_at(lsn).ok_or(Errno::STALE)?.view, id, None));
            }
        };
        let draft = self.files.get(id).and_then(|file| {
            window.and_then(|window| file.shown_apart(window)).or_else(|| file.shared())
        });
        Ok((self.catalog.live(), id, draft))
    }

    pub(super) fn stack(&self, at: At) -> Result<(InodeId, Stack<'_>)> {
        let (view, id, draft) = self.locate(at)?;
        let contents = draft.map(Draft::contents);
        match contents.filter(|it| !it.lies_over_published() || view.inode(id).is_some()) {
            Some(contents) => Ok((id, contents.stack(view.tree(id).map(|tree| (tree, id))))),
            None => Ok((id, Stack::published(view, id)?)),
        }
    }

    /// Pins what is only named by a piece of a published version.
    pub(super) fn pin(&self, piece: Piece) -> Result<Piece> {
        match piece {
            Piece::Published(id, skip) => Ok(Piece::Blob(self.pin_blob(id)?, skip)),
            other => Ok(other),
        }
    }

    /// The pieces of `range` that are not holes, pinned so that they can outlive the lock.
    pub(super) fn pinned(&self, stack: &Stack<'_>, range: Range<u64>) -> Result<Pieces> {
        let mut pieces = Vec::new();
        stack.each(range, |range, piece| {
            pieces.extend((!piece.is_hole()).then_some((range, piece)))
        });
        pieces.into_iter().map(|(range, piece)| Ok((range, self.pin(piece)?))).collect()
    }

    /// As much of `len` bytes from `offset` as the file has, and the pinned pieces of that.
    fn pin_span(&mut self, at: At, offset: u64, len: usize) -> Result<(Range<u64>, Pieces)> {
        let (now, (_, stack)) = (self.placement.count_use(), self.stack(at)?);
        let span = stack.span(offset, len);
        let pieces = self.pinned(&stack, span.clone())?;
        for (_, piece) in &pieces {
            if let Piece::Blob(blob, _) = piece {
                blob.note_use(now);
            }
        }
        Ok((span, pieces))
    }

    pub(super) fn note_published(&mut self, inode: InodeId) {
        if self.is_cache(inode.volume()) {
            self.make_room_ahead(inode.volume());
            if self.context.options.verify == Verify::Read {
                self.inodes.note_verified(inode);
            }
        }
    }

    /// Reports damage that was found while the store is open. A cache drops the file and its
    /// entry, so that the next open is a miss.
    pub(crate) fn report_damage(&mut self, at: At, why: String) {
        let Ok((view, inode, _)) = self.locate(at) else { return };
        let path = view.path(inode, usize::MAX).unwrap_or_else(|| format!("inode {inode}").into());
        self.outbox.tell(log::Level::Error, format!("{} is damaged: {why}", escape(&path)));
        self.context.metrics.checksum_failures.inc();
        self.outbox.announce(Event::Damaged { path, why });
        match at {
            At::Snapshot(lsn, _) => self.damage.note((Some(lsn), inode)),
            _ if self.may_evict(inode.volume()) => {
                self.remove_entries(&entries_of(self.catalog.live(), inode));
                self.remove_file(inode, Record::Purge { snapshot: None, inode });
            }
            _ => self.damage.note((None, inode)),
        }
    }
}

impl<'a> Stack<'a> {
    fn published(view: &'a View, id: InodeId) -> Result<Self> {
        let size = view.inode(id).ok_or(Errno::STALE)?.size;
        Ok(Self { layers: Vec::new(), base: view.tree(id).map(|tree| (tree, id)), size })
    }

    /// As much of `len` bytes from `offset` as the file has.
    fn span(&self, offset: u64, len: usize) -> Range<u64> {
        offset..offset + self.size.saturating_sub(offset).min(len as u64)
    }
}

impl Engine {
    /// Fills `out` from `offset`, as far as the file goes, and returns how far that is. Every byte
    /// that comes from the disk is checked.
    pub fn read(&self, at: At, offset: u64, out: &mut [u8]) -> Result<usize> {
        let (span, pieces) = self.lock().pin_span(at, offset, out.len())?;
        self.read_ahead(&pieces);
        self.fill_from_anywhere(at, (span, &pieces), out, Instant::now())
    }

    /// As [`Engine::read`], but lends the bytes to `take`, which saves a long read one copy. With
    /// `sets_atime` it also does what [`Engine::note_read`] does. A read that needs the replica is
    /// finished by another thread.
    pub fn read_with(
        &self,
        at: At,
        (offset, len): (u64, usize),
        sets_atime: bool,
        take: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        let mut state = self.lock();
        if sets_atime {
            state.note_read(at);
        }
        let pinned = state.pin_span(at, offset, len);
        drop(state);
        let (span, pieces) = match pinned {
            Ok(pinned) => pinned,
            Err(errno) => return take(Err(errno)),
        };
        self.read_ahead(&pieces);
        let len = (span.end - span.start) as usize;
        let give = |read: Result<&[u8], Fault>| match read {
            Err(fault) if self.may_fetch(at, &fault) => {
                self.read_later(at, span.clone(), pieces.clone(), take)
            }
            read => take(read.map_err(|fault| self.report_fault(at, &fault))),
        };
        match &pieces[..] {
            [(range, Piece::Blob(blob, skip))]
                if *range == span && blob.describe().is_none_or(|it| !it.place.is_cold()) =>
            {
                self.blob_reader.lend(blob, *skip as usize..*skip as usize + len, |read| {
                    give(read.inspect(|_| _ = self.context.metrics.read_bytes.inc_by(len as u64)));
                });
            }
            _ => self.blob_reader.with_buffer(len, |out| {
                give(
                    self.fill(span.clone(), &pieces, out, |blob, skip, out, fault| {
                        self.read_near(blob, skip, out, fault)
                    })
                    .map(|_| &*out),
                );
            }),
        }
    }

    /// As [`Engine::read`], from a view that the collector knows of.
    pub(crate) fn read_in(
        &self,
        view: &View,
        inode: InodeId,
        offset: u64,
        out: &mut [u8],
    ) -> Result<usize> {
        let stack = Stack::published(view, inode)?;
        let span = stack.span(offset, out.len());
        let pieces = self.lock().pinned(&stack, span.clone())?;
        self.read_ahead(&pieces);
        self.fill_from_anywhere(At::Live(inode), (span, &pieces), out, Instant::now())
    }

    /// `otherwise` is given a read of a blob that has failed.
    pub(in crate::engine) fn fill(
        &self,
        span: Range<u64>,
        pieces: &[(Range<u64>, Piece)],
        out: &mut [u8],
        otherwise: impl Fn(&PinnedBlob, usize, &mut [u8], Fault) -> Result<(), Fault>,
    ) -> Result<usize, Fault> {
        let place = |at: u64| (at - span.start) as usize;
        let mut filled = 0;
        for (range, piece) in pieces {
            out[filled..place(range.start)].fill(0);
            let part = &mut out[place(range.start)..place(range.end)];
            match piece {
                Piece::Buffer(slice) => part.copy_from_slice(slice),
                Piece::Blob(blob, skip) => {
                    let read = self.blob_reader.read(blob, *skip as usize, part);
                    read.or_else(|fault| otherwise(blob, *skip as usize, part, fault))?
                }
                _ => part.fill(0),
            }
            filled = place(range.end);
        }
        out[filled..place(span.end)].fill(0);
        self.context.metrics.read_bytes.inc_by(span.end - span.start);
        Ok(place(span.end))
    }

    pub(in crate::engine) fn report_fault(&self, at: At, fault: &Fault) -> Errno {
        match fault {
            Fault::Unreadable(error) => log::error!("cannot read a data file: {error}"),
            Fault::Cold => self.lock().report_damage(
                at,
                "the replica has its only copy, and has lost bytes of that".into(),
            ),
            damage => self.lock().report_damage(at, damage.to_string()),
        }
        Errno::IO
    }

    /// The first offset from `offset` on that holds data, or that is in a hole.
    pub fn seek(&self, at: At, offset: u64, seek: Seek) -> Result<u64> {
        let state = self.lock();
        let (_, stack) = state.stack(at)?;
        let mut found = (seek == Seek::Hole && offset < stack.size).then_some(stack.size);
        stack.walk(offset..stack.size, |range, piece| {
            if piece.is_data() != (seek == Seek::Data) {
                return ControlFlow::Continue(());
            }
            found = Some(range.start);
            ControlFlow::Break(())
        });
        found.ok_or(Errno(libc::ENXIO))
    }

    /// Most users of a cache handle a miss and few handle EIO, so damage is best found at `open`.
    pub fn verify_at_first_open(&self, inode: InodeId) -> Result<()> {
        if self.options().verify == Verify::Mount {
            return Ok(());
        }
        let size = {
            let state = self.lock();
            let is_unchecked = state.is_cache(inode.volume()) && !state.inodes.is_verified(inode);
            match state.inode(inode)?.size {
                size @ 1..=FIRST_OPEN_BYTES if is_unchecked => size,
                _ => return Ok(()),
            }
        };
        let mut buffer = vec![0; size.min(self.context.geometry.blob_bytes) as usize];
        for offset in (0..size).step_by(buffer.len()) {
            if let Err(errno) = self.read(At::Live(inode), offset, &mut buffer) {
                return self.lock().inode(inode).and(Err(errno));
            }
        }
        self.lock().inodes.note_verified(inode);
        Ok(())
    }
}
