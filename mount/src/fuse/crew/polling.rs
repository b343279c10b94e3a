//! Staying awake for the next request. A program that works alone sends it within microseconds, and
//! would otherwise wait for a thread, and its core, to wake.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Long enough for a caller to be woken by its answer and to send its next request.
const POLL_FOR: Duration = Duration::from_micros(60);

pub struct Polling {
    load: File,
    cores: usize,
}

/// The threads that run or want to, from the text of /proc/loadavg.
fn runnable_in(load: &str) -> Option<usize> {
    load.split([' ', '/']).nth(3)?.parse().ok()
}

impl Polling {
    /// Absent where a core is never known to be free.
    pub fn new() -> Option<Self> {
        let cores = std::thread::available_parallelism().ok()?.get();
        Some(Self { load: File::open("/proc/loadavg").ok().filter(|_| cores > 1)?, cores })
    }

    /// Returns when a request is queued, when the time is up, or at once if others want the core.
    pub fn await_request(&self, device: impl AsFd) {
        let mut device = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
        let mut is_quiet = || poll(&mut device, PollTimeout::ZERO) == Ok(0);
        if is_quiet() && self.has_a_core() {
            let end = Instant::now() + POLL_FOR;
            while is_quiet() && Instant::now() < end {}
        }
    }

    /// Whether every thread that wants to run, this one among them, can have a core.
    fn has_a_core(&self) -> bool {
        let mut text = [0; 128];
        let len = self.load.read_at(&mut text, 0).unwrap_or(0);
        str::from_utf8(&text[..len]).ok().and_then(runnable_in).is_some_and(|it| it <= self.cores)
    }
}

#[test]
fn the_runnable_threads_are_read_from_the_load() {
    assert_eq!(runnable_in("0.52 1.00 12.03 3/412 9876\n"), Some(3));
    assert_eq!(runnable_in(""), None);
}
