//! Whether a catalog's tables agree with one another.
//!
//! Looking each row up in the tables that should match it would cost a cache miss a row, and as
//! much again for every snapshot. Instead each fact that two tables state is hashed, and one table
//! adds the hash while the other subtracts it. A sound tree sums to zero, and a chunk that
//! snapshots share is summed once.

use std::cell::Cell;

use foldhash::HashSet;

use crate::inode::Link;
use crate::table::Sums;
use crate::wire::{Malformed, ensure};
use crate::{
    BlobId, Catalog, Cookie, Extent, Inode, InodeId, Kind, MAX_FILE_BYTES, MAX_VALUE_BYTES, Tree,
    View, VolumeId,
};

#[derive(Clone, Copy)]
enum Fact {
    Indexed,
    Named,
    HasSubfolder,
    HasLaterName,
    CoversByte,
    HasTarget,
    TreeHasFile,
    TreeCoversByte,
}

fn hash(fact: Fact, words: &[u64]) -> u64 {
    words.iter().fold(fact as u64 + 1, |state, word| {
        let mixed = (state ^ word.rotate_left(23)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(31)
    }) | 1
}

fn times(count: u64, fact: Fact, id: InodeId) -> u64 {
    if count == 0 { 0 } else { count.wrapping_mul(hash(fact, &[id.0])) }
}

fn named(id: InodeId, link: Link) -> u64 {
    hash(Fact::Named, &[id.0, link.folder.0, link.cookie.0])
}

fn total<const N: usize>(terms: [u64; N]) -> u64 {
    terms.into_iter().fold(0, u64::wrapping_add)
}

struct Auditor<'a> {
    catalog: &'a Catalog,
    fault: Cell<Option<&'static str>>,
}

impl Auditor<'_> {
    fn expect(&self, holds: bool, otherwise: &'static str) {
        if !holds {
            self.fault.set(self.fault.get().or(Some(otherwise)));
        }
    }

    fn extent(&self, start: u64, Extent { len, blob, skip }: Extent) {
        let in_file = len > 0 && start.saturating_add(len) <= MAX_FILE_BYTES;
        let in_blob = || self.catalog.blobs.get(blob).is_some_and(|blob| blob.holds(skip, len));
        self.expect(in_file && (blob == BlobId::ZEROS || in_blob()), "an extent has no blob");
    }

    fn inode(&self, id: InodeId, inode: &Inode) -> u64 {
        let (is_folder, is_file) = (inode.kind == Kind::Folder, inode.kind == Kind::File);
        let is_counted = id.serial() < self.catalog.next.serial && inode.size <= MAX_FILE_BYTES;
        let has_name = inode.folder().is_some() || id.is_root();
        self.expect(is_counted && has_name == (inode.links > 0), "an inode is out of bounds");
        self.expect(is_file || inode.is_published(), "only files are published");
        self.expect(!id.is_root() || is_folder && inode.folder().is_none(), "a root is wrong");
        let mut listed_bytes = inode.covered_bytes();
        if let Some(blob) = inode.sole_blob() {
            self.expect(is_file && blob != BlobId::ZEROS, "only files have data");
            self.extent(0, Extent { len: inode.size, blob, skip: 0 });
            listed_bytes = 0;
        }
        let own_links = if !has_name { 0 } else { 1 + u32::from(is_folder) };
        self.expect(inode.links >= own_links, "a link count is too low");
        let other_links = u64::from(inode.links.saturating_sub(own_links));
        let in_folder = inode.folder().map_or(0, |folder| {
            named(id, inode.link).wrapping_add(times(is_folder.into(), Fact::HasSubfolder, folder))
        });
        let top = id.volume().root();
        total([
            in_folder.wrapping_neg(),
            times(other_links, if is_folder { Fact::HasSubfolder } else { Fact::HasLaterName }, id),
            times(listed_bytes, Fact::CoversByte, id),
            times((inode.kind == Kind::Symlink).into(), Fact::HasTarget, id),
            times(is_file.into(), Fact::TreeHasFile, top),
            times(inode.covered_bytes(), Fact::TreeCoversByte, top),
        ])
    }

    fn balance(&self, top: InodeId, tree: &Tree, seen: &mut Sums) -> u64 {
        let added = total([
            tree.inodes.sum(seen, |id, inode| self.inode(*id, inode)),
            tree.entries.sum(seen, |link, entry| {
                let is_counted = (Cookie::FIRST..self.catalog.next.cookie).contains(&link.cookie);
                self.expect(is_counted && entry.name.is_component(), "a name is not valid");
                let key = [tree.hash(link.folder, &entry.name).into(), link.cookie.0];
                named(entry.inode, *link).wrapping_add(hash(Fact::Indexed, &key))
            }),
        ]);
        let subtracted = total([
            tree.index.sum(seen, |key, ()| hash(Fact::Indexed, &[key.hash.into(), key.cookie().0])),
            tree.more_links.sum(seen, |(id, link), ()| {
                named(*id, *link).wrapping_add(times(1, Fact::HasLaterName, *id))
            }),
            tree.extents.sum(seen, |(id, start), extent| {
                self.extent(*start, *extent);
                times(extent.len, Fact::CoversByte, *id)
            }),
            tree.values.sum(seen, |(id, name), value| {
                self.expect(value.len() <= MAX_VALUE_BYTES, "an attribute is too long");
                times(name.is_empty().into(), Fact::HasTarget, *id)
            }),
            times(tree.files, Fact::TreeHasFile, top),
            times(tree.covered_bytes, Fact::TreeCoversByte, top),
        ]);
        added.wrapping_sub(subtracted)
    }

    fn view(&self, view: &View, seen: &mut Sums) {
        self.expect(view.volume(VolumeId::MAIN).is_some(), "the top folder is missing");
        for (id, volume) in view.volumes() {
            let is_named = !id.is_bucket() || volume.name.is_component();
            let is_counted = id < self.catalog.next.volume || id == VolumeId::HIDDEN;
            self.expect(is_counted && is_named, "a bucket is not valid");
            let inodes = &volume.tree.inodes;
            let ends = [inodes.iter().next(), inodes.floor(&InodeId(u64::MAX))];
            let is_own = ends.iter().all(|end| end.is_some_and(|(inode, _)| inode.volume() == id));
            self.expect(is_own && inodes.get(&id.root()).is_some(), "an inode is in a wrong tree");
            self.expect(self.balance(id.root(), &volume.tree, seen) == 0, "the tables disagree");
        }
    }
}

