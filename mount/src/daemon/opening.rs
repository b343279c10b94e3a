//! Opens the store while keeping the terminal and the service manager informed.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use keelfs_fs::engine::{self, Atime, Engine, Options, Progress, StoreError};
use nix::mount::MsFlags;

use super::state::{Daemon, Event};
use super::systemd;
use crate::cli::mount::{Compress, Durability, OnDamage, Verify, WholeFiles};
use crate::cli::options::MountRequest;
use crate::cli::values::{Limit, whole_seconds};
use crate::control::report;
use crate::control::vacancy::with_lock_patience;
use crate::failure::{Exit, Failure, Result, cause};
use crate::host::start_thread;
use crate::key_file::Key;
use crate::meter::{Meter, Reading, TICK};
use crate::output::{count, note, show};

/// Recovery is safe to abandon anywhere, so one that is slow to give up is not waited for.
const CANCEL_PATIENCE: Duration = Duration::from_secs(3);
const LONG_VERIFY: Duration = Duration::from_secs(5);
const HINT: &str = "--verify read mounts sooner, and leaves the checksums to each read";

/// Returns no engine if the daemon was told to stop first.
pub fn open(
    request: &MountRequest,
    key: Option<Key>,
    daemon: &Daemon,
    events: &Receiver<Event>,
) -> Result<Option<Engine>> {
    let (store, opened) = (request.store.clone(), daemon.events.clone());
    let options = options(request, key, &daemon.recovery);
    let open = move || {
        let outcome = with_lock_patience(|| Engine::open(&store, options.clone()));
        drop(opened.send(Event::Opened(outcome.map_err(|error| explain(error, &options)))));
    };
    start_thread("recovery", open)?;

    let mut hint = (request.flags.verify != Some(Verify::Read)).then_some(HINT);
    let suffix = hint.map(|hint| format!(" ({hint})")).unwrap_or_default();
    let store = show(&request.store);
    systemd::working(&format!("recovering {store}{suffix}"));
    let mut meter = Meter::new("verifying");
    let mut last_told = (Instant::now(), Reading::default());
    let engine = loop {
        match events.recv_timeout(TICK) {
            Ok(Event::Opened(outcome)) => break outcome?,
            Ok(_) => return abandon(daemon, events).map(|()| None),
            Err(_) => {}
        }
        let (reading, spent) = (Reading::of(&daemon.recovery), daemon.started.elapsed());
        meter.update(reading);
        if let Some(hint) = hint.take_if(|_| spent > LONG_VERIFY && reading.total_bytes > 0) {
            note(hint);
        }
        if last_told.0.elapsed() >= Duration::from_secs(1) && reading != last_told.1 {
            systemd::working(&format!("verifying {store}: {}{suffix}", reading.describe(spent)));
            last_told = (Instant::now(), reading);
        }
    };
    meter.update(Reading::of(&daemon.recovery));
    drop(meter);
    tell_the_terminal(&store, &engine);
    warn_of_whole_files(request.flags.whole_files, &engine);
    Ok(Some(engine))
}

fn explain(error: StoreError, options: &Options) -> Failure {
    match error {
        StoreError::Absent { .. } if !options.read_only => {
            Failure::new(format_args!("{error}; is its disk mounted? `-o create` makes a new one"))
        }
        StoreError::DamagedFiles { .. } => Failure::new(error).with_exit(Exit::Damaged),
        error => error.into(),
    }
}

fn abandon(daemon: &Daemon, events: &Receiver<Event>) -> Result {
    daemon.ending.begin();
    daemon.recovery.cancel();
    systemd::stopping();
    match events.recv_timeout(CANCEL_PATIENCE) {
        Ok(Event::Opened(Ok(engine))) => Ok(engine.close()?),
        _ => Ok(()),
    }
}

