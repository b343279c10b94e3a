//! Makes a call on one of the two filesystems.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::PathBuf;

use keelfs_tests::noise;
use nix::errno::Errno;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags};

use super::call::{Call, SLOTS, Slot};
use super::tree::{digest, summary};
use crate::posix::attributes::value;
use crate::posix::times::set_times;

pub struct Side {
    pub root: PathBuf,
    slots: [Option<File>; SLOTS],
}

impl Side {
    pub fn new(root: PathBuf) -> Self {
        fs::create_dir(&root).unwrap();
        fs::set_permissions(&root, Permissions::from_mode(0o777)).unwrap();
        Self { root, slots: Default::default() }
    }

    pub fn close_all(&mut self) {
        (0..SLOTS).for_each(|slot| self.close(slot).unwrap());
    }

    /// What the call returned, as text.
    pub fn apply(&mut self, call: &Call) -> Result<String, Errno> {
        self.call(call).map_err(|error| {
            Errno::from_raw(error.raw_os_error().expect("the call reached the kernel"))
        })
    }

    fn call(&mut self, call: &Call) -> io::Result<String> {
        let root = self.root.clone();
        let at = |path: &String| root.join(path);
        match call {
            Call::Open { slot, path, flags, mode } => {
                self.close(*slot)?;
                self.slots[*slot] = Some(open(at(path), *flags, *mode)?);
            }
            Call::Close(slot) => self.close(*slot)?,
            Call::Read { slot, offset, length } => {
                let mut bytes = vec![0; *length];
                let length = self.file(*slot)?.read_at(&mut bytes, *offset)?;
                return Ok(digest(&bytes[..length]));
            }
            Call::Write { slot, offset, length, seed } => {
                return Ok(self
                    .file(*slot)?
                    .write_at(&noise(*seed, *length), *offset)?
                    .to_string());
            }
            Call::Resize { slot, length } => self.file(*slot)?.set_len(*length)?,
            Call::Allocate { slot, flags, offset, length } => {
                rustix::fs::fallocate(self.file(*slot)?, *flags, *offset, *length)?
            }
            &Call::Copy { from, mut from_offset, to, mut to_offset, length } => {
                let (from, to) = (self.file(from)?, self.file(to)?);
                return Ok(rustix::fs::copy_file_range(
                    from,
                    Some(&mut from_offset),
                    to,
                    Some(&mut to_offset),
                    length,
                )?
                .to_string());
            }
            Call::Sync(slot) => self.file(*slot)?.sync_all()?,
            Call::StatOpen(slot) => return Ok(summary(&self.file(*slot)?.metadata()?)),
            Call::LinkOpen { slot, path } => {
                let source = format!("/proc/self/fd/{}", self.file(*slot)?.as_raw_fd());
                rustix::fs::linkat(CWD, source, CWD, at(path), AtFlags::SYMLINK_FOLLOW)?;
            }
            Call::Put { path, length, seed } => {
                let file = open(at(path), OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC, 0o666)?;
                file.write_all_at(&noise(*seed, *length), 0)?;
                nix::unistd::close(file)?;
            }
            Call::Truncate { path, length } => nix::unistd::truncate(&at(path), *length as _)?,
            Call::Stat(path) => return Ok(summary(&fs::metadata(at(path))?)),
            Call::Mkdir { path, mode } => rustix::fs::mkdir(at(path), Mode::from_raw_mode(*mode))?,
            Call::Mknod { path, kind, mode } => {
                rustix::fs::mknodat(CWD, at(path), *kind, Mode::from_raw_mode(*mode), 0)?
            }
            Call::Symlink { target, path } => symlink(target, at(path))?,
            Call::Link { from, to } => fs::hard_link(at(from), at(to))?,
            Call::Rename { from, to, flags } => {
                // ext4 makes the whiteout before it finds the target not empty, and undoing that
                // moves the mtime of a folder that has not changed.
                let mut flags = *flags;
                if at(to).is_dir() {
                    flags.remove(RenameFlags::WHITEOUT);
                }
                rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags)?
            }
            Call::Unlink(path) => fs::remove_file(at(path))?,
            Call::Rmdir(path) => fs::remove_dir(at(path))?,
            Call::Chmod { path, mode } => {
                fs::set_permissions(at(path), Permissions::from_mode(*mode))?
            }
            Call::Chown { path, user, group } => lchown(at(path), *user, *group)?,
            Call::SetTimes { path, seconds, nanoseconds } => {
                set_times(&at(path), *seconds, *nanoseconds)?
            }
            Call::SetAttribute { path, name, value, flags } => {
                rustix::fs::lsetxattr(at(path), *name, value, *flags)?
            }
            Call::GetAttribute { path, name } => return Ok(digest(&value(&at(path), name)?)),
            Call::RemoveAttribute { path, name } => rustix::fs::lremovexattr(at(path), *name)?,
        }
        Ok(String::new())
    }

    fn file(&self, slot: Slot) -> io::Result<&File> {
        self.slots[slot].as_ref().ok_or(Errno::EBADF.into())
    }

    fn close(&mut self, slot: Slot) -> io::Result<()> {
        Ok(self.slots[slot].take().map_or(Ok(()), nix::unistd::close)?)
    }
}

/// Never waits for the other end of a FIFO.
fn open(path: PathBuf, flags: OFlags, mode: u32) -> io::Result<File> {
    Ok(rustix::fs::open(
        path,
        flags | OFlags::NONBLOCK | OFlags::CLOEXEC,
        Mode::from_raw_mode(mode),
    )?
    .into())
}
