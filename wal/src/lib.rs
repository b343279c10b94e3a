//! The disk interface and write-ahead log of keelfs. Records are opaque here; docs/format-log.md gives the bytes.
//!
//! | job | modules |
//! |---|---|
//! | all store I/O | `disk` (the traits), `host` (a real folder), `sim` (a disk that crashes), `aligned` |
//! | byte layouts | `entries`, `batch`, `segment`, `framed`, `position`, over `fields` and `cipher` |
//! | writing the log | `writer`, `segments` |
//! | reading it | `reader` (groups) over `cursor` (batches), `retained` (where to start) |
//! | recovery | `verdict` (how the log ends), `repair` (searching and cutting a damaged one) |

mod aligned;
mod batch;
mod cipher;
mod cursor;
mod disk;
mod entries;
mod error;
mod fields;
mod framed;
mod host;
mod position;
mod reader;
mod repair;
mod retained;
mod segment;
mod segments;
#[cfg(any(test, feature = "sim"))]
pub mod sim;
#[cfg(test)]
mod tests;
mod verdict;
mod writer;

pub use aligned::{AlignedBuf, BLOCK_BYTES};
pub use cipher::{Cipher, Identity, Key, TAG_BYTES};
pub use disk::{Access, Disk, DiskFile, Space, fill_with_zeros, is_bad_sector, remove_if_present};
pub use entries::{Entries, MAX_RECORD_BYTES};
pub use error::ScanError;
pub use fields::crc32c;
pub use framed::{FramedReader, FramedWriter};
pub use host::HostDisk;
pub use position::{Lsn, Position};
pub use reader::{Group, Reader};
pub use repair::{cut_log, find_batch};
pub use segment::{LogConfig, list_segments, segment_path};
pub use segments::Segments;
pub use verdict::{LogEnd, settle_log};
pub use writer::{Log, Witnessed, create_log, create_log_after};
