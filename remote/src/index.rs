//! Where in a replica each blob is.

use std::collections::{BTreeMap, BTreeSet};

use keelfs_catalog::wire::{Malformed, Wire, ensure};
use keelfs_catalog::{Blob, BlobId, Compression, MAX_BLOB_BYTES, Place, Size, wire_struct};

use crate::ObjectId;

/// A smaller blob counts as this much of an object, which bounds the number that one holds.
const LEAST_WEIGHT: u64 = 512;

pub(crate) fn weight(blob: &Blob) -> u64 {
    blob.stored_bytes(0).max(LEAST_WEIGHT)
}

/// A blob in an object, as it is stored on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub(crate) offset: u32,
    pub(crate) id: BlobId,
    pub(crate) len: u32,
    pub(crate) crc: u32,
    pub(crate) compression: Compression,
    /// The store had no sound copy when it was shipped.
    pub(crate) is_damaged: bool,
}

const DAMAGED_BIT: u32 = 1 << 31;

impl Wire for Entry {
    fn put(&self, out: &mut Vec<u8>) {
        let offset = self.offset | if self.is_damaged { DAMAGED_BIT } else { 0 };
        ((self.id, offset), (Size::new(self.len, self.compression), self.crc)).put(out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let ((id, offset), (size, crc)): ((_, u32), (Size, _)) = Wire::take(input)?;
        let (len, compression) = size.split();
        let (offset, is_damaged) = (offset & !DAMAGED_BIT, offset & DAMAGED_BIT != 0);
        let fits = u64::from(offset) < Place::OFFSET_END && (1..=MAX_BLOB_BYTES).contains(&len);
        ensure(fits, "a blob is out of bounds")?;
        Ok(Self { offset, id, len, crc, compression, is_damaged })
    }
}

impl Entry {
    /// As the replica has it.
    pub(crate) fn blob(&self) -> Blob {
        Blob { place: Place::COLD, len: self.len, crc: self.crc, compression: self.compression }
    }
}

/// Blobs of one object.
#[derive(Clone, Debug)]
pub(crate) struct Placed {
    pub(crate) object: ObjectId,
    /// That of all the blobs that the object was made with.
    pub(crate) weight: u64,
    pub(crate) entries: Vec<Entry>,
}

wire_struct!(Placed { object, weight, entries });

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    pub(crate) object: ObjectId,
    pub(crate) entry: Entry,
}

impl Spot {
    pub fn id(&self) -> BlobId {
        self.entry.id
    }

    /// As the replica has it.
    pub fn blob(&self) -> Blob {
        self.entry.blob()
    }
}

#[derive(Clone, Default)]
pub struct Index {
    spots: BTreeMap<BlobId, Spot>,
    weights: BTreeMap<ObjectId, u64>,
    /// Those that were shipped damaged, and perhaps some that have been replaced since.
    suspects: BTreeSet<BlobId>,
    /// Where those were that have been forgotten as lost, and not sent again.
    lost: BTreeMap<BlobId, Spot>,
}

impl Index {
    /// Absent too if the replica has other bytes under that id.
    pub fn find(&self, id: BlobId, blob: &Blob) -> Option<Spot> {
        let spot = self.spots.get(&id).copied();
        spot.filter(|spot| (spot.entry.len, spot.entry.crc) == (blob.len, blob.crc))
    }

    /// A blob that is there already moves.
    pub(crate) fn add(&mut self, Placed { object, weight, entries }: &Placed) {
        self.weights.insert(*object, *weight);
        self.suspects.extend(entries.iter().filter(|it| it.is_damaged).map(|it| it.id));
        self.spots.extend(entries.iter().map(|&entry| (entry.id, Spot { object: *object, entry })));
    }

    /// Takes the word of `newer` for the blobs that it has.
    pub fn update(&mut self, newer: Self) {
        self.spots.extend(newer.spots);
        self.weights.extend(newer.weights);
    }

    /// Forgets all blobs but those that `is_wanted`.
    pub fn retain(&mut self, is_wanted: impl Fn(BlobId) -> bool) {
        self.spots.retain(|id, _| is_wanted(*id));
        let used = BTreeSet::from_iter(self.spots.values().map(|spot| spot.object));
        self.weights.retain(|object, _| used.contains(object));
    }

    /// Adds the blobs of `other` that this one lacks.
    pub(crate) fn fill_from(&mut self, other: Self) {
        other.spots.into_iter().for_each(|(id, spot)| _ = self.spots.entry(id).or_insert(spot));
        self.weights.extend(other.weights);
        self.suspects.extend(other.suspects);
    }

    /// The blobs that were shipped damaged.
    pub(crate) fn damaged(&self) -> impl Iterator<Item = Spot> {
        self.suspects
            .iter()
            .filter_map(|id| self.spots.get(id).copied())
            .filter(|it| it.entry.is_damaged)
    }

    pub(crate) fn objects(&self) -> BTreeSet<ObjectId> {
        self.weights.keys().copied().collect()
    }

    pub(crate) fn forget_objects(&mut self, lost: &BTreeSet<ObjectId>) {
        self.spots.retain(|id: &BlobId, spot: &mut Spot| {
            self.lost.extend(lost.contains(&spot.object).then_some((*id, *spot)));
            !lost.contains(&spot.object)
        });
    }

    pub(crate) fn has(&self, spot: &Spot) -> bool {
        self.spots.get(&spot.entry.id) == Some(spot)
    }

    pub(crate) fn forget(&mut self, spot: &Spot) {
        if self.has(spot) {
            self.lost.extend(self.spots.remove_entry(&spot.entry.id));
        }
    }

    /// Where a blob was before it was forgotten, marked as damaged.
    pub(crate) fn last_place(&self, id: BlobId, blob: &Blob) -> Option<Placed> {
        let Spot { object, entry } = *self
            .lost
            .get(&id)
            .filter(|it| (it.entry.len, it.entry.crc) == (blob.len, blob.crc))?;
        Some(Placed {
            object,
            weight: *self.weights.get(&object)?,
            entries: vec![Entry { is_damaged: true, ..entry }],
        })
    }

    /// The index of just `blobs`. Absent if this one lacks any.
    pub(crate) fn only(&self, blobs: impl Iterator<Item = (BlobId, Blob)>) -> Option<Self> {
        let spots: BTreeMap<_, _> =
            blobs.map(|(id, blob)| Some((id, self.find(id, &blob)?))).collect::<Option<_>>()?;
        let mut weights = BTreeMap::new();
        for Spot { object, .. } in spots.values() {
            weights.entry(*object).or_insert_with(|| self.weights[object]);
        }
        Some(Self {
            spots,
            weights,
            suspects: self.damaged().map(|it| it.entry.id).collect(),
            lost: BTreeMap::new(),
        })
    }

    /// By object, leaving out those that no blob is in any more.
    pub(crate) fn placed(&self) -> Vec<Placed> {
        let by_object = by_object(self.spots.values().copied()).into_iter();
        by_object
            .map(|(object, entries)| Placed { object, weight: self.weights[&object], entries })
            .collect()
    }
}

/// Each object's entries are in the order of their offsets.
pub(crate) fn by_object(spots: impl IntoIterator<Item = Spot>) -> BTreeMap<ObjectId, Vec<Entry>> {
    let mut objects = BTreeMap::<_, Vec<_>>::new();
    spots.into_iter().for_each(|spot| objects.entry(spot.object).or_default().push(spot.entry));
    for entries in objects.values_mut() {
        entries.sort_unstable();
        entries.dedup();
    }
    objects
}
