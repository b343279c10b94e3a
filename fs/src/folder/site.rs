//! The folder of a store, before anything in it has been read: making it and locking it.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use keelfs_wal::{Disk, HostDisk};

use crate::error::StoreError;
use crate::options::Options;
use crate::text::escape;

/// A disk that holds a store, or is to.
pub(crate) struct Site {
    pub(crate) disk: Arc<dyn Disk>,
    /// The store's path, fit to print.
    pub(crate) label: String,
    /// The store's folder, locked against other processes.
    pub(crate) lock: Option<File>,
    /// The owner of a new store's top folder.
    pub(crate) owner: (u32, u32),
}

impl Site {
    /// Locks the folder at `path`, which is made first if `options` allow it.
    pub(crate) fn lock(path: &Path, options: &Options) -> Result<Self, StoreError> {
        let store = escape(path.as_os_str().as_bytes());
        let failed = |doing: &str| {
            let (store, doing) = (store.clone(), doing.to_owned());
            move |source| StoreError::Io { store, doing, source }
        };
        let may_create = options.create && !options.read_only;
        match fs::metadata(path) {
            Ok(found) if found.is_dir() => {}
            Ok(_) => return Err(StoreError::NotAStore { store, why: "it is not a folder" }),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(failed("look")(error)),
            Err(_) if may_create => make_durable_folder(path).map_err(failed("make the folder"))?,
            Err(_) => return Err(StoreError::Absent { store }),
        }
        let folder = File::open(path).map_err(failed("open the folder"))?;
        match folder.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(StoreError::InUse { store }),
            Err(TryLockError::Error(error)) => return Err(failed("lock the folder")(error)),
        }
        let disk = HostDisk::open(path, options.direct_io).map_err(failed("open the folder"))?;
        let owner = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        Ok(Self { disk: Arc::new(disk), label: store, lock: Some(folder), owner })
    }

    pub(crate) fn of(disk: Arc<dyn Disk>) -> Self {
        Self { disk, label: "store".into(), lock: None, owner: (0, 0) }
    }

    /// The same disk, without the lock.
    pub(crate) fn share(&self) -> Self {
        Self { disk: self.disk.clone(), label: self.label.clone(), lock: None, owner: self.owner }
    }

    pub(crate) fn failed(&self, doing: &'static str) -> impl FnOnce(io::Error) -> StoreError {
        move |source| StoreError::Io { store: self.label.clone(), doing: doing.into(), source }
    }
}

/// Makes `path` and the folders above it, and syncs their names: without that, a power cut could
/// take the whole store away.
fn make_durable_folder(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing: Vec<&Path> = path.ancestors().take_while(|above| !above.exists()).collect();
    for (depth, folder) in missing.iter().enumerate().rev() {
        let mode = if depth == 0 { 0o700 } else { 0o777 };
        fs::DirBuilder::new().recursive(true).mode(mode).create(folder)?;
        File::open(folder.join(".."))?.sync_all()?;
    }
    Ok(())
}
