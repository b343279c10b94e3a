//! What can go wrong: an errno for a file operation, a full sentence for anything else.

use std::io;

use keelfs_catalog::Refusal;
use keelfs_wal::is_bad_sector;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Errno(pub i32);

pub type Result<T, E = Errno> = std::result::Result<T, E>;

/// Takes the result of a call that may have had to wait.
pub trait Reply<T>: FnOnce(Result<T>) + Send + 'static {}

impl<T, F: FnOnce(Result<T>) + Send + 'static> Reply<T> for F {}

impl Errno {
    pub const IO: Self = Self(libc::EIO);
    pub const NO_SPACE: Self = Self(libc::ENOSPC);
    pub const NOT_FOUND: Self = Self(libc::ENOENT);
    pub const NOT_PERMITTED: Self = Self(libc::EPERM);
    pub const INVALID: Self = Self(libc::EINVAL);
    pub const READ_ONLY: Self = Self(libc::EROFS);
    /// The inode is gone. The kernel answers this by looking the name up again.
    pub const STALE: Self = Self(libc::ESTALE);

    pub(crate) fn is_full(self) -> bool {
        matches!(self.0, libc::ENOSPC | libc::EDQUOT)
    }

    /// What a program is told of the host's error: only a full disk means the same to both.
    pub(crate) fn of_host(error: &io::Error) -> Self {
        error.raw_os_error().map(Self).filter(|errno| errno.is_full()).unwrap_or(Self::IO)
    }
}

/// An error's description without the "(os error 2)" that means nothing to its reader.
pub fn cause(error: &io::Error) -> String {
    error.raw_os_error().map_or_else(|| error.to_string(), |code| Errno(code).to_string())
}

/// Whether an error speaks of the bytes, and not of this process's rights or resources.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | UnexpectedEof | NotFound) || is_bad_sector(error)
}

pub(crate) fn require(holds: bool, otherwise: i32) -> Result<()> {
    if holds { Ok(()) } else { Err(Errno(otherwise)) }
}

impl From<Refusal> for Errno {
    fn from(refusal: Refusal) -> Self {
        Self(match refusal {
            Refusal::NotFound => libc::ENOENT,
            Refusal::Exists => libc::EEXIST,
            Refusal::NotAFolder => libc::ENOTDIR,
            Refusal::IsAFolder => libc::EISDIR,
            Refusal::NotEmpty => libc::ENOTEMPTY,
            Refusal::NameTooLong => libc::ENAMETOOLONG,
            Refusal::TooManyLinks => libc::EMLINK,
            Refusal::CrossesVolumes => libc::EXDEV,
            Refusal::IsABucket => libc::EBUSY,
            Refusal::TooMany => libc::ENOSPC,
            Refusal::Invalid(_) => libc::EINVAL,
        })
    }
}

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0)
    }
}

impl std::fmt::Display for Errno {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(nix::errno::Errno::from_raw(self.0).desc())
    }
}

impl std::fmt::Debug for Errno {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Errno {}

/// Why a store cannot be opened, or a command on it failed. `store` is its path, fit to print.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{store}: there is no store here")]
    Absent { store: String },
    #[error("{store}: this is not a keelfs store ({why}); name a store, or an empty or new folder")]
    NotAStore { store: String, why: &'static str },
    #[error("{store}: the store is in use by another process; unmount it first")]
    InUse { store: String },
    #[error("{store}: the store has format {found}, which needs a newer keelfs than this one")]
    NewerFormat { store: String, found: u32 },
    #[error(
        "{store}: the store uses {}, which needs a newer keelfs than this one",
        names.join(" and ")
    )]
    NewerFeatures { store: String, names: Vec<String> },
    #[error("{store}: the store is encrypted; give its key with --key-file")]
    MissingKey { store: String },
    #[error("{store}: this is not the store's key; nothing was changed")]
    WrongKey { store: String },
    #[error("{store}: the store is not encrypted, which is settled at creation; drop --key-file")]
    NotEncrypted { store: String },
    #[error("{store}: this store keeps its files and never becomes a cache; drop --cache")]
    NotACache { store: String },
    #[error("{store}: {why}; nothing was changed; run `keelfs check {store}`")]
    Damaged { store: String, why: String },
    #[error(
        "{store}: {first} is damaged, of {count} in all, and --on-damage refuse is in force; nothing \
         was changed. `keelfs check {store}` names each, and --on-damage keep or drop mounts it"
    )]
    DamagedFiles { store: String, first: String, count: usize },
    #[error(
        "{store}: {why}; nothing was changed. If the store is being copied, finish the copy; \
         otherwise run `keelfs check {store}`"
    )]
    Incomplete { store: String, why: String },
    #[error(
        "{store}: the log ends in a torn write, which --strict refuses; mount without it to cut that"
    )]
    TornTail { store: String },
    #[error("{store}: cannot {doing}: {}", cause(source))]
    Io { store: String, doing: String, source: io::Error },
    #[error("replica {url}: {why}")]
    Replica { url: String, why: String, is_damaged: bool },
    #[error("{0}. The old store is shut out all the same; run this again to own the replica")]
    HalfTakenOver(Box<Self>),
    /// A job with the replica has failed on the store's side.
    #[error("{why}")]
    Local { why: String },
    #[error("cannot {doing}: {why}")]
    Refused { doing: String, why: String },
    #[error("{store}: stopped on request")]
    Cancelled { store: String },
}

impl StoreError {
    pub(crate) fn refused(doing: impl Into<String>, why: impl ToString) -> Self {
        Self::Refused { doing: doing.into(), why: why.to_string() }
    }
}

/// Why a command was refused, in words.
pub(crate) struct Why(pub(crate) String);

impl<T: ToString> From<T> for Why {
    fn from(why: T) -> Self {
        Self(why.to_string())
    }
}

impl Why {
    pub(crate) fn to(self, doing: &str) -> StoreError {
        StoreError::refused(doing, self.0)
    }
}
