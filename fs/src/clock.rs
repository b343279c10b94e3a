//! Where the engine gets the time.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use keelfs_catalog::Time;

/// The time of day, or under `Options::manual` a counter.
pub(crate) struct Clock(Option<AtomicI64>);

impl Clock {
    pub(crate) fn new(manual: bool) -> Self {
        Self(manual.then(|| AtomicI64::new(1_000_000_000)))
    }

    pub(crate) fn now(&self) -> Time {
        match &self.0 {
            Some(seconds) => Time::new(seconds.fetch_add(1, Relaxed), 0),
            None => SystemTime::now().into(),
        }
    }

    /// Moves the counter on, if there is one.
    pub(crate) fn skip(&self, seconds: u32) {
        self.0.iter().for_each(|counter| _ = counter.fetch_add(seconds.into(), Relaxed));
    }

    /// The same as `now`, but the counter stays as it is.
    pub(crate) fn peek(&self) -> Time {
        self.0.as_ref().map_or_else(|| self.now(), |seconds| Time::new(seconds.load(Relaxed), 0))
    }
}
