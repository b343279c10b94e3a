//! Reads files a piece at a time, passing over holes, and giving zeros for what cannot be read.

use std::io;
use std::ops::Range;

use keelfs_fs::engine::{At, Engine, Errno, Seek, Unread, escape};

use super::walk::Entry;
use crate::meter::{Meter, Reading};
use crate::output::note;

const PIECE_BYTES: u64 = 1 << 20;
/// What one checksum covers, and the least hole that a host keeps.
const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Copy, Default)]
pub struct Losses {
    pub files: u64,
    pub is_any_out_of_reach: bool,
}

/// What the files of one export share.
pub struct Reader<'e> {
    engine: &'e Engine,
    buffer: Vec<u8>,
    meter: Meter,
    reading: Reading,
    losses: Losses,
}

impl<'e> Reader<'e> {
    pub fn new(engine: &'e Engine, expected_bytes: u64) -> Self {
        Self {
            engine,
            buffer: vec![0; PIECE_BYTES as usize],
            meter: Meter::new("exporting"),
            reading: Reading { done_bytes: 0, total_bytes: expected_bytes },
            losses: Losses::default(),
        }
    }

    pub fn open<'a>(&'a mut self, at: At, file: &Entry<'a>) -> Contents<'a, 'e> {
        let source = Source { engine: self.engine, at, size: file.stat.size };
        Contents { reader: self, source, path: file.path, lost: None }
    }

    /// The bytes that were read, and what was lost.
    pub fn finish(self) -> (u64, Losses) {
        (self.reading.done_bytes, self.losses)
    }

    fn advance(&mut self, bytes: u64) {
        self.reading.done_bytes += bytes;
        self.reading.total_bytes = self.reading.total_bytes.max(self.reading.done_bytes);
        self.meter.update(self.reading);
    }
}

/// The bytes of one file.
pub struct Contents<'a, 'e> {
    reader: &'a mut Reader<'e>,
    source: Source<'e>,
    path: &'a [u8],
    /// The last lost range. It is named once it can grow no more.
    lost: Option<(Range<u64>, Unread)>,
}

impl<'e> Contents<'_, 'e> {
    /// The ranges that hold data, in order. Each is whole blocks, but for the end of the file.
    pub fn regions(&self) -> impl Iterator<Item = io::Result<Range<u64>>> + use<'e> {
        let (source, mut from) = (self.source, 0);
        std::iter::from_fn(move || {
            let region = source.region(from).transpose()?;
            from = region.as_ref().map_or(source.size, |it| it.end);
            Some(region.map_err(io::Error::from))
        })
    }

    /// Gives `write` all bytes of the regions, in order, each piece with its offset.
    pub fn copy(&mut self, mut write: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
        for region in self.regions() {
            let Range { start, end } = region?;
            for offset in (start..end).step_by(PIECE_BYTES as usize) {
                let len = PIECE_BYTES.min(end - offset);
                let piece = &mut self.reader.buffer[..len as usize];
                let lost = self.source.read_what_is_left(offset, piece);
                write(offset, piece)?;
                lost.into_iter().for_each(|(range, fault)| self.lose(range, fault));
                self.reader.advance(len);
            }
        }
        Ok(())
    }

    pub fn finish(mut self) {
        self.reader.losses.files += u64::from(self.lost.is_some());
        self.name_loss();
    }

    fn lose(&mut self, range: Range<u64>, fault: Unread) {
        match &mut self.lost {
            Some((last, why)) if last.end == range.start && *why == fault => last.end = range.end,
            _ => {
                self.name_loss();
                self.lost = Some((range, fault));
            }
        }
    }

    fn name_loss(&mut self) {
        let Some((Range { start, end }, fault)) = self.lost.take() else { return };
        self.reader.losses.is_any_out_of_reach |= fault == Unread::OutOfReach;
        let state = if fault == Unread::Damaged { "damaged" } else { "unreadable" };
        let path = escape(self.path);
        note(format_args!(
            "{path}: bytes {start}..{end} are {state}, and read as zeros in the copy"
        ));
    }
}

#[derive(Clone, Copy)]
struct Source<'e> {
    engine: &'e Engine,
    at: At,
    size: u64,
}

impl Source<'_> {
    /// The first region from `from` on, which is the start of a block or the end of the file.
    fn region(self, from: u64) -> Result<Option<Range<u64>>, Errno> {
        let Some(start) = self.block_with_data(from)? else { return Ok(None) };
        let mut end = start;
        while let Some(data) = self.data(end)?.filter(|data| data - end < BLOCK_BYTES) {
            let hole = self.engine.seek(self.at, data, Seek::Hole)?;
            end = hole.next_multiple_of(BLOCK_BYTES).min(self.size);
        }
        Ok(Some(start..end))
    }

    fn block_with_data(self, from: u64) -> Result<Option<u64>, Errno> {
        Ok(self.data(from)?.map(|data| data - data % BLOCK_BYTES))
    }

    fn data(self, from: u64) -> Result<Option<u64>, Errno> {
        match self.engine.seek(self.at, from, Seek::Data) {
            Err(Errno(libc::ENXIO)) => Ok(None),
            found => found.map(Some),
        }
    }

    fn read(self, offset: u64, out: &mut [u8]) -> Result<(), Unread> {
        self.engine.read_or_explain(self.at, offset, out)
    }

    /// Fills `out`, and returns the ranges of the file for which it has zeros instead.
    fn read_what_is_left(self, offset: u64, out: &mut [u8]) -> Vec<(Range<u64>, Unread)> {
        let mut lost: Vec<(Range<u64>, Unread)> = Vec::new();
        if self.read(offset, out).is_ok() {
            return lost;
        }
        let starts = (offset..).step_by(BLOCK_BYTES as usize);
        for (start, block) in starts.zip(out.chunks_mut(BLOCK_BYTES as usize)) {
            let Err(fault) = self.read(start, block) else { continue };
            let end = start + block.len() as u64;
            match lost.last_mut() {
                Some((last, why)) if last.end == start && *why == fault => last.end = end,
                _ => lost.push((start..end, fault)),
            }
        }
        for (range, _) in &mut lost {
            let part = &mut out[(range.start - offset) as usize..(range.end - offset) as usize];
            *range = self.read_edges(range.clone(), part);
        }
        lost.retain(|(range, _)| !range.is_empty());
        lost
    }

    /// The blocks of a blob need not line up with those of the file, so blocks that fail may begin
    /// and end with sound bytes. Fills `out` with those, and zeros between, and returns that range.
    fn read_edges(self, range: Range<u64>, out: &mut [u8]) -> Range<u64> {
        out.fill(0);
        let (len, mut trial) = (out.len(), [0; BLOCK_BYTES as usize]);
        let mut take = |part: Range<usize>| {
            let trial = &mut trial[..part.len()];
            let read = self.read(range.start + part.start as u64, trial);
            read.map(|()| out[part].copy_from_slice(trial)).is_ok()
        };
        let head = longest(len.min(BLOCK_BYTES as usize), |bytes| take(0..bytes));
        let tail = longest((len - head).min(BLOCK_BYTES as usize), |bytes| take(len - bytes..len));
        range.start + head as u64..range.end - tail as u64
    }
}

/// The greatest length up to `most` that `works`, given that all shorter ones do.
fn longest(mut most: usize, mut works: impl FnMut(usize) -> bool) -> usize {
    let mut least = 0;
    while least < most {
        let middle = (least + most).div_ceil(2);
        if works(middle) { least = middle } else { most = middle - 1 }
    }
    least
}
