//! Extended attributes.

use std::sync::Arc;

use keelfs_catalog::{Attributes, InodeId, Kind, MAX_VALUE_BYTES, Name, Record, value_bytes};

use super::attributes::CAPABILITY;
use super::create::SETGID;
use crate::acl::{self, Acl};
use crate::engine::At;
use crate::engine::Engine;
use crate::error::{Errno, Reply, Result, require};
use crate::state::{Growth, State};

/// `listxattr` can return no more than this.
const MAX_NAMES_BYTES: usize = 64 << 10;
const MAX_VALUES_BYTES: usize = 1 << 20;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Default)]
pub struct XattrMode {
    pub must_be_new: bool,
    pub must_exist: bool,
    /// Setting an access ACL clears setgid, as the caller is not in the file's group.
    pub clear_setgid: bool,
}

fn checked_name(name: &[u8]) -> Result<Name> {
    let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
    require(is_acl || NAMESPACES.iter().any(|space| name.starts_with(space)), libc::EOPNOTSUPP)?;
    require(!NAMESPACES.contains(&name), libc::EINVAL)?;
    Name::new(name).map_err(|_| Errno(libc::ERANGE))
}

impl State {
    pub(super) fn xattr(&self, id: InodeId, name: &[u8]) -> Option<Arc<[u8]>> {
        self.catalog.live().tree(id)?.xattr(id, name).cloned()
    }

    fn require_room_for_xattr(&self, id: InodeId, name: &Name, value: &[u8]) -> Result<()> {
        require(value.len() <= MAX_VALUE_BYTES, libc::E2BIG)?;
        let all = self.catalog.live().tree(id).into_iter().flat_map(|tree| tree.xattrs(id));
        let others = all.filter(|(other, _)| *other != name);
        let (names, values) = others
            .fold((name.len() + 1, value.len()), |(names, values), (name, value)| {
                (names + name.len() + 1, values + value.len())
            });
        require(names <= MAX_NAMES_BYTES && values <= MAX_VALUES_BYTES, libc::ENOSPC)
    }

    fn set_xattr(
        &mut self,
        id: InodeId,
        name: &[u8],
        value: Option<&[u8]>,
        how: XattrMode,
    ) -> Result<()> {
        let (inode, name, time) = (self.inode(id)?, checked_name(name)?, self.context.clock.now());
        self.require_not_displaced(id)?;
        let old = inode.attributes();
        require(!old.flags.is_fixed(), libc::EPERM)?;
        let (exists, is_acl) = (self.xattr(id, &name).is_some(), name.starts_with(b"system."));
        require(!(how.must_be_new && exists), libc::EEXIST)?;
        require(exists || is_acl || value.is_some() && !how.must_exist, libc::ENODATA)?;
        let mut value: Option<Arc<[u8]>> = value.map(Into::into);
        if let Some(bytes) = value.clone() {
            self.require_room_for_xattr(id, &name, &bytes)?;
            let acl = is_acl.then(|| Acl::parse(&bytes)).transpose()?;
            require(*name != *acl::DEFAULT || inode.kind == Kind::Folder, libc::EACCES)?;
            if let Some(access) = acl.filter(|_| *name == *acl::ACCESS) {
                let kept = old.mode & !0o777 & if how.clear_setgid { !SETGID } else { !0 };
                let attributes = Attributes { mode: kept | access.mode(), ctime: time, ..old };
                self.log_noted(Record::SetAttributes { inode: id, attributes }, None)?;
                value = value.filter(|_| access.is_extended());
            }
        }
        Ok(self.log(Record::SetXattr { inode: id, name, value, time })?)
    }
}

impl Engine {
    pub fn xattr(&self, at: At, name: &[u8]) -> Result<Arc<[u8]>> {
        let (state, name) = (self.lock(), checked_name(name)?);
        let (view, id, _) = state.locate(at)?;
        let is_privilege = matches!(at, At::Snapshot(At::HISTORY, _)) && *name == *CAPABILITY;
        view.tree(id)
            .and_then(|tree| tree.xattr(id, &name))
            .filter(|_| !is_privilege)
            .cloned()
            .ok_or(Errno(libc::ENODATA))
    }

    pub fn xattr_names(&self, at: At) -> Result<Vec<Name>> {
        let state = self.lock();
        let (view, id, _) = state.locate(at)?;
        let names = view.tree(id).ok_or(Errno::STALE)?.xattrs(id).map(|(name, _)| name.clone());
        Ok(names
            .filter(|name| !matches!(at, At::Snapshot(At::HISTORY, _)) || **name != *CAPABILITY)
            .collect())
    }

    /// Sets an attribute, or with no `value` removes it.
    pub fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: Option<&[u8]>,
        how: XattrMode,
        reply: impl Reply<()>,
    ) {
        let growth = |state: &State| {
            let weight = |value: Option<&[u8]>| value.map_or(0, |value| value_bytes(name, value));
            let more_bytes = weight(value).saturating_sub(weight(state.xattr(id, name).as_deref()));
            Growth::of_rows(id, 0).with_values(more_bytes)
        };
        self.grow(growth, reply, |state| {
            state.set_xattr(id, name, value, how)?;
            Ok(((), state.wait_in(id)))
        });
    }
}
