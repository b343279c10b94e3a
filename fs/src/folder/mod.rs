//! A store's folder, and opening it.

mod checkpoint;
mod data_id;
mod features;
mod following;
mod guard;
mod header;
mod last_scrub;
mod location;
mod making;
mod reserve;
mod site;
mod small_file;
mod traffic;
mod watch;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Compression, Time};
use keelfs_wal::{Disk, Identity, LogConfig, TAG_BYTES};
use parking_lot::Mutex;

pub(crate) use self::checkpoint::Checkpoint;
pub(crate) use self::data_id::DataId;
pub(crate) use self::features::{Feature, Features, Marks};
pub(crate) use self::following::Following;
pub use self::following::is_followers;
use self::guard::Guarded;
pub(crate) use self::guard::Latch;
pub(crate) use self::header::Header;
pub use self::location::Location;
pub(crate) use self::making::{Making, new_top_folder};
pub(crate) use self::reserve::Reserve;
pub(crate) use self::site::Site;
pub(crate) use self::small_file::{list_if_present, read_block, replace_file};
use self::traffic::Traffic;
use self::watch::{Watch, Watched};
use crate::error::StoreError;
use crate::options::{Geometry, Options};

pub(crate) const HEADER: &str = "header";
pub(crate) const DATA: &str = keelfs_blobs::DATA_FOLDER;
pub(crate) const CHECKPOINTS: &str = "checkpoints";
pub(crate) const QUARANTINE: &str = "quarantine";
pub(crate) const DATA_ID: &str = "data/id";
pub(crate) const WAL: &str = "wal";
pub(crate) const FOLDERS: [&str; 4] = [WAL, DATA, CHECKPOINTS, QUARANTINE];

/// The folder of a store whose header has been read.
pub(crate) struct StoreFolder {
    /// Any failed sync through this trips the latch.
    pub(crate) disk: Arc<dyn Disk>,
    /// The same, and takes from the reserve when the disk is full. For the log, checkpoints and the
    /// collector, which must go on so that space can be freed.
    pub(crate) vital_disk: Arc<dyn Disk>,
    pub(crate) latch: Arc<Latch>,
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) watch: Arc<Watch>,
    pub(crate) reserve: Arc<Reserve>,
    /// As it was when the store was opened. `marks` has the features that came since.
    pub(crate) header: Header,
    pub(crate) marks: Arc<Marks>,
    pub(crate) identity: Identity,
    pub(crate) label: String,
    pub(crate) created: bool,
    /// Such a folder has no header, and is never recovered.
    pub(crate) is_followers: bool,
    lock: Mutex<Option<File>>,
}

impl StoreFolder {
    /// Reads the header, or makes the store if the folder is empty and `options` allow it.
    pub(crate) fn open(site: Site, options: &Options, now: Time) -> Result<Self, StoreError> {
        let names = site.disk.list("").map_err(site.failed("list the folder"))?;
        let has = |name: &str| names.iter().any(|found| found == name);
        let store = site.label.clone();
        if has(HEADER) {
            let header = Header::read(&site, has(WAL) && has(CHECKPOINTS))?;
            let identity = header.unlock(options.key.as_ref(), &store)?;
            return Ok(Self::at(site, header, identity, false));
        }
        if has(Making::Restore.marker()) {
            let why = "a restore was interrupted here; run `keelfs restore` again";
            return Err(StoreError::refused(format!("open {store}"), why));
        }
        if has(Following::FILE) {
            let why = "it is a follower's, and holds no store of its own; `keelfs mount` it";
            return Err(StoreError::refused(format!("open {store}"), why));
        }
        if !Making::New.may_use(&names) {
            return Err(match has(WAL) && has(CHECKPOINTS) {
                true => StoreError::Incomplete { store, why: "the header is missing".into() },
                false => StoreError::NotAStore { store, why: "it holds other files" },
            });
        }
        if !options.create || options.read_only {
            return Err(StoreError::Absent { store });
        }
        let room_bytes = site.disk.space().map_err(site.failed("measure the disk"))?.total_bytes;
        let geometry = Self::geometry(options, room_bytes, options.cache_bytes);
        let (header, identity) = Header::generate(&*site.disk, geometry, options.key.as_ref());
        let root = new_top_folder(site.owner, now);
        let store = Self::at(site, header, identity, true);
        store.create(root, options).map_err(store.failed("make the store"))?;
        Ok(store)
    }

    pub(crate) fn geometry(options: &Options, disk_bytes: u64, cache: Option<u64>) -> Geometry {
        options.geometry.unwrap_or(Geometry::suiting(disk_bytes.min(cache.unwrap_or(u64::MAX))))
    }

    pub(crate) fn at(site: Site, header: Header, identity: Identity, created: bool) -> Self {
        let (latch, traffic) = (Arc::new(Latch::default()), Arc::new(Traffic::default()));
        let watch = Arc::new(Watch::default());
        let watched: Arc<dyn Disk> = Arc::new(Watched(site.disk.clone(), watch.clone()));
        let guarded = |reserve| -> Arc<dyn Disk> {
            Arc::new(Guarded::new(watched.clone(), latch.clone(), traffic.clone(), reserve))
        };
        let disk = guarded(None);
        let reserve = Arc::new(Reserve::new(disk.clone()));
        let vital_disk = guarded(Some(reserve.clone()));
        let (label, lock) = (site.label, Mutex::new(site.lock));
        let marks = Arc::new(Marks::new(header.clone()));
        Self {
            disk,
            vital_disk,
            latch,
            traffic,
            watch,
            reserve,
            header,
            marks,
            identity,
            label,
            created,
            is_followers: false,
            lock,
        }
    }

    /// Marks the store for records that need `feature`, before the first of them is logged. This
    /// may wait for the disk, so the state's lock must not be held.
    pub(crate) fn add_feature(&self, feature: Feature) -> io::Result<()> {
        if self.is_followers { Ok(()) } else { self.marks.add(&*self.vital_disk, feature) }
    }

    /// Marks the store for the record that moves these blobs, if it needs that.
    pub(crate) fn prepare_for_moves(&self, blobs: &[(BlobId, Blob)]) -> io::Result<()> {
        match blobs.iter().all(|(_, blob)| blob.compression == Compression::UNTRIED) {
            true => Ok(()),
            false => self.add_feature(Feature::Compression),
        }
    }

    /// Some ways of copying a store leave out a folder that is empty.
    pub(crate) fn ensure_folder(&self, folder: &str) -> io::Result<()> {
        match self.vital_disk.create_folder(folder) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => self.disk.sync_folder(""),
        }
    }

    pub(crate) fn log_config(&self) -> LogConfig {
        LogConfig { identity: self.identity.clone(), segment_bytes: self.header.segment_bytes }
    }

    /// What encryption adds to each block of a blob.
    pub(crate) fn tag_bytes(&self) -> u32 {
        if self.identity.key.is_some() { TAG_BYTES as u32 } else { 0 }
    }

    /// Lets another process open the store.
    pub(crate) fn unlock(&self) {
        self.lock.lock().take();
    }

    pub(crate) fn failed(&self, doing: impl Into<String>) -> impl FnOnce(io::Error) -> StoreError {
        move |source| StoreError::Io { store: self.label.clone(), doing: doing.into(), source }
    }

    pub(crate) fn damaged(&self, why: impl Into<String>) -> StoreError {
        StoreError::Damaged { store: self.label.clone(), why: why.into() }
    }

    pub(crate) fn incomplete(&self, why: impl Into<String>) -> StoreError {
        StoreError::Incomplete { store: self.label.clone(), why: why.into() }
    }
}
