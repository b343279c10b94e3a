//! Bringing blobs from the replica onto the disk: cold ones, and sound copies of damaged ones.
//!
//! Blobs travel in *flights*. Whoever needs one first fetches it, and others wait for that. Reads are
//! served from its memory until it is in a data file and a record has moved its blobs there.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use keelfs_blobs::{Copier, Placement};
use keelfs_catalog::{Blob, BlobId, Record};
use keelfs_remote::{Error, Result};
use lru::LruCache;
use parking_lot::Mutex;

use super::Shipper;
use super::read_ahead::{Run, Source};
use crate::error::cause;
use crate::maps::Map;
use crate::progress::Progress;
use crate::replica::{Copies, Finder};
use crate::state::blob_bytes;
use crate::tasks::Task;
use crate::workers::{Core, STRIDE};

/// A read of cold data fails once the replica has been out of reach for this long.
const PATIENCE: Duration = Duration::from_secs(20);
const RETRY_AFTER: Duration = Duration::from_millis(500);
const MOST_RUNS: NonZero<usize> = NonZero::new(64).unwrap();

struct Flight {
    /// As the disk has them, or lacks them.
    blobs: Vec<(BlobId, Blob)>,
    landed: OnceLock<Result<Copies>>,
}

struct Air {
    by_blob: Map<BlobId, Arc<Flight>>,
    /// For [`Task::Fetch`].
    queue: VecDeque<Arc<Flight>>,
    /// Those that the disk has not taken, as on a read-only mount. They stay while there is memory.
    grounded: VecDeque<Arc<Flight>>,
    bytes: u64,
    /// Each by the blob whose read has it go on.
    runs: LruCache<BlobId, Run>,
}

impl Air {
    fn remove(&mut self, flight: &Flight) {
        flight.blobs.iter().for_each(|(id, _)| drop(self.by_blob.remove(id)));
        self.bytes -= blob_bytes(&flight.blobs);
    }

    /// Absent if all of `blobs` are in the air already.
    fn add(&mut self, mut blobs: Vec<(BlobId, Blob)>) -> Option<Arc<Flight>> {
        blobs.sort_unstable_by_key(|(id, _)| *id);
        blobs.dedup_by_key(|(id, _)| *id);
        blobs.retain(|(id, _)| !self.by_blob.contains_key(id));
        self.bytes += blob_bytes(&blobs);
        let flight = Arc::new(Flight { blobs, landed: OnceLock::new() });
        self.by_blob.extend(flight.blobs.iter().map(|(id, _)| (*id, flight.clone())));
        Some(flight).filter(|it| !it.blobs.is_empty())
    }
}

pub(crate) struct Fetcher {
    core: Arc<Core>,
    finder: Arc<Finder>,
    /// Absent on a read-only mount and in a follower.
    shipper: Option<Arc<Shipper>>,
    air: Mutex<Air>,
    /// Spares a store that has no cold data the lock.
    has_runs: AtomicBool,
    /// When the failures began, and the last of them.
    outage: Mutex<Option<(Instant, Instant, Error)>>,
}

impl Fetcher {
    pub(crate) fn new(core: Arc<Core>, finder: Arc<Finder>, shipper: Option<Arc<Shipper>>) -> Self {
        let (by_blob, queue, grounded, bytes) = Default::default();
        let air = Air { by_blob, queue, grounded, bytes, runs: LruCache::new(MOST_RUNS) };
        Self {
            core,
            finder,
            shipper,
            air: air.into(),
            has_runs: false.into(),
            outage: Mutex::default(),
        }
    }

    pub(crate) fn finder(&self) -> &Finder {
        &self.finder
    }

    /// What flights may take of memory.
    fn budget_bytes(&self) -> u64 {
        self.core.options().memory_bytes / 2
    }

    /// A run fetches this much ahead at most, in up to eight flights.
    fn most_ahead_bytes(&self) -> u64 {
        (self.budget_bytes() / 2).min(self.core.options().local_limit().unwrap_or(u64::MAX) / 8)
    }

    fn flights_of(&self, mut blobs: &[(BlobId, Blob)]) -> Vec<Vec<(BlobId, Blob)>> {
        let most_bytes = (self.most_ahead_bytes() / 8).max(self.core.context.geometry.blob_bytes);
        std::iter::from_fn(|| {
            let starts = blobs
                .iter()
                .scan(0, |at, (_, it)| Some(std::mem::replace(at, *at + u64::from(it.len))));
            let count = starts.take_while(|start| *start < most_bytes).count();
            blobs.split_off(..count).filter(|some| !some.is_empty()).map(<[_]>::to_vec)
        })
        .collect()
    }

