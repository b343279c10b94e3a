//! Open files and their drafts: who sees which bytes, and which of them may be published.
//!
//! This is the rule of docs/whole-files.md as plain data. It does no I/O, logs no record and reads
//! no clock; the operations in `engine::file` do that, and call down to here.
//!
//! | module | job |
//! |---|---|
//! | `pieces`, `contents` | a draft's bytes, as layers over a version |
//! | `sealed` | what one publish takes of them |
//! | `draft` | one draft's states |
//! | `open_file` | one file's handles and drafts |
//! | `turns` | one file's publishes, which go one at a time |
//! | `open_files` | all files that are in use |

mod contents;
mod draft;
mod open_file;
mod open_files;
mod pieces;
mod sealed;
#[cfg(test)]
mod tests;
mod turns;

pub(crate) use contents::Contents;
pub(crate) use draft::{Draft, DraftId, Role, Saved, Times};
pub(crate) use open_file::{Access, OpenFile};
pub use open_file::{HandleId, WindowId};
pub use open_files::Edition;
pub(crate) use open_files::OpenFiles;
pub(crate) use pieces::{Layer, Piece, Published, Stack};
pub(crate) use sealed::Sealed;
pub(crate) use turns::{Goal, Target};
