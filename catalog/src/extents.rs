//! A file's version: a sparse map from its offsets onto blobs.

use std::ops::Range;

use crate::table::{Sums, Table};
use crate::{Blob, BlobId, Inode, InodeId, MAX_FILE_BYTES, Tree, wire_enum, wire_struct};

/// A run of a file's bytes that lies in one blob, or in [`BlobId::ZEROS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub len: u64,
    pub blob: BlobId,
    /// Where in the blob the run starts.
    pub skip: u32,
}

wire_struct!(Extent { len, blob, skip });

impl Extent {
    /// The part of this extent, which starts at `start`, that lies in `range`.
    pub fn within(self, start: u64, range: &Range<u64>) -> Option<(u64, Self)> {
        let (from, to) = (start.max(range.start), (start + self.len).min(range.end));
        (from < to).then(|| {
            let skip =
                if self.blob == BlobId::ZEROS { 0 } else { self.skip + (from - start) as u32 };
            (from, Self { len: to - from, blob: self.blob, skip })
        })
    }
}

/// What a Commit puts in one range of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub offset: u64,
    pub len: u64,
    pub content: Content,
}

wire_struct!(Change { offset, len, content });

impl Change {
    /// Empties the file.
    pub const CLEAR: Self = Self { offset: 0, len: MAX_FILE_BYTES, content: Content::Hole };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Hole,
    /// Reads as a hole does, but counts as allocated.
    Zeros,
    /// A change always describes its blob in full. A draft can keep a blob after the last file
    /// has dropped it, and replay knows nothing of drafts.
    Data {
        id: BlobId,
        blob: Blob,
        skip: u32,
    },
}

wire_enum!(Content { 0 => Hole {}, 1 => Zeros {}, 2 => Data { id, blob, skip } });

impl Inode {
    pub(crate) fn sole_extent(&self) -> Option<Extent> {
        self.sole_blob().map(|blob| Extent { len: self.size, blob, skip: 0 })
    }

    /// Whether its extents have rows of their own.
    pub(crate) fn lists_extents(&self) -> bool {
        self.sole_blob().is_none() && self.covered_bytes() > 0
    }
}

/// A file with more extents than this loses them all at once, and their references later.
const MANY_EXTENTS: usize = if cfg!(test) { 2 } else { 4096 };

/// The extents that a change has taken out of a file.
#[derive(Default)]
pub(crate) struct Displaced {
    pub(crate) few: Vec<Extent>,
    pub(crate) many: Vec<Table<(InodeId, u64), Extent>>,
}

/// The keys of a file's extents.
pub(crate) fn rows_of(id: InodeId) -> Range<(InodeId, u64)> {
    (id, 0)..(id, u64::MAX)
}

impl Tree {
    /// The extents of a file, cut to `range`, in order, each with its offset.
    pub fn extents(&self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        let inode = self.inode(id);
        let sole = inode.and_then(Inode::sole_extent);
        let listed = inode.is_some_and(Inode::lists_extents);
        let listed = listed.then(|| self.overlapping(id, range.clone())).into_iter().flatten();
        let all = sole.map(|extent| (0, extent)).into_iter().chain(listed);
        all.filter_map(move |(start, extent)| extent.within(start, &range))
    }

    fn overlapping(&self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        let before = self.extents.floor(&(id, range.start)).filter(|((of, _), _)| *of == id);
        let rows = self.extents.iter_from(&before.map_or((id, range.start), |(key, _)| *key));
        rows.take_while(move |((of, start), _)| *of == id && *start < range.end)
            .map(|((_, start), extent)| (*start, *extent))
            .filter(move |(start, extent)| start + extent.len > range.start)
    }

    /// Visits the extents of all files, but for those in chunks that `seen` has met.
    pub(crate) fn visit_extents(
        &self,
        seen: &mut Sums,
        mut visit: impl FnMut(InodeId, u64, Extent),
    ) {
        self.inodes.visit_unseen(seen, |id, inode| {
            if let Some(extent) = inode.sole_extent() {
                visit(*id, 0, extent);
            }
        });
        self.extents.visit_unseen(seen, |(id, start), extent| visit(*id, *start, *extent));
    }

