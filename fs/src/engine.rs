//! The engine as the `keelfs` program and the tests drive it. Nothing here is a stable interface.
//!
//! A call that may have to wait for the disk takes a [`Reply`] and returns at once, but for a lone
//! close or sync on a quick disk, which does the commit itself. The reply runs on whichever thread
//! ends the wait, with no lock held.

use std::ops::Deref;
use std::sync::{Arc, mpsc};

pub use keelfs_catalog::{
    Attributes, Cookie, Flags, InodeId, Kind, MAX_FILE_BYTES, MAX_NAME_BYTES, Name, Policy, Time,
};
pub use keelfs_wal::Lsn;
use keelfs_wal::{AlignedBuf, Log, Segments};
use parking_lot::{Condvar, Mutex, RwLock};

pub use crate::bucket::{BucketInfo, BucketSettings};
use crate::commit::Checkpoints;
pub use crate::commit::{Note, NoteKind};
use crate::data::{Codec, DataFiles, Memory, Staging};
pub use crate::drafts::{Edition, HandleId, WindowId};
pub use crate::error::{Errno, Reply, Result, StoreError, cause};
use crate::event::Listener;
pub use crate::event::{Event, Step};
pub use crate::feed::{Fed, Feed, FeedError};
pub use crate::file::{Allocation, At, OpenMode, Opened, Seek, Through, WriteMode};
pub use crate::metrics::{Metrics, Operation};
pub use crate::namespace::{
    AttributeChange, Creator, InodeCounts, NewKind, RenameMode, Stat, Taken, XattrMode,
};
pub use crate::offline::{
    LogLine, Problem, Report, Salvage, Salvaged, check, empty_quarantine, list_quarantine,
    quarantine_bytes, read_log, rekey, repair, salvage, status,
};
pub use crate::options::{Atime, Durability, Geometry, Options, Verify};
pub use crate::progress::Progress;
use crate::quarantine::Quarantine;
pub use crate::quarantine::{QuarantineId, QuarantineList, Quarantined, RestoreTo, Restored};
pub use crate::recovery::{Dropped, Recovery, Unfinished};
pub use crate::scrub::Scrubbed;
pub use crate::snapshot::{SNAPSHOTS_FOLDER, SnapshotInfo};
pub use crate::space::Capacity;
use crate::space::{Collector, Evictor};
use crate::state::{Locked, State};
pub use crate::status::{Phase, Status};
pub use crate::store::Location;
use crate::store::Store;
pub use crate::tasks::Task;
use crate::tasks::{Clock, Tasks};
pub use crate::text::escape;

/// An open store. Clones share it, and it stays open until [`Engine::close`].
#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Core>);

/// What needs no lock, and is wanted both inside the state's lock and outside it.
pub(crate) struct Context {
    pub(crate) store: Store,
    pub(crate) quarantine: Quarantine,
    pub(crate) options: Options,
    pub(crate) geometry: Geometry,
    pub(crate) clock: Clock,
    pub(crate) codec: Codec,
    pub(crate) files: DataFiles,
    pub(crate) memory: Arc<Memory>,
    pub(crate) staging: Staging,
    pub(crate) metrics: Metrics,
}

/// The locks, in the order that they are taken. Only `state` is never held across disk I/O.
pub struct Core {
    pub(crate) closing: Mutex<()>,
    /// Held while discarded drafts are put into the quarantine.
    pub(crate) setting_aside: Mutex<()>,
    pub(crate) collector: Mutex<Collector>,
    pub(crate) evictor: Mutex<Evictor>,
    pub(crate) checkpoints: Mutex<Checkpoints>,
    /// Held while a round of the committer writes its packs, and the buffer that it does it with.
    pub(crate) pack_stage: Mutex<AlignedBuf>,
    /// Absent when the store is open read-only.
    pub(crate) log: Mutex<Option<Log>>,
    pub(crate) state: Mutex<State>,

    pub(crate) context: Arc<Context>,
    pub(crate) segments: Option<Arc<Segments>>,
    /// Feeds wait on this, with `state`, for more of the log to be durable.
    pub(crate) log_grew: Condvar,
    pub(crate) tasks: Tasks,
    pub(crate) listeners: RwLock<Vec<Listener>>,
    pub(crate) recovery: Recovery,
}

impl Deref for Engine {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.0
    }
}

impl Engine {
    pub(crate) fn lock(&self) -> Locked<'_> {
        Locked::new(self)
    }

    pub fn options(&self) -> &Options {
        &self.context.options
    }

    /// What opening the store found and did.
    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    /// Makes a call that takes a reply, and waits for it.
    pub fn wait_for<T: Send + 'static>(&self, call: impl FnOnce(Box<dyn Reply<T>>)) -> Result<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        call(Box::new(move |result| drop(sender.send(result))));
        if !self.context.options.manual {
            return receiver.recv().unwrap_or(Err(Errno::IO));
        }
        // No task runs once the answer is there: the caller may be in the middle of a later one.
        let mut tasks = Task::ALL.into_iter().cycle();
        loop {
            match receiver.try_recv() {
                Err(mpsc::TryRecvError::Empty) => self.step(tasks.next().expect("it is a cycle")),
                answer => return answer.unwrap_or(Err(Errno::IO)),
            }
        }
    }
}
