//! Open files: their handles and drafts, and the way from `write` to a published version.

mod draft;
mod edit;
mod handle;
mod leftover;
mod pieces;
mod pipeline;
mod publish;
mod read;

pub(crate) use draft::{Draft, DraftKey};
pub use edit::{Allocation, WriteMode};
pub(crate) use handle::Handles;
pub use handle::{HandleId, OpenMode, Opened};
pub(crate) use pipeline::Pipeline;
pub(crate) use publish::Publish;
pub use read::{At, Seek};
