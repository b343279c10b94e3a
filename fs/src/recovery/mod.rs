//! From a store's folder to a catalog that can be served: replay, verify, and only then change
//! anything. [`recover`] is the whole of it.

mod casualty;
mod following;
mod mend;
mod replay;
mod verify;

use std::time::{Duration, Instant};

use keelfs_blobs::{BlobReader, Inventory};
use keelfs_catalog::{Catalog, FileId, InodeId, Policy, Record, VolumeId};
use keelfs_remote::{Follower, Index};

pub(crate) use self::casualty::Casualty;
pub(crate) use self::following::{begin_following, make_all_cold};
pub(crate) use self::mend::{Damaged, Mending, next_file};
pub(crate) use self::replay::{Replayed, apply_group, replay};
pub(crate) use self::verify::{BadSector, verify};
use crate::clock::Clock;
use crate::error::{StoreError, cause};
use crate::folder::{Feature, QUARANTINE, Site, StoreFolder};
use crate::history::{HORIZON, Horizon, RETENTION, Retention};
use crate::options::{OnDamage, Options, Verify};
use crate::quarantine::{Description, Quarantine};
use crate::replica::{Attachment, Link};
use crate::settings::{COMPRESS_FROM, LOCAL_BYTES, ON_DAMAGE, WHOLE_FILES_ALWAYS};
use crate::text::escape;
use crate::unfinished::Leftovers;

/// With more data files missing than this, the store is taken for half copied and not for damaged.
const MAX_MISSING_FILES: usize = 100;

/// A file that failed verification.
#[derive(Clone, Debug)]
pub struct Dropped {
    /// Relative to the top folder, and under `.snapshots/NAME` for a file in a snapshot.
    pub path: Vec<u8>,
    pub why: String,
}

/// The files that were still being written at a crash, and what became of them.
#[derive(Clone, Debug, Default)]
pub struct Unfinished {
    pub paths: Vec<Vec<u8>>,
    /// Why they could not be quarantined, and are lost. A read-only mount leaves them as they are.
    pub failure: Option<String>,
}

/// What opening a store found and did.
#[derive(Clone, Debug, Default)]
pub struct Recovery {
    pub created: bool,
    pub replayed_records: u64,
    pub torn_tail: bool,
    /// Why each checkpoint that is newer than the one used was passed over.
    pub passed_over: Vec<String>,
    /// Files that were still being written, or unlinked and still open, at the crash.
    pub unpublished_files: u64,
    /// The bytes whose CRCs were checked.
    pub verified_bytes: u64,
    /// The blobs that failed, whether or not a file uses their bad blocks.
    pub damaged_blobs: u64,
    /// Those of them that were written again from the replica.
    pub mended_blobs: u64,
    /// Why the replica could not be reached, or could not mend.
    pub replica_obstacle: Option<String>,
    pub dropped: Vec<Dropped>,
    /// The damaged files that stay, under `--on-damage keep` or since the replica may yet mend them.
    pub kept: Vec<Dropped>,
    pub unfinished: Unfinished,
    pub took: Duration,
}

/// All that an engine is made from.
pub(crate) struct Recovered {
    pub(crate) folder: StoreFolder,
    pub(crate) quarantine: Quarantine,
    pub(crate) blob_reader: BlobReader,
    pub(crate) inventory: Inventory,
    pub(crate) replayed: Replayed,
    pub(crate) link: Option<Link>,
    /// A follower's place in the replica, and where the blobs are.
    pub(crate) follower: Option<(Follower, Index)>,
    /// To be logged as one group, before anything is served.
    pub(crate) records: Vec<Record>,
    /// Those of [`Recovery::kept`], each with the LSN of its snapshot if it is in one.
    pub(crate) kept: Vec<(Option<u64>, InodeId)>,
    pub(crate) report: Recovery,
}

