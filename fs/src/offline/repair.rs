//! Makes a damaged store mount again.
//!
//! All that will be cut is durably in quarantine before the first change. After each later step, a
//! check finds the same catalog as before it, so a repair that was interrupted can be run again.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::time::SystemTime;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Catalog, FileId, Record};
use keelfs_wal::{BLOCK_BYTES, Entries, Log, LogEnd, Lsn, Position, Reader, cut_log, settle_log};

use super::check::{Findings, Purpose, open_despite_header};
use super::remains::{Remains, segments};
use super::report::Report;
use crate::error::StoreError;
use crate::folder::{CHECKPOINTS, Checkpoint, DATA, FOLDERS, Location, StoreFolder};
use crate::note::{Entry, Note};
use crate::options::Options;
use crate::quarantine::{Description, Quarantine, data_file_link};
use crate::recovery::Casualty;
use crate::replica::TIE;
use crate::unfinished::Leftovers;

const BLOCK: u64 = BLOCK_BYTES as u64;
/// LSNs go on this far above the last one seen. A consumer of the feed may hold the LSN of a record
/// that is lost without trace, and must be told so instead of being given other records.
pub(super) const SKIPPED_LSNS: u64 = 1 << 32;

/// Checks a store that is not mounted, shows the report to `before_changes`, and then carries out
/// each problem's remedy. A sound store is left as it is.
pub fn repair<'a>(
    at: impl Into<Location<'a>>,
    options: &Options,
    before_changes: impl FnOnce(&Report),
) -> Result<Report, StoreError> {
    let site = at.into().lock_as_owner(options)?;
    let store = open_despite_header(&site, options)?.map_err(|lost| {
        let why = format!("{}, and {}", lost.what, lost.remedy);
        StoreError::refused(format!("repair {}", site.label), why)
    })?;
    sync_what_is_visible(&store).map_err(store.failed("sync what the last mount wrote"))?;
    let mut findings = Findings::gather(&store, options, site.owner, Purpose::Repair)?;
    let mut report = std::mem::take(&mut findings.report);
    before_changes(&report);
    if report.problems.len() > report.unrepairable {
        let last_segment = segments(&store)?.pop().unwrap_or(0);
        report.kept_in = mend(&store, findings, last_segment)
            .map_err(store.failed("finish the repair, which is safe to run again"))?;
    }
    Ok(report)
}

/// After a kill, what the last process wrote may be visible and yet not durable.
fn sync_what_is_visible(store: &StoreFolder) -> io::Result<()> {
    let everywhere = Position { segment: 0, offset: 0, next_lsn: Lsn(0), chain: 0 };
    let folders = ["", DATA, CHECKPOINTS]
        .map(|folder| store.disk.list(folder).and_then(|_| store.disk.sync_folder(folder)));
    let results = folders.into_iter().chain([settle_log(&*store.disk, everywhere)]);
    results.filter_map(Result::err).find(|e| e.kind() != ErrorKind::NotFound).map_or(Ok(()), Err)
}

/// Returns the incident's folder, if anything had to be kept.
fn mend(store: &StoreFolder, mut found: Findings, last_segment: u64) -> io::Result<Option<String>> {
    FOLDERS.iter().try_for_each(|folder| store.ensure_folder(folder))?;
    let quarantine = Quarantine::open(&*store.disk);
    let mut tombstones = std::mem::take(&mut found.moves);
    tombstones.extend(take_unfinished(store, &quarantine, &found));
    let live = found.history.reached.catalog.live();
    tombstones.extend(Casualty::tombstones(&found.casualties, live, SystemTime::now().into()));
    let kept_in = keep(store, &quarantine, &mut found)?;

    // The old header is not kept: no copy may outlive a change of key.
    if found.has_damaged_header {
        store.header.replace_on(&*store.vital_disk)?;
    }
    if found.has_damaged_data_id {
        store.header.data_id().replace_on(&*store.vital_disk)?;
    }
    // The LSNs that a repair skips or uses must not pass for those that the replica has beyond them.
    let reached = &mut found.history.reached;
    if let Some(tie) = TIE.get(&reached.catalog) {
        let record = TIE.change(Some(&tie.ended_at(reached.lsn)), SystemTime::now().into());
        reached.catalog.apply(&record).map_err(io::Error::other)?;
        tombstones.push(record);
    }
    let end = mend_history(store, &found, last_segment, kept_in.as_deref().unwrap_or_default())?;
    bury(store, &mut found.history.reached.catalog, tombstones, end)?;
    Ok(kept_in)
}

/// Does with unfinished files what a mount does, since one may lie over a file that is about to be
/// dropped. Returns their tombstones.
fn take_unfinished(store: &StoreFolder, quarantine: &Quarantine, found: &Findings) -> Vec<Record> {
    let leftovers = Leftovers::find(&found.history.reached.catalog, SystemTime::now().into());
    // What cannot be kept now is left for the next mount to try again.
    let is_kept = leftovers.items().is_empty() || leftovers.keep(store, quarantine).is_ok();
    leftovers.tombstones().filter(|_| is_kept).collect()
}

