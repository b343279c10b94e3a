//! Copying a file or a tree without its data.

use foldhash::HashMap;

use crate::apply::require;
use crate::catalog::Counters;
use crate::inode::Link;
use crate::{
    Blobs, Catalog, Cookie, Entry, Inode, InodeId, Kind, Name, Refusal, Time, Tree, VolumeId,
};

impl Inode {
    /// Whether a clone of its folder has it.
    fn is_copied(&self) -> bool {
        self.is_published() && !self.is_scratch()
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
        let copy = InodeId::new(self.volume, to.next.serial);
        to.next.serial += 1;
        self.made.push(copy);
        let mut inode = original;
        (inode.links, inode.link) = (0, Link::default());
        (inode.ctime, inode.btime) = (self.time, self.time);
        to.tree.insert_inode(copy, inode);
        for (name, value) in self.from.values(id) {
            to.tree.values.insert((copy, name.clone()), value.clone());
        }
        match original.sole_extent() {
            Some(extent) => to.blobs.reference_again(extent),
            None if original.covered_bytes() > 0 => self.file = Some((id, copy, 0)),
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
            to.tree.extents.insert((copy, start), extent);
            to.blobs.reference_again(extent);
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
        self.begin_copy(source, volume, time, |top| !top.is_provisional())
    }

    fn begin_copy(
        &mut self,
        (snapshot, source): (Option<&Name>, InodeId),
        volume: VolumeId,
        time: Time,
        is_fit: fn(&Inode) -> bool,
    ) -> Result<Cloning, Refusal> {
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

        let (from, names_left) = (from.tree.clone(), from.tree.entries.len);
        let (open, file, linked, made) = Default::default();
        let mut cloning = Cloning { from, volume, time, open, file, linked, made, names_left };
        cloning.copy_inode(&mut self.clone_target(volume)?, source, top);
        Ok(cloning)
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

    pub(crate) fn copy_one(
        &mut self,
        source: (Option<&Name>, InodeId),
        (folder, name): (InodeId, &Name),
        time: Time,
    ) -> Result<(), Refusal> {
        self.live.require_vacant(folder, name)?;
        let mut cloning = self.begin_copy(source, folder.volume(), time, Inode::is_published)?;
        cloning.open.clear();
        let to = &mut self.clone_target(folder.volume())?;
        to.tree.attach(
            cloning.made[0],
            Link { folder, cookie: to.next.take_cookie() },
            name.clone(),
            None,
        );
        let rows = cloning.copy(to, u64::MAX);
        self.bulk_rows += rows;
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
