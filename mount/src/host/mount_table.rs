//! The mounts of this mount namespace, read without touching any of them.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::failure::{Context, Result};

/// Names one mounted filesystem, the same in every namespace and through every bind mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.major, self.minor)
    }
}

#[derive(Clone, Debug)]
pub struct Mount {
    id: u64,
    parent_id: u64,
    pub device: Device,
    /// The folder of the filesystem that shows at `point`: not `/` for some bind mounts.
    root: PathBuf,
    pub point: PathBuf,
    pub kind: String,
    pub source: OsString,
    filesystem_options: String,
}

impl Mount {
    /// Reads one line of mountinfo, as proc(5) describes it.
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ').map(unescape);
        let mut text = || fields.next()?.into_string().ok();
        let (id, parent_id, device) = (text()?.parse().ok()?, text()?.parse().ok()?, text()?);
        let (major, minor) = device.split_once(':')?;
        let device = Device { major: major.parse().ok()?, minor: minor.parse().ok()? };
        let (root, point) = (fields.next()?.into(), fields.next()?.into());
        let mut fields = fields.skip_while(|field| field != "-").skip(1);
        let kind = fields.next()?.to_string_lossy().into_owned();
        let source = fields.next()?;
        let filesystem_options = fields.next()?.to_string_lossy().into_owned();
        Some(Self { id, parent_id, device, root, point, kind, source, filesystem_options })
    }

    /// The user who mounted it, if it is a FUSE mount.
    pub fn fuse_owner(&self) -> Option<u32> {
        let mut options = self.filesystem_options.split(',');
        options.find_map(|option| option.strip_prefix("user_id=")?.parse().ok())
    }

    /// False for a keelfs mounted with `-o subtype=`, which only its daemon can vouch for.
    pub fn is_keelfs(&self) -> bool {
        self.kind == "fuse.keelfs"
    }

    pub fn is_read_only(&self) -> bool {
        self.filesystem_options.split(',').any(|option| option == "ro")
    }

    /// The path from the filesystem's own root to `path`, which lies in this mount.
    pub fn path_inside(&self, path: &Path) -> Option<PathBuf> {
        let below_root = self.root.strip_prefix("/").ok()?;
        Some(below_root.iter().chain(path.strip_prefix(&self.point).ok()?).collect())
    }
}

pub struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> Result<Self> {
        let text = std::fs::read("/proc/self/mountinfo")
            .context(|| "cannot read /proc/self/mountinfo (is /proc mounted?)")?;
        Ok(Self::parse(&text))
    }

    fn parse(text: &[u8]) -> Self {
        Self(text.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
    }

    /// The mount in which the resolved `path` lies. The walk goes from parent to child as the
    /// kernel's does, because a mount may be hidden by a later one above it.
    pub fn containing(&self, path: &Path) -> Option<&Mount> {
        let on_the_way: Vec<_> = self.0.iter().filter(|it| path.starts_with(&it.point)).collect();
        let is_child = |child: &Mount, of: &Mount| child.parent_id == of.id && child.id != of.id;
        let first = |accept: &dyn Fn(&Mount) -> bool| {
            let accepted = on_the_way.iter().copied().filter(|mount| accept(mount));
            accepted.min_by_key(|mount| mount.point.as_os_str().len())
        };
        let top = first(&|mount| !on_the_way.iter().any(|other| is_child(mount, other)));
        std::iter::successors(top, |parent| first(&|mount| is_child(mount, parent))).last()
    }

    /// The mount that shows at exactly the resolved `path`.
    pub fn at(&self, path: &Path) -> Option<&Mount> {
        self.containing(path).filter(|mount| mount.point == path)
    }

    pub fn all(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter()
    }

    /// Every place where `device` is mounted, oldest first.
    pub fn of(&self, device: Device) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(move |mount| mount.device == device)
    }

    /// A different filesystem that is mounted inside or on top of `mount`.
    pub fn foreign_child(&self, mount: &Mount) -> Option<&Mount> {
        self.0.iter().find(|child| child.parent_id == mount.id && child.device != mount.device)
    }
}

/// Undoes the kernel's `\040` for a space, and its like.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = br"26 32 0:24 / /proc rw - proc proc rw
32 2 254:0 / / rw shared:1 master:2 - ext4 /dev/vda rw
40 32 0:50 / /a/hidden rw - fuse.keelfs /old rw,user_id=0,group_id=0
41 32 0:51 / /a rw - tmpfs  rw
42 41 0:52 / /a/my\040files ro - fuse.keelfs /srv/a,b\134c ro,user_id=1000,group_id=1000
43 32 0:52 /sub /bound ro - fuse.keelfs /srv/a,b\134c ro,user_id=1000,group_id=1000
";

    fn containing(path: &str) -> Mount {
        MountTable::parse(TABLE).containing(Path::new(path)).unwrap().clone()
    }

    #[test]
    fn names_with_spaces_and_backslashes_are_read_back() {
        let mount = containing("/a/my files/inner");
        assert_eq!(mount.source, r"/srv/a,b\c");
        assert_eq!((mount.fuse_owner(), mount.is_read_only()), (Some(1000), true));
    }

    #[test]
    fn a_path_lies_in_the_mount_that_the_kernel_would_reach() {
        assert_eq!(containing("/proc/self").id, 26);
        assert_eq!(containing("/a/hidden").id, 41);
        assert_eq!(containing("/a/my files too").id, 41);
        assert_eq!(containing("/ab").id, 32);
    }

    #[test]
    fn a_path_through_a_bind_mount_is_traced_to_the_root() {
        let inside = |path: &str| containing(path).path_inside(Path::new(path)).unwrap();
        assert_eq!(inside("/bound/x").as_os_str(), "sub/x");
        assert_eq!(inside("/bound").as_os_str(), "sub");
        assert_eq!(inside("/a/my files").as_os_str(), "");
    }
}
