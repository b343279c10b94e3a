//! Timing the calls to the disk, so that a store can say that it has stopped answering.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use keelfs_wal::{Access, Disk, DiskFile, Space};
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Watch {
    /// When each call that has not returned began, oldest first.
    calls: Mutex<Vec<Instant>>,
    pub(crate) before_waits: OnceLock<fn()>,
}

impl Watch {
    /// How long the oldest call that has not returned has taken so far.
    pub(crate) fn longest_wait(&self) -> Duration {
        self.calls.lock().first().map_or(Duration::ZERO, Instant::elapsed)
    }

    pub(crate) fn announce_wait(&self) {
        self.before_waits.get().inspect(|announce| announce());
    }

    fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        let began = {
            let (mut calls, now) = (self.calls.lock(), Instant::now());
            calls.push(now);
            now
        };
        let result = call();
        let mut calls = self.calls.lock();
        let at = calls.partition_point(|other| *other < began);
        calls.remove(at);
        result
    }
}

/// A disk or a file whose calls are timed.
pub(super) struct Watched<T: ?Sized>(pub(super) Arc<T>, pub(super) Arc<Watch>);

macro_rules! timed {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> $result {
            self.1.announce_wait();
            self.1.during(|| self.0.$name($($argument),*))
        }
    )*};
}

impl Disk for Watched<dyn Disk> {
    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.1.during(|| self.0.open(path, access))?;
        Ok(Arc::new(Watched(file, self.1.clone())))
    }

    /// Every write asks this, and the host answers from memory.
    fn space(&self) -> io::Result<Space> {
        self.1.during(|| self.0.space())
    }

    timed! {
        fn list(folder: &str) -> io::Result<Vec<String>>;
        fn file_len(path: &str) -> io::Result<u64>;
        fn create_folder(path: &str) -> io::Result<()>;
        fn remove(path: &str) -> io::Result<()>;
        fn remove_folder(path: &str) -> io::Result<()>;
        fn rename(from: &str, to: &str) -> io::Result<()>;
        fn link(from: &str, to: &str) -> io::Result<()>;
        fn sync_folder(folder: &str) -> io::Result<()>;
        fn random(bytes: &mut [u8]) -> ();
    }
}

impl DiskFile for Watched<dyn DiskFile> {
    fn read_if_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.1.during(|| self.0.read_if_cached(buf, offset))
    }

    timed! {
        fn read_at(buf: &mut [u8], offset: u64) -> io::Result<usize>;
        fn write_at(buf: &[u8], offset: u64) -> io::Result<()>;
        fn sync() -> io::Result<()>;
        fn set_len(len: u64) -> io::Result<()>;
        fn allocate(len: u64) -> io::Result<()>;
        fn evict(offset: u64, len: u64) -> ();
        fn prefetch(offset: u64, len: u64) -> ();
    }
}

#[test]
fn the_oldest_call_counts_until_it_returns() {
    let (watch, pause) = (Watch::default(), Duration::from_millis(2));
    watch.during(|| {
        std::thread::sleep(pause);
        assert!(watch.during(|| watch.longest_wait()) >= pause && watch.longest_wait() >= pause);
    });
    assert_eq!(watch.longest_wait(), Duration::ZERO);
}
