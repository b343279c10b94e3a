//! What a user may do by a command. The kernel checks every call through the mount, and no command
//! passes through it, so its checks are made again here.

use std::sync::Arc;

use keelfs_catalog::{Attributes, Cookie, Flags, Inode, InodeId, Kind, View, wire_struct};

use crate::acl::{self, Acl};
use crate::error::Why;
use crate::text::escape;

pub(crate) const READ: u16 = 4;
pub(crate) const WRITE: u16 = 2;
pub(crate) const SEARCH: u16 = 1;
const STICKY: u16 = 0o1000;
const PRIVILEGES: u16 = 0o6000;

/// Who gives a command.
#[derive(Clone, Debug, Default)]
pub enum Asker {
    /// The daemon's own user, or root. They can read the store's folder, so nothing is checked.
    #[default]
    Owner,
    /// `groups` has `gid` too.
    Guest { uid: u32, gid: u32, groups: Vec<u32> },
}

/// An inode's permissions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Permissions {
    pub uid: u32,
    pub gid: u32,
    pub mode: u16,
    pub acl: Option<Arc<[u8]>>,
}
wire_struct!(Permissions { uid, gid, mode, acl });

/// A folder above a file that not everyone could list and search, and how far above it is.
pub(crate) type Gate = (u32, Permissions);

/// Who could read a file at some moment.
#[derive(Clone)]
pub(crate) struct Readers {
    pub(crate) own: Permissions,
    pub(crate) gates: Vec<Gate>,
}

impl Permissions {
    pub(crate) const NOBODYS: Self = Self { uid: u32::MAX, gid: u32::MAX, mode: 0, acl: None };

    pub(crate) fn of(view: &View, id: InodeId) -> Self {
        view.inode(id).map_or(Self::NOBODYS, |inode| Self::of_inode(view, id, inode))
    }

    pub(crate) fn of_inode(view: &View, id: InodeId, inode: &Inode) -> Self {
        let Attributes { uid, gid, mode, .. } = inode.attributes();
        let acl = view.tree(id).and_then(|tree| tree.xattr(id, acl::ACCESS));
        Self { uid, gid, mode, acl: acl.cloned() }
    }

    /// Whether everyone can list and search such a folder.
    pub(crate) fn are_open(&self) -> bool {
        self.mode & 0o555 == 0o555 && self.acl.is_none()
    }
}

fn denied(view: &View, id: InodeId) -> Why {
    format!(
        "permission denied at /{}",
        escape(&view.path(id, 4096).filter(|it| it != b".").unwrap_or_default())
    )
    .into()
}

impl Asker {
    pub(crate) fn is_guest(&self) -> bool {
        matches!(self, Self::Guest { .. })
    }

    pub(crate) fn owns(&self, owner: u32) -> bool {
        !matches!(self, Self::Guest { uid, .. } if *uid != owner)
    }

    /// `wanted` is the three bits of a mode.
    pub fn may(&self, wanted: u16, it: &Permissions) -> bool {
        let Self::Guest { uid, groups, .. } = self else { return true };
        let shift = match &it.acl {
            _ if *uid == it.uid => 6,
            // The kernel passes over an ACL whose mask is empty.
            Some(acl) if it.mode & 0o070 != 0 => {
                return Acl::parse(acl).is_ok_and(|acl| {
                    acl.allows(*uid, |gid| groups.contains(&gid), it.gid, wanted)
                });
            }
            _ if groups.contains(&it.gid) => 3,
            _ => 0,
        };
        it.mode >> shift & wanted == wanted
    }

    pub(crate) fn require(&self, wanted: u16, view: &View, id: InodeId) -> Result<(), Why> {
        match !self.is_guest() || self.may(wanted, &Permissions::of(view, id)) {
            true => Ok(()),
            false => Err(denied(view, id)),
        }
    }

