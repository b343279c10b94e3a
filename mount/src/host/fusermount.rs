//! Mounting for ordinary users, through the setuid program fusermount3.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::mount::MsFlags;
use nix::unistd::{AccessFlags, access, geteuid};

use super::kernel_mount::{KernelOptions, NO_SYMFOLLOW, SECURITY_POLICY_HINT, Unmounted};
use crate::failure::{Context, Result, fail};
use crate::output::{note, show};

const CONFIGURATION: &str = "/etc/fuse.conf";

/// Older versions know no other option for access times. The engine applies those itself.
const FLAGS: [(MsFlags, &str); 6] = [
    (MsFlags::MS_RDONLY, "ro"),
    (MsFlags::MS_NOEXEC, "noexec"),
    (MsFlags::MS_NOATIME, "noatime"),
    (MsFlags::MS_SYNCHRONOUS, "sync"),
    (MsFlags::MS_DIRSYNC, "dirsync"),
    (NO_SYMFOLLOW, "nosymfollow"),
];

pub fn check(point: &Path, options: &KernelOptions) -> Result {
    if geteuid().is_root() {
        fail!(
            "cannot mount {}: root lacks CAP_SYS_ADMIN here; give the container \
             `--cap-add SYS_ADMIN`",
            show(point)
        );
    }
    run(point, &["--version".as_ref()], Stdio::null())?.ok();
    if options.allow_other && allow_other_is_forbidden() {
        fail!(
            "cannot mount {} with --allow-other: have root add the line `user_allow_other` to \
             {CONFIGURATION}",
            show(point)
        );
    }
    if point.exists() && access(point, AccessFlags::W_OK).is_err() {
        fail!("cannot mount {}: choose a mount point that you may write to", show(point));
    }
    Ok(())
}

/// Some systems let only fusermount3 read its configuration; the answer is then left to it.
fn allow_other_is_forbidden() -> bool {
    match std::fs::read_to_string(CONFIGURATION) {
        Ok(text) => !text
            .lines()
            .any(|line| line.split('#').next().map(str::trim) == Some("user_allow_other")),
        Err(error) => error.kind() == ErrorKind::NotFound,
    }
}

/// Mounts, and returns the descriptor of /dev/fuse that fusermount3 opened for the mount.
pub fn mount(source: &OsStr, point: &Path, options: &KernelOptions) -> Result<OwnedFd> {
    if !options.flags.contains(MsFlags::MS_NOSUID | MsFlags::MS_NODEV) {
        note("warning: only root can mount with suid or dev; mounting with nosuid,nodev");
    }
    let mounting = || format!("cannot mount {}", show(point));
    let (ours, theirs) = UnixStream::pair().context(mounting)?;
    let list = option_list(source, options);
    let arguments = ["-o".as_ref(), &*list, "--".as_ref(), point.as_os_str()];
    match run(point, &arguments, OwnedFd::from(theirs).into())? {
        Ok(()) => {}
        Err(said) if said.ends_with("mount failed: Permission denied") => {
            fail!("{}: {said}; {SECURITY_POLICY_HINT}", mounting())
        }
        Err(said) if said.ends_with("mount failed: Operation not permitted") => {
            fail!("{}: {said}; it must be setuid root, and NoNewPrivileges off", mounting())
        }
        Err(said) => fail!("{}: {said}", mounting()),
    }
    if let Some(connection) = super::receive_descriptor(&ours).context(mounting)? {
        return Ok(connection);
    }
    fail!("{}: fusermount3 did not hand over /dev/fuse", mounting())
}

pub fn unmount(point: &Path, lazily: bool) -> Result<Unmounted> {
    let flags = if lazily { "-uz" } else { "-u" };
    match run(point, &[flags.as_ref(), "--".as_ref(), point.as_os_str()], Stdio::null())? {
        Ok(()) => Ok(Unmounted::Done),
        Err(said) if said.ends_with(" busy") => Ok(Unmounted::Busy),
        Err(said) => fail!("cannot unmount {}: {said}", show(point)),
    }
}

fn option_list(source: &OsStr, options: &KernelOptions) -> OsString {
    let mut list = format!("nosuid,nodev,{}", options.access());
    for (_, name) in FLAGS.iter().filter(|(flag, _)| options.flags.contains(*flag)) {
        list += &format!(",{name}");
    }
    for label in options.labels_in_force() {
        list += &format!(",{}", label.replace(',', r"\,"));
    }
    if !options.subtype.is_empty() {
        list += &format!(",subtype={}", options.subtype);
    }
    let mut list = (list + ",fsname=").into_bytes();
    for &byte in source.as_bytes() {
        list.extend(matches!(byte, b',' | b'\\').then_some(b'\\').into_iter().chain([byte]));
    }
    OsString::from_vec(list)
}

/// The inner error is what fusermount3 said. Passing `channel` as its standard input keeps every
/// other descriptor of this process closed to it.
fn run(
    point: &Path,
    arguments: &[&OsStr],
    channel: Stdio,
) -> Result<std::result::Result<(), String>> {
    let mut command = Command::new("fusermount3");
    command.args(arguments).env("_FUSE_COMMFD", "0").env("LC_ALL", "C").stdin(channel);
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => fail!(
            "{} needs fusermount3, which cannot be run ({}); install the package fuse3",
            show(point),
            crate::failure::cause(&error)
        ),
    };
    let said = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
    Ok(if output.status.success() { Ok(()) } else { Err(said) })
}
