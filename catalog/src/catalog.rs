//! The catalog's state, and the upkeep of blobs that no record logs because load derives it.

use std::sync::Arc;

use foldhash::HashSet;

use crate::blobs::Row;
use crate::counting::Dying;
use crate::steps::Steps;
use crate::table::{Sums, Table};
use crate::weight::Scale;
use crate::{
    Attributes, Blob, BlobId, Blobs, Cookie, Extent, Inode, InodeId, Kind, Name, Policy, Time,
    Tree, View, Volume, VolumeId, wire_struct,
};

/// A range of blob ids, with the salt of the key that encrypts its blobs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reservation {
    pub first: BlobId,
    pub end: BlobId,
    pub salt: [u8; 32],
}

wire_struct!(Reservation { first, end, salt });

impl std::fmt::Debug for Reservation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}..{}", self.first, self.end)
    }
}

#[derive(Clone)]
pub struct Snapshot {
    pub name: Name,
    /// The LSN of the record that took it, which no other snapshot ever has.
    pub lsn: u64,
    pub time: Time,
    pub view: View,
}

/// The next numbers to give out. A rollback leaves them alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counters {
    pub(crate) serial: u64,
    pub(crate) cookie: Cookie,
    pub(crate) volume: VolumeId,
    pub(crate) blob: BlobId,
}

wire_struct!(Counters { serial, cookie, volume, blob });

impl Counters {
    pub(crate) fn past(self, other: Self) -> Self {
        Self {
            serial: self.serial.max(other.serial),
            cookie: self.cookie.max(other.cookie),
            volume: self.volume.max(other.volume),
            blob: self.blob.max(other.blob),
        }
    }

    pub(crate) fn are_in_range(&self) -> bool {
        (2..=InodeId::SERIAL_END).contains(&self.serial)
            && (Cookie::FIRST.0..1 << 62).contains(&self.cookie.0)
            && self.volume.0 <= VolumeId::END
    }

    pub(crate) fn take_cookie(&mut self) -> Cookie {
        self.cookie.0 += 1;
        Cookie(self.cookie.0 - 1)
    }
}

pub struct Catalog {
    pub(crate) hash_key: [u8; 16],
    pub(crate) live: View,
    /// Oldest first.
    pub(crate) snapshots: Vec<Arc<Snapshot>>,
    pub(crate) blobs: Blobs,
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) next: Counters,
    pub(crate) feed_bytes: u64,
    pub(crate) dying: Vec<Dying>,
    /// The snapshot whose references are counted as if it were live.
    pub(crate) counted_ahead: Option<Arc<Snapshot>>,
    pub(crate) steps: Option<Steps>,
    pub(crate) bulk_rows: u64,
    pub(crate) scale: Scale,
}

/// The catalog at one moment, to be read without its lock.
#[derive(Clone)]
pub struct Frozen {
    pub live: View,
    pub snapshots: Vec<Arc<Snapshot>>,
    pub(crate) blobs: Table<BlobId, Row>,
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) next: Counters,
    pub(crate) feed_bytes: u64,
    revivals: u64,
    /// The tree that a clone in steps is copying from.
    cloned: Option<Tree>,
    /// No checkpoint can hold a change that is half done.
    pub(crate) has_steps: bool,
}

impl Catalog {
    /// A catalog with an empty top folder. `tag_bytes` is what encryption adds to each block.
    pub fn new(hash_key: [u8; 16], tag_bytes: u32, root: Attributes, policy: Policy) -> Self {
        let next =
            Counters { serial: 2, cookie: Cookie::FIRST, volume: VolumeId(1), blob: BlobId(1) };
        let mut catalog = Self::bare(hash_key, tag_bytes, next);
        catalog.add_volume(VolumeId::MAIN, Name::EMPTY, policy, root);
        catalog
    }

    pub(crate) fn bare(hash_key: [u8; 16], tag_bytes: u32, next: Counters) -> Self {
        let (mut blobs, scale) = (Blobs::default(), Scale::default());
        (blobs.table, blobs.tag_bytes) = (Table::on(&scale), tag_bytes);
        Self {
            hash_key,
            live: View::default(),
            snapshots: Vec::new(),
            blobs,
            reservations: Vec::new(),
            next,
            feed_bytes: 0,
            dying: Vec::new(),
            counted_ahead: None,
            steps: None,
            bulk_rows: 0,
            scale,
        }
    }

