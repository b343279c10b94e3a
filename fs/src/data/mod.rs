//! Blobs, and the data files that hold them.

mod codec;
mod file;
mod held;
mod memory;
mod pack;
mod set;
mod staging;

pub(crate) use codec::{Codec, Fault};
pub(crate) use file::{DataFile, DataFiles};
pub(crate) use held::Held;
pub(crate) use memory::{Memory, Slice};
pub(crate) use pack::{PackWrite, Packs};
pub(crate) use set::{DataSet, Stream};
pub(crate) use staging::Staging;
