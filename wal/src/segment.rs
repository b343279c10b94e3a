//! One file of the log: its name, its header block, and how it comes to exist.

use std::io;
use std::sync::Arc;

use crate::aligned::{AlignedBuf, BLOCK, BLOCK_BYTES};
use crate::cipher::Identity;
use crate::disk::{Access, Disk, DiskFile, fill_with_zeros, remove_if_present};
use crate::error::ScanError;
use crate::fields::{Fields, join, put_checksum};
use crate::position::Position;

pub(crate) const FOLDER: &str = "wal";
/// A segment is made under this name, so one that has a number was once whole and durable.
const UNFINISHED: &str = "wal/spare.tmp";

const MAGIC: &[u8; 4] = b"KLSG";
const VERSION: u16 = 1;
pub(crate) const HEADER_BYTES: usize = 80;
/// The header stands twice, in different sectors, since all the segment's batches depend on it.
const HEADER_OFFSETS: [usize; 2] = [0, BLOCK_BYTES / 2];
/// A header, one batch and a roll.
const MIN_SEGMENT_BYTES: u64 = 3 * BLOCK;

/// What a log's readers and its writer are told.
#[derive(Clone)]
pub struct LogConfig {
    pub identity: Identity,
    /// The length of new segments, a multiple of [`BLOCK_BYTES`]. At 512 KiB and above, any record fits.
    pub segment_bytes: u64,
}

/// The path of a segment, relative to the store.
pub fn segment_path(number: u64) -> String {
    format!("{FOLDER}/{number:016x}.log")
}

/// The numbers of the segments that exist, in rising order.
pub fn list_segments(disk: &dyn Disk) -> io::Result<Vec<u64>> {
    let number_of = |name: &String| {
        let number = u64::from_str_radix(name.strip_suffix(".log")?, 16).ok()?;
        (segment_path(number)[FOLDER.len() + 1..] == *name).then_some(number)
    };
    Ok(disk.list(FOLDER)?.iter().filter_map(number_of).collect())
}

pub(crate) fn corrupt(segment: u64, offset: u64, why: impl Into<String>) -> ScanError {
    ScanError::Corrupt { path: segment_path(segment), offset, why: why.into() }
}

fn unreadable(segment: u64, source: io::Error) -> ScanError {
    ScanError::Io { path: segment_path(segment), source }
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) struct SegmentHeader {
    pub number: u64,
    pub len: u64,
    /// Random, and repeated in each batch header, so that no record can pass for one.
    pub salt: u64,
    /// Where the first batch goes, in a segment that begins a log or follows a cut. A spare cannot know.
    pub start: Option<Position>,
}

impl SegmentHeader {
    pub fn new(disk: &dyn Disk, number: u64, len: u64, start: Option<Position>) -> SegmentHeader {
        let mut salt = [0; 8];
        disk.random(&mut salt);
        SegmentHeader { number, len, salt: u64::from_le_bytes(salt), start }
    }

    pub fn encode(&self, identity: &Identity) -> AlignedBuf {
        let mut header: [u8; HEADER_BYTES] = join(&[
            MAGIC,
            &VERSION.to_le_bytes(),
            &[identity.key.is_some().into(), self.start.is_some().into()],
            &identity.store_id,
            &self.number.to_le_bytes(),
            &self.len.to_le_bytes(),
            &self.salt.to_le_bytes(),
            &self.start.map_or([0; Position::BYTES], |start| start.to_bytes()),
            &[0; 4],
        ]);
        put_checksum(&mut header);
        let mut block = AlignedBuf::zeroed(BLOCK_BYTES);
        for offset in HEADER_OFFSETS {
            block[offset..offset + HEADER_BYTES].copy_from_slice(&header);
        }
        block
    }

