//! A batch: one header and its records, written and synced as one.

use crate::aligned::{AlignedBuf, BLOCK};
use crate::cipher::{Key, SALT_BYTES, TAG_BYTES};
use crate::disk::Disk;
use crate::entries::count_records;
use crate::fields::{Fields, crc32c, join, put_checksum};
use crate::position::{Lsn, Position};

const MAGIC: &[u8; 4] = b"KLBT";
const VERSION: u16 = 1;
const PURPOSE: &str = "log batch";
/// Each batch has a key of its own.
const NONCE: [u8; 12] = [0; 12];
/// The part of the header before the tag, which the tag covers.
const BOUND_BYTES: usize = 84;
/// Where the header gives the batch's own position.
pub(crate) const POSITION_AT: u64 = 16;

/// Well within one sector, so a crash leaves a header whole or absent.
pub(crate) const HEADER_BYTES: usize = 108;
/// Header and padding included. No crash can touch more of the log than this.
pub(crate) const MAX_BATCH_BYTES: u64 = 1 << 20;

/// Holds records, or none if it is only a witness.
pub(crate) const RECORDS: u8 = 1;
/// Ends its segment: the log goes on in the one with the next number.
pub(crate) const ROLL: u8 = 2;

/// What a writer says about a batch.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) struct Label {
    pub kind: u8,
    /// A group that began in an earlier batch is still open.
    pub in_group: bool,
    pub segment_salt: u64,
    /// Where the batch belongs. Only one batch is ever in flight, so all before this place is durable.
    pub at: Position,
    pub count: u32,
}

impl Label {
    /// Encodes the whole padded batch into `buf`, and returns its header.
    pub fn encode(
        self,
        records: &[u8],
        key: Option<&Key>,
        disk: &dyn Disk,
        buf: &mut AlignedBuf,
    ) -> Header {
        buf.resize(HEADER_BYTES);
        buf.extend_from_slice(records);
        let (header_bytes, payload) = buf.split_at_mut(HEADER_BYTES);
        let mut header = Header {
            version: VERSION,
            label: self,
            payload_bytes: payload.len() as u32,
            key_salt: [0; SALT_BYTES],
            tag: [0; TAG_BYTES],
            payload_crc: 0,
            crc: 0,
        };
        if let Some(key) = key {
            disk.random(&mut header.key_salt);
            header.tag =
                key.derive(PURPOSE, &header.key_salt).seal(NONCE, &header.bound_fields(), payload);
        }
        header.payload_crc = crc32c(payload);
        let fields =
            [&header.bound_fields()[..], &header.tag, &header.payload_crc.to_le_bytes(), &[0; 4]];
        header_bytes.copy_from_slice(&join::<HEADER_BYTES>(&fields));
        header.crc = put_checksum(header_bytes);
        buf.pad_to_block();
        header
    }
}

/// A header whose CRC has passed.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) struct Header {
    version: u16,
    pub label: Label,
    pub payload_bytes: u32,
    key_salt: [u8; SALT_BYTES],
    tag: [u8; TAG_BYTES],
    pub payload_crc: u32,
    crc: u32,
}

impl Header {
    fn bound_fields(&self) -> [u8; BOUND_BYTES] {
        join(&[
            MAGIC,
            &self.version.to_le_bytes(),
            &[self.label.kind, self.label.in_group.into()],
            &self.label.segment_salt.to_le_bytes(),
            &self.label.at.to_bytes(),
            &self.label.count.to_le_bytes(),
            &self.payload_bytes.to_le_bytes(),
            &self.key_salt,
        ])
    }

    /// The header at the start of `bytes`, if one is there intact.
    pub fn decode(bytes: &[u8]) -> Option<Header> {
        let mut fields = Fields::checked(bytes, MAGIC, HEADER_BYTES)?;
        Some(Header {
            version: fields.u16(),
            label: Label {
                kind: fields.u8(),
                in_group: fields.u8() != 0,
                segment_salt: fields.u64(),
                at: Position::from_bytes(&fields.bytes()),
                count: fields.u32(),
            },
            payload_bytes: fields.u32(),
            key_salt: fields.bytes(),
            tag: fields.bytes(),
            payload_crc: fields.u32(),
            crc: fields.u32(),
        })
    }

    /// The batch's length on disk.
    pub fn padded_bytes(&self) -> u64 {
        (HEADER_BYTES as u64 + u64::from(self.payload_bytes)).next_multiple_of(BLOCK)
    }

    /// The position after the batch. The header has passed [`Header::check_place`], or was just encoded.
    pub fn end(&self) -> Position {
        let Label { kind, at, count, .. } = self.label;
        let (segment, offset) = if kind == ROLL {
            (at.segment + 1, BLOCK)
        } else {
            (at.segment, at.offset + self.padded_bytes())
        };
        Position {
            segment,
            offset,
            next_lsn: Lsn(at.next_lsn.0 + u64::from(count)),
            chain: self.crc,
        }
    }

    /// Checks that a writer could have put this header at `at`, in a segment of that salt and length.
    pub fn check_place(
        &self,
        at: Position,
        segment_salt: u64,
        segment_bytes: u64,
    ) -> Result<(), &'static str> {
        let label = self.label;
        let room = match label.kind {
            RECORDS => room_for_records(at.offset, segment_bytes),
            _ => BLOCK,
        };
        if self.version != VERSION
            || !(label.kind == RECORDS || label.kind == ROLL && label.count == 0)
        {
            Err("the batch is of a type that this keelfs does not know")
        } else if (label.segment_salt, label.at.segment, label.at.offset)
            != (segment_salt, at.segment, at.offset)
        {
            Err("the batch was written for another place")
        } else if label.at.next_lsn != at.next_lsn {
            Err("the batch starts at the wrong LSN")
        } else if label.at.chain != at.chain {
            Err("the batch does not follow from the one before")
        } else if self.padded_bytes() > room {
            Err("the batch is longer than any that fits here")
        } else if at.segment == u64::MAX || at.next_lsn.0.checked_add(label.count.into()).is_none()
        {
            Err("the batch's numbers are out of range")
        } else {
            Ok(())
        }
    }

    /// Decrypts a payload whose CRC has passed, and checks that it holds the records that the header counts.
    pub fn open(&self, payload: &mut [u8], key: Option<&Key>) -> Result<(), &'static str> {
        let cipher = key.map(|key| key.derive(PURPOSE, &self.key_salt));
        if cipher
            .is_some_and(|cipher| !cipher.open(NONCE, &self.bound_fields(), payload, &self.tag))
        {
            return Err("the batch was altered, or sealed under another key");
        }
        if count_records(payload, self.label.in_group)? != u64::from(self.label.count) {
            return Err("the batch does not hold as many records as it says");
        }
        Ok(())
    }
}

/// The longest batch of records that may start at `offset`. A segment's last block is kept for its roll.
pub(crate) fn room_for_records(offset: u64, segment_bytes: u64) -> u64 {
    segment_bytes.saturating_sub(offset).saturating_sub(BLOCK).min(MAX_BATCH_BYTES)
}
