//! What the adapter remembers. Each table has a lock of its own, which it never holds across a call to
//! another, and none calls the engine or the kernel.

pub mod arrivals;
pub mod handles;
pub mod listings;
pub mod nodes;
pub mod retries;
pub mod routes;
pub mod waits;
pub mod writers;
