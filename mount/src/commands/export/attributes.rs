//! Gives a copy on the host its owner, extended attributes, mode and times.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use keelfs_fs::engine::{Attributes, Kind, Time, cause};
use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use super::acl;
use super::omissions::{Omission, Omissions};
use super::walk::Entry;

const SET_ID: u16 = 0o6000;

#[derive(Clone, Copy)]
pub enum Node<'a> {
    Open(BorrowedFd<'a>),
    /// By its folder and name, for what cannot be opened, or would act on that.
    Named(BorrowedFd<'a>, &'a [u8]),
}

impl Node<'_> {
    fn set_owner(self, uid: Option<u32>, gid: u32) -> Result<()> {
        let (uid, gid) = (uid.map(Uid::from_raw_unchecked), Some(Gid::from_raw_unchecked(gid)));
        match self {
            Self::Open(fd) => fs::fchown(fd, uid, gid),
            Self::Named(at, name) => fs::chownat(at, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    fn set_xattr(self, xattr: &[u8], value: &[u8]) -> Result<()> {
        match self {
            Self::Open(fd) => fs::fsetxattr(fd, xattr, value, XattrFlags::empty()),
            Self::Named(at, name) => {
                // Before Linux 6.13 no call takes a folder, and the full path may be too long.
                let path = [format!("/proc/self/fd/{}/", at.as_raw_fd()).as_bytes(), name].concat();
                fs::lsetxattr(path, xattr, value, XattrFlags::empty())
            }
        }
    }

    fn set_mode(self, mode: u16) -> Result<()> {
        let mode = Mode::from_raw_mode(mode.into());
        match self {
            Self::Open(fd) => fs::fchmod(fd, mode),
            Self::Named(at, name) => fs::chmodat(at, name, mode, AtFlags::empty()),
        }
    }

    fn set_times(self, atime: Time, mtime: Time) -> Result<()> {
        let spec = |time: Time| Timespec { tv_sec: time.seconds(), tv_nsec: time.nanos() as _ };
        let times = Timestamps { last_access: spec(atime), last_modification: spec(mtime) };
        match self {
            Self::Open(fd) => fs::futimens(fd, &times),
            Self::Named(at, name) => fs::utimensat(at, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    fn stat(self) -> Result<fs::Stat> {
        match self {
            Self::Open(fd) => fs::fstat(fd),
            Self::Named(at, name) => fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW),
        }
    }
}

/// Why the host will not take something, if it will not. A host that is failing gives an error.
pub fn refusal(outcome: Result<()>) -> io::Result<Option<String>> {
    match outcome {
        Ok(()) => Ok(None),
        Err(
            errno @ (Errno::PERM
            | Errno::ACCESS
            | Errno::NOTSUP
            | Errno::NOSYS
            | Errno::INVAL
            | Errno::MLINK),
        ) => Ok(Some(cause(&errno.into()))),
        Err(errno) => Err(errno.into()),
    }
}

/// The order matters: a new owner costs a file its capabilities and its setuid bit, and the ACL or
/// the mode may take away the right to set other attributes.
pub fn apply(node: Node, entry: &Entry, omissions: &mut Omissions) -> io::Result<()> {
    let Attributes { mut mode, uid, gid, atime, mtime, .. } = entry.stat.attributes;
    let kind = entry.stat.kind;
    let mut omit = |omission, why: &str| omissions.add(omission, entry, why);

    if let Some(why) = refusal(node.set_owner(Some(uid), gid))? {
        omit(Omission::Owner, &why);
        // A user may still give it one of their own groups.
        refusal(node.set_owner(None, gid))?;
        if kind != Kind::Folder && mode & SET_ID != 0 {
            omit(Omission::SetId, "it would run as another user or group");
            mode &= !SET_ID;
        }
    }
    if let Some(why) = set_xattrs(node, entry, |name| !acl::is_acl(name))? {
        omit(Omission::Xattrs, &why);
    }
    if let Some(why) = set_xattrs(node, entry, acl::is_acl)? {
        omit(Omission::Acl, &why);
        mode = entry.xattr(acl::ACCESS).map_or(mode, |access| acl::mode_without(access, mode));
    }
    let has_mode = kind != Kind::Symlink;
    let mode_refusal = if has_mode { refusal(node.set_mode(mode))? } else { None };
    let times_refusal = refusal(node.set_times(atime, mtime))?;

    // Some filesystems take these without complaint, and keep something else.
    let found = node.stat()?;
    if has_mode && found.st_mode & 0o7777 != u32::from(mode) {
        omit(Omission::Mode, mode_refusal.as_deref().unwrap_or("the target keeps another"));
    }
    if Time::new(found.st_mtime as _, found.st_mtime_nsec as _) != mtime {
        omit(Omission::Times, times_refusal.as_deref().unwrap_or("the target rounds them"));
    }
    Ok(())
}

/// Sets those that are `wanted`, and returns the first refusal.
fn set_xattrs(node: Node, entry: &Entry, wanted: fn(&[u8]) -> bool) -> io::Result<Option<String>> {
    let mut first = None;
    for (name, value) in entry.xattrs.iter().filter(|(name, _)| wanted(name)) {
        let refused = match node.set_xattr(name, value) {
            // ext4 says ENOSPC of more than a block of them, and ENOENT means that /proc is absent.
            Err(errno @ (Errno::NOSPC | Errno::TOOBIG | Errno::RANGE | Errno::NOENT)) => {
                Some(cause(&errno.into()))
            }
            outcome => refusal(outcome)?,
        };
        first = first.or(refused);
    }
    Ok(first)
}
