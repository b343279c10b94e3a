//! Ordinary users of a shared mount. Anyone can connect to the socket, so a guest first shows a descriptor
//! of the mount's top folder: the kernel has then found that they can reach it.

#![allow(unsafe_code)]

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use keelfs_fs::engine::InodeId;
use rustix::fs::{AtFlags, Mode, OFlags, StatVfsMountFlags, StatxFlags, fstatvfs, open, statx};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

use crate::host::mount_table::Device;

/// `NGROUPS_MAX` of Linux.
const MOST_GROUPS: usize = 1 << 16;

/// What a guest has shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Nothing,
    ReadOnly,
    Writable,
}

pub fn show_top(stream: &UnixStream, top: &Path) -> io::Result<()> {
    let top = open(top, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let (descriptors, mut space) =
        ([top.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut messages = SendAncillaryBuffer::new(&mut space);
    messages.push(SendAncillaryMessage::ScmRights(&descriptors));
    Ok(sendmsg(stream, &[IoSlice::new(b" ")], &mut messages, SendFlags::NOSIGNAL).map(drop)?)
}

/// Takes one byte, and the descriptor that came with it.
pub fn look_at_top(stream: &UnixStream, device: Device) -> Reach {
    let is_top = |shown: &OwnedFd| {
        let status =
            statx(shown, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::INO);
        status.is_ok_and(|it| {
            (it.stx_dev_major, it.stx_dev_minor, it.stx_ino)
                == (device.major, device.minor, InodeId::ROOT.0)
        })
    };
    match crate::host::receive_descriptor(stream)
        .ok()
        .flatten()
        .filter(is_top)
        .and_then(|it| fstatvfs(it).ok())
    {
        None => Reach::Nothing,
        Some(mount) if mount.f_flag.contains(StatVfsMountFlags::RDONLY) => Reach::ReadOnly,
        Some(_) => Reach::Writable,
    }
}

/// The peer's supplementary groups when it connected. It needs Linux 4.13.
pub fn groups_of(stream: &UnixStream) -> io::Result<Vec<u32>> {
    let mut groups = vec![0u32; MOST_GROUPS];
    let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
    // SAFETY: the kernel writes at most `bytes` bytes to `groups`, which has as many.
    let result = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut bytes,
        )
    };
    nix::errno::Errno::result(result)?;
    Ok(groups[..bytes as usize / size_of::<u32>()].to_vec())
}
