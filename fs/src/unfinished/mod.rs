//! Unfinished files: bytes that are durable and not published, so that a crash costs a file which
//! stays open only its last seconds.
//!
//! While a draft is open, its bytes so far are a *copy*: a file in the hidden volume's folder
//! `unfinished`, which is never served. The draft's publish purges the copy. A copy that outlives
//! its mount is one of the [`Leftovers`], which the next mount moves to the quarantine.

mod leftovers;

use std::io;
use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Change, Content, InodeId, MAX_VALUE_BYTES, View, VolumeId, wire_struct};

pub(crate) use self::leftovers::Leftovers;
#[cfg(test)]
pub(crate) use self::leftovers::extents;
use crate::error::cause;
use crate::quarantine::{Incident, Item, QuarantineId};
use crate::text::escape;

/// The folder of the copies, in the hidden volume's top. Each is named by its own inode number.
pub(crate) const FOLDER: &[u8] = b"unfinished";
/// The attribute of a copy that holds its [`Origin`].
pub(crate) const ORIGIN: &[u8] = b"origin";
/// A longer path loses its start, so that its origin fits into an attribute.
const MAX_PATH_BYTES: usize = MAX_VALUE_BYTES / 2;

/// The file that a copy is a draft of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// Its path at recovery is the copy's. If it has none by then, the copy is dropped.
    pub(crate) inode: InodeId,
    /// The copy holds only what differs from the inode's published version.
    pub(crate) lies_over_published: bool,
    /// The path to use if the inode has no name.
    pub(crate) removed_from: Option<Arc<[u8]>>,
}

wire_struct!(Origin { inode, lies_over_published, removed_from });

impl Origin {
    pub(crate) fn of(view: &View, copy: InodeId) -> Option<Self> {
        Self::from_bytes(view.tree(copy)?.xattr(copy, ORIGIN)?).ok()
    }

    pub(crate) fn bounded(&self) -> Self {
        let end_of = |path: &Arc<[u8]>| path[path.len().saturating_sub(MAX_PATH_BYTES)..].into();
        Self { removed_from: self.removed_from.as_ref().map(end_of), ..*self }
    }
}

/// A gap in a copy that lies over a published version stands for that, so a hole must leave none.
pub(crate) fn fit_to_copy(changes: &mut [Change], lies_over_published: bool) {
    for change in changes.iter_mut().filter(|it| lies_over_published && it.content == Content::Hole)
    {
        change.content = Content::Zeros;
    }
}

pub(crate) fn folder_of_copies(view: &View) -> Option<InodeId> {
    view.lookup(VolumeId::HIDDEN.root(), FOLDER)
}

/// Gives each file a line in the daemon's log, whether or not it could be kept.
pub(crate) fn tell_of(items: &[Item], kept: &io::Result<Incident>) {
    for (index, Item { path, why, .. }) in items.iter().enumerate() {
        let (path, why) = (escape(path), escape(why));
        match kept {
            Ok(incident) => {
                let id = QuarantineId::of(*incident, index);
                log::warn!("{path} is kept in quarantine as {id}: {why}")
            }
            Err(error) => {
                log::error!("cannot keep {path} in quarantine ({}): {why}", cause(error))
            }
        }
    }
}
