//! What can go wrong with a replica. The texts are fit to print, and never hold a credential.

use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A request failed. That says nothing of what the replica holds.
    #[error("{0}")]
    Unreachable(String),
    /// A write was refused, and will be until room is made.
    #[error("{0}")]
    Full(String),
    /// `last_whole` is the LSN of the state before the damage, if that can be restored.
    #[error("{name} {why}{}", last_whole.map(|lsn| format!("; --at {lsn} gives the state before it")).unwrap_or_default())]
    Damaged { name: String, why: String, last_whole: Option<u64> },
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
        Self::Damaged { name: name.to_string(), why: why.to_string(), last_whole: None }
    }

    pub(crate) fn emptied() -> Self {
        Self::Unreachable(
            "what was written there is gone: it was emptied, or its disk is not mounted".into(),
        )
    }

    pub(crate) fn taken_over() -> Self {
        Self::ShutOut("another store has taken it over".into())
    }
}

impl From<&str> for Error {
    fn from(why: &str) -> Self {
        Self::Refused(why.into())
    }
}

impl From<String> for Error {
    fn from(why: String) -> Self {
        Self::Refused(why)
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
