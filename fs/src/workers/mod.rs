//! The parts of an open store that hold a lock across I/O.
//!
//! Each worker keeps its locks to itself, and can call only the workers that it was given. That fixes
//! the order in which they are taken:
//!
//! ```text
//! quarantiner ──► collector ──┬──► committer's packs ──► committer's log ──► state
//!              checkpointer ──┤                                  evictor ──► state
//!        shipper ──► tender ──┘
//! fetcher ──► offloader ──► collector
//! ```
//!
//! A worker has the [`Core`] and not the engine, and only the engine delivers mail. So no reply and no
//! listener runs under any of these locks.

mod checkpointer;
mod collector;
mod committer;
mod compaction;
mod compression;
mod core;
mod eviction;
mod pacer;
mod plan;
mod quarantiner;
mod replica;
mod survey;

pub(crate) use self::checkpointer::Checkpointer;
pub(crate) use self::collector::Collector;
pub(crate) use self::committer::Committer;
pub use self::core::Core;
pub(crate) use self::eviction::{Evictor, Wanted};
pub(crate) use self::pacer::Pacer;
pub(crate) use self::quarantiner::Quarantiner;
pub(crate) use self::replica::{Fetcher, Offloader, Retry, Shipper, Source};

/// The most rows of the catalog, or files, that a long job takes in one hold of the state's lock.
pub(crate) const STRIDE: usize = 256;
