//! Copying a file or a tree without its data.

use foldhash::HashMap;

use crate::apply::require;
use crate::catalog::Counters;
use crate::extents::rows_of;
use crate::inode::Link;
use crate::{
    Blobs, Catalog, Cookie, Entry, Extent, Inode, InodeId, Kind, Name, Refusal, Time, Tree,
    VolumeId,
};

impl Inode {
    /// Whether a clone of its folder has it.
    fn is_copied(&self) -> bool {
        self.is_published() && !self.is_scratch()
    }

    /// Its copy, which has no name yet.
    fn copied_at(mut self, time: Time) -> Self {
        (self.links, self.link, self.ctime, self.btime) = (0, Link::default(), time, time);
        self
    }
}

impl Tree {
    /// `top` and the published inodes below it, each folder before what it holds. An inode comes
    /// once for each of its names there, with that name and its folder (none for `top`).
    pub fn walk(&self, top: InodeId) -> impl Iterator<Item = (InodeId, Option<(InodeId, &Name)>)> {
        let mut open = vec![(top, self.entries(top, Cookie(0)))];
        let below = std::iter::from_fn(move || {
            loop {
                let (folder, entries) = open.last_mut()?;
                let folder = *folder;
                let Some((_, entry)) = entries.next() else {
                    open.pop();
                    continue;
                };
                let Some(inode) = self.inode(entry.inode).filter(|i| i.is_copied()) else {
                    continue;
                };
                if inode.kind == Kind::Folder {
                    open.push((entry.inode, self.entries(entry.inode, Cookie(0))));
                }
                return Some((entry.inode, Some((folder, &entry.name))));
            }
        });
        std::iter::once((top, None)).chain(below.take(self.entries.len as usize))
    }
}

/// A copy that is being made. Its top has no name until it is whole.
pub(crate) struct Cloning {
    /// The source's tree as it was when the clone began.
    pub(crate) from: Tree,
    pub(crate) volume: VolumeId,
    time: Time,
    /// The folders that are being copied, each with its copy and the last name that is done.
    open: Vec<(InodeId, InodeId, Cookie)>,
    /// The file whose extents are being copied, its copy, and the offset to go on from.
    file: Option<(InodeId, InodeId, u64)>,
    /// The copies of files that have several names.
    linked: HashMap<InodeId, InodeId>,
    /// All copies, in rising order. The first is the top.
    pub(crate) made: Vec<InodeId>,
    /// Bounds the work in a snapshot whose folders form a loop.
    names_left: u64,
}

/// What a clone adds to.
struct Target<'a> {
    tree: &'a mut Tree,
    blobs: &'a mut Blobs,
    next: &'a mut Counters,
}

impl Target<'_> {
    fn next_inode(&mut self, volume: VolumeId) -> InodeId {
        self.next.serial += 1;
        InodeId::new(volume, self.next.serial - 1)
    }

    fn add_extent(&mut self, file: InodeId, start: u64, extent: Extent) {
        self.tree.extents.insert((file, start), extent);
        self.blobs.reference_again(extent);
    }
}

impl Cloning {
    pub(crate) fn is_complete(&self) -> bool {
        self.open.is_empty() && self.file.is_none()
    }

    /// Copies up to `rows` more names and extents, each folder before what it holds. The order is a
    /// part of the format, since it gives the copies their numbers. Returns the rows copied.
    fn copy(&mut self, to: &mut Target<'_>, rows: u64) -> u64 {
        let mut done = 0;
        while done < rows && !self.is_complete() {
            done += match self.file.take() {
                Some(file) => self.copy_extents(to, file, rows - done),
                None => self.copy_next_name(to),
            };
        }
        done
    }

    fn copy_next_name(&mut self, to: &mut Target<'_>) -> u64 {
        let (folder, into, after) = self.open.last_mut().expect("it is not whole");
        let next = self.from.entries(*folder, *after).next().filter(|_| self.names_left > 0);
        let Some((cookie, Entry { inode, name })) = next.map(|(at, entry)| (at, entry.clone()))
        else {
            self.open.pop();
            return 0;
        };
        (*after, self.names_left) = (cookie, self.names_left - 1);
        let folder = *into;
        if let Some(&original) = self.from.inode(inode).filter(|it| it.is_copied()) {
            let known = self.linked.get(&inode).copied();
            let copy = known.unwrap_or_else(|| self.copy_inode(to, inode, original));
            to.tree.attach(copy, Link { folder, cookie: to.next.take_cookie() }, name, None);
        }
        1
    }

    fn copy_inode(&mut self, to: &mut Target<'_>, id: InodeId, original: Inode) -> InodeId {
        let copy = to.next_inode(self.volume);
        self.made.push(copy);
        to.tree.insert_inode(copy, original.copied_at(self.time));
        for (name, value) in self.from.values(id) {
            to.tree.values.insert((copy, name.clone()), value.clone());
        }
        match original.sole_extent() {
            Some(extent) => to.blobs.reference_again(extent),
            None if original.lists_extents() => self.file = Some((id, copy, 0)),
            None => {}
        }
        if original.kind == Kind::Folder {
            self.open.push((id, copy, Cookie(0)));
        } else if original.links > 1 {
            self.linked.insert(id, copy);
        }
        copy
    }

