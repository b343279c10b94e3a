//! Places in the log.

use std::fmt;

use crate::fields::{Fields, join};

/// A record's number in the log. The first record is `Lsn(1)`, so `Lsn(0)` stands for none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Hash, Debug)]
pub struct Lsn(pub u64);

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A boundary between two batches, with all that is needed to check the second.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Position {
    /// The segment's number.
    pub segment: u64,
    /// Bytes from the start of the segment.
    pub offset: u64,
    /// The LSN of the next record.
    pub next_lsn: Lsn,
    /// The header CRC of the batch before.
    pub chain: u32,
}

impl Position {
    /// The length of the encoding.
    pub const BYTES: usize = 28;

    /// The last record before this place.
    pub fn last_lsn(&self) -> Lsn {
        Lsn(self.next_lsn.0.saturating_sub(1))
    }

    /// The encoding, which has no checksum of its own.
    pub fn to_bytes(&self) -> [u8; Position::BYTES] {
        join(&[
            &self.segment.to_le_bytes(),
            &self.offset.to_le_bytes(),
            &self.next_lsn.0.to_le_bytes(),
            &self.chain.to_le_bytes(),
        ])
    }

    /// The inverse of [`Position::to_bytes`]. A reader checks the position against its segment.
    pub fn from_bytes(bytes: &[u8; Position::BYTES]) -> Position {
        let mut fields = Fields(bytes);
        Position {
            segment: fields.u64(),
            offset: fields.u64(),
            next_lsn: Lsn(fields.u64()),
            chain: fields.u32(),
        }
    }
}
