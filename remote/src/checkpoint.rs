//! A checkpoint in the replica: a whole catalog, and the index of its blobs.
//!
//! It begins with a *cut* between two shipments, where the index forgets every blob that the catalog
//! lacks. No later state can thus need an older object that the checkpoint does not name, and that is
//! all that the collector has to know. Shipping goes on while the checkpoint is written.

use std::io::{self, Read, Write};
use std::sync::atomic::Ordering::Relaxed;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Blob, BlobId, Catalog, Frozen, Name, Time};
use keelfs_wal::TAG_BYTES;
use parking_lot::Mutex;

use crate::index::{Placed, weight};
use crate::names::Kind;
use crate::owner::Parcel;
use crate::shipment::{Checkpoint, Offer};
use crate::{Error, Index, ObjectId, Owner, Replica, Result, Source, Spot, Stand};

/// A checkpoint that has been begun. An owner has one at a time.
pub struct Cut {
    catalog: Frozen,
    stand: Stand,
    after: ObjectId,
    next_data: u64,
    index: Mutex<Index>,
    wounds: u64,
}

impl Owner {
    /// When the shipments since the last cut call for a checkpoint: at once when replaying them costs
    /// more than loading one, and otherwise `seconds` after their first change.
    pub fn checkpoint_due(&self, seconds: u64) -> Option<Time> {
        let ledger = self.ledger.lock();
        let least_bytes =
            ledger.tip.head.offer?.checkpoint.bytes.max(self.replica.sizes.checkpoint_bytes);
        Some(ledger.first_change?.plus_seconds(if ledger.replay_bytes < least_bytes {
            seconds
        } else {
            0
        }))
    }

    /// Begins a checkpoint of `catalog`, which has no caches. It is the newest state, or else a later
    /// one that no records will lead to. Absent if the replica lacks any of its blobs.
    ///
    /// The replica also keeps the `cold` blobs, of which the disk has no copy. What that returns beside
    /// them is dropped once the index has forgotten the rest, and no request is sent until then.
    pub fn cut<T>(
        &self,
        catalog: Frozen,
        stand: Stand,
        cold: impl FnOnce() -> Result<(Vec<(BlobId, Blob)>, T)>,
    ) -> Result<Option<Cut>> {
        self.with_turn(|_| {
            let (mut cold, _guard) = cold()?;
            let ledger = &mut *self.ledger.lock();
            cold.retain(|(id, blob)| {
                catalog.blob(*id).is_none()
                    && (ledger.index.find(*id, blob).is_some() || ledger.keep_place(*id, blob))
            });
            let Some(index) =
                ledger.index.only(catalog.blobs().map(|(id, blob, _)| (id, blob)).chain(cold))
            else {
                ledger.wounds += 1;
                return Ok(None);
            };
            for Placed { object, entries, .. } in &mut ledger.unannounced {
                entries.retain(|&entry| index.has(&Spot { object: *object, entry }));
            }
            (ledger.index, ledger.replay_bytes, ledger.first_change) = (index.clone(), 0, None);
            let (after, next_data) = (ledger.tip.id, self.next_data.load(Relaxed));
            Ok(Some(Cut {
                catalog,
                stand,
                after,
                next_data,
                index: index.into(),
                wounds: ledger.wounds,
            }))
        })
    }

    /// Sends the blobs of sparse and small objects again, so that those can go. `source` is given the
    /// places that they had at the cut, and must leave out any that is not sound.
    pub fn compact(&self, cut: &Cut, source: &Source<'_>) -> Result<()> {
        let victims = victims(cut.index.lock().placed(), self.replica.sizes.object_bytes);
        let entries = victims.iter().flat_map(|it| &it.entries);
        let mut blobs = Vec::from_iter(
            entries.map(|it| (it.id, cut.catalog.blob(it.id).map_or(it.blob(), |it| it.0))),
        );
        // By id, so that what was written together stays together.
        blobs.sort_unstable_by_key(|(id, _)| *id);
        match self.put_batches(&self.batches(&blobs), source, |placed| cut.index.lock().add(placed))
        {
            // The checkpoint is what lets room be made.
            Err(Error::Full(_)) => Ok(()),
            other => other,
        }
    }

    /// Whether the replica has the checkpoint, as it may though [`Owner::finish`] has failed.
    pub fn has_finished(&self, cut: &Cut) -> bool {
        self.ledger.lock().tip.head.offer.is_some_and(|offer| offer.checkpoint.after == cut.after)
    }