    pub(crate) fn add_volume(&mut self, id: VolumeId, name: Name, policy: Policy, top: Attributes) {
        let mut tree = Tree::new(self.hash_key, &self.scale);
        let mut root = Inode::new(Kind::Folder, top);
        root.links = 2;
        tree.insert_inode(id.root(), root);
        self.live.volumes.insert(id, Volume { name, policy, evictions: 0, tree });
    }

    pub fn live(&self) -> &View {
        &self.live
    }

    pub fn snapshots(&self) -> &[Arc<Snapshot>] {
        &self.snapshots
    }

    pub fn snapshot(&self, name: &[u8]) -> Option<&Arc<Snapshot>> {
        self.snapshots.iter().find(|snapshot| *snapshot.name == *name)
    }

    pub fn snapshot_at(&self, lsn: u64) -> Option<&Arc<Snapshot>> {
        let at = self.snapshots.binary_search_by_key(&lsn, |snapshot| snapshot.lsn);
        at.ok().map(|at| &self.snapshots[at])
    }

    pub fn blobs(&self) -> &Blobs {
        &self.blobs
    }

    pub fn blobs_mut(&mut self) -> &mut Blobs {
        &mut self.blobs
    }

    pub fn reservations(&self) -> &[Reservation] {
        &self.reservations
    }

    pub fn feed_bytes(&self) -> u64 {
        self.feed_bytes
    }

    pub fn counters(&self) -> Counters {
        self.next
    }

    /// Every name made from now on gets this cookie or a greater one.
    pub fn next_cookie(&self) -> Cookie {
        self.next.cookie
    }

    /// The id for the next Create in `volume`.
    pub fn next_inode(&self, volume: VolumeId) -> InodeId {
        InodeId::new(volume, self.next.serial.min(InodeId::SERIAL_END - 1))
    }

    pub fn next_volume(&self) -> VolumeId {
        self.next.volume
    }

    /// The first blob id that no record has reserved.
    pub fn next_blob(&self) -> BlobId {
        self.next.blob
    }

    /// The rows that clones and rollbacks have gone through since the catalog was loaded. Their
    /// records are short, so the log's size does not tell what replaying it costs.
    pub fn bulk_rows(&self) -> u64 {
        self.bulk_rows
    }

    /// About what it takes in memory, with its frozen copies. A checkpoint takes less.
    pub fn bytes(&self) -> u64 {
        self.scale.bytes() + self.reservations.len() as u64 * size_of::<Reservation>() as u64 * 2
    }

    /// What it can grow to with no row added. A change gives the live tree its own copy of a chunk
    /// that a snapshot shares, and a deletion must never be refused for that.
    pub fn bound_bytes(&self) -> u64 {
        self.bytes() + if self.snapshots.is_empty() { 0 } else { self.live.shareable_bytes() }
    }

    pub fn freeze(&self) -> Frozen {
        Frozen {
            live: self.live.clone(),
            snapshots: self.snapshots.clone(),
            blobs: self.blobs.table.clone(),
            reservations: self.reservations.clone(),
            next: self.next,
            feed_bytes: self.feed_bytes,
            revivals: self.blobs.revivals,
            cloned: self.cloning().map(|cloning| cloning.from.clone()),
            has_steps: self.steps.is_some(),
        }
    }

    /// The published state, for a reader. Its blobs are retired rather than removed until
    /// [`Catalog::end_read_views`], and every sweep must be given the view.
    pub fn begin_read_view(&mut self) -> View {
        self.blobs.view_mark = self.blobs.view_mark.max(self.blobs.highest());
        self.live.clone().published()
    }

    /// Says that no read view is left.
    pub fn end_read_views(&mut self) {
        self.blobs.view_mark = BlobId::ZEROS;
    }

    /// Removes blobs that `frozen` showed to be retired and held by nothing. Does nothing and
    /// returns false if a retired blob has come back into use since, as a snapshot may hold it now.
    pub fn sweep(&mut self, frozen: &Frozen, unheld: &[BlobId]) -> bool {
        let current = frozen.revivals == self.blobs.revivals;
        if current {
            unheld.iter().for_each(|&id| self.blobs.remove_if_retired(id));
        }
        current
    }

    /// For a follower whose catalog has lost a file that is being read: gives it an inode with no name
    /// and no bytes. No record does that, so such a catalog cannot be replayed.
    pub fn keep_nameless(&mut self, id: InodeId, attributes: Attributes) {
        if let Some(tree) = self.live.tree_mut(id).ok().filter(|tree| tree.inode(id).is_none()) {
            let mut inode = Inode::new(Kind::File, attributes);
            inode.mark_published();
            tree.insert_inode(id, inode);
        }
    }

