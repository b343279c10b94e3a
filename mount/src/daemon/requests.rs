//! Answers the commands that come through the control socket.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use keelfs_fs::engine::{
    self, Creator, Engine, Outcome, Progress, QuarantineId, RestoreTo, StoreError,
};
use nix::mount::MsFlags;
use serde::Serialize;
use serde_json::{Value, json};

use super::state::{Daemon, Event};
use super::{exposition, feed, opening};
use crate::cli::values::whole_seconds;
use crate::cli::{BucketSettings, Policy, Switch};
use crate::control::history::{Difference, Schedule, SetAside, Undone, Version, text_of};
use crate::control::protocol::{Greeting, Phase, Reply, Request};
use crate::control::replica::Findings;
use crate::control::report::{
    Bucket, Contents, Damage, Quarantine, Recovery, Restored, Settings, Snapshot, State, Status,
};
use crate::control::server::{Client, Service};
use crate::failure::{Context, Result, fail};
use crate::host::mount_table::MountTable;
use crate::meter::{self, Reading};
use crate::output::show;

impl Service for Daemon {
    fn greeting(&self) -> Greeting {
        Greeting {
            phase: self.phase(),
            pid: std::process::id(),
            mount_point: self.mount_point.clone().into(),
            device: self.device(),
            opened_read_only: self.opened_read_only,
            keeps_fcntl_locks: self.serving.get().map(|it| it.kernel.keeps_fcntl_locks()),
            is_to_guest: false,
        }
    }

    fn serve(&self, request: Request, client: &Client) {
        match request {
            Request::AwaitExit => self.ending.subscribe(client.stream()),
            Request::Stop => drop(self.events.send(Event::Stop("keelfs unmount"))),
            request => {
                let _answering = self.answering.read_recursive();
                client.finish(self.answer(request, client));
            }
        }
    }
}

