//! The file that says when the store was last scrubbed. It is only a hint, and so needs no feature.

use std::io;
use std::time::SystemTime;

use keelfs_catalog::Time;
use keelfs_catalog::wire::Wire;

use super::{StoreFolder, read_block, replace_file};

const LAST_SCRUB: &str = "last-scrub";

impl StoreFolder {
    /// When it ended, and how many damaged files it found.
    pub(crate) fn last_scrub(&self) -> Option<(SystemTime, u64)> {
        let block = read_block(&*self.disk, LAST_SCRUB).ok()?;
        let (scrub, crc): ((Time, u64), u32) = Wire::take(&mut &block[..]).ok()?;
        (crc == keelfs_wal::crc32c(&scrub.to_bytes())).then(|| (scrub.0.into(), scrub.1))
    }

    pub(crate) fn note_scrub(&self, ended: Time, damaged_files: u64) -> io::Result<()> {
        let scrub = (ended, damaged_files);
        let crc = keelfs_wal::crc32c(&scrub.to_bytes());
        replace_file(&*self.disk, LAST_SCRUB, &(scrub, crc).to_bytes())
    }
}