    /// Follows `names` from the top folder as far as they lead. Returns where that is, and the rest.
    pub(crate) fn descend<'a, 'b>(
        &self,
        view: &View,
        mut names: &'a [&'b [u8]],
    ) -> Result<(InodeId, &'a [&'b [u8]]), Why> {
        let mut at = InodeId::ROOT;
        while let [name, rest @ ..] = names
            && view.inode(at).is_some_and(|it| it.kind == Kind::Folder)
        {
            self.require(SEARCH, view, at)?;
            let Some(next) = view.lookup(at, name) else { break };
            (at, names) = (next, rest);
        }
        Ok((at, names))
    }

    pub(crate) fn require_reach(&self, view: &View, id: InodeId) -> Result<(), Why> {
        let mut above = view.upwards(id).skip(1).take_while(|_| self.is_guest());
        above.try_for_each(|folder| self.require(SEARCH, view, folder))
    }

    /// Whether they could make a copy of one inode, given that they reach it. Its owner could change its mode.
    pub(crate) fn may_copy(&self, view: &View, id: InodeId) -> bool {
        let it = Permissions::of(view, id);
        match view.inode(id).map(|inode| inode.kind) {
            Some(Kind::File) => self.owns(it.uid) || self.may(READ, &it),
            Some(Kind::Folder) => self.owns(it.uid) || self.may(READ | SEARCH, &it),
            Some(Kind::CharDevice | Kind::BlockDevice) => !self.is_guest(),
            _ => true,
        }
    }

    /// The same for a tree.
    pub(crate) fn require_copy(&self, view: &View, top: InodeId) -> Result<(), Why> {
        let mut all =
            view.tree(top).filter(|_| self.is_guest()).into_iter().flat_map(|tree| tree.walk(top));
        all.find(|(id, _)| !self.may_copy(view, *id))
            .map_or(Ok(()), |(id, _)| Err(denied(view, id)))
    }

    /// What a copy gets that they make, as with `cp -a`.
    pub(crate) fn attributes_of_copy(&self, old: Attributes) -> Attributes {
        let Self::Guest { uid, gid, groups } = self else { return old };
        let gid = if groups.contains(&old.gid) { old.gid } else { *gid };
        let mode =
            if (*uid, gid) == (old.uid, old.gid) { old.mode } else { old.mode & !PRIVILEGES };
        Attributes {
            uid: *uid,
            gid,
            mode,
            flags: old.flags.without(Flags::IMMUTABLE | Flags::APPEND_ONLY),
            ..old
        }
    }

    /// False if `folder` is sticky, and they own neither it nor `id`.
    pub(crate) fn may_pass_sticky(&self, view: &View, folder: InodeId, id: InodeId) -> bool {
        let [above, own] =
            [folder, id].map(|id| view.inode(id).map(|it| it.attributes()).unwrap_or_default());
        above.mode & STICKY == 0 || self.owns(above.uid) || self.owns(own.uid)
    }

    /// Refuses unless they could remove what `name` stands for, with all below it, and make it anew.
    /// What chattr protects, no one can.
    pub(crate) fn require_replace(
        &self,
        view: &View,
        folder: InodeId,
        name: &[u8],
    ) -> Result<(), Why> {
        let attributes = |id| view.inode(id).map(|inode| inode.attributes()).unwrap_or_default();
        let protected = |id| {
            Err(format!(
                "/{} is immutable or append-only",
                escape(&view.path(id, 4096).unwrap_or_default())
            )
            .into())
        };
        self.require(WRITE | SEARCH, view, folder)?;
        if attributes(folder).flags.has(Flags::IMMUTABLE) {
            return protected(folder);
        }
        let mut names = Vec::from_iter(view.lookup(folder, name).map(|id| (folder, id)));
        while let Some((above, id)) = names.pop() {
            let [of_above, own] = [above, id].map(attributes);
            if of_above.flags.is_fixed() || own.flags.is_fixed() {
                return protected(if own.flags.is_fixed() { id } else { above });
            }
            if above != folder && !self.owns(of_above.uid) {
                self.require(READ | WRITE | SEARCH, view, above)?;
            }
            if !self.may_pass_sticky(view, above, id) {
                return Err(denied(view, id));
            }
            names.extend(view.list(id, Cookie(0)).map(|(.., inode)| (id, inode)));
        }
        Ok(())
    }
}
