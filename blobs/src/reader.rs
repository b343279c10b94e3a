//! The one read path. Every byte that comes from a data file comes through `BlobReader::fetch`,
//! and leaves this crate only after the codec has checked it.

use std::io;
use std::num::NonZero;
use std::ops::Range;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, CHECKED_BYTES, FileId, MAX_BLOB_BYTES};
use keelfs_wal::{Access, AlignedBuf, BLOCK_BYTES, Disk, DiskFile, is_bad_sector};
use lru::LruCache;
use parking_lot::Mutex;

use crate::blob::Body;
use crate::neighbours::Neighbours;
use crate::staging::Staging;
use crate::{Codec, Fault, PinnedBlob, Slice, data_file_name};

const MAX_DESCRIPTORS: NonZero<usize> = NonZero::new(256).unwrap();
/// A read of this much of one blob bypasses the host's page cache. It is the kernel's read-ahead at
/// work, and the kernel caches what it returns.
const DIRECT_BYTES: usize = 256 << 10;
/// A read up to this size is not worth a staging buffer.
const SHORT_READ_BYTES: usize = 32 << 10;

/// The way that bytes come from a data file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Cached,
    /// Past the host's page cache, in whole blocks.
    Direct,
}

/// What is left of a blob that may be damaged.
#[derive(Default)]
pub struct Remnant {
    pub bytes: Vec<u8>,
    /// Whether each run of [`CHECKED_BYTES`] is what was written.
    pub sound: Vec<bool>,
}

impl Remnant {
    /// `bytes` are the blob as it is stored.
    pub fn of(codec: &Codec, id: BlobId, blob: &Blob, mut bytes: Vec<u8>) -> Self {
        let sound = codec.decode_remains(id, blob, &mut bytes);
        bytes.truncate(blob.len as usize);
        Self { bytes, sound }
    }
}

pub struct BlobReader {
    pub(crate) disk: Arc<dyn Disk>,
    folder: String,
    codec: Codec,
    descriptors: Mutex<LruCache<FileId, Arc<dyn DiskFile>>>,
    neighbours: Neighbours,
    pub(crate) staging: Staging,
}

impl BlobReader {
    /// Reads the data files in `folder`: the store's own, or links to them.
    pub fn new(disk: Arc<dyn Disk>, folder: &str, codec: Codec) -> Self {
        let descriptors = Mutex::new(LruCache::new(MAX_DESCRIPTORS));
        let (neighbours, staging) = Default::default();
        Self { disk, folder: folder.into(), codec, descriptors, neighbours, staging }
    }

    pub fn codec(&self) -> &Codec {
        &self.codec
    }

    /// Fills `out` with the blob's bytes from `skip` on.
    pub fn read(&self, blob: &PinnedBlob, skip: usize, out: &mut [u8]) -> Result<(), Fault> {
        let id = blob.id();
        let described = match blob.body() {
            Body::Encoded(described) if described.place.is_cold() => return Err(Fault::Cold),
            Body::Encoded(described) => described,
            Body::Plain(slices) => {
                gather(&slices, skip, out);
                return Ok(());
            }
        };
        match blob.queued() {
            Some(stored) => self.codec.read_from(id, &described, &stored, skip, out),
            None if is_direct(&described, out.len()) => self.staging.lend(|blocks| {
                match self.read_direct(id, &described, skip..skip + out.len(), blocks) {
                    Ok(read) => out.copy_from_slice(read),
                    Err(fault) => self.read_around(fault, (id, &described), skip, out)?,
                }
                Ok(())
            }),
            None => {
                self.read_ahead(&described);
                self.read_written(id, &described, skip, out)
            }
        }
    }

    /// Has the host fetch the neighbours of a small blob, if they are likely to be read too.
    fn read_ahead(&self, Blob { place, len, .. }: &Blob) {
        if (*len as usize) < DIRECT_BYTES
            && let Some(stretch) = self.neighbours.note_read(place.file(), place.offset())
            && let Ok(file) = self.descriptor(place.file())
        {
            file.prefetch(stretch.start, stretch.end - stretch.start);
        }
    }

