//! What the daemon asks of the kernel when a mount starts.

use fuser::{InitFlags, KernelConfig};

pub const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// The kernel holds further read-ahead, write-back and RELEASEs back until one is answered.
pub const MAX_BACKGROUND_REQUESTS: u16 = 64;

/// Reads hold a thread while the disk works, so there are more of them than cores.
pub fn request_threads() -> usize {
    std::thread::available_parallelism().map_or(4, |cores| (2 * cores.get()).clamp(4, 16))
}

pub fn negotiate(config: &mut KernelConfig, keeps_fcntl_locks: bool) -> std::io::Result<()> {
    // Without this the kernel truncates by a request of its own, which would publish an empty file.
    let mut needed = InitFlags::FUSE_ATOMIC_O_TRUNC;
    needed.insert(InitFlags::FUSE_FLOCK_LOCKS);
    needed.set(InitFlags::FUSE_POSIX_LOCKS, keeps_fcntl_locks);
    if config.add_capabilities(needed).is_err() {
        return Err(std::io::Error::from_raw_os_error(libc::EPROTONOSUPPORT));
    }
    let wanted = InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_READDIRPLUS_AUTO
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HAS_IOCTL_DIR
        | InitFlags::FUSE_ASYNC_DIO;
    let is_set = config.add_capabilities(wanted & config.capabilities()).is_ok()
        && config.set_max_write(MAX_REQUEST_BYTES).is_ok()
        && config.set_max_background(MAX_BACKGROUND_REQUESTS).is_ok();
    if is_set { Ok(()) } else { Err(std::io::Error::from_raw_os_error(libc::EINVAL)) }
}
