//! What can go wrong with a replica. The texts are fit to print, and never hold a credential.

use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A request failed. That says nothing of what the replica holds.
    #[error("{0}")]
    Unreachable(String),
    #[error("{name} {why}")]
    Damaged { name: String, why: String },
    /// Another store owns the replica, or its history is no longer this store's.
    #[error("{0}")]
    ShutOut(String),
    /// It is not what was asked for, and trying again will not change that.
    #[error("{0}")]
    Refused(String),
    /// The store's own side failed, or gave the job up.
    #[error("{0}")]
    Local(String),
}

impl Error {
    pub(crate) fn damaged(name: impl ToString, why: impl ToString) -> Self {
        Self::Damaged { name: name.to_string(), why: why.to_string() }
    }

    pub(crate) fn taken_over() -> Self {
        Self::ShutOut("another store has taken it over".into())
    }
}

/// For the streams of a checkpoint.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// Damage as a value, and any other error as an error.
pub(crate) fn unless_damaged<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Ok(_) | Err(Error::Damaged { .. }) => Ok(result),
        Err(error) => Err(error),
    }
}
