//! Keys, which are the paths that a mount of the store would show.

use keelfs_catalog::{Inode, InodeId, Kind, MAX_NAME_BYTES, View};

use super::error::{Error, ErrorKind, Result};
use crate::paths::SNAPSHOTS_FOLDER;

const MAX_KEY_BYTES: usize = 4095;

pub(super) fn names(key: &[u8]) -> impl Iterator<Item = &[u8]> {
    key.split(|&byte| byte == b'/')
}

/// The key's folder, which is empty at the top, and its last name.
pub(super) fn split(key: &[u8]) -> (&[u8], &[u8]) {
    let slash = key.iter().rposition(|&byte| byte == b'/');
    slash.map_or((&[], key), |at| (&key[..at], &key[at + 1..]))
}

/// Nothing is tidied away, so that two different keys are never the same object.
pub(super) fn validate(key: &[u8]) -> Result<&[u8]> {
    let why = if key.len() > MAX_KEY_BYTES {
        "it is longer than 4,095 bytes"
    } else if key.contains(&0) {
        "it holds a zero byte"
    } else if names(key).any(|name| matches!(name, b"" | b"." | b"..")) {
        "a part between slashes is empty, `.` or `..`; write keys as `folder/name`"
    } else if names(key).any(|name| name.len() > MAX_NAME_BYTES) {
        "a part between slashes is longer than 255 bytes"
    } else if names(key).next() == Some(SNAPSHOTS_FOLDER) {
        "that name is kept for snapshots"
    } else {
        return Ok(key);
    };
    let shown = &key[..key.len().min(MAX_KEY_BYTES)];
    Err(Error::on_key(ErrorKind::InvalidInput, "use the key", shown, why))
}

pub(super) fn is_object(inode: &Inode) -> bool {
    inode.kind == Kind::File && inode.is_published()
}

/// The object that has this key.
pub(super) fn find<'a>(view: &'a View, key: &[u8]) -> Option<(InodeId, &'a Inode)> {
    let id = view.resolve(key)?;
    Some((id, view.inode(id).filter(|inode| is_object(inode))?))
}

/// The deepest folder that exists on the way to `key`, and the length of its path with the slash.
pub(super) fn nearest_folder(view: &View, key: &[u8]) -> (InodeId, usize) {
    let is_folder = |id: &InodeId| view.inode(*id).is_some_and(|inode| inode.kind == Kind::Folder);
    let (mut folder, mut len) = (InodeId::ROOT, 0);
    for name in names(split(key).0).filter(|name| !name.is_empty()) {
        let Some(next) = view.lookup(folder, name).filter(is_folder) else { break };
        (folder, len) = (next, len + name.len() + 1);
    }
    (folder, len)
}
