//! Acts as an ordinary user. All of it needs [`Need::Root`](crate::Need::Root).

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sys::stat::{Mode, SFlag, mknod};

use crate::sandbox::folder;

/// An account that the machine already has, with a home inside the sandbox.
#[derive(Clone, Debug)]
pub struct User {
    pub name: String,
    pub uid: u32,
    pub gid: u32,
    pub home: PathBuf,
}

impl User {
    /// Every Linux has `nobody` and `daemon`; fusermount3 serves only accounts that exist.
    pub fn named(name: &str) -> Self {
        let account = nix::unistd::User::from_name(name).unwrap();
        let account = account.unwrap_or_else(|| panic!("this machine has no user {name}"));
        let user = Self {
            name: account.name,
            uid: account.uid.as_raw(),
            gid: account.gid.as_raw(),
            home: folder(name),
        };
        user.give(&user.home);
        user
    }

    /// Makes `command` run as this user, with no other group and no capability.
    pub fn runs<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.uid(self.uid).gid(self.gid).env("HOME", &self.home).env("USER", &self.name);
        command.env("XDG_RUNTIME_DIR", &self.home).env("XDG_STATE_HOME", &self.home)
    }

    /// Makes this user the owner of `path`.
    pub fn give(&self, path: &Path) {
        chown(path, Some(self.uid), Some(self.gid)).unwrap();
    }
}

/// Gives /dev/fuse its usual mode of 0666, for this sandbox only, by binding a new node over it.
pub fn open_fuse_to_users() {
    // The scratch folder may be on a filesystem that is mounted nodev.
    let devices = folder("dev");
    mount(Some("tmpfs"), &devices, Some("tmpfs"), MsFlags::empty(), Some("mode=0700")).unwrap();
    let node = devices.join("fuse");
    let device = fs::metadata("/dev/fuse").unwrap().rdev();
    mknod(&node, SFlag::S_IFCHR, Mode::empty(), device).unwrap();
    fs::set_permissions(&node, Permissions::from_mode(0o666)).unwrap();
    mount(Some(&node), "/dev/fuse", None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
}
