//! The folder that salvaged files go into. Paths come from a damaged store, and the folder may hold
//! anything, so each name is made on its own, through no link and over nothing that exists.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use keelfs_catalog::MAX_NAME_BYTES;
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::{Mode, mkdirat};

pub(super) struct Destination {
    root: OwnedFd,
    /// For each path that was taken, the variant of its name to try first.
    taken: HashMap<PathBuf, u64>,
}

/// `name`, or from the second variant on `name.~N~`, as something that a folder can hold.
fn variant(name: &[u8], number: u64) -> Vec<u8> {
    let suffix = if number == 0 { String::new() } else { format!(".~{number}~") };
    let name = if matches!(name, b"" | b"." | b"..") { b"_" } else { name };
    let kept = name.iter().take(MAX_NAME_BYTES - suffix.len());
    kept.map(|&byte| if byte == 0 { b'_' } else { byte }).chain(suffix.bytes()).collect()
}

impl Destination {
    /// The files' modes are not known and they may be secret, so all that is made is private.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        Ok(Self { root: File::open(path)?.into(), taken: HashMap::new() })
    }

    /// Makes a new file at `path`, or as near as it can, and says where.
    pub(super) fn create(&mut self, path: &[u8]) -> io::Result<(File, PathBuf)> {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        let last = names.next_back().unwrap_or(b"nameless");
        let (mut folder, mut made) = (self.root.try_clone()?, PathBuf::new());
        for name in names {
            (folder, _) = first_free(name, 0, &mut made, |name| {
                match mkdirat(&folder, name, Mode::S_IRWXU) {
                    Ok(()) | Err(Errno::EEXIST) => {}
                    Err(errno) => return Err(errno),
                }
                let flags = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
                openat(&folder, name, flags, Mode::empty())
            })?;
        }
        let first = self.taken.entry(made.join(OsStr::from_bytes(last))).or_default();
        let (file, number) = first_free(last, *first, &mut made, |name| {
            let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
            openat(&folder, name, flags, Mode::S_IRUSR | Mode::S_IWUSR)
        })?;
        *first = number + 1;
        Ok((file.into(), made))
    }

    /// Makes all that was written durable, since the quarantine may be emptied next.
    pub(super) fn sync(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(&self.root)?)
    }
}

/// Opens the first variant of `name` that nothing else stands in the way of, and adds it to `path`.
fn first_free(
    name: &[u8],
    mut number: u64,
    path: &mut PathBuf,
    open: impl Fn(&OsStr) -> nix::Result<OwnedFd>,
) -> io::Result<(OwnedFd, u64)> {
    loop {
        let name = variant(name, number);
        match open(OsStr::from_bytes(&name)) {
            Err(Errno::EEXIST | Errno::ENOTDIR | Errno::ELOOP) => number += 1,
            Err(errno) => return Err(errno.into()),
            Ok(opened) => {
                path.push(OsStr::from_bytes(&name));
                return Ok((opened, number));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_path_leads_out_of_the_folder_or_over_a_file() {
        let scratch = tempfile::tempdir().unwrap();
        let (root, outside) = (scratch.path().join("root"), scratch.path().join("outside"));
        std::fs::create_dir(&outside).unwrap();
        let mut target = Destination::open(&root).unwrap();
        std::os::unix::fs::symlink(&outside, root.join("link")).unwrap();
        std::os::unix::fs::symlink(outside.join("new"), root.join("dangling")).unwrap();
        let long = "n".repeat(255);
        for (path, expected) in [
            ("../outside/a", "_/outside/a"),
            ("/a//b", "a/b"),
            ("a/b", "a/b.~1~"),
            ("a/b/c", "a/b.~2~/c"),
            ("a", "a.~1~"),
            ("link/a", "link.~1~/a"),
            ("dangling", "dangling.~1~"),
            ("", "nameless"),
            ("x\0y/..", "x_y/_"),
            (&long, &long),
            (&long, &format!("{}.~1~", &long[..251])),
        ] {
            assert_eq!(target.create(path.as_bytes()).unwrap().1, Path::new(expected));
            assert!(root.join(expected).is_file());
        }
        assert_eq!(std::fs::read_dir(&outside).unwrap().count(), 0);
    }
}
