//! The engine as a FUSE filesystem.
//!
//! Request threads do not queue for a sync: a reply that must wait is sent later, by the thread that
//! ends the wait. Replies and events can run inside any call to the engine, so no lock of the adapter's
//! is held across one.

mod arrivals;
mod attr;
mod closer;
mod coherence;
mod dispatch;
mod files;
mod flags;
mod folders;
mod halt;
mod holes;
mod kernel;
mod locks;
mod lookup;
mod names;
mod nodes;
mod open;
mod privileges;
mod process;
mod retries;
mod routes;
mod sizes;
mod xattrs;

use std::sync::Arc;
use std::time::Instant;

use fuser::{InitFlags, KernelConfig};
use keelfs_fs::engine::{Engine, Errno, Operation, Reply, Result};

use self::arrivals::Arrivals;
use self::files::OpenFiles;
use self::folders::Listings;
pub use self::kernel::Kernel;
use self::locks::Locks;
use self::nodes::Nodes;
use self::process::Processes;
use self::retries::Retries;
use self::routes::Routes;

const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// The kernel holds further read-ahead, write-back and RELEASEs back until one is answered.
const MAX_BACKGROUND_REQUESTS: u16 = 64;

/// Reads hold a thread while the disk works, so there are more of them than cores.
pub fn request_threads() -> usize {
    std::thread::available_parallelism().map_or(4, |cores| (2 * cores.get()).clamp(4, 16))
}

pub struct Adapter(Arc<Mount>);

/// What the requests of one mount share.
struct Mount {
    engine: Engine,
    kernel: Kernel,
    nodes: Nodes,
    files: OpenFiles,
    listings: Listings,
    routes: Routes,
    retries: Retries,
    processes: Processes,
    arrivals: Arrivals,
    locks: Locks,
    /// If not, the kernel keeps them, by node. `flock` locks are always the daemon's.
    keeps_fcntl_locks: bool,
}

impl Adapter {
    pub fn new(engine: Engine) -> Self {
        let keeps_fcntl_locks = locks::should_keep_fcntl_locks(&engine);
        let kernel = Kernel::new(keeps_fcntl_locks);
        let mount = Arc::new(Mount {
            engine,
            nodes: Nodes::default(),
            files: OpenFiles::new(keeps_fcntl_locks),
            listings: Listings::default(),
            routes: Routes::default(),
            retries: Retries::default(),
            processes: Processes::new(kernel.clone()),
            arrivals: Arrivals::default(),
            locks: Locks::default(),
            keeps_fcntl_locks: kernel.keeps_fcntl_locks(),
            kernel,
        });
        let listener = Arc::downgrade(&mount);
        mount.engine.subscribe(move |event| {
            if let Some(mount) = listener.upgrade() {
                mount.tell_kernel(event);
            }
        });
        Self(mount)
    }

    pub fn kernel(&self) -> Kernel {
        self.0.kernel.clone()
    }
}

fn negotiate(config: &mut KernelConfig, keeps_fcntl_locks: bool) -> std::io::Result<()> {
    // Without this the kernel truncates by a request of its own, which would publish an empty file.
    let mut needed = InitFlags::FUSE_ATOMIC_O_TRUNC;
    needed.insert(InitFlags::FUSE_FLOCK_LOCKS);
    needed.set(InitFlags::FUSE_POSIX_LOCKS, keeps_fcntl_locks);
    if config.add_capabilities(needed).is_err() {
        return Err(std::io::Error::from_raw_os_error(libc::EPROTONOSUPPORT));
    }
    let wanted = InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_READDIRPLUS_AUTO
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HAS_IOCTL_DIR
        | InitFlags::FUSE_ASYNC_DIO;
    let is_set = config.add_capabilities(wanted & config.capabilities()).is_ok()
        && config.set_max_write(MAX_REQUEST_BYTES).is_ok()
        && config.set_max_background(MAX_BACKGROUND_REQUESTS).is_ok();
    if is_set { Ok(()) } else { Err(std::io::Error::from_raw_os_error(libc::EINVAL)) }
}

/// A reply of fuser's that can carry an error.
trait Fallible: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! fallible {
    ($($reply:ident),*) => {$(
        impl Fallible for fuser::$reply {
            fn fail(self, errno: Errno) {
                self.error(fuser::Errno::from_i32(errno.0));
            }
        }
    )*};
}

fallible!(ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek);
fallible!(ReplyDirectory, ReplyDirectoryPlus, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite);
fallible!(ReplyLock, ReplyXattr);

impl Mount {
    /// Counts an operation and answers it.
    fn answer<T, R: Fallible>(
        &self,
        operation: Operation,
        reply: R,
        result: Result<T>,
        send: impl FnOnce(R, T),
    ) {
        self.engine.counters().count(operation, result.is_ok());
        match result {
            Ok(value) => send(reply, value),
            Err(errno) => reply.fail(errno),
        }
    }

    /// The same, once the engine has the result.
    fn later<T, R: Fallible, F: FnOnce(&Arc<Self>, R, T) + Send + 'static>(
        self: &Arc<Self>,
        operation: Operation,
        reply: R,
        send: F,
    ) -> impl Reply<T> + use<T, R, F> {
        let (mount, started) = (self.clone(), Instant::now());
        move |result: Result<T>| {
            mount.engine.counters().time(operation, result.is_ok(), started.elapsed());
            match result {
                Ok(value) => send(&mount, reply, value),
                Err(errno) => reply.fail(errno),
            }
        }
    }

    fn later_ok(
        self: &Arc<Self>,
        operation: Operation,
        reply: fuser::ReplyEmpty,
    ) -> impl Reply<()> + use<> {
        self.later(operation, reply, |_, reply, ()| reply.ok())
    }
}
