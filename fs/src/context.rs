//! What needs no lock, and is wanted both inside the state's lock and outside it.

use std::sync::Arc;

use keelfs_blobs::Memory;

use crate::clock::Clock;
use crate::folder::{Latch, Marks};
use crate::metrics::Metrics;
use crate::options::{Geometry, Options};

/// Nothing here leads to the disk, so code that has only the state can do no I/O.
pub(crate) struct Context {
    pub(crate) options: Options,
    pub(crate) geometry: Geometry,
    pub(crate) clock: Clock,
    pub(crate) latch: Arc<Latch>,
    pub(crate) marks: Arc<Marks>,
    pub(crate) memory: Arc<Memory>,
    pub(crate) metrics: Metrics,
}
