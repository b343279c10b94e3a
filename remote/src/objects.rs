//! The one way to a replica's objects.

use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;

use crate::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: String,
    pub bytes: u64,
}

/// How a create-only PUT ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Created {
    Yes,
    /// Perhaps by an earlier attempt of this very request, whose reply was lost.
    Taken,
    /// The provider refuses the condition.
    Unsupported,
}

/// How many requests of each kind have been sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    pub put: u64,
    pub get: u64,
    pub list: u64,
    pub delete: u64,
}

/// The objects below a prefix. A write that has succeeded is durable, and every later call sees it.
/// One that has failed may take effect all the same, at any later time.
pub trait Objects: Send + Sync {
    /// Makes the place ready for a new replica.
    fn prepare(&self) -> Result<()>;
    /// Refuses `bytes` of new data where they would leave the collector no room to write in.
    fn require_room(&self, _bytes: u64) -> Result<()> {
        Ok(())
    }

    fn put(&self, name: &str, bytes: Bytes) -> Result<()>;
    /// As `put`, unless the name is taken. Some providers ignore that, and overwrite.
    fn create(&self, name: &str, bytes: Bytes) -> Result<Created>;
    /// Absent if there is no such object. A range is cut to what the object has.
    fn get(&self, name: &str, range: Option<Range<u64>>) -> Result<Option<Bytes>>;
    /// The first `limit` objects below `folder`, by name. Below `""` they are any.
    fn list(&self, folder: &str, limit: usize) -> Result<Vec<Listed>>;
    /// Passes over those that are not there.
    fn delete(&self, names: &[String]) -> Result<()>;
    /// Has all calls fail from `deadline` on, those that are under way too.
    fn give_up_at(&self, deadline: Option<Instant>);
    fn requests(&self) -> Requests;
    /// Fills `bytes` from the system's secure generator, or from the seed of a simulation.
    fn random(&self, bytes: &mut [u8]);
}
