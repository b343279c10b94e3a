//! Settings that a store remembers from one mount to the next.
//!
//! Each is a value of the hidden volume's top folder, so it is logged and checkpointed like any
//! other, and no snapshot or rollback touches it. To add one, add a constant here and a feature.

use std::io;
use std::marker::PhantomData;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Catalog, InodeId, Name, Record, Time, VolumeId};
use keelfs_wal::Access;

use crate::engine::Engine;
use crate::state::State;
use crate::store::{Feature, Store};

/// An empty file in the store, while the last writable mount had whole files by the bare flag. It
/// is only a hint, and so needs no feature.
const FLAG_MARKER: &str = "had-whole-files";

/// `--whole-files=always`. It has no value: it is there or not.
pub(crate) const WHOLE_FILES_ALWAYS: Setting<()> =
    Setting::new("whole-files", Feature::WholeFilesAlways);

pub(crate) struct Setting<T> {
    name: &'static str,
    /// Keeps out a keelfs that would ignore the setting.
    feature: Feature,
    value: PhantomData<T>,
}

impl<T: Wire + PartialEq> Setting<T> {
    const fn new(name: &'static str, feature: Feature) -> Self {
        Self { name, feature, value: PhantomData }
    }

    fn name(&self) -> Name {
        Name::new(self.name.as_bytes()).expect("the names are short")
    }

    pub(crate) fn get(&self, catalog: &Catalog) -> Option<T> {
        let top = VolumeId::HIDDEN.root();
        T::from_bytes(catalog.live().tree(top)?.xattr(top, &self.name())?).ok()
    }

    /// The records that give the setting this value, or with `None` forget it. If there are any,
    /// the store is marked for them first, so the state's lock must not be held.
    pub(crate) fn prepare(
        &self,
        store: &Store,
        catalog: &Catalog,
        value: Option<T>,
        time: Time,
    ) -> io::Result<Vec<Record>> {
        if self.get(catalog) == value {
            return Ok(Vec::new());
        }
        store.add_feature(self.feature)?;
        let (inode, value) = (VolumeId::HIDDEN.root(), value.map(|value| value.to_bytes().into()));
        let is_first = catalog.live().volume(VolumeId::HIDDEN).is_none();
        let create = is_first.then_some(Record::CreateHiddenVolume { time });
        let set = Record::SetXattr { inode, name: self.name(), value, time };
        Ok(create.into_iter().chain([set]).collect())
    }
}

impl State {
    /// Whether the files of this inode's volume appear whole or not at all. A bucket's own policy
    /// decides for it, whatever the mount says.
    pub(crate) fn keeps_whole_files(&self, inode: InodeId) -> bool {
        match inode.volume() {
            VolumeId::MAIN => self.context.options.whole_files || self.is_cache(VolumeId::MAIN),
            bucket => self.policy(bucket).bucket_has_whole_files(),
        }
    }
}

impl Engine {
    /// Whether the store has whole files outside its buckets: by the flag, by the remembered
    /// setting, or as a cache. It does not change while the store is open.
    pub fn has_whole_files(&self) -> bool {
        self.lock().keeps_whole_files(InodeId::ROOT)
    }

    /// What [`Engine::note_whole_files_flag`] was last told.
    pub fn had_whole_files_flag(&self) -> bool {
        self.context.store.disk.file_len(FLAG_MARKER).is_ok()
    }

    /// Notes, for the next mount's warning, whether this one has whole files by the bare flag.
    pub fn note_whole_files_flag(&self, is_given: bool) -> io::Result<()> {
        if self.options().read_only || is_given == self.had_whole_files_flag() {
            return Ok(());
        }
        let disk = &self.context.store.disk;
        match is_given {
            true => disk.open(FLAG_MARKER, Access::Create).map(drop)?,
            false => disk.remove(FLAG_MARKER)?,
        }
        disk.sync_folder("")
    }
}
