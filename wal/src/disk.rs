//! The one way to a store's files.

use std::io;
use std::sync::{Arc, LazyLock};

use crate::aligned::{AlignedBuf, PIECE_BYTES};

/// How a file is opened. All but `Read` bypass the page cache where the host allows, so their callers align
/// buffer, offset and length to [`BLOCK_BYTES`](crate::BLOCK_BYTES).
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Access {
    /// Buffered reads, at any alignment.
    Read,
    /// Aligned reads.
    ReadDirect,
    /// Aligned reads and writes of a file that exists.
    Write,
    /// As `Write`, of a new file with mode 0600. Fails if the name is taken.
    Create,
}

/// The size of the filesystem that holds the store.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Space {
    pub total_bytes: u64,
    /// What an unprivileged user may still take.
    pub free_bytes: u64,
}

/// A store's folder. Paths are relative to it, and `""` is the folder itself. Errors keep their errno.
///
/// A change to a name is durable only after [`Disk::sync_folder`], and to a file only after [`DiskFile::sync`].
pub trait Disk: Send + Sync {
    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn DiskFile>>;
    /// The names in `folder`, sorted.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    fn file_len(&self, path: &str) -> io::Result<u64>;
    /// Makes a folder with mode 0700.
    fn create_folder(&self, path: &str) -> io::Result<()>;
    fn remove(&self, path: &str) -> io::Result<()>;
    /// Removes an empty folder.
    fn remove_folder(&self, path: &str) -> io::Result<()>;
    /// Replaces `to` if it exists.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Makes `to` a hard link to `from`, or a synced copy of it where the host has no links.
    fn link(&self, from: &str, to: &str) -> io::Result<()>;
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// Cheap enough to call for every write.
    fn space(&self) -> io::Result<Space>;
    /// Fills `bytes` from the system's secure generator, or from the seed of a simulated disk.
    fn random(&self, bytes: &mut [u8]);
}

/// An open file of a [`Disk`].
pub trait DiskFile: Send + Sync {
    /// Fills `buf` unless the file ends first, and returns the number of bytes read.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Fills all of `buf` if the host's cache has those bytes, and never waits. For [`Access::Read`].
    fn read_if_cached(&self, buf: &mut [u8], offset: u64) -> bool;
    /// Writes all of `buf`. After an error, any part of it may have been written.
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()>;
    /// Makes the file's bytes and length durable, whichever handle wrote them. Works on read handles too.
    fn sync(&self) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Takes real space for the first `len` bytes, growing the file if it is shorter.
    fn allocate(&self, len: u64) -> io::Result<()>;
    /// Drops the range's clean pages from the host's cache. A `len` of 0 reaches to the end.
    fn evict(&self, offset: u64, len: u64);
    /// Starts to read the range into the host's cache. It is only a hint.
    fn prefetch(&self, offset: u64, len: u64);
}

/// Allocates `len` bytes and writes zeros over them, so that a later write and sync there changes no host
/// metadata. Does not sync.
pub fn fill_with_zeros(file: &dyn DiskFile, len: u64) -> io::Result<()> {
    file.allocate(len)?;
    write_zeros(file, 0, len)
}

pub(crate) fn write_zeros(file: &dyn DiskFile, from: u64, to: u64) -> io::Result<()> {
    static ZEROS: LazyLock<AlignedBuf> = LazyLock::new(|| AlignedBuf::zeroed(PIECE_BYTES));
    for offset in (from..to).step_by(PIECE_BYTES) {
        file.write_at(&ZEROS[..(to - offset).min(PIECE_BYTES as u64) as usize], offset)?;
    }
    Ok(())
}

/// Unlike a lack of permission or of descriptors, this error does say that the bytes are lost.
pub fn is_bad_sector(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EIO)
}

pub fn remove_if_present(disk: &dyn Disk, path: &str) -> io::Result<()> {
    match disk.remove(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
