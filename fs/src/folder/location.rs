//! Reaching a store that exists, for a command that starts no engine.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keelfs_catalog::Time;
use keelfs_wal::{Disk, HostDisk};

use super::{HEADER, Site, StoreFolder};
use crate::error::StoreError;
use crate::options::Options;
use crate::text::escape;

/// Where a store is: a path, or any disk that the caller keeps others away from.
#[derive(Clone)]
pub enum Location<'a> {
    Folder(&'a Path),
    Disk(Arc<dyn Disk>),
}

impl<'a> From<&'a Path> for Location<'a> {
    fn from(path: &'a Path) -> Self {
        Self::Folder(path)
    }
}

impl<'a> From<&'a PathBuf> for Location<'a> {
    fn from(path: &'a PathBuf) -> Self {
        Self::Folder(path)
    }
}

impl From<Arc<dyn Disk>> for Location<'_> {
    fn from(disk: Arc<dyn Disk>) -> Self {
        Self::Disk(disk)
    }
}

/// `options`, made unable to create or change a store.
fn only_reading(options: &Options) -> Options {
    Options { create: false, read_only: true, ..options.clone() }
}

impl Location<'_> {
    /// Keeps every other process out until the site is dropped.
    pub(crate) fn lock(&self, options: &Options) -> Result<Site, StoreError> {
        match self {
            Self::Folder(path) => Site::lock(path, &only_reading(options)),
            Self::Disk(disk) => Ok(Site::of(disk.clone())),
        }
    }

    /// As [`Location::lock`], to add files. Those of another user would lock the owner out.
    pub(crate) fn lock_as_owner(&self, options: &Options) -> Result<Site, StoreError> {
        let site = self.lock(options)?;
        if let Self::Folder(path) = self
            && let Ok(header) = fs::metadata(path.join(HEADER))
            && header.uid() != site.owner.0
        {
            let why = format!("it belongs to user {}; run this as that user", header.uid());
            return Err(StoreError::refused(format!("change {}", site.label), why));
        }
        Ok(site)
    }

    /// Takes no lock, so it works beside a mount and never makes one fail.
    pub(crate) fn peek(&self, options: &Options) -> Result<Site, StoreError> {
        let Self::Folder(path) = self else { return self.lock(options) };
        let store = escape(path.as_os_str().as_bytes());
        match HostDisk::open(path, options.direct_io) {
            Ok(disk) => Ok(Site { label: store, ..Site::of(Arc::new(disk)) }),
            Err(source) => Err(match source.kind() {
                ErrorKind::NotFound => StoreError::Absent { store },
                ErrorKind::NotADirectory => {
                    StoreError::NotAStore { store, why: "it is not a folder" }
                }
                _ => StoreError::Io { store, doing: "open the folder".into(), source },
            }),
        }
    }

    pub(crate) fn is_in_use(&self, options: &Options) -> bool {
        matches!(self.lock(options), Err(StoreError::InUse { .. }))
    }
}

impl Site {
    /// Refuses a folder that is no store. Needs no key.
    pub(crate) fn require_store(&self) -> Result<(), StoreError> {
        match StoreFolder::open_existing(self.share(), &Options::default()) {
            Ok(_) | Err(StoreError::MissingKey { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

impl StoreFolder {
    /// Reads the header, and never makes a store.
    pub(crate) fn open_existing(site: Site, options: &Options) -> Result<Self, StoreError> {
        Self::open(site, &only_reading(options), Time::default())
    }
}
