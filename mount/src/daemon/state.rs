//! What the daemon's threads share.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use keelfs_fs::engine::{Engine, Progress};
use parking_lot::{Mutex, RwLock};

use crate::control::protocol::{self, Phase, Reply};
use crate::failure::Result;
use crate::fuse::Kernel;
use crate::host::kernel_mount::is_connected;
use crate::host::mount_table::Device;

/// What the main thread waits for.
pub enum Event {
    Opened(Result<Engine>),
    /// Something asks the daemon to end; the text says what.
    Stop(&'static str),
    /// The request threads have ended.
    Disconnected(std::io::Result<()>),
}

pub struct Serving {
    pub engine: Engine,
    pub kernel: Kernel,
    pub device: Device,
    pub connection: OwnedFd,
    pub log_file: Option<PathBuf>,
    pub polls: bool,
}

pub struct Daemon {
    pub store: PathBuf,
    pub mount_point: PathBuf,
    pub opened_read_only: bool,
    pub metrics_address: Option<SocketAddr>,
    pub started: Instant,
    pub recovery: Arc<Progress>,
    pub events: Sender<Event>,
    pub serving: OnceLock<Serving>,
    pub ending: Ending,
    /// Held for reading while a command is being answered.
    pub answering: RwLock<()>,
}

impl Daemon {
    /// The mount's device, for as long as the kernel has it mounted anywhere.
    pub fn device(&self) -> Option<Device> {
        self.serving.get().filter(|it| is_connected(&it.connection)).map(|it| it.device)
    }

    /// Asks the kernel, not the main thread, so that a mount straight after `umount` sees `Closing`.
    pub fn phase(&self) -> Phase {
        match (self.ending.has_begun(), self.serving.get(), self.device()) {
            (false, None, _) => Phase::Recovering,
            (false, Some(_), Some(_)) => Phase::Serving,
            _ => Phase::Closing,
        }
    }
}

/// The daemon's end, and the `unmount` commands that wait to hear how it went.
#[derive(Default)]
pub struct Ending {
    begun: AtomicBool,
    audience: Mutex<Audience>,
}

#[derive(Default)]
struct Audience {
    waiting: Vec<Weak<UnixStream>>,
    outcome: Option<Reply<()>>,
}

impl Ending {
    pub fn begin(&self) {
        self.begun.store(true, Ordering::Relaxed);
    }

    fn has_begun(&self) -> bool {
        self.begun.load(Ordering::Relaxed)
    }

    /// Confirms to `client` that it will be told. A client that has left needs no telling, so
    /// errors are passed over here and in [`Ending::announce`].
    pub fn subscribe(&self, client: &Arc<UnixStream>) {
        let mut audience = self.audience.lock();
        let _ = protocol::send(client, &Reply::Done(()));
        if let Some(outcome) = &audience.outcome {
            let _ = protocol::send(client, outcome);
        }
        audience.waiting.retain(|earlier| earlier.strong_count() > 0);
        audience.waiting.push(Arc::downgrade(client));
    }

    pub fn announce(&self, outcome: Result) {
        let outcome = outcome.map_or_else(Reply::Failed, Reply::Done);
        let mut audience = self.audience.lock();
        for client in audience.waiting.iter().filter_map(Weak::upgrade) {
            let _ = protocol::send(&client, &outcome);
        }
        audience.outcome = Some(outcome);
    }
}
