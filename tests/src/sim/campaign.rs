//! Runs seed after seed on several threads, until enough crash states have been checked.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{Trouble, run};

/// A seed takes well under a second, so one that takes this long is stuck in the engine.
const HANG: Duration = Duration::from_secs(300);

/// How often each thing of note has happened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(pub BTreeMap<String, u64>);

impl Tally {
    pub const STATES: &str = "crash states";
    pub const SEEDS: &str = "seeds";

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub(super) fn add(&mut self, name: &str, count: u64) {
        match self.0.get_mut(name) {
            Some(sum) => *sum += count,
            None => drop(self.0.insert(name.into(), count)),
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.0.iter().for_each(|(name, count)| self.add(name, *count));
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, count)| writeln!(f, "{count:>12}  {name}"))
    }
}

pub struct Failure {
    pub seed: u64,
    pub trouble: Trouble,
    pub why: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { seed, why, .. }, trouble) =
            (self, format!("{:?}", self.trouble).to_lowercase());
        write!(f, "seed {seed} fails: {why}\nreplay it with: cargo run -p keelfs-tests ")?;
        write!(f, "--bin campaign -- --trouble {trouble} --replay {seed}")
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone, Copy)]
pub struct Campaign {
    pub trouble: Trouble,
    pub first_seed: u64,
    /// It ends with the seed that reaches this number of crash states.
    pub states: u64,
    pub threads: usize,
}

impl Campaign {
    /// A campaign from seed 0, with a thread for each core.
    pub fn of(trouble: Trouble, states: u64) -> Self {
        let threads = std::thread::available_parallelism().map_or(1, Into::into);
        Self { trouble, first_seed: 0, states, threads }
    }

    /// Seeds are counted in order, so the result does not depend on the threads. `progress` sees
    /// the tally after each.
    pub fn run(self, mut progress: impl FnMut(&Tally)) -> Result<Tally, Failure> {
        let (next, trouble) = (Arc::new(AtomicU64::new(self.first_seed)), self.trouble);
        let (sender, results) = mpsc::channel();
        for _ in 0..self.threads {
            let (next, sender) = (next.clone(), sender.clone());
            // Not joined, since one may hang. Each ends when no one takes its result.
            std::thread::spawn(move || {
                let attempt = |seed| (seed, std::panic::catch_unwind(|| run(seed, trouble)));
                while sender.send(attempt(next.fetch_add(1, Relaxed))).is_ok() {}
            });
        }
        let (mut tally, mut early) = (Tally::default(), BTreeMap::new());
        let mut seed = self.first_seed;
        while tally.get(Tally::STATES) < self.states {
            let deadline = std::time::Instant::now() + HANG;
            let failed = |why: String| Failure { seed, trouble, why };
            let result = loop {
                if let Some(result) = early.remove(&seed) {
                    break result;
                }
                let left = deadline.saturating_duration_since(std::time::Instant::now());
                let received = results.recv_timeout(left).ok().filter(|_| !left.is_zero());
                early.extend([received.ok_or_else(|| failed("it hangs".into()))?]);
            };
            tally.merge(result.map_err(|panic| {
                let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
                failed(text.or(panic.downcast_ref::<String>().cloned()).unwrap_or_default())
            })?);
            tally.add(Tally::SEEDS, 1);
            progress(&tally);
            seed += 1;
        }
        Ok(tally)
    }
}