    /// Hands `wanted` of a blob to `reply`, which saves a long read one copy.
    pub fn lend(
        &self,
        blob: &PinnedBlob,
        wanted: Range<usize>,
        reply: impl FnOnce(Result<&[u8], Fault>),
    ) {
        match blob.describe().filter(|it| is_direct(it, wanted.len()) && blob.queued().is_none()) {
            Some(described) => self.staging.lend(|blocks| {
                match self.read_direct(blob.id(), &described, wanted.clone(), blocks) {
                    Ok(read) => reply(Ok(read)),
                    Err(fault) => {
                        let out = &mut vec![0; wanted.len()];
                        let read =
                            self.read_around(fault, (blob.id(), &described), wanted.start, out);
                        reply(read.map(|()| &out[..]));
                    }
                }
            }),
            None => self.with_buffer(wanted.len(), |out| {
                reply(self.read(blob, wanted.start, out).map(|()| &*out));
            }),
        }
    }

    /// Lends `len` bytes of any content to `work`, for reads to fill.
    pub fn with_buffer<T>(&self, len: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
        if len <= SHORT_READ_BYTES {
            return work(&mut vec![0; len]);
        }
        self.staging.lend(|buffer| {
            buffer.resize_for_read(len);
            work(buffer)
        })
    }

    /// Gives back the buffers that are not in use.
    pub fn free_buffers(&self) {
        self.staging.free_spares();
    }

    /// As [`BlobReader::read`], of a blob that is in its file, which the caller keeps in being.
    pub fn read_written(
        &self,
        id: BlobId,
        blob: &Blob,
        skip: usize,
        out: &mut [u8],
    ) -> Result<(), Fault> {
        let fetch = |buf: &mut [u8], at: usize| self.fetch_stored(blob, buf, at);
        self.codec.read(id, blob, skip, out, fetch).or_else(|_| {
            // The host's cache may be what is wrong, since direct writes go around it.
            self.forget(blob.place.file());
            let again = self.codec.read(id, blob, skip, out, fetch);
            again.or_else(|fault| self.read_around(fault, (id, blob), skip, out))
        })
    }

    /// After a read has met `fault`, fills `out` if its own blocks can be shown to be sound. The rot
    /// may be in the trailer.
    fn read_around(
        &self,
        fault: Fault,
        (id, blob): (BlobId, &Blob),
        skip: usize,
        out: &mut [u8],
    ) -> Result<(), Fault> {
        if matches!(fault, Fault::Wrong | Fault::Short) {
            let (Remnant { bytes, sound }, block) =
                (self.read_remnant(id, blob)?, CHECKED_BYTES as usize);
            if sound
                .get(skip / block..(skip + out.len()).div_ceil(block))
                .is_some_and(|it| !it.contains(&false))
            {
                out.copy_from_slice(&bytes[skip..][..out.len()]);
                return Ok(());
            }
        }
        Err(fault)
    }

    /// Fills `stored` with a blob as it lies on the disk, and returns whether it is sound. One that is
    /// not is given only if the disk says the same twice, so that a copy makes no fault permanent.
    pub fn read_stored(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &mut Vec<u8>,
    ) -> Result<bool, Fault> {
        stored.resize(self.codec.stored_bytes(blob) as usize, 0);
        let mut first = Vec::new();
        for _ in 0..3 {
            self.fetch_stored(blob, stored, 0)?;
            let is_sound = self.codec.decode_whole(id, blob, &mut stored.clone()).is_ok();
            if is_sound || first == *stored {
                return Ok(is_sound);
            }
            first.clone_from(stored);
            self.forget(blob.place.file());
        }
        Err(Fault::Wrong)
    }

