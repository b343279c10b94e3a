//! Telling the kernel what it has cached that is no longer true.
//!
//! Dropping a name takes its folder's lock, and dropping pages waits for their reads. A request may
//! be holding either, so those go through threads of their own.

mod sizes;

use std::ffi::OsStr;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use keelfs_fs::engine::{InodeId, Name, TopNames};
use parking_lot::Mutex;

use crate::fuse::tables::nodes::plain;

type Job = Box<dyn FnOnce(&Notifier) + Send>;

struct Connection {
    notifier: Notifier,
    device: OwnedFd,
    names: mpsc::Sender<Job>,
    pages: mpsc::Sender<Job>,
    /// One for each [`Patience`], so that each has its deadlines in order.
    deadlines: [mpsc::Sender<Job>; 2],
}

/// How long a reply waits for pages to be dropped. The kernel may be holding one of them for that
/// very reply, and nothing tells the daemon so, so the wait must end by itself.
#[derive(Clone, Copy)]
pub enum Patience {
    /// For a write through the page cache, which often does hold one.
    Short,
    Long,
}

impl Patience {
    fn duration(self) -> Duration {
        Duration::from_millis(match self {
            Self::Short => 50,
            Self::Long => 2000,
        })
    }
}

/// The kernel's page cache, for the one thread that may wait on it.
pub struct Pages<'a> {
    notifier: &'a Notifier,
    device: BorrowedFd<'a>,
}

impl Pages<'_> {
    /// Also drops the node's attributes.
    pub fn drop(&self, node: INodeNo, range: Range<u64>) {
        if let Ok(start) = i64::try_from(range.start)
            && !range.is_empty()
        {
            // A length of 0 reaches to the end.
            let len = i64::try_from(range.end).map_or(0, |end| end - start);
            whether_or_not_cached(self.notifier.inval_inode(node, start, len));
        }
    }

    /// Does nothing to a node that is as long already.
    pub fn raise_size(&self, node: INodeNo, size: u64) {
        whether_or_not_cached(sizes::raise(self.device, node, size));
    }
}

#[derive(Default)]
struct Shared {
    connection: OnceLock<Connection>,
    unseen_writers: AtomicBool,
    page_jobs: AtomicUsize,
    keeps_fcntl_locks: bool,
}

/// The kernel's side of a mount.
#[derive(Clone)]
pub struct Kernel(Arc<Shared>);

fn start(name: &str, notifier: Notifier) -> mpsc::Sender<Job> {
    let (sender, jobs) = mpsc::channel::<Job>();
    let work = move || jobs.into_iter().for_each(|job| job(&notifier));
    std::thread::Builder::new().name(name.into()).spawn(work).expect("a mount can start a thread");
    sender
}

/// The kernel refuses what it has not cached, and everything once it is unmounted.
fn whether_or_not_cached(result: std::io::Result<()>) {
    if let Err(error) = result {
        log::debug!("the kernel declined an invalidation: {error}");
    }
}

fn run_once(work: &Mutex<Option<impl FnOnce()>>) {
    let work = work.lock().take();
    work.into_iter().for_each(|work| work());
}

fn drop_name(notifier: &Notifier, folder: InodeId, name: &[u8]) {
    whether_or_not_cached(notifier.inval_entry(plain(folder), OsStr::from_bytes(name)));
    whether_or_not_cached(notifier.inval_inode(plain(folder), -1, 0));
}

impl Kernel {
    pub fn new(keeps_fcntl_locks: bool) -> Self {
        Self(Arc::new(Shared { keeps_fcntl_locks, ..Shared::default() }))
    }

    /// Whether the daemon keeps `fcntl` locks, so that they hold across the versions of a whole
    /// file. It is settled when the mount starts.
    pub fn keeps_fcntl_locks(&self) -> bool {
        self.0.keeps_fcntl_locks
    }

    /// To be called before the session runs.
    pub fn connect(&self, notifier: Notifier, device: OwnedFd) {
        self.0.connection.get_or_init(|| Connection {
            names: start("keelfs-names", notifier.clone()),
            pages: start("keelfs-pages", notifier.clone()),
            deadlines: [(); 2].map(|()| start("keelfs-deadline", notifier.clone())),
            notifier,
            device,
        });
    }

    /// Whether a whole file has been closed by a process that the daemon cannot fully see, and so
    /// cannot always tell from a killed one.
    pub fn unseen_writers(&self) -> bool {
        self.0.unseen_writers.load(Relaxed)
    }

    pub fn note_unseen_writer(&self) {
        if !self.0.unseen_writers.swap(true, Relaxed) {
            log::warn!(
                "a writer is in another pid namespace, or the daemon needs CAP_SYS_PTRACE to \
                 inspect it: if such a writer is killed, what it wrote may be published"
            );
        }
    }

    /// Never waits.
    pub fn drop_attributes(&self, node: INodeNo) {
        if let Some(connection) = self.0.connection.get() {
            whether_or_not_cached(connection.notifier.inval_inode(node, -1, 0));
        }
    }

    /// Waits for the folder's lock.
    pub fn drop_name(&self, folder: InodeId, name: &[u8]) {
        if let Some(connection) = self.0.connection.get() {
            drop_name(&connection.notifier, folder, name);
        }
    }

    /// Never waits.
    pub fn drop_name_soon(&self, folder: InodeId, name: Name) {
        if let Some(connection) = self.0.connection.get() {
            let job = move |notifier: &Notifier| drop_name(notifier, folder, &name);
            let _ended = connection.names.send(Box::new(job));
        }
    }

    /// Drops all names, and the pages and attributes of `nodes`. It waits for each.
    pub fn drop_everything(&self, nodes: impl Iterator<Item = INodeNo>, top_names: &TopNames) {
        let Some(Connection { notifier, .. }) = self.0.connection.get() else { return };
        for node in nodes.chain([INodeNo::ROOT]) {
            whether_or_not_cached(notifier.inval_inode(node, 0, 0));
        }
        // A new epoch has every name looked up again, and detaches no working folder.
        if notifier.inc_epoch().is_err() {
            top_names.iter().for_each(|name| drop_name(notifier, InodeId::ROOT, name));
        }
    }

    pub fn is_dropping_pages(&self) -> bool {
        self.0.page_jobs.load(SeqCst) > 0
    }

    /// Runs `work` after all earlier work on pages, and then `then`.
    pub fn on_pages(
        &self,
        work: impl FnOnce(&Pages<'_>) + Send + 'static,
        patience: Patience,
        then: impl FnOnce() + Send + 'static,
    ) {
        let Some(connection) = self.0.connection.get() else { return then() };
        let (then, kernel) = (Arc::new(Mutex::new(Some(then))), self.clone());
        let (late, due) = (Arc::downgrade(&then), Instant::now() + patience.duration());
        self.0.page_jobs.fetch_add(1, SeqCst);
        let _ended = connection.pages.send(Box::new(move |notifier| {
            let connection = kernel.0.connection.get().expect("it has started this thread");
            work(&Pages { notifier, device: connection.device.as_fd() });
            kernel.0.page_jobs.fetch_sub(1, SeqCst);
            run_once(&then);
        }));
        let _ended = connection.deadlines[patience as usize].send(Box::new(move |_| {
            if late.strong_count() > 0 {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                late.upgrade().inspect(|then| run_once(then));
            }
        }));
    }
}
