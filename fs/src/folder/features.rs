//! Named additions to the format. A store has none until it first needs one.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_catalog::Name;
use keelfs_catalog::wire::{Malformed, Wire, ensure};
use keelfs_wal::Disk;
use parking_lot::Mutex;

use super::{DataId, Header};
use crate::error::StoreError;
use crate::text::escape;

/// Something that a keelfs must understand before it may touch the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feature {
    /// The hidden volume, with copies of unfinished files in it.
    UnfinishedFiles,
    /// The hidden volume, with the setting `whole-files` in it.
    WholeFilesAlways,
    /// A bucket's policy can turn whole files off.
    BucketWholeFiles,
    /// A clone or a Commit can be logged in steps.
    ChangesInSteps,
    /// The hidden volume, with the setting `on-damage` in it.
    OnDamage,
    /// A cache's policy can have an entry depth.
    EntryDepth,
    /// There can be more than 4,096 snapshots.
    ManySnapshots,
    /// The hidden volume, with the setting `replica` in it.
    Replica,
    /// A blob can be only in the replica, and there can be the setting `local-size`.
    ColdData,
    /// A blob can be compressed, and there can be the setting `compress`.
    Compression,
    /// The hidden volume, with history and its settings in it, and the record Copy.
    History,
    /// An inode can be the top of a scratch tree, and there can be the record Copy.
    ScratchTrees,
    /// The hidden volume, with the setting `schedule` in it.
    SnapshotSchedule,
}

impl Feature {
    const ALL: [Self; 13] = [
        Self::UnfinishedFiles,
        Self::WholeFilesAlways,
        Self::BucketWholeFiles,
        Self::ChangesInSteps,
        Self::OnDamage,
        Self::EntryDepth,
        Self::ManySnapshots,
        Self::Replica,
        Self::ColdData,
        Self::Compression,
        Self::History,
        Self::ScratchTrees,
        Self::SnapshotSchedule,
    ];

    /// What the header calls it. A name that has been released never changes its meaning.
    fn name(self) -> Name {
        let name = match self {
            Self::UnfinishedFiles => "unfinished-files",
            Self::WholeFilesAlways => "whole-files-always",
            Self::BucketWholeFiles => "bucket-whole-files",
            Self::ChangesInSteps => "changes-in-steps",
            Self::OnDamage => "on-damage",
            Self::EntryDepth => "entry-depth",
            Self::ManySnapshots => "many-snapshots",
            Self::Replica => "replica",
            Self::ColdData => "cold-data",
            Self::Compression => "compression",
            Self::History => "history",
            Self::ScratchTrees => "scratch-trees",
            Self::SnapshotSchedule => "snapshot-schedule",
        };
        Name::new(name.as_bytes()).expect("the names are short")
    }

    fn bit(self) -> u32 {
        1 << self as u32
    }
}

/// The features of one store, which may include some that this keelfs has never heard of.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features(BTreeSet<Name>);

impl Wire for Features {
    fn put(&self, out: &mut Vec<u8>) {
        self.to_vec().put(out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let names = Vec::<Name>::take(input)?;
        ensure(!names.is_empty() && names.is_sorted_by(|a, b| a < b), "the features are no set")?;
        Ok(Self(names.into_iter().collect()))
    }
}

impl FromIterator<Name> for Features {
    fn from_iter<I: IntoIterator<Item = Name>>(names: I) -> Self {
        Self(names.into_iter().collect())
    }
}

impl Features {
    /// All that this keelfs has.
    pub(crate) fn known() -> Self {
        Feature::ALL.map(Feature::name).into_iter().collect()
    }

    pub(crate) fn add(&mut self, feature: Feature) {
        self.0.insert(feature.name());
    }

    pub(crate) fn to_vec(&self) -> Vec<Name> {
        self.0.iter().cloned().collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has(&self, feature: Feature) -> bool {
        self.0.contains(&feature.name())
    }

    /// In order, and fit to print.
    pub(crate) fn names(&self) -> Vec<String> {
        self.0.iter().map(|name| escape(name)).collect()
    }

    /// Refuses a store that has a feature which this keelfs lacks.
    pub(crate) fn require_known(&self, store: &str) -> Result<(), StoreError> {
        let unknown = Self(&self.0 - &Self::known().0);
        match unknown.is_empty() {
            true => Ok(()),
            false => Err(StoreError::NewerFeatures { store: store.into(), names: unknown.names() }),
        }
    }
}

/// Adds features to an open store.
pub(crate) struct Marks {
    /// The header as it is on the disk. Held while that is replaced.
    header: Mutex<Header>,
    /// The same features, for those who must not wait for the disk.
    features: Mutex<Features>,
    /// A bit for each feature that [`Marks::add`] has seen through.
    usable: AtomicU32,
}

impl Marks {
    pub(super) fn new(header: Header) -> Self {
        let features = Mutex::new(header.features.clone());
        Self { header: Mutex::new(header), features, usable: 0.into() }
    }

    pub(crate) fn features(&self) -> Features {
        self.features.lock().clone()
    }

    /// Whether records that need `feature` may be logged.
    pub(crate) fn allow(&self, feature: Feature) -> bool {
        self.usable.load(Acquire) & feature.bit() != 0
    }

    /// Marks the store, durably. Only the first call for a feature touches the disk.
    pub(super) fn add(&self, disk: &dyn Disk, feature: Feature) -> io::Result<()> {
        if self.allow(feature) {
            return Ok(());
        }
        let mut on_disk = self.header.lock();
        let mut header = on_disk.clone();
        if header.features.0.insert(feature.name()) {
            header.replace_on(disk)?;
            *self.features.lock() = header.features.clone();
            *on_disk = header;
            log::info!(
                "the store now has the format feature {}, so a keelfs that lacks it refuses the store",
                escape(&feature.name())
            );
        }
        // Second, since a keelfs that reads only format 1 takes the new `data/id` for damage.
        let data_id = on_disk.data_id();
        if DataId::read(disk)?.as_ref() != Some(&data_id) {
            data_id.replace_on(disk)?;
        }
        self.usable.fetch_or(feature.bit(), Release);
        Ok(())
    }
}