    /// A blob's copy, if it is in memory.
    pub(crate) fn landed(&self, id: BlobId) -> Option<(Blob, Bytes)> {
        self.air.lock().by_blob.get(&id)?.landed.get()?.as_ref().ok()?.get(&id).cloned()
    }

    /// Has more fetched if a read has caught up with a run. It never waits.
    pub(crate) fn note_read(&self, blobs: impl Iterator<Item = BlobId>) {
        for id in blobs.filter(|_| self.has_runs.load(Relaxed)) {
            let Some(mut run) = self.air.lock().runs.pop(&id) else { continue };
            run.grow(self.most_ahead_bytes());
            let mut ahead = run.take(&self.core.state.read().catalog);
            let first = ahead.iter().map(|(id, _)| *id).find(|first| *first != id);
            let next = first.or_else(|| run.peek(&self.core.state.read().catalog));
            ahead.retain(|(_, blob)| blob.place.is_cold());
            let mut air = self.air.lock();
            next.map(|next| air.runs.put(next, run));
            for blobs in self.flights_of(&ahead) {
                let flight =
                    self.has_room(&mut air, blob_bytes(&blobs)).then(|| air.add(blobs)).flatten();
                air.queue.extend(flight);
            }
            self.core.tasks.raise(Task::Fetch);
        }
    }

    fn has_room(&self, air: &mut Air, bytes: u64) -> bool {
        while air.bytes + bytes > self.budget_bytes()
            && let Some(oldest) = air.grounded.pop_front()
        {
            air.remove(&oldest);
        }
        air.bytes + bytes <= self.budget_bytes()
    }

    /// A sound copy of a blob that is cold or damaged, for a read that came at `since`.
    pub(crate) fn get(
        &self,
        (id, blob): (BlobId, Blob),
        at: Source,
        since: Instant,
    ) -> Result<Option<(Blob, Bytes)>> {
        let known = self.air.lock().by_blob.get(&id).cloned();
        let mut blobs = vec![(id, blob)];
        if known.is_none() && blob.place.is_cold() {
            let (mut run, state) = (Run::new(at, (id, blob)), self.core.state.read());
            let near = run.take(&state.catalog);
            let next = near.first().map(|(id, _)| *id).or_else(|| run.peek(&state.catalog));
            drop(state);
            blobs.extend(near.into_iter().filter(|(_, blob)| blob.place.is_cold()));
            next.map(|next| self.air.lock().runs.put(next, run));
            self.has_runs.store(true, Relaxed);
        }
        let mut air = self.air.lock();
        let has_room = self.has_room(&mut air, blob_bytes(&blobs));
        let (flight, is_own) = match known.or_else(|| air.by_blob.get(&id).cloned()) {
            Some(flight) => (flight, false),
            None => (air.add(blobs).expect("the blob is not in the air"), true),
        };
        drop(air);
        let copy = self
            .land(&flight, since)
            .as_ref()
            .map(|copies| copies.get(&id).cloned())
            .map_err(Clone::clone);
        // The reader need not wait for the disk, unless memory is short. A mend is done when it is told of.
        if is_own && has_room && blob.place.is_cold() && copy.is_ok() {
            self.air.lock().queue.push_front(flight);
            self.core.tasks.raise(Task::Fetch);
        } else if is_own {
            self.keep(flight);
        }
        copy
    }

    /// Fetches and keeps the oldest flight that no reader has asked for. False if there is none.
    pub(crate) fn fetch_next(&self) -> bool {
        let mut air = self.air.lock();
        let Some(flight) = air.queue.pop_front() else { return false };
        if !air.queue.is_empty() {
            self.core.tasks.raise(Task::Fetch);
        }
        drop(air);
        self.land(&flight, Instant::now());
        self.keep(flight);
        true
    }

    /// Brings blobs onto the disk, and calls `between` after each flight. Returns how many the replica
    /// has no sound copy of.
    pub(crate) fn bring(
        &self,
        blobs: &[(BlobId, Blob)],
        progress: &Progress,
        between: impl Fn() + Sync,
    ) -> Result<usize> {
        progress.report(blob_bytes(blobs), 0)?;
        let lost = self.finder.link.replica.transfer(&self.flights_of(blobs), |blobs| {
            let copies = self.fetch(blobs, Instant::now())?;
            self.write(blobs, &copies).map_err(|error| {
                Error::Local(format!("cannot write a data file: {}", cause(&error)))
            })?;
            between();
            progress.report(0, blob_bytes(blobs)).map(|()| blobs.len() - copies.len())
        });
        Ok(lost?.into_iter().sum())
    }

