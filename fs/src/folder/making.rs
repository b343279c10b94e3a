//! Making a store in a folder that has none. The header gets its name last, so a store is whole or absent.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;

use keelfs_catalog::{Attributes, Catalog, Policy, Record, Time};
use keelfs_wal::{Access, Lsn, remove_if_present};

use super::small_file::write_block;
use super::{Checkpoint, DATA, DATA_ID, FOLDERS, HEADER, StoreFolder};
use crate::options::Options;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Making {
    New,
    /// It keeps the data files of an attempt that was interrupted.
    Restore,
}

impl Making {
    /// Is there from the first step, and becomes the header as the last.
    pub(super) fn marker(self) -> &'static str {
        match self {
            Self::New => "header.creating",
            Self::Restore => "header.restoring",
        }
    }

    /// Whether a folder with these names is empty, but for what an earlier attempt has left.
    pub(crate) fn may_use(self, names: &[String]) -> bool {
        let was_begun = names.iter().any(|name| name == self.marker());
        let is_ours = |name: &str| was_begun && (name == self.marker() || FOLDERS.contains(&name));
        names.iter().all(|name| name == "lost+found" || is_ours(name))
    }
}

impl StoreFolder {
    pub(super) fn create(&self, root: Attributes, options: &Options) -> io::Result<()> {
        self.begin_making(Making::New)?;
        let is_cache = options.cache_bytes.is_some();
        let policy =
            Policy { cache: is_cache, limit_bytes: options.cache_bytes, ..Policy::default() };
        let mut catalog = Catalog::new(self.identity.store_id, self.tag_bytes(), root, policy);
        let bytes = if is_cache { 0 } else { 8 * self.header.segment_bytes };
        catalog.apply(&Record::SetFeedBytes { bytes }).map_err(io::Error::other)?;
        self.finish_making(Making::New, &catalog, Lsn(0))
    }

    pub(crate) fn begin_making(&self, making: Making) -> io::Result<()> {
        if let Some(folder) = &*self.lock.lock() {
            folder.set_permissions(Permissions::from_mode(0o700))?;
        }
        let (disk, leftovers) = (&*self.disk, self.disk.list("")?);
        let is_left = |name: &str| leftovers.iter().any(|found| found == name);
        let access = if is_left(making.marker()) { Access::Write } else { Access::Create };
        write_block(disk, making.marker(), access, &self.header.encode_file())?;
        disk.sync_folder("")?;
        for folder in FOLDERS {
            if !is_left(folder) {
                disk.create_folder(folder)?;
            }
            if folder != DATA || making == Making::New {
                disk.list(folder)?
                    .iter()
                    .try_for_each(|it| disk.remove(&format!("{folder}/{it}")))?;
            }
        }
        disk.sync_folder("")
    }

    /// `catalog` is as of the record `last`, and its data files have been synced.
    pub(crate) fn finish_making(
        &self,
        making: Making,
        catalog: &Catalog,
        last: Lsn,
    ) -> io::Result<()> {
        let disk = &*self.disk;
        remove_if_present(disk, DATA_ID)?;
        write_block(disk, DATA_ID, Access::Create, &self.header.data_id().encode())?;
        disk.sync_folder(DATA)?;
        let position = keelfs_wal::create_log_after(disk, &self.log_config(), last)?;
        let mut first = Checkpoint { lsn: last, position, bytes: 0 };
        first.write(self, &catalog.freeze(), || Ok(()))?;
        first.install(self)?;
        disk.rename(making.marker(), HEADER)?;
        disk.sync_folder("")
    }
}

pub(crate) fn new_top_folder((uid, gid): (u32, u32), now: Time) -> Attributes {
    Attributes {
        mode: 0o755,
        uid,
        gid,
        atime: now,
        mtime: now,
        ctime: now,
        ..Attributes::default()
    }
}
