//! What a copy of a whole tree needs beyond the calls that serve a mount.

use std::ops::Range;

use keelfs_catalog::{Cookie, Flags, Name, VolumeId};

use super::{At, Engine, Stat};
use crate::error::Result;

/// Why bytes cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unread {
    Damaged,
    /// The disk or the replica has failed the read, which says nothing about the bytes.
    OutOfReach,
}

impl Engine {
    /// The oldest name in a folder that is newer than `after`. Data mostly lies in that order, on the
    /// disk and in the replica, so a copy that follows it is served by reading ahead.
    pub fn next_name(&self, folder: At, after: Cookie) -> Result<Option<(Cookie, Name, Stat)>> {
        let state = self.lock();
        let (view, id, _) = state.locate(folder)?;
        for (cookie, name, inode) in view.list(id, after) {
            let stat = state.stat(folder.beside(inode))?;
            if !stat.is_hidden && !stat.attributes.flags.has(Flags::SCRATCH) {
                return Ok(Some((cookie, name.clone(), stat)));
            }
        }
        Ok(None)
    }

    /// The size of the files in the view that `at` lies in, less their holes. What they share
    /// counts for each.
    pub fn bytes_to_copy(&self, at: At) -> Result<u64> {
        let state = self.lock();
        let (view, ..) = state.locate(at)?;
        let volumes = view.volumes().filter(|(id, _)| *id != VolumeId::HIDDEN);
        Ok(volumes.map(|(_, volume)| volume.tree.covered_bytes()).fold(0, u64::saturating_add))
    }

    /// Fills `out`, which lies within the file, or says why not. No other thread may be reading,
    /// since the damage that it met would be taken for this read's.
    pub fn read_or_explain(&self, at: At, offset: u64, out: &mut [u8]) -> Result<(), Unread> {
        let damaged_reads = || self.context.metrics.checksum_failures.get();
        let (before, range) = (damaged_reads(), offset..offset + out.len() as u64);
        match self.read(at, offset, out) {
            Ok(_) => Ok(()),
            Err(_) if damaged_reads() > before || self.lacks_data_file(at, range) => {
                Err(Unread::Damaged)
            }
            Err(_) => Err(Unread::OutOfReach),
        }
    }

    fn lacks_data_file(&self, at: At, range: Range<u64>) -> bool {
        let state = self.lock();
        let Ok((view, id, _)) = state.locate(at) else { return false };
        view.tree(id).is_some_and(|tree| {
            tree.extents(id, range).any(|(_, extent)| state.pin_blob(extent.blob).is_err())
        })
    }
}
