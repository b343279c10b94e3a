//! Checking that every blob of a catalog is there, whole and right.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_blobs::{BlobReader, Codec, Faults, Inventory, Run, Unreadable};
use keelfs_catalog::{Frozen, Reservation};
use keelfs_wal::AlignedBuf;

use crate::error::StoreError;
use crate::folder::{DATA, DATA_ID, DataId, StoreFolder};
use crate::options::{Options, Verify};

/// Enough reads in flight to keep a fast disk busy.
const THREADS: usize = 6;

/// What a verification makes of a sector that cannot be read.
#[derive(Clone, Copy)]
pub(crate) enum BadSector {
    /// A mount changes nothing on such a disk.
    Stops,
    /// The user has asked for the damage.
    IsDamage,
}

impl StoreFolder {
    pub(crate) fn blob_reader(&self, reservations: &[Reservation]) -> BlobReader {
        BlobReader::new(self.disk.clone(), DATA, Codec::new(&self.identity, reservations))
    }

    pub(crate) fn unreadable(&self, Unreadable { path, source }: Unreadable) -> StoreError {
        self.failed(format!("read {path}"))(source)
    }

    /// The data files, which must be this store's.
    pub(crate) fn inventory(&self) -> Result<Inventory, StoreError> {
        let names = self.disk.list(DATA).map_err(self.part_failed(DATA))?;
        let id = DataId::read(&*self.disk).map_err(self.part_failed(DATA_ID))?;
        if id.is_none_or(|id| id.store_id != self.identity.store_id) {
            return Err(
                self.damaged(format!("{DATA_ID} is damaged, or {DATA}/ is another store's"))
            );
        }
        Inventory::of(&*self.disk, &names).map_err(|error| self.unreadable(error))
    }
}

/// The blobs that are missing, short or, unless `options` defer their CRCs, wrong.
pub(crate) fn verify(
    folder: &StoreFolder,
    (reader, inventory): (&BlobReader, &Inventory),
    catalog: &Frozen,
    options: &Options,
    bad_sector: BadSector,
) -> Result<Faults, StoreError> {
    let (mut faults, mut present) = (Faults::new(), Vec::new());
    for (id, blob) in catalog.local_blobs() {
        match inventory.fault_of(reader.codec(), &blob) {
            Some(fault) => drop(faults.insert(id, fault)),
            None => present.extend((options.verify == Verify::Mount).then_some((id, blob))),
        }
    }
    let (runs, next) = (Run::cut(reader.codec(), &mut present), AtomicUsize::new(0));
    options.progress.expect(runs.iter().map(Run::bytes).sum());
    let check = |run: Run<'_>, blocks: &mut AlignedBuf| {
        if options.progress.is_cancelled() {
            return Err(StoreError::Cancelled { store: folder.label.clone() });
        }
        let checked = match bad_sector {
            BadSector::Stops => reader.verify(run, blocks),
            BadSector::IsDamage => reader.verify_despite_bad_sectors(run, blocks),
        };
        options.progress.advance(run.bytes());
        checked.map_err(|error| folder.unreadable(error))
    };
    let work = || -> Result<Faults, StoreError> {
        let (mut faults, mut blocks) = (Faults::new(), AlignedBuf::default());
        while let Some(run) = runs.get(next.fetch_add(1, Relaxed)) {
            faults
                .extend(check(*run, &mut blocks).inspect_err(|_| next.store(runs.len(), Relaxed))?);
        }
        Ok(faults)
    };
    let helpers = if options.manual { 0 } else { runs.len().min(THREADS).saturating_sub(1) };
    std::thread::scope(|scope| {
        let helpers: Vec<_> = (0..helpers).map(|_| scope.spawn(work)).collect();
        faults.extend(work()?);
        for helper in helpers {
            faults.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(faults)
    })
}
