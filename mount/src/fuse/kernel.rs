//! Telling the kernel what it has cached that is no longer true.
//!
//! Dropping a name takes its folder's lock, and dropping pages waits for their reads. A request may
//! be holding either, so those go through threads of their own.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, mpsc};

use fuser::{INodeNo, Notifier};
use keelfs_fs::engine::{Event, InodeId};

use super::Mount;
use super::nodes::plain;

type Job = Box<dyn FnOnce(&Notifier) + Send>;

struct Connection {
    notifier: Notifier,
    names: mpsc::Sender<Job>,
    pages: mpsc::Sender<Job>,
}

#[derive(Default)]
struct Shared {
    connection: OnceLock<Connection>,
    unseen_writers: AtomicBool,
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

fn drop_name(notifier: &Notifier, folder: InodeId, name: &[u8]) {
    whether_or_not_cached(notifier.inval_entry(plain(folder), OsStr::from_bytes(name)));
    whether_or_not_cached(notifier.inval_inode(plain(folder), -1, 0));
}

impl Kernel {
    pub(super) fn new(keeps_fcntl_locks: bool) -> Self {
        Self(Arc::new(Shared { keeps_fcntl_locks, ..Shared::default() }))
    }

    /// Whether the daemon keeps `fcntl` locks, so that they hold across the versions of a whole
    /// file. It is settled when the mount starts.
    pub fn keeps_fcntl_locks(&self) -> bool {
        self.0.keeps_fcntl_locks
    }

    /// To be called before the session runs.
    pub fn connect(&self, notifier: Notifier) {
        self.0.connection.get_or_init(|| Connection {
            names: start("keelfs-names", notifier.clone()),
            pages: start("keelfs-pages", notifier.clone()),
            notifier,
        });
    }

    /// Whether a whole file has been closed by a process that the daemon cannot fully see, and so
    /// cannot always tell from a killed one.
    pub fn unseen_writers(&self) -> bool {
        self.0.unseen_writers.load(Relaxed)
    }

    pub(super) fn note_unseen_writer(&self) {
        if !self.0.unseen_writers.swap(true, Relaxed) {
            log::warn!(
                "a writer is in another pid namespace, or the daemon needs CAP_SYS_PTRACE to \
                 inspect it: if such a writer is killed, what it wrote may be published"
            );
        }
    }

    /// Never waits.
    pub(super) fn drop_attributes(&self, node: INodeNo) {
        if let Some(connection) = self.0.connection.get() {
            whether_or_not_cached(connection.notifier.inval_inode(node, -1, 0));
        }
    }

    /// Drops `len` bytes of a node's pages, or with 0 all from `offset` on, and then runs `then`.
    pub(super) fn drop_pages(
        &self,
        node: INodeNo,
        offset: u64,
        len: u64,
        then: impl FnOnce() + Send + 'static,
    ) {
        let Some(connection) = self.0.connection.get() else { return then() };
        let _ended = connection.pages.send(Box::new(move |notifier| {
            whether_or_not_cached(notifier.inval_inode(node, offset as i64, len as i64));
            then();
        }));
    }
}

impl Mount {
    pub(super) fn tell_kernel(&self, event: &Event) {
        let Some(Connection { notifier, names, .. }) = self.kernel.0.connection.get() else {
            return;
        };
        match event {
            Event::Reverted { inode } => {
                let node = self.files.shared_node(*inode).unwrap_or(plain(*inode));
                self.files.mark_stale(node);
                self.kernel.drop_attributes(node);
                self.kernel.drop_pages(node, 0, 0, || ());
            }
            Event::AttributesChanged { inode } => {
                self.kernel
                    .drop_attributes(self.files.shared_node(*inode).unwrap_or(plain(*inode)));
            }
            Event::Removed { folder, name } => {
                let (folder, name) = (*folder, name.clone());
                let _ended =
                    names.send(Box::new(move |notifier| drop_name(notifier, folder, &name)));
            }
            // These come from a command, whose thread holds nothing and must not return sooner.
            Event::Replaced { folder, name } => drop_name(notifier, *folder, name),
            Event::RolledBack { names } => {
                let aliases = self.nodes.live_aliases().into_iter().map(|(node, _)| node);
                let nodes = self.engine.held_inodes().into_iter().map(plain).chain(aliases);
                for node in nodes.chain([INodeNo::ROOT]) {
                    whether_or_not_cached(notifier.inval_inode(node, 0, 0));
                }
                // A new epoch has every name looked up again, and detaches no working folder.
                if notifier.inc_epoch().is_err() {
                    names.iter().for_each(|name| drop_name(notifier, InodeId::ROOT, name));
                }
            }
            _ => {}
        }
    }
}
