//! Getting damaged blobs back from the replica while the store is open.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_blobs::{Copier, Placement};
use keelfs_catalog::{Blob, BlobId, Record};
use keelfs_remote::{Index, Result, Spot};
use parking_lot::Mutex;

use super::Shipper;
use super::ownership::Ownership;
use crate::error::cause;
use crate::replica::Link;
use crate::workers::{Core, STRIDE};

pub(crate) struct Mender {
    core: Arc<Core>,
    link: Link,
    /// Absent on a read-only mount.
    ownership: Option<Arc<Ownership>>,
    /// Stands in for the owner's, where there is none.
    index: Mutex<Option<Arc<Index>>>,
    failures: AtomicU64,
}

impl Mender {
    pub(crate) fn new(core: Arc<Core>, link: Link, shipper: Option<&Shipper>) -> Self {
        let ownership = shipper.map(|it| it.ownership.clone());
        Self { core, link, ownership, index: Mutex::default(), failures: 0.into() }
    }

    pub(crate) fn link(&self) -> &Link {
        &self.link
    }

    /// How often the replica could not be reached.
    pub(crate) fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    /// Gives `take` the stored bytes of those of `blobs` that the replica has sound. Returns those that
    /// have been written again too, which a store that is full or read-only cannot do.
    pub(crate) fn mend(
        &self,
        blobs: &[(BlobId, Blob)],
        mut take: impl FnMut(BlobId, &[u8]),
    ) -> Result<Vec<BlobId>> {
        let core = &*self.core;
        let lend = |work: &mut dyn FnMut(&mut Placement)| work(&mut core.state.hold().placement);
        let sizes = core.context.geometry.copy_sizes();
        let mut copier = Copier::new(&core.blob_writer, &*core.folder.disk, &lend, sizes);
        let may_write = core.state.read().require_writable().is_ok();
        let (mut moves, mut written) = (Vec::new(), Ok(()));
        let fetched = self.fetch(blobs, |id, stored| {
            take(id, stored);
            if may_write && written.is_ok() {
                written = copier.add_stored(stored).map(|place| moves.push((id, place)));
            }
        });
        if let Err(error) = written.and_then(|()| copier.finish()) {
            log::warn!("cannot write what the replica has mended: {}", cause(&error));
            moves.clear();
        }
        let mut mended = Vec::new();
        for moves in moves.chunks(core.context.geometry.record_items.min(STRIDE)) {
            let mut state = core.state.stride();
            if state.require_writable().is_ok()
                && state.log(Record::Move { moves: moves.to_vec() }).is_ok()
            {
                mended.extend(moves.iter().map(|(id, _)| id));
            }
        }
        core.context.metrics.mended_blobs.inc_by(mended.len() as u64);
        if may_write {
            core.state.hold().wake_collector();
        }
        fetched.inspect_err(|_| _ = self.failures.fetch_add(1, Relaxed)).map(|()| mended)
    }

    fn fetch(&self, blobs: &[(BlobId, Blob)], mut take: impl FnMut(BlobId, &[u8])) -> Result<()> {
        let mut wanted = std::collections::BTreeMap::from_iter(blobs.iter().copied());
        let mut tried = Vec::new();
        // The replica's collector may have moved a blob since it was looked up.
        for is_again in [false, true] {
            let mut spots = self.find(wanted.iter(), is_again)?;
            spots.retain(|spot| tried.binary_search(spot).is_err());
            let expected = wanted.len() - spots.len();
            self.link.fetch(
                self.core.blob_reader.codec(),
                spots.iter().copied(),
                |id, _, stored| {
                    wanted.remove(&id).inspect(|_| take(id, stored));
                    Ok(())
                },
            )?;
            if wanted.len() == expected {
                break;
            }
            tried = spots;
            tried.sort_unstable();
        }
        Ok(())
    }

    fn find<'a>(
        &self,
        blobs: impl Iterator<Item = (&'a BlobId, &'a Blob)>,
        afresh: bool,
    ) -> Result<Vec<Spot>> {
        let mut cached = self.index.lock();
        if let Some(owner) = self.ownership.as_ref().and_then(|it| it.owner()) {
            *cached = None;
            return Ok(blobs.filter_map(|(id, blob)| owner.find(*id, blob)).collect());
        }
        let index = match cached.clone().filter(|_| !afresh) {
            Some(index) => index,
            None => cached.insert(self.link.index()?.into()).clone(),
        };
        Ok(blobs.filter_map(|(id, blob)| index.find(*id, blob)).collect())
    }
}
