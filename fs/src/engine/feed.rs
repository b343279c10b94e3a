//! The change feed: the notes of durable records, read back from the log.
//!
//! A feed has no queue in memory, so a slow one costs the writers nothing. Its lease holds the
//! log that it has yet to read, up to twice the feed's size, and beyond that it falls off the end.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use keelfs_catalog::wire::Wire;
use keelfs_wal::{Lsn, Reader, ScanError};

use super::{Engine, Lease};
use crate::error::StoreError;
use crate::folder::StoreFolder;
use crate::note::{Entry, Note};

/// What a feed has next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fed {
    Change(Lsn, Note),
    /// Every durable change has been given, and no other came in time.
    CaughtUp,
    /// Every change has been given, and the store is closed.
    Closed,
}

#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    #[error(
        "the log no longer holds the changes after LSN {since}; it starts at LSN {oldest}. \
         Read the files afresh, and mount with a larger --feed-size to keep more"
    )]
    Trimmed { since: Lsn, oldest: Lsn },
    #[error("LSN {since} is beyond the end of the log, which is LSN {durable}")]
    Ahead { since: Lsn, durable: Lsn },
    #[error(transparent)]
    StoreFolder(#[from] StoreError),
}

impl FeedError {
    fn of(error: ScanError, store: &StoreFolder, since: Lsn) -> Self {
        match error {
            ScanError::Trimmed { oldest } => Self::Trimmed { since, oldest },
            other => store.scan_failed(other).into(),
        }
    }
}

pub struct Feed {
    engine: Engine,
    reader: Reader,
    lease: Lease,
    /// Every record up to here has been read, or was not asked for.
    read_through: Lsn,
    ready: VecDeque<(Lsn, Note)>,
    durable_at_start: Lsn,
}

impl Engine {
    /// The durable changes after `since`, or from now on.
    pub fn feed(&self, since: Option<Lsn>) -> Result<Feed, FeedError> {
        let store = &self.folder;
        let end = self.log_end();
        let durable = end.last_lsn();
        let (since, disk, config) =
            (since.unwrap_or(durable), store.disk.clone(), store.log_config());
        let reader = match since.cmp(&durable) {
            std::cmp::Ordering::Greater => return Err(FeedError::Ahead { since, durable }),
            // A round of the committer ends with a whole group, so none is open here.
            std::cmp::Ordering::Equal => Reader::new(disk, &config, end),
            std::cmp::Ordering::Less => Reader::from_lsn(disk, &config, since)
                .map_err(|error| FeedError::of(error, store, since))?,
        };
        Ok(self.feed_of(reader, since, durable))
    }

    /// Every durable change that the log still holds, and those to come.
    pub fn feed_from_oldest(&self) -> Result<Feed, FeedError> {
        let store = &self.folder;
        let reader = Reader::from_oldest(store.disk.clone(), &store.log_config())
            .map_err(|error| store.scan_failed(error))?;
        Ok(self.feed_of(reader, Lsn(0), self.log_end().last_lsn()))
    }

    fn feed_of(&self, reader: Reader, read_through: Lsn, durable_at_start: Lsn) -> Feed {
        let limit_bytes = self.state.read().catalog.feed_bytes().saturating_mul(2);
        let lease = self.lease(reader.position(), limit_bytes);
        let (engine, ready) = (self.clone(), VecDeque::new());
        Feed { engine, reader, lease, read_through, ready, durable_at_start }
    }
}

impl Feed {
    /// Where a consumer stops that wants only what had happened when it asked.
    pub fn durable_at_start(&self) -> Lsn {
        self.durable_at_start
    }

    /// The next change. It waits up to `timeout` only when it has caught up, so `Duration::ZERO`
    /// gives all that is durable and then [`Fed::CaughtUp`].
    pub fn next(&mut self, timeout: Duration) -> Result<Fed, FeedError> {
        let deadline = Instant::now().checked_add(timeout);
        let mut durable = self.engine.log_end().last_lsn();
        loop {
            let segment = self.reader.position().segment;
            while self.ready.is_empty() && self.read_group(durable)? {}
            if self.reader.position().segment != segment {
                self.lease.advance(self.reader.position());
            }
            if let Some((lsn, note)) = self.ready.pop_front() {
                return Ok(Fed::Change(lsn, note));
            }
            let journal = &self.engine.state.await_log(durable, deadline).journal;
            if journal.durable() == durable {
                return Ok(if journal.has_ended() { Fed::Closed } else { Fed::CaughtUp });
            }
            durable = journal.durable();
        }
    }

    fn read_group(&mut self, durable: Lsn) -> Result<bool, FeedError> {
        let (store, since) = (&self.engine.folder, self.read_through);
        let group = self.reader.next_group_through(durable);
        let Some(group) = group.map_err(|error| FeedError::of(error, store, since))? else {
            return Ok(false);
        };
        for (lsn, bytes) in group.into_iter().filter(|(lsn, _)| *lsn > since) {
            let entry = Entry::from_bytes(&bytes)
                .map_err(|why| store.damaged(format!("record {lsn} is malformed: {why}")))?;
            self.ready.extend(entry.note.map(|note| (lsn, note)));
            self.read_through = lsn;
        }
        Ok(true)
    }
}
