//! A job's failures: the last one, until the job succeeds again, and when to try next.

use std::time::{Duration, Instant};

use keelfs_remote::Error;
use parking_lot::Mutex;

const SHORTEST: Duration = Duration::from_millis(500);

pub(crate) struct Retry {
    job: &'static str,
    longest: Duration,
    failure: Mutex<Option<Failure>>,
}

struct Failure {
    error: Error,
    at: Instant,
    rest: Duration,
}

impl Retry {
    /// The rest after a failure doubles, up to `longest`.
    pub(crate) fn new(job: &'static str, longest: Duration) -> Self {
        Self { job, longest, failure: Mutex::default() }
    }

    /// The daemon's log gets a line when the failures begin, and one when they end.
    pub(crate) fn note(&self, error: Option<&Error>) {
        let mut failure = self.failure.lock();
        let rest = failure.as_ref().map_or(SHORTEST, |it| (2 * it.rest).min(self.longest));
        let next = error.map(|error| Failure { error: error.clone(), at: Instant::now(), rest });
        let has_failed = std::mem::replace(&mut *failure, next).is_some();
        drop(failure);
        match (has_failed, error) {
            (false, Some(error)) => log::warn!("cannot {}: {error}", self.job),
            (true, None) => log::info!("can {} again", self.job),
            _ => {}
        }
    }

    /// How long the job is still to rest. One that `is_awaited` rests as little as any.
    pub(crate) fn rest(&self, is_awaited: bool) -> Option<Duration> {
        let failure = self.failure.lock();
        let Failure { at, rest, .. } = failure.as_ref()?;
        if is_awaited { SHORTEST } else { *rest }.checked_sub(at.elapsed())
    }

    pub(crate) fn error(&self) -> Option<Error> {
        self.failure.lock().as_ref().map(|it| it.error.clone())
    }
}
