//! A follower's folder. It has a log for the change feed and the data that has been read, and both begin
//! empty at each mount. All that lasts is one file, which says what it follows.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::wire_struct;
use keelfs_remote::Address;
use keelfs_wal::{Disk, crc32c, remove_if_present};

use super::{FOLDERS, Site, StoreFolder, list_if_present, read_block, replace_file};
use crate::error::StoreError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Following {
    pub(crate) address: Address,
    pub(crate) local_bytes: u64,
}

wire_struct!(Following { address, local_bytes });

/// Whether a mount of the folder at `path` follows a replica, unless it is told otherwise.
pub fn is_followers(path: &Path) -> bool {
    std::fs::read(path.join(Following::FILE))
        .is_ok_and(|bytes| bytes.starts_with(&Following::MAGIC))
}

impl Following {
    pub(crate) const FILE: &str = "follows";
    const MAGIC: [u8; 16] = *b"keelfs follows\r\n";

    /// Absent unless the folder is a follower's. An error means that it is, and cannot say whose.
    pub(crate) fn read(site: &Site) -> Option<Result<Self, StoreError>> {
        let block = read_block(&*site.disk, Self::FILE).ok()?;
        let mut rest = block.strip_prefix(&Self::MAGIC)?;
        let read =
            <(Self, u32)>::take(&mut rest).ok().filter(|(it, crc)| *crc == crc32c(&it.to_bytes()));
        let why = "what it follows is damaged; give --follow again";
        Some(
            read.map(|(it, _)| it)
                .ok_or_else(|| StoreError::refused(format!("open {}", site.label), why)),
        )
    }

    /// Refuses a folder that holds anything but what a follower leaves.
    pub(crate) fn require_usable(site: &Site) -> Result<(), StoreError> {
        let names = site.disk.list("").map_err(site.failed("list the folder"))?;
        let is_first =
            |name: &String| name == "lost+found" || *name == format!("{}.new", Self::FILE);
        match Self::read(site).is_some() || names.iter().all(is_first) {
            true => Ok(()),
            false => Err(StoreError::refused(
                format!("follow in {}", site.label),
                "it is not empty; name a new folder",
            )),
        }
    }

    fn empty(disk: &dyn Disk) -> io::Result<()> {
        for folder in FOLDERS {
            list_if_present(disk, folder)?
                .iter()
                .try_for_each(|name| disk.remove(&format!("{folder}/{name}")))?;
        }
        remove_if_present(disk, "reserve")
    }

    /// Leaves the folder empty.
    pub(crate) fn end(disk: &dyn Disk) -> io::Result<()> {
        Self::empty(disk)?;
        let names = disk.list("")?;
        FOLDERS
            .into_iter()
            .filter(|it| names.iter().any(|name| name == it))
            .try_for_each(|it| disk.remove_folder(it))?;
        disk.sync_folder("").and_then(|()| disk.remove(Self::FILE))
    }
}

impl StoreFolder {
    pub(crate) fn begin_following(&mut self, following: &Following) -> io::Result<()> {
        self.is_followers = true;
        if let Some(folder) = &*self.lock.lock() {
            folder.set_permissions(Permissions::from_mode(0o700))?;
        }
        let bytes =
            (Following::MAGIC, (following.clone(), crc32c(&following.to_bytes()))).to_bytes();
        replace_file(&*self.disk, Following::FILE, &bytes)?;
        Following::empty(&*self.disk)?;
        FOLDERS.iter().try_for_each(|folder| self.ensure_folder(folder))
    }
}
