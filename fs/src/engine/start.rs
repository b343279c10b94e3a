//! Opening a store: recovery, and then an engine around what that found.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use keelfs_blobs::{BlobWriter, Placement};
use keelfs_catalog::Record;
use keelfs_wal::{Disk, Log};

use super::{Engine, Following, Parts};
use crate::clock::Clock;
use crate::context::Context;
use crate::error::StoreError;
use crate::folder::{self, Checkpoint, Site, StoreFolder};
use crate::history::Retention;
use crate::options::{Durability, Options};
use crate::recovery::{
    Dropped, Recovered, Replayed, begin_following, main_policy, next_file, recover,
};
use crate::replica::{Finder, failed, require_room_for_new_store};
use crate::settings::{COMPRESS_FROM, LOCAL_BYTES, WHOLE_FILES_ALWAYS};
use crate::state::{CheckpointMark, Outgoing, State, StateLock};
use crate::tasks::{Task, Tasks};
use crate::text::escape;
use crate::workers::{
    Checkpointer, Collector, Committer, Core, Evictor, Fetcher, Offloader, Quarantiner, Shipper,
};

/// Unless it is given a size, history takes one part in this many of the disk at most.
const HISTORY_SHARE: u64 = 4;

impl Engine {
    /// Opens the store at `path`. An error leaves an existing store as it was.
    pub fn open(path: &Path, options: Options) -> Result<Self, StoreError> {
        check_options(&options)?;
        let is_new = std::fs::read_dir(path).map_or(true, |mut names| names.next().is_none());
        if is_new && options.is_follower() {
            return Self::follow_at(
                || Site::lock(path, &Options { read_only: false, ..options.clone() }),
                None,
                &options,
            );
        }
        if is_new {
            options.require_fit(options.cache_bytes.is_some())?;
            if options.create && !options.read_only {
                require_room_for_new_store(&options)?;
            }
        }
        Self::open_at(Site::lock(path, &options)?, options)
    }

    /// Opens the store on any disk. The caller keeps others away from it.
    pub fn open_on(disk: Arc<dyn Disk>, options: Options) -> Result<Self, StoreError> {
        Self::open_at(Site::of(disk), options)
    }

    /// `known` is what the folder has followed so far.
    fn follow_at(
        lock: impl FnOnce() -> Result<Site, StoreError>,
        known: Option<folder::Following>,
        options: &Options,
    ) -> Result<Self, StoreError> {
        options.require_fit_for_follower()?;
        let address = match (options.follow.clone().flatten(), known.clone()) {
            (Some(given), known)
                if known.as_ref().is_none_or(|it| !it.address.has_url_of(&given)) =>
            {
                given
            }
            (_, known) => known.expect("it is given or known").address,
        };
        let local_bytes = options
            .local_bytes
            .unwrap_or(known.map(|it| it.local_bytes))
            .unwrap_or(Options::DEFAULT_LOCAL_BYTES);
        let clock = Clock::new(options.manual);
        let recovered = begin_following(lock, (&address, local_bytes), options, &clock)?;
        let (follow, local_bytes) = (Some(Some(address)), Some(Some(local_bytes)));
        let options =
            Options { follow, local_bytes, read_only: false, whole_files: true, ..options.clone() };
        let engine = Self::assemble(recovered, options, clock)?;
        engine.start(Vec::new()).inspect_err(|_| engine.tasks.stop()).map(|()| engine)
    }

