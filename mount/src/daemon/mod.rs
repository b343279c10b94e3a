//! The life of the daemon: check, open the store, mount, serve, close.

mod background;
mod exposition;
mod feed;
pub mod log_file;
mod metrics_http;
mod opening;
mod preflight;
mod process;
mod requests;
mod state;
mod systemd;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::{Config, MountOption, Session, SessionACL};
use keelfs_fs::engine::{Engine, is_followers};
use nix::mount::MsFlags;
use parking_lot::RwLock;

use crate::cli::mount::MountFlags;
use crate::cli::options::MountRequest;
use crate::control::address::Address;
use crate::control::server;
use crate::failure::{Context, Exit, Failure, Result};
use crate::fuse::{self, Adapter, Crew};
use crate::host::kernel_mount::KernelMount;
use crate::host::{allocator, paths, start_thread};
use crate::key_file::{self, Key};
use crate::output::show;
pub use background::is_the_daemon;
use preflight::NewFolders;
use state::{Daemon, Ending, Event, Serving};

/// For a feed to send its last changes. One whose consumer is slower resumes after the next mount.
const LAST_ANSWERS_PATIENCE: Duration = Duration::from_secs(1);

pub fn mount(mut request: MountRequest) -> Result<ExitCode> {
    let foreground = request.flags.foreground;
    if !foreground && !background::is_the_daemon() {
        return background::start();
    }
    let key = key_file::read_if_given(request.flags.key_file.as_deref())?;
    request.store = paths::resolve(&request.store)?;
    request.mount_point = paths::resolve(&request.mount_point)?;
    let follows = request
        .flags
        .follow
        .clone()
        .map_or_else(|| is_followers(&request.store), |it| it.value().is_some());
    if follows {
        request.flags.read_only = true;
        request.kernel.flags |= MsFlags::MS_RDONLY;
    }
    request.flags.log_file = request.flags.log_file.as_deref().map(paths::resolve).transpose()?;
    std::env::set_current_dir("/").context(|| "cannot leave the working folder")?;
    if !foreground {
        background::close_inherited_descriptors();
        background::follow_the_caller()?;
    }
    log_file::start(foreground && request.flags.log_file.is_none());
    process::end_on_panic();
    process::raise_descriptor_limit();
    allocator::keep_freed_buffers(4 << 20);
    run(&request, key).map(|()| ExitCode::SUCCESS)
}

fn run(request: &MountRequest, key: Option<Key>) -> Result {
    let (sender, events) = mpsc::channel();
    let signalled = sender.clone();
    process::on_signal(move |signal| drop(signalled.send(Event::Stop(signal.as_str()))))?;
    if preflight::check(request, &events)?.is_break() {
        return Ok(());
    }
    let metrics = request.flags.metrics_listen.map(metrics_http::bind).transpose()?;
    let daemon = Arc::new(Daemon {
        store: request.store.clone(),
        mount_point: request.mount_point.clone(),
        opened_read_only: request.flags.read_only,
        metrics_address: metrics.as_ref().and_then(|listener| listener.local_addr().ok()),
        started: Instant::now(),
        recovery: Arc::default(),
        events: sender,
        serving: OnceLock::new(),
        ending: Ending::default(),
        answering: RwLock::default(),
    });
    let outcome = open_and_serve(request, key, metrics, &daemon, &events);
    match &outcome {
        Ok(()) => log::info!("closed {}", show(&request.store)),
        Err(failure) if daemon.serving.get().is_some() => log::error!("{failure}"),
        Err(_) => {}
    }
    drop(daemon.answering.try_write_for(LAST_ANSWERS_PATIENCE));
    daemon.ending.announce(outcome.clone());
    outcome
}

