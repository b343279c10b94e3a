//! The processor time that the timed part of a workload takes.

use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::Sample;
use crate::target::Instance;

/// Counts this program, the programs that it has run, and the daemon, with their time in the kernel.
/// The kernel's own threads are left out.
pub struct Meter<'a> {
    on: &'a Instance<'a>,
    start: Instant,
    used_before: Duration,
}

impl<'a> Meter<'a> {
    pub fn start(on: &'a Instance<'a>) -> Result<Self> {
        Ok(Self { on, used_before: used(on)?, start: Instant::now() })
    }

    /// For work that has taken all the time since the start.
    pub fn finish(self, units: usize) -> Result<Sample> {
        let elapsed = self.start.elapsed();
        self.finish_in(units, elapsed)
    }

    pub fn finish_in(self, units: usize, elapsed: Duration) -> Result<Sample> {
        let used = used(self.on)? - self.used_before;
        Ok(Sample {
            rate: units as f64 / elapsed.as_secs_f64(),
            processor_us: used.as_secs_f64() * 1e6 / units as f64,
            closes: Vec::new(),
        })
    }
}

fn used(on: &Instance) -> Result<Duration> {
    let mut total = on.processor_time()?;
    for who in [UsageWho::RUSAGE_SELF, UsageWho::RUSAGE_CHILDREN] {
        let usage = getrusage(who)?;
        let micros = (usage.user_time() + usage.system_time()).num_microseconds();
        total += Duration::from_micros(micros.try_into()?);
    }
    Ok(total)
}
