//! Searches a damaged log for batches, and cuts it on the user's order.

use std::io;

use crate::aligned::{AlignedBuf, BLOCK, BLOCK_BYTES, PIECE_BYTES};
use crate::batch::POSITION_AT;
use crate::disk::{Access, Disk, DiskFile, is_bad_sector};
use crate::error::ScanError;
use crate::position::Position;
use crate::segment::{FOLDER, LogConfig, Segment, SegmentHeader, list_segments, segment_path};

/// The position of the first block of `segment`, from `offset` on, that claims to start a batch. Nothing is checked
/// but the claim's place: a [`Reader`](crate::Reader) that starts there does the rest. Bad sectors are passed over.
pub fn find_batch(disk: &dyn Disk, segment: u64, offset: u64) -> io::Result<Option<Position>> {
    let path = segment_path(segment);
    let file = disk.open(&path, Access::Read)?;
    for offset in (offset..disk.file_len(&path)?).step_by(BLOCK_BYTES) {
        let mut bytes = [0; Position::BYTES];
        match file.read_at(&mut bytes, offset + POSITION_AT) {
            Err(error) if !is_bad_sector(&error) => return Err(error),
            _ => {}
        }
        let position = Position::from_bytes(&bytes);
        if (position.segment, position.offset) == (segment, offset) {
            return Ok(Some(position));
        }
    }
    Ok(None)
}

/// Leaves a log that ends cleanly at `at`. Every segment that this changes or removes is first kept, whole and
/// durably, in the existing folder `keep_in`. After a crash in here, call it again.
///
/// If the segment of `at` is missing, foreign or too short to reach it, the log is also made to start at `at`.
pub fn cut_log(disk: &dyn Disk, config: &LogConfig, at: Position, keep_in: &str) -> io::Result<()> {
    let old = segment_reaching(disk, config, at)?;
    let header = old.as_ref().map_or_else(
        || {
            let len = config.segment_bytes.max(at.offset.saturating_add(2 * BLOCK));
            SegmentHeader::new(disk, at.segment, len, Some(at))
        },
        |old| old.header,
    );
    let mut doomed = list_segments(disk)?;
    let follows_earlier_segments = header.first_offset() == BLOCK;
    doomed.retain(|&number| number >= at.segment || !follows_earlier_segments);

    let mut cut_id = [0; 4];
    disk.random(&mut cut_id);
    for &number in &doomed {
        let name = format!("cut-{:08x}-{number:016x}.log", u32::from_le_bytes(cut_id));
        let kept = if keep_in.is_empty() { name } else { format!("{keep_in}/{name}") };
        disk.open(&segment_path(number), Access::Read)?.sync()?;
        disk.link(&segment_path(number), &kept)?;
    }
    disk.sync_folder(keep_in)?;

    // The later segments go last: until then they make a mount refuse the half-cut log.
    header.install(disk, &config.identity, |new| {
        old.map_or(Ok(()), |old| copy_batches(&old, new, at.offset))
    })?;
    for &number in doomed.iter().filter(|&&number| number != at.segment) {
        disk.remove(&segment_path(number))?;
    }
    disk.sync_folder(FOLDER)
}

/// The segment of `at`, if it has bytes before `at` to keep. They are not judged: even if some are damaged, a
/// checkpoint may point past those.
fn segment_reaching(
    disk: &dyn Disk,
    config: &LogConfig,
    at: Position,
) -> io::Result<Option<Segment>> {
    let segment = match Segment::open(disk, &config.identity, at.segment, Access::ReadDirect) {
        Ok(segment) => segment,
        Err(ScanError::Io { source, .. }) if !is_bad_sector(&source) => return Err(source),
        Err(_) => return Ok(None),
    };
    let reaches =
        segment.header.holds(at.offset) && disk.file_len(&segment_path(at.segment))? >= at.offset;
    Ok((reaches && at.offset > segment.header.first_offset()).then_some(segment))
}

/// Reads block by block, so that a bad sector costs only its own block and does not stop the repair.
fn copy_batches(old: &Segment, new: &dyn DiskFile, end: u64) -> io::Result<()> {
    for start in (old.header.first_offset()..end).step_by(PIECE_BYTES) {
        let mut piece = AlignedBuf::zeroed((end - start).min(PIECE_BYTES as u64) as usize);
        for (block, offset) in piece.chunks_mut(BLOCK_BYTES).zip((start..).step_by(BLOCK_BYTES)) {
            match old.file.read_at(block, offset) {
                Ok(_) => {}
                Err(error) if is_bad_sector(&error) => {
                    log::warn!(
                        "cannot read byte {offset} of {}: {error}",
                        segment_path(old.header.number)
                    );
                    block.fill(0);
                }
                Err(error) => return Err(error),
            }
        }
        new.write_at(&piece, start)?;
    }
    Ok(())
}
