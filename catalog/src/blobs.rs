//! Where each blob lies, and how much of each data file is still needed.

use foldhash::{HashMap, HashSet};

use crate::table::Table;
use crate::wire::{Malformed, Wire, ensure};
use crate::{BlobId, Extent, FileId, wire_struct};

/// Each run of this many bytes in a blob has a CRC of its own.
pub const CHECKED_BYTES: u32 = 4096;
pub const MAX_BLOB_BYTES: u32 = 4 << 20;

const OFFSET_BITS: u32 = 26;

/// A data file and an offset in it, in one word. Places sort in the order of the disk.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u64);

wire_struct!(Place { 0 });

impl Place {
    /// No blob starts this far into its file.
    pub const OFFSET_END: u64 = 1 << OFFSET_BITS;
    pub const FILE_END: FileId = FileId(1 << (64 - OFFSET_BITS));

    pub fn new(file: FileId, offset: u64) -> Self {
        assert!(file < Self::FILE_END && offset < Self::OFFSET_END, "a place is out of range");
        Self(file.0 << OFFSET_BITS | offset)
    }

    pub fn file(self) -> FileId {
        FileId(self.0 >> OFFSET_BITS)
    }

    pub fn offset(self) -> u64 {
        self.0 % Self::OFFSET_END
    }
}

impl std::fmt::Debug for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:x}+{}", self.file().0, self.offset())
    }
}

/// What a record says of a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blob {
    pub place: Place,
    pub len: u32,
    /// Covers the blob's identity and the CRCs of its blocks.
    pub crc: u32,
}

impl Blob {
    /// The room that a blob of `len` bytes takes with its CRCs, and with its tags if encrypted.
    pub fn stored_bytes(len: u32, tag_bytes: u32) -> u64 {
        let blocks = len.div_ceil(CHECKED_BYTES);
        u64::from(len + blocks * tag_bytes + if blocks > 1 { blocks * 4 } else { 0 })
    }

    pub(crate) fn is_valid(&self) -> bool {
        (1..=MAX_BLOB_BYTES).contains(&self.len)
    }

    pub(crate) fn holds(&self, skip: u32, len: u64) -> bool {
        len.saturating_add(skip.into()) <= self.len.into()
    }
}

wire_struct!(Blob { place, len, crc });

#[derive(Clone, Copy)]
pub(crate) struct Row {
    pub(crate) blob: Blob,
    /// The length of all live extents in the blob. Rebuilt at load, never stored.
    pub(crate) referenced: u64,
}

impl Wire for Row {
    fn put(&self, out: &mut Vec<u8>) {
        self.blob.put(out);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let blob = Blob::take(input)?;
        ensure(blob.is_valid(), "a blob has a wrong length")?;
        Ok(Self { blob, referenced: 0 })
    }
}

/// The room that blobs take in one data file, or in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// All blobs in the table.
    pub stored_bytes: u64,
    /// The share of that which live files use.
    pub live_bytes: u64,
    /// Blobs that no live file uses, and that a snapshot or a read view may.
    pub retired_bytes: u64,
}

impl Usage {
    fn of(row: &Row, tag_bytes: u32) -> Self {
        let stored_bytes = Blob::stored_bytes(row.blob.len, tag_bytes);
        let len = u64::from(row.blob.len);
        let live_bytes =
            if row.referenced >= len { stored_bytes } else { stored_bytes * row.referenced / len };
        let retired_bytes = if row.referenced == 0 { stored_bytes } else { 0 };
        Self { stored_bytes, live_bytes, retired_bytes }
    }

    fn add(&mut self, other: Self) {
        self.stored_bytes += other.stored_bytes;
        self.live_bytes += other.live_bytes;
        self.retired_bytes += other.retired_bytes;
    }

    fn subtract(&mut self, other: Self) {
        self.stored_bytes -= other.stored_bytes;
        self.live_bytes -= other.live_bytes;
        self.retired_bytes -= other.retired_bytes;
    }
}

/// The one table from id to place, outside all snapshots.
///
/// Only live files count references, so that a snapshot costs nothing to take. A blob that loses
/// its last one is *retired* instead of removed if it is old enough to be in a snapshot or a read
/// view, until a sweep shows that it is in none.
#[derive(Default)]
pub struct Blobs {
    pub(crate) table: Table<BlobId, Row>,
    pub(crate) tag_bytes: u32,
    files: HashMap<FileId, Usage>,
    total: Usage,
    /// Files whose use has fallen since the collector last asked.
    shrunk: HashSet<FileId>,
    /// No snapshot holds a blob above this.
    pub(crate) snapshot_mark: BlobId,
    /// No read view holds a blob above this.
    pub(crate) view_mark: BlobId,
    /// No clone in steps has yet to copy a blob above this.
    pub(crate) clone_mark: BlobId,
    /// Counts retired blobs that came back into use, which outdates a sweep.
    pub(crate) revivals: u64,
}

