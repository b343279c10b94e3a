//! How much room a catalog takes.
//!
//! A row *weighs* its size in memory, which is no less than its size in a checkpoint. Each chunk is
//! counted for as long as it exists, so one that snapshots share counts once.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::blobs::Row;
use crate::inode::Link;
use crate::tree::IndexKey;
use crate::{BlobId, Entry, Extent, Inode, InodeId, Name};

/// What a chunk or another allocation takes beside its contents.
const HEAD_BYTES: u64 = 64;

/// The most that an extent adds, with its blob.
pub const EXTENT_BYTES: u64 =
    (size_of::<((InodeId, u64), Extent)>() + size_of::<(BlobId, Row)>()) as u64;

/// The most that a name adds, with its inode.
pub fn name_bytes(name: &[u8]) -> u64 {
    let rows = size_of::<(InodeId, Inode)>() + size_of::<(Link, Entry)>() + size_of::<IndexKey>();
    rows as u64 + Name::heap_bytes_for(name)
}

/// What an extended attribute adds, or with no `name` the target of a symbolic link.
pub fn value_bytes(name: &[u8], value: &[u8]) -> u64 {
    let row = size_of::<((InodeId, Name), Arc<[u8]>)>();
    (row + value.len()) as u64 + Name::heap_bytes_for(name)
}

pub(crate) trait Weighed: Sized {
    fn heap_bytes(&self) -> u64 {
        0
    }

    fn weight(&self) -> u64 {
        size_of::<Self>() as u64 + self.heap_bytes()
    }
}

macro_rules! flat {
    ($($type:ty),*) => {$(impl Weighed for $type {})*};
}

flat!((), u32, u64, InodeId, BlobId, Inode, Link, IndexKey, Extent, Row);

impl<A: Weighed, B: Weighed> Weighed for (A, B) {
    fn heap_bytes(&self) -> u64 {
        self.0.heap_bytes() + self.1.heap_bytes()
    }
}

impl Weighed for Name {
    fn heap_bytes(&self) -> u64 {
        Self::heap_bytes_for(self)
    }
}

impl Weighed for Entry {
    fn heap_bytes(&self) -> u64 {
        self.name.heap_bytes()
    }
}

/// Clones share a value in memory, but a checkpoint has it once for each.
impl Weighed for Arc<[u8]> {
    fn heap_bytes(&self) -> u64 {
        self.len() as u64
    }
}

/// The weight of all that exists of one catalog.
#[derive(Clone, Default)]
pub(crate) struct Scale(Arc<AtomicU64>);

impl Scale {
    pub(crate) fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn load(&self, bytes: u64) -> Load {
        self.0.fetch_add(bytes, Relaxed);
        Load { scale: self.clone(), bytes }
    }
}

/// Bytes that are on a scale until this is dropped.
#[derive(Default)]
pub(crate) struct Load {
    scale: Scale,
    bytes: u64,
}

impl Clone for Load {
    fn clone(&self) -> Self {
        self.scale.load(self.bytes)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.scale.0.fetch_sub(self.bytes, Relaxed);
    }
}

/// The items of one node of a table. [`Chunk::reweigh`] follows each change of their weight.
#[derive(Clone)]
pub(crate) struct Chunk<T> {
    items: Vec<T>,
    load: Load,
}

impl<T: Weighed> Chunk<T> {
    pub(crate) fn new(items: Vec<T>, scale: &Scale) -> Self {
        Self { load: scale.load(HEAD_BYTES + items.iter().map(T::weight).sum::<u64>()), items }
    }

    pub(crate) fn scale(&self) -> &Scale {
        &self.load.scale
    }

    /// The weight of its items.
    pub(crate) fn bytes(&self) -> u64 {
        self.load.bytes - HEAD_BYTES
    }

    pub(crate) fn reweigh(&mut self, added: u64, taken: u64) {
        self.load.scale.0.fetch_add(added.wrapping_sub(taken), Relaxed);
        self.load.bytes = self.load.bytes + added - taken;
    }
}

impl<T> Deref for Chunk<T> {
    type Target = Vec<T>;

    fn deref(&self) -> &Vec<T> {
        &self.items
    }
}

impl<T> DerefMut for Chunk<T> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.items
    }
}
