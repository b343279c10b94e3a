//! The last state that a store's checkpoints and log can give. Where a mount refuses, this goes as
//! far as it can and says why it stopped. It only reads.

use std::io::{self, ErrorKind};
use std::time::SystemTime;

use keelfs_catalog::{Catalog, Policy};
use keelfs_wal::{LogEnd, Lsn, Position, Reader, ScanError, segment_path};

use crate::error::{StoreError, is_damage};
use crate::folder::{CHECKPOINTS, Checkpoint, StoreFolder, new_top_folder};
use crate::progress::Progress;
use crate::recovery::apply_group;

const NO_LIMIT: Lsn = Lsn(u64::MAX);

/// The damage that `error` describes, or the error itself if it describes none.
pub(super) fn as_damage(store: &StoreFolder, error: ScanError) -> Result<String, StoreError> {
    match &error {
        ScanError::Io { source, .. } if !is_damage(source) => Err(store.scan_failed(error)),
        _ => Ok(error.to_string()),
    }
}

/// A catalog, and how far the log has brought it.
pub(super) struct Reached {
    /// Not yet settled, so it still has the salts that later records may need.
    pub(super) catalog: Catalog,
    pub(super) lsn: Lsn,
    /// No record above `lsn` lies in an earlier segment.
    pub(super) segment: u64,
    /// How the log ends, or why it cannot be followed to its end.
    pub(super) end: Result<LogEnd, String>,
}

pub(super) struct History {
    pub(super) reached: Reached,
    /// The newest sound checkpoint.
    pub(super) base: Option<Checkpoint>,
    /// Each with what is wrong.
    pub(super) damaged_checkpoints: Vec<(Lsn, String)>,
    /// What is wrong with the log before `base`, which serves the fallback and the feed.
    pub(super) old_damage: Option<String>,
    /// The fallback checkpoint's part of the log is gone, as after a crash on a full disk.
    pub(super) has_stale_fallback: bool,
    /// The highest LSN that the name of a checkpoint shows to have been durable.
    pub(super) known_durable: Lsn,
}

struct Scan<'a> {
    store: &'a StoreFolder,
    progress: &'a Progress,
    known_durable: Lsn,
}

impl History {
    /// `owner` is given the top folder if no checkpoint says whose it is.
    pub(super) fn read(
        store: &StoreFolder,
        progress: &Progress,
        owner: (u32, u32),
    ) -> Result<Self, StoreError> {
        let lsns = match Checkpoint::list(store) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            listed => listed.map_err(store.failed(format!("read {CHECKPOINTS}")))?,
        };
        let known_durable = lsns.last().copied().unwrap_or_default();
        let scan = Scan { store, progress, known_durable };
        let (mut sound, mut damaged_checkpoints, mut newest) = (Vec::new(), Vec::new(), None);
        for lsn in lsns {
            // Only one catalog is in memory at a time.
            newest = None;
            match Checkpoint::read(store, lsn) {
                Ok((checkpoint, catalog)) => {
                    sound.push(checkpoint);
                    newest = Some(catalog);
                }
                Err(error) if is_damage(&error) => {
                    damaged_checkpoints.push((lsn, error.to_string()));
                }
                Err(error) => return Err(scan.unreadable(lsn)(error)),
            }
        }
        let base = sound.pop();
        let (mut old_damage, mut has_stale_fallback) = (None, false);
        let reached = match base {
            None => scan.without_checkpoint(owner)?,
            Some(base) => {
                let fallback = sound.pop();
                newest.take_if(|_| fallback.is_some());
                (old_damage, has_stale_fallback) = scan.before(base, fallback)?;
                scan.follow(base, || newest.take().map_or_else(|| scan.load(base), Ok))?
            }
        };
        Ok(Self {
            reached,
            base,
            damaged_checkpoints,
            old_damage,
            has_stale_fallback,
            known_durable,
        })
    }
}