impl Blobs {
    pub fn get(&self, id: BlobId) -> Option<Blob> {
        self.table.get(&id).map(|row| row.blob)
    }

    pub fn count(&self) -> u64 {
        self.table.len
    }

    pub fn usage(&self, file: FileId) -> Usage {
        self.files.get(&file).copied().unwrap_or_default()
    }

    pub fn total(&self) -> Usage {
        self.total
    }

    /// The data files that hold a blob.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.files.keys().copied()
    }

    pub fn any_shrunk(&self) -> bool {
        !self.shrunk.is_empty()
    }

    /// The data files whose use has fallen since the last call.
    pub fn take_shrunk(&mut self) -> impl Iterator<Item = FileId> + use<> {
        std::mem::take(&mut self.shrunk).into_iter()
    }

    pub(crate) fn highest(&self) -> BlobId {
        self.table.floor(&BlobId(u64::MAX)).map_or(BlobId::ZEROS, |(id, _)| *id)
    }

    fn account(&mut self, before: Option<Row>, after: Option<Row>) {
        if let Some(row) = after {
            let usage = Usage::of(&row, self.tag_bytes);
            self.total.add(usage);
            self.files.entry(row.blob.place.file()).or_default().add(usage);
        }
        let Some(row) = before else { return };
        let (file, usage) = (row.blob.place.file(), Usage::of(&row, self.tag_bytes));
        self.total.subtract(usage);
        let of_file = self.files.entry(file).or_default();
        of_file.subtract(usage);
        if of_file.stored_bytes == 0 {
            self.files.remove(&file);
        }
        if after.is_none_or(|new| new.referenced < row.referenced || new.blob != row.blob) {
            self.shrunk.insert(file);
        }
    }

    /// Counts `len` more bytes as referenced, and takes the record's word for the blob's place.
    pub(crate) fn reference(&mut self, id: BlobId, blob: Blob, len: u64) {
        let before = self.table.get(&id).copied();
        self.revivals += u64::from(before.is_some_and(|row| row.referenced == 0));
        let after = Row { blob, referenced: before.map_or(0, |row| row.referenced) + len };
        self.table.insert(id, after);
        self.account(before, Some(after));
    }

    /// Counts one more extent in a blob that is in the table.
    pub(crate) fn reference_again(&mut self, extent: Extent) {
        if let Some(blob) = self.get(extent.blob) {
            self.reference(extent.blob, blob, extent.len);
        }
    }

    /// Drops the references of `extents`. Snapshots leave caches out, so `in_cache` frees sooner.
    pub(crate) fn release(&mut self, extents: &[Extent], in_cache: bool) {
        let snapshot_mark = if in_cache { BlobId::ZEROS } else { self.snapshot_mark };
        let mark = snapshot_mark.max(self.view_mark).max(self.clone_mark);
        for extent in extents {
            let Some(row) = self.table.get_mut(&extent.blob) else { continue };
            let before = *row;
            row.referenced = row.referenced.saturating_sub(extent.len);
            let after = Some(*row).filter(|row| row.referenced > 0 || extent.blob <= mark);
            if after.is_none() {
                self.table.remove(&extent.blob);
            }
            self.account(Some(before), after);
        }
    }

    pub(crate) fn relocate(&mut self, id: BlobId, place: Place) {
        let Some(row) = self.table.get_mut(&id) else { return };
        let before = *row;
        row.blob.place = place;
        let after = *row;
        self.account(Some(before), Some(after));
    }

    pub(crate) fn remove_if_retired(&mut self, id: BlobId) {
        if self.table.get(&id).is_some_and(|row| row.referenced == 0) {
            let before = self.table.remove(&id);
            self.account(before, None);
        }
    }

    /// Counts all references afresh, from the extents that `each_live` yields.
    pub(crate) fn recount(&mut self, each_live: impl FnOnce(&mut dyn FnMut(Extent))) {
        let counted = self.table.iter().filter(|(_, row)| row.referenced > 0);
        for id in counted.map(|(id, _)| *id).collect::<Vec<_>>() {
            if let Some(row) = self.table.get_mut(&id) {
                row.referenced = 0;
            }
        }
        each_live(&mut |extent| {
            if let Some(row) = self.table.get_mut(&extent.blob) {
                row.referenced += extent.len;
            }
        });
        self.shrunk.extend(self.files.drain().map(|(file, _)| file));
        self.total = Usage::default();
        for (_, row) in self.table.clone().iter() {
            self.account(None, Some(*row));
        }
        self.revivals += 1;
    }
}
