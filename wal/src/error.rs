//! Why the log could not be read.

use std::io;

use crate::position::Lsn;

/// Why the log could not be read. Paths are relative to the store.
#[derive(Debug, thiserror::Error)]
pub enum ScanError {
    /// Damage that no crash explains.
    #[error("the log is damaged at byte {offset} of {path}: {why}")]
    Corrupt { path: String, offset: u64, why: String },
    /// The host refused a read, which says nothing about the bytes.
    #[error("cannot read {path}: {source}")]
    Io { path: String, source: io::Error },
    /// That part of the log has been removed. The first whole group that remains starts at `oldest`.
    #[error("the log no longer holds records before LSN {oldest}")]
    Trimmed { oldest: Lsn },
}

impl From<ScanError> for io::Error {
    fn from(error: ScanError) -> io::Error {
        match error {
            ScanError::Io { source, .. } => source,
            other => io::Error::new(io::ErrorKind::InvalidData, other),
        }
    }
}
