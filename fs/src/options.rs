//! How a store is opened.

use std::num::NonZero;
use std::sync::Arc;

use keelfs_blobs::CopySizes;
use keelfs_catalog::wire_enum;
use keelfs_remote::{Address, Objects, Sizes};

use crate::error::StoreError;
use crate::progress::Progress;

const MIB: u64 = 1 << 20;

/// What waits for the disk. `fsync` always does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// Every change waits.
    Sync,
    /// `close` waits. Changes to names and attributes are durable within 100 ms.
    #[default]
    Close,
    /// Nothing waits. Changes are durable, in order, within about a second.
    Async,
    /// As `Close`, and outside caches what waits for the disk waits for the replica too.
    Replica,
}

/// When the CRCs of stored data are first checked. Every read from disk checks them again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verify {
    #[default]
    Mount,
    Read,
}

/// When a read updates a file's access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    /// If it is no later than the last change, or a day old.
    #[default]
    Relative,
    Strict,
    Never,
}

/// What a mount does with a damaged file outside a cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnDamage {
    /// It goes to the quarantine.
    #[default]
    Drop,
    /// It stays, and its bad blocks give EIO until they are overwritten.
    Keep,
    /// The mount fails.
    Refuse,
}

wire_enum!(OnDamage { 1 => Drop {}, 2 => Keep {}, 3 => Refuse {} });

#[derive(Clone)]
pub struct Options {
    /// Make the store if its folder is absent or empty.
    pub create: bool,
    pub read_only: bool,
    /// Refuse a torn tail instead of cutting it.
    pub strict: bool,
    pub verify: Verify,
    pub durability: Durability,
    pub atime: Atime,
    /// The budget for bytes that are written and not yet on disk.
    pub memory_bytes: u64,
    /// The bound on the catalog. A change that would pass it gets ENOSPC.
    pub catalog_memory_bytes: u64,
    /// Replaces what the store remembers.
    pub on_damage: Option<OnDamage>,
    /// Changes the entry depth of a store that is a cache. `Some(None)` ends it.
    pub entry_depth: Option<Option<NonZero<u8>>>,
    /// Makes a new store a cache, or changes the size of one. An ordinary store refuses it.
    pub cache_bytes: Option<u64>,
    /// Changes how much log is kept for the change feed.
    pub feed_bytes: Option<u64>,
    /// Has the store ship to this replica from now on. `Some(None)` ends that.
    pub replica: Option<Option<Address>>,
    /// Changes how long the replica keeps past states.
    pub keep_seconds: Option<u64>,
    /// Has data leave the disk from now on, once it passes this size. `Some(None)` ends that. An engine's
    /// options have what is in force, as they have for `compress`.
    pub local_bytes: Option<Option<u64>>,
    /// Has the store compress from now on, or no more.
    pub compress: Option<bool>,
    /// Has the store keep ended versions for this long from now on. `Some(None)` ends that, and deletes them.
    pub history_seconds: Option<Option<u64>>,
    /// Changes the bound on their size. `Some(None)` gives the default, a quarter of the disk.
    pub history_bytes: Option<Option<u64>>,
    /// Makes the folder a follower's, which shows this replica. `Some(None)` empties it.
    pub follow: Option<Option<Address>>,
    pub key: Option<[u8; 32]>,
    pub direct_io: bool,
    /// Whole files outside buckets, while the store is open. An engine's options also have this set
    /// if the store remembers it.
    pub whole_files: bool,
    /// Has the store remember whole files from now on, or forget them.
    pub whole_files_always: Option<bool>,
    /// Follows, and can cancel, the verification.
    pub progress: Arc<Progress>,
    /// Start no thread and read no clock: the caller runs `Engine::step`, so that a run replays.
    pub manual: bool,
    /// Replaces the sizes that suit the disk.
    pub geometry: Option<Geometry>,
    /// Stands in for whatever a replica's address leads to.
    pub objects: Option<(Arc<dyn Objects>, Sizes)>,
}

impl Options {
    pub const MIN_MEMORY_BYTES: u64 = MIB;
    pub const MIN_CACHE_BYTES: u64 = MIB;
    pub const MIN_LOCAL_BYTES: u64 = 16 * MIB;
    /// That of a follower which is given none.
    pub const DEFAULT_LOCAL_BYTES: u64 = 1024 * MIB;
    pub const DEFAULT_KEEP_SECONDS: u64 = 7 * 24 * 3600;

    /// Refuses what only a cache can have, or only a store that is none.
    pub(crate) fn require_fit(&self, is_cache: bool) -> Result<(), StoreError> {
        if self.entry_depth.flatten().is_some() && !is_cache {
            let why = "only a cache has one; give it with --cache, or to a cache bucket";
            return Err(StoreError::refused("set an entry depth", why));
        }
        if self.on_damage.is_some_and(|it| it != OnDamage::Drop) && is_cache {
            return Err(StoreError::refused(
                "set --on-damage",
                "a cache always drops what is damaged",
            ));
        }
        if self.history_seconds.flatten().is_some() && is_cache {
            return Err(StoreError::refused("give a cache a history", "history leaves caches out"));
        }
        if matches!(self.replica, Some(Some(_))) && is_cache {
            return Err(StoreError::refused(
                "give a cache a replica",
                "a replica leaves caches out",
            ));
        }
        Ok(())
    }

