//! The one error type of the interface.

use std::{fmt, io};

use crate::error::{Errno, StoreError};
use crate::text::escape;

/// The result of a call on a store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong, for a program to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another commit wrote one of the transaction's keys first. Begin a new one and try again.
    Conflict,
    /// A key or an option is not valid.
    InvalidInput,
    /// Something is in a key's way: `a` and `a/b` cannot both be objects, and what a mount has
    /// made immutable stays.
    Blocked,
    /// The disk, the bucket or the cache has no room for it.
    NoSpace,
    /// The store was opened read-only, or has turned so after a failed write.
    ReadOnly,
    /// There is no store at the path, or none that this version can open.
    NoStore,
    /// The store is open elsewhere, or mounted.
    InUse,
    /// The encryption key is wrong, missing, or given to a store that has none.
    WrongKey,
    /// The store is damaged or half copied. `keelfs check` says how.
    Damaged,
    /// A read or a write failed, or stored bytes failed their checksum.
    Io,
}

/// Why a call failed. It displays as one line that is fit to print.
#[derive(Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn new(kind: ErrorKind, doing: &str, why: impl fmt::Display) -> Self {
        Self { kind, message: format!("cannot {doing}: {why}") }
    }

    pub(super) fn on_key(kind: ErrorKind, verb: &str, key: &[u8], why: impl fmt::Display) -> Self {
        Self::new(kind, &format!("{verb} \"{}\"", escape(key)), why)
    }

    pub(super) fn of_errno(verb: &str, key: &[u8], errno: Errno) -> Self {
        Self::on_key(ErrorKind::of(errno), verb, key, errno)
    }

    pub(super) fn of_store(error: StoreError) -> Self {
        use ErrorKind::{Damaged, InUse, InvalidInput, Io, NoSpace, NoStore, WrongKey};
        // These would name flags of the program.
        let reworded = |kind, store, why| Self { kind, message: format!("{store}: {why}") };
        let kind = match &error {
            StoreError::MissingKey { store } => {
                return reworded(WrongKey, store, "the store is encrypted; give its key");
            }
            StoreError::NotEncrypted { store } => {
                return reworded(WrongKey, store, "the store is not encrypted; give no key");
            }
            StoreError::NotACache { store } => {
                return reworded(InvalidInput, store, "this store never becomes a cache");
            }
            StoreError::WrongKey { .. } => WrongKey,
            StoreError::Absent { .. }
            | StoreError::NotAStore { .. }
            | StoreError::NewerFeatures { .. }
            | StoreError::NewerFormat { .. } => NoStore,
            StoreError::InUse { .. } => InUse,
            StoreError::Damaged { .. }
            | StoreError::DamagedFiles { .. }
            | StoreError::Incomplete { .. }
            | StoreError::TornTail { .. } => Damaged,
            StoreError::Refused { .. } => InvalidInput,
            StoreError::Io { source, .. } if Errno::of_host(source).is_full() => NoSpace,
            _ => Io,
        };
        Self { kind, message: error.to_string() }
    }
}

impl ErrorKind {
    pub(super) fn of(errno: Errno) -> Self {
        match errno {
            Errno::READ_ONLY => Self::ReadOnly,
            Errno::NOT_PERMITTED => Self::Blocked,
            _ if errno.is_full() => Self::NoSpace,
            _ => Self::Io,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::NoSpace => io::ErrorKind::StorageFull,
            ErrorKind::ReadOnly => io::ErrorKind::ReadOnlyFilesystem,
            ErrorKind::InUse => io::ErrorKind::ResourceBusy,
            ErrorKind::Damaged => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
