//! What the state knows of the newest checkpoint, and when the next is due.

use keelfs_catalog::Time;
use keelfs_wal::{Lsn, Position};

use crate::folder::Checkpoint;

/// A row that a clone or a rollback goes through counts as this much log, since it takes about as
/// long to replay.
const BULK_ROW_BYTES: u64 = 256;

#[derive(Clone, Copy)]
pub(crate) struct CheckpointMark {
    newest: Checkpoint,
    /// Known if it was written since the store was opened.
    time: Option<Time>,
    /// The size of the one before it, if that is known.
    previous_bytes: u64,
    /// Recovery had to pass over a damaged checkpoint, so there is none to fall back on.
    is_last_resort: bool,
    segment_bytes: u64,
    /// What the catalog's `bulk_rows` was.
    bulk_rows: u64,
}

impl CheckpointMark {
    pub(crate) fn new(newest: Checkpoint, is_last_resort: bool, segment_bytes: u64) -> Self {
        Self { newest, time: None, previous_bytes: 0, is_last_resort, segment_bytes, bulk_rows: 0 }
    }

    pub(crate) fn lsn(&self) -> Lsn {
        self.newest.lsn
    }

    pub(crate) fn time(&self) -> Option<Time> {
        self.time
    }

    pub(crate) fn note_written(&mut self, newest: Checkpoint, bulk_rows: u64, time: Time) {
        let (time, previous_bytes) = (Some(time), self.newest.bytes);
        *self = Self { newest, time, previous_bytes, is_last_resort: false, bulk_rows, ..*self };
    }

    /// For a follower whose catalog has been replaced.
    pub(crate) fn note_new_catalog(&mut self, bulk_rows: u64) {
        self.bulk_rows = bulk_rows;
    }

    pub(crate) fn note_previous_deleted(&mut self) {
        self.previous_bytes = 0;
    }

    /// Notes that the log has grown to `end` by empty batches alone, so that none is due.
    pub(crate) fn note_unchanged(&mut self, end: Position) {
        self.newest.position = end;
    }

    /// One is due when the log since the last has grown to its size, or sooner if the disk is short.
    pub(crate) fn is_due(&self, end: Position, bulk_rows: u64, is_disk_short: bool) -> bool {
        let bytes = |at: Position| at.segment * self.segment_bytes + at.offset;
        let due_bytes = match is_disk_short {
            false => self.newest.bytes.max(2 * self.segment_bytes),
            true => self.segment_bytes,
        };
        let log_bytes = bytes(end).saturating_sub(bytes(self.newest.position));
        self.is_last_resort
            || log_bytes + (bulk_rows - self.bulk_rows) * BULK_ROW_BYTES >= due_bytes
    }

    /// Whether replay through `last` would make the next mount much slower than a checkpoint would.
    pub(crate) fn would_speed_mount(&self, last: Lsn, bulk_rows: u64) -> bool {
        (last.0 - self.newest.lsn.0) + (bulk_rows - self.bulk_rows)
            >= 10_000.max(self.newest.bytes / 4096)
    }

    /// Room for the next checkpoint beside the two that are kept, and for the log until then.
    pub(crate) fn reserve_bytes(&self, catalog_bytes: u64) -> u64 {
        let kept_bytes = self.newest.bytes + self.previous_bytes;
        let next_bytes = catalog_bytes.min(u64::MAX / 4);
        (2 * next_bytes).saturating_sub(kept_bytes).max(next_bytes) + 3 * self.segment_bytes
    }

    /// Whether the two that are kept are far larger than a new one would be, as after many deletions.
    pub(crate) fn is_oversized(&self, catalog_bytes: u64) -> bool {
        self.newest.bytes + self.previous_bytes > 2 * (catalog_bytes + self.segment_bytes)
    }

    pub(crate) fn segment_bytes(&self) -> u64 {
        self.segment_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(segment: u64) -> Position {
        Position { segment, offset: 0, next_lsn: Lsn(1), chain: 0 }
    }

    fn mark(bytes: u64, is_last_resort: bool) -> CheckpointMark {
        CheckpointMark::new(
            Checkpoint { lsn: Lsn(0), position: at(1), bytes },
            is_last_resort,
            1000,
        )
    }

    #[test]
    fn one_is_due_when_the_log_has_grown_to_the_size_of_the_last() {
        let due_from =
            |mark: CheckpointMark, is_short| (1..).find(|&n| mark.is_due(at(n), 0, is_short));
        assert_eq!(due_from(mark(10, false), false), Some(3));
        assert_eq!(due_from(mark(9000, false), false), Some(10));
        assert_eq!(due_from(mark(9000, false), true), Some(2));
        assert_eq!(due_from(mark(9000, true), false), Some(1));
    }

    #[test]
    fn clones_and_rollbacks_call_for_one_though_their_records_are_short() {
        let mut mark = mark(9000, false);
        assert!(!mark.is_due(at(1), 35, false) && mark.is_due(at(1), 36, false));
        assert!(mark.would_speed_mount(Lsn(1), 10_000));
        mark.note_written(mark.newest, 10_000, Time::default());
        assert!(!mark.is_due(at(1), 10_035, false) && !mark.would_speed_mount(Lsn(1), 10_035));
    }
}