fn open_and_serve(
    request: &MountRequest,
    key: Option<Key>,
    metrics: Option<std::net::TcpListener>,
    daemon: &Arc<Daemon>,
    events: &Receiver<Event>,
) -> Result {
    let MountRequest { store, mount_point, .. } = request;
    let named_log = request.flags.log_file.as_deref().map(log_file::open).transpose()?;
    let new_folders = NewFolders::create(mount_point)?;
    let attach = || KernelMount::new(store, mount_point, &request.kernel);

    // A store is created only once the kernel has agreed to the mount. One that exists is opened
    // first, because calls on a mount hang until it serves, and `df` would for the whole verify.
    let is_new = fs::read_dir(store).map_or(true, |mut entries| entries.next().is_none());
    let early_mount = (is_new && request.create).then(attach).transpose()?;
    if !is_new {
        listen_for_store(store, daemon)?;
    }
    let Some(engine) = opening::open(request, key, daemon, events)? else { return Ok(()) };

    let serve = || {
        if is_new {
            listen_for_store(store, daemon)?;
        }
        let log_file = match named_log {
            Some(file) => {
                log_file::write_to(file);
                request.flags.log_file.clone()
            }
            None if request.flags.foreground => None,
            None => log_file::write_to_usual_place(store, mount_point, key.is_some()),
        };
        let mount = early_mount.map_or_else(attach, Ok)?;
        start_session(&mount, &engine, &request.flags, log_file, daemon)?;
        if let Some(listener) = metrics {
            let engine = engine.clone();
            metrics_http::serve(listener, move || exposition::metrics(&engine))?;
        }
        new_folders.keep();
        opening::note_whole_files_flag(request, &engine);
        let serving = format!("serving {} on {}", show(store), show(mount_point));
        log::info!("keelfs {} is {serving}", env!("CARGO_PKG_VERSION"));
        systemd::ready(&serving);
        if !request.flags.foreground {
            background::leave()?;
        }
        let outcome = wait_for_the_end(events);
        daemon.ending.begin();
        systemd::stopping();
        // The request threads go on while the mount goes, so the kernel can write back its pages.
        drop(mount);
        outcome
    };
    let served = serve();
    daemon.ending.begin();
    let closed = engine.close();
    if let Some(why) = engine.shipping().filter(|it| it.is_shut_out).and_then(|it| it.error) {
        let message =
            format!("{} is closed and sound, but no longer owns its replica: {why}", show(store));
        return served.and(Err(Failure::new(message).with_exit(Exit::ReplicaBehind)));
    }
    served.and(closed.map_err(Into::into)).and_then(|()| require_shipped(&engine, store))
}

fn require_shipped(engine: &Engine, store: &Path) -> Result {
    let Some(left) = engine.shipping().filter(|it| it.is_behind && !engine.options().is_follower())
    else {
        return Ok(());
    };
    let message = format!(
        "{} is closed and sound, but its replica lacks the last changes ({}); the next mount ships them",
        show(store),
        left.error.as_deref().unwrap_or("there was no time for them"),
    );
    Err(Failure::new(message).with_exit(Exit::ReplicaBehind))
}

fn listen_for_store(store: &Path, daemon: &Arc<Daemon>) -> Result {
    let folder = fs::metadata(store).context(|| format!("cannot open {}", show(store)))?;
    server::listen(Address::of_store(&folder), None, Arc::clone(daemon))
}

fn start_session(
    mount: &KernelMount,
    engine: &Engine,
    flags: &MountFlags,
    log_file: Option<PathBuf>,
    daemon: &Arc<Daemon>,
) -> Result {
    engine.subscribe(allocator::trim_when_idle());
    let (threads, polls) = (fuse::request_threads(), !flags.no_poll);
    let crew = Crew::start(mount.connection()?, threads, polls)
        .context(|| "cannot start the request threads")?;
    let adapter = Adapter::new(engine.clone(), crew);
    let kernel = adapter.kernel();
    let mut config = Config::default();
    config.n_threads = Some(threads);
    config.mount_options = vec![MountOption::DefaultPermissions];
    // The kernel keeps other users out unless the mount has allow_other; fuser need not as well.
    let session = Session::from_fd(adapter, mount.connection()?, SessionACL::All, config)
        .context(|| format!("cannot serve {}", show(&daemon.mount_point)))?;
    kernel.connect(session.notifier(), mount.connection()?).context(|| "cannot start a thread")?;
    let events = daemon.events.clone();
    let run = move || drop(events.send(Event::Disconnected(session.run())));
    start_thread("session", run)?;
    mount.raise_read_ahead();

    let (engine, device, connection) = (engine.clone(), mount.device, mount.connection()?);
    daemon.serving.get_or_init(|| Serving { engine, kernel, device, connection, log_file, polls });
    server::listen(Address::Mount(device), flags.allow_other.then_some(device), Arc::clone(daemon))
}

fn wait_for_the_end(events: &Receiver<Event>) -> Result {
    match events.recv().expect("the daemon holds a sender") {
        Event::Stop(cause) => log::info!("closing after {cause}"),
        Event::Disconnected(Ok(())) => log::info!("closing after an unmount"),
        Event::Disconnected(failed) => failed.context(|| "lost the connection to the kernel")?,
        Event::Opened(_) => unreachable!("the store is opened once"),
    }
    Ok(())
}
