//! Exports into a folder of the host.
//!
//! Each name is made relative to the one folder that is open, so neither the length of a path nor
//! the depth of the tree has a limit. A folder is this user's alone until it is left, and only then
//! gets its own owner, mode and default ACL.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use keelfs_fs::engine::Kind;
use rustix::fs::{self as host, AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;
use tempfile::TempDir;

use super::acl;
use super::attributes::{self, Node, refusal};
use super::contents::Contents;
use super::omissions::{Omission, Omissions};
use super::walk::{Entry, Target};
use crate::failure::{Context, Result, fail};
use crate::host::paths;
use crate::output::show;

const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// Refuses a target that has something in it, or that is inside the store.
pub fn require_fit(target: &Path, store: &Path) -> Result {
    let (shown, resolved) = (show(target), paths::resolve(target)?);
    // By identity, since a bind mount gives the store a second path.
    let identity_at = |path: &Path| fs::metadata(path).ok().map(|it| identity(&it));
    if let Some(own) = identity_at(store)
        && resolved.ancestors().any(|above| identity_at(above) == Some(own))
    {
        fail!("{shown} is inside the store {}; name a folder outside it", show(store));
    }
    match fs::read_dir(&resolved).map(|mut names| names.next().is_none()) {
        Ok(false) => fail!("{shown} is not empty; name a new or empty folder"),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        listed => listed.map(drop).context(|| format!("cannot export to {shown}")),
    }
}

fn identity(metadata: &fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

pub struct Folder {
    top: PathBuf,
    current: File,
    /// The identity of each folder above `current`.
    above: Vec<(u64, u64)>,
    /// Has one more name for each file that has several. The first may be too deep to link to by
    /// the time that the next comes, or in a folder that its mode has closed.
    anchors: Option<TempDir>,
    omissions: Omissions,
}

impl Folder {
    pub fn create(target: &Path) -> Result<Self> {
        let top = paths::resolve(target)?;
        let current = fs::create_dir_all(&top)
            .and_then(|()| File::open(&top))
            .context(|| format!("cannot make {}", show(target)))?;
        Ok(Self { top, current, above: Vec::new(), anchors: None, omissions: Omissions::default() })
    }

    fn open_folder(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(host::openat(&self.current, name, flags, Mode::empty())?.into())
    }

    fn anchor_of(&mut self, entry: &Entry) -> io::Result<PathBuf> {
        let anchors = match self.anchors.take() {
            Some(anchors) => anchors,
            None => TempDir::with_prefix_in(".keelfs-export-", &self.top)?,
        };
        Ok(self.anchors.insert(anchors).path().join(entry.stat.inode.to_string()))
    }

    /// If the host refuses, that is counted when the next name comes.
    fn anchor(&mut self, entry: &Entry) -> io::Result<()> {
        if !entry.has_other_names() {
            return Ok(());
        }
        let anchor = self.anchor_of(entry)?;
        match host::linkat(&self.current, entry.name(), CWD, anchor, AtFlags::empty()) {
            Err(Errno::EXIST) => Ok(()),
            linked => refusal(linked).map(drop),
        }
    }

    /// Completes a symbolic link or a special file, unless the host has refused to make it.
    fn complete(&mut self, entry: &Entry, made: rustix::io::Result<()>) -> io::Result<bool> {
        if let Some(why) = refusal(made)? {
            self.omissions.add(Omission::of_kind(entry.stat.kind), entry, why);
            return Ok(false);
        }
        self.anchor(entry)?;
        let node = Node::Named(self.current.as_fd(), entry.name());
        attributes::apply(node, entry, &mut self.omissions).map(|()| true)
    }
}

impl Target for Folder {
    fn enter(&mut self, folder: &Entry) -> io::Result<()> {
        if folder.path.is_empty() {
            // It may have ACLs from the folder around it, which all that is made would inherit.
            for name in [acl::DEFAULT, acl::ACCESS] {
                match host::fremovexattr(&self.current, name) {
                    Err(Errno::NODATA) => {}
                    removed => drop(refusal(removed)?),
                }
            }
            return refusal(host::fchmod(&self.current, Mode::RWXU)).map(drop);
        }
        host::mkdirat(&self.current, folder.name(), Mode::RWXU)?;
        self.above.push(identity(&self.current.metadata()?));
        self.current = self.open_folder(folder.name())?;
        Ok(())
    }

    fn leave(&mut self, folder: &Entry) -> io::Result<()> {
        let Some(expected) = self.above.pop() else {
            self.anchors.take().map_or(Ok(()), TempDir::close)?;
            return attributes::apply(
                Node::Open(self.current.as_fd()),
                folder,
                &mut self.omissions,
            );
        };
        let above = self.open_folder(b"..")?;
        if identity(&above.metadata()?) != expected {
            return Err(io::Error::other("its copy was moved meanwhile"));
        }
        let left = std::mem::replace(&mut self.current, above);
        attributes::apply(Node::Open(left.as_fd()), folder, &mut self.omissions)
    }

    fn file(&mut self, file: &Entry, contents: &mut Contents) -> io::Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let copy = File::from(host::openat(&self.current, file.name(), flags, PRIVATE)?);
        let mut end = 0;
        contents.copy(|offset, bytes| {
            end = offset + bytes.len() as u64;
            copy.write_all_at(bytes, offset)
        })?;
        if end < file.stat.size {
            copy.set_len(file.stat.size)?;
        }
        self.anchor(file)?;
        attributes::apply(Node::Open(copy.as_fd()), file, &mut self.omissions)?;
        // A network or FUSE filesystem may report a failed write only here.
        Ok(nix::unistd::close(copy)?)
    }

    fn symlink(&mut self, link: &Entry, text: &[u8]) -> io::Result<bool> {
        self.complete(link, host::symlinkat(text, &self.current, link.name()))
    }

    fn special(&mut self, entry: &Entry) -> io::Result<bool> {
        let kind = match entry.stat.kind {
            Kind::Fifo => FileType::Fifo,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharacterDevice,
            _ => FileType::BlockDevice,
        };
        let device = entry.stat.device.into();
        self.complete(entry, host::mknodat(&self.current, entry.name(), kind, PRIVATE, device))
    }

    fn hard_link(&mut self, entry: &Entry, _first: &[u8]) -> io::Result<bool> {
        let anchor = self.anchor_of(entry)?;
        let linked = host::linkat(CWD, &anchor, &self.current, entry.name(), AtFlags::empty());
        let why = match linked {
            Err(Errno::NOENT) => Some("the target has none".to_owned()),
            linked => refusal(linked)?,
        };
        let Some(why) = why else { return Ok(true) };
        self.omissions.add(Omission::HardLink, entry, why);
        // The copy that is made instead takes the names that follow.
        if linked == Err(Errno::MLINK) {
            fs::remove_file(anchor)?;
        }
        Ok(false)
    }

    fn omissions(&mut self) -> &mut Omissions {
        &mut self.omissions
    }

    fn finish(self) -> Result<Omissions> {
        host::syncfs(&self.current).context(|| format!("cannot sync {}", show(&self.top)))?;
        Ok(self.omissions)
    }
}
