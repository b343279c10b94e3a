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

    /// That of a blob which only the replica has. No data file has the number 0.
    pub const COLD: Self = Self(0);

    pub fn is_cold(self) -> bool {
        self == Self::COLD
    }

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

/// Whether a copy of a blob is compressed, and to how many 512ths of its length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Compression(u16);

impl Compression {
    /// It is as it was written.
    pub const UNTRIED: Self = Self(0);
    /// The same, and it would not shrink.
    pub const FUTILE: Self = Self(511);

    /// For a blob of `len` bytes that has shrunk to `bytes`. Absent unless that saves a sixteenth.
    pub fn of(len: u32, bytes: usize) -> Option<Self> {
        let share = (bytes as u64 * 512).div_ceil(len.into());
        (1..=480).contains(&share).then_some(Self(share as u16))
    }

    pub fn is_compressed(self) -> bool {
        self != Self::UNTRIED && self != Self::FUTILE
    }
}

impl Wire for Compression {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let found = Self(u16::take(input)?);
        ensure(found <= Self::FUTILE, "a compression is out of range").map(|()| found)
    }
}

/// A blob's length and its compression, in one word.
#[derive(Clone, Copy)]
pub struct Size(u32);

wire_struct!(Size { 0 });

impl Size {
    const LEN_BITS: u32 = 23;

    pub fn new(len: u32, compression: Compression) -> Self {
        Self(len | u32::from(compression.0) << Self::LEN_BITS)
    }

    pub fn split(self) -> (u32, Compression) {
        (self.0 % (1 << Self::LEN_BITS), Compression((self.0 >> Self::LEN_BITS) as u16))
    }
}

/// What a record says of a blob. Its length and its CRC never change, and the rest is of one copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blob {
    pub place: Place,
    pub len: u32,
    /// Covers the blob's identity and the CRCs of its blocks.
    pub crc: u32,
    pub compression: Compression,
}

impl Blob {
    /// As it is when it has just been written.
    pub fn plain(place: Place, len: u32, crc: u32) -> Self {
        Self { place, len, crc, compression: Compression::UNTRIED }
    }

    /// The room that it takes with its CRCs, and with its tags if encrypted.
    pub fn stored_bytes(&self, tag_bytes: u32) -> u64 {
        match self.compression.is_compressed() {
            true => (u64::from(self.len) * u64::from(self.compression.0)).div_ceil(512),
            false => Self::plain_bytes(self.len, tag_bytes),
        }
    }

