//! Paths within a store, as commands give them.

/// The name in the top folder under which snapshots appear.
pub const SNAPSHOTS_FOLDER: &[u8] = b".snapshots";

pub(crate) fn components(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}
