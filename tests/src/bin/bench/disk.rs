//! The host's view of a folder: its files, the space they take, and their pages in memory.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// The regular files below `folder`, sorted.
pub fn files_below(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        let Some(entries) = unless_gone(fs::read_dir(folder))? else { continue };
        for entry in entries {
            let entry = entry?;
            match entry.file_type()? {
                kind if kind.is_dir() => folders.push(entry.path()),
                kind if kind.is_file() => files.push(entry.path()),
                _ => {}
            }
        }
    }
    files.sort();
    Ok(files)
}

pub fn used_bytes(folder: &Path) -> io::Result<u64> {
    let mut bytes = 0;
    for path in files_below(folder)? {
        bytes += unless_gone(fs::metadata(path))?.map_or(0, |metadata| metadata.blocks() * 512);
    }
    Ok(bytes)
}

/// Writes out all that is dirty on the filesystem that holds `folder`.
pub fn settle(folder: &Path) -> io::Result<()> {
    Ok(nix::unistd::syncfs(File::open(folder)?)?)
}

/// Drops the pages of the files below `folder`, and of no others. The host's inodes and names stay cached, which
/// favours the host and the peers that stack on it.
pub fn evict(folder: &Path) -> io::Result<()> {
    settle(folder)?;
    for path in files_below(folder)? {
        if let Some(file) = unless_gone(File::open(path))? {
            drop_pages(&file)?;
        }
    }
    Ok(())
}

/// Dirty pages stay.
pub fn drop_pages(file: &File) -> io::Result<()> {
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}

/// A daemon may delete its files while they are being counted.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
