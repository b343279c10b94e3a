//! The whole namespace at one moment: the main tree, the buckets and the hidden volume.

use std::collections::BTreeMap;
use std::num::NonZero;

use crate::wire::{Malformed, Wire, ensure};
use crate::{Cookie, Inode, InodeId, Kind, Name, Tree, VolumeId};

/// How much a volume may hold, and what happens when it is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    /// A cache evicts to make room. Any other volume refuses the write.
    pub cache: bool,
    pub limit_bytes: Option<u64>,
    /// A cache also drops files that have not changed for this long.
    pub ttl_seconds: Option<u64>,
    /// A bucket that keeps its files can do without whole files. Format 1 lacks this.
    pub whole_files_off: bool,
    /// In a cache, each folder this far below the top is evicted whole. Format 1 lacks this.
    pub entry_depth: Option<NonZero<u8>>,
}

impl Policy {
    pub fn bucket_has_whole_files(&self) -> bool {
        self.cache || !self.whole_files_off
    }
}

/// The flags share the byte that in format 1 only says whether it is a cache.
impl Wire for Policy {
    fn put(&self, out: &mut Vec<u8>) {
        let flags = [self.cache, self.whole_files_off, self.entry_depth.is_some()].map(u8::from);
        out.push(flags[0] | flags[1] << 1 | flags[2] << 2);
        (self.limit_bytes, self.ttl_seconds).put(out);
        out.extend(self.entry_depth.map(NonZero::get));
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let (flags, (limit_bytes, ttl_seconds)): (u8, _) = Wire::take(input)?;
        ensure(flags < 8, "a policy has an unknown flag")?;
        let (cache, whole_files_off) = (flags & 1 != 0, flags & 2 != 0);
        let mut depth = || NonZero::new(u8::take(input)?).ok_or(Malformed("a depth is zero"));
        let entry_depth = (flags & 4 != 0).then(&mut depth).transpose()?;
        Ok(Self { cache, limit_bytes, ttl_seconds, whole_files_off, entry_depth })
    }
}

/// A tree with a policy of its own. Names and links never cross from one to another.
#[derive(Clone)]
pub struct Volume {
    /// The bucket's name in the top folder. Empty for a volume that is no bucket.
    pub name: Name,
    pub policy: Policy,
    pub evictions: u64,
    pub tree: Tree,
}

#[derive(Clone, Default)]
pub struct View {
    pub(crate) volumes: BTreeMap<VolumeId, Volume>,
}

impl View {
    pub fn volume(&self, id: VolumeId) -> Option<&Volume> {
        self.volumes.get(&id)
    }

    /// This view with just the volume that `id` belongs to.
    pub fn only(&self, id: InodeId) -> Self {
        Self {
            volumes: self
                .volume(id.volume())
                .map(|it| (id.volume(), it.clone()))
                .into_iter()
                .collect(),
        }
    }

    /// All of them, the hidden one too.
    pub fn volumes(&self) -> impl Iterator<Item = (VolumeId, &Volume)> {
        self.volumes.iter().map(|(id, volume)| (*id, volume))
    }

    /// Regular files that are published and have a name that users can reach.
    pub fn objects(&self) -> u64 {
        let visible = self.volumes().filter(|(id, _)| *id != VolumeId::HIDDEN);
        visible.map(|(_, volume)| volume.tree.objects()).sum()
    }

    /// The weight of what a snapshot of it would hold.
    pub fn shareable_bytes(&self) -> u64 {
        let kept = self.volumes.values().filter(|volume| !volume.policy.cache);
        let rows: u64 = kept.map(|volume| volume.tree.bytes()).sum();
        // The branches above the rows.
        rows + rows / 16
    }

    pub fn buckets(&self) -> impl Iterator<Item = (VolumeId, &Volume)> {
        self.volumes().filter(|(id, _)| id.is_bucket())
    }

    pub fn bucket(&self, name: &[u8]) -> Option<VolumeId> {
        self.buckets().find(|(_, volume)| *volume.name == *name).map(|(id, _)| id)
    }

    /// The tree that `id` belongs to.
    pub fn tree(&self, id: InodeId) -> Option<&Tree> {
        self.volume(id.volume()).map(|volume| &volume.tree)
    }

    pub fn inode(&self, id: InodeId) -> Option<&Inode> {
        self.tree(id)?.inode(id)
    }

    pub fn lookup(&self, folder: InodeId, name: &[u8]) -> Option<InodeId> {
        match self.tree(folder)?.lookup(folder, name) {
            Some(id) => Some(id),
            None if folder == InodeId::ROOT => self.bucket(name).map(VolumeId::root),
            None => None,
        }
    }

