//! Appending to the log.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::aligned::{AlignedBuf, BLOCK};
use crate::batch::{HEADER_BYTES, Label, RECORDS, ROLL, room_for_records};
use crate::cipher::Key;
use crate::disk::{Access, Disk, remove_if_present, write_zeros};
use crate::entries::{Entries, Records, count_records};
use crate::fields::crc32c;
use crate::position::{Lsn, Position};
use crate::segment::{LogConfig, Segment, SegmentHeader, remove_unfinished, segment_path};
use crate::segments::Segments;
use crate::verdict::LogEnd;

const QUARANTINE: &str = "quarantine";

/// Makes an empty log, durably, in the existing folder `wal`, and returns its start.
pub fn create_log(disk: &dyn Disk, config: &LogConfig) -> io::Result<Position> {
    create_log_after(disk, config, Lsn(0))
}

/// The same, for a store whose records up to `last` are in a checkpoint.
pub fn create_log_after(disk: &dyn Disk, config: &LogConfig, last: Lsn) -> io::Result<Position> {
    let start = Position { segment: 1, offset: BLOCK, next_lsn: Lsn(last.0 + 1), chain: 0 };
    let header = SegmentHeader::new(disk, start.segment, config.segment_bytes, Some(start));
    header.install(disk, &config.identity, |_| Ok(()))?;
    Ok(start)
}

/// The log's one writer. Everything past its position is zeros, on disk.
pub struct Log {
    disk: Arc<dyn Disk>,
    key: Option<Arc<Key>>,
    segments: Arc<Segments>,
    segment: Segment,
    position: Position,
    witnessed: Lsn,
    in_group: bool,
    buffer: AlignedBuf,
    failed: bool,
}

/// Proof that the records through an LSN are durable, and that a later batch vouches for them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Witnessed(Lsn);

impl Witnessed {
    pub fn through(self) -> Lsn {
        self.0
    }
}

impl Log {
    /// Goes on from where a scan ended; [`settle_log`](crate::settle_log) came before that scan. A torn tail is
    /// copied into the existing folder `quarantine`, if there is room, and erased.
    pub fn resume(disk: Arc<dyn Disk>, config: &LogConfig, end: LogEnd) -> io::Result<Log> {
        let LogEnd { position, torn_bytes, witnessed, has_spare, .. } = end;
        let open = |number| Segment::open(&*disk, &config.identity, number, Access::Write);
        let segment = open(position.segment)?;
        let spare = has_spare.then(|| open(position.segment + 1)).transpose()?;
        remove_unfinished(&*disk)?;
        let mut buffer = AlignedBuf::default();
        if torn_bytes > 0 {
            segment.read(&mut buffer, position.offset, torn_bytes)?;
            keep_torn_tail(&*disk, position, &buffer)?;
            // Synced before any append, or its sectors could outlive a shorter batch written over it.
            write_zeros(&*segment.file, position.offset, position.offset + torn_bytes)?;
            segment.file.sync()?;
        }
        let segments = Arc::new(Segments::new(
            disk.clone(),
            config.clone(),
            position,
            segment.header.len,
            spare,
        ));
        let key = config.identity.key.clone();
        Ok(Log {
            disk,
            key,
            segments,
            segment,
            position,
            witnessed,
            in_group: false,
            buffer,
            failed: false,
        })
    }

    /// The handle for a thread that makes spares and removes old segments.
    pub fn segments(&self) -> Arc<Segments> {
        self.segments.clone()
    }

    /// Makes the records durable, in as few batches as hold them. After a failure, every later call fails.
    pub fn append(&mut self, entries: &Entries) -> io::Result<()> {
        self.unless_failed(|log| {
            let mut rest = entries.encoded();
            count_records(rest, log.in_group)
                .map_err(|why| io::Error::new(ErrorKind::InvalidInput, why))?;
            while !rest.is_empty() {
                rest = log.write_what_fits(rest)?;
            }
            Ok(())
        })
    }

