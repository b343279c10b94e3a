//! The engine as the `keelfs` program and the tests drive it. Nothing here is a stable interface.
//!
//! A call that may have to wait for the disk takes a [`Reply`] and returns at once, but for a lone
//! close or sync on a quick disk, which does the commit itself. The reply runs on whichever thread
//! ends the wait, with no lock of the state or of a worker held.
//!
//! Each file here is one kind of operation. Its `impl State` is what happens under the state's lock,
//! and its `impl Engine` is what takes that lock, and what happens around it.

mod bucket;
mod calendar;
mod clone;
mod command;
mod delivery;
mod export;
mod feed;
mod file;
mod follow;
mod growth;
mod history;
mod lease;
mod namespace;
mod quarantine;
mod remote_read;
mod replica;
mod restore;
mod rollback;
mod run;
mod scratch;
mod scrub;
mod shutdown;
mod snapshot;
mod space;
mod start;
mod status;
#[cfg(test)]
mod tests;
mod undo;
mod upkeep;
mod warm;
mod whole_files;

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::Arc;

pub use keelfs_catalog::{
    Attributes, Cookie, Flags, InodeId, Kind, MAX_FILE_BYTES, MAX_NAME_BYTES, Name, Policy, Time,
};
pub use keelfs_remote::{Address, Moment, Requests, Stand};
pub use keelfs_wal::Lsn;
use parking_lot::{Mutex, RwLock};

pub use self::bucket::{BucketInfo, BucketSettings};
use self::delivery::{Listener, Locked};
pub use self::export::Unread;
pub use self::feed::{Fed, Feed, FeedError};
pub use self::file::{Allocation, At, OpenMode, Opened, Seek, Through, WriteMode};
use self::follow::Following;
pub use self::history::Ended;
pub use self::lease::Lease;
pub use self::namespace::{AttributeChange, Creator, NewKind, RenameMode, Stat, Taken, XattrMode};
use self::remote_read::RemoteRead;
pub use self::restore::{RestoreTo, Restored};
pub use self::run::{Outcome, Run};
pub use self::scrub::Scrubbed;
pub use self::snapshot::SnapshotInfo;
pub use self::space::Capacity;
pub use self::undo::Undone;
pub use crate::access::{Asker, Permissions};
pub use crate::diff::Difference;
pub use crate::drafts::{Edition, HandleId, WindowId};
pub use crate::error::{Errno, Reply, Result, StoreError, cause};
pub use crate::event::{Event, Reversal, Step};
pub use crate::folder::{Location, is_followers};
pub use crate::history::{Reason, Retention};
pub use crate::metrics::{Metrics, Operation};
pub use crate::note::{Note, NoteKind};
pub use crate::offline::{
    LogLine, Problem, Rebuilt, ReplicaContents, ReplicaFindings, Report, Restoration, Salvage,
    Salvaged, When, check, empty_quarantine, list_quarantine, list_replica, quarantine_bytes,
    read_log, rekey, repair, restore, salvage, status, verify_replica,
};
pub use crate::options::{Atime, Durability, Geometry, OnDamage, Options, Verify};
pub use crate::paths::SNAPSHOTS_FOLDER;
pub use crate::progress::Progress;
pub use crate::quarantine::{QuarantineId, QuarantineList, Quarantined};
pub use crate::recovery::{Dropped, Recovery, Unfinished};
pub use crate::schedule::Schedule;
pub use crate::state::InodeCounts;
pub use crate::status::{HistoryStatus, Phase, ReplicaStatus, Shipping, Status};
pub use crate::tasks::Task;
pub use crate::text::escape;
use crate::workers::{
    Checkpointer, Collector, Committer, Core, Evictor, Fetcher, Offloader, Quarantiner, Shipper,
};

/// An open store. Clones share it, and it stays open until [`Engine::close`].
#[derive(Clone)]
pub struct Engine {
    parts: Arc<Parts>,
    caller: Option<Arc<dyn Caller>>,
}

/// Someone who asks for a change, and may stop waiting for it.
pub trait Caller: Send + Sync {
    /// Asked under the state's lock, just before the change is made.
    fn has_gone(&self) -> bool;
}

pub struct Parts {
    core: Arc<Core>,
    committer: Arc<Committer>,
    checkpointer: Checkpointer,
    collector: Arc<Collector>,
    evictor: Evictor,
    quarantiner: Quarantiner,
    /// Present if the store has a replica, or follows one.
    fetcher: Option<Fetcher>,
    /// Present if it has one and is open for writing.
    shipper: Option<Arc<Shipper>>,
    following: Option<Following>,
    /// Present if it has a local size and is not open read-only.
    offloader: Option<Offloader>,
    /// The reads that wait for [`Task::RemoteRead`].
    remote_reads: Mutex<VecDeque<RemoteRead>>,
    listeners: RwLock<Vec<Listener>>,
    recovery: Recovery,
    // These two make whole calls take turns. No reply takes them, so replies may run under them.
    closing: Mutex<()>,
    /// Held by each of an operator's commands, some of which take many holds of the state's lock.
    commands: Mutex<()>,
}

impl Deref for Engine {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.parts
    }
}

impl Deref for Parts {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.core
    }
}

impl Engine {
    /// The same store, for calls that are to have no effect once `caller` has gone. Others may have
    /// acted on the absence of such a change by the time that it could be made.
    pub fn on_behalf_of(&self, caller: Arc<dyn Caller>) -> Self {
        Self { parts: self.parts.clone(), caller: Some(caller) }
    }

    fn require_caller(&self) -> Result<()> {
        crate::error::require(self.caller.as_ref().is_none_or(|it| !it.has_gone()), libc::EINTR)
    }

    /// What opening the store found and did.
    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }
}
