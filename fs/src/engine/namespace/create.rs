//! Making inodes.

use std::sync::Arc;

use keelfs_catalog::{Attributes, Flags, InodeId, Kind, Name, NewInode, Record};

use super::Stat;
use crate::acl::{self, Acl};
use crate::engine::Engine;
use crate::engine::{At, OpenMode, Opened};
use crate::error::{Reply, Result, require};
use crate::paths::SNAPSHOTS_FOLDER;
use crate::state::{Growth, State};

pub(super) const SETUID: u16 = 0o4000;
pub(super) const SETGID: u16 = 0o2000;

/// Who makes an inode, and with what permissions.
#[derive(Clone, Copy, Debug, Default)]
pub struct Creator {
    pub uid: u32,
    pub gid: u32,
    pub mode: u16,
    /// Applies unless the folder has a default ACL.
    pub umask: u16,
}

#[derive(Clone, Copy, Debug)]
pub enum NewKind<'a> {
    /// Anything but a symbolic link, with its number if it is a device.
    Node(Kind, u32),
    Symlink(&'a [u8]),
}

impl State {
    /// A name that may be added to `folder`, if it is free.
    pub(crate) fn new_name(&self, folder: InodeId, name: &[u8]) -> Result<Name> {
        self.require_not_displaced(folder)?;
        let flags = self.inode(folder)?.attributes().flags;
        require(!flags.has(Flags::IMMUTABLE), libc::EPERM)?;
        require(folder != InodeId::ROOT || name != SNAPSHOTS_FOLDER, libc::EEXIST)?;
        Ok(Name::new(name)?)
    }

    /// Makes an inode as a child of `folder`, nameless if there is no `name`. A regular file is
    /// left unpublished.
    pub(crate) fn create(
        &mut self,
        folder: InodeId,
        name: Option<&[u8]>,
        kind: NewKind<'_>,
        creator: Creator,
    ) -> Result<InodeId> {
        let at =
            name.map(|name| self.new_name(folder, name).map(|name| (folder, name))).transpose()?;
        let parent = self.inode(folder)?.attributes();
        let (kind, device, target) = match kind {
            NewKind::Node(kind, device) => (kind, device, Arc::default()),
            NewKind::Symlink(target) => (Kind::Symlink, 0, target.into()),
        };
        let (mut mode, mut gid) = (creator.mode, creator.gid);
        if parent.mode & SETGID != 0 {
            gid = parent.gid;
            mode |= if kind == Kind::Folder { SETGID } else { 0 };
        }
        let default = self.xattr(folder, acl::DEFAULT).filter(|_| kind != Kind::Symlink);
        let mut access = default.as_deref().map(Acl::parse).transpose()?;
        match &mut access {
            Some(access) => mode = access.inherit(mode),
            None => mode &= !creator.umask,
        }
        let inherited = Flags::NO_DUMP | Flags::NO_ATIME | Flags::SYNC;
        let flags = Flags(
            parent.flags.0
                & match kind {
                    Kind::Folder => (inherited | Flags::SYNC_FOLDER).0,
                    Kind::File => inherited.0,
                    _ => 0,
                },
        );

        let (time, uid) = (self.context.clock.now(), creator.uid);
        let attributes =
            Attributes { mode, flags, uid, gid, atime: time, mtime: time, ctime: time };
        let inode = self.catalog.next_inode(folder.volume());
        self.log(Record::Create { inode, at, new: NewInode { kind, attributes, device, target } })?;
        let access = access.filter(Acl::is_extended).map(|access| access.to_bytes());
        for (name, value) in
            [(acl::ACCESS, access), (acl::DEFAULT, default.filter(|_| kind == Kind::Folder))]
        {
            if value.is_some() {
                self.log_noted(
                    Record::SetXattr { inode, name: Name::new(name)?, value, time },
                    None,
                )?;
            }
        }
        Ok(inode)
    }

    /// The growth by a new inode, with the ACLs that it gets from its folder.
    fn with_inherited(&self, growth: Growth) -> Growth {
        self.xattr(growth.at, acl::DEFAULT).map_or(growth, |value| {
            growth.with_value(acl::ACCESS, &value).with_value(acl::DEFAULT, &value)
        })
    }

    /// Publishes a new file that no one has open for writing.
    fn publish_empty(&mut self, inode: InodeId) -> Result<()> {
        let Attributes { mtime, ctime, .. } = self.inode(inode)?.attributes();
        Ok(self.log(Record::Commit { inode, size: 0, mtime, ctime, changes: Vec::new() })?)
    }
}

impl Engine {
    /// Makes anything that is not opened as it is made. The inode is held as by a lookup.
    pub fn make(
        &self,
        folder: InodeId,
        name: &[u8],
        kind: NewKind<'_>,
        creator: Creator,
        reply: impl Reply<Stat>,
    ) {
        let growth = match kind {
            NewKind::Node(Kind::File, _) => Growth::of_file(folder, name),
            NewKind::Node(..) => Growth::of_name(folder, name),
            NewKind::Symlink(target) => Growth::of_name(folder, name).with_value(b"", target),
        };
        self.grow(
            |state| state.with_inherited(growth),
            reply,
            |state| {
                let inode = state.create(folder, Some(name), kind, creator)?;
                if matches!(kind, NewKind::Node(Kind::File, _)) {
                    state.publish_empty(inode)?;
                }
                Ok((state.hand_out(At::Live(inode))?, state.wait_in(folder)))
            },
        );
    }

    /// Tells history which process has created a file that is held, so that it knows temporary files.
    pub fn note_maker(&self, inode: InodeId, process: u32) {
        self.lock().inodes.note_maker(inode, process);
    }

    /// Makes a file and opens it: nameless if there is no `name`. The inode is held as by a lookup.
    pub fn create_file(
        &self,
        (folder, name): (InodeId, Option<&[u8]>),
        creator: Creator,
        mode: OpenMode,
        reply: impl Reply<(Stat, Opened)>,
    ) {
        let growth = Growth::of_file(folder, name.unwrap_or_default());
        self.grow(
            |state| state.with_inherited(growth),
            reply,
            |state| {
                let inode = state.create(folder, name, NewKind::Node(Kind::File, 0), creator)?;
                if !mode.write {
                    state.publish_empty(inode)?;
                }
                let opened = state.open_new(inode, mode)?;
                // No crash leaves an unpublished file, so there is nothing to wait for yet.
                let wait =
                    if mode.write { crate::state::Wait::Ordered } else { state.wait_in(folder) };
                Ok(((state.hand_out(At::Handle(opened.handle))?, opened), wait))
            },
        );
    }
}