    /// Abandons a change that is half done, and leaves only the blobs that a file or a snapshot
    /// needs. For the end of replay.
    pub fn settle(&mut self) {
        self.abandon_steps(usize::MAX);
        while self.has_dying() {
            self.release_dying(usize::MAX);
        }
        if self.blobs.total().retired_bytes > 0 {
            let frozen = self.freeze();
            self.sweep(&frozen, &frozen.unheld(&frozen.held(&[])));
        }
        let table = &self.blobs.table;
        self.reservations.retain(|range| {
            table.iter_from(&range.first).next().is_some_and(|(id, _)| *id < range.end)
        });
    }
}

impl Frozen {
    pub fn counters(&self) -> Counters {
        self.next
    }

    /// Every blob, with the length of all the live extents in it.
    pub fn blobs(&self) -> impl Iterator<Item = (BlobId, Blob, u64)> {
        self.blobs.iter().map(|(id, row)| (*id, row.blob(), row.referenced))
    }

    /// Those that are on the disk.
    pub fn local_blobs(&self) -> impl Iterator<Item = (BlobId, Blob)> {
        self.blobs().map(|(id, blob, _)| (id, blob)).filter(|(_, blob)| !blob.place.is_cold())
    }

    pub fn cold_blobs(&self) -> impl Iterator<Item = (BlobId, Blob)> {
        self.blobs().map(|(id, blob, _)| (id, blob)).filter(|(_, blob)| blob.place.is_cold())
    }

    pub fn blob(&self, id: BlobId) -> Option<(Blob, u64)> {
        self.blobs.get(&id).map(|row| (row.blob(), row.referenced))
    }

    /// Whether anything but live files and `views` can hold a blob.
    pub fn has_holders(&self) -> bool {
        !self.snapshots.is_empty() || self.cloned.is_some()
    }

    /// Visits the extents of all snapshots, of `views`, and of the source of a clone in steps. What
    /// several share is visited once.
    pub fn each_held_extent(&self, views: &[Arc<View>], mut visit: impl FnMut(InodeId, Extent)) {
        let mut seen = Sums::default();
        let views = self.snapshots.iter().map(|s| &s.view).chain(views.iter().map(|view| &**view));
        let trees = views.flat_map(|view| view.volumes.values()).map(|volume| &volume.tree);
        for tree in trees.chain(&self.cloned) {
            tree.visit_extents(&mut seen, |inode, _, extent| visit(inode, extent));
        }
    }

    /// The blobs that a snapshot or one of `views` uses and live files do not use in full.
    pub fn held(&self, views: &[Arc<View>]) -> HashSet<BlobId> {
        let partial = self.blobs().filter(|(_, blob, referenced)| *referenced < blob.len.into());
        let partial: HashSet<BlobId> = partial.map(|(id, ..)| id).collect();
        let mut held = HashSet::default();
        if !partial.is_empty() {
            self.each_held_extent(views, |_, extent| {
                if partial.contains(&extent.blob) {
                    held.insert(extent.blob);
                }
            });
        }
        held
    }

    /// For each snapshot, the blobs that nothing else uses any part of.
    pub fn blobs_of_one_snapshot(&self) -> Vec<Vec<Blob>> {
        // A chunk that several share is visited for only the first, so each end of the list takes a pass.
        let holders = |order: &mut dyn Iterator<Item = (usize, &Arc<Snapshot>)>| {
            let (mut seen, mut holders) = (Sums::default(), foldhash::HashMap::default());
            for (at, volume) in
                order.flat_map(|(at, it)| it.view.volumes().map(move |(_, volume)| (at, volume)))
            {
                volume.tree.visit_extents(&mut seen, |_, _, Extent { blob, .. }| {
                    if self.blob(blob).is_some_and(|(_, referenced)| referenced == 0) {
                        holders.entry(blob).or_insert(at);
                    }
                });
            }
            holders
        };
        let all = self.snapshots.iter().enumerate();
        let (first, last) = (holders(&mut all.clone()), holders(&mut all.rev()));
        let mut own = vec![Vec::new(); self.snapshots.len()];
        for (id, at) in first.into_iter().filter(|(id, at)| last[id] == *at) {
            own[at].extend(self.blob(id).map(|(blob, _)| blob));
        }
        own
    }

    /// The retired blobs that are not in `held`.
    pub fn unheld(&self, held: &HashSet<BlobId>) -> Vec<BlobId> {
        let retired = self.blobs().filter(|(.., referenced)| *referenced == 0);
        retired.map(|(id, ..)| id).filter(|id| !held.contains(id)).collect()
    }
}
