//! A blob in the hands of a draft or a read. It pins its data file, and it can be read at every
//! stage from memory to disk.

use std::ops::Range;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Place};
use keelfs_wal::{AlignedBuf, BLOCK_BYTES};
use parking_lot::Mutex;

use super::{Codec, DataFile, Fault, Slice};
use crate::engine::{Context, Engine};
use crate::error::{Errno, Result};

/// A read of this much of one blob bypasses the host's page cache.
const DIRECT_BYTES: usize = 256 << 10;

#[derive(Clone)]
enum Body {
    /// Has its place in a file of its own, and waits to be written there.
    Buffered(Arc<[Slice]>),
    /// Written, or in a pack's queue.
    Encoded { crc: u32 },
    /// The write failed.
    Lost(Errno),
}

pub(crate) struct Held {
    pub(crate) id: BlobId,
    pub(crate) file: Arc<DataFile>,
    place: Place,
    len: u32,
    /// Whether a publish must sync the file itself. The committer syncs packs.
    pub(crate) is_streamed: bool,
    body: Mutex<Body>,
    writing: Mutex<()>,
}

impl Held {
    /// A blob that is in the catalog or in a pack's queue.
    pub(crate) fn encoded(id: BlobId, blob: Blob, file: Arc<DataFile>) -> Arc<Self> {
        let Blob { place, len, crc } = blob;
        let (body, writing) = (Body::Encoded { crc }.into(), Mutex::default());
        Arc::new(Self { id, file, place, len, is_streamed: false, body, writing })
    }

    pub(super) fn buffered(
        id: BlobId,
        file: Arc<DataFile>,
        offset: u64,
        slices: Vec<Slice>,
    ) -> Arc<Self> {
        let (place, len) = (Place::new(file.id, offset), Self::len_of(&slices));
        let (body, writing) = (Body::Buffered(slices.into()).into(), Mutex::default());
        Arc::new(Self { id, file, place, len, is_streamed: true, body, writing })
    }

    pub(super) fn len_of(slices: &[Slice]) -> u32 {
        slices.iter().map(|slice| slice.len() as u32).sum()
    }

    /// What a record says of the blob. Unknown until it is encoded.
    pub(crate) fn describe(&self) -> Option<Blob> {
        match *self.body.lock() {
            Body::Encoded { crc } => Some(Blob { place: self.place, len: self.len, crc }),
            _ => None,
        }
    }

    /// Writes the blob, or waits for the thread that is writing it. Does not sync.
    pub(crate) fn write(&self, engine: &Engine) -> Result<()> {
        let (context, _writing) = (&*engine.context, self.writing.lock());
        let slices = match self.body.lock().clone() {
            Body::Buffered(slices) => slices,
            Body::Encoded { .. } => return Ok(()),
            Body::Lost(errno) => return Err(errno),
        };
        let written = context.staging.lend(|blocks| {
            slices.iter().for_each(|slice| blocks.extend_from_slice(slice));
            blocks.resize(context.codec.stored_bytes(self.len) as usize);
            let crc = context.codec.encode(self.id, self.len, blocks);
            blocks.pad_to_block();
            engine
                .with_room(|| context.files.write(&self.file, blocks, self.place.offset()))
                .map(|()| crc)
        });
        let written = written.map_err(|error| {
            log::warn!("cannot write {}: {error}", DataFile::path(self.file.id));
            Errno::of_host(&error)
        });
        *self.body.lock() = written.map_or_else(Body::Lost, |crc| Body::Encoded { crc });
        written.map(drop)
    }

    /// Fills `out` with the blob's bytes from `skip` on.
    pub(crate) fn read(&self, context: &Context, skip: usize, out: &mut [u8]) -> Result<(), Fault> {
        if let Some(blob) = self.for_direct_read(out.len()) {
            return context.staging.lend(|blocks| {
                let read = self.read_direct(context, &blob, skip..skip + out.len(), blocks)?;
                out.copy_from_slice(read);
                Ok(())
            });
        }
        let body = self.body.lock().clone();
        let blob = match body {
            Body::Encoded { crc } => Blob { place: self.place, len: self.len, crc },
            Body::Lost(errno) => return Err(Fault::Unreadable(errno.into())),
            Body::Buffered(slices) => {
                gather(&slices, skip, out);
                return Ok(());
            }
        };
        let offset = self.place.offset();
        let queued = self.file.unwritten.lock().get(&offset).cloned();
        let fetch = |buf: &mut [u8], at: usize| match &queued {
            Some(stored) => {
                buf.copy_from_slice(&stored[at..][..buf.len()]);
                Ok(())
            }
            None => context.files.fetch(self.file.id, buf, offset + at as u64),
        };
        context.codec.read(self.id, &blob, skip, out, fetch).or_else(|_| {
            // The host's cache may be what is wrong, since direct writes go around it.
            context.files.forget(self.file.id);
            context.codec.read(self.id, &blob, skip, out, fetch)
        })
    }

    /// The blob, if a read of `len` bytes of it is to bypass the host's page cache. A long read is
    /// the kernel's read-ahead at work, and the kernel caches what it returns.
    pub(crate) fn for_direct_read(&self, len: usize) -> Option<Blob> {
        let is_written = || !self.file.unwritten.lock().contains_key(&self.place.offset());
        (len >= DIRECT_BYTES).then(|| self.describe()).flatten().filter(|_| is_written())
    }

    /// Reads `wanted` of the blob into `blocks`, and returns it from there, checked.
    pub(crate) fn read_direct<'a>(
        &self,
        context: &Context,
        blob: &Blob,
        wanted: Range<usize>,
        blocks: &'a mut AlignedBuf,
    ) -> Result<&'a [u8], Fault> {
        let file = context.files.direct_reader(self.file.id)?;
        let load = |range: Range<usize>, blocks: &mut AlignedBuf| {
            let start = self.place.offset() as usize + range.start;
            let lead = start % BLOCK_BYTES;
            blocks.resize_for_read((lead + range.len()).next_multiple_of(BLOCK_BYTES));
            let len = file.read_at(blocks, (start - lead) as u64)?;
            if len < lead + range.len() { Err(Fault::Short) } else { Ok(lead..lead + range.len()) }
        };
        let data = Codec::blocks_around(blob, wanted.clone());
        let trailer = blob.len as usize..context.codec.stored_bytes(blob.len) as usize;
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
        context.codec.decode(self.id, blob, data.start, read, trailer)?;
        Ok(&read[wanted.start - data.start..][..wanted.len()])
    }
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
