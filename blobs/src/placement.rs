//! Which data files a store has, where each new blob goes, and which files may be deleted. This
//! does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, FileId};
use keelfs_wal::{BLOCK_BYTES, Lsn};

use crate::blob::{Keeper, Route, len_of};
use crate::cold::ColdPins;
use crate::file::DataFile;
use crate::{Inventory, Packs, Pin, PinnedBlob, Slice, Stream};

/// What the collector needs to know of a data file.
#[derive(Clone, Copy, Debug)]
pub struct FileUse {
    pub id: FileId,
    pub bytes: u64,
    pub is_pinned: bool,
    pub is_growing: bool,
    /// Greater for one that was read or made later.
    pub last_use: u64,
}

/// A data file that has left the store: no one has a pin on it, and no one can get one.
#[must_use = "its bytes count until it is deleted"]
pub struct Condemned {
    pub(crate) id: FileId,
    bytes: u64,
    /// No record after this one names a blob in it.
    pub(crate) died_at: Lsn,
}

impl Condemned {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

pub struct Placement {
    files: BTreeMap<FileId, Arc<DataFile>>,
    /// The size of them all, and of those that are condemned and still there.
    bytes: u64,
    /// Files that may be dead or mostly dead.
    suspects: BTreeSet<FileId>,
    packs: Packs,
    cold_pins: Arc<ColdPins>,
    uses: u64,
    next_file: FileId,
    /// The blob ids that are reserved and not yet given out.
    free_ids: Range<u64>,
    tag_bytes: u32,
    /// A stream moves on to a new file at this size.
    stream_bytes: u64,
}

impl Placement {
    /// `next_file` is above every number that is in use. No blob can be placed before
    /// [`Placement::add_ids`].
    pub fn new(found: &Inventory, next_file: FileId, tag_bytes: u32, stream_bytes: u64) -> Self {
        let listed = |(id, len)| (id, DataFile::new(id, len));
        Self {
            files: found.files().map(listed).collect(),
            bytes: found.bytes(),
            suspects: found.files().map(|(id, _)| id).collect(),
            packs: Packs::default(),
            cold_pins: Arc::default(),
            uses: 0,
            next_file,
            free_ids: 0..0,
            tag_bytes,
            stream_bytes,
        }
    }

    /// The size of all data files.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The same, less the room that is left in packs.
    pub fn filled_bytes(&self) -> u64 {
        self.bytes - self.packs.room_bytes()
    }

    pub fn has(&self, id: FileId) -> bool {
        self.files.contains_key(&id)
    }

    pub fn next_file(&self) -> FileId {
        self.next_file
    }

    pub fn packs(&self) -> &Packs {
        &self.packs
    }

    pub fn packs_mut(&mut self) -> &mut Packs {
        &mut self.packs
    }

    /// Gives out `ids` after those that are left, which they must follow without a gap.
    pub fn add_ids(&mut self, ids: Range<BlobId>) {
        let first = if self.free_ids.is_empty() { ids.start.0 } else { self.free_ids.start };
        self.free_ids = first..ids.end.0;
    }

    pub fn ids_left(&self) -> u64 {
        self.free_ids.end - self.free_ids.start
    }

    pub fn take_id(&mut self) -> BlobId {
        BlobId(self.free_ids.next().expect("ids are reserved long before they run out"))
    }

    /// A new, empty file.
    pub fn new_stream(&mut self) -> Stream {
        let file = DataFile::new(self.next_file, 0);
        file.note_use(self.count_use());
        self.next_file.0 += 1;
        self.suspects.insert(file.id);
        let stream = Stream::new(&file);
        self.files.insert(file.id, file);
        stream
    }

    /// Counts `bytes` more of a stream's file, and returns where they start.
    pub fn grow(&mut self, stream: &Stream, bytes: u64) -> u64 {
        self.bytes += bytes;
        stream.file().grow(bytes)
    }