    fn copy_extents(
        &mut self,
        to: &mut Target<'_>,
        (id, copy, offset): (InodeId, InodeId, u64),
        rows: u64,
    ) -> u64 {
        let (mut rest, mut done) = (self.from.extents(id, offset..u64::MAX), 0);
        for (start, extent) in rest.by_ref().take(rows.try_into().unwrap_or(usize::MAX)) {
            to.add_extent(copy, start, extent);
            done += 1;
        }
        self.file = rest.next().map(|(start, _)| (id, copy, start));
        done
    }
}

impl Catalog {
    fn clone_target(&mut self, volume: VolumeId) -> Result<Target<'_>, Refusal> {
        let tree = &mut self.live.volume_mut(volume)?.tree;
        Ok(Target { tree, blobs: &mut self.blobs, next: &mut self.next })
    }

    /// Copies the top inode.
    pub(crate) fn begin_clone(
        &mut self,
        source: (Option<&Name>, InodeId),
        volume: VolumeId,
        time: Time,
    ) -> Result<Cloning, Refusal> {
        let (from, top) = self.source_of_copy(source, volume, |top| !top.is_provisional())?;
        let (from, names_left) = (from.clone(), from.entries.len);
        let (open, file, linked, made) = Default::default();
        let mut cloning = Cloning { from, volume, time, open, file, linked, made, names_left };
        cloning.copy_inode(&mut self.clone_target(volume)?, source.1, top);
        Ok(cloning)
    }

    /// An inode with its tree, if it may be copied into `volume`.
    fn source_of_copy(
        &self,
        (snapshot, source): (Option<&Name>, InodeId),
        volume: VolumeId,
        is_fit: fn(&Inode) -> bool,
    ) -> Result<(&Tree, Inode), Refusal> {
        let view = match snapshot {
            Some(name) => &self.snapshot(name).ok_or(Refusal::NotFound)?.view,
            None => &self.live,
        };
        let top = view.existing(source)?;
        require(is_fit(&top), Refusal::NotFound)?;
        let from = view.volume(source.volume()).ok_or(Refusal::NotFound)?;
        require(self.next.serial + from.tree.inodes.len <= InodeId::SERIAL_END, Refusal::TooMany)?;
        let to = self.live.volume(volume).ok_or(Refusal::NotFound)?;
        // A cache frees its blobs with no thought for snapshots, so it shares them with no one.
        let may_share = source.volume() == volume || !(from.policy.cache || to.policy.cache);
        require(may_share, Refusal::CrossesVolumes)?;
        Ok((&from.tree, top))
    }

    pub(crate) fn continue_clone(
        &mut self,
        cloning: &mut Cloning,
        rows: u64,
    ) -> Result<(), Refusal> {
        let most = rows.min(cloning.names_left);
        require(self.next.serial + most <= InodeId::SERIAL_END, Refusal::TooMany)?;
        self.bulk_rows += cloning.copy(&mut self.clone_target(cloning.volume)?, rows);
        Ok(())
    }

    pub(crate) fn name_clone(
        &mut self,
        top: InodeId,
        (folder, name): (InodeId, &Name),
        time: Time,
    ) -> Result<(), Refusal> {
        self.live.require_vacant(folder, name)?;
        require(folder.volume() == top.volume(), Refusal::CrossesVolumes)?;
        let link = Link { folder, cookie: self.next.take_cookie() };
        self.live.tree_mut(top)?.attach(top, link, name.clone(), Some(time));
        Ok(())
    }

    /// History does this at each deletion. So unlike a clone, it does not freeze the source's tree, and
    /// the copy is never nameless.
    pub(crate) fn copy_one(
        &mut self,
        source: (Option<&Name>, InodeId),
        (folder, name): (InodeId, &Name),
        time: Time,
    ) -> Result<(), Refusal> {
        self.live.require_vacant(folder, name)?;
        let (volume, id) = (folder.volume(), source.1);
        let (from, original) = self.source_of_copy(source, volume, Inode::is_published)?;
        let values = Vec::from_iter(from.values(id).map(|(name, it)| (name.clone(), it.clone())));
        let listed = original.lists_extents().then(|| from.extents.clone());

        let to = &mut self.clone_target(volume)?;
        let (copy, link) = (to.next_inode(volume), Link { folder, cookie: to.next.take_cookie() });
        to.tree.insert_named(copy, original.copied_at(time), link, name.clone());
        for (name, value) in values {
            to.tree.values.insert((copy, name), value);
        }
        original.sole_extent().into_iter().for_each(|extent| to.blobs.reference_again(extent));
        let keys = rows_of(id);
        let rows = listed.iter().flat_map(|extents| extents.iter_from(&keys.start));
        let rows = rows.take_while(|(key, _)| keys.contains(key));
        let copied = rows.map(|((_, start), extent)| to.add_extent(copy, *start, *extent)).count();
        self.bulk_rows += copied as u64;
        Ok(())
    }

    /// A clone in one record.
    pub(crate) fn clone_tree(
        &mut self,
        source: (Option<&Name>, InodeId),
        (folder, name): (InodeId, &Name),
        time: Time,
    ) -> Result<(), Refusal> {
        self.live.require_vacant(folder, name)?;
        let mut cloning = self.begin_clone(source, folder.volume(), time)?;
        self.name_clone(cloning.made[0], (folder, name), time)?;
        self.bulk_rows += cloning.copy(&mut self.clone_target(folder.volume())?, u64::MAX);
        Ok(())
    }
}
