//! What a keelfs store holds, in memory: inodes, names, extents and blobs.
//!
//! A [`Catalog`] changes only through [`Catalog::apply`], which live execution and replay share.
//! Its tables are copy-on-write, so a checkpoint or a snapshot freezes them at once. This crate
//! does no I/O, reads no clock and starts no thread.
//!
//! It is a part of keelfs, and has no stable interface of its own: embed `keelfs-fs` instead.

mod apply;
mod blobs;
mod caches;
mod catalog;
mod checkpoint;
mod clone;
mod counting;
mod extents;
mod ids;
mod inode;
mod name;
mod record;
mod steps;
mod table;
mod table_differences;
mod table_ranges;
mod table_wire;
mod time;
mod tree;
mod validate;
mod view;
mod weight;
pub mod wire;

#[cfg(test)]
mod tests;

pub use apply::Refusal;
pub use blobs::{Blob, Blobs, CHECKED_BYTES, Compression, MAX_BLOB_BYTES, Place, Size, Usage};
pub use catalog::{Catalog, Counters, Frozen, Reservation, Snapshot};
pub use counting::{RollbackCount, Walk};
pub use extents::{Change, Content, Extent};
pub use ids::{BlobId, Cookie, FileId, InodeId, VolumeId};
pub use inode::{Attributes, Flags, Inode, Kind};
pub use name::Name;
pub use record::{NewInode, Record};
pub use time::Time;
pub use tree::{Entry, Tree};
pub use view::{Policy, View, Volume};
pub use weight::{EXTENT_BYTES, name_bytes, value_bytes};

/// The longest name of a file or of an extended attribute.
pub const MAX_NAME_BYTES: usize = 255;
/// The longest target of a symbolic link.
const MAX_TARGET_BYTES: usize = 4095;
/// The longest value of an extended attribute.
pub const MAX_VALUE_BYTES: usize = 64 * 1024;
/// The most names that one file can have.
const MAX_LINKS: u32 = 65_000;
/// The largest size of a file.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// The most buckets at one time.
const MAX_BUCKETS: usize = 1024;
