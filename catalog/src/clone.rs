//! Copying a file or a tree without its data.

use foldhash::HashMap;

use crate::apply::require;
use crate::inode::Link;
use crate::{Catalog, Cookie, InodeId, Kind, Name, Refusal, Time, Tree};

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
                let Some(inode) = self.inode(entry.inode).filter(|i| i.is_published()) else {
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

impl Catalog {
    pub(crate) fn clone_tree(
        &mut self,
        snapshot: Option<&Name>,
        source: InodeId,
        folder: InodeId,
        name: &Name,
        time: Time,
    ) -> Result<(), Refusal> {
        let view = match snapshot {
            Some(name) => &self.snapshot(name).ok_or(Refusal::NotFound)?.view,
            None => &self.live,
        };
        require(!view.existing(source)?.is_provisional(), Refusal::NotFound)?;
        let from = view.volume(source.volume()).ok_or(Refusal::NotFound)?.clone();
        self.live.require_vacant(folder, name)?;
        require(self.next.serial + from.tree.inodes.len <= InodeId::SERIAL_END, Refusal::TooMany)?;
        let to = self.live.volume_mut(folder.volume())?;
        // A cache frees its blobs with no thought for snapshots, so it shares them with no one.
        let may_share =
            source.volume() == folder.volume() || !(from.policy.cache || to.policy.cache);
        require(may_share, Refusal::CrossesVolumes)?;

        let (from, to) = (&from.tree, &mut to.tree);
        let mut copies: HashMap<InodeId, InodeId> = HashMap::default();
        for (id, at) in from.walk(source) {
            let Some(&original) = from.inode(id) else { continue };
            let copy = copies.get(&id).copied().unwrap_or_else(|| {
                let copy = InodeId::new(folder.volume(), self.next.serial);
                self.next.serial += 1;
                let mut inode = original;
                (inode.links, inode.link) = (0, Link::default());
                (inode.ctime, inode.btime) = (time, time);
                to.insert_inode(copy, inode);
                for (name, value) in from.values(id) {
                    to.values.insert((copy, name.clone()), value.clone());
                }
                for (start, extent) in from.extents(id, 0..u64::MAX) {
                    if original.sole_blob().is_none() {
                        to.extents.insert((copy, start), extent);
                    }
                    if let Some(blob) = self.blobs.get(extent.blob) {
                        self.blobs.reference(extent.blob, blob, extent.len);
                    }
                }
                copy
            });
            if original.links > 1 {
                copies.insert(id, copy);
            }
            let cookie = self.next.take_cookie();
            match at.and_then(|(above, name)| Some((*copies.get(&above)?, name))) {
                Some((folder, name)) => {
                    to.attach(copy, Link { folder, cookie }, name.clone(), None)
                }
                None => to.attach(copy, Link { folder, cookie }, name.clone(), Some(time)),
            }
        }
        Ok(())
    }
}