    /// Writes an empty batch, which proves that all before it were durable: damage to them is then never taken
    /// for a tear.
    pub fn witness(&mut self) -> io::Result<()> {
        self.unless_failed(|log| {
            if log.room() == 0 {
                log.roll()?;
            }
            log.write_batch(RECORDS, &[], 0)
        })
    }

    /// The end of the last durable batch.
    pub fn position(&self) -> Position {
        self.position
    }

    /// The last durable record.
    pub fn durable(&self) -> Lsn {
        self.position.last_lsn()
    }

    /// How far later durable batches are known to vouch for the log.
    pub fn witnessed(&self) -> Witnessed {
        Witnessed(self.witnessed)
    }

    /// Whether a write has failed. The log may then end inside a group, which recovery discards.
    pub fn has_failed(&self) -> bool {
        self.failed
    }

    /// After a failed write or sync nobody knows what the disk holds, so a retry could report a false success.
    fn unless_failed(&mut self, write: impl FnOnce(&mut Log) -> io::Result<()>) -> io::Result<()> {
        if self.failed {
            return Err(io::Error::other(
                "an earlier write to the log failed; mount the store again to recover",
            ));
        }
        write(self).inspect_err(|_| self.failed = true)
    }

    fn room(&self) -> usize {
        room_for_records(self.position.offset, self.segment.header.len) as usize
    }

    /// Writes one batch of the first `records`, or rolls if none fits. Returns the records that are left.
    fn write_what_fits<'a>(&mut self, records: &'a [u8]) -> io::Result<&'a [u8]> {
        let room = self.room().saturating_sub(HEADER_BYTES);
        let (mut bytes, mut count, mut in_group) = (0, 0, self.in_group);
        for record in Records(records) {
            if bytes + record.encoded_bytes() > room {
                break;
            }
            bytes += record.encoded_bytes();
            count += 1;
            in_group = !record.last;
        }
        if count > 0 {
            self.write_batch(RECORDS, &records[..bytes], count)?;
            self.in_group = in_group;
        } else if self.position.offset > BLOCK {
            self.roll()?;
        } else {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "a record is too long for a segment of the log",
            ));
        }
        Ok(&records[bytes..])
    }

    fn roll(&mut self) -> io::Result<()> {
        let successor = self.segments.spare()?;
        self.write_batch(ROLL, &[], 0)?;
        self.segment = successor;
        Ok(())
    }

    fn write_batch(&mut self, kind: u8, records: &[u8], count: u32) -> io::Result<()> {
        let at = self.position;
        let label = Label {
            kind,
            in_group: self.in_group,
            segment_salt: self.segment.header.salt,
            at,
            count,
        };
        let header = label.encode(records, self.key.as_deref(), &*self.disk, &mut self.buffer);
        self.segment.file.write_at(&self.buffer, at.offset)?;
        self.segment.file.sync()?;
        self.witnessed = at.last_lsn();
        self.position = header.end();
        self.segments.advance(self.position);
        Ok(())
    }
}

fn keep_torn_tail(disk: &dyn Disk, at: Position, tail: &[u8]) -> io::Result<()> {
    // Named by its contents, so a crash here and another attempt neither pile up copies nor replace a different one.
    let path = format!("{QUARANTINE}/torn-{:016x}-{}-{:08x}", at.segment, at.offset, crc32c(tail));
    remove_if_present(disk, &path)?;
    let written = disk.open(&path, Access::Create).and_then(|file| {
        file.allocate(tail.len() as u64)?;
        file.write_at(tail, 0)?;
        Ok(file)
    });
    match written {
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
            log::warn!(
                "no room to keep a copy of the torn tail of {}: {error}",
                segment_path(at.segment)
            );
            remove_if_present(disk, &path)
        }
        written => {
            written?.sync()?;
            disk.sync_folder(QUARANTINE)
        }
    }
}
