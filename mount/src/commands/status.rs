//! `keelfs status`.

use std::path::Path;
use std::time::Duration;

use keelfs_fs::engine::{self, Options, StoreError};

use crate::control::client::Target;
use crate::control::history::History;
use crate::control::leftover::is_locked;
use crate::control::protocol::Request;
use crate::control::replica::{Replica, Requests};
use crate::control::report::{Contents, Settings, State, Status, quarantine_warning};
use crate::control::vacancy::with_lock_patience;
use crate::daemon::log_file;
use crate::failure::{Result, fail};
use crate::output::{count, print, show, size, table};
use crate::{json, key_file};

type Row = (&'static str, String);

pub fn run(path: &Path, key_file: Option<&Path>, as_json: bool) -> Result {
    let status = match Target::find(path)? {
        Target::Store(store) => of_unmounted(&store, key_file)?,
        target => target.daemon()?.call(&Request::Status)?,
    };
    if as_json {
        let names = [
            ("store", Some(&status.store)),
            ("mount_point", status.mount_point.as_ref()),
            ("log_file", status.log_file.as_ref()),
        ];
        return print(json::pretty(&json::object(&status, &names)));
    }
    let rows = screen(&status).into_iter().map(|(label, text)| [label.to_owned(), text]);
    print(table(&rows.collect::<Vec<_>>()))
}

fn of_unmounted(store: &Path, key_file: Option<&Path>) -> Result<Status> {
    if stays_locked(store) {
        fail!(
            "{} is in use by a process that does not answer here: another command, a program \
             that embeds the engine, or a daemon in another network namespace",
            show(store)
        );
    }
    let options = Options { key: key_file::read_if_given(key_file)?, ..Options::default() };
    let log_file = log_file::left_behind(store).map(Into::into);
    let mut status = Status { store: store.into(), log_file, ..Status::default() };
    match engine::status(store, &options) {
        Ok(inner) => {
            status.contents = Some(Contents::of(&inner, engine::quarantine_bytes(store).ok()));
        }
        Err(StoreError::MissingKey { .. }) => {
            status.reason = Some("encrypted; --key-file shows more".to_owned());
        }
        Err(error) => return Err(error.into()),
    }
    Ok(status)
}

fn stays_locked(store: &Path) -> bool {
    let in_use = || StoreError::InUse { store: show(store) };
    with_lock_patience(|| if is_locked(store) { Err(in_use()) } else { Ok(()) }).is_err()
}

fn screen(status: &Status) -> Vec<Row> {
    let state = match status.state {
        State::Recovering => "recovering",
        State::Serving => "serving",
        State::ReadOnly => "read-only",
        State::Closing => "closing",
        State::Unmounted => "unmounted",
    };
    let reason = status.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    let mut rows = vec![("state", format!("{state}{reason}")), ("store", show(&status.store))];
    rows.extend(status.mount_point.as_ref().map(|point| ("mount point", show(point))));

    let uptime = status.uptime_seconds.and_then(|it| Duration::try_from_secs_f64(it).ok());
    let uptime = uptime.unwrap_or_default();
    let up = indicatif::HumanDuration(uptime);
    rows.extend(status.pid.map(|pid| ("daemon", format!("pid {pid}, up {up}"))));
    rows.extend(status.progress.map(|reading| match reading.total_bytes {
        0 => ("progress", "replaying the log".to_owned()),
        _ => ("progress", format!("verified {}", reading.describe(uptime))),
    }));
    if let Some(contents) = &status.contents {
        rows.extend(contents_rows(contents, status.state != State::Unmounted));
        rows.extend(contents.replica.iter().flat_map(|it| replica_rows(it, contents.mended_blobs)));
        rows.extend(settings_rows(contents, status.settings.as_ref()));
    }
    rows.extend(status.last_recovery.as_ref().map(|it| ("last recovery", it.to_string())));
    rows.extend(status.metrics_address.map(|it| ("metrics", format!("http://{it}/metrics"))));
    match &status.log_file {
        Some(file) => rows.push(("log file", show(file))),
        None if status.last_recovery.is_some() => rows.push(("log file", "none".to_owned())),
        None => {}
    }
    rows.extend(warnings(status).into_iter().map(|warning| ("warning", warning)));
    rows
}

fn warnings(status: &Status) -> Vec<String> {
    let wait = status.disk_wait_seconds.filter(|it| *it >= engine::Status::SILENCE.as_secs_f64());
    let figure = |of: fn(&Contents) -> u64| status.contents.as_ref().map(of).filter(|it| *it > 0);
    [
        wait.map(|seconds| format!("the disk has not answered for {seconds:.0} s")),
        figure(|it| it.damaged_files).map(|files| {
            format!("found {}; `keelfs scrub` names each", count(files, "damaged file"))
        }),
        figure(|it| it.quarantined_damaged_files)
            .map(|files| quarantine_warning(files, &show(&status.store))),
        status
            .unseen_writers
            .then(|| "some writers cannot be seen, so a killed one may publish half a file".into()),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn replica_rows(replica: &Replica, mended_blobs: u64) -> Vec<Row> {
    let server =
        replica.endpoint.as_ref().map(|it| format!(" on {}", show(it))).unwrap_or_default();
    let keep = humantime::format_duration(Duration::from_secs(replica.keep_seconds));
    let mut rows = vec![(
        if replica.followed { "follows" } else { "replica" },
        format!("{}{server}, keeps {keep}", show(&replica.url)),
    )];
    if let Some(it) = &replica.shipping {
        let lag = match it.behind {
            _ if replica.followed => {
                format!("{:.1} s, at the owner's LSN {}", it.lag_seconds, it.lsn.unwrap_or(0))
            }
            true => format!("{:.1} s, {}", it.lag_seconds, size(it.lag_bytes)),
            false => "none".to_owned(),
        };
        let Requests { put, get, list, delete } = it.requests;
        rows.push(("replica lag", lag));
        rows.push((
            "replica requests",
            format!("{put} PUT, {get} GET, {list} LIST, {delete} DELETE"),
        ));
        rows.extend(it.last_error.clone().map(|why| ("replica error", why)));
        let unfenced =
            "none, as the provider has no create-only PUT; each shipment asks who the owner is";
        rows.extend((it.fence == Some(false)).then(|| ("replica fence", unfenced.to_owned())));
    }
    rows.extend((mended_blobs > 0).then(|| ("mended", count(mended_blobs, "damaged blob"))));
    rows
}

/// What the store remembers, and what its mount adds to that.
fn settings_rows(contents: &Contents, mount: Option<&Settings>) -> Vec<Row> {
    let switch = |on| if on { "on" } else { "off" }.to_owned();
    let whole_files = match mount {
        _ if contents.whole_files_always => "always".to_owned(),
        Some(mount) => switch(mount.whole_files),
        None => switch(contents.cache_bytes.is_some()),
    };
    let features = &contents.format_features;
    [
        mount.map(|it| ("durability", it.durability.clone())),
        mount.map(|it| ("verify", it.verify.clone())),
        Some(("whole files", whole_files)),
        contents.on_damage.clone().map(|choice| ("on damage", choice)),
        mount.map(|it| ("memory", size(it.memory_bytes))),
        mount.map(|it| {
            (
                "catalog memory",
                format!("{} of {}", size(contents.catalog_bytes), size(it.catalog_memory_bytes)),
            )
        }),
        contents.cache_bytes.map(|bytes| ("cache size", size(bytes))),
        contents.entry_depth.map(|depth| ("entry depth", depth.to_string())),
        Some(("feed size", size(contents.feed_bytes))),
        mount.map(|it| ("direct I/O", switch(it.direct_io))),
        mount.map(|it| ("atime", it.atime.clone())),
        mount.map(|it| ("fcntl locks", format!("kept by the {}", it.fcntl_locks))),
        mount.map(|it| ("polling", switch(it.polling))),
        (!features.is_empty()).then(|| ("format features", features.join(", "))),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn contents_rows(contents: &Contents, is_mounted: bool) -> Vec<Row> {
    let Contents { objects, live_bytes, dead_bytes, drafts, buffered_bytes, .. } = *contents;
    let mut held = vec![count(objects, "object")];
    held.extend((contents.snapshots > 0).then(|| count(contents.snapshots, "snapshot")));
    held.extend((contents.buckets > 0).then(|| count(contents.buckets, "bucket")));
    held.extend(contents.encrypted.then(|| "encrypted".to_owned()));
    let cache = contents.cache_bytes.map(|limit| format!(", in a cache of {}", size(limit)));
    let space = format!("{} live, {} dead", size(live_bytes), size(dead_bytes));
    let checkpoint = &contents.last_checkpoint;
    let written = checkpoint.time.as_ref().map(|time| format!(", {time}")).unwrap_or_default();
    let scrub = match &contents.last_scrub {
        Some(scrub) => format!("{}, {}", scrub.time, count(scrub.damaged_files, "damaged file")),
        None => "never".to_owned(),
    };
    let quarantine = match contents.quarantine_bytes {
        None => "cannot be read".to_owned(),
        Some(0) => "empty".to_owned(),
        Some(bytes) => {
            format!("{}; see `keelfs quarantine list` and `keelfs quarantine empty`", size(bytes))
        }
    };
    [
        Some(("contents", held.join(", "))),
        Some(("space", space + &cache.unwrap_or_default())),
        (contents.local_size_bytes.is_some() || contents.cold_bytes > 0)
            .then(|| ("local data", local_data(contents))),
        (contents.compress.is_some() || contents.saved_bytes > 0).then(|| {
            (
                "compression",
                format!(
                    "{}, saves {}",
                    contents.compress.as_deref().unwrap_or("off"),
                    size(contents.saved_bytes)
                ),
            )
        }),
        contents.history.as_ref().map(|it| ("history", history(it))),
        contents.snapshot_schedule.map(|it| ("schedule", format!("keeps {it}"))),
        is_mounted.then(|| ("drafts", format!("{drafts}, {} buffered", size(buffered_bytes)))),
        Some(("quarantine", quarantine)),
        Some(("durable LSN", contents.durable_lsn.to_string())),
        Some(("last checkpoint", format!("LSN {}{written}", checkpoint.lsn))),
        Some(("last scrub", scrub)),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn history(it: &History) -> String {
    let keep = humantime::format_duration(Duration::from_secs(it.keep_seconds));
    let limit = it.limit_bytes.map(|bytes| format!(" of {}", size(bytes))).unwrap_or_default();
    format!(
        "keeps {keep}; {} since {}, {}{limit}",
        count(it.entries, "change"),
        it.since,
        size(it.bytes)
    )
}

fn local_data(contents: &Contents) -> String {
    let limit =
        contents.local_size_bytes.map(|bytes| format!(" of {}", size(bytes))).unwrap_or_default();
    let hits =
        contents.hit_rate.map(|it| format!("; the disk had {:.1}% of what was read", 100.0 * it));
    format!(
        "{}{limit}, and {} only in the replica{}",
        size(contents.local_bytes),
        size(contents.cold_bytes),
        hits.unwrap_or_default()
    )
}
