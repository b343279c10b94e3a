//! One store's replica, and its objects by kind.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use keelfs_blobs::Codec;
use keelfs_catalog::Name;
use keelfs_catalog::wire::Wire;
use keelfs_wal::Identity;

use crate::shipment::Shipment;
use crate::{Error, ObjectId, Objects, Result, envelope};

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// A data object, or a part of a checkpoint, ends once it holds this much.
    pub object_bytes: u64,
    /// A shipment carries its blobs itself if they are no more than this.
    pub inline_bytes: u64,
    /// Shipments call for a checkpoint once they come to this much, and to the size of the last.
    pub checkpoint_bytes: u64,
    /// How many objects are on their way at once. With 1, no thread is started.
    pub transfers: usize,
}

impl Sizes {
    /// The objects that are on their way take about half of `memory_bytes`, and at most 64 MiB.
    pub fn within(memory_bytes: u64) -> Self {
        let object_bytes = (memory_bytes / 8).clamp(MIB, 16 * MIB);
        Self { object_bytes, inline_bytes: MIB, checkpoint_bytes: 16 * MIB, transfers: 4 }
    }
}

#[derive(Clone)]
pub struct Replica {
    pub(crate) objects: Arc<dyn Objects>,
    pub(crate) identity: Identity,
    /// It has no keys, and so is only good for sizes and CRCs.
    pub(crate) codec: Arc<Codec>,
    pub(crate) sizes: Sizes,
    /// The format features that this keelfs has.
    known_features: Arc<[Name]>,
}

impl Replica {
    pub fn new(
        objects: Arc<dyn Objects>,
        identity: Identity,
        sizes: Sizes,
        known_features: &[Name],
    ) -> Self {
        let codec = Arc::new(Codec::new(&identity, &[]));
        Self { objects, identity, codec, sizes, known_features: known_features.into() }
    }

    pub fn objects(&self) -> &dyn Objects {
        &*self.objects
    }

    pub fn sizes(&self) -> Sizes {
        self.sizes
    }

    /// The object that is `blobs` and then `payload`.
    pub(crate) fn seal(&self, name: &str, mut blobs: Vec<u8>, payload: &[u8]) -> Bytes {
        let mut salt = [0; 32];
        self.objects.random(&mut salt);
        envelope::seal(&self.identity, name, salt, payload, &mut blobs);
        blobs.into()
    }

    /// An object's payload, and the object's size.
    pub(crate) fn open(&self, name: &str) -> Result<(Vec<u8>, u64)> {
        let object =
            self.objects.get(name, None)?.ok_or_else(|| Error::damaged(name, "is missing"))?;
        let payload = envelope::open(&self.identity, name, &object);
        Ok((
            payload.ok_or_else(|| Error::damaged(name, "fails its checksum"))?,
            object.len() as u64,
        ))
    }

    pub(crate) fn read<T: Wire>(&self, name: &str) -> Result<T> {
        decode(name, &self.open(name)?.0)
    }

    /// Also returns the object's size.
    pub(crate) fn shipment(&self, id: ObjectId) -> Result<(Shipment, u64)> {
        let name = id.to_string();
        let (payload, bytes) = self.open(&name)?;
        let features = Vec::<Name>::take(&mut &payload[..]).unwrap_or_default();
        if let Some(unknown) = features.iter().find(|it| !self.known_features.contains(it)) {
            let name = unknown.escape_ascii();
            return Err(Error::Refused(format!(
                "it uses {name}, which needs a newer keelfs than this one"
            )));
        }
        Ok((decode(&name, &payload)?, bytes))
    }

    /// Reads shipments a few at a time, and gives each to `take` in order, until that returns false.
    pub(crate) fn each_shipment(
        &self,
        ids: &[ObjectId],
        mut take: impl FnMut(ObjectId, Result<(Shipment, u64)>) -> Result<bool>,
    ) -> Result<()> {
        // Most are small, so it is the round trips that count.
        let at_once = self.sizes.transfers * self.sizes.transfers;
        for ids in ids.chunks(at_once) {
            let read =
                in_parallel(at_once, ids, |id| crate::error::unless_damaged(self.shipment(*id)))?;
            for (id, shipment) in ids.iter().zip(read) {
                if !take(*id, shipment)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Runs `work` on a few of `items` at a time, and stops at an error. The results are in order.
    pub fn transfer<T: Sync, R: Send>(
        &self,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        in_parallel(self.sizes.transfers, items, work)
    }
}

fn decode<T: Wire>(name: &str, payload: &[u8]) -> Result<T> {
    T::from_bytes(payload).map_err(|why| Error::damaged(name, format!("is malformed, as {why}")))
}

fn in_parallel<T: Sync, R: Send>(
    threads: usize,
    items: &[T],
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let take_turns = || -> Result<Vec<(usize, R)>> {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|at| *at < items.len());
        let done = turns.map(|at| Ok((at, work(&items[at])?))).collect::<Result<_>>();
        done.inspect_err(|_| next.store(items.len(), Relaxed))
    };
    let mut done = std::thread::scope(|scope| {
        let helpers =
            Vec::from_iter((1..threads.min(items.len())).map(|_| scope.spawn(take_turns)));
        let mut done = take_turns()?;
        for helper in helpers {
            done.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok::<_, Error>(done)
    })?;
    done.sort_unstable_by_key(|(at, _)| *at);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}
