//! Shipping, as the one owner of a replica: blobs first, and then the records that name them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Blob, BlobId, Counters, Name, Time};
use parking_lot::Mutex;

use crate::history::Tip;
use crate::index::{Entry, Placed, weight};
use crate::names::Kind;
use crate::shipment::{Head, Shipment};
use crate::{Epoch, Error, Group, Index, ObjectId, Replica, Result, Sizes, Spot, Stand};

/// What a request is worth, in bytes that a restore could have fetched instead.
const REQUEST_BYTES: u64 = 16 << 10;
/// An owner looks at the claims after this many shipments. Else a successor on a slow link might never
/// get its fence in ahead of them.
const LOOK_EVERY: u64 = 64;

/// Takes a copy of a blob, and whether it is sound.
pub type Sink<'a> = dyn FnMut(BlobId, &Blob, &[u8], bool) + 'a;
/// Gives the sink each of the blobs, or leaves out those that it lacks.
pub type Source<'a> = dyn Fn(&mut [(BlobId, Blob)], &mut Sink<'_>) -> Result<()> + Sync + 'a;

/// What is to go into one shipment.
pub struct Consignment {
    /// In order, and following the newest state with no gap.
    pub groups: Vec<Group>,
    /// Those that the groups name.
    pub blobs: Vec<(BlobId, Blob)>,
    pub counters: Counters,
    pub features: Vec<Name>,
}

/// A shipment that is sealed. It is sent again, as it is, until it is known to have arrived.
struct Pending {
    tip: Tip,
    bytes: Bytes,
    inline: Option<Placed>,
    first_change: Option<Time>,
    heals: Option<u64>,
}

/// The right to add a shipment.
pub(crate) struct Turn(Option<Pending>);

/// What the owner knows of its replica.
pub(crate) struct Ledger {
    pub(crate) tip: Tip,
    pub(crate) index: Index,
    /// Data objects that no shipment names yet. The index has them.
    pub(crate) unannounced: Vec<Placed>,
    /// Those that only the pending shipment names.
    being_announced: Vec<ObjectId>,
    /// What the shipments since the last cut cost a restore, and when the first change in them was made.
    pub(crate) replay_bytes: u64,
    pub(crate) first_change: Option<Time>,
    /// How often damage has been found, and how many of those a checkpoint has made good.
    pub(crate) wounds: u64,
    pub(crate) healed: u64,
    /// The `after` of the last checkpoint before which all has been deleted.
    pub(crate) swept: Option<ObjectId>,
    /// The number of the first shipment that has not been seen in a listing.
    pub(crate) seen: u64,
}

impl Ledger {
    /// Has a cold blob that is lost keep its place, and so its object, which someone may yet put back.
    pub(crate) fn keep_place(&mut self, id: BlobId, blob: &Blob) -> bool {
        let Some(placed) = self.index.last_place(id, blob).filter(|_| blob.place.is_cold()) else {
            return false;
        };
        self.index.add(&placed);
        match self.unannounced.last_mut().filter(|last| last.object == placed.object) {
            Some(last) => last.entries.extend(placed.entries),
            None => self.unannounced.push(placed),
        }
        true
    }
}

pub struct Owner {
    pub(crate) replica: Replica,
    pub(crate) epoch: Epoch,
    has_conditions: bool,
    /// Held across a request. Taken before the ledger, which never is.
    turn: Mutex<Turn>,
    pub(crate) ledger: Mutex<Ledger>,
    pub(crate) next_data: AtomicU64,
    pub(crate) next_part: AtomicU64,
}

