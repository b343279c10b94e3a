//! The room that drafts take, who waits for more, and whether there may be garbage.

use keelfs_catalog::VolumeId;

use crate::maps::Map;

/// The room that a change needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) volume: VolumeId,
    /// What it adds to the volume's use.
    pub(crate) growth_bytes: u64,
    /// The use of its file after it.
    pub(crate) object_bytes: u64,
    /// The free space that it needs beyond the bytes in memory. Absent if it needs none at all.
    pub(crate) disk_bytes: Option<u64>,
}

pub(crate) struct WaitingChange {
    pub(crate) demand: Demand,
    /// Tries the change again, and is told whether more room may still come.
    pub(crate) retry: Box<dyn FnOnce(bool) + Send>,
}

#[derive(Default)]
pub(crate) struct Room {
    /// What drafts add to each volume's use.
    charges: Map<VolumeId, u64>,
    /// The most that publishing all drafts would add.
    pending_extents: u64,
    waiting: Vec<WaitingChange>,
    /// Whether something other than a record has left work for the collector.
    has_garbage: bool,
    /// Whether blobs anywhere may have lost the last snapshot or view that held them.
    suspects_all_files: bool,
}

impl Room {
    pub(crate) fn charge(&mut self, volume: VolumeId, before: u64, after: u64) {
        if before != after {
            let charge = self.charges.entry(volume).or_default();
            *charge = charge.wrapping_sub(before).wrapping_add(after);
        }
    }

    pub(crate) fn charge_extents(&mut self, before: u64, after: u64) {
        self.pending_extents = self.pending_extents - before + after;
    }

    pub(super) fn pending_extents(&self) -> u64 {
        self.pending_extents
    }

    pub(super) fn charged_bytes(&self, volume: VolumeId) -> u64 {
        self.charges.get(&volume).copied().unwrap_or(0)
    }

    pub(super) fn wait(&mut self, change: WaitingChange) {
        self.waiting.push(change);
    }

    pub(crate) fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(crate) fn take_waiting(&mut self) -> Vec<WaitingChange> {
        std::mem::take(&mut self.waiting)
    }

    pub(crate) fn note_garbage(&mut self) {
        self.has_garbage = true;
    }

    pub(crate) fn take_garbage_note(&mut self) -> bool {
        std::mem::take(&mut self.has_garbage)
    }

    pub(crate) fn suspect_all_files(&mut self) {
        self.suspects_all_files = true;
    }

    pub(crate) fn take_suspicion_of_all_files(&mut self) -> bool {
        std::mem::take(&mut self.suspects_all_files)
    }
}

#[test]
fn each_volume_is_charged_the_sum_of_its_files() {
    let (mut room, bucket) = (Room::default(), VolumeId(1));
    for (volume, before, after) in
        [(bucket, 0, 100), (VolumeId::MAIN, 0, 7), (bucket, 0, 20), (bucket, 100, 30)]
    {
        room.charge(volume, before, after);
    }
    assert_eq!([bucket, VolumeId::MAIN, VolumeId(2)].map(|it| room.charged_bytes(it)), [50, 7, 0]);
}
