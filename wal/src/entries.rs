//! Records as they lie in a batch: each is a four-byte prefix (length and group flags), then its bytes.

/// The length of the largest record.
pub const MAX_RECORD_BYTES: usize = 256 * 1024;

const PREFIX_BYTES: usize = 4;
const FIRST: u32 = 1 << 30;
const LAST: u32 = 1 << 31;
const LENGTH: u32 = FIRST - 1;

/// Records that wait for [`Log::append`](crate::Log::append).
#[derive(Default)]
pub struct Entries {
    encoded: Vec<u8>,
    count: u64,
}

impl Entries {
    /// Adds a record, which may be the `first` of its group, the `last`, both or neither.
    pub fn push(&mut self, record: &[u8], first: bool, last: bool) {
        // An overlong record keeps an overlong length, for `append` to refuse.
        let len = record.len().min(LENGTH as usize) as u32;
        let prefix = len | if first { FIRST } else { 0 } | if last { LAST } else { 0 };
        self.encoded.extend_from_slice(&prefix.to_le_bytes());
        self.encoded.extend_from_slice(record);
        self.count += 1;
    }

    /// The number of records, and so of LSNs that they will take.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The records' size in the log, without batch headers and padding.
    pub fn bytes(&self) -> usize {
        self.encoded.len()
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Forgets the records and keeps their memory.
    pub fn clear(&mut self) {
        self.encoded.clear();
        self.count = 0;
    }

    pub(crate) fn encoded(&self) -> &[u8] {
        &self.encoded
    }
}

pub(crate) struct Record<'a> {
    pub bytes: &'a [u8],
    pub first: bool,
    pub last: bool,
}

impl Record<'_> {
    pub fn encoded_bytes(&self) -> usize {
        PREFIX_BYTES + self.bytes.len()
    }
}

/// Yields records until the bytes run out or make no sense. The field is what is left.
pub(crate) struct Records<'a>(pub &'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        let (prefix, rest) = self.0.split_first_chunk()?;
        let prefix = u32::from_le_bytes(*prefix);
        let len = Some((prefix & LENGTH) as usize).filter(|&len| len <= MAX_RECORD_BYTES)?;
        let (bytes, rest) = rest.split_at_checked(len)?;
        self.0 = rest;
        Some(Record { bytes, first: prefix & FIRST != 0, last: prefix & LAST != 0 })
    }
}

/// Counts the records, if all are whole and each belongs to a group. `in_group` says whether one is open before them.
pub(crate) fn count_records(encoded: &[u8], mut in_group: bool) -> Result<u64, &'static str> {
    let mut records = Records(encoded);
    let mut count = 0;
    for record in &mut records {
        if !record.first && !in_group {
            return Err("a record continues a group that is not open");
        }
        in_group = !record.last;
        count += 1;
    }
    if records.0.is_empty() {
        Ok(count)
    } else {
        Err("a record is longer than its batch or than 256 KiB")
    }
}
