//! Asking for the next pack, and the publishes that wait for it.

use keelfs_catalog::InodeId;

use crate::drafts::DraftId;
use crate::error::Errno;
use crate::options::Geometry;

#[derive(Default)]
pub(crate) struct PackSupply {
    is_wanted: bool,
    waiting: Vec<(InodeId, DraftId)>,
    refusal: Option<Errno>,
    last_bytes: u64,
}

impl PackSupply {
    /// True if it was not wanted before.
    pub(crate) fn want(&mut self) -> bool {
        !std::mem::replace(&mut self.is_wanted, true)
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    pub(crate) fn wait(&mut self, inode: InodeId, draft: DraftId) {
        self.waiting.push((inode, draft));
    }

    pub(crate) fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(crate) fn take_waiting(&mut self) -> Vec<(InodeId, DraftId)> {
        std::mem::take(&mut self.waiting)
    }

    /// The size of the next pack. They grow, so that a short-lived mount writes few zeros.
    pub(crate) fn next_bytes(&self, geometry: &Geometry) -> u64 {
        (2 * self.last_bytes).clamp(geometry.least_pack_bytes(), geometry.pack_bytes)
    }

    pub(crate) fn note_attempt(&mut self, bytes: u64, refusal: Option<Errno>) {
        (self.is_wanted, self.last_bytes, self.refusal) = (false, bytes, refusal);
    }

    /// Why the last attempt failed, until those who waited for it have been told.
    pub(crate) fn refusal(&self) -> Option<Errno> {
        self.refusal
    }

    pub(crate) fn forget_refusal(&mut self) {
        self.refusal = None;
    }
}

#[test]
fn a_pack_is_asked_for_once_and_each_is_twice_the_last_up_to_the_limit() {
    let (mut supply, geometry) = (PackSupply::default(), Geometry::suiting(1 << 40));
    let mut next_kib = || {
        assert!(supply.want() && !supply.want());
        let bytes = supply.next_bytes(&geometry);
        supply.note_attempt(bytes, None);
        bytes >> 10
    };
    assert_eq!([(); 6].map(|()| next_kib()), [512, 1024, 2048, 4096, 8192, 8192]);
}
