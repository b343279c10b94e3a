//! What one pass of the collector will copy, worked out from a frozen catalog.
//!
//! A blob that is mostly live, or that a snapshot holds, is moved whole. Of any other, only the live
//! ranges are copied, into new blobs, together with their neighbours where a file is in fragments.

use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Extent, FileId, Frozen, InodeId, View};
use keelfs_wal::BLOCK_BYTES;

use super::Core;
use crate::maps::{Map, Set};

#[derive(Clone, Copy)]
pub(super) struct PassGoal {
    /// Files are rewritten if more than one part in this many is dead.
    pub(super) share: u64,
    /// The pass may stop once it has freed this much.
    pub(super) gain_bytes: u64,
    /// What the pass copies at most, unless its first file alone is larger.
    pub(super) copy_bytes: u64,
    /// What the disk has room for. A file that needs more is left alone.
    pub(super) room_bytes: u64,
    /// Whether to merge fragments even where that frees nothing.
    pub(super) merge_fragments: bool,
}

/// A data file that may be worth rewriting.
#[derive(Clone, Copy)]
pub(super) struct Victim {
    pub(super) file: FileId,
    pub(super) bytes: u64,
    pub(super) needed_bytes: u64,
}

impl Victim {
    fn gain_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.needed_bytes.next_multiple_of(BLOCK_BYTES as u64))
    }

    pub(super) fn is_worth(&self, share: u64) -> bool {
        self.gain_bytes() * share > self.bytes
    }
}

/// Ranges of one file that are to share a new blob.
pub(super) struct Repack {
    pub(super) inode: InodeId,
    pub(super) extents: Vec<(u64, Extent, Blob)>,
}

#[derive(Default)]
pub(super) struct Plan {
    /// In the order of the disk.
    pub(super) moves: Vec<(BlobId, Blob)>,
    pub(super) repacks: Vec<Repack>,
    /// Retired blobs that no snapshot or view holds.
    pub(super) unheld: Vec<BlobId>,
    /// Files that need no second look until more of them dies.
    pub(super) settled: Vec<FileId>,
    /// Whether work was left for another pass.
    pub(super) is_partial: bool,
}

/// A file's extents that start within one blob's length of each other.
struct Stretch {
    inode: InodeId,
    extents: Vec<(u64, Extent)>,
}

impl Stretch {
    fn bytes(&self, chosen: impl Fn(BlobId) -> bool) -> u64 {
        self.extents.iter().filter(|(_, x)| chosen(x.blob)).map(|(_, extent)| extent.len).sum()
    }

    /// How many extents a merge would save.
    fn joints(&self) -> usize {
        self.extents.windows(2).filter(|pair| pair[0].0 + pair[0].1.len == pair[1].0).count()
    }
}

fn held_among(
    catalog: &Frozen,
    views: &[Arc<View>],
    blobs: impl Iterator<Item = BlobId>,
) -> Set<BlobId> {
    let mut held = Set::default();
    if catalog.has_holders() || !views.is_empty() {
        let asked: Set<BlobId> = blobs.collect();
        catalog.each_held_extent(views, |_, extent| held.extend(asked.get(&extent.blob)));
    }
    held
}

/// Takes victims from the front until they meet the goal. True if some were left.
fn cut_to(victims: &mut Vec<Victim>, goal: &PassGoal) -> bool {
    victims.retain(|victim| victim.needed_bytes <= goal.room_bytes);
    let (mut copy_bytes, mut gain_bytes, count) = (0, 0, victims.len());
    victims.retain(|victim| {
        let is_wanted = gain_bytes < goal.gain_bytes
            && (copy_bytes == 0 || copy_bytes + victim.needed_bytes <= goal.copy_bytes);
        if is_wanted {
            (copy_bytes, gain_bytes) =
                (copy_bytes + victim.needed_bytes, gain_bytes + victim.gain_bytes());
        }
        is_wanted
    });
    victims.len() < count
}

impl Plan {
    /// A stretch with this many extents is merged.
    pub(super) const FRAGMENTS: usize = 16;