impl Scan<'_> {
    fn unreadable(&self, lsn: Lsn) -> impl FnOnce(io::Error) -> StoreError {
        self.store.failed(format!("read {}", Checkpoint::path(lsn)))
    }

    fn load(&self, checkpoint: Checkpoint) -> Result<Catalog, StoreError> {
        let read = Checkpoint::read(self.store, checkpoint.lsn);
        Ok(read.map_err(self.unreadable(checkpoint.lsn))?.1)
    }

    fn require_wanted(&self) -> Result<(), StoreError> {
        match self.progress.is_cancelled() {
            true => Err(StoreError::Cancelled { store: self.store.label.clone() }),
            false => Ok(()),
        }
    }

    fn oldest(&self) -> Result<Result<Reader, String>, StoreError> {
        match Reader::from_oldest(self.store.disk.clone(), &self.store.log_config()) {
            Ok(reader) => Ok(Ok(reader)),
            Err(error) => as_damage(self.store, error).map(Err),
        }
    }

    /// Replays all that applies onto the catalog that `load` gives.
    fn follow(
        &self,
        from: Checkpoint,
        mut load: impl FnMut() -> Result<Catalog, StoreError>,
    ) -> Result<Reached, StoreError> {
        let (reached, is_half_applied) = self.replay(from, load()?, NO_LIMIT)?;
        if !is_half_applied {
            return Ok(reached);
        }
        // A group cannot be undone, so start again and stop before it.
        let Reached { lsn, segment, end, catalog } = reached;
        drop(catalog);
        Ok(Reached { catalog: self.replay(from, load()?, lsn)?.0.catalog, lsn, segment, end })
    }

    /// Applies the groups up to `limit`. Also says whether it stopped within one.
    fn replay(
        &self,
        from: Checkpoint,
        mut catalog: Catalog,
        limit: Lsn,
    ) -> Result<(Reached, bool), StoreError> {
        let store = self.store;
        let mut reader = Reader::new(store.disk.clone(), &store.log_config(), from.position);
        let (mut lsn, mut segment, mut is_half_applied) = (from.lsn, from.position.segment, false);
        let end = loop {
            self.require_wanted()?;
            let group = match reader.next_group() {
                Ok(Some(group)) => group,
                Ok(None) => match reader.verdict(self.known_durable) {
                    Ok(end) => break Ok(end),
                    Err(error) => break Err(as_damage(store, error)?),
                },
                Err(error) => break Err(as_damage(store, error)?),
            };
            let last = group.last().map_or(lsn, |(last, _)| lsn.max(*last));
            if last > limit {
                break Err(format!("record {last} was not asked for"));
            }
            if let Err(why) = apply_group(&mut catalog, &group, from.lsn) {
                is_half_applied = true;
                break Err(format!("in {}, {why}", segment_path(reader.position().segment)));
            }
            (lsn, segment) = (last, reader.position().segment);
        };
        Ok((Reached { catalog, lsn, segment, end }, is_half_applied))
    }

    /// Checks the log before `base`. Returns its damage, and whether `fallback` is stale.
    fn before(
        &self,
        base: Checkpoint,
        fallback: Option<Checkpoint>,
    ) -> Result<(Option<String>, bool), StoreError> {
        let mut reader = match self.oldest()? {
            Ok(reader) => reader,
            Err(why) => return Ok((Some(why), false)),
        };
        let place = |position: Position| (position.segment, position.offset);
        let is_stale = fallback.is_some_and(|old| place(old.position) < place(reader.position()));
        while place(reader.position()) < place(base.position) {
            self.require_wanted()?;
            let stopped = match reader.next_group() {
                Ok(Some(_)) => continue,
                Ok(None) => reader.verdict(NO_LIMIT).err(),
                Err(error) => Some(error),
            };
            let stopped = stopped.filter(|_| place(reader.position()) < place(base.position));
            return match stopped {
                Some(error) => Ok((Some(as_damage(self.store, error)?), is_stale)),
                None => break,
            };
        }
        let Some(fallback) = fallback.filter(|_| !is_stale) else { return Ok((None, is_stale)) };
        let (reached, is_half_applied) = self.replay(fallback, self.load(fallback)?, base.lsn)?;
        Ok((reached.end.err().filter(|_| is_half_applied), false))
    }

    /// A log that still starts at its first record can stand in for the checkpoints.
    fn without_checkpoint(&self, owner: (u32, u32)) -> Result<Reached, StoreError> {
        let root = new_top_folder(owner, SystemTime::now().into());
        let empty = |cache| {
            let policy = Policy { cache, ..Policy::default() };
            Catalog::new(self.store.identity.store_id, self.store.tag_bytes(), root, policy)
        };
        let start = self.oldest()?.ok().map(|reader| reader.position());
        let Some(position) = start.filter(|start| start.next_lsn == Lsn(1)) else {
            let end = Err("no checkpoint is sound, and the log's first records are gone".into());
            return Ok(Reached { catalog: empty(false), lsn: Lsn(0), segment: 0, end });
        };
        let from = Checkpoint { lsn: Lsn(0), position, bytes: 0 };
        let keeping = self.follow(from, || Ok(empty(false)))?;
        if keeping.end.is_ok() {
            return Ok(keeping);
        }
        // Only the checkpoints said whether this is a cache. The records of one apply to no other.
        let caching = self.follow(from, || Ok(empty(true)))?;
        Ok(if caching.lsn > keeping.lsn { caching } else { keeping })
    }
}
