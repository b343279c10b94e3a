//! The store as it was at one moment.

use std::fmt;
use std::sync::Arc;

use keelfs_catalog::View;

use super::error::Result;
use super::key;
use super::listing::{Listing, entries};
use super::reader::{Reader, Source};
use crate::engine::Engine;

/// All objects as they were at one moment, while writers go on.
///
/// It keeps the bytes of replaced and deleted objects on disk until it is dropped.
pub struct ReadView<'a> {
    pub(super) engine: &'a Engine,
    pub(super) view: Arc<View>,
}

impl ReadView<'_> {
    /// The object's bytes, or `None` if there was no such object.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.reader(key)?.map(Reader::into_bytes).transpose()
    }

    /// As [`ReadView::get`], as a stream.
    pub fn reader(&self, key: impl AsRef<[u8]>) -> Result<Option<Reader<'_>>> {
        let key = key::validate(key.as_ref())?;
        Ok(key::find(&self.view, key).map(|(id, inode)| {
            Reader::new(self.engine, Source::View(&self.view, id), key, inode.size)
        }))
    }

    /// The objects whose keys start with `prefix`.
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Listing {
        Listing::sorting(entries(&self.view, prefix.as_ref()))
    }
}

impl Drop for ReadView<'_> {
    fn drop(&mut self) {
        self.engine.end_read_view(&self.view);
    }
}

impl fmt::Debug for ReadView<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadView").finish_non_exhaustive()
    }
}
