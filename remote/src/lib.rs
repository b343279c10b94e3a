//! The replica of a keelfs store: a copy in an object store, as of any moment in a window. This crate
//! knows nothing of drafts, locks or FUSE. docs/format-replica.md gives the bytes and the protocol.
//!
//! A replica is one line of *shipments*. Nothing else in it counts until a shipment names it.
//!
//! | job | modules |
//! |---|---|
//! | reaching it | `objects` (the trait), `address` and `credentials`, `backend` over `http`, `sim` |
//! | byte layouts | `names`, `envelope`, `shipment`, `index`, `label` |
//! | reading it | `replica` (objects by kind), `history` (the line), `state` (a catalog), `fetch` (blobs), `search`, `follower`, `verify` |
//! | owning it | `epoch` (claims and fences), `owner` (shipping), `checkpoint`, `collector` |
//!
//! Every call blocks. It is a part of keelfs, and has no stable interface of its own.

mod address;
mod backend;
mod checkpoint;
mod collector;
mod credentials;
mod envelope;
mod epoch;
mod error;
mod fetch;
mod follower;
mod history;
mod http;
mod index;
mod label;
mod names;
mod objects;
mod owner;
mod replica;
mod search;
mod shipment;
#[cfg(any(test, feature = "sim"))]
pub mod sim;
mod state;
mod verify;

pub use address::Address;
pub use checkpoint::Cut;
pub use epoch::{Standing, has_conditions};
pub use error::{Error, Result};
pub use fetch::Haul;
pub use follower::{Follower, News};
pub use history::Window;
pub use index::{Index, Spot};
pub use label::Label;
pub use names::{Epoch, ObjectId};
pub use objects::{Created, Listed, Objects, Requests};
pub use owner::{Consignment, Owner, Sink, Source};
pub use replica::{Replica, Sizes};
pub use shipment::{Group, Stand};
pub use state::{Moment, Restorable};
pub use verify::Findings;
