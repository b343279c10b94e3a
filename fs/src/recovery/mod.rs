//! Opening a store: replay, verify, and only then change anything.

mod replay;
mod verify;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_catalog::{FileId, Policy, Record, VolumeId};
use keelfs_wal::{Disk, Log};

pub(crate) use self::replay::{Replayed, apply_group, replay};
pub(crate) use self::verify::{Casualty, Faults, Inventory, check_span_despite_bad_sectors, spans};
use crate::commit::{CheckpointMark, Checkpoints, Journal};
use crate::data::{Codec, DataFiles, DataSet};
use crate::engine::{Context, Core, Engine};
use crate::error::{StoreError, cause};
use crate::options::{Options, Verify};
use crate::quarantine::{Description, Quarantine};
use crate::settings::WHOLE_FILES_ALWAYS;
use crate::state::State;
use crate::store::{Checkpoint, QUARANTINE, Site, Store};
use crate::tasks::{Clock, Task};
use crate::text::escape;
use crate::unfinished::Leftovers;

/// With more data files missing than this, the store is taken for half copied and not for damaged.
const MAX_MISSING_FILES: usize = 100;

/// A file that failed verification and was tombstoned.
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
    pub dropped: Vec<Dropped>,
    pub unfinished: Unfinished,
    pub took: Duration,
}

impl Engine {
    /// Opens the store at `path`. An error leaves an existing store as it was.
    pub fn open(path: &Path, options: Options) -> Result<Self, StoreError> {
        check_options(&options)?;
        Self::open_at(Site::lock(path, &options)?, options)
    }

    /// Opens the store on any disk. The caller keeps others away from it.
    pub fn open_on(disk: Arc<dyn Disk>, options: Options) -> Result<Self, StoreError> {
        Self::open_at(Site::of(disk), options)
    }

    fn open_at(site: Site, mut options: Options) -> Result<Self, StoreError> {
        let (started, clock) = (Instant::now(), Clock::new(options.manual));
        let store = Store::open(site, &options, clock.now())?;
        let mut replayed = replay(&store, &options)?;
        if replayed.end.torn && options.strict {
            return Err(StoreError::TornTail { store: store.label });
        }
        let policy = replayed
            .catalog
            .live()
            .volume(VolumeId::MAIN)
            .map(|main| main.policy)
            .unwrap_or_default();
        if options.cache_bytes.is_some() && !policy.cache {
            return Err(StoreError::NotACache { store: store.label });
        }

        let codec = Codec::new(&store.identity, replayed.catalog.reservations());
        let inventory = Inventory::take(&store)?;
        let missing = replayed.catalog.blobs().files().filter(|id| !inventory.has(*id)).count();
        if missing > MAX_MISSING_FILES && !policy.cache {
            return Err(store.incomplete(format!("{missing} data files are missing")));
        }
        let frozen = replayed.catalog.freeze();
        let faults = inventory.verify(&store, &codec, &frozen, &options)?;
        let casualties = Casualty::list(&frozen, &faults);
        drop(frozen);

        let leftovers = Leftovers::find(&replayed.catalog, clock.now());
        let paths = leftovers.items().iter().map(|item| item.path.to_vec()).collect();
        let mut recovery = Recovery {
            created: store.created,
            replayed_records: replayed.records,
            torn_tail: replayed.end.torn,
            passed_over: std::mem::take(&mut replayed.passed_over),
            unpublished_files: replayed.loose().count() as u64,
            verified_bytes: match options.verify {
                Verify::Mount => replayed.catalog.blobs().total().stored_bytes,
                Verify::Read => 0,
            },
            dropped: casualties.iter().filter_map(Casualty::dropped).collect(),
            unfinished: Unfinished { paths, failure: None },
            took: started.elapsed(),
        };
        // The copies go first: each is whole only while the file that it lies over is there.
        let mut records: Vec<Record> = leftovers.tombstones().collect();
        records.extend(casualties.iter().filter_map(Casualty::tombstone));
        records.extend(replayed.loose().map(|inode| match replayed.catalog.live().name(inode) {
            Some(_) => Record::Purge { snapshot: None, inode },
            // A folder can be nameless too, and only files are purged.
            None => Record::Drop { inode },
        }));
        if let Some(bytes) = options.cache_bytes.filter(|bytes| Some(*bytes) != policy.limit_bytes)
        {
            let policy = Policy { limit_bytes: Some(bytes), ..policy };
            records.push(Record::SetPolicy { volume: VolumeId::MAIN, policy });
        }
        let feed_bytes = options.feed_bytes.filter(|bytes| *bytes != replayed.catalog.feed_bytes());
        records.extend(feed_bytes.map(|bytes| Record::SetFeedBytes { bytes }));

        let catalog = &replayed.catalog;
        options.whole_files |=
            options.whole_files_always.unwrap_or(WHOLE_FILES_ALWAYS.get(catalog).is_some());

        // Nothing has been written so far, but to make a new store.
        if !store.created && !store.header.is_whole_on(&*store.disk) {
            log::warn!("one copy of the header is damaged; `keelfs check --repair` mends it");
        }
        let quarantine = Quarantine::open(&*store.disk);
        if !options.read_only {
            quarantine.tidy(&*store.disk);
            let damaged = casualties.into_iter().filter_map(Casualty::into_file);
            let damaged = Description::new(damaged, catalog.reservations(), clock.now());
            if !damaged.manifest.items.is_empty() {
                let kept = quarantine.keep_damaged(&store, &damaged, &[]);
                kept.map_err(store.failed("quarantine the damaged files"))?;
            }
            if !leftovers.items().is_empty() {
                let kept = leftovers.keep(&store, &quarantine);
                recovery.unfinished.failure = kept.err().map(|error| cause(&error));
            }
            if let Some(always) = options.whole_files_always {
                let value = always.then_some(());
                let setting = WHOLE_FILES_ALWAYS.prepare(&store, catalog, value, clock.now());
                records.extend(setting.map_err(store.failed("remember --whole-files"))?);
            }
            if replayed.end.torn {
                store.ensure_folder(QUARANTINE).map_err(store.failed("make the quarantine"))?;
            }
        }
        let cache_bytes = options.cache_bytes.or(policy.limit_bytes);
        let engine = Self::assemble(
            (store, quarantine),
            options,
            (clock, codec),
            replayed,
            &inventory,
            cache_bytes,
            recovery,
        )?;
        engine.start(records).inspect_err(|_| engine.tasks.stop())?;
        Ok(engine)
    }

