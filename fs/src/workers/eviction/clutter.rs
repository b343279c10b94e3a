//! Clutter: what eviction leaves behind. It is the folders that have no file anywhere below them,
//! the symbolic links that lead to no file in the cache, and FIFOs, sockets and devices.

use std::cmp::Reverse;

use keelfs_catalog::{InodeId, Kind, Time, Tree, Volume};

use crate::cache_entry::{Below, names_below};
use crate::maps::{Map, Set};
use crate::state::NAME_CHARGE_BYTES;

/// As in the kernel.
const MOST_LINKS_FOLLOWED: u32 = 40;

/// One name of clutter, and what it adds to the cache's use.
pub(super) struct Clutter<'a> {
    pub(super) name: Below<'a>,
    pub(super) bytes: u64,
}

/// Where a relative `target` leads from `folder`, if it stays in the tree.
fn follow(tree: &Tree, folder: InodeId, target: &[u8], links_left: &mut u32) -> Option<InodeId> {
    *links_left = links_left.checked_sub(1).filter(|_| !target.starts_with(b"/"))?;
    target.split(|&byte| byte == b'/').try_fold(folder, |at, name| match name {
        b"" | b"." => Some(at),
        b".." => tree.inode(at)?.folder(),
        _ => {
            let next = tree.lookup(at, name)?;
            tree.target(next).map_or(Some(next), |target| follow(tree, at, target, links_left))
        }
    })
}

/// Marks `folder` and all folders above it.
fn mark(tree: &Tree, marked: &mut Set<InodeId>, folder: InodeId) {
    let upwards = std::iter::successors(Some(folder), |&at| tree.inode(at)?.folder());
    upwards.take_while(|&at| marked.insert(at)).for_each(drop);
}

/// All the clutter outside entries. The oldest is first, and a folder comes after what it holds.
pub(super) fn find(cache: &Volume, top: InodeId) -> Vec<Clutter<'_>> {
    let tree = &cache.tree;
    let depth = cache.policy.entry_depth.map_or(usize::MAX, |depth| depth.get().into());
    let (mut occupied, mut suspects) = (Set::default(), Vec::new());
    for name in names_below(tree, top, depth) {
        let Some(inode) = tree.inode(name.entry.inode) else { continue };
        match inode.kind {
            Kind::Folder if name.depth == depth || inode.attributes().flags.is_fixed() => {
                mark(tree, &mut occupied, name.entry.inode);
            }
            Kind::File => mark(tree, &mut occupied, name.folder),
            _ => suspects.push((name, inode)),
        }
    }
    let leads_to_a_file = |name: &Below<'_>| {
        let target = tree.target(name.entry.inode);
        let found =
            target.and_then(|it| follow(tree, name.folder, it, &mut { MOST_LINKS_FOLLOWED }));
        found.is_some_and(|id| {
            occupied.contains(&id) || tree.inode(id).is_some_and(|it| it.kind == Kind::File)
        })
    };
    let in_use: Vec<_> = suspects.extract_if(.., |(name, _)| leads_to_a_file(name)).collect();
    in_use.into_iter().for_each(|(name, _)| mark(tree, &mut occupied, name.folder));
    suspects.retain(|(name, _)| !occupied.contains(&name.entry.inode));

    // A folder is as new as the newest thing in it.
    let mut newest = Map::<InodeId, Time>::default();
    let dated = suspects.into_iter().rev().map(|(name, inode)| {
        let time =
            inode.attributes().ctime.max(newest.remove(&name.entry.inode).unwrap_or_default());
        newest.entry(name.folder).and_modify(|it| *it = time.max(*it)).or_insert(time);
        (time, Clutter { name, bytes: NAME_CHARGE_BYTES + tree.value_bytes_of(name.entry.inode) })
    });
    let mut dated: Vec<_> = dated.collect();
    dated.sort_by_key(|(time, clutter)| (*time, Reverse(clutter.name.depth)));
    dated.into_iter().map(|(_, clutter)| clutter).collect()
}
