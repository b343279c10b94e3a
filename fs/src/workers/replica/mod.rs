//! The workers that talk to the replica. No writer ever waits for one of their locks.

mod fetcher;
mod offloader;
mod outbound;
mod ownership;
mod read_ahead;
mod retry;
mod shipper;
mod tender;

pub(crate) use self::fetcher::Fetcher;
pub(crate) use self::offloader::Offloader;
pub(crate) use self::read_ahead::Source;
pub(crate) use self::retry::Retry;
pub(crate) use self::shipper::Shipper;

use keelfs_remote::Error;

use crate::error::cause;

fn unreadable(error: std::io::Error) -> Error {
    Error::Local(format!("cannot read a data file: {}", cause(&error)))
}

fn undurable<E>(_: E) -> Error {
    Error::Local("the store's own log cannot be written".into())
}
