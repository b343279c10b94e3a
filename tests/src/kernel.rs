//! The calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

/// `EXT4_IOC_SHUTDOWN`, which is also `XFS_IOC_GOINGDOWN`, flushing neither data nor journal.
pub(crate) fn shut_down(filesystem: &File) -> nix::Result<()> {
    const NOLOGFLUSH: u32 = 2;
    let request = nix::request_code_read!(b'X', 125, size_of::<u32>());
    // SAFETY: the request reads one u32, which outlives the call.
    Errno::result(unsafe { libc::ioctl(filesystem.as_raw_fd(), request, &NOLOGFLUSH) }).map(drop)
}

/// Brings up `lo`, which starts down in a new network namespace.
pub(crate) fn raise_loopback() -> nix::Result<()> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    // SAFETY: ifreq is plain data, for which all zeros is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
    request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
    // SAFETY: the request reads one ifreq, which outlives the call.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request) })
        .map(drop)
}
