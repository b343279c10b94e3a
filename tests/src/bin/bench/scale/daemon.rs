//! What the kernel reports of a daemon's memory and processor time.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::target::Instance;

pub fn resident_bytes(store: &Instance) -> Result<u64> {
    status_bytes(store, "VmRSS:")
}

pub fn peak_resident_bytes(store: &Instance) -> Result<u64> {
    status_bytes(store, "VmHWM:")
}

fn status_bytes(store: &Instance, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", store.daemon_id()?))?;
    let line =
        status.lines().find_map(|line| line.strip_prefix(field)).context("the daemon has ended")?;
    Ok(line.trim_end_matches("kB").trim().parse::<u64>()? * 1024)
}

/// Of all its threads, those that have ended too.
pub fn processor_time(store: &Instance) -> Result<Duration> {
    let clock =
        nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(store.daemon_id()?.try_into()?))?;
    Ok(clock.now()?.into())
}
