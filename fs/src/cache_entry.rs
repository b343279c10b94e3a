//! Entries: in a cache with an entry depth, each folder at that depth stays or goes as one.

use keelfs_catalog::{Cookie, Entry, InodeId, Kind, Record, Time, Tree, View};

use crate::maps::Map;

/// A name that [`names_below`] has found.
#[derive(Clone, Copy)]
pub(crate) struct Below<'a> {
    pub(crate) folder: InodeId,
    pub(crate) entry: &'a Entry,
    /// 1 for a name in the top itself.
    pub(crate) depth: usize,
}

/// Every name below `top` down to `depth`, published or not, each folder before what it holds.
pub(crate) fn names_below(
    tree: &Tree,
    top: InodeId,
    depth: usize,
) -> impl Iterator<Item = Below<'_>> {
    let mut open = vec![(top, tree.entries(top, Cookie(0)))];
    std::iter::from_fn(move || {
        loop {
            let (folder, entries) = open.last_mut()?;
            let (folder, next) = (*folder, entries.next());
            let Some((_, entry)) = next else {
                open.pop();
                continue;
            };
            let found = Below { folder, entry, depth: open.len() };
            if open.len() < depth && is_folder(tree, entry.inode) {
                open.push((entry.inode, tree.entries(entry.inode, Cookie(0))));
            }
            return Some(found);
        }
    })
}

pub(crate) fn is_folder(tree: &Tree, id: InodeId) -> bool {
    tree.inode(id).is_some_and(|inode| inode.kind == Kind::Folder)
}

/// `top` and every inode below it, once for each name.
pub(crate) fn members(tree: &Tree, top: InodeId) -> impl Iterator<Item = InodeId> {
    std::iter::once(top).chain(names_below(tree, top, usize::MAX).map(|name| name.entry.inode))
}

/// The entry that `folder` is or lies in.
pub(crate) fn entry_around(view: &View, folder: InodeId) -> Option<InodeId> {
    let volume = view.volume(folder.volume())?;
    let depth = volume.policy.entry_depth.filter(|_| volume.policy.cache)?;
    let upwards = std::iter::successors(Some(folder), |&at| volume.tree.inode(at)?.folder());
    let path: Vec<_> = upwards.collect();
    path.last().filter(|top| top.is_root())?;
    path.into_iter().nth_back(depth.get().into())
}

/// The entries in which a file has a name.
pub(crate) fn entries_of(view: &View, file: InodeId) -> Vec<InodeId> {
    let names = view.tree(file).into_iter().flat_map(|tree| tree.names(file));
    let mut entries: Vec<_> = names.filter_map(|(folder, _)| entry_around(view, folder)).collect();
    entries.sort_unstable();
    entries.dedup();
    entries
}

/// The records that remove the folders `tops` with all that they hold, to be logged as one group. An
/// inode that has a name elsewhere, or that `must_stay`, only loses its names here.
///
/// Folders are dropped at once. One that merely had no name would list as empty, with no error.
pub(crate) fn tombstones(
    view: &View,
    tops: &[InodeId],
    time: Time,
    must_stay: impl Fn(InodeId) -> bool,
) -> Vec<Record> {
    let (mut records, mut unlinked) = (Vec::new(), Map::<InodeId, u32>::default());
    for (top, tree) in tops.iter().filter_map(|top| Some((*top, view.tree(*top)?))) {
        let own = tree.name(top).map(|(folder, name)| (folder, name, top));
        let below = names_below(tree, top, usize::MAX)
            .map(|it| (it.folder, &it.entry.name, it.entry.inode));
        for (folder, name, id) in own.into_iter().chain(below).collect::<Vec<_>>().into_iter().rev()
        {
            let (Some(inode), count) = (tree.inode(id), unlinked.entry(id).or_default()) else {
                continue;
            };
            *count += 1;
            let goes = inode.kind == Kind::Folder || *count == inode.links && !must_stay(id);
            if goes && inode.kind == Kind::File {
                records.push(Record::Evict { inode: id });
            } else {
                records.push(Record::Unlink { folder, name: name.clone(), time });
                records.extend(goes.then_some(Record::Drop { inode: id }));
            }
        }
    }
    records
}
