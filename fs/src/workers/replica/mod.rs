//! The workers that talk to the replica. No writer ever waits for one of their locks.

mod mender;
mod ownership;
mod retry;
mod shipper;
mod tender;

pub(crate) use self::mender::Mender;
pub(crate) use self::shipper::Shipper;

use keelfs_remote::Error;

use crate::error::cause;

fn unreadable(error: std::io::Error) -> Error {
    Error::Local(format!("cannot read a data file: {}", cause(&error)))
}

fn undurable<E>(_: E) -> Error {
    Error::Local("the store's own log cannot be written".into())
}
