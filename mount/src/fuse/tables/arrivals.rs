//! Putting a request after the RELEASEs of the closes that came before it.
//!
//! `close` queues a RELEASE and returns, so the closer's next request can overtake it on another
//! thread. But the kernel numbers requests as it queues them, and hands them out in that order. So
//! a number that has been skipped is in the hands of another thread, which is about to note it.
//!
//! In two cases the kernel holds a RELEASE back, and it gets a later number: while its background
//! queue is full, and while the handle is being read ahead. Nothing says that one is held back, so
//! those two waits go by time, and happen only just after a burst of closes or a read.

use std::time::{Duration, Instant};

use fuser::{FileHandle, Request};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::fuse::crew::{expect_a_wait, have_all_arrived, note_arrival};

/// Odd numbers are for interrupts.
const ID_STEP: u64 = 2;
/// A request never arrives if its process is killed while it is queued, or if fuser answers it. As a
/// rule that shows at once, since no other thread listens. Otherwise it is given up after this.
const ARRIVES_WITHIN: Duration = Duration::from_millis(250);
/// Far more than there are request threads.
const MAX_SKIPPED: u64 = 256;
/// How soon a RELEASE that was held back follows the reply that it waited for.
const FOLLOWS_WITHIN: Duration = Duration::from_millis(20);
/// Each RELEASE has had an open, so only a burst of closes makes them most of the latest requests.
const BURST: u32 = crate::fuse::negotiation::MAX_BACKGROUND_REQUESTS as u32 * 3 / 4;

#[derive(Default)]
struct Seen {
    highest: Option<u64>,
    /// Numbers below the highest that have not arrived, and when to give up on each.
    skipped: Vec<(u64, Instant)>,
    /// RELEASEs that have arrived and are being handled.
    releasing: Vec<u64>,
    /// A bit for each of the latest requests, set for a RELEASE.
    latest_kinds: u64,
    /// When the latest burst of RELEASEs counts as over.
    burst_ends: Option<Instant>,
    reading: Vec<(u64, FileHandle)>,
    /// Handles whose reads were just answered, and until when their RELEASE may follow.
    just_read: Vec<(FileHandle, Instant)>,
}

#[derive(Default)]
pub struct Arrivals {
    seen: Mutex<Seen>,
    changed: Condvar,
    /// Held by the one request that waits on a read, so that pollers cannot take every thread.
    awaiting_reads: Mutex<()>,
}

/// A RELEASE counts as handled once this is dropped.
pub struct Releasing<'a>(&'a Arrivals, u64, Option<FileHandle>);

/// A READ counts as answered once this is dropped. No one waits here for one that needs the replica.
pub struct Reading<'a>(&'a Arrivals, u64, FileHandle);

impl Drop for Releasing<'_> {
    fn drop(&mut self) {
        let Self(arrivals, id, handle) = *self;
        let mut seen = arrivals.seen.lock();
        seen.releasing.retain(|other| *other != id);
        seen.reading.retain(|(_, other)| Some(*other) != handle);
        seen.just_read.retain(|(other, _)| Some(*other) != handle);
        if seen.latest_kinds.count_ones() >= BURST {
            seen.burst_ends = Some(Instant::now() + FOLLOWS_WITHIN);
        }
        arrivals.changed.notify_all();
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        let Self(arrivals, id, handle) = *self;
        let (mut seen, now) = (arrivals.seen.lock(), Instant::now());
        // It is gone already if the RELEASE has been handled.
        if let Some(at) = seen.reading.iter().position(|(other, _)| *other == id) {
            seen.reading.swap_remove(at);
            seen.just_read.retain(|(other, due)| *other != handle && *due > now);
            seen.just_read.push((handle, now + FOLLOWS_WITHIN));
            arrivals.changed.notify_all();
        }
    }
}

impl Arrivals {
    /// Every callback starts with this, or with one of the next two.
    pub fn note(&self, request: &Request) {
        drop(self.arrive(request.request_id().0, false));
    }

