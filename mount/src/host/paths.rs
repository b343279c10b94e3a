//! Turns the paths that people type into the ones that the kernel lists.

use std::fs;
use std::path::{Component, Path, PathBuf};

use keelfs_fs::engine::Address;

use crate::failure::{Context, Result, fail};
use crate::output::show;

/// The kernel's own bound on the symbolic links in one path.
const MOST_LINKS: u32 = 40;

/// The absolute form of `path`, free of symbolic links, `.` and `..`. Unlike `canonicalize` it
/// takes a path that does not exist yet, and one that leads into a mount whose daemon is dead.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).context(|| format!("cannot find {}", show(path)))?;
    let (mut resolved, mut links_left) = (PathBuf::new(), MOST_LINKS);
    if descend(&mut resolved, &absolute, &mut links_left).is_none() {
        fail!("cannot find {}: too many levels of symbolic links", show(path));
    }
    Ok(resolved)
}

/// Like [`resolve`], but a symbolic link at the end is meant itself.
pub fn resolve_parent(path: &Path) -> Result<PathBuf> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => Ok(resolve(&Path::new(".").join(parent))?.join(name)),
        _ => resolve(path),
    }
}

fn descend(resolved: &mut PathBuf, rest: &Path, links_left: &mut u32) -> Option<()> {
    for component in rest.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => drop(resolved.pop()),
            _ => {
                resolved.push(component);
                if let Ok(target) = fs::read_link(&resolved) {
                    *links_left = links_left.checked_sub(1)?;
                    resolved.pop();
                    descend(resolved, &target, links_left)?;
                }
            }
        }
    }
    Some(())
}

/// Refuses a replica in a folder that lies within any of `others`, which are resolved, or around one.
pub fn require_apart_from_replica(replica: &Address, others: &[&Path]) -> Result {
    let Some(folder) = replica.folder().map(resolve).transpose()? else { return Ok(()) };
    match others.iter().find(|other| other.starts_with(&folder) || folder.starts_with(other)) {
        Some(other) => fail!(
            "the replica {} and {} lie within each other; choose two separate folders",
            show(&folder),
            show(other)
        ),
        None => Ok(()),
    }
}

/// Whether `path` has the outward shape of a store. Only the engine can say that it is one.
pub fn looks_like_store(path: &Path) -> bool {
    ["header", "header.restoring", "follows"].iter().any(|name| path.join(name).is_file())
        && path.join("wal").is_dir()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_followed_before_dot_dot_and_absent_names_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("a/b")).unwrap();
        symlink("a/b", root.join("link")).unwrap();
        symlink(root.join("absent"), root.join("dangling")).unwrap();
        assert_eq!(resolve(&root.join("link/.././new/")).unwrap(), root.join("a/new"));
        assert_eq!(resolve(&root.join("dangling")).unwrap(), root.join("absent"));
        assert_eq!(resolve_parent(&root.join("a/../link")).unwrap(), root.join("link"));
    }

    #[test]
    fn a_loop_of_links_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        symlink("loop", folder.path().join("loop")).unwrap();
        assert!(resolve(&folder.path().join("loop")).is_err());
    }
}
