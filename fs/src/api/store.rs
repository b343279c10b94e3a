//! An open store.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::time::Instant;

use keelfs_catalog::View;
use parking_lot::Mutex;

use super::conflicts::Conflicts;
use super::error::{Error, ErrorKind, Result};
use super::key;
use super::listing::{Listing, entries};
use super::options::OpenOptions;
use super::pending_put::PendingPut;
use super::reader::{Reader, Source};
use super::transaction::Transaction;
use super::view::ReadView;
use super::write_set::WriteSet;
use crate::engine::OpenMode;
use crate::engine::{self, Engine};
use crate::error::Errno;
use crate::metrics::Operation;

/// An open store. Threads share it by reference or in an [`Arc`](std::sync::Arc), and their
/// commits share syncs of the disk. Dropping it closes it.
pub struct Store {
    pub(super) engine: Engine,
    /// Taken after the engine's state, if both are.
    pub(super) conflicts: Mutex<Conflicts>,
}

/// Something notable that no call asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A read found bytes that are not what was written, and failed.
    #[non_exhaustive]
    Damaged {
        /// The object's key.
        key: Vec<u8>,
        /// What is wrong, fit to print.
        why: String,
    },
    /// A cache let an object go: to make room, for its age, or because it was damaged.
    #[non_exhaustive]
    Evicted {
        /// The object's key.
        key: Vec<u8>,
    },
    /// A write or a sync failed. The store takes no changes until it is opened again.
    #[non_exhaustive]
    ReadOnly {
        /// What failed, fit to print.
        why: String,
    },
}

impl Engine {
    /// The stable interface over this engine. Nothing else may change files through it any more.
    pub fn into_store(self) -> Store {
        Store { engine: self, conflicts: Mutex::default() }
    }
}

impl Store {
    /// Opens the store in the folder `path`, and makes it if the folder is absent or empty.
    /// [`OpenOptions`] has the other ways.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().create(true).open(path)
    }

    /// The object's bytes, or `None` if there is no such object.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.reader(key)?.map(Reader::into_bytes).transpose()
    }

    /// As [`Store::get`], as a stream.
    pub fn reader(&self, key: impl AsRef<[u8]>) -> Result<Option<Reader<'_>>> {
        let (engine, key) = (&self.engine, key::validate(key.as_ref())?);
        loop {
            let found = key::find(engine.lock().catalog.live(), key).map(|(id, at)| (id, at.size));
            let Some((inode, size)) = found else { return Ok(None) };
            let opened = engine.open_file(inode, OpenMode { read: true, ..OpenMode::default() });
            if opened.is_err_and(|errno| errno == Errno::STALE) {
                // It was replaced, deleted or evicted just now.
                continue;
            }
            engine.counters().count(Operation::Open, opened.is_ok());
            let handle = opened.map_err(|errno| Error::of_errno("read", key, errno))?.handle;
            return Ok(Some(Reader::new(engine, Source::Opened(handle), key, size)));
        }
    }

    /// The objects whose keys start with `prefix`. An empty prefix gives them all.
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Listing {
        self.engine.counters().count(Operation::List, true);
        Listing::sorting(entries(&self.live(), prefix.as_ref()))
    }

    /// Makes `bytes` the object, atomically, and returns when that is durable. It never conflicts:
    /// the last put wins.
    pub fn put(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<()> {
        let key = key::validate(key.as_ref())?;
        self.commit_one(key, Some(PendingPut::of_bytes(&self.engine, key, bytes.as_ref())?))
            .map(drop)
    }

    /// As [`Store::put`], with all that `source` gives. Returns its length. If `source` fails, the
    /// old version stays.
    pub fn put_from(&self, key: impl AsRef<[u8]>, source: impl Read) -> Result<u64> {
        let key = key::validate(key.as_ref())?;
        let pending = PendingPut::of_stream(&self.engine, key, source)?;
        let size = pending.size;
        self.commit_one(key, Some(pending)).map(|_| size)
    }

    /// Deletes the object, and says whether there was one. It returns when that is durable.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.commit_one(key::validate(key.as_ref())?, None)? > 0)
    }

    /// All objects as they are now, for as long as the view is kept.
    pub fn read_view(&self) -> ReadView<'_> {
        let view = self.engine.lock().catalog.begin_read_view();
        ReadView { engine: &self.engine, view }
    }

    /// Begins a transaction. Any number may be open, and none waits for another.
    pub fn transaction(&self) -> Transaction<'_> {
        Transaction::begin(self)
    }

    /// Returns when every commit so far is durable. Only a store that does not
    /// [wait for the disk](OpenOptions::wait_for_disk) needs it.
    pub fn sync(&self) -> Result<()> {
        let (started, synced) = (Instant::now(), self.engine.sync());
        self.engine.counters().time(Operation::Sync, synced.is_ok(), started.elapsed());
        synced.map_err(|errno| Error::new(ErrorKind::of(errno), "sync the store", errno))
    }

    /// The keys of the objects that were found damaged when the store was opened, and dropped.
    /// Outside a cache, `keelfs salvage` copies out what is left of them.
    pub fn dropped_at_open(&self) -> Vec<Vec<u8>> {
        self.engine.recovery().dropped.iter().map(|dropped| dropped.path.clone()).collect()
    }

    /// The figures that `keelfs metrics` prints, in the OpenMetrics text that Prometheus reads.
    pub fn metrics(&self) -> String {
        self.engine.metrics()
    }

    /// Calls `listener` for each event until the store is closed. It runs on the thread that caused
    /// the event, which may be the store's own, so it must be quick and must not call the store.
    pub fn subscribe(&self, listener: impl Fn(Event) + Send + Sync + 'static) {
        // Closing the engine drops its listeners, and so this clone.
        let source = self.engine.clone();
        self.engine.subscribe(move |event| match event.clone() {
            engine::Event::Damaged { path, why } => listener(Event::Damaged { key: path, why }),
            engine::Event::ReadOnly { why } => listener(Event::ReadOnly { why }),
            engine::Event::Removed { folder, name } => {
                let state = source.lock();
                let live = state.catalog.live();
                let key = live.inode(folder).map(|_| live.path_in(folder, &name, usize::MAX));
                drop(state);
                key.into_iter().for_each(|key| listener(Event::Evicted { key }));
            }
            _ => {}
        });
    }

    /// Makes all commits durable and lets go of the store. Unlike a drop, it can report a failure.
    pub fn close(self) -> Result<()> {
        self.engine.close().map_err(Error::of_store)
    }

    /// The names as they are now. It holds no data.
    pub(super) fn live(&self) -> View {
        self.engine.lock().catalog.live().clone()
    }

    fn commit_one(&self, key: &[u8], pending: Option<PendingPut<'_>>) -> Result<usize> {
        WriteSet([(key.to_vec(), pending)].into()).commit(self, None)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Err(error) = self.engine.close() {
            log::error!("{error}");
        }
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = &self.engine.folder.label;
        f.debug_struct("Store").field("path", path).finish_non_exhaustive()
    }
}