    fn open_at(site: Site, mut options: Options) -> Result<Self, StoreError> {
        match (folder::Following::read(&site), &options.follow) {
            (Some(_), Some(None)) => {
                folder::Following::end(&*site.disk).map_err(site.failed("empty the folder"))?
            }
            (Some(known), None) => return Self::follow_at(|| Ok(site), Some(known?), &options),
            (known, Some(Some(_))) => {
                folder::Following::require_usable(&site)?;
                return Self::follow_at(|| Ok(site), known.and_then(Result::ok), &options);
            }
            (None, None | Some(None)) => {}
        }
        let clock = Clock::new(options.manual);
        let mut recovered = recover(site, &options, &clock)?;
        let (catalog, folder) = (&mut recovered.replayed.catalog, &recovered.folder);
        options.whole_files |=
            options.whole_files_always.unwrap_or(WHOLE_FILES_ALWAYS.get(catalog).is_some());
        let local_bytes = options.local_bytes.unwrap_or(LOCAL_BYTES.get(catalog));
        options.local_bytes = Some(local_bytes.filter(|_| recovered.link.is_some()));
        options.compress.get_or_insert(COMPRESS_FROM.get(catalog).is_some());
        let retention = Retention::in_force(catalog, &options)?;
        options.history_seconds = Some(retention.map(|it| it.seconds));
        options.history_bytes = Some(retention.and_then(|it| it.bytes));
        let mut records = std::mem::take(&mut recovered.records);
        if options.read_only {
            // They change what is served, and leave the disk alone.
            let applied = records.drain(..).try_for_each(|record| catalog.apply(&record));
            applied.map_err(|why| folder.damaged(format!("recovery cannot finish, as {why}")))?;
        }
        let engine = Self::assemble(recovered, options, clock)?;
        engine.start(records).inspect_err(|_| engine.tasks.stop())?;
        Ok(engine)
    }

    fn assemble(
        recovered: Recovered,
        mut options: Options,
        clock: Clock,
    ) -> Result<Self, StoreError> {
        let Recovered {
            folder,
            quarantine,
            blob_reader,
            inventory,
            replayed,
            link,
            follower,
            report,
            kept,
            ..
        } = recovered;
        let Replayed { catalog, checkpoint, end, .. } = replayed;
        let disk_bytes =
            folder.disk.space().map_err(folder.failed("measure the disk"))?.total_bytes;
        let default_bytes = options.history_seconds.flatten().map(|_| disk_bytes / HISTORY_SHARE);
        options.history_bytes = Some(options.history_bytes.flatten().or(default_bytes));
        let cache_bytes = options.cache_bytes.or(main_policy(&catalog).limit_bytes);
        let geometry = StoreFolder::geometry(&options, disk_bytes, cache_bytes);
        let geometry = options
            .local_limit()
            .filter(|_| options.geometry.is_none())
            .map_or(geometry, |it| geometry.within(it));

        let position = end.position;
        let resume = || Log::resume(folder.vital_disk.clone(), &folder.log_config(), end);
        let log =
            (!options.read_only).then(resume).transpose().map_err(folder.failed("open the log"))?;
        let position = log.as_ref().map_or(position, Log::position);

        let next_file = next_file(&inventory, &catalog, &quarantine);
        let placement =
            Placement::new(&inventory, next_file, folder.tag_bytes(), geometry.file_bytes);
        let (blob_reader, memory) = (Arc::new(blob_reader), Arc::default());
        let made_ahead = if options.manual { 2 } else { 16 };
        let blob_writer =
            BlobWriter::new(blob_reader.clone(), Arc::clone(&memory), next_file, made_ahead);

        let tick =
            Duration::from_millis(if options.durability == Durability::Async { 400 } else { 50 });
        let (latch, marks, metrics) =
            (folder.latch.clone(), folder.marks.clone(), crate::metrics::Metrics::default());
        let context = Arc::new(Context { options, geometry, clock, latch, marks, memory, metrics });
        let is_last_resort = !report.passed_over.is_empty();
        let mark = CheckpointMark::new(checkpoint, is_last_resort, folder.header.segment_bytes);
        let mut state = State::new(context.clone(), (catalog, position), mark, placement);
        let ships_to = link.clone().filter(|_| !context.options.read_only && follower.is_none());
        state.outgoing = ships_to.as_ref().map(|link| {
            Outgoing::new(
                &state.catalog,
                position.last_lsn(),
                2 * link.replica.sizes().checkpoint_bytes,
            )
        });
        state.damage.replace(kept);
        state.damage.set_last_scrub(folder.last_scrub());
        context.metrics.checksum_failures.inc_by(report.damaged_blobs);
        context.metrics.mended_blobs.inc_by(report.mended_blobs);
        quarantine.measure_torn_tails(&*folder.disk);
        let tasks = Arc::new(Tasks::default());
        let state = StateLock::new(state, tasks.clone(), tick);
        let core =
            Arc::new(Core { state, context, folder, quarantine, blob_reader, blob_writer, tasks });

        let committer = Arc::new(Committer::new(core.clone(), log));
        let collector = Arc::new(Collector::new(core.clone(), committer.clone()));
        let finder = link.map(|link| Arc::new(Finder::new(link)));
        let shipper = finder.clone().filter(|_| ships_to.is_some());
        let shipper =
            shipper.map(|finder| Arc::new(Shipper::new(core.clone(), committer.clone(), finder)));
        let offloads = core.options().local_limit().is_some() && !core.options().read_only;
        let parts = Arc::new(Parts {
            following: finder.clone().zip(follower).map(|(finder, (follower, index))| {
                finder.learn(|known| *known = index);
                Following::new(finder, follower)
            }),
            fetcher: finder.map(|finder| Fetcher::new(core.clone(), finder, shipper.clone())),
            offloader: offloads
                .then(|| Offloader::new(core.clone(), collector.clone(), shipper.clone())),
            shipper,
            remote_reads: Default::default(),
            checkpointer: Checkpointer::new(core.clone(), committer.clone(), checkpoint),
            quarantiner: Quarantiner::new(core.clone(), committer.clone(), collector.clone()),
            evictor: Evictor::new(core.clone()),
            core,
            committer,
            collector,
            listeners: Default::default(),
            recovery: report,
            closing: Default::default(),
            commands: Default::default(),
        });
        Ok(Self { parts, caller: None })
    }

