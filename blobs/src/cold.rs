//! The pins on blobs that only the replica has. It must keep those, though no file may name them any more.

use std::collections::BTreeMap;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId};
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct ColdPins(Mutex<BTreeMap<BlobId, (Blob, usize)>>);

pub(crate) struct ColdPin(Arc<ColdPins>, BlobId);

impl ColdPins {
    pub(crate) fn pin(self: &Arc<Self>, id: BlobId, blob: Blob) -> ColdPin {
        self.0.lock().entry(id).or_insert((blob, 0)).1 += 1;
        ColdPin(self.clone(), id)
    }

    pub(crate) fn blobs(&self) -> Vec<(BlobId, Blob)> {
        self.0.lock().iter().map(|(id, (blob, _))| (*id, *blob)).collect()
    }
}

impl Drop for ColdPin {
    fn drop(&mut self) {
        let mut pins = self.0.0.lock();
        match pins.get_mut(&self.1) {
            Some((_, count @ 2..)) => *count -= 1,
            _ => _ = pins.remove(&self.1),
        }
    }
}
