//! The objects whose keys start with a prefix.

use std::time::SystemTime;

use keelfs_catalog::{Cookie, Inode, Kind, View};

use super::key;

/// One object in a [`Listing`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its whole key.
    pub key: Vec<u8>,
    /// Its length in bytes.
    pub size: u64,
    /// When it was written.
    pub modified: SystemTime,
}

impl Entry {
    pub(super) fn of(key: Vec<u8>, inode: &Inode) -> Self {
        Self { key, size: inode.size, modified: inode.attributes().mtime.into() }
    }
}

/// Objects in the order of their keys' bytes, all as they were at one moment.
#[derive(Debug)]
pub struct Listing(std::vec::IntoIter<Entry>);

impl Iterator for Listing {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        self.0.next()
    }
}

impl Listing {
    pub(super) fn sorting(mut entries: Vec<Entry>) -> Self {
        entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Self(entries.into_iter())
    }
}

/// In no order. Only the folder that the prefix ends in is searched, and what matches in it.
pub(super) fn entries(view: &View, prefix: &[u8]) -> Vec<Entry> {
    let (top, len) = key::nearest_folder(view, prefix);
    let (mut entries, mut folders) = (Vec::new(), vec![(top, prefix[..len].to_vec())]);
    while let Some((folder, path)) = folders.pop() {
        let start = if folder == top { &prefix[len..] } else { &[] };
        for (_, name, id) in view.list(folder, Cookie(0)).filter(|(_, n, _)| n.starts_with(start)) {
            match view.inode(id) {
                Some(inode) if inode.kind == Kind::Folder => {
                    folders.push((id, [&path, &**name, b"/"].concat()));
                }
                Some(inode) if key::is_object(inode) => {
                    entries.push(Entry::of([&path, &**name].concat(), inode));
                }
                _ => {}
            }
        }
    }
    entries.retain(|entry| entry.key.starts_with(prefix));
    entries
}
