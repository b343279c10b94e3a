//! A blob in the hands of a draft or a read. It pins its data file, and it can be read at every
//! stage from memory to disk.

use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Place};
use keelfs_wal::BLOCK_BYTES;
use parking_lot::Mutex;

use super::{DataFile, Fault, Slice};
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
        if queued.is_none() && out.len() >= DIRECT_BYTES {
            return self.read_direct(context, &blob, skip, out);
        }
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

    /// A long read is the kernel's read-ahead at work, and the kernel caches what it returns, so
    /// the host need not as well.
    fn read_direct(
        &self,
        context: &Context,
        blob: &Blob,
        skip: usize,
        out: &mut [u8],
    ) -> Result<(), Fault> {
        let (file, start) =
            (context.files.direct_reader(self.file.id)?, self.place.offset() as usize);
        let end = start + context.codec.stored_bytes(self.len) as usize;
        let mut loaded = 0..0;
        context.staging.lend(|blocks| {
            context.codec.read(self.id, blob, skip, out, |buf, at| {
                let (from, to) = (start + at, start + at + buf.len());
                if from < loaded.start || to > loaded.end {
                    // The trailer comes with the same read if it is near.
                    let through = if end - to <= DIRECT_BYTES { end } else { to };
                    let first = from / BLOCK_BYTES * BLOCK_BYTES;
                    blocks.resize_for_read((through - first).next_multiple_of(BLOCK_BYTES));
                    loaded = first..first + file.read_at(blocks, first as u64)?;
                }
                let held = blocks[..loaded.len()].get(from - loaded.start..to - loaded.start);
                buf.copy_from_slice(held.ok_or(Fault::Short)?);
                Ok(())
            })
        })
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
