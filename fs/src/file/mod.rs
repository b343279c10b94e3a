//! The operations on open files: the way from `open` and `write` to a published version.

mod discard;
mod edit;
mod handle;
mod pipeline;
mod publish;
mod read;
mod sync;
mod version;

pub(crate) use discard::{Cause, Remains};
pub use edit::{Allocation, WriteMode};
pub use handle::{OpenMode, Opened, Through};
pub(crate) use pipeline::Pipeline;
pub(crate) use publish::Waiter;
pub use read::{At, Seek};
