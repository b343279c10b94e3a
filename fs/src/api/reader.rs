//! Reading one version of an object.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom};
use std::time::Instant;

use keelfs_catalog::{InodeId, View};

use super::error::{Error, ErrorKind, Result};
use crate::drafts::HandleId;
use crate::engine::At;
use crate::engine::Engine;
use crate::metrics::Operation;

pub(super) enum Source<'a> {
    /// A handle of the reader's own. Objects are replaced and never changed, so it is one version.
    Opened(HandleId),
    /// The handle of a put that is not committed.
    Pending(HandleId),
    View(&'a View, InodeId),
}

/// One version of an object, whatever is committed while it is read.
///
/// Each call reads the disk, so wrap it in a [`BufReader`](io::BufReader) for small reads. Bytes
/// that fail their checksum give an error and are never returned.
pub struct Reader<'a> {
    engine: &'a Engine,
    source: Source<'a>,
    key: Vec<u8>,
    size: u64,
    position: u64,
}

impl<'a> Reader<'a> {
    pub(super) fn new(engine: &'a Engine, source: Source<'a>, key: &[u8], size: u64) -> Self {
        Self { engine, source, key: key.to_vec(), size, position: 0 }
    }

    /// The object's length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        let started = Instant::now();
        let read = match self.source {
            Source::Opened(handle) | Source::Pending(handle) => {
                self.engine.read(At::Handle(handle), offset, out)
            }
            Source::View(view, inode) => self.engine.read_in(view, inode, offset, out),
        };
        self.engine.counters().time(Operation::Read, read.is_ok(), started.elapsed());
        read.map_err(|errno| {
            out.fill(0);
            Error::of_errno("read", &self.key, errno)
        })
    }

    /// A sparse file that a mount wrote can be larger than any memory.
    pub(super) fn into_bytes(self) -> Result<Vec<u8>> {
        let (mut bytes, size) = (Vec::new(), usize::try_from(self.size).unwrap_or(usize::MAX));
        if bytes.try_reserve_exact(size).is_err() {
            let why = format!("{} bytes do not fit in memory; use a reader", self.size);
            return Err(Error::on_key(ErrorKind::InvalidInput, "get", &self.key, why));
        }
        bytes.resize(size, 0);
        self.read_at(0, &mut bytes).map(|_| bytes)
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(self.position.min(self.size), out)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for Reader<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(delta) => self.size.checked_add_signed(delta),
            SeekFrom::Current(delta) => self.position.checked_add_signed(delta),
        };
        let why = "the position is out of range";
        self.position = position
            .ok_or_else(|| Error::on_key(ErrorKind::InvalidInput, "seek in", &self.key, why))?;
        Ok(self.position)
    }
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        if let Source::Opened(handle) = self.source {
            self.engine.release(handle);
        }
    }
}

impl fmt::Debug for Reader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("size", &self.size).finish_non_exhaustive()
    }
}