pub(crate) fn recover(
    site: Site,
    options: &Options,
    clock: &Clock,
) -> Result<Recovered, StoreError> {
    let started = Instant::now();
    let folder = StoreFolder::open(site, options, clock.now())?;

    // 1. The newest sound checkpoint, and the log since then.
    let mut replayed = replay(&folder, options)?;
    let (catalog, is_cache) = (&replayed.catalog, main_policy(&replayed.catalog).cache);
    if replayed.end.torn && options.strict {
        return Err(StoreError::TornTail { store: folder.label });
    }
    if options.cache_bytes.is_some() && !is_cache {
        return Err(StoreError::NotACache { store: folder.label });
    }
    options.require_fit(is_cache)?;
    let retention = Retention::in_force(catalog, options)?;
    let attachment = Attachment::find(
        &folder,
        (catalog, replayed.end.position.last_lsn()),
        || crate::quarantine::cold_blobs(&folder),
        options,
    )?;

    // 2. Every blob is checked. Each file that uses a damaged block is a casualty, unless the replica
    // mends that.
    let (blob_reader, mut inventory) =
        (folder.blob_reader(catalog.reservations()), folder.inventory()?);
    let missing = catalog.blobs().files().filter(|id| !inventory.has(*id)).count();
    if missing > MAX_MISSING_FILES && !is_cache {
        return Err(folder.incomplete(format!("{missing} data files are missing")));
    }
    let mut faults =
        verify(&folder, (&blob_reader, &inventory), &catalog.freeze(), options, BadSector::Stops)?;
    let damaged_blobs = faults.len() as u64;
    let damaged = Damaged {
        folder: &folder,
        inventory: &inventory,
        catalog: &mut replayed.catalog,
        faults: &mut faults,
    };
    let mending = match (&attachment.link, attachment.outage.clone()) {
        (Some(link), None) if !attachment.is_empty => damaged.mend(link, !options.read_only),
        (_, obstacle) => Mending { obstacle, ..Mending::default() },
    };
    if damaged_blobs > 0 && attachment.link.is_some() {
        inventory = folder.inventory()?;
        inventory.expect(replayed.catalog.blobs().files());
    }
    let (catalog, frozen) = (&replayed.catalog, replayed.catalog.freeze());
    let mut casualties = Casualty::list(&frozen, &faults, &blob_reader)
        .map_err(folder.failed("read a damaged blob"))?;
    let on_damage = options.on_damage.or(ON_DAMAGE.get(catalog)).unwrap_or_default();
    let keeps = on_damage != OnDamage::Drop || mending.obstacle.is_some();
    let kept: Vec<_> = casualties.extract_if(.., |it| keeps && it.is_precious()).collect();
    if let Some(first) = kept.first().filter(|_| on_damage == OnDamage::Refuse) {
        let (first, count) = (escape(&first.item.path), kept.len());
        return Err(StoreError::DamagedFiles { store: folder.label, first, count });
    }
    let kept_ids = kept.iter().map(|it| (it.snapshot_lsn(&frozen), it.inode)).collect();
    drop(frozen);

    // 3. What must leave the catalog. Replay has abandoned a change that was half done, and the log
    // must say so for the next replay. The copies of unfinished files go next: each is whole only
    // while the file that it lies over is there.
    let may_have_steps = folder.header.features.has(Feature::ChangesInSteps);
    let mut records = Vec::from_iter(may_have_steps.then_some(Record::Abandon { rows: u32::MAX }));
    records.extend(mending.records);
    let leftovers = Leftovers::find(catalog, clock.now());
    records.extend(leftovers.tombstones());
    records.extend(Casualty::tombstones(&casualties, catalog.live(), clock.now()));
    records.extend(replayed.provisional().map(|inode| match catalog.live().name(inode) {
        Some(_) => Record::Purge { snapshot: None, inode },
        // A folder can be nameless too, and only files are purged.
        None => Record::Drop { inode },
    }));
    records.extend(changed_policy(catalog, options));

    let paths = leftovers.items().iter().map(|item| item.path.to_vec()).collect();
    let mut report = Recovery {
        created: folder.created,
        replayed_records: replayed.records,
        torn_tail: replayed.end.torn,
        unpublished_files: replayed.provisional().count() as u64,
        verified_bytes: match options.verify {
            Verify::Mount => catalog.blobs().local().stored_bytes,
            Verify::Read => 0,
        },
        damaged_blobs,
        mended_blobs: if options.read_only { 0 } else { mending.faults.len() as u64 },
        replica_obstacle: mending.obstacle.map(|why| why.to_string()),
        kept: kept.iter().filter_map(Casualty::dropped).collect(),
        dropped: casualties.iter().filter_map(Casualty::dropped).collect(),
        unfinished: Unfinished { paths, failure: None },
        passed_over: std::mem::take(&mut replayed.passed_over),
        took: started.elapsed(),
    };
    if !folder.created && !folder.header.is_intact_on(&*folder.disk) {
        log::warn!("one copy of the header is damaged; `keelfs check --repair` mends it");
    }

    // 4. Nothing has been written so far, but a new store or mended blobs. Now all that is to leave is
    // put into the quarantine, before any record drops it.
    let quarantine = Quarantine::open(&*folder.disk);
    if !options.read_only {
        attachment.remember(&folder, catalog, clock.peek(), &mut records)?;
        quarantine.tidy(&*folder.disk);
        let damaged = casualties.into_iter().filter_map(Casualty::into_file);
        let damaged = Description::new(damaged, catalog.reservations(), clock.now());
        if !damaged.manifest.items.is_empty() {
            let kept = quarantine.keep_damaged(&folder, &damaged, &[]);
            kept.map_err(folder.failed(
                "quarantine the damaged files, which --on-damage keep would leave in place",
            ))?;
        }
        if !leftovers.items().is_empty() {
            let kept = leftovers.keep(&folder, &quarantine);
            report.unfinished.failure = kept.err().map(|error| cause(&error));
        }
        let first_new = next_file(&inventory, catalog, &quarantine);
        let horizon =
            Horizon { time: clock.peek(), lsn: replayed.end.position.last_lsn().0, actor: None };
        let remembered = remember(&folder, (catalog, first_new), options, clock, &mut records)
            .and_then(|()| {
                let begins = retention.is_some() && RETENTION.get(catalog).is_none();
                RETENTION.prepare(&folder, catalog, retention, horizon.time, &mut records)?;
                records.extend(begins.then(|| HORIZON.change(Some(&horizon), horizon.time)));
                Ok(())
            });
        remembered.map_err(folder.failed("remember the settings"))?;
        if report.torn_tail {
            folder.ensure_folder(QUARANTINE).map_err(folder.failed("make the quarantine"))?;
        }
    }
    quarantine.count_damaged_files(&folder);
    Ok(Recovered {
        folder,
        quarantine,
        blob_reader,
        inventory,
        replayed,
        link: attachment.link,
        follower: None,
        records,
        kept: kept_ids,
        report,
    })
}