    /// Visits the extents of all files: each file's together and in order.
    pub fn each_extent(&self, visit: impl FnMut(InodeId, u64, Extent)) {
        self.visit_extents(&mut Sums::default(), visit);
    }

    /// Applies `changes` to a file and sets its size.
    pub(crate) fn rewrite(
        &mut self,
        id: InodeId,
        changes: &[Change],
        size: u64,
        displaced: &mut Displaced,
    ) {
        let Some(inode) = self.inode(id) else { return };
        let mut covered = inode.covered_bytes();
        if let Some(extent) = inode.sole_extent() {
            self.extents.insert((id, 0), extent);
        }
        for &Change { offset, len, content } in changes {
            if covered > 0 && (offset, len) == (0, MAX_FILE_BYTES) {
                self.cut_all(id, displaced);
                covered = 0;
            } else if covered > 0 {
                covered -= self.cut(id, offset..offset + len, &mut displaced.few);
            }
            let (blob, skip) = match content {
                Content::Hole => continue,
                Content::Zeros => (BlobId::ZEROS, 0),
                Content::Data { id, skip, .. } => (id, skip),
            };
            self.extents.insert((id, offset), Extent { len, blob, skip });
            covered += len;
        }
        let first = self.extents.get(&(id, 0)).copied();
        let sole = first.filter(|first| {
            first.len == size && covered == size && first.skip == 0 && first.blob != BlobId::ZEROS
        });
        if sole.is_some() {
            self.extents.remove(&(id, 0));
        }
        self.update(id, |inode| {
            inode.size = size;
            match sole {
                Some(extent) => inode.set_sole_blob(extent.blob),
                None => inode.set_covered_bytes(covered),
            }
        });
    }

    /// Makes `range` a hole, and returns how much of it was covered.
    fn cut(&mut self, id: InodeId, range: Range<u64>, displaced: &mut Vec<Extent>) -> u64 {
        let mut cut_bytes = 0;
        for (start, extent) in self.overlapping(id, range.clone()).collect::<Vec<_>>() {
            self.extents.remove(&(id, start));
            for kept in [0..range.start, range.end..u64::MAX] {
                if let Some((start, part)) = extent.within(start, &kept) {
                    self.extents.insert((id, start), part);
                }
            }
            if let Some((_, part)) = extent.within(start, &range) {
                cut_bytes += part.len;
                displaced.push(part);
            }
        }
        cut_bytes
    }

    fn cut_all(&mut self, id: InodeId, displaced: &mut Displaced) {
        if self.overlapping(id, 0..u64::MAX).nth(MANY_EXTENTS).is_some() {
            displaced.many.push(self.extents.replace_range(rows_of(id), Table::default()));
        } else {
            self.cut(id, 0..u64::MAX, &mut displaced.few);
        }
    }

    pub(crate) fn clear_extents(&mut self, id: InodeId) -> Displaced {
        let mut displaced = Displaced::default();
        match self.inode(id).filter(|inode| inode.covered_bytes() > 0).map(Inode::sole_extent) {
            None => return displaced,
            Some(Some(sole)) => displaced.few.push(sole),
            Some(None) => self.cut_all(id, &mut displaced),
        }
        self.update(id, |inode| inode.set_covered_bytes(0));
        displaced
    }

    /// Gives a file the size and the extents that it has in `other`.
    pub(crate) fn take_version(&mut self, id: InodeId, other: &mut Self) {
        let Some(&theirs) = other.inode(id) else { return };
        let rows = other.extents.replace_range(rows_of(id), Table::default());
        // The old rows are left in `other`, to be freed with it.
        let old = self.extents.replace_range(rows_of(id), rows);
        other.extents.replace_range(rows_of(id), old);
        self.update(id, |inode| {
            inode.size = theirs.size;
            match theirs.sole_blob() {
                Some(blob) => inode.set_sole_blob(blob),
                None => inode.set_covered_bytes(theirs.covered_bytes()),
            }
        });
    }
}
