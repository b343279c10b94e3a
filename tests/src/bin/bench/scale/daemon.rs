//! What the kernel reports of a daemon's memory.

use std::fs;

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
