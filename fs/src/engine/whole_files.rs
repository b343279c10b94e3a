//! Where whole files are in force.

use std::io;

use keelfs_catalog::{InodeId, VolumeId};
use keelfs_wal::Access;

use super::Engine;
use crate::state::State;

/// An empty file in the store, while the last writable mount had whole files by the bare flag. It
/// is only a hint, and so needs no feature.
const FLAG_MARKER: &str = "had-whole-files";

impl State {
    /// Whether the files of this inode's volume appear whole or not at all. A bucket's own policy
    /// decides for it, whatever the mount says.
    pub(crate) fn keeps_whole_files(&self, inode: InodeId) -> bool {
        match inode.volume() {
            _ if self.context.options.is_follower() => true,
            VolumeId::MAIN => self.context.options.whole_files || self.is_cache(VolumeId::MAIN),
            bucket => self.policy(bucket).bucket_has_whole_files(),
        }
    }
}

impl Engine {
    /// Whether the store has whole files outside its buckets: by the flag, by the remembered
    /// setting, or as a cache. It does not change while the store is open.
    pub fn has_whole_files(&self) -> bool {
        self.has_whole_files_in(InodeId::ROOT)
    }

    /// Whether the files of a live folder are whole ones.
    pub fn has_whole_files_in(&self, folder: InodeId) -> bool {
        self.lock().keeps_whole_files(folder)
    }

    /// What [`Engine::note_whole_files_flag`] was last told.
    pub fn had_whole_files_flag(&self) -> bool {
        self.folder.disk.file_len(FLAG_MARKER).is_ok()
    }

    /// Notes, for the next mount's warning, whether this one has whole files by the bare flag.
    pub fn note_whole_files_flag(&self, is_given: bool) -> io::Result<()> {
        if self.options().read_only || is_given == self.had_whole_files_flag() {
            return Ok(());
        }
        let disk = &self.folder.disk;
        match is_given {
            true => disk.open(FLAG_MARKER, Access::Create).map(drop)?,
            false => disk.remove(FLAG_MARKER)?,
        }
        disk.sync_folder("")
    }
}