    pub(crate) fn local_limit(&self) -> Option<u64> {
        self.local_bytes.flatten()
    }

    pub(crate) fn compresses(&self) -> bool {
        self.compress == Some(true)
    }

    pub fn is_follower(&self) -> bool {
        matches!(self.follow, Some(Some(_)))
    }

    /// Refuses what would change a follower's files, or say how they are kept.
    pub(crate) fn require_fit_for_follower(&self) -> Result<(), StoreError> {
        let given = [
            ("--replica", self.replica.is_some()),
            ("--keep", self.keep_seconds.is_some()),
            ("--compress", self.compress.is_some()),
            ("--history", self.history_seconds.is_some() || self.history_bytes.is_some()),
            ("--cache", self.cache_bytes.is_some()),
            ("--entry-depth", self.entry_depth.is_some()),
            ("--on-damage", self.on_damage.is_some()),
            ("--feed-size", self.feed_bytes.is_some()),
            ("--durability replica", self.durability == Durability::Replica),
        ];
        let flag = given.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag));
        flag.map_or(Ok(()), |flag| {
            Err(StoreError::refused(format!("use {flag}"), "a follower has its owner's settings"))
        })
    }

    /// For a store that has no replica.
    pub(crate) fn require_no_need_of_replica(&self) -> Result<(), StoreError> {
        let doing = match self {
            Self { durability: Durability::Replica, .. } => "use --durability replica",
            Self { keep_seconds: Some(seconds), .. } if *seconds != Self::DEFAULT_KEEP_SECONDS => {
                "set --keep"
            }
            Self { local_bytes: Some(Some(_)), .. } => "set --local-size",
            _ => return Ok(()),
        };
        Err(StoreError::refused(doing, "the store has no replica; give --replica URL"))
    }
}

fn machine_memory_bytes() -> u64 {
    nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |machine| machine.ram_total())
}

impl Default for Options {
    fn default() -> Self {
        Self {
            create: false,
            read_only: false,
            strict: false,
            verify: Verify::default(),
            durability: Durability::default(),
            atime: Atime::default(),
            memory_bytes: 128 * MIB,
            catalog_memory_bytes: machine_memory_bytes() / 2,
            on_damage: None,
            entry_depth: None,
            cache_bytes: None,
            feed_bytes: None,
            replica: None,
            keep_seconds: None,
            local_bytes: None,
            compress: None,
            history_seconds: None,
            history_bytes: None,
            follow: None,
            key: None,
            direct_io: true,
            whole_files: false,
            whole_files_always: None,
            progress: Arc::default(),
            manual: false,
            geometry: None,
            objects: None,
        }
    }
}

/// The sizes of things on disk. Only the segments' size is fixed when the store is made.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub segment_bytes: u64,
    /// At least four times `small_bytes`.
    pub pack_bytes: u64,
    /// An object or a change up to this size goes into a pack.
    pub small_bytes: u64,
    /// At least `small_bytes`.
    pub blob_bytes: u64,
    /// The cap on a data file that one object has to itself.
    pub file_bytes: u64,
    /// The most changes or moves in one record, and the most rows that a clone copies in one.
    pub record_items: usize,
}

impl Geometry {
    /// Sizes that keep the fixed overhead a small share of a disk or a cache of `room_bytes`.
    pub(crate) fn suiting(room_bytes: u64) -> Self {
        let share = |divisor: u64, least: u64, most: u64| {
            1 << (room_bytes / divisor).clamp(least, most).ilog2()
        };
        Self {
            segment_bytes: share(256, MIB / 2, 4 * MIB),
            pack_bytes: share(128, MIB, 8 * MIB),
            small_bytes: MIB / 4,
            blob_bytes: MIB,
            file_bytes: 64 * MIB,
            record_items: 4096,
        }
    }

    /// The same, with data files so small that a `local_bytes` holds many.
    pub(crate) fn within(self, local_bytes: u64) -> Self {
        Self {
            pack_bytes: self
                .pack_bytes
                .min(Self::suiting(local_bytes.saturating_mul(4)).pack_bytes),
            file_bytes: self.file_bytes.min(local_bytes / 16),
            ..self
        }
    }

    /// A publish of more ranges than this is logged in steps.
    pub(crate) fn most_ranges_at_once(&self) -> usize {
        4 * self.record_items
    }

    pub(crate) fn copy_sizes(&self) -> CopySizes {
        CopySizes { write_bytes: self.blob_bytes, file_bytes: self.pack_bytes }
    }

    /// The pack that is made when the disk is nearly full.
    pub(crate) fn least_pack_bytes(&self) -> u64 {
        2 * self.small_bytes
    }
}
