//! Tells a clean end from a torn tail, and both from corruption.
//!
//! It rests on three things that the writer keeps true: only one batch is ever in flight, everything past that
//! batch is durable zeros, and a segment is made only once the log has durably entered the one before.

use std::io;

use crate::aligned::{AlignedBuf, BLOCK, BLOCK_BYTES, PIECE_BYTES, is_zero};
use crate::batch::{Header, MAX_BATCH_BYTES};
use crate::cursor::{Cursor, Found};
use crate::disk::{Access, Disk};
use crate::error::ScanError;
use crate::position::{Lsn, Position};
use crate::retained::list;
use crate::segment::{FOLDER, Segment, corrupt, list_segments, segment_path};

/// An end of the log from which [`Log::resume`](crate::Log::resume) may go on.
#[derive(Clone, Debug)]
pub struct LogEnd {
    /// The end of the last valid batch.
    pub position: Position,
    /// Remains of a batch lie at `position`.
    pub torn: bool,
    pub(crate) torn_bytes: u64,
    pub(crate) witnessed: Lsn,
    pub(crate) has_spare: bool,
}

/// Makes what a scan from `from` will see the same as what a power cut would leave. A writable mount calls this
/// first: a killed daemon leaves unsynced writes in the host's cache, and a failed sync leaves pages there that
/// look clean and are not on disk.
pub fn settle_log(disk: &dyn Disk, from: Position) -> io::Result<()> {
    // The tail is in the last segment, or in the one before if the last is a spare.
    for number in
        list_segments(disk)?.into_iter().rev().take(2).filter(|&number| number >= from.segment)
    {
        let file = disk.open(&segment_path(number), Access::Read)?;
        file.sync()?;
        file.evict(0, 0);
    }
    disk.sync_folder(FOLDER)
}

pub(crate) fn judge(cursor: &mut Cursor, known_durable: Lsn) -> Result<LogEnd, ScanError> {
    let at = cursor.position;
    let refuse = |why: String| Err(corrupt(at.segment, at.offset, why));

    // A missing or short segment, a read error, and an intact batch of the wrong LSN, chain or type
    // all fail while the facts are gathered.
    let Found::Invalid(header) = cursor.step()? else {
        return refuse("a valid batch lies past the end of the scan; is the log in use?".into());
    };
    let bound = at.offset + header.map_or(MAX_BATCH_BYTES, |header| header.padded_bytes());
    let rest = Rest::survey(&cursor.segment()?, at.offset)?;
    let last_segment = list(&*cursor.disk)?.pop().unwrap_or(at.segment);
    let has_spare = last_segment.checked_sub(1) == Some(at.segment);
    let spare_is_written = has_spare && {
        let spare =
            Segment::open(&*cursor.disk, &cursor.identity, last_segment, Access::ReadDirect)?;
        spare.header.start.is_some() || Rest::survey(&spare, BLOCK)?.end > BLOCK
    };

    let lsn = at.next_lsn;
    if known_durable >= lsn {
        refuse(format!("LSN {lsn} cannot be read, but a checkpoint shows that it was durable"))
    } else if let Some(offset) = rest.later_header {
        refuse(format!(
            "the batch cannot be read, but the header at byte {offset} shows that it was durable"
        ))
    } else if spare_is_written || last_segment > at.segment && !has_spare {
        refuse(format!(
            "the log ends here, but {} shows that it went on",
            segment_path(last_segment)
        ))
    } else if rest.end > bound {
        refuse(format!(
            "the log ends here, but bytes up to {} are written: more than one batch",
            rest.end
        ))
    } else {
        let torn_bytes = rest.end - at.offset;
        Ok(LogEnd {
            position: at,
            torn: torn_bytes > 0,
            torn_bytes,
            witnessed: cursor.witnessed,
            has_spare,
        })
    }
}

/// What a segment holds from the place where a scan stopped.
struct Rest {
    /// The end of the last block that is not all zeros.
    end: u64,
    /// Where the first header lies, further on, that was written for this place or a later one.
    later_header: Option<u64>,
}

impl Rest {
    fn survey(segment: &Segment, from: u64) -> Result<Rest, ScanError> {
        // A torn batch's records may hold anything, even a copy of an earlier header of this very segment.
        let is_later = |header: Header| {
            header.label.segment_salt == segment.header.salt && header.label.at.offset >= from
        };
        let mut rest = Rest { end: from, later_header: None };
        let mut piece = AlignedBuf::default();
        for start in (from..segment.header.len).step_by(PIECE_BYTES) {
            segment.read(
                &mut piece,
                start,
                (segment.header.len - start).min(PIECE_BYTES as u64),
            )?;
            let blocks = piece.chunks(BLOCK_BYTES).zip((start..).step_by(BLOCK_BYTES));
            for (block, offset) in blocks.filter(|(block, _)| !is_zero(block)) {
                rest.end = offset + BLOCK;
                if offset > from && Header::decode(block).is_some_and(is_later) {
                    rest.later_header.get_or_insert(offset);
                }
            }
        }
        Ok(rest)
    }
}
