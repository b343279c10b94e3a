//! How a program opens a store.

use std::fmt;
use std::path::Path;

use super::error::{Error, Result};
use super::store::Store;
use crate::engine::Engine;
use crate::options::{Durability, Options, Verify};

/// Settings for opening a [`Store`].
#[derive(Clone, Default)]
pub struct OpenOptions(Options);

impl OpenOptions {
    /// Opens a store that exists, for reading and writing, and verifies all its data first.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the store if its folder is absent or empty.
    pub fn create(&mut self, create: bool) -> &mut Self {
        self.0.create = create;
        self
    }

    /// Writes nothing at all to the store's folder.
    pub fn read_only(&mut self, read_only: bool) -> &mut Self {
        self.0.read_only = read_only;
        self
    }

    /// The key of an encrypted store. A store that is made with one is encrypted.
    pub fn encryption_key(&mut self, key: [u8; 32]) -> &mut Self {
        self.0.key = Some(key);
        self
    }

    /// Makes a new store a cache of this size, or resizes one. A cache evicts the objects that
    /// were used least recently. The least is 1 MiB.
    pub fn cache_bytes(&mut self, bytes: u64) -> &mut Self {
        self.0.cache_bytes = Some(bytes);
        self
    }

    /// The most memory for bytes on their way to the disk: 128 MiB unless set, and at least 1 MiB.
    pub fn memory_bytes(&mut self, bytes: u64) -> &mut Self {
        self.0.memory_bytes = bytes;
        self
    }

    /// With `false`, a commit returns at once and is durable within about a second, or by
    /// [`Store::sync`]. A crash then loses the last commits, each whole and none out of order.
    pub fn wait_for_disk(&mut self, wait: bool) -> &mut Self {
        self.0.durability = if wait { Durability::Close } else { Durability::Async };
        self
    }

    /// With `false`, opening reads no data. Every read checks its bytes in either case.
    pub fn verify_at_open(&mut self, verify: bool) -> &mut Self {
        self.0.verify = if verify { Verify::Mount } else { Verify::Read };
        self
    }

    /// Opens the store in the folder `path`, and recovers it if it was not closed.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Store> {
        Engine::open(path.as_ref(), self.0.clone()).map(Engine::into_store).map_err(Error::of_store)
    }
}

impl fmt::Debug for OpenOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Options { create, read_only, cache_bytes, .. } = &self.0;
        f.debug_struct("OpenOptions")
            .field("create", create)
            .field("read_only", read_only)
            .field("cache_bytes", cache_bytes)
            .finish_non_exhaustive()
    }
}
