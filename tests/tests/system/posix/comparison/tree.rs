//! Describes a tree by all that must be the same on both filesystems.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, Metadata};
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use keelfs_tests::names;

use crate::posix::attributes::{attribute_names, value};

/// By path, the top folder first.
pub type Tree = BTreeMap<String, Entry>;

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub is_folder: bool,
    summary: String,
    content: String,
    attributes: Vec<(String, String)>,
    /// Stands for the inode number, which differs between the two.
    first_name: String,
}

pub fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    format!("{} bytes, {:x}", bytes.len(), hasher.finish())
}

/// Times that a call sets lie before 2005. Any later one is the clock's, and the two differ there.
pub fn summary(metadata: &Metadata) -> String {
    let size = (!metadata.is_dir()).then_some(metadata.len());
    let mtime = (metadata.mtime() < 1 << 30).then_some((metadata.mtime(), metadata.mtime_nsec()));
    let (mode, links, user, group) =
        (metadata.mode(), metadata.nlink(), metadata.uid(), metadata.gid());
    format!(
        "mode {mode:o}, {links} links, owner {user}:{group}, size {size:?}, set mtime {mtime:?}"
    )
}

pub fn describe(root: &Path) -> Tree {
    let (mut tree, mut first_names, mut pending) =
        (Tree::new(), HashMap::new(), vec![".".to_owned()]);
    while let Some(relative) = pending.pop() {
        let path = root.join(&relative);
        let metadata = fs::symlink_metadata(&path).unwrap();
        let mut content = String::new();
        if metadata.is_dir() {
            pending.extend(names(&path).iter().map(|name| format!("{relative}/{name}")));
        } else if metadata.is_file() {
            content = digest(&fs::read(&path).unwrap());
        } else if metadata.is_symlink() {
            content = fs::read_link(&path).unwrap().display().to_string();
        }
        let with_value =
            |name: String| (name.clone(), format!("{:x?}", value(&path, &name).unwrap()));
        let entry = Entry {
            is_folder: metadata.is_dir(),
            summary: summary(&metadata),
            content,
            attributes: attribute_names(&path).unwrap().into_iter().map(with_value).collect(),
            first_name: first_names
                .entry(metadata.ino())
                .or_insert_with(|| relative.clone())
                .clone(),
        };
        tree.insert(relative, entry);
    }
    tree
}
