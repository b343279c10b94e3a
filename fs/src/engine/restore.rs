//! Puts a quarantined file back: it is copied into a nameless file, which one group of records then
//! names. A crash on the way leaves nothing.

use std::io;
use std::ops::Range;

use keelfs_catalog::{Attributes, InodeId, Kind, Name, Record, Time};
use nix::unistd::{getegid, geteuid};

use crate::drafts::HandleId;
use crate::engine::Engine;
use crate::engine::{At, OpenMode, WriteMode};
use crate::engine::{AttributeChange, Creator, NewKind};
use crate::error::Why;
use crate::error::{Errno, StoreError, cause};
use crate::event::Event;
use crate::paths::SNAPSHOTS_FOLDER;
use crate::progress::Progress;
use crate::quarantine::{Batch, Item, ItemReader, QuarantineId};
use crate::state::State;
use crate::text::escape;
use crate::workers::Fetcher;

const PIECE_BYTES: u64 = 1 << 20;
/// Setuid and setgid are left out: they were given to other bytes than these.
const RESTORED_MODE: u16 = 0o777;
/// For what had a mode that is not known, and may be secret.
const PRIVATE_FILE: u16 = 0o600;
const PRIVATE_FOLDER: u16 = 0o700;

#[derive(Clone, Copy, Debug, Default)]
pub struct RestoreTo<'a> {
    /// Relative to the top folder. If absent, the file's old path.
    pub path: Option<&'a [u8]>,
    /// Whether a file that has the name is replaced.
    pub replace: bool,
}

#[derive(Clone, Debug)]
pub struct Restored {
    pub path: Vec<u8>,
    /// The bytes that are lost, in order. They are holes in the file.
    pub damaged: Vec<Range<u64>>,
}

/// The name that a file is to get.
struct Destination {
    folders: Vec<Name>,
    name: Name,
    replace: bool,
}

impl Destination {
    fn new(path: &[u8], replace: bool) -> Result<Self, Why> {
        let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        let mut folders = names.map(Name::new).collect::<Result<Vec<_>, _>>()?;
        if !folders.iter().all(Name::is_component) {
            return Err("the path must not hold `..`".into());
        }
        if folders.first().is_some_and(|first| **first == *SNAPSHOTS_FOLDER) {
            return Err("snapshots are read-only; give another path with --to".into());
        }
        let name = folders.pop().ok_or("the path names no file; give one with --to")?;
        Ok(Self { folders, name, replace })
    }

    fn path(&self) -> Vec<u8> {
        let names: Vec<&[u8]> = self.folders.iter().chain([&self.name]).map(|it| &**it).collect();
        names.join(&b'/')
    }

    /// The deepest of its folders that exists, and those still to be made. No link is followed.
    fn find(&self, state: &State) -> Result<(InodeId, &[Name]), Why> {
        let (view, mut folder) = (state.catalog.live(), InodeId::ROOT);
        for (depth, name) in self.folders.iter().enumerate() {
            let Some(next) = view.lookup(folder, name) else {
                return Ok((folder, &self.folders[depth..]));
            };
            if state.inode(next)?.kind != Kind::Folder {
                return Err(format!("{} is not a folder", escape(name)).into());
            }
            folder = next;
        }
        match view.lookup(folder, &self.name).and_then(|taken| view.inode(taken)) {
            Some(taken) if taken.kind == Kind::Folder => {
                Err("that is a folder; give the file's own path with --to".into())
            }
            Some(_) if !self.replace => {
                Err("that exists; give another path with --to, or replace it with --force".into())
            }
            _ => Ok((folder, &[])),
        }
    }

    /// Gives a nameless file its owner, its mtime and this name.
    fn give_to(
        &self,
        state: &mut State,
        inode: InodeId,
        owner: Creator,
        mtime: Option<Time>,
    ) -> Result<(), Why> {
        let (mut folder, missing) = self.find(state)?;
        if folder.volume() != inode.volume() {
            return Err("a bucket was made or deleted there meanwhile; try again".into());
        }
        let made = state.inode(inode)?.attributes();
        let attributes = Attributes { gid: owner.gid, mtime: mtime.unwrap_or(made.mtime), ..made };
        state.log(Record::SetAttributes { inode, attributes })?;

        let first_new = missing.first().unwrap_or(&self.name).clone();
        state.outbox.announce(Event::Replaced { folder, name: first_new });
        for name in missing {
            let creator = Creator { mode: PRIVATE_FOLDER, ..owner };
            folder = state.create(folder, Some(name), NewKind::Node(Kind::Folder, 0), creator)?;
        }
        if state.catalog.live().lookup(folder, &self.name).is_some() {
            state.unlink(folder, &self.name, false)?;
        }
        Ok(state.link(inode, folder, &self.name)?)
    }
}

