//! The quarantine of a store that is open for writing: adding incidents, and having them give way.

use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_catalog::FileId;
use keelfs_wal::Disk;
use parking_lot::Mutex;

use super::incident::{GIVES_WAY, Incident, Tenure};
use super::ledger::{Footprint, Ledger};
use super::{Description, Manifest};
use crate::error::{Errno, cause};
use crate::folder::StoreFolder;
use keelfs_blobs::parse_data_file_name;

/// No other lock is taken while one of these is held, so its methods may be called under any lock
/// that is held across I/O.
#[derive(Default)]
pub(crate) struct Quarantine {
    /// Held across each change to the folder.
    changing: Mutex<()>,
    /// Never held across I/O, so it may be read under the state's lock.
    ledger: Mutex<Ledger>,
    /// Only a mount or a repair adds to these two.
    damaged_files: AtomicU64,
    torn_tail_bytes: AtomicU64,
}

impl Quarantine {
    /// Reads what is there. What cannot be read is left alone, and stops no mount.
    pub(crate) fn open(disk: &dyn Disk) -> Self {
        let quarantine = Self::default();
        match Incident::list(disk) {
            Ok(incidents) => incidents.into_iter().for_each(|it| quarantine.enter(disk, it)),
            Err(error) => log::warn!("cannot read the quarantine: {}", cause(&error)),
        }
        quarantine
    }

    fn enter(&self, disk: &dyn Disk, incident: Incident) {
        let footprint = measure(disk, incident).unwrap_or_else(|error| {
            log::warn!("cannot read {}: {}", incident.folder(), cause(&error));
            Footprint { tenure: Tenure::Stays, data_files: Vec::new(), own_bytes: 0 }
        });
        self.ledger.lock().add(incident, footprint);
    }

    /// An incident that cannot be read counts as one.
    pub(crate) fn count_damaged_files(&self, store: &StoreFolder) {
        let incidents = self.ledger.lock().staying();
        let count = |it: Incident| {
            Manifest::read(store, &it.folder()).map_or(1, |it| it.items.len() as u64)
        };
        self.damaged_files.store(incidents.into_iter().map(count).sum(), Relaxed);
    }

    /// The files that are here for damage, and stay until their owner deletes them.
    pub(crate) fn damaged_files(&self) -> u64 {
        self.damaged_files.load(Relaxed)
    }

    pub(crate) fn measure_torn_tails(&self, disk: &dyn Disk) {
        let paths = super::torn_tails(disk).unwrap_or_default();
        self.torn_tail_bytes
            .store(paths.iter().filter_map(|path| disk.file_len(path).ok()).sum(), Relaxed);
    }

    /// The size of all that is here, with no look at the disk.
    pub(crate) fn bytes(&self) -> u64 {
        self.ledger.lock().bytes() + self.torn_tail_bytes.load(Relaxed)
    }

    /// The store numbers new data files above this, so that a number means one file in both places.
    pub(crate) fn last_data_file(&self) -> Option<FileId> {
        self.ledger.lock().last_data_file()
    }

    /// Adds an incident that stays until its owner deletes it. This may spend the reserve.
    pub(crate) fn keep_damaged(
        &self,
        store: &StoreFolder,
        description: &Description,
        also_link: &[(String, String)],
    ) -> io::Result<Incident> {
        self.add(store, &*store.vital_disk, description, also_link, Tenure::Stays)
    }

    /// Adds an incident that gives way. This never spends the reserve.
    pub(crate) fn keep_unfinished(
        &self,
        store: &StoreFolder,
        description: &Description,
    ) -> io::Result<Incident> {
        self.add(store, &*store.disk, description, &[], Tenure::GivesWay)
    }

    fn add(
        &self,
        store: &StoreFolder,
        disk: &dyn Disk,
        description: &Description,
        also_link: &[(String, String)],
        tenure: Tenure,
    ) -> io::Result<Incident> {
        let _changing = self.changing.lock();
        let incident = self.ledger.lock().last().next()?;
        while let Err(error) =
            incident.make((disk, &store.identity), description, also_link, tenure)
        {
            if !(Errno::of_host(&error).is_full() && self.delete_oldest(&*store.disk)) {
                return Err(error);
            }
        }
        self.enter(disk, incident);
        self.keep_within_bounds(&*store.disk);
        Ok(incident)
    }