impl Daemon {
    fn answer(&self, request: Request, client: &Client) -> Result<Value> {
        let (reader, writer, asker) = (|| self.engine(), || self.writable_engine(), &client.asker);
        Ok(match request {
            Request::Status => json!(self.status()),
            Request::Metrics => json!(exposition::metrics(reader()?)),
            Request::Sync => {
                json!(reader()?.sync().context(|| format!("cannot sync {}", show(&self.store)))?)
            }
            Request::SyncReplica => {
                let engine = reader()?;
                json!(long_job(client, |progress| engine.sync_replica(progress))?)
            }
            Request::VerifyReplica => {
                let engine = reader()?;
                json!(Findings::from(long_job(client, |progress| engine.verify_replica(progress))?))
            }
            Request::Warm(path) => {
                let engine = reader()?;
                json!(long_job(client, |progress| engine.warm(path.as_bytes(), progress))?)
            }
            Request::Remounted { flags } => {
                let flags = MsFlags::from_bits_retain(flags as _);
                reader()?.set_atime(opening::atime(flags));
                let became_read_only = flags.contains(MsFlags::MS_RDONLY) && !self.opened_read_only;
                if became_read_only { self.answer(Request::Sync, client)? } else { Value::Null }
            }
            Request::Scrub => {
                let engine = reader()?;
                let found = long_job(client, |progress| engine.scrub(progress))?.damaged;
                let dropped =
                    engine.list_quarantine()?.files.into_iter().filter(|it| !it.gives_way);
                json!(Vec::from_iter(
                    found.iter().map(Damage::of).chain(dropped.map(Damage::of_dropped))
                ))
            }
            Request::Vacuum => {
                let engine = writer()?;
                json!(long_job(client, |progress| engine.vacuum(progress))?)
            }
            Request::EmptyQuarantine => json!(writer()?.empty_quarantine()?),
            Request::Quarantine => json!(Quarantine::of(reader()?.list_quarantine()?)),
            Request::Restore { id, to, force } => {
                let Some(id) = QuarantineId::parse(&id) else { fail!("{} is no id", show(id)) };
                let (engine, path) = (writer()?, to.as_deref().map(OsStr::as_bytes));
                let to = RestoreTo { path, replace: force };
                let file = long_job(client, |progress| engine.restore(id, to, progress))?;
                json!(Restored { path: OsString::from_vec(file.path), damaged: file.damaged })
            }
            Request::Watch { since, follow } => {
                json!(feed::send(reader()?, since, follow, client)?)
            }
            Request::Clone { source, target } => {
                json!(writer()?.clone_for(asker, (source.as_bytes(), target.as_bytes()), false)?)
            }
            Request::CloneOver { source, target } => {
                json!(writer()?.clone_for(asker, (source.as_bytes(), target.as_bytes()), true)?)
            }
            Request::History(path) => {
                let versions = reader()?.history(asker, path.as_bytes())?.into_iter();
                json!(Vec::from_iter(versions.map(|it| Version::of(it, &self.mount_point))))
            }
            Request::PurgeHistory(path) => json!(writer()?.purge_history(asker, path.as_bytes())?),
            Request::Undo { path, to } => {
                let (engine, to) = (writer()?, to.map(Into::into));
                json!(Undone::from(long_job(client, |progress| engine.undo(
                    asker,
                    path.as_bytes(),
                    to.as_ref(),
                    progress
                ))?))
            }
            Request::BeginRun { path, umask } => {
                let creator =
                    Creator { uid: client.peer.uid(), gid: client.peer.gid(), mode: 0o777, umask };
                let run = writer()?.begin_run(asker, path.as_bytes(), creator)?;
                json!(text_of(client.run.lock().insert(run).name()))
            }
            Request::FinishRun => {
                let Some(run) = client.run.lock().take() else { fail!("no run has begun") };
                match writer()?.finish_run(run)? {
                    Outcome::Replaced => Value::Null,
                    Outcome::SetAside { name, why } => {
                        json!(SetAside { name: text_of(&name), why })
                    }
                }
            }
            Request::AbandonRun => json!(client.run.lock().take().map(drop)),
            Request::Diff { from, to } => list(
                &reader()?.diff(from.as_bytes(), to.as_deref().map(OsStr::as_bytes))?,
                Difference::of,
            ),
            Request::CreateDatedSnapshot => json!(text_of(&writer()?.create_dated_snapshot()?)),
            Request::DeleteSnapshots(names) => json!(
                writer()?
                    .delete_snapshots(&Vec::from_iter(names.iter().map(|it| it.as_bytes())))?
            ),
            Request::Schedule(change) => {
                let old = reader()?.status().schedule.unwrap_or_default();
                let new = engine::Schedule {
                    hourly: change.hourly.unwrap_or(old.hourly),
                    daily: change.daily.unwrap_or(old.daily),
                    weekly: change.weekly.unwrap_or(old.weekly),
                };
                if new != old {
                    writer()?.set_schedule(new)?;
                }
                json!(Schedule::from(new))
            }
            Request::CreateSnapshot(name) => json!(writer()?.create_snapshot(name.as_bytes())?),
            Request::DeleteSnapshot(name) => json!(writer()?.delete_snapshot(name.as_bytes())?),
            Request::Rollback(name) => {
                json!(OsString::from_vec(writer()?.rollback(name.as_bytes())?.to_vec()))
            }
            Request::Snapshots => {
                let own_bytes = reader()?.own_bytes_of_snapshots();
                list(&reader()?.snapshots(), |it| Snapshot::of(it, own_bytes.get(&it.lsn).copied()))
            }
            Request::CreateBucket(name, settings) => {
                json!(writer()?.create_bucket(name.as_bytes(), for_engine(&settings))?)
            }
            Request::SetBucket(name, settings) => {
                json!(writer()?.set_bucket(name.as_bytes(), for_engine(&settings))?)
            }
            Request::DeleteBucket { name, force } => {
                json!(writer()?.delete_bucket(name.as_bytes(), force)?)
            }
            Request::Buckets => list(&reader()?.buckets(), Bucket::of),
            Request::AwaitExit | Request::Stop => unreachable!("`serve` takes these"),
        })
    }

