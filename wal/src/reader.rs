//! Reads the log as whole groups of records, for replay and for followers of a live log.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::cursor::{Cursor, Found};
use crate::disk::Disk;
use crate::entries::Records;
use crate::error::ScanError;
use crate::position::{Lsn, Position};
use crate::retained::{oldest_start, start_before};
use crate::segment::{LogConfig, corrupt};
use crate::verdict::{LogEnd, judge};

/// Records that take effect together or not at all. Never empty.
pub type Group = Vec<(Lsn, Vec<u8>)>;

/// Yields the log's groups in order. It writes and syncs nothing.
pub struct Reader {
    cursor: Cursor,
    /// Whole groups that end in the last batch read.
    ready: VecDeque<Group>,
    /// The group whose last record is still to come. Empty if there is none, or it began before the reader did.
    open: Group,
    /// The last LSN of the group that began before the reader did, once it has been seen.
    skipped: Option<Lsn>,
    /// The caller was promised every group that reaches above this LSN.
    promised_after: Option<Lsn>,
    /// All that the cursor has read ahead was read when the log was durable at least this far.
    trusted: Lsn,
}

impl Reader {
    /// Starts at `from`. If that is within a group, the rest of the group is skipped.
    pub fn new(disk: Arc<dyn Disk>, config: &LogConfig, from: Position) -> Reader {
        Reader::over(Cursor::new(disk, config.identity.clone(), from))
    }

    /// Starts at the oldest segment from which the log is unbroken.
    pub fn from_oldest(disk: Arc<dyn Disk>, config: &LogConfig) -> Result<Reader, ScanError> {
        let start = oldest_start(&*disk, &config.identity)?;
        Ok(Reader::new(disk, config, start))
    }

    /// Starts early enough to yield every group with an LSN above `after`, and may yield earlier ones too.
    pub fn from_lsn(
        disk: Arc<dyn Disk>,
        config: &LogConfig,
        after: Lsn,
    ) -> Result<Reader, ScanError> {
        if let Some(start) = start_before(&*disk, &config.identity, after)? {
            return Ok(Reader::new(disk, config, start));
        }
        // The oldest segment starts too late, or within a group. That group may yet end early enough.
        let start = oldest_start(&*disk, &config.identity)?;
        let mut probe = Reader::new(disk.clone(), config, start);
        let oldest = probe.first_whole_lsn()?;
        if start.last_lsn() > after || probe.skipped > Some(after) {
            return Err(ScanError::Trimmed { oldest });
        }
        Ok(Reader { promised_after: Some(after), ..Reader::new(disk, config, start) })
    }

    fn over(cursor: Cursor) -> Reader {
        let ready = VecDeque::new();
        Reader {
            cursor,
            ready,
            open: Group::new(),
            skipped: None,
            promised_after: None,
            trusted: Lsn(0),
        }
    }

    /// The next whole group, or `None` at the first batch that is not valid. [`Reader::verdict`] then says what
    /// that means.
    pub fn next_group(&mut self) -> Result<Option<Group>, ScanError> {
        while self.ready.is_empty() && self.read_batch()? {}
        self.keep_promise()?;
        Ok(self.ready.pop_front())
    }

    /// The next whole group of a log that is being written and is known to be durable through `durable`, or `None`
    /// once all those have been read. Call it again when the log has grown.
    pub fn next_group_through(&mut self, durable: Lsn) -> Result<Option<Group>, ScanError> {
        while self.ready.is_empty() && self.position().next_lsn <= durable {
            if self.position().next_lsn > self.trusted {
                self.cursor.forget_read_ahead();
                self.trusted = durable;
            }
            self.trusted = self.trusted.min(durable);
            let at = self.position();
            match self.read_batch() {
                Ok(true) => {}
                Ok(false) => {
                    return Err(corrupt(
                        at.segment,
                        at.offset,
                        "a durable batch fails its checksum",
                    ));
                }
                Err(error) => return Err(self.trimmed().unwrap_or(error)),
            }
        }
        self.keep_promise()?;
        let is_durable = self
            .ready
            .front()
            .and_then(|group| group.last())
            .is_some_and(|(lsn, _)| *lsn <= durable);
        Ok(if is_durable { self.ready.pop_front() } else { None })
    }

    /// The position after the last valid batch read. Groups of that batch may not all have been yielded yet.
    pub fn position(&self) -> Position {
        self.cursor.position
    }

    /// Decides how the log ends, once [`Reader::next_group`] has returned `None`. `known_durable` is the highest
    /// LSN that any checkpoint holds.
    pub fn verdict(&mut self, known_durable: Lsn) -> Result<LogEnd, ScanError> {
        judge(&mut self.cursor, known_durable)
    }

    fn read_batch(&mut self) -> Result<bool, ScanError> {
        let Found::Batch { first_lsn } = self.cursor.step()? else { return Ok(false) };
        for (record, lsn) in Records(&self.cursor.records).zip((first_lsn.0..).map(Lsn)) {
            if record.first {
                // A group that is still open was cut by a crash.
                self.open.clear();
            } else if self.open.is_empty() {
                self.skipped = record.last.then_some(lsn);
                continue;
            }
            self.open.push((lsn, record.bytes.to_vec()));
            if record.last {
                self.ready.push_back(std::mem::take(&mut self.open));
            }
        }
        Ok(true)
    }

    fn keep_promise(&self) -> Result<(), ScanError> {
        match (self.skipped, self.promised_after) {
            (Some(skipped), Some(after)) if skipped > after => {
                Err(ScanError::Trimmed { oldest: Lsn(skipped.0 + 1) })
            }
            _ => Ok(()),
        }
    }

    fn first_whole_lsn(&mut self) -> Result<Lsn, ScanError> {
        let group = self.next_group()?;
        Ok(group
            .as_ref()
            .unwrap_or(&self.open)
            .first()
            .map_or(self.position().next_lsn, |(lsn, _)| *lsn))
    }

    /// The error to give if the retained log now starts past this reader.
    fn trimmed(&self) -> Option<ScanError> {
        let Cursor { disk, identity, position, .. } = &self.cursor;
        let start = oldest_start(&**disk, identity)
            .ok()
            .filter(|start| start.segment > position.segment)?;
        let oldest =
            Reader::over(Cursor::new(disk.clone(), identity.clone(), start)).first_whole_lsn();
        Some(ScanError::Trimmed { oldest: oldest.unwrap_or(start.next_lsn) })
    }
}
