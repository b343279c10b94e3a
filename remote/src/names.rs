//! What a replica's objects are called.
//!
//! Claims and shipments are named by the complements of their numbers, so that a listing starts with
//! the newest.

use std::fmt;

use keelfs_catalog::{wire_enum, wire_struct};

pub(crate) const LABEL: &str = "store";
pub(crate) const PROBE: &str = "probe";
pub(crate) const EPOCHS: &str = "epochs";

/// One mount's ownership: a number that counts up, and below it 32 random bits. So two owners never
/// write the same name, even where nothing stops them from taking the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

wire_struct!(Epoch { 0 });

impl Epoch {
    pub(crate) fn new(number: u32, random: u32) -> Self {
        Self(u64::from(number) << 32 | u64::from(random))
    }

    pub fn number(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

pub(crate) fn claim_name(number: u32) -> String {
    format!("{EPOCHS}/{:08x}", !number)
}

pub(crate) fn parse_claim_name(name: &str) -> Option<u32> {
    let number = !u32::from_str_radix(name.rsplit_once('/')?.1, 16).ok()?;
    (claim_name(number) == name).then_some(number)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Shipment,
    Data,
    /// A part of a checkpoint.
    Part,
}

wire_enum!(Kind { 1 => Shipment {}, 2 => Data {}, 3 => Part {} });

impl Kind {
    pub(crate) const ALL: [Self; 3] = [Self::Shipment, Self::Data, Self::Part];

    pub(crate) fn folder(self) -> &'static str {
        match self {
            Self::Shipment => "log",
            Self::Data => "data",
            Self::Part => "checkpoints",
        }
    }

    pub(crate) fn object(self, epoch: Epoch, number: u64) -> ObjectId {
        ObjectId { kind: self, epoch, number }
    }

    fn mask(self) -> u64 {
        if self == Self::Shipment { u64::MAX } else { 0 }
    }
}

/// Those of one kind sort in the order that they were begun. It prints as the object's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectId {
    pub(crate) kind: Kind,
    pub(crate) epoch: Epoch,
    pub(crate) number: u64,
}

wire_struct!(ObjectId { kind, epoch, number });

impl ObjectId {
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let (folder, rest) = name.split_once('/')?;
        let kind = Kind::ALL.into_iter().find(|kind| kind.folder() == folder)?;
        let word = |hex| Some(u64::from_str_radix(hex, 16).ok()? ^ kind.mask());
        let (epoch, number) = rest.split_once('-')?;
        Some(kind.object(Epoch(word(epoch)?), word(number)?)).filter(|id| id.to_string() == name)
    }

    pub(crate) fn with_number(self, number: u64) -> Self {
        Self { number, ..self }
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (folder, mask) = (self.kind.folder(), self.kind.mask());
        write!(f, "{folder}/{:016x}-{:016x}", self.epoch.0 ^ mask, self.number ^ mask)
    }
}

#[test]
fn names_read_back_and_the_newest_shipment_is_listed_first() {
    let ids = |kind: Kind| {
        [(1, 9, 2), (1, 9, 17), (2, 0, 0)].map(|(n, r, at)| kind.object(Epoch::new(n, r), at))
    };
    for id in Kind::ALL.into_iter().flat_map(ids) {
        assert_eq!(ObjectId::parse(&id.to_string()), Some(id));
        assert_eq!(ObjectId::parse(&format!("{id}#1")), None);
    }
    assert!(ids(Kind::Shipment).map(|id| id.to_string()).is_sorted_by(|a, b| a > b));
    assert!(claim_name(256) < claim_name(255) && parse_claim_name(&claim_name(7)) == Some(7));
}