    pub(super) fn make(
        catalog: &Frozen,
        views: &[Arc<View>],
        (mut victims, outputs): (Vec<Victim>, &Map<FileId, u64>),
        goal: &PassGoal,
        core: &Core,
    ) -> Self {
        let mut plan = Self::default();
        victims.sort_by_key(|victim| (victim.needed_bytes * 1024 / victim.bytes, victim.file));
        plan.is_partial = cut_to(&mut victims, goal);

        let mut needed: Map<FileId, u64> = victims.iter().map(|victim| (victim.file, 0)).collect();
        let in_victims =
            catalog.blobs().filter(|(_, blob, _)| needed.contains_key(&blob.place.file()));
        let mut blobs: Vec<_> = if needed.is_empty() { Vec::new() } else { in_victims.collect() };
        let held = held_among(catalog, views, blobs.iter().map(|(id, ..)| *id));
        let moves_whole = |id: &BlobId, blob: &Blob, referenced: u64| {
            // A follower's extents are its owner's, and so it makes no new blob.
            held.contains(id)
                || referenced > 0 && core.options().is_follower()
                || referenced >= u64::from(blob.len - blob.len / 64)
        };
        for (id, blob, referenced) in &blobs {
            let is_whole = moves_whole(id, blob, *referenced);
            let bytes =
                if is_whole { core.blob_reader.codec().stored_bytes(blob) } else { *referenced };
            *needed.entry(blob.place.file()).or_default() += bytes;
            plan.unheld.extend((bytes == 0).then_some(id));
        }
        victims.iter_mut().for_each(|victim| victim.needed_bytes = needed[&victim.file]);
        // What snapshots hold counts only now. A victim that they make too large would otherwise
        // take the others' place in every pass.
        let is_vain = |victim: &mut Victim| {
            // The collector's own padding is no garbage, since another copy would have it too.
            let is_fresh = outputs.get(&victim.file) == Some(&victim.needed_bytes);
            is_fresh || !victim.is_worth(goal.share) || victim.needed_bytes > goal.room_bytes
        };
        plan.settled.extend(victims.extract_if(.., is_vain).map(|victim| victim.file));
        plan.is_partial |= cut_to(&mut victims, goal);
        plan.settled.extend(victims.iter().map(|victim| victim.file));

        let chosen: Set<FileId> = victims.iter().map(|victim| victim.file).collect();
        blobs.retain(|(_, blob, _)| chosen.contains(&blob.place.file()));
        let partial =
            blobs.iter().filter(|(id, blob, used)| *used > 0 && !moves_whole(id, blob, *used));
        let partial: Set<BlobId> = partial.map(|(id, ..)| *id).collect();
        if goal.merge_fragments || !partial.is_empty() {
            plan.add_repacks(catalog, views, &partial, goal, core.context.geometry.blob_bytes);
        }

        let mut repacked: Map<BlobId, u64> = Map::default();
        for (_, extent, _) in plan.repacks.iter().flat_map(|repack| &repack.extents) {
            *repacked.entry(extent.blob).or_default() += extent.len;
        }
        blobs.retain(|(id, blob, used)| {
            moves_whole(id, blob, *used) && repacked.get(id) != Some(used)
        });
        plan.moves = blobs.into_iter().map(|(id, blob, _)| (id, blob)).collect();
        plan.moves.sort_unstable_by_key(|(_, blob)| blob.place);
        plan
    }

    fn add_repacks(
        &mut self,
        catalog: &Frozen,
        views: &[Arc<View>],
        partial: &Set<BlobId>,
        goal: &PassGoal,
        stretch_bytes: u64,
    ) {
        // Copying what a clone shares would make two of it, and what is cold would have to be fetched.
        let is_unshared = |id| {
            catalog
                .blob(id)
                .is_some_and(|(blob, used)| used <= blob.len.into() && !blob.place.is_cold())
        };
        let (mut stretches, mut spare_bytes, mut has_more) = (Vec::new(), goal.copy_bytes, false);
        let mut consider = |stretch: &mut Stretch| {
            let (all_bytes, due_bytes) =
                (stretch.bytes(|_| true), stretch.bytes(|id| partial.contains(&id)));
            let is_fragmented = goal.merge_fragments && stretch.joints() + 1 >= Self::FRAGMENTS;
            let is_cheap = 3 * due_bytes >= all_bytes && stretch.joints() > 0;
            let merges = (is_fragmented || is_cheap)
                && stretch.extents.iter().all(|(_, x)| is_unshared(x.blob));
            let fits = all_bytes - due_bytes <= spare_bytes;
            has_more |= merges && !fits;
            if merges && fits {
                spare_bytes -= all_bytes - due_bytes;
            } else {
                stretch.extents.retain(|(_, extent)| partial.contains(&extent.blob));
            }
            if !stretch.extents.is_empty() {
                stretches.push(Stretch {
                    inode: stretch.inode,
                    extents: std::mem::take(&mut stretch.extents),
                });
            }
        };
        let mut stretch = Stretch { inode: InodeId(0), extents: Vec::new() };
        for (_, volume) in catalog.live.volumes() {
            volume.tree.each_extent(|inode, start, extent| {
                let first = stretch.extents.first().map_or(start, |(first, _)| *first);
                if inode != stretch.inode || start / stretch_bytes != first / stretch_bytes {
                    consider(&mut stretch);
                    stretch.inode = inode;
                }
                stretch.extents.extend((extent.blob != BlobId::ZEROS).then_some((start, extent)));
            });
        }
        consider(&mut stretch);

        let all =
            stretches.iter().flat_map(|stretch| &stretch.extents).map(|(_, extent)| extent.blob);
        let held = held_among(catalog, views, all);
        let count = stretches.len();
        for Stretch { inode, mut extents } in stretches {
            if extents.iter().any(|(_, extent)| held.contains(&extent.blob)) {
                extents.retain(|(_, extent)| partial.contains(&extent.blob));
            }
            let placed =
                extents.into_iter().filter_map(|(at, x)| Some((at, x, catalog.blob(x.blob)?.0)));
            let repack = Repack { inode, extents: placed.collect() };
            self.repacks.extend((!repack.extents.is_empty()).then_some(repack));
        }
        // Another pass would only find the same stretches, which snapshots hold.
        self.is_partial |= has_more && (count == 0 || !self.repacks.is_empty());
    }
}
