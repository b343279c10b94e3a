//! Reading, replacing and removing the files of a store that are handled whole.

use std::io::{self, ErrorKind};

use keelfs_wal::{Access, AlignedBuf, BLOCK_BYTES, Disk, remove_if_present};

/// Up to the first block of a file.
pub(crate) fn read_block(disk: &dyn Disk, path: &str) -> io::Result<Vec<u8>> {
    read_nth_block(disk, path, 0)
}

pub(super) fn read_nth_block(disk: &dyn Disk, path: &str, index: usize) -> io::Result<Vec<u8>> {
    let mut block = vec![0; BLOCK_BYTES];
    let len = disk.open(path, Access::Read)?.read_at(&mut block, (index * BLOCK_BYTES) as u64)?;
    block.truncate(len);
    Ok(block)
}

/// Writes `bytes`, padded to a block, and syncs the file but not its name.
pub(super) fn write_block(
    disk: &dyn Disk,
    path: &str,
    access: Access,
    bytes: &[u8],
) -> io::Result<()> {
    let mut block = AlignedBuf::default();
    block.extend_from_slice(bytes);
    block.pad_to_block();
    let file = disk.open(path, access)?;
    file.write_at(&block, 0)?;
    file.sync()
}

/// Makes `bytes`, padded to a block, the file at `path`, atomically and durably.
pub(crate) fn replace_file(disk: &dyn Disk, path: &str, bytes: &[u8]) -> io::Result<()> {
    let new = format!("{path}.new");
    remove_if_present(disk, &new)?;
    write_block(disk, &new, Access::Create, bytes)?;
    disk.rename(&new, path)?;
    disk.sync_folder(path.rsplit_once('/').map_or("", |(folder, _)| folder))
}

/// The names in a folder that may not be there.
pub(crate) fn list_if_present(disk: &dyn Disk, folder: &str) -> io::Result<Vec<String>> {
    match disk.list(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        other => other,
    }
}
