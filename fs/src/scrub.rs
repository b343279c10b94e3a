//! Verifying a store while it is in use.
//!
//! The pass reads the places that blobs had at its start and pins nothing, so the collector goes on
//! unhindered. A blob that fails there is only a suspect: it is pinned where it lies by then, and
//! read again.

use std::time::SystemTime;

use keelfs_catalog::{Blob, BlobId};
use keelfs_wal::{Access, AlignedBuf};

use crate::data::{DataFile, Fault};
use crate::engine::Engine;
use crate::error::StoreError;
use crate::file::At;
use crate::progress::Progress;
use crate::recovery::{Casualty, Dropped, Faults, check_span_despite_bad_sectors, spans};
use crate::space::Pacer;

#[derive(Clone, Debug, Default)]
pub struct Scrubbed {
    pub verified_bytes: u64,
    /// A cache has dropped these. Any other store does at its next mount.
    pub damaged: Vec<Dropped>,
}

impl Engine {
    /// Reads all data of files and snapshots from the disk, and reports each damaged file.
    pub fn scrub(&self, progress: &Progress) -> Result<Scrubbed, StoreError> {
        let catalog = self.lock().catalog.freeze();
        let mut blobs: Vec<_> = catalog.blobs().map(|(id, blob, _)| (id, blob)).collect();
        drop(catalog);
        blobs.sort_unstable_by_key(|(_, blob)| blob.place);
        let verified_bytes = blobs.iter().map(|(_, blob)| u64::from(blob.len)).sum();
        progress.expect(verified_bytes);

        let (mut faults, mut blocks) = (Faults::new(), AlignedBuf::default());
        let mut pacer = Pacer::gentle(self);
        pacer.progress = Some(progress);
        for span in spans(&self.context.codec, &blobs) {
            let store = &self.context.store.label;
            pacer.pause().map_err(|_| StoreError::Cancelled { store: store.clone() })?;
            for (id, _) in self.check_on_disk(span, &mut blocks, progress)? {
                faults.extend(self.confirm(id, &mut blocks)?.map(|fault| (id, fault)));
            }
        }
        let damaged = self.report_casualties(&faults);
        self.lock().last_scrub =
            Some((SystemTime::from(self.context.clock.now()), damaged.len() as u64));
        Ok(Scrubbed { verified_bytes, damaged })
    }

    fn check_on_disk(
        &self,
        span: &[(BlobId, Blob)],
        blocks: &mut AlignedBuf,
        progress: &Progress,
    ) -> Result<Vec<(BlobId, Fault)>, StoreError> {
        let (store, path) = (&self.context.store, DataFile::path(span[0].1.place.file()));
        if !self.options().direct_io
            && let Ok(file) = store.disk.open(&path, Access::Read)
        {
            file.evict(0, 0);
        }
        check_span_despite_bad_sectors(store, &self.context.codec, span, blocks, progress)
    }

    /// What is wrong with a blob where it lies now, if it is still in use.
    fn confirm(&self, id: BlobId, blocks: &mut AlignedBuf) -> Result<Option<Fault>, StoreError> {
        let (blob, pin, lsn) = {
            let state = self.lock();
            (state.catalog.blobs().get(id), state.hold_blob(id), state.journal.last_change)
        };
        let Some(blob) = blob else { return Ok(None) };
        let Ok(pin) = pin else { return Ok(Some(Fault::Missing)) };
        // The blob may still wait in a pack's queue, and does for good if the store has failed.
        if self.make_durable(lsn).is_err() {
            return Ok(pin.read(&self.context, 0, &mut vec![0; blob.len as usize]).err());
        }
        let mut faults = self.check_on_disk(&[(id, blob)], blocks, &Progress::default())?;
        Ok(faults.pop().map(|(_, fault)| fault))
    }

    fn report_casualties(&self, faults: &Faults) -> Vec<Dropped> {
        let catalog = self.lock().catalog.freeze();
        let mut damaged = Vec::new();
        for casualty in Casualty::list(&catalog, faults) {
            let Some(file) = casualty.dropped() else { continue };
            let is_its = |name| casualty.snapshot.as_ref() == Some(name);
            let at = match catalog.snapshots.iter().find(|snapshot| is_its(&snapshot.name)) {
                Some(snapshot) => At::Snapshot(snapshot.lsn, casualty.inode),
                None => At::Live(casualty.inode),
            };
            self.lock().report_damage(at, file.why.clone());
            damaged.push(file);
        }
        damaged
    }
}
