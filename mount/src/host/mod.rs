//! The machine around the daemon: its mounts, its paths and its processes.

pub mod allocator;
mod fusermount;
pub mod holders;
pub mod kernel_mount;
pub mod mount_table;
pub mod paths;

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::thread;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use crate::failure::{Context, Result};

/// A bit mask from /proc/self/status, such as `CapEff` or `SigIgn`.
pub fn own_mask(field: &str) -> Option<u64> {
    let status = std::fs::read("/proc/self/status").ok()?;
    let status = String::from_utf8_lossy(&status);
    let mask = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    u64::from_str_radix(mask.trim(), 16).ok()
}

/// Runs `job` on a thread that nothing waits for.
pub fn start_thread(name: &str, job: impl FnOnce() + Send + 'static) -> Result {
    let started = thread::Builder::new().name(name.into()).spawn(job);
    started.map(drop).context(|| "cannot start a thread")
}

/// Reads one byte, and returns the descriptor that came with it.
pub fn receive_descriptor(stream: &UnixStream) -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    recvmsg(stream, &mut [IoSliceMut::new(&mut [0])], &mut messages, RecvFlags::CMSG_CLOEXEC)?;
    Ok(match messages.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(mut descriptors)) => descriptors.next(),
        _ => None,
    })
}