impl Engine {
    /// Puts a file back, atomically and durably. It stays in quarantine too.
    pub fn restore(
        &self,
        id: QuarantineId,
        to: RestoreTo<'_>,
        progress: &Progress,
    ) -> Result<Restored, StoreError> {
        let store = &self.folder;
        // The copy needs room, and its source must not be what gives way to it.
        self.quarantine.using(id.incident, || {
            let absent = || StoreError::refused(format!("restore {id}"), "it is not in quarantine");
            let batch = match Batch::read(store, id.incident) {
                Err(_) if id.incident.is_gone(&*store.disk) => return Err(absent()),
                read => read.map_err(store.failed(format!("read {}", id.incident.folder())))?,
            };
            let item = batch.manifest.items.get(id.index).ok_or_else(absent)?;
            let path = to.path.unwrap_or(&item.path);
            let doing = format!("restore {id} to {}", escape(path));
            let restored = Destination::new(path, to.replace)
                .and_then(|to| self.restore_item(&batch, id.index, &to, progress));
            restored.map_err(|Why(why)| StoreError::Refused { doing, why })
        })
    }

    fn restore_item(
        &self,
        batch: &Batch,
        index: usize,
        to: &Destination,
        progress: &Progress,
    ) -> Result<Restored, Why> {
        let attributes = batch.attributes(index);
        let (uid, gid, mode) = attributes
            .map_or((geteuid().as_raw(), getegid().as_raw(), PRIVATE_FILE), |it| {
                (it.uid, it.gid, it.mode & RESTORED_MODE)
            });
        let owner = Creator { uid, gid, mode, umask: 0 };
        // The folder decides the bucket, and what the file inherits.
        let (folder, _) = to.find(&self.lock())?;
        let file = Nameless::create(self, folder, owner)?;
        let damaged = file.fill(batch, &batch.manifest.items[index], progress)?;
        let mtime = attributes.map(|attributes| attributes.mtime);
        match self.command(String::new(), |state| to.give_to(state, file.inode, owner, mtime)) {
            Err(StoreError::Refused { why, .. }) => Err(Why(why)),
            named => Ok(named.map(|()| Restored { path: to.path(), damaged })?),
        }
    }
}

/// A new file with no name. It goes when this is dropped, unless it has got one.
struct Nameless<'a> {
    engine: &'a Engine,
    inode: InodeId,
    handle: HandleId,
}

impl<'a> Nameless<'a> {
    fn create(engine: &'a Engine, folder: InodeId, owner: Creator) -> Result<Self, Errno> {
        let mode = OpenMode { read: true, write: true, ..OpenMode::default() };
        let (stat, opened) =
            engine.wait_for(|reply| engine.create_file((folder, None), owner, mode, reply))?;
        Ok(Self { engine, inode: stat.inode, handle: opened.handle })
    }

    /// Publishes what is left of `item` as this file, and returns the ranges that are lost.
    fn fill(
        &self,
        batch: &Batch,
        item: &Item,
        progress: &Progress,
    ) -> Result<Vec<Range<u64>>, Why> {
        let (engine, folder) = (self.engine, batch.data_folder());
        progress.expect(item.stored_bytes());
        let mut reader = ItemReader::new(
            &engine.folder,
            &folder,
            &batch.manifest,
            engine.fetcher.as_ref().map(Fetcher::finder),
        );
        let copied = reader.copy(item, progress, |run, offset| self.write(run, offset));
        let damaged = copied.map_err(|error| cause(&error))?;
        let resize = AttributeChange { size: Some(item.size), ..AttributeChange::default() };
        engine.wait_for(|reply| engine.set_attributes(At::Handle(self.handle), resize, reply))?;
        engine.publish_nameless(self.handle)?;
        Ok(damaged)
    }

    fn write(&self, bytes: &[u8], mut offset: u64) -> io::Result<()> {
        let (engine, mode) = (self.engine, WriteMode::default());
        for piece in bytes.chunks((engine.options().memory_bytes / 8).min(PIECE_BYTES) as usize) {
            offset =
                engine.wait_for(|reply| engine.write(self.handle, offset, piece, mode, reply))?.end;
        }
        Ok(())
    }
}

impl Drop for Nameless<'_> {
    fn drop(&mut self) {
        self.engine.release(self.handle);
        self.engine.forget([(self.inode, 1)]);
    }
}
