//! Walks the log batch by batch.

use std::sync::Arc;

use crate::aligned::{AlignedBuf, BLOCK};
use crate::batch::{HEADER_BYTES, Header};
use crate::cipher::Identity;
use crate::disk::{Access, Disk};
use crate::error::ScanError;
use crate::fields::crc32c;
use crate::position::{Lsn, Position};
use crate::segment::{Segment, corrupt};

/// Reads start small, for a follower that wants one batch, and double while they go on in sequence.
const MIN_READ_BYTES: u64 = 32 << 10;
const MAX_READ_BYTES: u64 = 4 << 20;

/// What lies at a cursor's position. Damage that no crash explains is an error instead.
pub(crate) enum Found {
    /// A valid batch, which the cursor has now passed. Its records are in [`Cursor::records`].
    Batch { first_lsn: Lsn },
    /// A batch that fails a CRC, or none at all. The header, if intact, belongs here.
    Invalid(Option<Header>),
}

pub(crate) struct Cursor {
    pub disk: Arc<dyn Disk>,
    pub identity: Identity,
    pub position: Position,
    /// The last record that a batch passed so far vouches for.
    pub witnessed: Lsn,
    /// The last valid batch's records, decrypted and known to be well formed.
    pub records: Vec<u8>,
    segment: Option<Segment>,
    window: Window,
}

impl Cursor {
    pub fn new(disk: Arc<dyn Disk>, identity: Identity, position: Position) -> Cursor {
        let window = Window::default();
        Cursor {
            disk,
            identity,
            position,
            witnessed: Lsn(0),
            records: Vec::new(),
            segment: None,
            window,
        }
    }

    /// The segment that holds the position.
    pub fn segment(&mut self) -> Result<Segment, ScanError> {
        let Position { segment: number, offset, .. } = self.position;
        if let Some(segment) =
            self.segment.as_ref().filter(|segment| segment.header.number == number)
        {
            return Ok(segment.clone());
        }
        let segment = Segment::open(&*self.disk, &self.identity, number, Access::ReadDirect)?;
        if !segment.header.holds(offset) {
            return Err(corrupt(number, offset, "the segment has no batch at this place"));
        }
        self.window.bytes.clear();
        Ok(self.segment.insert(segment).clone())
    }

    /// Moves past the batch at the position, if it is valid.
    pub fn step(&mut self) -> Result<Found, ScanError> {
        let (segment, at) = (self.segment()?, self.position);
        let damaged = |why| corrupt(at.segment, at.offset, why);
        let Some(header) = Header::decode(self.window.read(&segment, at.offset, BLOCK)?) else {
            return Ok(Found::Invalid(None));
        };
        header.check_place(at, segment.header.salt, segment.header.len).map_err(damaged)?;
        // Padding is never looked at: rot there costs no record, and must not make the last batch look torn.
        let batch = self.window.read(&segment, at.offset, header.padded_bytes())?;
        let payload = &batch[HEADER_BYTES..][..header.payload_bytes as usize];
        if crc32c(payload) != header.payload_crc {
            return Ok(Found::Invalid(Some(header)));
        }
        payload.clone_into(&mut self.records);
        header.open(&mut self.records, self.identity.key.as_deref()).map_err(damaged)?;
        self.witnessed = at.last_lsn();
        self.position = header.end();
        Ok(Found::Batch { first_lsn: at.next_lsn })
    }

    /// Drops the bytes read ahead, which a writer may since have replaced.
    pub fn forget_read_ahead(&mut self) {
        self.window.bytes.clear();
        self.window.read_bytes = 0;
    }
}

/// The part of the current segment that was read last.
#[derive(Default)]
struct Window {
    bytes: AlignedBuf,
    offset: u64,
    read_bytes: u64,
}

impl Window {
    /// The range lies within the segment.
    fn read(&mut self, segment: &Segment, offset: u64, len: u64) -> Result<&[u8], ScanError> {
        if offset < self.offset || offset + len > self.offset + self.bytes.len() as u64 {
            self.read_bytes = (2 * self.read_bytes).clamp(MIN_READ_BYTES, MAX_READ_BYTES);
            self.offset = offset;
            let wanted = self.read_bytes.min(segment.header.len - offset).max(len);
            // A bad sector further on must not hide the batches before it.
            segment
                .read(&mut self.bytes, offset, wanted)
                .or_else(|error| {
                    if wanted > len {
                        segment.read(&mut self.bytes, offset, len)
                    } else {
                        Err(error)
                    }
                })
                .inspect_err(|_| self.bytes.clear())?;
        }
        Ok(&self.bytes[(offset - self.offset) as usize..][..len as usize])
    }
}
