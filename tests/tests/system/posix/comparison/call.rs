//! The calls that are compared. Paths are relative to a side's top folder and never lead out of it.

use rustix::fs::{FallocateFlags, FileType, OFlags, RenameFlags, XattrFlags};

/// One of a side's few descriptors, which may be closed.
pub type Slot = usize;
pub const SLOTS: usize = 4;

#[derive(Debug)]
pub enum Call {
    Open { slot: Slot, path: String, flags: OFlags, mode: u32 },
    Close(Slot),
    Read { slot: Slot, offset: u64, length: usize },
    Write { slot: Slot, offset: u64, length: usize, seed: u64 },
    Resize { slot: Slot, length: u64 },
    Allocate { slot: Slot, flags: FallocateFlags, offset: u64, length: u64 },
    Copy { from: Slot, from_offset: u64, to: Slot, to_offset: u64, length: usize },
    Sync(Slot),
    StatOpen(Slot),
    LinkOpen { slot: Slot, path: String },
    Put { path: String, length: usize, seed: u64 },
    Truncate { path: String, length: u64 },
    Stat(String),
    Mkdir { path: String, mode: u32 },
    Mknod { path: String, kind: FileType, mode: u32 },
    Symlink { target: String, path: String },
    Link { from: String, to: String },
    Rename { from: String, to: String, flags: RenameFlags },
    Unlink(String),
    Rmdir(String),
    Chmod { path: String, mode: u32 },
    Chown { path: String, user: Option<u32>, group: Option<u32> },
    SetTimes { path: String, seconds: i64, nanoseconds: i64 },
    SetAttribute { path: String, name: &'static str, value: Vec<u8>, flags: XattrFlags },
    GetAttribute { path: String, name: &'static str },
    RemoveAttribute { path: String, name: &'static str },
}