    fn assemble(
        (store, quarantine): (Store, Quarantine),
        options: Options,
        (clock, codec): (Clock, Codec),
        Replayed { catalog, checkpoint, end, .. }: Replayed,
        inventory: &Inventory,
        cache_bytes: Option<u64>,
        recovery: Recovery,
    ) -> Result<Self, StoreError> {
        let disk_bytes = store.disk.space().map_err(store.failed("measure the disk"))?.total_bytes;
        let geometry = Store::geometry(&options, disk_bytes, cache_bytes);
        let position = end.position;
        let resume = || Log::resume(store.vital_disk.clone(), &store.log_config(), end);
        let log =
            (!options.read_only).then(resume).transpose().map_err(store.failed("open the log"))?;
        let journal = Journal::new(log.as_ref().map_or(position, Log::position));

        let used = inventory.files.iter().map(|(id, _)| *id).chain(catalog.blobs().files());
        let next_file = used
            .chain(quarantine.last_data_file())
            .max()
            .map_or(FileId(1), |last| FileId(last.0 + 1));
        let files =
            DataFiles::new(store.disk.clone(), next_file, if options.manual { 2 } else { 16 });
        let (memory, staging, metrics) = Default::default();
        let context = Arc::new(Context {
            store,
            quarantine,
            options,
            geometry,
            clock,
            codec,
            files,
            memory,
            staging,
            metrics,
        });
        let mark = CheckpointMark::of(&checkpoint, !recovery.passed_over.is_empty());
        let data = DataSet::of(&inventory.files, next_file);
        Ok(Self(Arc::new(Core {
            closing: Default::default(),
            setting_aside: Default::default(),
            collector: Default::default(),
            evictor: Default::default(),
            checkpoints: Checkpoints { newest: checkpoint, failed_at: None }.into(),
            pack_stage: Default::default(),
            segments: log.as_ref().map(Log::segments),
            log: log.into(),
            state: State::new(context.clone(), catalog, journal, mark, data).into(),
            context,
            log_grew: Default::default(),
            tasks: Default::default(),
            listeners: Default::default(),
            recovery,
        })))
    }

    /// Logs what recovery decided, and starts the background tasks.
    fn start(&self, records: Vec<Record>) -> Result<(), StoreError> {
        let (store, read_only) = (&self.context.store, self.options().read_only);
        self.recovery
            .passed_over
            .iter()
            .for_each(|why| log::warn!("{why}; using an older checkpoint"));
        if self.recovery.torn_tail && !read_only {
            log::warn!("cut a torn write off the end of the log; a copy is in quarantine/");
        }
        for Dropped { path, why } in &self.recovery.dropped {
            log::error!("dropped {}: {why}", escape(path));
        }
        for record in records {
            let mut state = self.lock();
            let applied = if read_only { state.catalog.apply(&record) } else { state.log(record) };
            applied.map_err(|why| store.damaged(format!("recovery cannot finish, as {why}")))?;
        }
        if read_only {
            return Ok(());
        }
        let _leftover = Checkpoint::discard_unfinished(store);
        self.refill_reserve();
        let reserved = self.lock().reserve_blob_ids();
        let lsn = self.lock().journal.last;
        if reserved.and_then(|()| self.make_durable(lsn)).is_err() {
            let why = store.latch.reason().unwrap_or("the blob ids are used up").to_owned();
            return Err(store.failed("start the log")(std::io::Error::other(why)));
        }
        if !self.options().manual {
            self.start_threads().map_err(store.failed("start a thread"))?;
        }
        self.lock().wake_collector();
        self.tasks.raise(Task::Evict);
        Ok(())
    }
}

fn check_options(options: &Options) -> Result<(), StoreError> {
    if options.memory_bytes < Options::MIN_MEMORY_BYTES {
        return Err(StoreError::refused("use so little memory", "the least is 1 MiB"));
    }
    if options.cache_bytes.is_some_and(|bytes| bytes < Options::MIN_CACHE_BYTES) {
        return Err(StoreError::refused("make a cache of that size", "the least is 1 MiB"));
    }
    Ok(())
}
