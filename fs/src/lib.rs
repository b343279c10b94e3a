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

// | module | job |
// |---|---|
// | `api` | the stable interface |
// | `engine` | the unstable one, for the `keelfs` program |
// | `store` | the store's folder: header, lock, reserve, checkpoint files |
// | `data` | blobs, data files and packs |
// | `drafts` | open files and their drafts, as plain data |
// | `file` | opening, reading, writing and publishing |
// | `namespace` | names, attributes and ACLs |
// | `commit` | the queue of records, the committer and checkpoints |
// | `recovery` | replay and verification |
// | `settings` | what a store remembers from one mount to the next |
// | `unfinished` | durable copies of drafts that stay open |
// | `quarantine` | damaged and unfinished files that are set aside |
// | `offline` | check, repair, salvage and rekey, which need no running engine |
// | `space` | admission, the collector and the evictor |

#[warn(missing_docs)]
mod api;
mod bucket;
mod command;
mod commit;
mod data;
mod drafts;
#[doc(hidden)]
pub mod engine;
mod error;
mod event;
mod feed;
mod file;
mod maps;
mod metrics;
mod namespace;
mod offline;
mod options;
mod progress;
mod quarantine;
mod recovery;
mod scrub;
mod settings;
mod shutdown;
mod snapshot;
mod space;
mod state;
mod status;
mod store;
mod tasks;
#[cfg(test)]
mod tests;
mod text;
mod unfinished;

pub use api::{
    Entry, Error, ErrorKind, Event, Listing, OpenOptions, ReadView, Reader, Result, Store,
    Transaction,
};