    /// Logs what recovery decided, and starts the background tasks.
    fn start(&self, records: Vec<Record>) -> Result<(), StoreError> {
        let (folder, read_only) = (&self.folder, self.options().read_only);
        for why in &self.recovery.passed_over {
            log::warn!("{why}; using an older checkpoint");
        }
        if self.recovery.torn_tail && !read_only {
            log::warn!("cut a torn write off the end of the log; a copy is in quarantine/");
        }
        for Dropped { path, why } in &self.recovery.dropped {
            log::error!("dropped {}: {why}", escape(path));
        }
        for Dropped { path, why } in &self.recovery.kept {
            log::error!("{} is damaged: {why}", escape(path));
        }
        if let (Some(fetcher), Some(why)) = (&self.fetcher, &self.recovery.replica_obstacle) {
            log::warn!("{}", failed(&fetcher.finder().link.address)(why.as_str()));
        }
        if read_only {
            return self.start_threads().map_err(folder.failed("start a thread"));
        }
        let mut state = self.lock();
        let logged = records.into_iter().try_for_each(|record| state.log(record));
        let State { history, catalog, .. } = &mut *state;
        history.count_again(catalog.live());
        drop(state);
        logged.map_err(|why| folder.damaged(format!("recovery cannot finish, as {why}")))?;
        let _leftover = Checkpoint::discard_unfinished(folder);
        self.refill_reserve();
        let reserved = if self.options().is_follower() { Ok(()) } else { self.reserve_blob_ids() };
        let last = self.state.read().journal.last();
        if reserved.and_then(|()| self.committer.make_durable(last)).is_err() {
            let why = folder.latch.reason().unwrap_or("the blob ids are used up").to_owned();
            return Err(folder.failed("start the log")(std::io::Error::other(why)));
        }
        self.start_threads().map_err(folder.failed("start a thread"))?;
        self.lock().wake_collector();
        self.sweep_leftovers();
        [Task::Evict, Task::Offload, Task::Follow, Task::Calendar]
            .into_iter()
            .for_each(|task| self.tasks.raise(task));
        Ok(())
    }
}

fn check_options(options: &Options) -> Result<(), StoreError> {
    if options.memory_bytes < Options::MIN_MEMORY_BYTES {
        return Err(StoreError::refused("use so little memory", "the least is 1 MiB"));
    }
    if options.catalog_memory_bytes < Options::MIN_MEMORY_BYTES {
        return Err(StoreError::refused("bound the catalog so tightly", "the least is 1 MiB"));
    }
    if options.local_limit().is_some_and(|bytes| bytes < Options::MIN_LOCAL_BYTES) {
        return Err(StoreError::refused("use so small a local size", "the least is 16 MiB"));
    }
    if options.history_seconds.flatten() == Some(0) || options.history_bytes.flatten() == Some(0) {
        return Err(StoreError::refused("keep so little history", "--history off ends it"));
    }
    if options.cache_bytes.is_some_and(|bytes| bytes < Options::MIN_CACHE_BYTES) {
        return Err(StoreError::refused("make a cache of that size", "the least is 1 MiB"));
    }
    Ok(())
}