    fn land<'a>(&self, flight: &'a Flight, since: Instant) -> &'a Result<Copies> {
        flight.landed.get_or_init(|| self.fetch(&flight.blobs, since))
    }

    /// Cold blobs are asked for until the replica has failed for [`PATIENCE`], and others once. An attempt
    /// that has failed after `since` or just before counts too, since the kernel asks twice.
    fn fetch(&self, blobs: &[(BlobId, Blob)], since: Instant) -> Result<Copies> {
        let (core, is_cold) = (&*self.core, blobs.iter().any(|(_, blob)| blob.place.is_cold()));
        let is_hopeless =
            |began: Instant| !is_cold || began.elapsed() >= PATIENCE || core.tasks.is_stopping();
        loop {
            let (started, outage) = (Instant::now(), self.outage.lock().clone());
            if let Some((.., error)) = outage.filter(|(began, last, _)| {
                *last + RETRY_AFTER > since && is_hopeless(*began) && !core.options().manual
            }) {
                return Err(error);
            }
            let owner = self.shipper.as_ref().and_then(|it| it.ownership.owner());
            let fetched = self.finder.fetch(core.blob_reader.codec(), owner, blobs);
            let mut outage = self.outage.lock();
            let began = outage
                .take()
                .filter(|(_, last, _)| started < *last + PATIENCE)
                .map_or(started, |it| it.0);
            let error = match fetched {
                Err(error) => outage.insert((began, Instant::now(), error)).2.clone(),
                Ok(copies) => {
                    core.context
                        .metrics
                        .fetched_bytes
                        .inc_by(copies.values().map(|(_, it)| it.len() as u64).sum());
                    return Ok(copies);
                }
            };
            drop(outage);
            if core.options().manual || is_hopeless(began) {
                return Err(error);
            }
            std::thread::sleep(RETRY_AFTER);
        }
    }

    fn keep(&self, flight: Arc<Flight>) {
        // While nothing can leave the disk, reads are not to fill it.
        let is_stuck = self.shipper.as_ref().is_some_and(|it| !it.is_working())
            && flight.blobs.iter().all(|(_, blob)| blob.place.is_cold())
            && self.core.state.read().has_excess();
        let stays = flight.landed.get().into_iter().flatten().any(|copies| {
            let written = if is_stuck { Ok(false) } else { self.write(&flight.blobs, copies) };
            let is_on_disk =
                written.inspect_err(|error| log::debug!("cannot keep what was fetched: {error}"));
            // A blob that it lacks is to be asked for again.
            !is_on_disk.unwrap_or(false) && copies.len() == flight.blobs.len()
        });
        let mut air = self.air.lock();
        if stays { air.grounded.push_back(flight) } else { air.remove(&flight) }
    }

    /// Writes the copies of those of `blobs` that the catalog still has as they are there, and logs their
    /// new places. False if it has let go of any.
    fn write(&self, blobs: &[(BlobId, Blob)], copies: &Copies) -> std::io::Result<bool> {
        let core = &*self.core;
        let catalog = {
            let state = core.state.read();
            state.require_upkeep().map(|()| state.catalog.freeze())?
        };
        let wanted = Vec::from_iter(blobs.iter().filter(|(id, blob)| {
            catalog.blob(*id).is_some_and(|(now, _)| now.place == blob.place)
        }));
        let is_any_gone = blobs.iter().any(|(id, _)| catalog.blob(*id).is_none());
        drop(catalog);
        let lend = |work: &mut dyn FnMut(&mut Placement)| work(&mut core.state.hold().placement);
        let mut copier = Copier::new(
            &core.blob_writer,
            &*core.folder.disk,
            &lend,
            core.context.geometry.copy_sizes(),
        );
        let (mut moves, mut mended) = (Vec::new(), 0);
        let written = wanted.into_iter().try_for_each(|(id, found)| {
            let Some((copy, stored)) = copies.get(id) else { return Ok(()) };
            mended += u64::from(!found.place.is_cold());
            copier.add_stored(stored).map(|place| moves.push((*id, Blob { place, ..*copy })))
        });
        let written = written
            .and_then(|()| copier.finish())
            .and_then(|_| core.folder.prepare_for_moves(&moves));
        written.inspect_err(|_| core.state.hold().wake_collector())?;
        for moves in moves.chunks(core.context.geometry.record_items.min(STRIDE)) {
            let mut state = core.state.stride();
            state.require_upkeep()?;
            state.log(Record::moving(moves)).expect("no move is refused");
            state.offload_if_due();
        }
        core.context.metrics.mended_blobs.inc_by(mended);
        core.context.metrics.checksum_failures.inc_by(mended);
        Ok(!is_any_gone)
    }
}
