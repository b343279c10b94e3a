//! Naming the files that a replica has failed.

use std::collections::BTreeSet;

use keelfs_catalog::{BlobId, View};

use crate::history;
use crate::text::escape;

/// The live files and the versions in history that use any of `blobs`, fit to print.
pub(crate) fn files_using(live: &View, blobs: &BTreeSet<BlobId>) -> BTreeSet<String> {
    let mut inodes = BTreeSet::new();
    for (_, volume) in live.volumes().filter(|_| !blobs.is_empty()) {
        volume.tree.each_extent(|inode, _, extent| {
            inodes.extend(blobs.contains(&extent.blob).then_some(inode))
        });
    }
    let paths = inodes
        .into_iter()
        .filter_map(|id| live.path(id, usize::MAX).or_else(|| history::path_of(live, id)));
    paths.map(|path| escape(&path)).collect()
}
