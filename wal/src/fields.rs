//! Fixed-size headers: little-endian fields, then a CRC32C over them.

/// The CRC32C (Castagnoli) of `bytes`.
pub fn crc32c(bytes: &[u8]) -> u32 {
    ::crc32c::crc32c(bytes)
}

/// Lays `fields` end to end. Their lengths are constants of the format that add up to `N`.
pub(crate) fn join<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut bytes = [0; N];
    let mut at = 0;
    for field in fields {
        bytes[at..at + field.len()].copy_from_slice(field);
        at += field.len();
    }
    debug_assert_eq!(at, N);
    bytes
}

/// Sets the last four bytes of `header` to the CRC of the rest, and returns that CRC.
pub(crate) fn put_checksum(header: &mut [u8]) -> u32 {
    let (body, end) = header.split_at_mut(header.len() - 4);
    let crc = crc32c(body);
    end.copy_from_slice(&crc.to_le_bytes());
    crc
}

/// Takes fields in order from a header whose length is already known to hold them all.
pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The fields after `magic`, if `bytes` starts with an intact header of `len` bytes.
    pub fn checked(bytes: &'a [u8], magic: &[u8], len: usize) -> Option<Fields<'a>> {
        let header = bytes.get(..len)?;
        let fields = header.strip_prefix(magic)?;
        let (body, crc) = header.split_last_chunk()?;
        (crc32c(body) == u32::from_le_bytes(*crc)).then_some(Fields(fields))
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().expect("a header is as long as its fields");
        self.0 = rest;
        *field
    }

    pub fn u8(&mut self) -> u8 {
        u8::from_le_bytes(self.bytes())
    }

    pub fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.bytes())
    }

    pub fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.bytes())
    }

    pub fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.bytes())
    }
}