    /// Follows a path from the top folder, through no symbolic link.
    pub fn resolve(&self, path: &[u8]) -> Option<InodeId> {
        let mut names =
            path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        names.try_fold(InodeId::ROOT, |folder, name| self.lookup(folder, name))
    }

    /// The folder's names that come after `after`. The top folder lists its buckets first.
    pub fn list(
        &self,
        folder: InodeId,
        after: Cookie,
    ) -> impl Iterator<Item = (Cookie, &Name, InodeId)> {
        let buckets = (folder == InodeId::ROOT).then(|| self.buckets()).into_iter().flatten();
        let buckets = buckets.map(|(id, volume)| (Cookie::of_bucket(id), &volume.name, id.root()));
        let entries =
            self.tree(folder).into_iter().flat_map(move |tree| tree.entries(folder, after));
        buckets
            .filter(move |(cookie, ..)| *cookie > after)
            .chain(entries.map(|(cookie, entry)| (cookie, &entry.name, entry.inode)))
    }

    /// The folder's names that come before `before`, the last first.
    pub fn list_backwards(
        &self,
        folder: InodeId,
        before: Cookie,
    ) -> impl Iterator<Item = (Cookie, &Name, InodeId)> {
        let tree = self.tree(folder).into_iter();
        let entries = tree.flat_map(move |tree| tree.entries_backwards(folder, before));
        let buckets = std::iter::once_with(move || {
            let buckets = self.list(folder, Cookie(0));
            Vec::from_iter(buckets.take_while(|(cookie, ..)| *cookie < before.min(Cookie::FIRST)))
        });
        entries
            .map(|(cookie, entry)| (cookie, &entry.name, entry.inode))
            .chain(buckets.flat_map(|buckets| buckets.into_iter().rev()))
    }

    /// An inode's first name, with its folder. The top folder and nameless inodes have none, and
    /// nothing in the hidden volume has one that users could reach.
    pub fn name(&self, id: InodeId) -> Option<(InodeId, &Name)> {
        match id {
            InodeId::ROOT => None,
            _ if id.volume() == VolumeId::HIDDEN => None,
            _ if id.is_root() => Some((InodeId::ROOT, &self.volume(id.volume())?.name)),
            _ => self.tree(id)?.name(id),
        }
    }

    /// `id`, if it exists, and then the folders above its first name.
    pub fn upwards(&self, id: InodeId) -> impl Iterator<Item = InodeId> {
        self.inodes_upwards(id).map(|(id, _)| id)
    }

    /// The same, each with its inode.
    pub fn inodes_upwards(&self, id: InodeId) -> impl Iterator<Item = (InodeId, &Inode)> {
        let with_inode = |id| Some((id, self.inode(id)?));
        std::iter::successors(with_inode(id), move |&(id, inode)| match id {
            InodeId::ROOT => None,
            _ if id.volume() == VolumeId::HIDDEN => None,
            _ if id.is_root() => with_inode(InodeId::ROOT),
            _ => with_inode(inode.folder()?),
        })
    }

    /// The path of `name` in `folder`, with no slash in front. Where it would pass `max_bytes`,
    /// `//` stands for its start, so that the work is bounded however deep the folder lies.
    pub fn path_in(&self, folder: InodeId, name: &[u8], max_bytes: usize) -> Vec<u8> {
        let (mut names, mut len, mut at) = (vec![name], name.len(), folder);
        while let Some((above, name)) = self.name(at) {
            len += 1 + name.len();
            if len > max_bytes {
                names.push(b"/");
                break;
            }
            names.push(name);
            at = above;
        }
        names.reverse();
        names.join(&b'/')
    }

    /// The path of an inode's first name, as [`View::path_in`] gives it.
    pub fn path(&self, id: InodeId, max_bytes: usize) -> Option<Vec<u8>> {
        match self.name(id) {
            Some((folder, name)) => Some(self.path_in(folder, name, max_bytes)),
            None => (id == InodeId::ROOT).then(|| b".".to_vec()),
        }
    }

    /// As `st_nlink`, which for the top folder counts the buckets too.
    pub fn links(&self, id: InodeId, inode: &Inode) -> u32 {
        match (id, inode.kind) {
            (InodeId::ROOT, Kind::Folder) => inode.links + self.buckets().count() as u32,
            _ => inode.links,
        }
    }

    /// This view less the hidden volume, and less the inodes that a crash would take away.
    pub(crate) fn published(mut self) -> Self {
        self.volumes.remove(&VolumeId::HIDDEN);
        for Volume { tree, .. } in self.volumes.values_mut() {
            for id in tree.provisional().collect::<Vec<_>>() {
                tree.purge(id);
            }
        }
        self
    }
}