    /// The same for a blob of `len` bytes that is not compressed.
    pub fn plain_bytes(len: u32, tag_bytes: u32) -> u64 {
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

impl Wire for Blob {
    fn put(&self, out: &mut Vec<u8>) {
        (self.place, (Size::new(self.len, self.compression), self.crc)).put(out);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let (place, (size, crc)) = Wire::take(input)?;
        Ok(Row { place, size, crc, referenced: 0 }.blob())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Row {
    place: Place,
    size: Size,
    crc: u32,
    /// The length of all live extents in the blob. Rebuilt at load, never stored.
    pub(crate) referenced: u64,
}

impl Row {
    fn new(Blob { place, len, crc, compression }: Blob, referenced: u64) -> Self {
        Self { place, size: Size::new(len, compression), crc, referenced }
    }

    pub(crate) fn blob(&self) -> Blob {
        let (len, compression) = self.size.split();
        Blob { place: self.place, len, crc: self.crc, compression }
    }
}

impl Wire for Row {
    fn put(&self, out: &mut Vec<u8>) {
        self.blob().put(out);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let blob = Blob::take(input)?;
        ensure(blob.is_valid(), "a blob has a wrong length")?;
        Ok(Self::new(blob, 0))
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
    /// Blobs that no one has tried to compress.
    pub untried_bytes: u64,
    /// What all would take if none were compressed.
    pub plain_bytes: u64,
}

impl Usage {
    fn of(row: &Row, tag_bytes: u32) -> Self {
        let blob = row.blob();
        let (stored_bytes, len) = (blob.stored_bytes(tag_bytes), u64::from(blob.len));
        let live_bytes =
            if row.referenced >= len { stored_bytes } else { stored_bytes * row.referenced / len };
        let retired_bytes = if row.referenced == 0 { stored_bytes } else { 0 };
        let untried_bytes = if blob.compression == Compression::UNTRIED { stored_bytes } else { 0 };
        let plain_bytes = Blob::plain_bytes(blob.len, tag_bytes);
        Self { stored_bytes, live_bytes, retired_bytes, untried_bytes, plain_bytes }
    }

    /// What files or snapshots use.
    pub fn needed_bytes(&self) -> u64 {
        self.live_bytes + self.retired_bytes
    }

    fn add(&mut self, other: Self) {
        self.stored_bytes += other.stored_bytes;
        self.live_bytes += other.live_bytes;
        self.retired_bytes += other.retired_bytes;
        self.untried_bytes += other.untried_bytes;
        self.plain_bytes += other.plain_bytes;
    }

    fn subtract(&mut self, other: Self) {
        self.stored_bytes -= other.stored_bytes;
        self.live_bytes -= other.live_bytes;
        self.retired_bytes -= other.retired_bytes;
        self.untried_bytes -= other.untried_bytes;
        self.plain_bytes -= other.plain_bytes;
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
        self.table.get(&id).map(Row::blob)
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

    /// The blobs that only the replica has.
    pub fn cold(&self) -> Usage {
        self.usage(Place::COLD.file())
    }

    /// The others.
    pub fn local(&self) -> Usage {
        let mut local = self.total;
        local.subtract(self.cold());
        local
    }

    /// Those after `id`, which as a rule is the order that they were written in.
    pub fn after(&self, id: BlobId) -> impl Iterator<Item = (BlobId, Blob)> {
        self.table
            .iter_from(&id)
            .skip_while(move |(it, _)| *it == id)
            .map(|(id, row)| (*id, row.blob()))
    }

    /// The data files that hold a blob.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.files.keys().copied().filter(|file| *file != Place::COLD.file())
    }

    pub fn any_shrunk(&self) -> bool {
        !self.shrunk.is_empty()
    }

    /// The data files whose use has fallen since the last call.
    pub fn take_shrunk(&mut self) -> impl Iterator<Item = FileId> + use<> {
        std::mem::take(&mut self.shrunk).into_iter().filter(|file| *file != Place::COLD.file())
    }

    pub(crate) fn highest(&self) -> BlobId {
        self.table.floor(&BlobId(u64::MAX)).map_or(BlobId::ZEROS, |(id, _)| *id)
    }

    fn account(&mut self, before: Option<Row>, after: Option<Row>) {
        if let Some(row) = after {
            let usage = Usage::of(&row, self.tag_bytes);
            self.total.add(usage);
            self.files.entry(row.place.file()).or_default().add(usage);
        }
        let Some(row) = before else { return };
        let (file, usage) = (row.place.file(), Usage::of(&row, self.tag_bytes));
        self.total.subtract(usage);
        let of_file = self.files.entry(file).or_default();
        of_file.subtract(usage);
        if of_file.stored_bytes == 0 {
            self.files.remove(&file);
        }
        if after.is_none_or(|new| new.referenced < row.referenced || new.place != row.place) {
            self.shrunk.insert(file);
        }
    }

    /// Counts `len` more bytes as referenced, and takes the record's word for the blob's place.
    pub(crate) fn reference(&mut self, id: BlobId, blob: Blob, len: u64) {
        let before = self.table.get(&id).copied();
        self.revivals += u64::from(before.is_some_and(|row| row.referenced == 0));
        let after = Row::new(blob, before.map_or(0, |row| row.referenced) + len);
        self.table.insert(id, after);
        self.account(before, Some(after));
    }

    /// Counts one more extent in a blob that is in the table.
    pub(crate) fn reference_again(&mut self, extent: Extent) {
        let Some(row) = self.table.get_mut(&extent.blob) else { return };
        let before = *row;
        row.referenced += extent.len;
        let after = *row;
        self.revivals += u64::from(before.referenced == 0);
        self.account(Some(before), Some(after));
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

    pub(crate) fn relocate(&mut self, id: BlobId, place: Place, compression: Compression) {
        let Some(row) = self.table.get_mut(&id) else { return };
        let before = *row;
        *row = Row::new(Blob { place, compression, ..row.blob() }, row.referenced);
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
