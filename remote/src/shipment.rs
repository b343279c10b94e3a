//! What a shipment says.

use std::sync::Arc;

use keelfs_catalog::wire::{Malformed, Wire};
use keelfs_catalog::{Counters, Name, Record, Time, wire_struct};

use crate::ObjectId;
use crate::index::Placed;
use crate::names::Kind;

/// A state of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stand {
    pub lsn: u64,
    /// When the store came into it, by its owner's clock.
    pub time: Time,
}

wire_struct!(Stand { lsn, time });

/// Records that take effect together, and the state that they lead to.
#[derive(Clone, Debug)]
pub struct Group {
    pub stand: Stand,
    /// End to end.
    pub records: Arc<[u8]>,
}

wire_struct!(Group { stand, records });

impl Group {
    pub fn records(&self) -> impl Iterator<Item = Result<Record, Malformed>> {
        let mut rest = &self.records[..];
        std::iter::from_fn(move || (!rest.is_empty()).then(|| Record::take(&mut rest)))
    }
}

/// A whole catalog with the index of its blobs, in parts that have consecutive numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    /// The last shipment that it stands in for. Its objects have this one's epoch.
    pub(crate) after: ObjectId,
    pub(crate) stand: Stand,
    /// No state from this one on needs an earlier data object that the index lacks.
    pub(crate) next_data: u64,
    pub(crate) first_part: u64,
    pub(crate) index_parts: u32,
    pub(crate) catalog_parts: u32,
    pub(crate) bytes: u64,
}

wire_struct!(Checkpoint { after, stand, next_data, first_part, index_parts, catalog_parts, bytes });

impl Checkpoint {
    fn parts(self, skip: u32, count: u32) -> impl Iterator<Item = ObjectId> {
        let first = self.first_part.wrapping_add(skip.into());
        (0..count)
            .map(move |nth| Kind::Part.object(self.after.epoch, first.wrapping_add(nth.into())))
    }

    pub(crate) fn index_parts(self) -> impl Iterator<Item = ObjectId> {
        self.parts(0, self.index_parts)
    }

    pub(crate) fn catalog_parts(self) -> impl Iterator<Item = ObjectId> {
        self.parts(self.index_parts, self.catalog_parts)
    }
}

/// What can be restored, as of one shipment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub(crate) newest: Stand,
    /// No number below these is free in any state so far.
    pub(crate) counters: Counters,
    pub(crate) checkpoint: Checkpoint,
    /// All that only earlier states need may be deleted, a grace period after `oldest_since`.
    pub(crate) oldest: Checkpoint,
    pub(crate) oldest_since: Time,
}

wire_struct!(Offer { newest, counters, checkpoint, oldest, oldest_since });

/// The part of a shipment that says where the replica stands.
#[derive(Clone, Debug, Default)]
pub(crate) struct Head {
    /// The store's format features. They come first, as a keelfs that lacks one may not read the rest.
    pub(crate) features: Vec<Name>,
    /// The last shipment before this one's epoch.
    pub(crate) follows: Option<ObjectId>,
    /// Absent until the first checkpoint.
    pub(crate) offer: Option<Offer>,
}

wire_struct!(Head { features, follows, offer });

#[derive(Clone, Debug)]
pub(crate) struct Shipment {
    pub(crate) head: Head,
    /// The blobs that have come since the last, in data objects or in this one.
    pub(crate) placed: Vec<Placed>,
    pub(crate) groups: Vec<Group>,
}

wire_struct!(Shipment { head, placed, groups });
