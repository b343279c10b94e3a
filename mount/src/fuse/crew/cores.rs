//! Whether the machine has a core to spare.

use std::fs::File;
use std::os::unix::fs::FileExt;

pub struct Cores {
    load: Option<File>,
    count: usize,
}

/// The threads that run or want to, from the text of /proc/loadavg.
fn runnable_in(load: &str) -> Option<usize> {
    load.split([' ', '/']).nth(3)?.parse().ok()
}

impl Cores {
    pub fn new() -> Self {
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        Self { load: File::open("/proc/loadavg").ok().filter(|_| count > 1), count }
    }

    /// How many are left when each thread that wants one, the caller too, has one. Absent if some
    /// thread goes without, if there is only one, or if /proc does not say.
    pub fn idle(&self) -> Option<usize> {
        let mut text = [0; 128];
        let len = self.load.as_ref()?.read_at(&mut text, 0).ok()?;
        self.count.checked_sub(runnable_in(str::from_utf8(&text[..len]).ok()?)?)
    }

    /// Whether two cores are idle: one for a spare, and one for the process that an answer wakes. So
    /// it is never true on a machine of two.
    pub fn has_one_for_a_spare(&self) -> bool {
        self.count > 2 && self.idle() >= Some(2)
    }
}

#[test]
fn the_runnable_threads_are_read_from_the_load() {
    assert_eq!(runnable_in("0.52 1.00 12.03 3/412 9876\n"), Some(3));
    assert_eq!(runnable_in(""), None);
}
