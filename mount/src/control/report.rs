//! What the daemon's answers hold. The field names are those of the commands' `--json` output.

use std::ffi::OsString;
use std::fmt;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::time::{Duration, SystemTime};

use keelfs_fs::engine;
use serde::{Deserialize, Serialize};

use super::history::{History, Schedule};
use super::replica::Replica;
use crate::cli::Policy;
use crate::meter::Reading;
use crate::output::{count, date, elapsed, size};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Recovering,
    Serving,
    ReadOnly,
    Closing,
    #[default]
    Unmounted,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub state: State,
    pub reason: Option<String>,
    pub pid: Option<u32>,
    pub store: OsString,
    pub mount_point: Option<OsString>,
    pub log_file: Option<OsString>,
    pub metrics_address: Option<SocketAddr>,
    pub uptime_seconds: Option<f64>,
    pub progress: Option<Reading>,
    pub last_recovery: Option<Recovery>,
    pub unseen_writers: bool,
    /// How long the oldest call that the disk has not answered has taken so far.
    pub disk_wait_seconds: Option<f64>,
    /// Unknown during recovery, and of an unmounted store that cannot be read.
    #[serde(flatten)]
    pub contents: Option<Contents>,
    /// Known once a daemon serves.
    #[serde(flatten)]
    pub settings: Option<Settings>,
}

/// What is in force in one mount. The words are those of the flags.
#[derive(Debug, Serialize, Deserialize)]
pub struct Settings {
    pub durability: String,
    pub verify: String,
    /// Outside buckets, for whatever reason.
    pub whole_files: bool,
    pub memory_bytes: u64,
    pub catalog_memory_bytes: u64,
    /// Whether `O_DIRECT` is used where the host has it.
    pub direct_io: bool,
    pub atime: String,
    /// Who keeps them: `daemon` or `kernel`.
    pub fcntl_locks: String,
    /// Absent from an older daemon, which never polls.
    #[serde(default)]
    pub polling: bool,
}

