//! Names of files, attributes, buckets and snapshots.

use std::cmp::Ordering;
use std::ops::Deref;
use std::sync::Arc;

use crate::wire::{Malformed, Wire, take_slice};
use crate::{MAX_NAME_BYTES, Refusal};

const INLINE_BYTES: usize = 22;

/// Up to 255 bytes. Most names are short enough to need no allocation.
#[derive(Clone)]
pub struct Name(Bytes);

#[derive(Clone)]
enum Bytes {
    Inline(u8, [u8; INLINE_BYTES]),
    Heap(Arc<[u8]>),
}

impl Name {
    pub const EMPTY: Self = Self(Bytes::Inline(0, [0; INLINE_BYTES]));

    pub fn new(bytes: &[u8]) -> Result<Self, Refusal> {
        if bytes.len() > MAX_NAME_BYTES {
            return Err(Refusal::NameTooLong);
        }
        Ok(Self::of_bounded(bytes))
    }

    fn of_bounded(bytes: &[u8]) -> Self {
        if bytes.len() > INLINE_BYTES {
            return Self(Bytes::Heap(bytes.into()));
        }
        let mut inline = [0; INLINE_BYTES];
        inline[..bytes.len()].copy_from_slice(bytes);
        Self(Bytes::Inline(bytes.len() as u8, inline))
    }

    pub(crate) fn heap_bytes_for(bytes: &[u8]) -> u64 {
        if bytes.len() > INLINE_BYTES { bytes.len() as u64 } else { 0 }
    }

    /// Whether a folder can hold an entry of this name.
    pub fn is_component(&self) -> bool {
        !matches!(&**self, b"" | b"." | b"..") && !self.iter().any(|&b| b == b'/' || b == 0)
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Bytes::Heap(bytes) => bytes,
        }
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Name {}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl std::fmt::Debug for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

impl Wire for Name {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(self.len() as u8);
        out.extend_from_slice(self);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let len = u8::take(input)?;
        take_slice(input, len.into()).map(Self::of_bounded)
    }
}
