//! What the engine and all its workers share.

use std::io;
use std::sync::Arc;

use keelfs_blobs::{BlobReader, BlobWriter};

use super::STRIDE;
use crate::context::Context;
use crate::error::Errno;
use crate::folder::StoreFolder;
use crate::options::Options;
use crate::quarantine::Quarantine;
use crate::state::StateLock;
use crate::tasks::Tasks;

pub struct Core {
    pub(crate) state: StateLock,
    pub(crate) context: Arc<Context>,
    pub(crate) folder: StoreFolder,
    pub(crate) quarantine: Quarantine,
    pub(crate) blob_reader: Arc<BlobReader>,
    pub(crate) blob_writer: BlobWriter,
    pub(crate) tasks: Arc<Tasks>,
}

impl Core {
    pub fn options(&self) -> &Options {
        &self.context.options
    }

    /// The host's free space, less what is promised: to bytes in memory, to the reserve, and to
    /// the pack that the next small file needs. Negative if more is promised than there is.
    pub(crate) fn free_bytes_signed(&self) -> i64 {
        // Read first, so that a buffer which reaches the disk meanwhile is counted twice, not never.
        let promised = self.context.memory.used_bytes()
            + self.folder.reserve.missing_bytes()
            + 2 * self.context.geometry.least_pack_bytes();
        // A host that cannot tell is taken to have room; the write itself will show if it has none.
        let free = self.folder.disk.space().map_or(u64::MAX, |space| space.free_bytes);
        free.min(i64::MAX as u64) as i64 - promised as i64
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.free_bytes_signed().max(0) as u64
    }

    /// Whether the store may be another process's by now, so that a late request must not touch it.
    pub(crate) fn is_closed(&self) -> bool {
        self.state.read().journal.has_ended()
    }

    /// Whether the reserve has been spent, or could not be filled.
    pub(crate) fn is_disk_short(&self) -> bool {
        self.folder.reserve.missing_bytes() > 0
    }

    /// Holds back room for the log and the next checkpoint, and a pack for the collector to copy into.
    pub(crate) fn refill_reserve(&self) {
        if self.is_closed() {
            return;
        }
        let wanted_bytes = self.state.read().reserve_bytes(0);
        if let Err(error) = self.folder.reserve.fill(wanted_bytes) {
            log::debug!("cannot fill the reserve: {error}");
        }
    }

    /// Refuses unless the store's own upkeep may write. Unlike users' changes, that goes on while the
    /// store is closing.
    pub(crate) fn require_own_disk(&self) -> io::Result<()> {
        match self.options().read_only {
            true => Err(Errno::READ_ONLY.into()),
            false => self.context.latch.check(),
        }
    }

    /// Deletes the oldest eighth of history. False if there is none.
    pub(crate) fn shorten_history(&self) -> bool {
        let most = self.state.read().history.size().0.div_ceil(8) as usize;
        let strides = (0..most).step_by(STRIDE).map(|done| STRIDE.min(most - done));
        strides.map(|some| self.state.stride().drop_oldest_history(some, |_| true)).sum::<usize>()
            > 0
    }

    /// Has the oldest history give way to a write, and then the oldest unfinished files. False if none are left.
    pub(crate) fn give_way(&self) -> bool {
        if self.shorten_history() {
            return true;
        }
        // A store that has failed or closed would refuse the write all the same.
        let may_write = self.context.latch.reason().is_none() && !self.tasks.is_stopping();
        let has_freed = may_write && self.quarantine.give_way(&*self.folder.disk);
        if has_freed {
            self.refill_reserve();
        }
        has_freed
    }
}
