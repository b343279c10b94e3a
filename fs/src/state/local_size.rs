//! The writers who wait for data to leave the disk, under `--local-size`.

use crate::error::Reply;

pub(crate) struct LocalSize {
    limit_bytes: u64,
    /// Writers wait above this. It is the limit, unless that cannot be met: then they may add an eighth of
    /// it before they wait again.
    ceiling_bytes: u64,
    /// What caches hold, which has bounds of its own.
    cache_bytes: u64,
    /// Whether all that can leave has left, and that was not enough.
    is_short: bool,
    waiting: Vec<Box<dyn Reply<()>>>,
}

impl LocalSize {
    pub(super) fn new(limit_bytes: Option<u64>) -> Self {
        let limit_bytes = limit_bytes.unwrap_or(u64::MAX);
        Self {
            limit_bytes,
            ceiling_bytes: limit_bytes,
            cache_bytes: 0,
            is_short: false,
            waiting: Vec::new(),
        }
    }

    pub(crate) fn set_cache_bytes(&mut self, bytes: u64) {
        self.cache_bytes = bytes;
    }

    /// How much is to leave, given the size of the data files. Data leaves from seven eighths of the
    /// limit down to three quarters.
    pub(crate) fn excess_bytes(&self, data_bytes: u64) -> u64 {
        let bytes = data_bytes.saturating_sub(self.cache_bytes);
        if bytes > self.limit_bytes / 8 * 7 { bytes - self.limit_bytes / 4 * 3 } else { 0 }
    }

    pub(crate) fn must_wait(&self, data_bytes: u64) -> bool {
        data_bytes.saturating_sub(self.cache_bytes) > self.ceiling_bytes
    }

    pub(crate) fn is_short(&self) -> bool {
        self.is_short
    }

    pub(super) fn wait(&mut self, reply: Box<dyn Reply<()>>) {
        self.waiting.push(reply);
    }

    /// After all that can leave has left: returns the writers who may go on, given whether more `will_leave`.
    pub(super) fn settle(&mut self, data_bytes: u64, will_leave: bool) -> Vec<Box<dyn Reply<()>>> {
        let bytes = data_bytes.saturating_sub(self.cache_bytes);
        self.is_short = self.excess_bytes(data_bytes) > 0;
        let next_bytes = bytes.saturating_add(self.limit_bytes / 8);
        self.ceiling_bytes = match will_leave {
            _ if bytes <= self.limit_bytes => self.limit_bytes,
            false if bytes > self.ceiling_bytes => next_bytes,
            _ => self.ceiling_bytes.min(next_bytes),
        };
        if self.must_wait(data_bytes) { Vec::new() } else { self.take_waiting() }
    }

    pub(super) fn take_waiting(&mut self) -> Vec<Box<dyn Reply<()>>> {
        std::mem::take(&mut self.waiting)
    }
}

#[test]
fn writers_wait_only_while_more_will_leave() {
    let mut size = LocalSize::new(Some(800));
    size.set_cache_bytes(1000);
    assert_eq!([1700, 1701].map(|bytes| size.excess_bytes(bytes)), [0, 101]);
    assert!(!size.must_wait(1800) && size.must_wait(1801));
    size.wait(Box::new(drop));
    assert!(size.settle(1900, true).is_empty() && size.is_short());
    assert!(size.settle(1900, false).len() == 1 && !size.must_wait(2000) && size.must_wait(2001));
    assert!(size.settle(1500, true).is_empty() && !size.is_short() && size.must_wait(1801));
}