impl Settings {
    pub fn of(
        engine: &engine::Engine,
        status: &engine::Status,
        keeps_fcntl_locks: bool,
        polling: bool,
    ) -> Self {
        let options = engine.options();
        let durability = match options.durability {
            engine::Durability::Sync => "sync",
            engine::Durability::Close => "close",
            engine::Durability::Async => "async",
            engine::Durability::Replica => "replica",
        };
        let verify = match options.verify {
            engine::Verify::Mount => "mount",
            engine::Verify::Read => "read",
        };
        let atime = match status.atime {
            engine::Atime::Relative => "relatime",
            engine::Atime::Strict => "strictatime",
            engine::Atime::Never => "noatime",
        };
        Self {
            durability: durability.into(),
            verify: verify.into(),
            whole_files: engine.has_whole_files(),
            memory_bytes: options.memory_bytes,
            catalog_memory_bytes: options.catalog_memory_bytes,
            direct_io: options.direct_io,
            atime: atime.into(),
            fcntl_locks: if keeps_fcntl_locks { "daemon" } else { "kernel" }.into(),
            polling,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Contents {
    pub encrypted: bool,
    pub cache_bytes: Option<u64>,
    pub objects: u64,
    pub live_bytes: u64,
    pub dead_bytes: u64,
    pub drafts: u64,
    pub buffered_bytes: u64,
    pub durable_lsn: u64,
    pub last_checkpoint: Checkpoint,
    pub last_scrub: Option<Scrub>,
    /// Absent if the quarantine cannot be read, as on a disk that has failed.
    pub quarantine_bytes: Option<u64>,
    pub snapshots: u64,
    pub buckets: u64,
    pub feed_bytes: u64,
    #[serde(default)]
    pub whole_files_always: bool,
    #[serde(default)]
    pub format_features: Vec<String>,
    #[serde(default)]
    pub catalog_bytes: u64,
    #[serde(default)]
    pub damaged_files: u64,
    #[serde(default)]
    pub quarantined_damaged_files: u64,
    /// Absent from an older daemon, which drops them.
    pub on_damage: Option<String>,
    pub entry_depth: Option<u8>,
    pub history: Option<History>,
    pub snapshot_schedule: Option<Schedule>,
    pub replica: Option<Replica>,
    pub local_size_bytes: Option<u64>,
    #[serde(default)]
    pub local_bytes: u64,
    #[serde(default)]
    pub cold_bytes: u64,
    pub hit_rate: Option<f64>,
    pub compress: Option<String>,
    #[serde(default)]
    pub saved_bytes: u64,
    #[serde(default)]
    pub mended_blobs: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub lsn: u64,
    pub time: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Scrub {
    pub time: String,
    pub damaged_files: u64,
}

impl Contents {
    pub fn of(status: &engine::Status, quarantine_bytes: Option<u64>) -> Self {
        Self {
            encrypted: status.encrypted,
            cache_bytes: status.cache_bytes,
            objects: status.objects,
            live_bytes: status.live_bytes,
            dead_bytes: status.dead_bytes,
            drafts: status.drafts,
            buffered_bytes: status.buffered_bytes,
            durable_lsn: status.durable_lsn.0,
            last_checkpoint: Checkpoint {
                lsn: status.checkpoint_lsn.0,
                time: status.checkpoint_time.map(date),
            },
            last_scrub: (status.last_scrub)
                .map(|(time, damaged_files)| Scrub { time: date(time), damaged_files }),
            quarantine_bytes,
            snapshots: status.snapshots,
            buckets: status.buckets,
            feed_bytes: status.feed_bytes,
            whole_files_always: status.whole_files_always,
            format_features: status.features.clone(),
            catalog_bytes: status.catalog_bytes,
            damaged_files: status.damaged_files,
            quarantined_damaged_files: status.quarantined_damaged_files,
            on_damage: Some(
                match status.on_damage {
                    engine::OnDamage::Drop => "drop",
                    engine::OnDamage::Keep => "keep",
                    engine::OnDamage::Refuse => "refuse",
                }
                .into(),
            ),
            entry_depth: status.entry_depth.map(Into::into),
            history: status.history.as_ref().map(History::of),
            snapshot_schedule: status.schedule.map(Into::into),
            replica: status.replica.as_ref().map(Replica::of),
            local_size_bytes: status.local_limit_bytes,
            local_bytes: status.local_bytes,
            cold_bytes: status.cold_bytes,
            hit_rate: status.hit_rate,
            compress: status.compresses.then(|| "zstd".into()),
            saved_bytes: status.saved_bytes,
            mended_blobs: status.mended_blobs,
        }
    }
}

/// `place` is the store or its mount point, fit to print.
pub fn quarantine_warning(files: u64, place: &str) -> String {
    format!(
        "the quarantine holds {} that the store has lost; see `keelfs quarantine list {place}`, and \
         `keelfs quarantine empty` once that is dealt with",
        count(files, "damaged file")
    )
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Recovery {
    pub created: bool,
    pub replayed_records: u64,
    pub torn_tail: bool,
    pub checkpoints_passed_over: u64,
    pub unpublished_files: u64,
    pub verified_bytes: u64,
    pub dropped_files: u64,
    #[serde(default)]
    pub unfinished_files: u64,
    #[serde(default)]
    pub mended_blobs: u64,
    pub seconds: f64,
}

impl Recovery {
    pub fn of(recovery: &engine::Recovery) -> Self {
        Self {
            created: recovery.created,
            replayed_records: recovery.replayed_records,
            torn_tail: recovery.torn_tail,
            checkpoints_passed_over: recovery.passed_over.len() as u64,
            unpublished_files: recovery.unpublished_files,
            verified_bytes: recovery.verified_bytes,
            dropped_files: recovery.dropped.len() as u64,
            unfinished_files: recovery.unfinished.paths.len() as u64,
            mended_blobs: recovery.mended_blobs,
            seconds: recovery.took.as_secs_f64(),
        }
    }
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.created {
            return f.write_str("created the store");
        }
        let took = elapsed(Duration::try_from_secs_f64(self.seconds).unwrap_or_default());
        let (records, bytes) = (count(self.replayed_records, "record"), size(self.verified_bytes));
        write!(f, "replayed {records} and verified {bytes} in {took}")?;
        for (number, verb, noun) in [
            (self.torn_tail.into(), "found", "torn tail"),
            (self.checkpoints_passed_over, "passed over", "bad checkpoint"),
            (self.unpublished_files, "removed", "unpublished file"),
            (self.unfinished_files, "found", "unfinished file"),
            (self.mended_blobs, "mended", "damaged blob"),
            (self.dropped_files, "dropped", "damaged file"),
        ] {
            if number > 0 {
                write!(f, "; {verb} {}", count(number, noun))?;
            }
        }
        Ok(())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: OsString,
    pub lsn: u64,
    pub created: String,
    pub objects: u64,
    pub bytes: u64,
    /// What deleting just this one would free. Absent from an older daemon.
    pub frees_bytes: Option<u64>,
}

impl Snapshot {
    pub fn of(info: &engine::SnapshotInfo, frees_bytes: Option<u64>) -> Self {
        Self {
            name: OsString::from_vec(info.name.to_vec()),
            lsn: info.lsn.0,
            created: date(SystemTime::from(info.time)),
            objects: info.objects,
            bytes: info.bytes,
            frees_bytes,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Bucket {
    pub name: OsString,
    pub policy: Policy,
    pub used_bytes: u64,
    pub size_bytes: Option<u64>,
    pub ttl_seconds: Option<u64>,
    pub objects: u64,
    pub evictions: u64,
    /// Absent from an older daemon, where it is always true.
    pub whole_files: Option<bool>,
    pub entry_depth: Option<u8>,
}

impl Bucket {
    pub fn of(info: &engine::BucketInfo) -> Self {
        Self {
            name: OsString::from_vec(info.name.to_vec()),
            policy: if info.policy.cache { Policy::Cache } else { Policy::Keep },
            used_bytes: info.used_bytes,
            size_bytes: info.policy.limit_bytes,
            ttl_seconds: info.policy.ttl_seconds,
            objects: info.objects,
            evictions: info.evictions,
            whole_files: Some(info.policy.bucket_has_whole_files()),
            entry_depth: info.policy.entry_depth.map(Into::into),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Quarantine {
    pub files: Vec<Quarantined>,
    pub unreadable: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Quarantined {
    pub id: Option<String>,
    pub path: OsString,
    pub size: u64,
    pub time: Option<String>,
    pub reason: String,
    pub gives_way: bool,
}

impl Quarantine {
    pub fn of(list: engine::QuarantineList) -> Self {
        let describe = |file: engine::Quarantined| Quarantined {
            id: file.id.map(|id| id.to_string()),
            path: OsString::from_vec(file.path),
            size: file.size,
            time: file.time.map(|time| date(time.into())),
            reason: file.why,
            gives_way: file.gives_way,
        };
        Self { files: list.files.into_iter().map(describe).collect(), unreadable: list.unreadable }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Restored {
    pub path: OsString,
    pub damaged: Vec<Range<u64>>,
}

/// A file that a scrub found damaged. Both parts are fit to print.
#[derive(Debug, Serialize, Deserialize)]
pub struct Damage {
    pub path: String,
    pub why: String,
    /// Whether a mount has dropped it, and it is in the quarantine.
    #[serde(default)]
    pub is_dropped: bool,
}

impl Damage {
    pub fn of_dropped(file: engine::Quarantined) -> Self {
        let why = format!("it was dropped and is in the quarantine, as {}", file.why);
        Self { path: engine::escape(&file.path), why, is_dropped: true }
    }

    pub fn of(file: &engine::Dropped) -> Self {
        Self { path: engine::escape(&file.path), why: file.why.clone(), is_dropped: false }
    }
}
