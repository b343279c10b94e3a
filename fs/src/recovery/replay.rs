//! From a checkpoint and the log to the catalog. This only reads and syncs.

use std::io::{self, ErrorKind};

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Catalog, InodeId, VolumeId};
use keelfs_wal::{Group, LogEnd, Lsn, Reader, ScanError};

use crate::error::StoreError;
use crate::folder::{CHECKPOINTS, Checkpoint, DATA, StoreFolder};
use crate::note::Entry;
use crate::options::Options;

pub(crate) struct Replayed {
    pub(crate) catalog: Catalog,
    pub(crate) checkpoint: Checkpoint,
    pub(crate) passed_over: Vec<String>,
    pub(crate) records: u64,
    pub(crate) end: LogEnd,
}

impl Replayed {
    /// The inodes that the crash took away: nameless, or never published.
    pub(crate) fn provisional(&self) -> impl Iterator<Item = InodeId> {
        // The copies in the hidden volume all go in any case.
        let visible = self.catalog.live().volumes().filter(|(id, _)| *id != VolumeId::HIDDEN);
        visible.flat_map(|(_, volume)| volume.tree.provisional())
    }
}

impl StoreFolder {
    pub(crate) fn scan_failed(&self, error: ScanError) -> StoreError {
        match error {
            ScanError::Io { path, source } => self.failed(format!("read {path}"))(source),
            other => self.damaged(other.to_string()),
        }
    }

    /// An absent part means a store that is incomplete. Other errors say nothing about it.
    pub(crate) fn part_failed(&self, part: &str) -> impl FnOnce(io::Error) -> StoreError {
        move |error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => {
                self.incomplete(format!("{part} is missing"))
            }
            _ => self.failed(format!("read {part}"))(error),
        }
    }
}

/// Loads the newest checkpoint that is sound, and says what is wrong with each newer one.
fn load_checkpoint(
    store: &StoreFolder,
    lsns: &[Lsn],
) -> Result<(Checkpoint, Catalog, Vec<String>), StoreError> {
    let mut passed_over = Vec::new();
    for &lsn in lsns.iter().rev() {
        let path = Checkpoint::path(lsn);
        match Checkpoint::read(store, lsn) {
            Ok((checkpoint, catalog)) => return Ok((checkpoint, catalog, passed_over)),
            Err(error)
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                passed_over.push(format!("{path} is damaged ({error})"));
            }
            Err(error) => return Err(store.part_failed(&path)(error)),
        }
    }
    Err(match passed_over.is_empty() {
        true => store.incomplete("there is no checkpoint"),
        false => store.damaged(passed_over.join(", and ")),
    })
}

/// Applies the records of `group` that come after `after`, and returns how many those are.
pub(crate) fn apply_group(catalog: &mut Catalog, group: &Group, after: Lsn) -> Result<u64, String> {
    let mut applied = 0;
    for (lsn, bytes) in group.iter().filter(|(lsn, _)| *lsn > after) {
        let entry =
            Entry::from_bytes(bytes).map_err(|why| format!("record {lsn} is malformed: {why}"))?;
        catalog
            .apply(&entry.record)
            .map_err(|why| format!("record {lsn} does not apply: {why}"))?;
        applied += 1;
    }
    Ok(applied)
}

pub(crate) fn replay(store: &StoreFolder, options: &Options) -> Result<Replayed, StoreError> {
    let lsns = Checkpoint::list(store).map_err(store.part_failed(CHECKPOINTS))?;
    let (checkpoint, mut catalog, passed_over) = load_checkpoint(store, &lsns)?;
    // After a kill, what the last process wrote may be visible and yet not durable.
    if !options.read_only && !store.created {
        for folder in ["wal", DATA] {
            store.disk.list(folder).map_err(store.part_failed(folder))?;
        }
        let synced =
            ["", DATA, CHECKPOINTS].iter().try_for_each(|folder| store.disk.sync_folder(folder));
        let settled =
            synced.and_then(|()| keelfs_wal::settle_log(&*store.disk, checkpoint.position));
        settled.map_err(store.failed("sync what the last mount wrote"))?;
    }

    let mut reader = Reader::new(store.disk.clone(), &store.log_config(), checkpoint.position);
    let mut records = 0;
    while let Some(group) = reader.next_group().map_err(|error| store.scan_failed(error))? {
        if options.progress.is_cancelled() {
            return Err(StoreError::Cancelled { store: store.label.clone() });
        }
        records +=
            apply_group(&mut catalog, &group, checkpoint.lsn).map_err(|why| store.damaged(why))?;
    }
    // Even a damaged checkpoint shows by its name how far the log was durable.
    let known_durable = lsns.last().copied().unwrap_or_default();
    let end = reader.verdict(known_durable).map_err(|error| store.scan_failed(error))?;
    catalog.settle();
    Ok(Replayed { catalog, checkpoint, passed_over, records, end })
}