    /// Reads what it can of a blob. An error says nothing about the data.
    pub fn read_remnant(&self, id: BlobId, blob: &Blob) -> io::Result<Remnant> {
        if blob.len > MAX_BLOB_BYTES {
            return Ok(Remnant::default());
        }
        let mut bytes = vec![0; self.codec.stored_bytes(blob) as usize];
        if let Err(Fault::Unreadable(_)) = self.fetch_stored(blob, &mut bytes, 0) {
            // A bad sector costs only its own block.
            let block_bytes = CHECKED_BYTES as usize;
            for (index, block) in bytes.chunks_mut(block_bytes).enumerate() {
                match self.fetch_stored(blob, block, index * block_bytes) {
                    Err(Fault::Unreadable(error)) if !is_bad_sector(&error) => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(Remnant::of(&self.codec, id, blob, bytes))
    }

    /// Reads `wanted` of a blob into `blocks`, and returns it from there, checked.
    fn read_direct<'a>(
        &self,
        id: BlobId,
        blob: &Blob,
        wanted: Range<usize>,
        blocks: &'a mut AlignedBuf,
    ) -> Result<&'a [u8], Fault> {
        let load = |range: Range<usize>, blocks: &mut AlignedBuf| {
            let start = blob.place.offset() + range.start as u64;
            let found = self.fetch_blocks(blob.place.file(), start, range.len(), blocks)?;
            if found.len() < range.len() { Err(Fault::Short) } else { Ok(found) }
        };
        let data = Codec::blocks_around(blob, wanted.clone());
        let trailer = blob.len as usize..self.codec.stored_bytes(blob) as usize;
        let mut apart = AlignedBuf::default();
        // The trailer comes with the same read if it is near.
        let (read, trailer) = if trailer.end - data.end <= DIRECT_BYTES {
            let loaded = load(data.start..trailer.end, blocks)?;
            let (read, trailer) = blocks[loaded].split_at_mut(trailer.start - data.start);
            (&mut read[..data.len()], &*trailer)
        } else {
            let (read, trailer) = (load(data.clone(), blocks)?, load(trailer, &mut apart)?);
            (&mut blocks[read], &apart[trailer])
        };
        self.codec.decode(id, blob, data.start, read, trailer)?;
        Ok(&read[wanted.start - data.start..][..wanted.len()])
    }

    /// Fills `buf` with a blob's stored bytes from `at` on, unchecked.
    fn fetch_stored(&self, blob: &Blob, buf: &mut [u8], at: usize) -> Result<(), Fault> {
        let offset = blob.place.offset() + at as u64;
        let len = self.fetch(blob.place.file(), Way::Cached, buf, offset)?;
        if len == buf.len() { Ok(()) } else { Err(Fault::Short) }
    }

    /// Reads the blocks around `len` bytes from the disk itself, unchecked. Returns where in `blocks`
    /// those bytes are, as far as the file has them.
    pub(crate) fn fetch_blocks(
        &self,
        file: FileId,
        offset: u64,
        len: usize,
        blocks: &mut AlignedBuf,
    ) -> io::Result<Range<usize>> {
        let lead = offset as usize % BLOCK_BYTES;
        blocks.resize_for_read((lead + len).next_multiple_of(BLOCK_BYTES));
        let found = self.fetch(file, Way::Direct, blocks, offset - lead as u64)?;
        Ok(lead..found.clamp(lead, lead + len))
    }

    /// Fills `buf` from a data file unless that ends first, and returns the number of bytes.
    fn fetch(&self, file: FileId, way: Way, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let descriptor = match way {
            Way::Cached => self.descriptor(file)?,
            Way::Direct => self.disk.open(&self.path(file), Access::ReadDirect)?,
        };
        // A read that may wait has another thread woken, which costs more than one from the cache.
        if way == Way::Cached && descriptor.read_if_cached(buf, offset) {
            return Ok(buf.len());
        }
        descriptor.read_at(buf, offset)
    }

    pub(crate) fn path(&self, file: FileId) -> String {
        format!("{}/{}", self.folder, data_file_name(file))
    }

    fn descriptor(&self, file: FileId) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(open) = self.descriptors.lock().get(&file) {
            return Ok(open.clone());
        }
        let open = self.disk.open(&self.path(file), Access::Read)?;
        // Bound to a name, so that it is closed after the lock is released.
        let _displaced = self.descriptors.lock().push(file, open.clone());
        Ok(open)
    }

    pub(crate) fn close(&self, file: FileId) -> Option<Arc<dyn DiskFile>> {
        self.descriptors.lock().pop(&file)
    }

    /// Closes a file, and drops the pages that the host has cached of it.
    pub fn forget(&self, file: FileId) {
        // Another reader may have closed it already, and not yet have dropped the pages.
        let open = self.close(file).or_else(|| self.disk.open(&self.path(file), Access::Read).ok());
        open.inspect(|open| open.evict(0, 0));
    }
}

fn is_direct(blob: &Blob, len: usize) -> bool {
    len >= DIRECT_BYTES && !blob.compression.is_compressed() && !blob.place.is_cold()
}

fn gather(slices: &[Slice], mut skip: usize, mut out: &mut [u8]) {
    for slice in slices {
        let part = &slice[skip.min(slice.len())..];
        skip -= slice.len() - part.len();
        let (filled, rest) = out.split_at_mut(part.len().min(out.len()));
        filled.copy_from_slice(&part[..filled.len()]);
        out = rest;
    }
}
