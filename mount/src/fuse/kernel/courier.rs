//! The couriers: small processes that send the notices which can wait.
//!
//! To drop a page or a name, the kernel takes a lock that a request may hold, and no signal ends that
//! wait. A daemon that died meanwhile would keep its thread for ever, and with it /dev/fuse, so that the
//! request would never fail either. A courier outlives the daemon: it answers each request with an error
//! until its notice is through, and then exits.

use std::cell::RefCell;
use std::fs::{self, DirEntry, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};
use parking_lot::Mutex;

use super::device::{Message, request_number, twin_of};
use crate::fuse::negotiation::MAX_REQUEST_BYTES;

/// It lacks "keelfs", so that `pkill keelfs` ends the daemon alone.
const NAME: &std::ffi::CStr = c"fuse-courier";
const DAEMON_HAS_DIED: Signal = Signal::SIGUSR2;

/// The daemon's side. The thread that makes it must last as long as the daemon.
pub struct Courier {
    device: Arc<OwnedFd>,
    process: RefCell<Option<(Child, File)>>,
    id: Arc<CourierId>,
}

/// The process that is a courier now.
#[derive(Default)]
pub struct CourierId {
    process: AtomicU32,
    /// How often it had slept when it was last seen to wait, and when it was first seen so.
    last_wait: Mutex<Option<(u64, Instant)>>,
}

impl CourierId {
    /// How long it has been seen to wait for a lock without waking. Zero if it is only slow: it runs,
    /// or waits for a core or for its next notice. Endless if it cannot be seen.
    pub fn stuck_for(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.load(Relaxed)));
        let look_at = |thread: io::Result<DirEntry>| {
            let status = fs::read_to_string(thread.ok()?.path().join("status")).ok()?;
            let field = |name| status.lines().find_map(|it| it.strip_prefix(name)).map(str::trim);
            field("Name:").filter(|name| name.as_bytes() == NAME.to_bytes())?;
            let sleeps: u64 = field("voluntary_ctxt_switches:")?.parse().ok()?;
            Some((field("State:")?.chars().next()?, sleeps))
        };
        let (states, sleeps): (String, Vec<_>) =
            threads.into_iter().flatten().filter_map(look_at).unzip();
        if states.is_empty() {
            return Duration::MAX;
        }
        if !states.contains('D') || states.contains('R') {
            return Duration::ZERO;
        }
        let (mut last_wait, sleeps) = (self.last_wait.lock(), sleeps.iter().sum());
        last_wait.take_if(|(before, _)| *before != sleeps);
        last_wait.get_or_insert((sleeps, Instant::now())).1.elapsed()
    }
}

impl Courier {
    pub fn new(device: Arc<OwnedFd>, id: Arc<CourierId>) -> Self {
        let courier = Self { device, process: RefCell::default(), id };
        courier.process.replace(courier.start());
        courier
    }

    fn start(&self) -> Option<(Child, File)> {
        let start = || -> io::Result<_> {
            let (ours, theirs) =
                socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
            let mut command = Command::new("/proc/self/exe");
            command.arg0(&*NAME.to_string_lossy()).process_group(0).stderr(Stdio::null());
            let mut child = command.stdin(theirs).stdout(twin_of(self.device.as_fd())?).spawn()?;
            drop(command);
            // Until it is ready it may wait for its own program, which would look like a wait for a lock.
            let mut line = File::from(ours);
            line.read_exact(&mut [0]).inspect_err(|_| _ = child.wait())?;
            Ok((child, line))
        };
        let started =
            start().inspect(|(child, _): &(Child, _)| self.id.process.store(child.id(), Relaxed));
        started.inspect_err(|error| log::error!("cannot start a courier: {error}")).ok()
    }

    /// Returns once the kernel has acted on it.
    pub fn send(&self, message: Message) {
        self.send_all([message]);
    }

    /// The same for several, none of which waits for another.
    pub fn send_all(&self, messages: impl IntoIterator<Item = Message>) {
        let messages = Vec::from_iter(messages);
        let framed = |it: &Message| [&(it.0.len() as u16).to_ne_bytes()[..], &it.0].concat();
        let packet: Vec<u8> = messages.iter().flat_map(framed).collect();
        if packet.is_empty() {
            return;
        }
        let mut process = self.process.borrow_mut();
        for _ in 0..2 {
            if let Some((mut child, mut line)) = process.take().or_else(|| self.start()) {
                if line.write_all(&packet).and_then(|()| line.read_exact(&mut [0])).is_ok() {
                    return *process = Some((child, line));
                }
                drop(line);
                log::warn!("a courier has ended: {:?}", child.wait());
            }
        }
        // Stale bytes would be worse than a mount that has to be cleared after a crash.
        messages.iter().for_each(|message| _ = message.send(self.device.as_fd()));
    }
}

/// Does a courier's work, if this process was started as one.
pub fn run_if_courier() -> Option<ExitCode> {
    let is_courier = std::env::args_os().next()?.as_encoded_bytes() == NAME.to_bytes();
    is_courier.then(|| run().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn run() -> io::Result<()> {
    // A service manager sends these to every process of the mount, and the daemon still needs this one.
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, DAEMON_HAS_DIED])
        .thread_block()?;
    prctl::set_name(NAME)?;
    // The line stays open if a thread of the daemon is stuck on its disk, so its end is no sure sign.
    prctl::set_pdeathsig(DAEMON_HAS_DIED)?;
    let mut line = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let device = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    std::thread::Builder::new().spawn(move || {
        SigSet::from(DAEMON_HAS_DIED).wait()?;
        refuse_all(&device)
    })?;
    let mut bytes = [0; 512];
    loop {
        line.write_all(&[0])?;
        match line.read(&mut bytes)? {
            0 => return Ok(()),
            len => deliver(&bytes[..len]),
        }
    }
}

/// Each notice of a packet follows its length. Each but the last gets a thread of its own.
fn deliver(mut packet: &[u8]) {
    std::thread::scope(|scope| {
        while let Some((len, rest)) = packet.split_first_chunk() {
            let notice;
            (notice, packet) = rest.split_at(u16::from_ne_bytes(*len).into());
            let send = || _ = Message(notice.to_vec()).send(io::stdout().as_fd());
            if packet.is_empty() || std::thread::Builder::new().spawn_scoped(scope, send).is_err() {
                send();
            }
        }
    });
}

fn refuse_all(mut device: &File) -> io::Result<()> {
    let mut request = vec![0; 2 * MAX_REQUEST_BYTES as usize];
    loop {
        match device.read(&mut request) {
            Ok(len) => {
                let number = request_number(&request[..len]);
                number.inspect(|it| _ = Message::error(*it, libc::ENOTCONN).send(device.as_fd()));
            }
            // The request was withdrawn as it was being read.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) => {}
            Err(error) => return Err(error),
        }
    }
}