/// Marks the store for the settings that `options` change, and adds the records for them.
fn remember(
    folder: &StoreFolder,
    (catalog, first_new): (&Catalog, FileId),
    options: &Options,
    clock: &Clock,
    records: &mut Vec<Record>,
) -> std::io::Result<()> {
    if let Some(always) = options.whole_files_always {
        WHOLE_FILES_ALWAYS.prepare(folder, catalog, always.then_some(()), clock.now(), records)?;
    }
    if let Some(on_damage) = options.on_damage {
        let value = Some(on_damage).filter(|it| *it != OnDamage::default());
        ON_DAMAGE.prepare(folder, catalog, value, clock.now(), records)?;
    }
    if let Some(bytes) = options.local_bytes.or((options.replica == Some(None)).then_some(None)) {
        LOCAL_BYTES.prepare(folder, catalog, bytes, clock.now(), records)?;
    }
    if let Some(is_on) = options.compress {
        let from = is_on.then(|| COMPRESS_FROM.get(catalog).unwrap_or(first_new.0));
        COMPRESS_FROM.prepare(folder, catalog, from, clock.now(), records)?;
    }
    options.entry_depth.flatten().map_or(Ok(()), |_| folder.add_feature(Feature::EntryDepth))
}

pub(crate) fn main_policy(catalog: &Catalog) -> Policy {
    catalog.live().volume(VolumeId::MAIN).map(|main| main.policy).unwrap_or_default()
}

/// The records that give a cache and the feed what `options` ask for.
fn changed_policy(catalog: &Catalog, options: &Options) -> impl Iterator<Item = Record> {
    let old = main_policy(catalog);
    let policy = Policy {
        limit_bytes: options.cache_bytes.or(old.limit_bytes),
        entry_depth: options.entry_depth.unwrap_or(old.entry_depth),
        ..old
    };
    let cache = (policy != old).then_some(Record::SetPolicy { volume: VolumeId::MAIN, policy });
    let feed = options.feed_bytes.filter(|bytes| *bytes != catalog.feed_bytes());
    cache.into_iter().chain(feed.map(|bytes| Record::SetFeedBytes { bytes }))
}
