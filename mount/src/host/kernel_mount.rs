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
use super::mount_table::{Device, Mount, MountTable};
use crate::failure::{Context, Failure, Result, fail};
use crate::output::{note, show};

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
    /// SELinux's options, each as `name="value"`.
    pub labels: Vec<String>,
}

impl Default for KernelOptions {
    fn default() -> Self {
        let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
        Self {
            flags,
            allow_other: false,
            source: None,
            subtype: "keelfs".to_owned(),
            labels: Vec::new(),
        }
    }
}

impl KernelOptions {
    pub fn kind(&self) -> String {
        if self.subtype.is_empty() { "fuse".to_owned() } else { format!("fuse.{}", self.subtype) }
    }

    pub fn source<'a>(&'a self, store: &'a Path) -> &'a OsStr {
        self.source.as_deref().unwrap_or(store.as_os_str())
    }

    /// A kernel without SELinux refuses them, so they are left out there, as mount(8) does.
    pub(super) fn labels_in_force(&self) -> &[String] {
        let has_selinux =
            || fs::read_to_string("/proc/filesystems").is_ok_and(|it| it.contains("selinuxfs"));
        if self.labels.is_empty() || has_selinux() {
            return &self.labels;
        }
        note("warning: this kernel has no SELinux, so its options have no effect");
        &[]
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

pub enum Liveness {
    Answers,
    /// Its daemon is stopped or stuck.
    Silent,
    Dead,
}

/// `statfs` is the one call that the kernel never answers from a cache.
pub fn liveness(point: &Path) -> Liveness {
    const PATIENCE: Duration = Duration::from_secs(5);
    let (answer, answered) = mpsc::channel();
    let point = point.to_owned();
    thread::spawn(move || answer.send(nix::sys::statfs::statfs(&point).err()));
    match answered.recv_timeout(PATIENCE) {
        Ok(Some(Errno::ENOTCONN | Errno::ECONNABORTED)) => Liveness::Dead,
        Ok(_) => Liveness::Answers,
        Err(_) => Liveness::Silent,
    }
}

/// Fails every call that waits on a mount which nobody serves, and takes the mount away.
pub fn clear(mount: &Mount) -> Result {
    // Only root may force an unmount. Its owner can do the same here, where that is mounted.
    let _absent = fs::write(format!("/sys/fs/fuse/connections/{}/abort", mount.device.minor), "1");
    unmount_with(&mount.point, MntFlags::MNT_DETACH | MntFlags::MNT_FORCE).map(drop)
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
    let data = mount_data(device.as_raw_fd(), options, options.labels_in_force());
    match mount(Some(source), point, Some(&*options.kind()), options.flags, Some(&*data)) {
        Ok(()) => Ok(device.into()),
        Err(errno @ (Errno::EACCES | Errno::EPERM)) => {
            fail!("cannot mount {}: {}; {SECURITY_POLICY_HINT}", show(point), errno.desc())
        }
        Err(errno) => Err(errno).context(|| format!("cannot mount {}", show(point))),
    }
}

fn mount_data(device: i32, options: &KernelOptions, labels: &[String]) -> String {
    let (uid, gid, access) = (geteuid(), getegid(), options.access());
    let own = format!("fd={device},rootmode=40000,user_id={uid},group_id={gid},{access}");
    [&[own], labels].concat().join(",")
}

#[test]
fn selinux_options_reach_the_kernel_as_they_are() {
    let label = r#"context="system_u:object_r:container_file_t:s0:c1,c2""#.to_owned();
    let data = mount_data(3, &KernelOptions::default(), std::slice::from_ref(&label));
    assert!(data.starts_with("fd=3,") && data.ends_with(&format!(",default_permissions,{label}")));
}
