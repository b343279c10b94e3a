//! Drafts that have ended without being published: those on their way to the quarantine, and the
//! losses that no caller has heard of yet.

use std::sync::Arc;

use keelfs_catalog::{Attributes, InodeId};

use crate::drafts::{Layer, Saved};
use crate::error::{Errno, Reply};
use crate::maps::Map;

/// Why a draft is not published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Killed,
    NeverClosed,
    /// A write was refused.
    Refused(Errno),
    /// Writes that were taken could not be stored.
    Lost(Errno),
    Overtaken,
    Removed,
    Shutdown,
}

impl Cause {
    pub(crate) fn errno(self) -> Errno {
        match self {
            Self::Refused(errno) | Self::Lost(errno) => errno,
            _ => Errno::IO,
        }
    }

    pub(crate) fn describe(self) -> String {
        match self {
            Self::Killed => "its writer was killed".into(),
            Self::NeverClosed => "its writer never closed it".into(),
            Self::Refused(errno) | Self::Lost(errno) => format!("a write failed: {errno}"),
            Self::Overtaken => "others changed the file after a later truncation".into(),
            Self::Removed => "it was removed by someone who could not see it yet".into(),
            Self::Shutdown => "it was still being written at shutdown".into(),
        }
    }
}

/// A draft on its way to the quarantine.
pub(crate) struct Discarded {
    pub(crate) path: Arc<[u8]>,
    pub(crate) cause: Cause,
    pub(crate) attributes: Attributes,
    pub(crate) size: u64,
    pub(crate) pieces: Layer,
    /// Stays until the quarantine has the file, so that a crash meanwhile loses nothing of it.
    pub(crate) saved: Option<Saved>,
}

#[derive(Default)]
pub(crate) struct Discards {
    drafts: Vec<Discarded>,
    /// Who waits for those to be in the quarantine.
    waiting: Vec<Box<dyn Reply<()>>>,
    /// Why files lost their drafts, until a caller has been told or the file is published anew.
    losses: Map<InodeId, Errno>,
}

impl Discards {
    pub(crate) fn add(&mut self, draft: Discarded) {
        self.drafts.push(draft);
    }

    pub(crate) fn count(&self) -> usize {
        self.drafts.len()
    }

    pub(crate) fn wait(&mut self, reply: impl Reply<()>) {
        self.waiting.push(Box::new(reply));
    }

    pub(crate) fn take(&mut self) -> (Vec<Discarded>, Vec<Box<dyn Reply<()>>>) {
        (std::mem::take(&mut self.drafts), std::mem::take(&mut self.waiting))
    }

    pub(crate) fn note_loss(&mut self, inode: InodeId, errno: Errno) {
        self.losses.insert(inode, errno);
    }

    pub(crate) fn take_loss(&mut self, inode: InodeId) -> Option<Errno> {
        self.losses.remove(&inode)
    }

    /// One of the losses. The caller reports it for all of them.
    pub(crate) fn take_all_losses(&mut self) -> Option<Errno> {
        self.losses.drain().last().map(|(_, errno)| errno)
    }
}

#[test]
fn a_loss_is_reported_once() {
    let mut discards = Discards::default();
    (2..5).for_each(|inode| discards.note_loss(InodeId(inode), Errno::NO_SPACE));
    assert_eq!([(); 2].map(|()| discards.take_loss(InodeId(2))), [Some(Errno::NO_SPACE), None]);
    assert_eq!([(); 2].map(|()| discards.take_all_losses()), [Some(Errno::NO_SPACE), None]);
}
