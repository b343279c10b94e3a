//! What a seed decides before its first boot: the store's options and the disk's size.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use keelfs_fs::engine::{Atime, Durability, Geometry, Options, Verify};
use keelfs_remote::sim::Lie;

use super::Sync;

pub(super) const KIB: u64 = 1 << 10;
pub(super) const DEEPEST_ENTRY: u8 = 2;

/// What the disk does wrong, besides losing power.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    None,
    /// A call fails, or all calls of its kind do from then on.
    Errors,
    /// The disk is too small for the workload.
    Full,
    /// A write lands in the wrong place, and reports success.
    Misdirect,
    /// A kind of sync does nothing. No store can survive that, so the campaign must fail.
    Ignored(Sync),
    /// The store has a replica, whose requests are delayed, failed, repeated and reordered.
    Replica,
    /// The same, and the disk is too small.
    FullWithReplica,
    /// As `Replica`, and the local size is a fraction of the data.
    Cold,
    /// The same, and the disk is too small.
    FullWithCold,
    /// The replica's provider breaks a promise, so the campaign must fail.
    Lied(Lie),
}

impl Trouble {
    pub(super) fn has_replica(self) -> bool {
        matches!(self, Self::Replica | Self::FullWithReplica | Self::Lied(_))
            || self.has_cold_data()
    }

    pub(super) fn has_cold_data(self) -> bool {
        matches!(self, Self::Cold | Self::FullWithCold)
    }

    pub(super) fn is_full(self) -> bool {
        matches!(self, Self::Full | Self::FullWithReplica | Self::FullWithCold)
    }
}

/// Sizes so small that a few dozen files fill packs, roll segments and call for checkpoints.
pub fn tiny_options() -> Options {
    let geometry = Geometry {
        segment_bytes: 32 * KIB,
        pack_bytes: 32 * KIB,
        small_bytes: 6 * KIB,
        blob_bytes: 9 * KIB,
        file_bytes: 20 * KIB,
        record_items: 3,
    };
    let (geometry, atime) = (Some(geometry), Atime::Never);
    Options { create: true, manual: true, geometry, atime, ..Options::default() }
}

/// Half of the time they can be compressed.
pub(super) fn draw_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let (mut bytes, mask) = (vec![0; len], if rng.bool() { 0xff } else { 0x07 });
    rng.fill(&mut bytes);
    bytes.into_iter().map(|byte| byte & mask).collect()
}

#[derive(Clone)]
pub(super) struct Setup {
    pub options: Options,
    pub trouble: Trouble,
    /// Whether this boot uses transactions, and not files and commands.
    pub is_library: bool,
    /// All the bytes that any draft has had, in any boot.
    pub drafted: Arc<Mutex<BTreeSet<Arc<[u8]>>>>,
}

impl Setup {
    pub fn draw(rng: &mut Rng, trouble: Trouble) -> Self {
        let mut options = tiny_options();
        options.key = rng.bool().then_some([7; 32]);
        options.cache_bytes =
            (rng.u8(..6) == 0 && !trouble.has_replica()).then(|| rng.u64(48..128) * KIB);
        options.feed_bytes = (rng.u8(..4) > 0).then_some(0);
        let geometry = options.geometry.as_mut().expect("it was just set");
        geometry.segment_bytes = (16 * KIB) << rng.u8(..3);
        geometry.pack_bytes = rng.u64(6..=12) * 4 * KIB;
        // The least pack is twice this, and must be whole blocks.
        geometry.small_bytes = rng.u64(2..=3) * 2 * KIB;
        geometry.record_items = rng.usize(1..8);
        options.history_seconds = (options.cache_bytes.is_none() && rng.bool()).then_some(Some(1));
        Self { options, trouble, is_library: false, drafted: Arc::default() }
    }

    /// Draws anew what can change from one mount to the next.
    pub fn remount(&mut self, rng: &mut Rng) {
        self.is_library = rng.u8(..6) == 0;
        let options = &mut self.options;
        options.durability =
            [Durability::Sync, Durability::Close, Durability::Async][rng.usize(..3)];
        if self.trouble.has_replica() {
            options.keep_seconds = Some([8, 100, 100_000][rng.usize(..3)]);
            options.durability = if rng.bool() { Durability::Replica } else { options.durability };
        }
        if self.trouble.has_cold_data() {
            options.local_bytes = Some((rng.u8(..8) > 0).then(|| rng.u64(16..160) * KIB));
        }
        options.compress = Some(rng.u8(..3) == 0);
        // History that has been ended is not begun again.
        if options.history_seconds.flatten().is_some() {
            let seconds = [100, 400, 100_000, 100_000][rng.usize(..4)];
            options.history_seconds = Some((rng.u8(..12) > 0).then_some(seconds));
            let bytes = options
                .history_seconds
                .flatten()
                .and([None, Some(rng.u64(4..80) * KIB), Some(1 << 30)][rng.usize(..3)]);
            options.history_bytes = Some(bytes);
        }
        options.memory_bytes = [8 * KIB, 24 * KIB, 1024 * KIB][rng.usize(..3)];
        options.whole_files = rng.u8(..3) == 0;
        options.entry_depth =
            options.cache_bytes.map(|_| std::num::NonZero::new(rng.u8(..=DEEPEST_ENTRY)));
        options.verify = if rng.u8(..5) == 0 { Verify::Read } else { Verify::Mount };
    }

    pub fn keeps_history(&self) -> bool {
        self.options.history_seconds.flatten().is_some()
    }

    pub fn is_cache(&self) -> bool {
        self.options.cache_bytes.is_some()
    }

    /// Whether any call may fail or find the disk full.
    pub fn is_troubled(&self) -> bool {
        matches!(self.trouble, Trouble::Errors | Trouble::Misdirect) || self.trouble.is_full()
    }
}
