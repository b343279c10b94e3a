//! New data files that are filled with blobs end to end, for the collector.

use std::io;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Place};
use keelfs_wal::{Access, AlignedBuf, Disk, DiskFile};

use crate::{BlobWriter, Pin, Placement, Stream, Synced, data_file_path};

/// Runs its argument on the placement, under whatever lock guards that.
type WithPlacement<'a> = &'a dyn Fn(&mut dyn FnMut(&mut Placement));

/// Blobs are written this many bytes at a time, and a file is ended at this size.
#[derive(Clone, Copy)]
pub struct CopySizes {
    pub write_bytes: u64,
    pub file_bytes: u64,
}

/// It pins the files that it has made, so it is to be kept until their records are logged.
pub struct Copier<'a> {
    writer: &'a BlobWriter,
    /// May have room that the writer's own disk lacks.
    disk: &'a dyn Disk,
    with_placement: WithPlacement<'a>,
    sizes: CopySizes,
    open: Option<(Stream, Arc<dyn DiskFile>)>,
    blocks: AlignedBuf,
    made: Vec<Pin>,
}

impl<'a> Copier<'a> {
    pub fn new(
        writer: &'a BlobWriter,
        disk: &'a dyn Disk,
        with_placement: WithPlacement<'a>,
        sizes: CopySizes,
    ) -> Self {
        let (open, blocks, made) = Default::default();
        Self { writer, disk, with_placement, sizes, open, blocks, made }
    }

    /// Adds a blob as [`BlobReader::read_stored`](crate::BlobReader::read_stored) gave it.
    pub fn add_stored(&mut self, stored: &[u8]) -> io::Result<Place> {
        if self.blocks.len() as u64 >= self.sizes.write_bytes {
            self.flush()?;
        }
        if self.open.as_ref().is_some_and(|(it, _)| it.file().bytes() >= self.sizes.file_bytes) {
            self.finish()?;
        }
        let (stream, _) = match &self.open {
            Some(open) => open,
            None => {
                let stream = self.place(Placement::new_stream);
                self.made.push(stream.pin());
                self.writer.make(stream.file().id, self.disk)?;
                let file = self.disk.open(&data_file_path(stream.file().id), Access::Write)?;
                self.open.insert((stream, file))
            }
        };
        let place = Place::new(stream.file().id, stream.file().bytes() + self.blocks.len() as u64);
        self.blocks.extend_from_slice(stored);
        Ok(place)
    }

    /// Adds a new blob that holds `bytes`, which it encodes in place.
    pub fn add_new(&mut self, bytes: &mut Vec<u8>) -> io::Result<(BlobId, Blob)> {
        let (codec, len) = (self.writer.reader.codec(), bytes.len() as u32);
        bytes.resize(codec.plain_bytes(len) as usize, 0);
        let id = self.place(Placement::take_id);
        let crc = codec.encode(id, len, bytes);
        Ok((id, Blob::plain(self.add_stored(bytes)?, len, crc)))
    }

    /// Makes all that has been added durable.
    pub fn finish(&mut self) -> io::Result<Synced> {
        self.flush()?;
        self.open.take().map_or(Ok(()), |(_stream, file)| file.sync()).map(Synced)
    }

    pub fn written_bytes(&self) -> u64 {
        self.made.iter().map(|pin| pin.file().bytes()).sum()
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some((stream, file)) = self.open.as_ref().filter(|_| !self.blocks.is_empty()) else {
            return Ok(());
        };
        self.blocks.pad_to_block();
        let offset = self.place(|placement| placement.grow(stream, self.blocks.len() as u64));
        file.allocate(stream.file().bytes())?;
        file.write_at(&self.blocks, offset)?;
        self.blocks.clear();
        Ok(())
    }

    fn place<T>(&self, mut work: impl FnMut(&mut Placement) -> T) -> T {
        let mut result = None;
        (self.with_placement)(&mut |placement| result = Some(work(placement)));
        result.expect("the placement is lent once")
    }
}
