//! The damaged files that are known to be in the store, and the last scrub.

use std::time::SystemTime;

use keelfs_catalog::InodeId;

use crate::maps::Set;

/// A file, with the LSN of its snapshot if it is in one.
pub(crate) type DamagedFile = (Option<u64>, InodeId);

#[derive(Default)]
pub(crate) struct Damage {
    files: Set<DamagedFile>,
    /// When the last scrub ended, and how many damaged files it found.
    last_scrub: Option<(SystemTime, u64)>,
}

impl Damage {
    /// Those that the mount or the last scrub found, and reads since then.
    pub(crate) fn count(&self) -> u64 {
        self.files.len() as u64
    }

    pub(crate) fn note(&mut self, file: DamagedFile) {
        self.files.insert(file);
    }

    /// A scrub has read everything, so what it did not find has been mended or deleted.
    pub(crate) fn replace(&mut self, files: impl IntoIterator<Item = DamagedFile>) {
        self.files = files.into_iter().collect();
    }

    pub(crate) fn last_scrub(&self) -> Option<(SystemTime, u64)> {
        self.last_scrub
    }

    pub(crate) fn set_last_scrub(&mut self, scrub: Option<(SystemTime, u64)>) {
        self.last_scrub = scrub;
    }
}

#[test]
fn a_file_counts_once_and_until_a_scrub_finds_it_sound() {
    let (mut damage, file) = (Damage::default(), InodeId(7));
    [(None, file), (None, file), (Some(3), file)].into_iter().for_each(|it| damage.note(it));
    assert_eq!(damage.count(), 2);
    damage.replace([(Some(3), file)]);
    assert_eq!(damage.count(), 1);
}
