//! Ranges of a file and what they hold, in layers over a published version.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Change, Content, InodeId, Tree};

use crate::error::{Errno, Result};

use keelfs_blobs::{PinnedBlob, Slice};

#[derive(Clone)]
pub(crate) enum Piece {
    Hole,
    /// Allocated and never written.
    Zeros,
    Buffer(Slice),
    /// A part of a blob, from this offset in it on.
    Blob(Arc<PinnedBlob>, u32),
    /// The same in a published version. It pins nothing, so it must not leave the state's lock.
    Published(BlobId, u32),
}

impl Piece {
    fn part(&self, skip: u64, len: u64) -> Self {
        match self {
            Self::Hole | Self::Zeros => self.clone(),
            Self::Buffer(slice) => Self::Buffer(slice.part(skip, len)),
            Self::Blob(blob, start) => Self::Blob(blob.clone(), start + skip as u32),
            Self::Published(id, start) => Self::Published(*id, start + skip as u32),
        }
    }

    pub(crate) fn is_hole(&self) -> bool {
        matches!(self, Self::Hole)
    }

    pub(crate) fn is_data(&self) -> bool {
        !matches!(self, Self::Hole | Self::Zeros)
    }
}

/// Pieces that do not overlap, by offset. Where there is none, the layer below shows through.
#[derive(Clone, Default)]
pub(crate) struct Layer(BTreeMap<u64, (u64, Piece)>);

impl Layer {
    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Range<u64>, &Piece)> {
        self.0.iter().map(|(start, (end, piece))| (*start..*end, piece))
    }

    /// The pieces in `range`, cut to it.
    fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Piece)> {
        let before = self.0.range(..range.start).next_back();
        let rows = before.into_iter().chain(self.0.range(range.clone()));
        rows.filter_map(move |(start, (end, piece))| {
            let (from, to) = (range.start.max(*start), range.end.min(*end));
            (from < to).then(|| (from..to, piece.part(from - start, to - from)))
        })
    }

    /// Takes `range` out, and returns how many bytes of it were there.
    pub(crate) fn remove(&mut self, range: Range<u64>) -> u64 {
        let mut removed = 0;
        while let Some((&start, &(end, _))) = self.0.range(..range.end).next_back()
            && end > range.start
            && let Some((_, piece)) = self.0.remove(&start)
        {
            removed += end.min(range.end) - start.max(range.start);
            if end > range.end {
                self.0.insert(range.end, (end, piece.part(range.end - start, end - range.end)));
            }
            if start < range.start {
                self.0.insert(start, (range.start, piece.part(0, range.start - start)));
            }
        }
        removed
    }

    /// Puts `piece` over `range`, and returns how many bytes it displaced.
    pub(crate) fn insert(&mut self, range: Range<u64>, piece: Piece) -> u64 {
        if range.is_empty() {
            return 0;
        }
        let displaced = self.remove(range.clone());
        self.0.insert(range.start, (range.end, piece));
        displaced
    }

    /// Puts all of `upper` over this.
    pub(crate) fn overlay(&mut self, upper: Self) {
        if self.0.is_empty() {
            *self = upper;
        } else {
            upper
                .0
                .into_iter()
                .for_each(|(start, (end, piece))| _ = self.insert(start..end, piece));
        }
    }

    pub(crate) fn blobs(&self) -> impl Iterator<Item = &Arc<PinnedBlob>> {
        self.iter().filter_map(|(_, piece)| match piece {
            Piece::Blob(blob, _) => Some(blob),
            _ => None,
        })
    }

    /// The pieces from `offset` on, as a record gives them. `place` says where a blob lies.
    pub(crate) fn describe(
        &self,
        offset: u64,
        place: impl Fn(&PinnedBlob) -> Option<Blob>,
    ) -> impl Iterator<Item = Result<Change>> {
        self.0.range(offset..).map(move |(&offset, (end, piece))| {
            let content = match piece {
                Piece::Hole => Content::Hole,
                Piece::Zeros => Content::Zeros,
                Piece::Blob(blob, skip) => Content::Data {
                    id: blob.id(),
                    blob: place(blob).ok_or(Errno::IO)?,
                    skip: *skip,
                },
                Piece::Buffer(_) | Piece::Published(..) => return Err(Errno::IO),
            };
            Ok(Change { offset, len: end - offset, content })
        })
    }

    /// Takes out the lowest piece, or its first `max_bytes`.
    pub(crate) fn pop_first(&mut self, max_bytes: u64) -> Option<(Range<u64>, Piece)> {
        let (start, (end, piece)) = self.0.pop_first()?;
        let len = max_bytes.min(end - start);
        if start + len < end {
            self.0.insert(start + len, (end, piece.part(len, end - start - len)));
        }
        Some((start..start + len, piece.part(0, len)))
    }
}

/// Where a file's published version is, unless its inode is gone.
pub(crate) type Published<'a> = Option<(&'a Tree, InodeId)>;

/// A file as someone sees it: layers, the topmost first, over a published version or over nothing.
pub(crate) struct Stack<'a> {
    pub(crate) layers: Vec<&'a Layer>,
    pub(crate) base: Published<'a>,
    pub(crate) size: u64,
}

type Visit<'a> = dyn FnMut(Range<u64>, Piece) -> ControlFlow<()> + 'a;

impl Stack<'_> {
    /// Visits all of `range` in order, holes too, until `visit` breaks.
    pub(crate) fn walk(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(Range<u64>, Piece) -> ControlFlow<()>,
    ) {
        let _stopped = self.walk_from(0, range, &mut visit);
    }

    pub(crate) fn each(&self, range: Range<u64>, mut visit: impl FnMut(Range<u64>, Piece)) {
        self.walk(range, |range, piece| {
            visit(range, piece);
            ControlFlow::Continue(())
        });
    }

    /// The bytes of `range` that are not holes.
    pub(crate) fn covered_bytes(&self, range: Range<u64>) -> u64 {
        let mut covered = 0;
        self.each(range, |range, piece| {
            covered += if piece.is_hole() { 0 } else { range.end - range.start };
        });
        covered
    }

    fn walk_from(&self, depth: usize, range: Range<u64>, visit: &mut Visit<'_>) -> ControlFlow<()> {
        if range.is_empty() {
            return ControlFlow::Continue(());
        }
        let mut at = range.start;
        let mut step = |found: Range<u64>, piece: Piece, visit: &mut Visit<'_>| {
            self.walk_from(depth + 1, std::mem::replace(&mut at, found.end)..found.start, visit)?;
            visit(found, piece)
        };
        match (self.layers.get(depth), self.base) {
            (Some(layer), _) => {
                layer
                    .within(range.clone())
                    .try_for_each(|(found, piece)| step(found, piece, visit))?;
            }
            (None, Some((tree, inode))) if depth == self.layers.len() => {
                for (start, extent) in tree.extents(inode, range.clone()) {
                    let piece = match extent.blob {
                        BlobId::ZEROS => Piece::Zeros,
                        id => Piece::Published(id, extent.skip),
                    };
                    step(start..start + extent.len, piece, visit)?;
                }
            }
            (None, _) => return visit(range, Piece::Hole),
        }
        self.walk_from(depth + 1, at..range.end, visit)
    }
}
