//! Telling a mount that nobody will ever serve from one whose daemon is stopped or out of sight.

use std::fs::{self, File, TryLockError};
use std::path::Path;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

use super::address::Address;
use crate::host::kernel_mount::{self, Liveness};
use crate::host::mount_table::Mount;
use crate::host::paths::looks_like_store;

/// A mount that is silent is left over if its daemon has been killed, or if no one has its store.
pub fn is_left_over(mount: &Mount) -> bool {
    match kernel_mount::liveness(&mount.point) {
        Liveness::Answers => false,
        Liveness::Dead => true,
        Liveness::Silent => {
            let (store, listeners) =
                (Path::new(&mount.source), Address::Mount(mount.device).connections());
            let mut peers = listeners
                .into_iter()
                .flatten()
                .filter_map(|it| getsockopt(&it, PeerCredentials).ok());
            let is_killed =
                peers.any(|peer| Some(peer.uid()) == mount.fuse_owner() && is_dying(peer.pid()));
            is_killed || looks_like_store(store) && !is_locked(store)
        }
    }
}

/// Whether a process has exited or been killed, though a thread of it may be stuck in the kernel.
pub fn is_dying(pid: i32) -> bool {
    let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    String::from_utf8_lossy(&status).lines().any(|line| match line.split_once(":\t") {
        Some(("State", state)) => state.starts_with('Z'),
        Some(("ShdPnd", signals)) => {
            u64::from_str_radix(signals, 16).is_ok_and(|set| set & 1 << (libc::SIGKILL - 1) != 0)
        }
        _ => false,
    })
}

/// The engine locks the folder itself. This holds it for an instant, which other commands wait out.
pub fn is_locked(store: &Path) -> bool {
    matches!(
        File::open(store).map(|file| file.try_lock_shared()),
        Ok(Err(TryLockError::WouldBlock))
    )
}
