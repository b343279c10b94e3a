//! Finds a place to start reading, for a reader that has no checkpoint to tell it.

use crate::aligned::{AlignedBuf, BLOCK};
use crate::batch::Header;
use crate::cipher::Identity;
use crate::disk::{Access, Disk};
use crate::error::ScanError;
use crate::position::{Lsn, Position};
use crate::segment::{FOLDER, Segment, corrupt, list_segments};

/// Where a segment's batches begin.
struct Start {
    position: Position,
    /// A group is open there.
    in_group: bool,
}

impl Start {
    fn of(segment: &Segment) -> Result<Start, ScanError> {
        if let Some(position) = segment.header.start {
            return Ok(Start { position, in_group: false });
        }
        let mut block = AlignedBuf::default();
        segment.read(&mut block, BLOCK, BLOCK)?;
        let place = (segment.header.salt, segment.header.number, BLOCK);
        Header::decode(&block)
            .map(|header| header.label)
            .filter(|label| (label.segment_salt, label.at.segment, label.at.offset) == place)
            .map(|label| Start { position: label.at, in_group: label.in_group })
            .ok_or_else(|| {
                corrupt(
                    segment.header.number,
                    BLOCK,
                    "the segment does not start with an intact batch",
                )
            })
    }

    /// `None` if the segment has been removed since it was listed.
    fn find(disk: &dyn Disk, identity: &Identity, number: u64) -> Result<Option<Start>, ScanError> {
        Segment::find(disk, identity, number, Access::ReadDirect)?
            .as_ref()
            .map(Start::of)
            .transpose()
    }
}

pub(crate) fn list(disk: &dyn Disk) -> Result<Vec<u64>, ScanError> {
    list_segments(disk).map_err(|source| ScanError::Io { path: FOLDER.into(), source })
}

/// The segments after the last gap. Any before it are leftovers of a removal that a crash undid in part.
fn retained(disk: &dyn Disk) -> Result<Vec<u64>, ScanError> {
    let mut numbers = list(disk)?;
    let gap = numbers.windows(2).rposition(|pair| pair[0] + 1 != pair[1]);
    Ok(numbers.split_off(gap.map_or(0, |before| before + 1)))
}

pub(crate) fn oldest_start(disk: &dyn Disk, identity: &Identity) -> Result<Position, ScanError> {
    // The search starts again only if a live log's writer removed all that was listed.
    let mut listed = Vec::new();
    loop {
        let numbers = retained(disk)?;
        if numbers == listed {
            return Err(ScanError::Corrupt {
                path: FOLDER.into(),
                offset: 0,
                why: "it holds no segment".into(),
            });
        }
        for &number in &numbers {
            if let Some(start) = Start::find(disk, identity, number)? {
                return Ok(start.position);
            }
        }
        listed = numbers;
    }
}

/// The latest start of a segment that lies between groups and has no record above `after` before it.
pub(crate) fn start_before(
    disk: &dyn Disk,
    identity: &Identity,
    after: Lsn,
) -> Result<Option<Position>, ScanError> {
    for number in retained(disk)?.into_iter().rev() {
        match Start::find(disk, identity, number) {
            Ok(Some(Start { position, in_group: false })) if position.last_lsn() <= after => {
                return Ok(Some(position));
            }
            // A spare has no start yet. A reader that starts earlier will meet any real damage.
            Ok(_) | Err(ScanError::Corrupt { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}
