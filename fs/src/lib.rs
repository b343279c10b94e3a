//! The keelfs engine: a crash-consistent object store that needs no mount.
//!
//! | module | job |
//! |---|---|
//! | `store` | the store's folder: header, lock, reserve, checkpoint files |
//! | `data` | blobs, data files and packs |
//! | `file` | handles, drafts, reads, writes and publishing |
//! | `namespace` | names, attributes and ACLs |
//! | `commit` | the queue of records, the committer and checkpoints |
//! | `recovery` | replay and verification |
//! | `offline` | check, repair, salvage and rekey, which need no running engine |
//! | `space` | admission, the collector and the evictor |

mod bucket;
mod commit;
mod data;
#[doc(hidden)]
pub mod engine;
mod error;
mod event;
mod feed;
mod file;
mod metrics;
mod namespace;
mod offline;
mod options;
mod progress;
mod quarantine;
mod recovery;
mod scrub;
mod shutdown;
mod snapshot;
mod space;
mod state;
mod status;
mod store;
mod tasks;
mod text;
