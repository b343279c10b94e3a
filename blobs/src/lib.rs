//! The data files of a keelfs store, and the blobs in them. This crate knows nothing of inodes,
//! drafts or records. docs/format.md gives the bytes.
//!
//! A blob's way to the disk and back:
//!
//! | step | by | I/O |
//! |---|---|---|
//! | it gets an id and a place, in a pack or at the end of a [`Stream`] | [`Placement`] | none |
//! | it is checksummed and encrypted, written, and synced | [`BlobWriter`], which alone gives [`Synced`] | writes |
//! | it is read and checked, at any stage of that | [`BlobReader`] | reads |
//! | it may be compressed, into a copy with checksums of its own | [`Codec::compress`] | none |
//! | its file is [`Condemned`] once no one has a [`Pin`] on it | [`Placement`] | none |
//! | the file is deleted, given proof that the log has let go of it | [`BlobWriter`] | deletes |
//!
//! [`Placement`] is plain data, which its owner keeps under a lock. The reader and the writer are
//! shared, and are called with that lock released. A full disk is an error like any other: making
//! room and trying again is the caller's business.
//!
//! It is a part of keelfs, and has no stable interface of its own: embed `keelfs-fs` instead.

mod blob;
mod buffer;
mod codec;
mod cold;
mod copier;
mod file;
mod frames;
mod neighbours;
mod pack;
mod placement;
mod reader;
mod staging;
#[cfg(test)]
mod tests;
mod verify;
mod writer;

pub use blob::PinnedBlob;
pub use buffer::{Memory, Slice};
pub use codec::{Codec, Fault};
pub use copier::{Copier, CopySizes};
pub use file::{DATA_FOLDER, Pin, Stream, data_file_name, data_file_path, parse_data_file_name};
pub use pack::{Pack, PackWrite, Packs};
pub use placement::{Condemned, FileUse, Placement};
pub use reader::{BlobReader, Remnant};
pub use verify::{Faults, Inventory, Run, Unreadable};
pub use writer::{BlobWriter, Synced, Zeroed};
