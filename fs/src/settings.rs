//! Settings that a store remembers from one mount to the next.
//!
//! Each is a value of the hidden volume's top folder, so it is logged and checkpointed like any
//! other, and no snapshot or rollback touches it. To add one, add a constant here and a feature.

use std::io;
use std::marker::PhantomData;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Catalog, Name, Record, Time, VolumeId};

use crate::folder::{Feature, StoreFolder};
use crate::options::OnDamage;

/// `--whole-files=always`. It has no value: it is there or not.
pub(crate) const WHOLE_FILES_ALWAYS: Setting<()> =
    Setting::new("whole-files", Feature::WholeFilesAlways);

/// `--on-damage`, unless it is the default.
pub(crate) const ON_DAMAGE: Setting<OnDamage> = Setting::new("on-damage", Feature::OnDamage);

/// `--local-size`.
pub(crate) const LOCAL_BYTES: Setting<u64> = Setting::new("local-size", Feature::ColdData);

/// `--compress`, as the number of the first data file that is compressed unasked.
pub(crate) const COMPRESS_FROM: Setting<u64> = Setting::new("compress", Feature::Compression);

pub(crate) struct Setting<T> {
    name: &'static str,
    /// Keeps out a keelfs that would ignore the setting.
    feature: Feature,
    value: PhantomData<T>,
}

impl<T: Wire + PartialEq> Setting<T> {
    pub(crate) const fn new(name: &'static str, feature: Feature) -> Self {
        Self { name, feature, value: PhantomData }
    }

    fn name(&self) -> Name {
        Name::new(self.name.as_bytes()).expect("the names are short")
    }

    pub(crate) fn get(&self, catalog: &Catalog) -> Option<T> {
        self.get_in(catalog.live())
    }

    pub(crate) fn get_in(&self, live: &keelfs_catalog::View) -> Option<T> {
        let top = VolumeId::HIDDEN.root();
        T::from_bytes(live.tree(top)?.xattr(top, &self.name())?).ok()
    }

    /// Adds the records that give the setting this value, or with `None` forget it. If there are
    /// any, the store is marked for them first, so the state's lock must not be held.
    pub(crate) fn prepare(
        &self,
        store: &StoreFolder,
        catalog: &Catalog,
        value: Option<T>,
        time: Time,
        records: &mut Vec<Record>,
    ) -> io::Result<()> {
        if self.get(catalog) == value {
            return Ok(());
        }
        store.add_feature(self.feature)?;
        let is_first = catalog.live().volume(VolumeId::HIDDEN).is_none()
            && !records.iter().any(|record| matches!(record, Record::CreateHiddenVolume { .. }));
        records.extend(is_first.then_some(Record::CreateHiddenVolume { time }));
        records.push(self.change(value.as_ref(), time));
        Ok(())
    }

    /// The record that changes it, in a store that has had the setting.
    pub(crate) fn change(&self, value: Option<&T>, time: Time) -> Record {
        let (inode, value) = (VolumeId::HIDDEN.root(), value.map(|value| value.to_bytes().into()));
        Record::SetXattr { inode, name: self.name(), value, time }
    }
}