    pub fn note_read(&self, request: &Request, handle: FileHandle) -> Reading<'_> {
        self.begin_read(request.request_id().0, handle)
    }

    /// A folder's release names no handle here. It only takes a place in the kernel's queue.
    pub fn note_release(&self, request: &Request, file: Option<FileHandle>) -> Releasing<'_> {
        self.begin_release(request.request_id().0, file)
    }

    /// Returns once each RELEASE that was queued before `request` has been handled. The caller must
    /// hold nothing that a RELEASE needs.
    pub fn await_earlier_releases(&self, request: &Request) {
        self.await_releases_before(request.request_id().0, &|| true);
    }

    /// The same, but only for as long as `is_due` says that a RELEASE which matters may be coming.
    pub fn await_releases_while(&self, request: &Request, is_due: impl Fn() -> bool) {
        self.await_releases_before(request.request_id().0, &is_due);
    }

    /// To be called after `await_earlier_releases`. If `handle` was being read just now, waits for
    /// the RELEASE that may have been held back for that.
    pub fn await_release_after_reads(&self, request: &Request, handle: FileHandle) {
        self.await_reads_before(request.request_id().0, handle);
    }

    /// Returns once each READ of `handle` that was queued before `request` has been answered.
    pub fn await_earlier_reads(&self, request: &Request, handle: FileHandle) {
        let (mut seen, id) = (self.seen.lock(), request.request_id().0);
        self.settle_before(&mut seen, id, &|| true);
        self.changed.wait_while(&mut seen, |seen| {
            let must_wait = seen.reading.iter().any(|read| read.0 < id && read.1 == handle);
            must_wait.then(expect_a_wait).is_some()
        });
    }

    fn arrive(&self, id: u64, is_release: bool) -> MutexGuard<'_, Seen> {
        let mut seen = self.seen.lock();
        let expected = seen.highest.map_or(id, |highest| highest + ID_STEP);
        seen.highest = seen.highest.max(Some(id));
        seen.latest_kinds = seen.latest_kinds << 1 | u64::from(is_release);
        if id < expected {
            seen.skipped.retain(|(skipped, _)| *skipped != id);
            self.changed.notify_all();
        } else if id > expected {
            let (now, first) = (Instant::now(), id.saturating_sub(MAX_SKIPPED * ID_STEP));
            let skipped = (first.max(expected)..id).step_by(ID_STEP as usize);
            seen.skipped.retain(|(_, due)| *due > now);
            seen.skipped.extend(skipped.map(|skipped| (skipped, now + ARRIVES_WITHIN)));
        }
        note_arrival();
        if !seen.skipped.is_empty() && have_all_arrived() {
            seen.skipped.clear();
            self.changed.notify_all();
        }
        seen
    }

    fn begin_read(&self, id: u64, handle: FileHandle) -> Reading<'_> {
        self.arrive(id, false).reading.push((id, handle));
        Reading(self, id, handle)
    }

    fn begin_release(&self, id: u64, file: Option<FileHandle>) -> Releasing<'_> {
        self.arrive(id, true).releasing.push(id);
        Releasing(self, id, file)
    }

    fn await_releases_before(&self, id: u64, is_due: &dyn Fn() -> bool) {
        let mut seen = self.seen.lock();
        self.settle_before(&mut seen, id, is_due);
        while let Some(end) = seen.burst_ends.filter(|end| *end > Instant::now() && is_due()) {
            expect_a_wait();
            self.changed.wait_until(&mut seen, end);
            let next = seen.highest.unwrap_or(id) + ID_STEP;
            self.settle_before(&mut seen, next, is_due);
        }
    }

    /// Waits until all below `id` have arrived or been given up, and their RELEASEs are handled.
    fn settle_before(&self, seen: &mut MutexGuard<'_, Seen>, id: u64, is_due: &dyn Fn() -> bool) {
        while is_due() {
            let earlier = seen.skipped.iter().filter(|(skipped, _)| *skipped < id);
            match earlier.map(|(_, due)| *due).max().filter(|due| *due > Instant::now()) {
                Some(due) => _ = self.changed.wait_until(seen, due),
                None if seen.releasing.iter().any(|other| *other < id) => self.changed.wait(seen),
                None => return,
            }
        }
    }

    fn await_reads_before(&self, id: u64, handle: FileHandle) {
        let Some(_only_waiter) = self.awaiting_reads.try_lock() else { return };
        let mut seen = self.seen.lock();
        self.changed.wait_while(&mut seen, |seen| {
            seen.reading.iter().any(|read| read.0 < id && read.1 == handle)
        });
        let due =
            |seen: &Seen| seen.just_read.iter().find(|read| read.0 == handle).map(|read| read.1);
        let Some(first_due) = due(&seen) else { return };
        // A later read moves the time, and shows that the handle is still open.
        while due(&seen) == Some(first_due) && Instant::now() < first_due {
            expect_a_wait();
            self.changed.wait_until(&mut seen, first_due);
        }
        if due(&seen) == Some(first_due) {
            let next = seen.highest.unwrap_or(id) + ID_STEP;
            self.settle_before(&mut seen, next, &|| true);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    const FILE: FileHandle = FileHandle(7);

    fn after(ids: &[u64]) -> Arrivals {
        let arrivals = Arrivals::default();
        ids.iter().for_each(|id| drop(arrivals.arrive(*id, false)));
        arrivals
    }

    /// Asserts that `wait` lasts until `held` is dropped.
    fn outlasts<T: Send>(wait: impl FnOnce(), held: impl FnOnce() -> T + Send) {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let _held = held();
                std::thread::sleep(2 * FOLLOWS_WITHIN);
                is_over.store(true, SeqCst);
            });
            wait();
            assert!(is_over.load(SeqCst));
        });
    }

    #[test]
    fn a_release_that_was_overtaken_is_awaited_until_it_is_handled() {
        let arrivals = after(&[4, 8]);
        outlasts(
            || arrivals.await_releases_before(8, &|| true),
            || arrivals.begin_release(6, Some(FILE)),
        );
    }

    #[test]
    fn later_releases_later_gaps_and_other_kinds_of_request_are_not_awaited() {
        let (arrivals, started) = (after(&[4, 10, 8]), Instant::now());
        let _unfinished = (arrivals.begin_read(6, FILE), arrivals.begin_release(14, None));
        arrivals.await_releases_before(10, &|| true);
        arrivals.await_reads_before(10, FileHandle(8));
        assert!(started.elapsed() < ARRIVES_WITHIN);
    }

    #[test]
    fn a_request_that_never_arrives_is_awaited_only_once() {
        let (started, arrivals) = (Instant::now(), after(&[4, 8, 10]));
        arrivals.await_releases_before(8, &|| true);
        assert!(started.elapsed() >= ARRIVES_WITHIN);
        let started = Instant::now();
        arrivals.await_releases_before(10, &|| true);
        assert!(started.elapsed() < ARRIVES_WITHIN);
    }

    #[test]
    fn a_leap_in_the_numbers_takes_little_memory() {
        assert_eq!(after(&[4, 1 << 62]).seen.lock().skipped.len() as u64, MAX_SKIPPED);
    }

    #[test]
    fn a_burst_of_releases_is_awaited_past_the_requests_own_number() {
        let arrivals = Arrivals::default();
        (1..=64).for_each(|n| drop(arrivals.begin_release(2 * n, None)));
        drop(arrivals.arrive(130, false));
        arrivals.seen.lock().burst_ends = Some(Instant::now() + FOLLOWS_WITHIN);
        let held_back = arrivals.begin_release(132, Some(FILE));
        outlasts(|| arrivals.await_releases_before(130, &|| true), || held_back);
    }

    #[test]
    fn opens_and_closes_in_turn_are_no_burst() {
        let arrivals = Arrivals::default();
        for n in 1..200 {
            drop(arrivals.arrive(4 * n, false));
            drop(arrivals.begin_release(4 * n + 2, None));
        }
        assert_eq!(arrivals.seen.lock().burst_ends, None);
    }

    #[test]
    fn a_release_that_follows_a_read_is_awaited_and_leaves_nothing_behind() {
        let arrivals = after(&[4]);
        let read = arrivals.begin_read(6, FILE);
        drop(arrivals.arrive(8, false));
        let release = arrivals.begin_release(10, Some(FILE));
        outlasts(|| arrivals.await_reads_before(8, FILE), || (drop(read), release));
        let seen = arrivals.seen.lock();
        assert!(seen.reading.is_empty() && seen.just_read.is_empty() && seen.releasing.is_empty());
    }
}
