//! The crate's stable interface. No type of the engine or of another crate shows through it.

mod conflicts;
mod error;
mod key;
mod listing;
mod options;
mod pending_put;
mod reader;
mod store;
mod transaction;
mod view;
mod write_set;

pub use error::{Error, ErrorKind, Result};
pub use listing::{Entry, Listing};
pub use options::OpenOptions;
pub use reader::Reader;
pub use store::{Event, Store};
pub use transaction::Transaction;
pub use view::ReadView;
