//! Getting blobs from the replica by their ids, wherever they have moved to.

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;
use keelfs_blobs::Codec;
use keelfs_catalog::{Blob, BlobId};
use keelfs_remote::{Index, Owner, Result, Spot};
use parking_lot::{Mutex, RwLock};

use super::Link;

/// Each blob's copy, and how that is stored.
pub(crate) type Copies = BTreeMap<BlobId, (Blob, Bytes)>;

/// The ways to learn where a blob is, from the cheapest on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Known,
    /// The replica's collector may have moved it since it was looked up.
    Afresh,
    /// The index may have forgotten it, as it has those that only an earlier state uses.
    Search,
}

pub(crate) struct Finder {
    pub(crate) link: Link,
    /// Stands in for the owner's, where there is none.
    index: RwLock<Option<Index>>,
    /// Held while that is read. It counts the times, so that those who have waited need not do it again.
    readings: Mutex<u64>,
    /// What the last search has found, and from when on another is worth its cost.
    searched: Mutex<Option<(Index, Instant)>>,
}

impl Finder {
    pub(crate) fn new(link: Link) -> Self {
        let (index, readings, searched) = Default::default();
        Self { link, index, readings, searched }
    }

    /// Lets `change` at the index, for one who follows the shipments.
    pub(crate) fn learn(&self, change: impl FnOnce(&mut Index)) {
        change(self.index.write().get_or_insert_default());
    }

    /// Those of `blobs` that the replica has sound. For a cold one it goes to any length.
    pub(crate) fn fetch(
        &self,
        codec: &Codec,
        owner: Option<&Owner>,
        blobs: &[(BlobId, Blob)],
    ) -> Result<Copies> {
        let (mut copies, mut tried) = (Copies::new(), Vec::<Spot>::new());
        for way in [Way::Known, Way::Afresh, Way::Search] {
            let is_wanted = |(id, blob): &&(BlobId, Blob)| {
                let has_failed = || tried.binary_search_by_key(id, Spot::id).is_ok();
                !copies.contains_key(id)
                    && (way == Way::Known
                        || blob.place.is_cold()
                        || way == Way::Afresh && has_failed())
            };
            let wanted = Vec::from_iter(blobs.iter().filter(is_wanted).copied());
            if wanted.is_empty() {
                break;
            }
            let mut spots = self.find(way, owner, &wanted)?;
            spots.retain(|spot| {
                tried.binary_search_by_key(&(spot.id(), spot), |it| (it.id(), it)).is_err()
            });
            self.link.fetch(codec, spots.iter().copied(), |id, blob, stored| {
                copies.insert(id, (*blob, stored));
                Ok(())
            })?;
            tried.extend(spots);
            tried.sort_unstable_by_key(|spot| (spot.id(), *spot));
        }
        Ok(copies)
    }

    fn find(&self, way: Way, owner: Option<&Owner>, blobs: &[(BlobId, Blob)]) -> Result<Vec<Spot>> {
        let among =
            |index: &Index| blobs.iter().filter_map(|(id, blob)| index.find(*id, blob)).collect();
        if way == Way::Search {
            // A disk that is not mounted lacks every object, and has lost none.
            self.link.require_there()?;
            let (mut searched, started) = (self.searched.lock(), Instant::now());
            searched.take_if(|(index, stale_at)| {
                *stale_at <= started
                    && blobs.iter().any(|(id, blob)| index.find(*id, blob).is_none())
            });
            let (index, _) = match &mut *searched {
                Some(known) => known,
                none => {
                    none.insert((self.link.replica.search()?, started + 10 * started.elapsed()))
                }
            };
            return Ok(among(index));
        }
        if let Some(owner) = owner {
            *self.index.write() = None;
            return Ok(blobs.iter().filter_map(|(id, blob)| owner.find(*id, blob)).collect());
        }
        if way == Way::Afresh || self.index.read().is_none() {
            let before = self.readings.try_lock().map(|it| *it);
            let mut readings = self.readings.lock();
            if before == Some(*readings) || self.index.read().is_none() {
                let newer = self.link.index()?;
                let mut index = self.index.write();
                match &mut *index {
                    Some(index) => index.update(newer),
                    None => *index = Some(newer),
                }
                *readings += 1;
            }
        }
        Ok(self.index.read().as_ref().map(among).unwrap_or_default())
    }
}