fn options(request: &MountRequest, key: Option<Key>, progress: &Arc<Progress>) -> Options {
    let (flags, defaults) = (&request.flags, Options::default());
    Options {
        create: request.create,
        read_only: flags.read_only,
        strict: flags.strict,
        verify: match flags.verify {
            None | Some(Verify::Mount) => engine::Verify::Mount,
            Some(Verify::Read) => engine::Verify::Read,
        },
        durability: match flags.durability {
            Some(Durability::Sync) => engine::Durability::Sync,
            None | Some(Durability::Close) => engine::Durability::Close,
            Some(Durability::Async) => engine::Durability::Async,
            Some(Durability::Replica) => engine::Durability::Replica,
        },
        memory_bytes: flags.memory.unwrap_or(defaults.memory_bytes),
        catalog_memory_bytes: flags.catalog_memory.unwrap_or(defaults.catalog_memory_bytes),
        on_damage: flags.on_damage.map(|choice| match choice {
            OnDamage::Drop | OnDamage::Off => engine::OnDamage::Drop,
            OnDamage::Keep => engine::OnDamage::Keep,
            OnDamage::Refuse => engine::OnDamage::Refuse,
        }),
        entry_depth: flags.entry_depth.map(|depth| depth.value()),
        cache_bytes: flags.cache,
        feed_bytes: flags.feed_size,
        replica: flags.replica.clone().map(Limit::value),
        keep_seconds: flags
            .keep
            .map(|keep| keep.value().map_or(Options::DEFAULT_KEEP_SECONDS, whole_seconds)),
        history_seconds: flags.history.map(|it| it.value().map(whole_seconds)),
        history_bytes: flags.history_size.map(Limit::value),
        local_bytes: flags.local_size.map(Limit::value),
        follow: flags.follow.clone().map(Limit::value),
        compress: flags.compress.map(|how| how == Compress::Zstd),
        key,
        direct_io: !flags.buffered_io,
        whole_files: flags.whole_files == Some(WholeFiles::On),
        whole_files_always: match flags.whole_files {
            None | Some(WholeFiles::On) => None,
            Some(WholeFiles::Always) => Some(true),
            Some(WholeFiles::Off) => Some(false),
        },
        atime: atime(request.kernel.flags),
        progress: Arc::clone(progress),
        ..defaults
    }
}

pub fn atime(flags: MsFlags) -> Atime {
    if flags.contains(MsFlags::MS_NOATIME) {
        Atime::Never
    } else if flags.contains(MsFlags::MS_STRICTATIME) {
        Atime::Strict
    } else {
        Atime::Relative
    }
}

/// The engine has logged each dropped file, and [`super::log_file`] has passed that on.
fn tell_the_terminal(store: &str, engine: &Engine) {
    let recovery = engine.recovery();
    if recovery.created {
        note(format_args!("created a new store in {store}"));
    }
    if !recovery.dropped.is_empty() {
        let files = count(recovery.dropped.len() as u64, "damaged file");
        if engine.options().read_only {
            note(format_args!("left out {files}; the store itself is unchanged"));
        } else if engine.status().cache_bytes.is_some() {
            note(format_args!("dropped {files}"));
        } else {
            note(format_args!(
                "dropped {files}; `keelfs salvage {store} FOLDER` copies out what is left"
            ));
        }
    }
    if recovery.mended_blobs > 0 {
        note(format_args!(
            "mended {} from the replica",
            count(recovery.mended_blobs, "damaged blob")
        ));
    }
    if !recovery.kept.is_empty() {
        let files = count(recovery.kept.len() as u64, "damaged file");
        let end = recovery
            .replica_obstacle
            .as_ref()
            .map_or("they are overwritten", |_| "the replica can mend them");
        note(format_args!("kept {files}, whose bad blocks give EIO until {end}"));
    }
    if let files @ 1.. = engine.status().quarantined_damaged_files {
        log::warn!("{}", report::quarantine_warning(files, store));
    }
    if !recovery.unfinished.paths.is_empty() {
        let files = count(recovery.unfinished.paths.len() as u64, "unfinished file");
        match &recovery.unfinished.failure {
            _ if engine.options().read_only => {
                note(format_args!("found {files}, for the next writable mount to quarantine"));
            }
            Some(why) => note(format_args!("could not quarantine {files}: {why}")),
            None => note(format_args!("quarantined {files}; see `keelfs quarantine list {store}`")),
        }
    }
    log::info!("recovery: {}", report::Recovery::of(recovery));
}

/// Until the log file is open, a warning goes to the terminal too.
fn warn_of_whole_files(flag: Option<WholeFiles>, engine: &Engine) {
    match (flag, engine.has_whole_files()) {
        (None, false) if engine.had_whole_files_flag() => log::warn!(
            "the last mount had --whole-files and this one has not, so a killed writer leaves half \
             a file; --whole-files=always has the store remember it"
        ),
        (Some(WholeFiles::Off), true) => log::warn!("a cache always has whole files"),
        _ => {}
    }
}

/// For the next mount's warning. A mount that is refused must not get this far.
pub fn note_whole_files_flag(request: &MountRequest, engine: &Engine) {
    let is_bare = request.flags.whole_files == Some(WholeFiles::On);
    if !engine.options().is_follower()
        && let Err(error) = engine.note_whole_files_flag(is_bare)
    {
        log::warn!("cannot note whether this mount has --whole-files: {}", cause(&error));
    }
}