/// Quarantines all that the repair or the next mount would delete, but for the log's segments.
fn keep(
    store: &StoreFolder,
    quarantine: &Quarantine,
    found: &mut Findings,
) -> io::Result<Option<String>> {
    let dropped = std::mem::take(&mut found.casualties).into_iter().filter_map(Casualty::into_file);
    let cut = found.remains.iter().flat_map(Remains::items).map(|item| (item, None));
    let items: Vec<_> = dropped.chain(cut).collect();
    // Another store's data is all orphans here, and the collector must not have it.
    let may_lose_data = found.remains.is_some() || found.has_damaged_data_id;
    let unexplained = if may_lose_data { unexplained_files(store, found) } else { Vec::new() };
    let history = &found.history;
    let cuts = found.remains.is_some() || history.old_damage.is_some();
    if items.is_empty() && unexplained.is_empty() && history.damaged_checkpoints.is_empty() && !cuts
    {
        return Ok(None);
    }
    let checkpoints = history.damaged_checkpoints.iter();
    let checkpoints =
        checkpoints.map(|(lsn, _)| (Checkpoint::path(*lsn), format!("checkpoint-{:016x}", lsn.0)));
    let links: Vec<_> = unexplained.into_iter().map(data_file_link).chain(checkpoints).collect();
    let description = Description::new(items, &found.reservations, SystemTime::now().into());
    Ok(Some(quarantine.keep_damaged(store, &description, &links)?.folder()))
}

/// The data files that may hold bytes of which the catalog knows nothing.
fn unexplained_files(store: &StoreFolder, found: &Findings) -> Vec<FileId> {
    let catalog = &found.history.reached.catalog;
    // A file of one large object is blobs from end to end, each padded to a block. A blob that
    // starts within a block, or is smaller than one, shows a pack, whose padding can hide others.
    let mut covered = BTreeMap::<FileId, Option<u64>>::new();
    for (_, blob, _) in catalog.freeze().blobs() {
        let stored_bytes = blob.stored_bytes(store.tag_bytes());
        let is_apart = blob.place.offset().is_multiple_of(BLOCK) && stored_bytes >= BLOCK;
        let sum = covered.entry(blob.place.file()).or_insert(Some(0));
        *sum = sum.filter(|_| is_apart).map(|sum| sum + stored_bytes.next_multiple_of(BLOCK));
    }
    let is_unexplained = |id, len| match covered.get(&id) {
        None => len > 0,
        Some(sum) => found.remains.is_some() && sum.is_none_or(|sum| sum < len),
    };
    let files = found.inventory.files();
    files.filter(|(id, len)| is_unexplained(*id, *len)).map(|(id, _)| id).collect()
}

/// Leaves only sound checkpoints and a log that can be followed to its end, which it returns.
fn mend_history(
    store: &StoreFolder,
    found: &Findings,
    last_segment: u64,
    keep_in: &str,
) -> io::Result<LogEnd> {
    let (history, reached) = (&found.history, &found.history.reached);
    let write_checkpoint = |position: Position| {
        let mut checkpoint = Checkpoint { lsn: position.last_lsn(), position, bytes: 0 };
        checkpoint.write(store, &reached.catalog.freeze(), || Ok(()))?;
        checkpoint.install(store).map(|()| checkpoint.lsn)
    };
    let remove_checkpoints = |is_doomed: &dyn Fn(Lsn) -> bool| {
        for lsn in Checkpoint::list(store)?.into_iter().filter(|lsn| is_doomed(*lsn)) {
            store.disk.remove(&Checkpoint::path(lsn))?;
        }
        store.disk.sync_folder(CHECKPOINTS)
    };

    let lsn = match (&reached.end, &found.remains) {
        (Ok(end), _) if history.old_damage.is_none() => {
            let is_damaged = |lsn| history.damaged_checkpoints.iter().any(|(bad, _)| *bad == lsn);
            if history.base.is_none() || !history.damaged_checkpoints.is_empty() {
                let fresh = write_checkpoint(end.position)?;
                remove_checkpoints(&|lsn| lsn != fresh && is_damaged(lsn))?;
            }
            return Ok(end.clone());
        }
        (Ok(end), _) => end.position.last_lsn().0,
        (Err(_), remains) => {
            let seen = remains.as_ref().map_or(reached.lsn, |remains| remains.highest);
            seen.max(history.known_durable).0.saturating_add(SKIPPED_LSNS)
        }
    };
    // The gap in the numbers makes readers pass over any old segment that a crash leaves.
    let numbers = last_segment.max(reached.segment).checked_add(2).zip(lsn.checked_add(1));
    let (segment, next_lsn) = numbers.ok_or(io::Error::other("the log's numbers are used up"))?;
    // A log that starts past a segment's first block follows no other, so all old ones are kept.
    let start = Position { segment, offset: 2 * BLOCK, next_lsn: Lsn(next_lsn), chain: 0 };
    // The checkpoint comes first, since it stands in for the log that is cut.
    let fresh = write_checkpoint(start)?;
    cut_log(&*store.vital_disk, &store.log_config(), start, keep_in)?;
    remove_checkpoints(&|lsn| lsn != fresh)?;
    Ok(Reader::new(store.disk.clone(), &store.log_config(), start).verdict(fresh)?)
}

/// Logs the tombstones and moves as a mount would, in one group, so that the change feed tells of them.
fn bury(
    store: &StoreFolder,
    catalog: &mut Catalog,
    tombstones: Vec<Record>,
    end: LogEnd,
) -> io::Result<()> {
    let (mut entries, count) = (Entries::default(), tombstones.len());
    for (index, record) in tombstones.into_iter().enumerate() {
        let note = Note::of(&record, catalog);
        catalog.apply(&record).map_err(io::Error::other)?;
        entries.push(&Entry { record, note }.to_bytes(), index == 0, index + 1 == count);
    }
    let mut log = Log::resume(store.vital_disk.clone(), &store.log_config(), end)?;
    log.append(&entries)?;
    log.witness()
}
