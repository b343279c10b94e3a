//! Mounts and unmounts: by system call where that is allowed, otherwise through fusermount3.
//!
//! fuser's own mount cannot set the type `fuse.keelfs` or all the flags, and its unmount is lazy.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{getegid, geteuid};

use super::fusermount;
use super::mount_table::{Device, MountTable};
use crate::failure::{Context, Failure, Result, fail};
use crate::output::show;

pub const NO_SYMFOLLOW: MsFlags = MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW);
pub(super) const SECURITY_POLICY_HINT: &str = "if AppArmor or SELinux denies this mount point \
    (see `journalctl -k`), mount under your home folder, /mnt or /tmp, or allow it in \
    /etc/apparmor.d/local/fusermount3";
const READ_AHEAD_KIB: &str = "4096";

#[derive(Debug)]
pub struct KernelOptions {
    pub flags: MsFlags,
    pub allow_other: bool,
    /// What the mount table shows as the source, if not the store.
    pub source: Option<OsString>,
    pub subtype: String,
}

impl Default for KernelOptions {
    fn default() -> Self {
        let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
        Self { flags, allow_other: false, source: None, subtype: "keelfs".to_owned() }
    }
}

impl KernelOptions {
    pub fn kind(&self) -> String {
        if self.subtype.is_empty() { "fuse".to_owned() } else { format!("fuse.{}", self.subtype) }
    }

    pub fn source<'a>(&'a self, store: &'a Path) -> &'a OsStr {
        self.source.as_deref().unwrap_or(store.as_os_str())
    }

    pub(super) fn access(&self) -> &'static str {
        if self.allow_other { "default_permissions,allow_other" } else { "default_permissions" }
    }
}

/// A mount that this process made. Dropping it detaches the mount, busy or not.
pub struct KernelMount {
    point: PathBuf,
    pub device: Device,
    connection: OwnedFd,
}

impl KernelMount {
    /// Finds what would make [`KernelMount::new`] fail, as far as that can be told without trying.
    pub fn check(point: &Path, options: &KernelOptions) -> Result {
        open_device(point)?;
        if may_mount() { Ok(()) } else { fusermount::check(point, options) }
    }

    pub fn new(store: &Path, point: &Path, options: &KernelOptions) -> Result<Self> {
        let source = options.source(store);
        let connection = if may_mount() {
            mount_directly(source, point, options)?
        } else {
            fusermount::mount(source, point, options)?
        };
        let Some(device) = MountTable::read()?.at(point).map(|mount| mount.device) else {
            fail!("{} was unmounted while it was being mounted", show(point));
        };
        Ok(Self { point: point.to_owned(), device, connection })
    }

    /// A descriptor of /dev/fuse on which this mount's requests arrive.
    pub fn connection(&self) -> Result<OwnedFd> {
        self.connection.try_clone().context(|| "cannot duplicate the descriptor of /dev/fuse")
    }

    /// INIT can only lower the kernel's 128 KiB, and resets it, so this comes after. Only root may.
    pub fn raise_read_ahead(&self) {
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", self.device);
        if let Err(error) = fs::write(&setting, READ_AHEAD_KIB) {
            log::debug!("read-ahead stays as it is: {setting}: {error}");
        }
    }

    fn detach(&self) -> Result {
        // After a plain `umount`, both the place and the device number may be another mount's.
        if !is_connected(&self.connection) {
            return Ok(());
        }
        match MountTable::read()?.at(&self.point) {
            Some(mount) if mount.device == self.device => detach(&self.point),
            _ => Ok(()),
        }
    }
}

impl Drop for KernelMount {
    fn drop(&mut self) {
        if let Err(failure) = self.detach() {
            log::warn!("{failure}");
        }
    }
}

/// False once the last mount of the filesystem is gone, or its connection was aborted.
pub fn is_connected(connection: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(connection.as_fd(), PollFlags::empty())], PollTimeout::ZERO) != Ok(1)
}

/// Whether the daemon of the FUSE mount at `point` is gone. `statfs` is the one call that the
/// kernel never answers from a cache; a daemon that is stopped never answers it, and is not dead.
pub fn is_dead(point: &Path) -> bool {
    const PATIENCE: Duration = Duration::from_secs(5);
    let (answer, answered) = mpsc::channel();
    let point = point.to_owned();
    thread::spawn(move || answer.send(nix::sys::statfs::statfs(&point).err()));
    matches!(answered.recv_timeout(PATIENCE), Ok(Some(Errno::ENOTCONN | Errno::ECONNABORTED)))
}

#[derive(PartialEq, Eq)]
pub enum Unmounted {
    Done,
    Busy,
}

pub fn unmount(point: &Path) -> Result<Unmounted> {
    unmount_with(point, MntFlags::empty())
}

/// Takes the mount out of the tree at once, whoever still uses it.
pub fn detach(point: &Path) -> Result {
    unmount_with(point, MntFlags::MNT_DETACH).map(drop)
}

fn unmount_with(point: &Path, flags: MntFlags) -> Result<Unmounted> {
    match umount2(point, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Ok(()) => Ok(Unmounted::Done),
        Err(Errno::EBUSY) => Ok(Unmounted::Busy),
        Err(Errno::EPERM) => fusermount::unmount(point, flags.contains(MntFlags::MNT_DETACH)),
        Err(errno) => Err(errno).context(|| format!("cannot unmount {}", show(point))),
    }
}

pub fn remount(point: &Path, flags: MsFlags) -> Result {
    match mount(None::<&str>, point, None::<&str>, flags | MsFlags::MS_REMOUNT, None::<&str>) {
        Err(Errno::EPERM) => fail!("only root can remount {}; unmount and mount it", show(point)),
        Err(Errno::EBUSY) => {
            fail!("cannot remount {}: close the files that are open for writing", show(point))
        }
        outcome => outcome.context(|| format!("cannot remount {}", show(point))),
    }
}

fn may_mount() -> bool {
    const CAP_SYS_ADMIN: u64 = 1 << 21;
    super::own_mask("CapEff").is_some_and(|capabilities| capabilities & CAP_SYS_ADMIN != 0)
}

fn open_device(point: &Path) -> Result<File> {
    File::options().read(true).write(true).open("/dev/fuse").map_err(|error| {
        let remedy = match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
            Errno::ENOENT | Errno::ENODEV | Errno::ENXIO => {
                "run `modprobe fuse`, or give the container `--device /dev/fuse`"
            }
            _ => "have root run `chmod 666 /dev/fuse`, or give the container `--device /dev/fuse`",
        };
        let cause = crate::failure::cause(&error);
        Failure::new(format_args!("cannot mount {}: /dev/fuse: {cause}; {remedy}", show(point)))
    })
}

fn mount_directly(source: &OsStr, point: &Path, options: &KernelOptions) -> Result<OwnedFd> {
    let device = open_device(point)?;
    let (fd, uid, gid, access) = (device.as_raw_fd(), geteuid(), getegid(), options.access());
    let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{access}");
    match mount(Some(source), point, Some(&*options.kind()), options.flags, Some(&*data)) {
        Ok(()) => Ok(device.into()),
        Err(errno @ (Errno::EACCES | Errno::EPERM)) => {
            fail!("cannot mount {}: {}; {SECURITY_POLICY_HINT}", show(point), errno.desc())
        }
        Err(errno) => Err(errno).context(|| format!("cannot mount {}", show(point))),
    }
}
