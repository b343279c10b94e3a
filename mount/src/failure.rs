//! What a command says when it cannot do its job, and the exit code that goes with it.

use std::{fmt, io};

use keelfs_fs::engine::StoreError;
pub use keelfs_fs::engine::cause;
use serde::{Deserialize, Serialize};

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// Scripts depend on these numbers: add to them, never change them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    Damaged = 3,
    FeedExpired = 4,
    ReplicaBehind = 5,
}

/// One line that names what failed, on which path, and what to do next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub message: String,
    pub exit: Exit,
}

impl Failure {
    pub fn new(message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), exit: Exit::Failed }
    }

    pub fn with_exit(self, exit: Exit) -> Self {
        Self { exit, ..self }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        let is_damage = matches!(error, StoreError::Replica { is_damaged: true, .. });
        Self::new(error).with_exit(if is_damage { Exit::Damaged } else { Exit::Failed })
    }
}

/// Returns a [`Failure`] with a formatted message.
macro_rules! fail {
    ($($format:tt)*) => {
        return Err($crate::failure::Failure::new(format_args!($($format)*)))
    };
}
pub(crate) use fail;

/// Puts what was being done in front of an operating system's error.
pub trait Context<T> {
    fn context<D: fmt::Display>(self, doing: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn context<D: fmt::Display>(self, doing: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| Failure::new(format_args!("{}: {}", doing(), cause(&error.into()))))
    }
}
