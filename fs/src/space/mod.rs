//! Room on the disk: who may take it, and how it comes back.

mod admission;
mod collector;
mod compaction;
mod evictor;
mod pacer;
mod plan;

pub use admission::Capacity;
pub(crate) use admission::{Admission, Demand, Room};
pub(crate) use collector::Collector;
pub(crate) use evictor::Evictor;
pub(crate) use pacer::Pacer;
