//! Waits for conditions, never for fixed times.

use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::unistd::Pid;

/// Only a hang takes this long, however busy the machine.
const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds. `what` completes "gave up waiting until ...".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    let mut pause = Duration::from_millis(1);
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// Whether every thread of a process has exited, so that its files and locks are released.
pub fn has_ended(pid: Pid) -> bool {
    let Ok(status) = fs::read_to_string(format!("/proc/{pid}/status")) else { return true };
    status.contains("State:\tZ") && status.contains("Threads:\t1\n")
}
