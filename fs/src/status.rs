//! A store's state at a glance.

use std::num::NonZero;
use std::time::{Duration, SystemTime};

use keelfs_catalog::{Catalog, VolumeId};
use keelfs_remote::{Address, Requests};
use keelfs_wal::Lsn;

use crate::history::{HORIZON, RETENTION, Retention};
use crate::options::{Atime, OnDamage};
use crate::replica::TIE;
use crate::schedule::{SCHEDULE, Schedule};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Serving,
    ReadOnly {
        why: String,
    },
    Closing,
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub phase: Phase,
    pub encrypted: bool,
    /// The size limit, if the store is a cache.
    pub cache_bytes: Option<u64>,
    pub objects: u64,
    /// Stored bytes that files or snapshots use.
    pub live_bytes: u64,
    /// The rest of the data files, but for the room left in packs.
    pub dead_bytes: u64,
    pub drafts: u64,
    pub buffered_bytes: u64,
    pub durable_lsn: Lsn,
    pub checkpoint_lsn: Lsn,
    /// Known if the checkpoint was written since the store was opened.
    pub checkpoint_time: Option<SystemTime>,
    /// Those that the mount kept or the last scrub found, and reads since then.
    pub damaged_files: u64,
    /// The files that were dropped for damage and are still in the quarantine.
    pub quarantined_damaged_files: u64,
    pub on_damage: OnDamage,
    pub entry_depth: Option<NonZero<u8>>,
    /// What the catalog counts as against its bound.
    pub catalog_bytes: u64,
    /// How long the oldest call that the disk has not answered has taken so far.
    pub disk_wait: Duration,
    /// When the last scrub ended, and the damaged files that it found.
    pub last_scrub: Option<(SystemTime, u64)>,
    pub snapshots: u64,
    pub buckets: u64,
    pub feed_bytes: u64,
    /// Whether the store remembers `--whole-files=always`.
    pub whole_files_always: bool,
    pub atime: Atime,
    /// The names of its format features.
    pub features: Vec<String>,
    pub replica: Option<ReplicaStatus>,
    /// Since the store was opened.
    pub mended_blobs: u64,
    pub local_limit_bytes: Option<u64>,
    /// The size of the data files.
    pub local_bytes: u64,
    /// Stored bytes that only the replica has.
    pub cold_bytes: u64,
    /// The share of the bytes read since the store was opened that the disk had.
    pub hit_rate: Option<f64>,
    pub compresses: bool,
    /// What the stored bytes would be more if none were compressed.
    pub saved_bytes: u64,
    pub history: Option<HistoryStatus>,
    pub schedule: Option<Schedule>,
}

#[derive(Clone, Debug)]
pub struct HistoryStatus {
    /// In an open store it has the size that is in force.
    pub retention: Retention,
    pub entries: u64,
    /// The size of their versions, whether or not they share it.
    pub bytes: u64,
    /// It has every change since then.
    pub since: SystemTime,
}

#[derive(Clone, Debug)]
pub struct ReplicaStatus {
    pub address: Address,
    pub keep_seconds: u64,
    /// Whether the store only shows the replica. `shipping` is then about what has come from it.
    pub is_followed: bool,
    /// Present while the store is open for writing, or follows.
    pub shipping: Option<Shipping>,
}

#[derive(Clone, Debug)]
pub struct Shipping {
    /// The newest state that the replica is known to have whole, or 0.
    pub lsn: Lsn,
    pub is_behind: bool,
    /// Whether another store has taken the replica over.
    pub is_shut_out: bool,
    /// The age of this mount's oldest change that the replica lacks.
    pub lag: Duration,
    pub lag_bytes: u64,
    /// The last failure, until what failed has succeeded.
    pub error: Option<String>,
    /// These two are known once the replica has been reached.
    pub epoch: Option<u32>,
    pub has_fence: Option<bool>,
    pub requests: Requests,
}

impl Status {
    /// A disk that has left a call unanswered for this long is worth telling of.
    pub const SILENCE: Duration = Duration::from_secs(1);

    /// What a catalog says, given the size of the data files, and history's entries and bytes.
    pub(crate) fn of(catalog: &Catalog, data_bytes: u64, (entries, bytes): (u64, u64)) -> Self {
        let (live, blobs) = (catalog.live(), catalog.blobs());
        Self {
            cache_bytes: live.volume(VolumeId::MAIN).and_then(|main| main.policy.limit_bytes),
            entry_depth: live.volume(VolumeId::MAIN).and_then(|main| main.policy.entry_depth),
            on_damage: crate::settings::ON_DAMAGE.get(catalog).unwrap_or_default(),
            catalog_bytes: catalog.bound_bytes(),
            objects: live.objects(),
            live_bytes: blobs.total().needed_bytes(),
            dead_bytes: data_bytes.saturating_sub(blobs.local().needed_bytes()),
            local_limit_bytes: crate::settings::LOCAL_BYTES.get(catalog),
            local_bytes: data_bytes,
            cold_bytes: blobs.cold().stored_bytes,
            compresses: crate::settings::COMPRESS_FROM.get(catalog).is_some(),
            saved_bytes: blobs.total().plain_bytes.saturating_sub(blobs.total().stored_bytes),
            history: RETENTION.get(catalog).map(|retention| HistoryStatus {
                retention,
                entries,
                bytes,
                since: HORIZON.get(catalog).unwrap_or_default().time.into(),
            }),
            schedule: SCHEDULE.get(catalog),
            snapshots: catalog.snapshots().len() as u64,
            buckets: live.buckets().count() as u64,
            feed_bytes: catalog.feed_bytes(),
            whole_files_always: crate::settings::WHOLE_FILES_ALWAYS.get(catalog).is_some(),
            replica: TIE.get(catalog).and_then(|tie| {
                Some(ReplicaStatus {
                    address: tie.address?,
                    keep_seconds: tie.keep_seconds,
                    is_followed: false,
                    shipping: None,
                })
            }),
            ..Self::default()
        }
    }
}
