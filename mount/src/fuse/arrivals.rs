//! Putting a request after the RELEASEs that the kernel sent before it.
//!
//! `close` queues a RELEASE and returns, so the closer's next request can overtake it on another
//! thread. But the kernel numbers requests as it queues them, and hands them out in that order. So
//! a number that has been skipped is in the hands of another thread, which is about to note it.

use std::time::{Duration, Instant};

use fuser::Request;
use parking_lot::{Condvar, Mutex};

/// Odd numbers are for interrupts.
const ID_STEP: u64 = 2;
/// A request never arrives if its process is killed while it is queued, or if fuser answers it.
const ARRIVES_WITHIN: Duration = Duration::from_millis(250);
/// Far more than there are request threads.
const MAX_SKIPPED: u64 = 256;

#[derive(Default)]
struct Seen {
    highest: Option<u64>,
    /// Numbers below the highest that have not arrived, and when to give up on each.
    skipped: Vec<(u64, Instant)>,
    /// RELEASEs that have arrived and are being handled.
    releasing: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Arrivals {
    seen: Mutex<Seen>,
    changed: Condvar,
}

/// A RELEASE counts as handled once this is dropped.
pub(super) struct Releasing<'a>(&'a Arrivals, u64);

impl Drop for Releasing<'_> {
    fn drop(&mut self) {
        self.0.seen.lock().releasing.retain(|id| *id != self.1);
        self.0.changed.notify_all();
    }
}

impl Arrivals {
    /// Every callback starts with this, or with one of the next two.
    pub(super) fn note(&self, request: &Request) {
        self.arrive(request.request_id().0);
    }

    /// For the kinds of request that can share the kernel's background queue with RELEASEs.
    pub(super) fn note_background(&self, request: &Request) {
        self.arrive(request.request_id().0);
    }

    pub(super) fn note_release(&self, request: &Request) -> Releasing<'_> {
        let id = request.request_id().0;
        self.seen.lock().releasing.push(id);
        self.arrive(id);
        Releasing(self, id)
    }

    /// Returns once each RELEASE that was queued before `request` has been handled. The caller must
    /// hold nothing that a RELEASE needs.
    pub(super) fn await_earlier_releases(&self, request: &Request) {
        let (id, mut seen) = (request.request_id().0, self.seen.lock());
        loop {
            let earlier = seen.skipped.iter().filter(|(skipped, _)| *skipped < id);
            match earlier.map(|(_, due)| *due).max().filter(|due| *due > Instant::now()) {
                Some(due) => _ = self.changed.wait_until(&mut seen, due),
                None if seen.releasing.iter().any(|release| *release < id) => {
                    self.changed.wait(&mut seen);
                }
                None => return,
            }
        }
    }

    fn arrive(&self, id: u64) {
        let mut seen = self.seen.lock();
        let expected = seen.highest.map_or(id, |highest| highest + ID_STEP);
        seen.highest = seen.highest.max(Some(id));
        if id < expected {
            seen.skipped.retain(|(skipped, _)| *skipped != id);
            self.changed.notify_all();
        } else if id > expected {
            let (now, first) = (Instant::now(), id.saturating_sub(MAX_SKIPPED * ID_STEP));
            let skipped = (first.max(expected)..id).step_by(ID_STEP as usize);
            seen.skipped.retain(|(_, due)| *due > now);
            seen.skipped.extend(skipped.map(|skipped| (skipped, now + ARRIVES_WITHIN)));
        }
    }
}