    fn engine(&self) -> Result<&Engine> {
        match (self.phase(), self.serving.get()) {
            (Phase::Serving, Some(serving)) => Ok(&serving.engine),
            (Phase::Closing, _) => fail!("{} is being closed", show(&self.store)),
            _ => fail!("{} is still recovering; `keelfs status` shows how far", show(&self.store)),
        }
    }

    fn writable_engine(&self) -> Result<&Engine> {
        let engine = self.engine()?;
        match self.why_read_only(&engine.status()) {
            Some(why) => fail!("{} is read-only: {why}", show(&self.mount_point)),
            None => Ok(engine),
        }
    }

    fn why_read_only(&self, status: &engine::Status) -> Option<String> {
        if let engine::Phase::ReadOnly { why } = &status.phase {
            return Some(why.clone());
        }
        // A remount is the kernel's doing, and the daemon is not told of it.
        let remounted = MountTable::read().ok()?.of(self.device()?).any(|it| it.is_read_only());
        remounted.then(|| "remounted read-only".to_owned())
    }

    fn status(&self) -> Status {
        let mut status = Status {
            pid: Some(std::process::id()),
            store: self.store.clone().into(),
            mount_point: Some(self.mount_point.clone().into()),
            metrics_address: self.metrics_address,
            uptime_seconds: Some(self.started.elapsed().as_secs_f64()),
            ..Status::default()
        };
        let phase = self.phase();
        if let Some(serving) = self.serving.get() {
            let inner = serving.engine.status();
            status.reason = self.why_read_only(&inner);
            let is_silent = serving.engine.is_disk_silent();
            let quarantine_bytes =
                (!is_silent).then(|| serving.engine.quarantine_bytes().ok()).flatten();
            status.contents = Some(Contents::of(&inner, quarantine_bytes));
            status.disk_wait_seconds = Some(inner.disk_wait.as_secs_f64());
            let keeps_fcntl_locks = serving.kernel.keeps_fcntl_locks();
            status.settings =
                Some(Settings::of(&serving.engine, &inner, keeps_fcntl_locks, serving.polls));
            status.last_recovery = Some(Recovery::of(serving.engine.recovery()));
            status.log_file = serving.log_file.clone().map(Into::into);
            status.unseen_writers = serving.kernel.unseen_writers();
        }
        status.progress = (phase == Phase::Recovering).then(|| Reading::of(&self.recovery));
        status.state = match phase {
            Phase::Recovering => State::Recovering,
            Phase::Serving if status.reason.is_some() => State::ReadOnly,
            Phase::Serving => State::Serving,
            Phase::Closing => State::Closing,
        };
        status
    }
}

/// Runs `job` for as long as the client stays to watch it, so Ctrl-C there cancels it.
fn long_job<T: Send>(
    client: &Client,
    job: impl FnOnce(&Progress) -> std::result::Result<T, StoreError> + Send,
) -> Result<T> {
    let progress = Progress::default();
    let report = |reading| {
        if !client.send(&Reply::<()>::Progress(reading)) {
            progress.cancel();
        }
    };
    Ok(meter::follow(&progress, report, || job(&progress))?)
}

fn list<T, R: Serialize>(items: &[T], report: impl Fn(&T) -> R) -> Value {
    items.iter().map(|item| json!(report(item))).collect()
}

fn for_engine(settings: &BucketSettings) -> engine::BucketSettings {
    let owner = settings.owner.unwrap_or_default();
    engine::BucketSettings {
        cache: settings.policy.map(|policy| policy == Policy::Cache),
        limit_bytes: settings.size.map(|size| size.value()),
        ttl_seconds: settings.ttl.map(|ttl| ttl.value().map(whole_seconds)),
        whole_files: settings.whole_files.map(|switch| switch == Switch::On),
        entry_depth: settings.entry_depth.map(|depth| depth.value()),
        uid: owner.uid,
        gid: owner.gid,
        mode: settings.mode,
    }
}
