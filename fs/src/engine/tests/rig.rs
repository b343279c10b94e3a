//! A small store on a simulated disk, for the tests of unfinished files and of the quarantine.

use std::sync::Arc;

use keelfs_catalog::{Attributes, Change, Content, InodeId, Time};
use keelfs_wal::sim::SimDisk;
use parking_lot::Mutex;

use crate::engine::{self, Engine, Geometry, Location, Options, Progress, QuarantineId, RestoreTo};
use crate::quarantine::Item;
use crate::unfinished::{Origin, extents};

pub(crate) fn tiny() -> Options {
    let geometry = Geometry {
        segment_bytes: 64 << 10,
        pack_bytes: 64 << 10,
        small_bytes: 16 << 10,
        blob_bytes: 32 << 10,
        file_bytes: 128 << 10,
        record_items: 2,
    };
    Options { create: true, manual: true, geometry: Some(geometry), ..Options::default() }
}

pub(crate) fn plain_and_encrypted() -> [Options; 2] {
    [tiny(), Options { key: Some([7; 32]), ..tiny() }]
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub(crate) fn mtime() -> Time {
    Time::default().plus_seconds(1234)
}

pub(crate) fn at(disk: &SimDisk) -> Location<'static> {
    Location::Disk(Arc::new(disk.clone()))
}

/// Runs `job`, and returns what a kill and two power cuts leave at each of its steps.
pub(crate) fn crash_images(disk: &SimDisk, job: impl FnOnce()) -> Vec<SimDisk> {
    let images = Arc::new(Mutex::new(Vec::new()));
    let taken = images.clone();
    disk.set_hook(move |disk, call| {
        taken.lock().extend([
            disk.crash(call.step * 2),
            disk.crash(call.step * 2 + 1),
            disk.fork(),
        ]);
    });
    job();
    disk.clear_hook();
    let images = std::mem::take(&mut *images.lock());
    assert!(!images.is_empty(), "the job did not touch the disk");
    images
}

/// The path and the bytes of each file that `salvage` gives, which must skip and lose nothing.
pub(crate) fn salvaged(disk: &SimDisk, options: &Options) -> Vec<(String, Vec<u8>)> {
    // Salvage syncs the whole filesystem that it writes to, which costs nothing in memory.
    let (folder, before) =
        (tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap(), disk.digest());
    let salvage = engine::salvage(at(disk), options, folder.path()).unwrap();
    assert_eq!((salvage.skipped, disk.digest()), (Vec::new(), before));
    let read = |file: engine::Salvaged| {
        assert_eq!(file.damaged, []);
        (
            String::from_utf8(file.path).unwrap(),
            std::fs::read(folder.path().join(file.copy)).unwrap(),
        )
    };
    salvage.files.into_iter().map(read).collect()
}

pub(crate) struct Rig {
    pub(crate) disk: SimDisk,
    pub(crate) engine: Engine,
    pub(crate) store: crate::Store,
}

impl Rig {
    pub(crate) fn new(options: &Options) -> Self {
        Self::open(&SimDisk::new(1), options)
    }

    pub(crate) fn open(disk: &SimDisk, options: &Options) -> Self {
        let engine = Engine::open_on(Arc::new(disk.clone()), options.clone()).unwrap();
        Self { disk: disk.clone(), store: engine.clone().into_store(), engine }
    }

    pub(crate) fn origin(&self, path: &str, lies_over_published: bool) -> Origin {
        let inode = self.engine.lock().catalog.live().resolve(path.as_bytes()).unwrap();
        Origin { inode, lies_over_published, removed_from: None }
    }

    /// Gives `job` durable blobs that hold `bytes`, as changes at `offset`. No file has them after.
    /// They are pinned as a draft's are, or the collector could move them from where the changes say.
    pub(crate) fn with_blobs<T>(
        &self,
        offset: u64,
        bytes: &[u8],
        job: impl FnOnce(Vec<Change>) -> T,
    ) -> T {
        self.store.put("donor", bytes).unwrap();
        let donor = self.origin("donor", false).inode;
        let shift = |change: Change| Change { offset: change.offset + offset, ..change };
        let state = self.engine.lock();
        let changes: Vec<_> = extents(&state.catalog, donor, 0..u64::MAX).map(shift).collect();
        let pin = |change: &Change| match change.content {
            Content::Data { id, .. } => Some(state.pin_blob(id).unwrap()),
            _ => None,
        };
        let pins: Vec<_> = changes.iter().filter_map(pin).collect();
        drop(state);
        let outcome = job(changes);
        drop(pins);
        self.store.delete("donor").unwrap();
        outcome
    }

    /// Durably logs a draft of `size` that has `bytes` at `offset`.
    pub(crate) fn log(
        &self,
        copy: Option<InodeId>,
        of: &Origin,
        size: u64,
        (offset, bytes): (u64, &[u8]),
    ) -> InodeId {
        self.engine.prepare_for_unfinished().unwrap();
        self.with_blobs(offset, bytes, |changes| {
            self.engine.lock().log_unfinished(copy, of, size, mtime(), changes).unwrap()
        })
    }

    /// Quarantines `bytes` as a discarded draft of `path`.
    pub(crate) fn discard(&self, path: &str, bytes: &[u8]) {
        self.with_blobs(0, bytes, |changes| self.try_discard(path, bytes.len(), changes).unwrap());
    }

    pub(crate) fn try_discard(
        &self,
        path: &str,
        size: usize,
        changes: Vec<Change>,
    ) -> std::io::Result<()> {
        let (path, why) = (path.as_bytes().into(), b"discarded"[..].into());
        let item = Item { path, why, size: size as u64, changes, is_partial: false };
        let owned =
            Attributes { mode: 0o4640, uid: 7, gid: 8, mtime: mtime(), ..Default::default() };
        self.engine.quarantiner.keep(vec![(item, owned)])
    }

    pub(crate) fn quarantined(&self) -> Vec<String> {
        let list = self.engine.list_quarantine().unwrap();
        assert_eq!(list.unreadable, Vec::<String>::new());
        list.files.into_iter().map(|file| String::from_utf8(file.path).unwrap()).collect()
    }

    pub(crate) fn restore(
        &self,
        id: &str,
        path: Option<&str>,
        replace: bool,
    ) -> Result<engine::Restored, String> {
        let (id, path) = (QuarantineId::parse(id).unwrap(), path.map(str::as_bytes));
        let restored = self.engine.restore(id, RestoreTo { path, replace }, &Progress::default());
        restored.map_err(|error| error.to_string())
    }

    pub(crate) fn vacuum(&self) {
        self.engine.vacuum(&Progress::default()).unwrap();
    }

    /// Flips a bit in the stored copy of `bytes`, in a store that is not encrypted.
    pub(crate) fn rot(&self, bytes: &[u8]) {
        let find = |path: String| {
            let stored = self.disk.read_file(&path).unwrap();
            Some((path, stored.windows(32).position(|window| window == &bytes[..32])?))
        };
        let (path, offset) = self.disk.files().into_iter().find_map(find).unwrap();
        self.disk.flip_bit(&path, offset as u64, 0).unwrap();
    }
}