    pub fn decode(block: &[u8], identity: &Identity) -> Result<SegmentHeader, &'static str> {
        let intact = |&offset: &usize| Fields::checked(block.get(offset..)?, MAGIC, HEADER_BYTES);
        let mut fields =
            HEADER_OFFSETS.iter().find_map(intact).ok_or("the segment has no intact header")?;
        let (version, sealed, has_start, store_id) =
            (fields.u16(), fields.u8() != 0, fields.u8() != 0, fields.bytes());
        let header = SegmentHeader {
            number: fields.u64(),
            len: fields.u64(),
            salt: fields.u64(),
            start: Some(Position::from_bytes(&fields.bytes())).filter(|_| has_start),
        };
        if version != VERSION {
            Err("the segment's format is not one that this keelfs knows")
        } else if store_id != identity.store_id {
            Err("the segment belongs to another store")
        } else if sealed != identity.key.is_some() {
            Err("the segment and the store disagree on encryption")
        } else if !header.is_possible() {
            Err("the segment's header gives an impossible length or start")
        } else {
            Ok(header)
        }
    }

    fn is_possible(&self) -> bool {
        self.len >= MIN_SEGMENT_BYTES
            && self.len.is_multiple_of(BLOCK)
            && self
                .start
                .is_none_or(|start| start.segment == self.number && self.holds(start.offset))
    }

    pub fn first_offset(&self) -> u64 {
        self.start.map_or(BLOCK, |start| start.offset)
    }

    /// Whether a batch may start at `offset`.
    pub fn holds(&self, offset: u64) -> bool {
        (self.first_offset().max(BLOCK)..self.len).contains(&offset) && offset.is_multiple_of(BLOCK)
    }

    /// Makes the segment durable under its name, in place of any other. It is all zeros but for the header and what
    /// `fill` writes. A crash leaves the whole new segment, or what was there before.
    pub fn install(
        &self,
        disk: &dyn Disk,
        identity: &Identity,
        fill: impl FnOnce(&dyn DiskFile) -> io::Result<()>,
    ) -> io::Result<()> {
        if !self.is_possible() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("impossible log segment: {self:?}"),
            ));
        }
        let file = match disk.open(UNFINISHED, Access::Create) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                disk.remove(UNFINISHED)?;
                disk.open(UNFINISHED, Access::Create)?
            }
            result => result?,
        };
        let made = fill_with_zeros(&*file, self.len)
            .and_then(|()| file.write_at(&self.encode(identity), 0))
            .and_then(|()| fill(&*file))
            .and_then(|()| file.sync());
        if made.is_err() {
            // A full disk wants the space back. If this fails too, the next attempt removes the file.
            let _ = disk.remove(UNFINISHED);
            return made;
        }
        disk.rename(UNFINISHED, &segment_path(self.number))?;
        disk.sync_folder(FOLDER)
    }
}

/// Removes the segment that a crash left half made, if there is one.
pub(crate) fn remove_unfinished(disk: &dyn Disk) -> io::Result<()> {
    remove_if_present(disk, UNFINISHED)
}

/// An open segment, known to be this store's and under its own name. If the file is short, reads past its end fail,
/// so the batches that it still has are not lost to a repair.
#[derive(Clone)]
pub(crate) struct Segment {
    pub header: SegmentHeader,
    pub file: Arc<dyn DiskFile>,
}

impl Segment {
    /// As [`Segment::open`], with `None` for a segment that does not exist.
    pub fn find(
        disk: &dyn Disk,
        identity: &Identity,
        number: u64,
        access: Access,
    ) -> Result<Option<Self>, ScanError> {
        let file = match disk.open(&segment_path(number), access) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => result.map_err(|error| unreadable(number, error))?,
        };
        let mut block = AlignedBuf::zeroed(BLOCK_BYTES);
        file.read_at(&mut block, 0).map_err(|error| unreadable(number, error))?;
        let header =
            SegmentHeader::decode(&block, identity).map_err(|why| corrupt(number, 0, why))?;
        if header.number != number {
            return Err(corrupt(
                number,
                0,
                format!("the file was written as {}", segment_path(header.number)),
            ));
        }
        Ok(Some(Segment { header, file }))
    }

    pub fn open(
        disk: &dyn Disk,
        identity: &Identity,
        number: u64,
        access: Access,
    ) -> Result<Self, ScanError> {
        Segment::find(disk, identity, number, access)?
            .ok_or_else(|| corrupt(number, 0, "the segment is missing"))
    }

    /// Makes `buf` hold the `len` bytes at `offset`.
    pub fn read(&self, buf: &mut AlignedBuf, offset: u64, len: u64) -> Result<(), ScanError> {
        let number = self.header.number;
        buf.resize(len as usize);
        match self.file.read_at(buf, offset).map_err(|error| unreadable(number, error))? {
            count if count < buf.len() => {
                Err(corrupt(number, offset + count as u64, "the segment is cut short"))
            }
            _ => Ok(()),
        }
    }
}