/// What no sum can show: that names lie in folders, folders lead to the top, and extents are apart.
fn check_shape(top: InodeId, tree: &Tree) -> Result<(), Malformed> {
    let mut reach_top = HashSet::from_iter([top]);
    let (mut last, mut climbed) = (top, Vec::new());
    for (link, _) in tree.entries.iter() {
        let mut at = link.folder;
        if std::mem::replace(&mut last, at) == at {
            continue;
        }
        while !reach_top.contains(&at) {
            climbed.push(at);
            let above = tree.inode(at).filter(|i| i.kind == Kind::Folder).and_then(Inode::folder);
            at = above.ok_or(Malformed("a name is in no folder"))?;
            ensure(climbed.len() as u64 <= tree.inodes.len, "folders form a loop")?;
        }
        reach_top.extend(climbed.drain(..));
    }
    let apart = tree
        .extents
        .iter()
        .is_sorted_by(|((a, start), extent), ((b, next), _)| a != b || start + extent.len <= *next);
    ensure(apart, "extents overlap")
}

impl Catalog {
    /// Checks everything that `apply` keeps true.
    pub fn validate(&self) -> Result<(), Malformed> {
        let next = self.next;
        let in_range = next.are_in_range()
            && self.blobs.highest() < next.blob
            && self.blobs.get(BlobId::ZEROS).is_none()
            && self.reservations.is_sorted_by(|a, b| a.end <= b.first)
            && self.reservations.last().is_none_or(|last| last.end <= next.blob)
            && self.snapshots.is_sorted_by(|a, b| a.lsn < b.lsn);
        ensure(in_range, "a counter is out of range")?;
        let (auditor, mut seen) =
            (Auditor { catalog: self, fault: Cell::new(None) }, Sums::default());
        for view in std::iter::once(&self.live).chain(self.snapshots.iter().map(|s| &s.view)) {
            auditor.view(view, &mut seen);
        }
        if let Some(fault) = auditor.fault.get() {
            return Err(Malformed(fault));
        }
        self.live.volumes().try_for_each(|(id, volume)| check_shape(id.root(), &volume.tree))
    }
}
