//! Telling the kernel what it has cached that is no longer true.
//!
//! Dropping a name takes its folder's lock, and dropping pages waits for their reads. A request may
//! be holding either, so those go through threads of their own, and from there through a courier.

mod courier;
mod device;
mod pages;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, mpsc};

use fuser::{INodeNo, Notifier};
use keelfs_fs::engine::{InodeId, Name};

use self::courier::Courier;
pub use self::courier::run_if_courier;
use self::device::Message;
use self::pages::PageQueue;
pub use self::pages::{Pages, Patience};
use crate::fuse::tables::listings::Listings;
use crate::fuse::tables::nodes::plain;

/// Any name would do. If a folder has this one, it is only looked up again.
const NO_SUCH_NAME: &[u8] = b"\x01\xff";

/// The jobs of one thread, which has a `T` to do them with.
type Jobs<T> = mpsc::Sender<Box<dyn FnOnce(&T) + Send>>;

struct Connection {
    notifier: Notifier,
    device: Arc<OwnedFd>,
    names: Jobs<Courier>,
    pages: PageQueue,
    /// A READDIR waits for these with its folder locked, so they can queue behind no other notice.
    listings: Jobs<Courier>,
}

#[derive(Default)]
struct Shared {
    connection: OnceLock<Connection>,
    unseen_writers: AtomicBool,
    keeps_fcntl_locks: bool,
    listings: Arc<Listings>,
}

/// The kernel's side of a mount.
#[derive(Clone)]
pub struct Kernel(Arc<Shared>);

fn start<T: 'static>(name: &str, tool: impl FnOnce() -> T + Send + 'static) -> io::Result<Jobs<T>> {
    let (sender, jobs): (Jobs<T>, _) = mpsc::channel();
    let work = move || {
        let tool = tool();
        jobs.into_iter().for_each(|job| job(&tool));
    };
    std::thread::Builder::new().name(name.into()).spawn(work).map(|_| sender)
}

impl Kernel {
    pub fn new(keeps_fcntl_locks: bool, listings: Arc<Listings>) -> Self {
        Self(Arc::new(Shared { keeps_fcntl_locks, listings, ..Shared::default() }))
    }

    /// Whether the daemon keeps `fcntl` locks, so that they hold across the versions of a whole
    /// file. It is settled when the mount starts.
    pub fn keeps_fcntl_locks(&self) -> bool {
        self.0.keeps_fcntl_locks
    }

    /// To be called before the session runs.
    pub fn connect(&self, notifier: Notifier, device: OwnedFd) -> io::Result<()> {
        let device = Arc::new(device);
        let [for_names, for_listings] = [(); 2].map(|()| device.clone());
        let connection = Connection {
            names: start("keelfs-names", || Courier::new(for_names, Arc::default()))?,
            pages: PageQueue::start(&device)?,
            listings: start("keelfs-listings", || Courier::new(for_listings, Arc::default()))?,
            notifier,
            device,
        };
        self.0.connection.get_or_init(|| connection);
        Ok(())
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

    /// Fails a request with `EINTR`. False if it has been answered.
    pub fn interrupt(&self, request: u64) -> bool {
        self.0
            .connection
            .get()
            .is_some_and(|it| Message::error(request, libc::EINTR).send(it.device.as_fd()))
    }

    /// Never waits.
    pub fn drop_attributes(&self, node: INodeNo) {
        self.0
            .connection
            .get()
            .inspect(|it| _ = Message::drop_pages(node, -1, 0).send(it.device.as_fd()));
    }

    /// Has every name looked up again, and detaches no working folder. False before Linux 6.16.
    pub fn expire_all_names(&self) -> bool {
        self.0.connection.get().is_none_or(|connection| connection.notifier.inc_epoch().is_ok())
    }

    /// Waits for the folder's lock.
    pub fn drop_name(&self, folder: InodeId, name: Name) {
        self.drop_name_soon(folder, name);
        self.await_names();
    }

    /// Also drops the folder's listing. Never waits.
    pub fn drop_name_soon(&self, folder: InodeId, name: Name) {
        let kernel = self.clone();
        self.on_names(move |courier| {
            courier.send(Message::drop_name(plain(folder), &name));
            // That took the folder's lock, so no READDIR from before is left to fill the pages again.
            match kernel.0.listings.remove_if(folder, || true) {
                true => courier.send(Message::drop_pages(plain(folder), 0, 0)),
                false => kernel.drop_attributes(plain(folder)),
            }
        });
    }

    /// For a folder whose names have changed unseen. Never waits.
    pub fn drop_listing_soon(&self, folder: InodeId) {
        if self.0.listings.contains(folder) {
            self.drop_name_soon(folder, Name::new(NO_SUCH_NAME).expect("it is a valid name"));
        }
    }

    /// Drops as much of a listing as the kernel has so far, and then runs `then`. It takes no lock
    /// of the folder's. A listing that lacks its first page is never served.
    pub fn drop_listing_then(&self, node: INodeNo, then: impl FnOnce() + Send + 'static) {
        let Some(connection) = self.0.connection.get() else { return then() };
        let _ended = connection.listings.send(Box::new(move |courier| {
            courier.send(Message::drop_pages(node, 0, 0));
            then();
        }));
    }

    /// Drops their pages and attributes, and waits for that. Writers' work on pages goes on meanwhile.
    pub fn drop_nodes(&self, nodes: Vec<INodeNo>) {
        self.on_names(|courier| {
            nodes.into_iter().for_each(|it| courier.send(Message::drop_pages(it, 0, 0)))
        });
        self.await_names();
    }

    fn on_names(&self, job: impl FnOnce(&Courier) + Send + 'static) {
        let _ended = self.0.connection.get().map(|connection| connection.names.send(Box::new(job)));
    }

    fn await_names(&self) {
        let (done, wait) = mpsc::channel::<()>();
        self.on_names(|_| drop(done));
        let _dropped = wait.recv();
    }

    pub fn is_dropping_pages(&self) -> bool {
        self.0.connection.get().is_some_and(|connection| connection.pages.is_busy())
    }

    /// Runs `work` after all earlier work on pages, and then `then`. A courier that is stuck for longer
    /// than `patience` is not awaited, and neither is work that has gone to a spare for that reason.
    pub fn on_pages(
        &self,
        work: impl FnOnce(&Pages) + Send + 'static,
        patience: Patience,
        then: impl FnOnce() + Send + 'static,
    ) {
        match self.0.connection.get() {
            Some(connection) => connection.pages.add(work, patience, then),
            None => then(),
        }
    }
}