    /// Writes the checkpoint, and has a shipment name it. After an error it can be tried again. It
    /// stops at an error of `pause`.
    pub fn finish(
        &self,
        cut: &Cut,
        features: Vec<Name>,
        now: Time,
        pause: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let first_part = self.next_part.load(Relaxed);
        let mut parts = PartWriter { owner: self, pause, buffer: Vec::new(), count: 0, bytes: 0 };
        let placed = cut.index.lock().placed();
        let mut rest = &placed[..];
        while !rest.is_empty() {
            let starts = rest.iter().scan(0, |sum, it| {
                Some(std::mem::replace(sum, *sum + 20 * it.entries.len() as u64))
            });
            let count = starts.take_while(|bytes| *bytes < self.replica.sizes.object_bytes).count();
            parts.put(&rest.split_off(..count).expect("they were counted").to_vec().to_bytes())?;
        }
        let index_parts = parts.count;
        cut.catalog
            .write_to(&mut parts)
            .and_then(|()| parts.flush())
            .map_err(|error| from_stream(error, "a checkpoint"))?;

        let Cut { after, stand, next_data, .. } = *cut;
        let catalog_parts = parts.count - index_parts;
        let checkpoint = Checkpoint {
            after,
            stand,
            next_data,
            first_part,
            index_parts,
            catalog_parts,
            bytes: parts.bytes,
        };
        self.append(Parcel::default(), Vec::new(), Some(cut.wounds), |head| {
            let counters = cut.catalog.counters();
            let first = Offer {
                newest: stand,
                counters,
                checkpoint,
                oldest: checkpoint,
                oldest_since: now,
            };
            let offer = head.offer.get_or_insert(first);
            offer.checkpoint = checkpoint;
            if offer.newest.lsn < stand.lsn {
                (offer.newest, offer.counters) = (stand, counters);
            }
            head.features = features;
        })
    }
}

/// The objects to rewrite: shipments, those of which a third is dead, and small ones that are no larger
/// than all the smaller together. By that last rule a blob is merged only a few times in its life.
fn victims(mut objects: Vec<Placed>, object_bytes: u64) -> Vec<Placed> {
    let live = |it: &Placed| it.entries.iter().map(|entry| weight(&entry.blob())).sum::<u64>();
    let is_sparse =
        |it: &mut Placed| it.object.kind == Kind::Shipment || 3 * live(it) < 2 * it.weight;
    let mut victims = Vec::from_iter(objects.extract_if(.., is_sparse));
    objects.retain(|it| it.weight < object_bytes / 4);
    objects.sort_by_key(|it| it.weight);
    let (mut bytes, mut count) = (victims.iter().map(live).sum::<u64>(), 0);
    for (at, object) in objects.iter().enumerate() {
        count = if object.weight <= bytes { at + 1 } else { count };
        bytes += object.weight;
    }
    victims.extend(objects.drain(..count));
    victims
}

fn from_stream(error: io::Error, what: impl ToString) -> Error {
    error
        .downcast()
        .unwrap_or_else(|error| Error::damaged(what, format!("is malformed, as {error}")))
}

struct PartWriter<'a> {
    owner: &'a Owner,
    pause: &'a dyn Fn() -> Result<()>,
    buffer: Vec<u8>,
    count: u32,
    bytes: u64,
}

impl PartWriter<'_> {
    fn put(&mut self, payload: &[u8]) -> Result<()> {
        (self.pause)()?;
        let Owner { replica, epoch, next_part, .. } = self.owner;
        let name = Kind::Part.object(*epoch, next_part.fetch_add(1, Relaxed)).to_string();
        (self.count, self.bytes) = (self.count + 1, self.bytes + payload.len() as u64);
        replica.objects.put(&name, replica.seal(&name, Vec::new(), payload))
    }
}

impl Write for PartWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() as u64 >= self.owner.replica.sizes.object_bytes {
            self.flush()?;
        }
        self.buffer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        let payload = std::mem::take(&mut self.buffer);
        Ok(self.put(&payload)?)
    }
}

struct PartReader<'a, I> {
    replica: &'a Replica,
    parts: I,
    part: io::Cursor<Vec<u8>>,
}

impl<I: Iterator<Item = ObjectId>> Read for PartReader<'_, I> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.part.position() == self.part.get_ref().len() as u64
            && let Some(next) = self.parts.next()
        {
            self.part = io::Cursor::new(self.replica.open(&next.to_string())?.0);
        }
        self.part.read(out)
    }
}

impl Replica {
    pub(crate) fn catalog(&self, checkpoint: Checkpoint) -> Result<Catalog> {
        let stream = PartReader {
            replica: self,
            parts: checkpoint.catalog_parts(),
            part: io::Cursor::default(),
        };
        let tag_bytes = if self.identity.key.is_some() { TAG_BYTES as u32 } else { 0 };
        let read = Catalog::read_from(stream, self.identity.store_id, tag_bytes);
        read.map_err(|error| {
            from_stream(error, format!("the checkpoint of LSN {}", checkpoint.stand.lsn))
        })
    }
}

#[test]
fn small_objects_are_merged_a_few_times_and_stay_few() {
    use crate::Epoch;
    use crate::index::Entry;

    let (mut objects, mut rewritten) = (Vec::<Placed>::new(), 0);
    for number in 0..1000 {
        let new = |kind: Kind, entries: Vec<Entry>| Placed {
            object: kind.object(Epoch::new(1, 0), number),
            weight: 1000 * entries.len() as u64,
            entries,
        };
        objects.push(new(
            Kind::Shipment,
            vec![Entry {
                offset: 0,
                id: BlobId(number),
                len: 1000,
                crc: 0,
                compression: Default::default(),
                is_damaged: false,
            }],
        ));
        let gone = victims(objects.clone(), 1 << 30);
        objects.retain(|it| gone.iter().all(|victim| victim.object != it.object));
        objects.push(new(Kind::Data, gone.into_iter().flat_map(|it| it.entries).collect()));
        rewritten += objects.last().unwrap().entries.len();
        assert!(objects.len() <= 10);
    }
    assert!(rewritten < 10 * 1000, "{rewritten}");
}
