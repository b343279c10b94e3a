//! The rules for data that is only in the replica.

use keelfs_catalog::{Blob, BlobId, Place, Record};

use super::State;
use crate::error::Reply;
use crate::tasks::Task;

impl State {
    pub(crate) fn has_excess(&self) -> bool {
        self.local_size.excess_bytes(self.placement.bytes()) > 0
    }

    /// Has data leave the disk, if there is too much.
    pub(crate) fn offload_if_due(&mut self) {
        if self.has_excess() {
            self.outbox.raise(Task::Offload);
        }
    }

    /// Keeps back the answer to a write while the disk has more than the local size, or else gives it back.
    pub(crate) fn slow_down(&mut self, reply: Box<dyn Reply<()>>) -> Option<Box<dyn Reply<()>>> {
        let must_wait = self.local_size.must_wait(self.placement.bytes());
        // While it is short, it is a shipment that lets more leave.
        if must_wait || !self.local_size.is_short() {
            self.offload_if_due();
        }
        if !must_wait {
            return Some(reply);
        }
        self.context.metrics.upload_waits.inc();
        self.local_size.wait(reply);
        None
    }

    /// As [`LocalSize::settle`](super::LocalSize), and hastens what stands in the way.
    pub(crate) fn settle_local_size(&mut self, will_leave: bool) {
        for reply in self.local_size.settle(self.placement.bytes(), will_leave) {
            self.outbox.answer(reply, Ok(()));
        }
        if self.local_size.is_short() && will_leave {
            self.outbox.raise(Task::Ship);
            self.start_ticking();
        }
    }

    /// Logs that `blobs` are only in the replica, but for those that have moved since.
    pub(crate) fn log_offloaded(&mut self, blobs: &[(BlobId, Blob)]) {
        let unmoved =
            blobs.iter().filter(|(id, blob)| self.catalog.blobs().get(*id) == Some(*blob));
        let cold =
            Vec::from_iter(unmoved.map(|(id, blob)| (*id, Blob { place: Place::COLD, ..*blob })));
        if !cold.is_empty() {
            self.log(Record::moving(&cold)).expect("no move is refused");
        }
    }

    /// Has the drafts let go of the data files of blobs that have left the disk. So a file that is
    /// still being written can be larger than the local size.
    pub(crate) fn unpin_offloaded(&self) {
        for pinned in self.files.drafts().flat_map(|(_, draft)| draft.contents().logged_blobs()) {
            let cold = self.catalog.blobs().get(pinned.id()).filter(|it| it.place.is_cold());
            if let Some(cold) = cold.filter(|cold| pinned.describe() != Some(*cold)) {
                self.placement.leave_to_replica(pinned, cold);
            }
        }
    }

    /// The cold blobs that the catalog may have let go of, and that the replica must keep all the same.
    pub(crate) fn held_cold_blobs(&self) -> Vec<(BlobId, Blob)> {
        let mut held = self.placement.cold_pins();
        held.extend(
            self.outgoing.iter().flat_map(|it| it.blobs()).filter(|(_, blob)| blob.place.is_cold()),
        );
        held
    }
}
