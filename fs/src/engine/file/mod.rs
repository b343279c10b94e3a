//! The operations on open files: the way from `open` and `write` to a published version.

mod discard;
mod edit;
mod handle;
mod publish;
mod read;
mod spill;
mod staged;
mod sync;
mod version;

pub(super) use self::read::Pieces;
pub use edit::{Allocation, WriteMode};
pub use handle::{OpenMode, Opened, Through};
pub use read::{At, Seek};
