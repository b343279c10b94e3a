//! Verifying a store while it is in use.
//!
//! The pass reads the places that blobs had at its start and pins nothing, so the collector goes on
//! unhindered. A blob that fails there is only a suspect: it is pinned where it lies by then, and
//! read again.

use std::time::SystemTime;

use keelfs_blobs::{Fault, Faults, Run};
use keelfs_catalog::BlobId;
use keelfs_wal::AlignedBuf;

use super::{At, Engine};
use crate::error::StoreError;
use crate::progress::Progress;
use crate::recovery::{Casualty, Dropped};
use crate::replica::failed;
use crate::state::DamagedFile;
use crate::workers::Pacer;

#[derive(Clone, Debug, Default)]
pub struct Scrubbed {
    pub verified_bytes: u64,
    /// A cache has dropped these. In any other store `--on-damage` decides at the next mount.
    pub damaged: Vec<Dropped>,
}

impl Engine {
    /// Reads all data of files and snapshots from the disk, and reports each damaged file.
    pub fn scrub(&self, progress: &Progress) -> Result<Scrubbed, StoreError> {
        let catalog = self.lock().catalog.freeze();
        let mut blobs: Vec<_> = catalog.local_blobs().collect();
        drop(catalog);
        let runs = Run::cut(self.blob_reader.codec(), &mut blobs);
        let verified_bytes = runs.iter().map(Run::bytes).sum();
        progress.expect(verified_bytes);

        let (mut faults, mut blocks) = (Faults::new(), AlignedBuf::default());
        let mut pacer = Pacer::gentle(self);
        pacer.progress = Some(progress);
        for run in runs {
            pacer
                .pause()
                .map_err(|_| StoreError::Cancelled { store: self.folder.label.clone() })?;
            for id in self.check_on_disk(run, &mut blocks)?.into_keys() {
                faults.extend(self.confirm(id, &mut blocks)?.map(|fault| (id, fault)));
            }
            progress.advance(run.bytes());
        }
        self.mend_faults(&mut faults);
        let (damaged, now) = (self.report_casualties(&faults)?, self.context.clock.now());
        self.lock().damage.set_last_scrub(Some((SystemTime::from(now), damaged.len() as u64)));
        // The store must not be handed to another process meanwhile.
        let _closing = self.closing.lock();
        if self.lock().require_writable().is_ok()
            && let Err(error) = self.folder.note_scrub(now, damaged.len() as u64)
        {
            log::warn!("cannot note the time of the scrub: {error}");
        }
        Ok(Scrubbed { verified_bytes, damaged })
    }

    /// Takes out those that the replica makes good, which then lie elsewhere.
    fn mend_faults(&self, faults: &mut Faults) {
        let Some(fetcher) = self.fetcher.as_ref().filter(|_| !faults.is_empty()) else { return };
        let catalog = self.state.read().catalog.freeze();
        let blobs =
            Vec::from_iter(faults.keys().filter_map(|id| Some((*id, catalog.blob(*id)?.0))));
        if let Err(error) = fetcher.bring(&blobs, &Progress::default(), || ()) {
            log::error!("cannot mend: {}", failed(&fetcher.finder().link.address)(error));
        }
        let state = self.state.read();
        faults.retain(|id, _| state.catalog.blobs().get(*id) == catalog.blob(*id).map(|it| it.0));
    }

    fn check_on_disk(&self, run: Run<'_>, blocks: &mut AlignedBuf) -> Result<Faults, StoreError> {
        if !self.options().direct_io {
            self.blob_reader.forget(run.file());
        }
        let checked = self.blob_reader.verify_despite_bad_sectors(run, blocks);
        checked.map_err(|error| self.folder.unreadable(error))
    }

    /// What is wrong with a blob where it lies now, if it is still in use.
    fn confirm(&self, id: BlobId, blocks: &mut AlignedBuf) -> Result<Option<Fault>, StoreError> {
        let (blob, pinned, lsn) = {
            let state = self.state.read();
            (state.catalog.blobs().get(id), state.pin_blob(id), state.journal.last_change())
        };
        let Some(blob) = blob.filter(|it| !it.place.is_cold()) else { return Ok(None) };
        let Ok(pinned) = pinned else { return Ok(Some(Fault::Missing)) };
        // The blob may still wait in a pack's queue, and does for good if the store has failed.
        if self.committer.make_durable(lsn).is_err() {
            return Ok(self.blob_reader.read(&pinned, 0, &mut vec![0; blob.len as usize]).err());
        }
        let alone = &mut [(id, blob)];
        Ok(self.check_on_disk(Run::cut(self.blob_reader.codec(), alone)[0], blocks)?.remove(&id))
    }

    fn report_casualties(&self, faults: &Faults) -> Result<Vec<Dropped>, StoreError> {
        // The pins keep the blobs where the frozen catalog has them.
        let (catalog, _pins) = {
            let state = self.state.read();
            (state.catalog.freeze(), Vec::from_iter(faults.keys().map(|id| state.pin_blob(*id))))
        };
        let casualties = Casualty::list(&catalog, faults, &self.blob_reader);
        let casualties = casualties.map_err(self.folder.failed("read a damaged blob"))?;
        if casualties.is_empty() && !faults.is_empty() {
            log::warn!("the scrub found rot, but only in bytes that no file uses any more");
            self.context.metrics.checksum_failures.inc_by(faults.len() as u64);
        }
        let (mut damaged, mut staying) = (Vec::new(), Vec::<DamagedFile>::new());
        for casualty in casualties {
            let (Some(file), lsn) = (casualty.dropped(), casualty.snapshot_lsn(&catalog)) else {
                continue;
            };
            let at = lsn.map_or(At::Live(casualty.inode), |lsn| At::Snapshot(lsn, casualty.inode));
            self.lock().report_damage(at, file.why.clone());
            staying.extend(casualty.is_precious().then_some((lsn, casualty.inode)));
            damaged.push(file);
        }
        self.lock().damage.replace(staying);
        Ok(damaged)
    }
}