impl Owner {
    /// Claims `epoch`, shuts out all before it, and reads where they left the replica. That becomes
    /// final with the first [`Owner::settle`]. Until this has succeeded, it can be repeated.
    pub fn begin(replica: &Replica, epoch: Epoch, has_conditions: bool) -> Result<Self> {
        replica.claim(epoch, has_conditions)?;
        let (last, mut damage) =
            replica.first_sound(replica.shut_out_others(epoch, has_conditions)?)?;
        let (mut index, mut replay_bytes, mut first_change) = Default::default();
        if let Some(last) = &last {
            let (found, harm) = replica.index_at(last, |shipment, bytes| {
                replay_bytes += bytes + REQUEST_BYTES;
                first_change =
                    Option::or(first_change, shipment.groups.first().map(|it| it.stand.time));
            })?;
            (index, damage) = (found, damage.or(harm));
        }
        let head =
            last.map_or_else(Head::default, |Tip { id, head }| Head { follows: Some(id), ..head });
        let tip = Tip { id: Kind::Shipment.object(epoch, 0), head };
        let seal = Shipment { head: tip.head.clone(), placed: Vec::new(), groups: Vec::new() };
        let bytes = replica.seal(&tip.id.to_string(), Vec::new(), &seal.to_bytes());
        let seal =
            Pending { tip: tip.clone(), bytes, inline: None, first_change: None, heals: None };
        let (wounds, (unannounced, being_announced, healed, swept, seen)) =
            (damage.is_some().into(), Default::default());
        let ledger = Ledger {
            tip,
            index,
            unannounced,
            being_announced,
            replay_bytes,
            first_change,
            wounds,
            healed,
            swept,
            seen,
        };
        let (replica, (next_data, next_part)) = (replica.clone(), Default::default());
        Ok(Self {
            replica,
            epoch,
            has_conditions,
            turn: Turn(Some(seal)).into(),
            ledger: ledger.into(),
            next_data,
            next_part,
        })
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The epoch that shipped last before this one.
    pub fn predecessor(&self) -> Option<Epoch> {
        self.ledger.lock().tip.head.follows.map(|id| id.epoch)
    }

    pub fn has_fence(&self) -> bool {
        self.has_conditions
    }

    /// The newest state that the replica has.
    pub fn newest(&self) -> Option<Stand> {
        self.ledger.lock().tip.head.offer.map(|offer| offer.newest)
    }

    /// The same, unless it is known to be damaged. Records can follow only such a state.
    pub fn newest_whole(&self) -> Option<Stand> {
        let ledger = self.ledger.lock();
        ledger.tip.head.offer.filter(|_| ledger.healed == ledger.wounds).map(|offer| offer.newest)
    }

    pub fn find(&self, id: BlobId, blob: &Blob) -> Option<Spot> {
        self.ledger.lock().index.find(id, blob)
    }

    /// Whether the disk can do without a blob: it was sound when it was sent, and every later owner will
    /// find it. That lasts until a [`Owner::cut`] that is not told of it.
    pub fn has_for_good(&self, id: BlobId, blob: &Blob) -> bool {
        let Ledger { index, unannounced, being_announced, .. } = &*self.ledger.lock();
        index.find(id, blob).is_some_and(|Spot { object, entry }| {
            !entry.is_damaged
                && !being_announced.contains(&object)
                && unannounced.iter().all(|it| it.object != object)
        })
    }

    /// Those of `blobs` that the replica lacks, each once, in the order of the disk.
    pub fn lacking(&self, blobs: impl IntoIterator<Item = (BlobId, Blob)>) -> Vec<(BlobId, Blob)> {
        let mut lacking =
            Vec::from_iter(blobs.into_iter().filter(|(id, blob)| self.find(*id, blob).is_none()));
        lacking.sort_unstable_by_key(|(id, _)| *id);
        lacking.dedup_by_key(|(id, _)| *id);
        lacking.sort_unstable_by_key(|(_, blob)| blob.place);
        lacking
    }

    /// Asks the replica whether this is still its owner, and it still has what was last sent.
    pub fn confirm(&self) -> Result<()> {
        self.with_turn(|_| self.require_owner().and_then(|()| self.look_for_own_shipments()))
    }

    /// If the claim is gone, no state counts as whole until a checkpoint has followed.
    fn require_owner(&self) -> Result<()> {
        if self.replica.has_claim(self.epoch)? {
            return Ok(());
        }
        self.ledger.lock().wounds += 1;
        Err(Error::emptied())
    }

    /// Sends the last shipment again, unless it is known to have arrived.
    pub fn settle(&self) -> Result<()> {
        self.with_turn(|_| Ok(()))
    }

    /// Runs `work` once no shipment is pending, and sees to it that none is begun elsewhere meanwhile.
    pub(crate) fn with_turn<T>(&self, work: impl FnOnce(&mut Turn) -> Result<T>) -> Result<T> {
        let mut turn = self.turn.lock();
        self.send(&mut turn)?;
        work(&mut turn)
    }

    fn send(&self, Turn(slot): &mut Turn) -> Result<()> {
        let Some(Pending { tip: Tip { id, .. }, bytes, .. }) = slot else { return Ok(()) };
        match self.has_conditions {
            true if self.replica.create_or_find(&id.to_string(), bytes.clone())? => {}
            true => return Err(Error::taken_over()),
            false => self.replica.objects.put(&id.to_string(), bytes.clone())?,
        }
        if !self.has_conditions || id.number % LOOK_EVERY == 0 {
            self.require_owner()?;
        }
        if id.number % LOOK_EVERY == 0 && id.number > 0 {
            self.look_for_own_shipments()?;
        }
        let Pending { tip, bytes, inline, first_change, heals } =
            slot.take().expect("it was just sent");
        let mut ledger = self.ledger.lock();
        inline.inspect(|placed| ledger.index.add(placed));
        ledger.being_announced.clear();
        ledger.replay_bytes += bytes.len() as u64 + REQUEST_BYTES;
        ledger.first_change = ledger.first_change.or(first_change);
        (ledger.tip, ledger.healed) = (tip, heals.unwrap_or(ledger.healed));
        Ok(())
    }

    /// Adds a shipment, whose head is the last one's after `change`. A checkpoint's says which wounds it `heals`.
    pub(crate) fn append(
        &self,
        parcel: Parcel,
        groups: Vec<Group>,
        heals: Option<u64>,
        change: impl FnOnce(&mut Head),
    ) -> Result<()> {
        self.with_turn(|turn| {
            let (Tip { id, mut head }, mut placed) = {
                let mut ledger = self.ledger.lock();
                ledger.being_announced = ledger.unannounced.iter().map(|it| it.object).collect();
                (ledger.tip.clone(), std::mem::take(&mut ledger.unannounced))
            };
            let (id, first_change) =
                (id.with_number(id.number + 1), groups.first().map(|it| it.stand.time));
            change(&mut head);
            let (blobs, inline) = parcel.finish(id);
            placed.extend(inline.clone());
            let shipment = Shipment { head, placed, groups };
            let bytes = self.replica.seal(&id.to_string(), blobs, &shipment.to_bytes());
            turn.0 = Some(Pending {
                tip: Tip { id, head: shipment.head },
                bytes,
                inline,
                first_change,
                heals,
            });
            self.send(turn)
        })
    }

    /// After an error, [`Owner::settle`] and then [`Owner::newest`] tell whether it has arrived.
    pub fn ship(&self, consignment: Consignment, source: &Source<'_>) -> Result<()> {
        let Consignment { groups, blobs, counters, features } = consignment;
        let mut lacking = self.lacking(blobs);
        let parcel = match weight_of(&lacking) <= self.replica.sizes.inline_bytes {
            true => self
                .replica
                .objects
                .require_room(weight_of(&lacking))
                .and_then(|()| self.pack(&mut lacking, source))?,
            false => self.upload(&lacking, source).map(|()| Parcel::default())?,
        };
        let newest = groups.last().expect("a consignment has a group").stand;
        self.append(parcel, groups, None, |head| {
            let offer = head.offer.as_mut().expect("records follow a state");
            (offer.newest, offer.counters, head.features) = (newest, counters, features);
        })
    }

    /// Sends blobs that the replica lacks, in data objects. What has arrived counts, even after an error.
    pub fn upload(&self, blobs: &[(BlobId, Blob)], source: &Source<'_>) -> Result<()> {
        self.put_batches(&self.batches(blobs), source, |_| ())
    }

    /// One for each data object.
    pub(crate) fn batches<'a>(&self, mut blobs: &'a [(BlobId, Blob)]) -> Vec<&'a [(BlobId, Blob)]> {
        let Sizes { object_bytes, inline_bytes, transfers, .. } = self.replica.sizes;
        // Several smaller objects arrive sooner than one, but each is a request to pay for.
        let limit = weight_of(blobs)
            .div_ceil(transfers as u64)
            .clamp((8 * inline_bytes).min(object_bytes), object_bytes);
        std::iter::from_fn(|| {
            let starts =
                blobs.iter().scan(0, |at, (_, it)| Some(std::mem::replace(at, *at + weight(it))));
            let count = starts.take_while(|start| *start < limit).count();
            blobs.split_off(..count).filter(|batch| !batch.is_empty())
        })
        .collect()
    }

    /// A shipment names the objects every so often, so that a crash or an unmount loses little of the work.
    pub(crate) fn put_batches(
        &self,
        batches: &[&[(BlobId, Blob)]],
        source: &Source<'_>,
        note: impl Fn(&Placed) + Sync,
    ) -> Result<()> {
        let put = |batch: &&[(BlobId, Blob)]| {
            if self.ledger.lock().unannounced.len() >= self.replica.sizes.transfers {
                self.append(Parcel::default(), Vec::new(), None, |_| ())?;
            }
            self.replica.objects.require_room(weight_of(batch))?;
            let id = Kind::Data.object(self.epoch, self.next_data.fetch_add(1, Relaxed));
            let (name, parcel) = (id.to_string(), self.pack(&mut batch.to_vec(), source)?);
            let (blobs, Some(placed)) = parcel.finish(id) else { return Ok(()) };
            self.replica.objects.put(&name, self.replica.seal(&name, blobs, &placed.to_bytes()))?;
            note(&placed);
            let mut ledger = self.ledger.lock();
            ledger.index.add(&placed);
            ledger.unannounced.push(placed);
            Ok(())
        };
        self.replica.transfer(batches, put).map(drop)
    }

    fn pack(&self, blobs: &mut [(BlobId, Blob)], source: &Source<'_>) -> Result<Parcel> {
        let stored_bytes: u64 =
            blobs.iter().map(|(_, blob)| self.replica.codec.stored_bytes(blob)).sum();
        let mut parcel = Parcel {
            bytes: Vec::with_capacity(stored_bytes as usize + 32 * blobs.len() + 128),
            entries: Vec::new(),
        };
        source(blobs, &mut |id, blob, stored, is_sound| {
            if !is_sound && self.ledger.lock().keep_place(id, blob) {
                return;
            }
            parcel.entries.push(Entry {
                offset: parcel.bytes.len() as u32,
                id,
                len: blob.len,
                crc: blob.crc,
                compression: blob.compression,
                is_damaged: !is_sound,
            });
            parcel.bytes.extend_from_slice(stored);
        })?;
        Ok(parcel)
    }
}

fn weight_of(blobs: &[(BlobId, Blob)]) -> u64 {
    blobs.iter().map(|(_, blob)| weight(blob)).sum()
}

/// Blobs end to end, from the start of an object.
#[derive(Default)]
pub(crate) struct Parcel {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

impl Parcel {
    fn finish(self, object: ObjectId) -> (Vec<u8>, Option<Placed>) {
        let Self { bytes, entries } = self;
        let weight = entries.iter().map(|entry| weight(&entry.blob())).sum();
        (bytes, (weight > 0).then_some(Placed { object, weight, entries }))
    }
}