    /// Gives a blob its place at the end of `stream`, or of a new one.
    pub fn place_in_stream(
        &mut self,
        stream: &mut Option<Stream>,
        slices: Vec<Slice>,
    ) -> Arc<PinnedBlob> {
        let stored_bytes = Blob::plain_bytes(len_of(&slices), self.tag_bytes);
        stream.take_if(|stream| stream.file().bytes() >= self.stream_bytes);
        let stream = stream.get_or_insert_with(|| self.new_stream());
        let offset = self.grow(stream, stored_bytes.next_multiple_of(BLOCK_BYTES as u64));
        PinnedBlob::plain(self.take_id(), (stream.pin(), offset), Route::Stream, slices)
    }

    /// Whether a blob of `len` bytes can go into a pack now. If not, a spare must be made first.
    pub fn make_room_in_pack(&mut self, len: u32) -> bool {
        self.packs.make_room(Blob::plain_bytes(len, self.tag_bytes))
    }

    /// Gives a blob its place in the pack that [`Placement::make_room_in_pack`] has just found.
    pub fn place_in_pack(&mut self, slices: Vec<Slice>) -> Arc<PinnedBlob> {
        let (id, stored_bytes) =
            (self.take_id(), Blob::plain_bytes(len_of(&slices), self.tag_bytes));
        self.packs.add(id, slices, stored_bytes)
    }

    /// Pins a blob that a record names. Absent if the store has no such data file.
    pub fn pin(&self, id: BlobId, blob: Blob) -> Option<Arc<PinnedBlob>> {
        let keeper = match blob.place.is_cold() {
            true => Keeper::Replica { _pin: self.cold_pins.pin(id, blob) },
            false => Keeper::File { _pin: self.pin_file(blob.place.file())? },
        };
        Some(PinnedBlob::published(id, blob, keeper))
    }

    /// Has a blob pin its copy in the replica, and no data file. `cold` is what the catalog says of it.
    pub fn leave_to_replica(&self, pinned: &PinnedBlob, cold: Blob) {
        pinned.leave_to_replica(cold, self.cold_pins.pin(pinned.id(), cold));
    }

    /// The pinned blobs that only the replica has.
    pub fn cold_pins(&self) -> Vec<(BlobId, Blob)> {
        self.cold_pins.blobs()
    }

    /// A time for [`PinnedBlob::note_use`].
    pub fn count_use(&mut self) -> u64 {
        self.uses += 1;
        self.uses
    }

    pub fn pin_file(&self, id: FileId) -> Option<Pin> {
        self.files.get(&id).map(Pin::new)
    }

    /// Notes files that may have become dead or mostly dead.
    pub fn suspect(&mut self, ids: impl IntoIterator<Item = FileId>) {
        self.suspects.extend(ids.into_iter().filter(|id| self.files.contains_key(id)));
    }

    pub fn clear_suspicion(&mut self, id: FileId) {
        self.suspects.remove(&id);
    }

    /// The suspects, in order, from `first` on.
    pub fn suspects(&self, first: FileId) -> impl Iterator<Item = FileUse> {
        self.suspects.range(first..).map(|id| self.files[id].describe())
    }

    /// All files, in order, from `first` on.
    pub fn files(&self, first: FileId) -> impl Iterator<Item = FileUse> {
        self.files.range(first..).map(|(_, file)| file.describe())
    }

    /// Takes out a file that no blob of the catalog lies in, as of the record `last`. It stays while
    /// it is pinned.
    pub fn condemn(&mut self, id: FileId, last: Lsn) -> Option<Condemned> {
        let bytes = self.files.get(&id).filter(|file| !file.is_pinned())?.bytes();
        self.files.remove(&id);
        self.suspects.remove(&id);
        Some(Condemned { id, bytes, died_at: last })
    }

    /// Stops counting condemned files. Until they are gone, a cache must not take bytes in their place.
    pub fn note_deleted(&mut self, bytes: u64) {
        self.bytes -= bytes;
    }
}

impl DataFile {
    fn describe(&self) -> FileUse {
        let (is_pinned, is_growing) = (self.is_pinned(), self.is_growing());
        FileUse {
            id: self.id,
            bytes: self.bytes(),
            is_pinned,
            is_growing,
            last_use: self.last_use(),
        }
    }
}