    /// The newest incident, if it holds just these files.
    pub(crate) fn newest_if_same(
        &self,
        store: &StoreFolder,
        manifest: &Manifest,
    ) -> Option<Incident> {
        let newest = self.ledger.lock().last();
        Manifest::read(store, &newest.folder())
            .ok()
            .filter(|it| it.items == manifest.items)
            .map(|_| newest)
    }

    /// Clears what a crash left half done, and applies the bounds.
    pub(crate) fn tidy(&self, disk: &dyn Disk) {
        let _changing = self.changing.lock();
        if let Err(error) = Incident::clear_half_done(disk) {
            log::warn!("cannot clear {}: {}", Incident::HALF_DONE.folder(), cause(&error));
        }
        self.keep_within_bounds(disk);
    }

    fn keep_within_bounds(&self, disk: &dyn Disk) {
        let disk_bytes = disk.space().map_or(u64::MAX, |space| space.total_bytes);
        let next = || self.ledger.lock().next_past_bounds(disk_bytes);
        while let Some(incident) = next() {
            self.delete(disk, incident, "newer ones need its place");
        }
    }

    /// Deletes the oldest incident that gives way, for a disk that is full. False if there is none.
    pub(crate) fn give_way(&self, disk: &dyn Disk) -> bool {
        let _changing = self.changing.lock();
        self.delete_oldest(disk)
    }

    fn delete_oldest(&self, disk: &dyn Disk) -> bool {
        let oldest = self.ledger.lock().next_to_go();
        oldest.inspect(|incident| self.delete(disk, *incident, "the disk is full")).is_some()
    }

    /// An incident that cannot be deleted is not tried again before the next mount.
    fn delete(&self, disk: &dyn Disk, incident: Incident, why: &str) {
        match incident.delete(disk) {
            Ok(()) => log::warn!("deleted the unfinished files in {}: {why}", incident.folder()),
            Err(error) => log::warn!("cannot delete {}: {}", incident.folder(), cause(&error)),
        }
        self.ledger.lock().remove(incident);
    }

    /// What giving way could free, given which data files the store has too.
    pub(crate) fn freeable_bytes(&self, is_in_store: impl Fn(FileId) -> bool) -> u64 {
        self.ledger.lock().freeable_bytes(is_in_store)
    }

    /// Runs `job`, during which the incident is not deleted.
    pub(crate) fn using<T>(&self, incident: Incident, job: impl FnOnce() -> T) -> T {
        let changing = self.changing.lock();
        self.ledger.lock().begin_use(incident);
        drop(changing);
        let outcome = job();
        self.ledger.lock().end_use(incident);
        outcome
    }

    /// Deletes everything, and returns its size.
    pub(crate) fn empty(&self, disk: &dyn Disk) -> io::Result<u64> {
        let _changing = self.changing.lock();
        if self.ledger.lock().is_any_in_use() {
            return Err(io::Error::other("a file is being restored from it"));
        }
        let bytes = super::empty(disk, |incident| self.ledger.lock().remove(incident))?;
        self.damaged_files.store(0, Relaxed);
        self.torn_tail_bytes.store(0, Relaxed);
        Ok(bytes)
    }
}

fn measure(disk: &dyn Disk, incident: Incident) -> io::Result<Footprint> {
    let folder = incident.folder();
    let mut footprint = Footprint { tenure: Tenure::Stays, data_files: Vec::new(), own_bytes: 0 };
    for name in disk.list(&folder)? {
        let bytes = match disk.file_len(&format!("{folder}/{name}")) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            measured => measured?,
        };
        match parse_data_file_name(&name) {
            Some(id) => footprint.data_files.push((id, bytes)),
            None if name == GIVES_WAY => footprint.tenure = Tenure::GivesWay,
            None => footprint.own_bytes += bytes,
        }
    }
    Ok(footprint)
}
