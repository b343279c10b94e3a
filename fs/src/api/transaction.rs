//! Several puts and deletes that take effect together.

use std::fmt;
use std::io::Read;

use super::conflicts::CommitNumber;
use super::error::Result;
use super::key;
use super::listing::{Entry, Listing, entries};
use super::pending_put::PendingPut;
use super::reader::{Reader, Source};
use super::store::Store;
use super::view::ReadView;
use super::write_set::WriteSet;

/// Puts and deletes that take effect together or not at all, under snapshot isolation.
///
/// It reads the store as it was at [`Store::transaction`], with its own changes over that. Of two
/// that overlap in time and write the same key, the first to commit wins. Keys that are only read
/// never conflict, so put a key back to have it guard a decision. Dropping it rolls it back.
///
/// Its puts go to disk as they are made, so it can be larger than memory.
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction<'a> {
    store: &'a Store,
    base: ReadView<'a>,
    began: CommitNumber,
    writes: WriteSet<'a>,
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(store: &'a Store) -> Self {
        // Commits enter the table of conflicts under the state's lock, so the view and the number agree.
        let mut state = store.engine.lock();
        let (view, began) = (state.catalog.begin_read_view(), store.conflicts.lock().begin());
        drop(state);
        let base = ReadView { engine: &store.engine, view };
        Self { store, base, began, writes: WriteSet::default() }
    }

    /// The object's bytes, or `None` if there is no such object.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.reader(key)?.map(Reader::into_bytes).transpose()
    }

    /// As [`Transaction::get`], as a stream.
    pub fn reader(&self, key: impl AsRef<[u8]>) -> Result<Option<Reader<'_>>> {
        let Some(change) = self.writes.0.get(key.as_ref()) else { return self.base.reader(key) };
        Ok(change.as_ref().map(|pending| {
            Reader::new(
                &self.store.engine,
                Source::Pending(pending.handle),
                key.as_ref(),
                pending.size,
            )
        }))
    }

    /// The objects whose keys start with `prefix`.
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Listing {
        let (prefix, live) = (prefix.as_ref(), self.store.live());
        let mut entries = entries(&self.base.view, prefix);
        entries.retain(|entry| !self.writes.0.contains_key(&entry.key));
        let own = self.writes.0.range(prefix.to_vec()..).take_while(|(k, _)| k.starts_with(prefix));
        entries.extend(own.filter_map(|(key, pending)| {
            Some(Entry::of(key.clone(), live.inode(pending.as_ref()?.inode)?))
        }));
        Listing::sorting(entries)
    }

    /// Makes `bytes` the object. After an error, the transaction is as it was before the call.
    pub fn put(&mut self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<()> {
        let key = key::validate(key.as_ref())?;
        let pending = PendingPut::of_bytes(&self.store.engine, key, bytes.as_ref())?;
        self.writes.0.insert(key.to_vec(), Some(pending));
        Ok(())
    }

    /// As [`Transaction::put`], with all that `source` gives. Returns its length.
    pub fn put_from(&mut self, key: impl AsRef<[u8]>, source: impl Read) -> Result<u64> {
        let key = key::validate(key.as_ref())?;
        let pending = PendingPut::of_stream(&self.store.engine, key, source)?;
        let size = pending.size;
        self.writes.0.insert(key.to_vec(), Some(pending));
        Ok(size)
    }

    /// Deletes the object, and says whether there was one.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key::validate(key.as_ref())?;
        Ok(match self.writes.0.insert(key.to_vec(), None) {
            Some(change) => change.is_some(),
            None => key::find(&self.base.view, key).is_some(),
        })
    }

    /// Makes all changes at once, and returns when they are durable.
    ///
    /// After [`ErrorKind::Io`](super::ErrorKind::Io) the store is read-only, and the next open
    /// shows all of the changes or none. After any other error, nothing has changed.
    pub fn commit(mut self) -> Result<()> {
        if self.writes.0.is_empty() {
            return Ok(());
        }
        std::mem::take(&mut self.writes).commit(self.store, Some(self.began)).map(drop)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.store.conflicts.lock().end(self.began);
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("keys", &self.writes.0.len()).finish_non_exhaustive()
    }
}
