//! Looking into the quarantine of an open store, and emptying it.

use super::Engine;
use crate::error::StoreError;
use crate::quarantine::{Holdings, QuarantineList, measure};

impl Engine {
    /// The files in quarantine. This reads the disk, and holds no lock meanwhile.
    pub fn list_quarantine(&self) -> Result<QuarantineList, StoreError> {
        // A failure is in the log, and the list is right without that file.
        let _failed = self.quarantiner.keep_discarded();
        Ok(Holdings::read(&self.folder)?.into_list())
    }

    /// The size of all that is in quarantine. This reads the disk.
    pub fn quarantine_bytes(&self) -> Result<u64, StoreError> {
        measure(&*self.folder.disk).map_err(self.folder.failed("measure the quarantine"))
    }

    /// Deletes all that is in quarantine, and returns its size.
    pub fn empty_quarantine(&self) -> Result<u64, StoreError> {
        // The store must not be handed to another process meanwhile.
        let _closing = self.closing.lock();
        let writable = self.state.read().require_writable();
        writable.map_err(|why| StoreError::refused("empty the quarantine", why))?;
        let emptied = self.quarantine.empty(&*self.folder.disk);
        self.refill_reserve();
        emptied.map_err(self.folder.failed("empty the quarantine"))
    }
}
