//! The keelfs engine: a crash-consistent object store that needs no mount.
//!
//! When a put or a commit returns, it is on disk, whole. After any crash each object is a version
//! that was committed, and a read gives the bytes that were written or an error.
//!
//! ```
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let store = keelfs_fs::Store::open(folder.path())?;
//! store.put("inbox/1", "hello")?;
//!
//! let mut transaction = store.transaction();
//! if let Some(message) = transaction.get("inbox/1")? {
//!     transaction.put("archive/1", message)?;
//!     transaction.delete("inbox/1")?;
//! }
//! transaction.commit()?;
//!
//! assert_eq!(store.get("archive/1")?.as_deref(), Some(&b"hello"[..]));
//! assert_eq!(store.list("inbox/").count(), 0);
//! store.close()?;
//! # Ok(()) }
//! ```
//!
//! A key is the path that a mount of the same store shows: parts of up to 255 bytes with `/`
//! between them, up to 4,095 bytes in all. No part is empty, `.` or `..`, or holds a zero byte.

// A module imports only from those in the rows above it. The test `layers` holds it to that.
//
// | module | job |
// |---|---|
// | `maps`, `text`, `paths`, `progress`, `clock`, `metrics`, `tasks`, `event`, `error` | the words |
// | `acl` | POSIX ACLs |
// | `options`, `note`, `access` | how a store is opened; what a record means to the change feed; what a user may do |
// | `folder` | the store's folder: header, lock, reserve, checkpoint files |
// | `context`, `settings`, `drafts`, `cache_entry` | what needs no lock; what a store remembers; open files; folders that a cache evicts whole |
// | `history`, `diff`, `schedule` | ended versions, and plans to bring them back; what differs between two states; snapshots by the clock |
// | `replica` | what a store remembers of its replica, and the way to it |
// | `quarantine`, `status` | files that are set aside; a store at a glance |
// | `unfinished` | durable copies of drafts that stay open |
// | `recovery` | from a folder to a verified catalog |
// | `offline` | check, repair, salvage, rekey and restore, which need no running engine |
// | `state` | all that changes while a store is open, under one lock |
// | `workers` | the committer, the collector and all else that holds a lock across I/O |
// | `engine` | the operations, and the unstable interface for the `keelfs` program |
// | `api` | the stable interface |

mod access;
mod acl;
#[warn(missing_docs)]
mod api;
mod cache_entry;
mod clock;
mod context;
mod diff;
mod drafts;
#[doc(hidden)]
pub mod engine;
mod error;
mod event;
mod folder;
mod history;
mod maps;
mod metrics;
mod note;
mod offline;
mod options;
mod paths;
mod progress;
mod quarantine;
mod recovery;
mod replica;
mod schedule;
mod settings;
mod state;
mod status;
mod tasks;
#[cfg(test)]
mod tests;
mod text;
mod unfinished;
mod workers;

pub use api::{
    Entry, Error, ErrorKind, Event, Listing, OpenOptions, ReadView, Reader, Result, Store,
    Transaction,
};
