//! From a change in memory to a durable record, and from the log to a checkpoint.

mod checkpointer;
mod committer;
mod journal;
mod note;

pub(crate) use checkpointer::{CheckpointMark, Checkpoints};
pub(crate) use journal::{Journal, Wait};
pub(crate) use note::Entry;
pub use note::{Note, NoteKind};
