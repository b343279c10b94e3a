//! The workload's operations on open files.

use std::sync::Arc;

use keelfs_fs::engine::{
    Allocation, At, AttributeChange, Creator, Durability, Errno, HandleId, InodeId, Kind, OpenMode,
    Opened, Through, WindowId, WriteMode,
};

use super::boot::World;
use super::drafts::{Ask, Draft, Key, Open, Standing};
use super::setup::draw_bytes;
use super::tree::{Node, read_bytes, split};
use super::watch::{Change, Edit, Pending};

const MAX_OPEN: usize = 5;
const MAX_OFFSET: usize = 24_000;

pub(super) const CREATOR: Creator = Creator { uid: 0, gid: 0, mode: 0o755, umask: 0 };

/// Puts `new` at `offset`, as far as the file goes unless it `extends`.
fn put(bytes: &mut Vec<u8>, offset: usize, new: &[u8], extends: bool) {
    bytes.resize(bytes.len().max(if extends { offset + new.len() } else { 0 }), 0);
    bytes.iter_mut().skip(offset).zip(new).for_each(|(byte, new)| *byte = *new);
}

impl Edit {
    fn through(handle: HandleId, apply: impl FnOnce(&mut Vec<u8>) + Send + 'static) -> Self {
        let (handle, apply) = (Some(handle), Box::new(apply));
        Self { handle, apply, is_append: false, empties: false, then_publishes: None }
    }

    pub fn truncation(handle: Option<HandleId>, size: usize) -> Self {
        let apply = Box::new(move |bytes: &mut Vec<u8>| bytes.resize(size, 0));
        Self { handle, apply, is_append: false, empties: size == 0, then_publishes: None }
    }
}

impl World {
    pub fn is_whole(&self, inode: InodeId) -> bool {
        self.setup.options.whole_files
            || self.setup.is_cache()
            || inode.volume() != InodeId::ROOT.volume()
    }

    /// Each handle has a window to itself.
    fn draw_mode(&mut self) -> OpenMode {
        let (read, write, append, truncate) = match self.rng.u8(..24) {
            0..6 => (false, true, false, true),
            6..8 => (true, true, false, true),
            8..13 => (true, true, false, false),
            13..15 => (false, true, false, false),
            15..18 => (false, true, true, false),
            18 => (false, true, true, true),
            _ => (true, false, false, false),
        };
        let through = Through { window: WindowId(self.rng.u64(..)), expecting: None };
        OpenMode { read, write, append, truncate, through, ..OpenMode::default() }
    }

    pub fn open_a_file(&mut self) -> Option<()> {
        if self.drafts.opens.len() >= MAX_OPEN {
            return self.use_a_handle();
        }
        let mode = self.draw_mode();
        if mode.write && self.rng.u8(..5) < 2 {
            return self.create_a_file(mode);
        }
        // Most of the time it is a file that is open already, so that writers meet.
        let is_wanted = self.rng.u8(..3) > 0 && !self.drafts.opens.is_empty();
        let files = self.model.paths(Kind::File);
        let files = files.filter(|(_, inode)| !is_wanted || self.drafts.is_open(*inode));
        let (path, inode) = self.pick(files.collect::<Vec<_>>())?;
        let is_hidden = self.drafts.hidden.contains(&inode);
        let is_rewrite = mode.truncate
            && !mode.append
            && self.is_whole(inode)
            && (is_hidden || !self.model.unpublished.contains(&inode))
            && !self.drafts.is_ordinary(inode);
        log::debug!("open {path} as inode {inode}, {mode:?}");
        match self.engine.open_file(inode, mode) {
            Ok(opened) => {
                assert!(mode.write || !is_hidden, "a reader opened the hidden {path}");
                self.add_open(inode, opened, mode, is_rewrite);
                if mode.truncate && !is_rewrite {
                    self.edit = Some(Edit {
                        is_append: mode.append,
                        ..Edit::truncation(Some(opened.handle), 0)
                    });
                    self.follow_events();
                    assert!(self.edit.is_none(), "{path} was not truncated");
                }
            }
            Err(Errno::NOT_FOUND) if is_hidden && !mode.write => {}
            Err(errno) => self.excuse(&format!("open {path}"), errno),
        }
        Some(())
    }

    fn create_a_file(&mut self, mode: OpenMode) -> Option<()> {
        let path = self.free_path()?;
        let (folder, name) = split(&path);
        let name = (self.rng.u8(..10) > 0).then_some(name.as_bytes());
        let (ticket, reply) = self.ticket(format!("create {path} {mode:?}"));
        let (sender, created) = std::sync::mpsc::channel();
        let at = (self.model.inode(folder), name);
        self.engine.create_file(at, CREATOR, mode, move |result: Result<_, Errno>| {
            reply(result.map(|created| _ = sender.send(created)));
        });
        assert!(self.answer(ticket).is_some(), "creating a file has nothing to wait for");
        self.follow_growth(ticket, at.0);
        let (stat, opened) = created.try_recv().ok()?;
        let inode = stat.inode;
        self.engine.forget([(inode, 1)]);
        self.latest = self.latest.max(stat.attributes.mtime);
        self.model.unpublished.insert(inode);
        self.model.nodes.insert(inode, Node::new(&stat));
        self.model.names.extend(name.map(|_| (path.clone(), inode)));
        let is_rewrite = self.is_whole(inode)
            && name.is_some()
            && !mode.append
            && (!mode.read || mode.truncate && self.is_in_cache(inode));
        self.add_open(inode, opened, mode, is_rewrite);
        if is_rewrite {
            self.drafts.hidden.insert(inode);
        } else {
            self.shared_draft(inode);
        }
        Some(())
    }

    fn add_open(&mut self, inode: InodeId, opened: Opened, mode: OpenMode, is_rewrite: bool) {
        let (handle, standing) = (opened.handle, Standing::Sound);
        log::debug!("{handle:?} is of inode {inode}, a rewrite: {is_rewrite}");
        assert_eq!(opened.is_rewrite, is_rewrite);
        let key = (inode, is_rewrite.then_some(handle));
        self.drafts.opens.push(Open { handle, key, mode, standing, has_seen_close: false });
        if is_rewrite {
            self.tally.add("rewrites", 1);
            self.model.note_emptied(inode);
            self.latest =
                self.engine.stat(At::Handle(handle)).expect("it is open").attributes.mtime;
            self.drafts.by_key.insert(key, Draft::rewrite(self.latest));
        }
    }

    fn bytes_of(&self, key: Key) -> Arc<[u8]> {
        let own = self.drafts.by_key.get(&key).map(|draft| &draft.version);
        own.unwrap_or_else(|| self.current(key.0)).bytes.clone()
    }

    pub fn use_a_handle(&mut self) -> Option<()> {
        let open = self.pick(self.drafts.opens.clone())?;
        match self.rng.u8(..100) {
            _ if open.standing == Standing::Gone => self.release(open),
            0..25 if open.mode.write && !open.writes() && self.rng.bool() => self.truncate(open),
            0..8 => self.read(open),
            8..14 => self.publish(open, true),
            14..20 => self.release(open),
            _ if !open.mode.write && self.rng.u8(..4) > 0 => self.read(open),
            _ if !open.writes() && self.rng.bool() || !open.mode.write => self.release(open),
            20..25 => self.publish(open, false),
            25..40 => self.publish(open, false).and_then(|()| {
                self.catch_up();
                let open = *self.drafts.open_mut(open.handle);
                self.release(open)
            }),
            40..44 => self.note_close(open),
            44..46 => self.kill(open),
            _ => self.edit(open),
        }
    }

    fn read(&mut self, open: Open) -> Option<()> {
        let (at, expected) = (At::Handle(open.handle), self.bytes_of(open.key));
        let offset = self.rng.usize(..=expected.len());
        let mut part = vec![0xa5; self.rng.usize(..9000)];
        let read = self.engine.read(at, offset as u64, &mut part);
        match read.and_then(|len| Ok((len, read_bytes(&self.engine, at)?))) {
            Ok((len, whole)) => {
                let end = expected.len().min(offset + part.len());
                let is_right = whole == expected && part[..len] == expected[offset..end];
                assert!(is_right, "{:?} reads what was not written", open.handle);
                self.tally.add("read", 1);
                self.tally.add(
                    "reads of a kept version",
                    (!open.mode.write && open.key.1.is_some()).into(),
                );
            }
            Err(errno) => self.excuse(&format!("read {:?}", open.handle), errno),
        }
        Some(())
    }

    fn edit(&mut self, open: Open) -> Option<()> {
        let (engine, Open { handle, key, mode, .. }) = (self.engine.clone(), open);
        let (size, len) = (self.bytes_of(key).len(), self.rng.usize(..3));
        let mut len = self.rng.usize(1..=[300, 5000, 20_000][len]);
        let is_at_end = mode.append || size < MAX_OFFSET && self.rng.bool();
        let offset = if is_at_end { size } else { self.rng.usize(..=size + 500) };
        let offset = if mode.append { offset } else { offset.min(MAX_OFFSET) };
        let (at, choice) = (offset as u64, if mode.append { 99 } else { self.rng.u8(..100) });
        let name = match choice {
            0..8 => return self.truncate(open),
            8..20 => "fallocate",
            20..34 => "copy_range",
            _ => "write",
        };
        let source = if name == "copy_range" { Some(self.copy_source(key.0)?) } else { None };
        let (ticket, reply) = self.ticket(format!("{name} {handle:?}, {len} bytes at {offset}"));
        self.tickets[ticket].is_limited = self.has_size(key.0);
        self.expect_of_change(ticket, open);
        self.edit = Some(if let Some((from, source)) = source {
            let skip = self.rng.usize(..source.len());
            engine.copy_range((from, skip as u64), (handle, at), len as u64, reply);
            Edit::through(handle, move |bytes| {
                put(bytes, offset, &source[skip..source.len().min(skip + len)], true);
            })
        } else if name == "fallocate" {
            let keep_size = self.rng.bool();
            let how = [
                Allocation::Allocate { keep_size },
                Allocation::Zero { keep_size },
                Allocation::PunchHole,
            ][self.rng.usize(..3)];
            engine.allocate(handle, at, len as u64, how, reply);
            Edit::through(handle, move |bytes| match how {
                Allocation::Allocate { keep_size: true } => {}
                Allocation::Allocate { .. } => bytes.resize(bytes.len().max(offset + len), 0),
                _ => put(bytes, offset, &vec![0; len], !keep_size && how != Allocation::PunchHole),
            })
        } else {
            len = if mode.append { len.min(2000) } else { len };
            let new = draw_bytes(&mut self.rng, len);
            let how = WriteMode { append: mode.append, ..WriteMode::default() };
            engine.write(handle, at, &new, how, reply);
            // An append goes to the end of whichever draft it meets.
            let edit = Edit::through(handle, move |bytes| {
                put(bytes, if mode.append { bytes.len() } else { offset }, &new, true);
            });
            Edit { is_append: mode.append, ..edit }
        });
        let change = Change::Edit { discards: name != "fallocate" };
        self.pending = Some(Pending { ticket, change, is_durable: false });
        Some(())
    }

    /// A handle whose draft has ended changes nothing, and its close then fails too.
    fn expect_of_change(&mut self, ticket: usize, open: Open) {
        if !open.writes() {
            self.tickets[ticket].must_fail = true;
            self.drafts.open_mut(open.handle).standing = Standing::Failed;
        }
    }

    /// Something to share bytes from: an open file, or one in a snapshot.
    fn copy_source(&mut self, target: InodeId) -> Option<(At, Arc<[u8]>)> {
        let opens = self.drafts.opens.iter().filter(|open| {
            let in_cache = self.is_in_cache(target) || self.is_in_cache(open.key.0);
            open.standing != Standing::Gone && (open.key.0.volume() == target.volume() || !in_cache)
        });
        let mut sources: Vec<_> =
            opens.map(|open| (At::Handle(open.handle), self.bytes_of(open.key))).collect();
        for snapshot in self.engine.snapshots().iter().filter(|_| !self.is_in_cache(target)) {
            let top = format!(".snapshots/{}/", String::from_utf8_lossy(&snapshot.name));
            let nodes = self.model.snapshots.iter().filter(|(path, _)| path.starts_with(&top));
            sources.extend(nodes.filter(|(_, node)| node.kind == Kind::File).map(|(_, node)| {
                (At::Snapshot(snapshot.lsn.0, node.inode), node.version.bytes.clone())
            }));
        }
        self.pick(sources.into_iter().filter(|(_, bytes)| !bytes.is_empty()))
    }

    fn truncate(&mut self, open: Open) -> Option<()> {
        let (handle, size) =
            (open.handle, self.rng.usize(..MAX_OFFSET) * usize::from(self.rng.bool()));
        let (ticket, reply) = self.ticket(format!("truncate {handle:?} to {size}"));
        if size > 0 {
            self.expect_of_change(ticket, open);
        }
        let change = AttributeChange { size: Some(size as u64), ..AttributeChange::default() };
        self.engine.set_attributes(At::Handle(handle), change, reply);
        if size == 0 && !open.writes() && !self.is_refused(ticket) {
            self.tally.add("drafts started over", 1);
            self.model.note_emptied(open.key.0);
            self.drafts.open_mut(handle).standing = Standing::Sound;
            if open.key.1.is_some() {
                self.latest = self.latest.plus_seconds(1);
                self.drafts.by_key.insert(open.key, Draft::rewrite(self.latest));
            }
        }
        self.edit = Some(Edit::truncation(Some(handle), size));
        let change = Change::Edit { discards: false };
        self.pending = Some(Pending { ticket, change, is_durable: false });
        Some(())
    }

    /// Tells the model that a draft has been asked to publish, by the call that has `ticket`.
    pub fn ask_to_publish(&mut self, key: Key, ticket: Option<usize>, even_if_nameless: bool) {
        let is_outdone = self.drafts.is_outdone(key);
        let draft = self.drafts.by_key.get_mut(&key).filter(|draft| draft.is_dirty && !is_outdone);
        let wants = draft.map(|draft| {
            draft.offer();
            draft.version.mtime
        });
        if wants.is_some() || ticket.is_some() {
            self.drafts.asks.push(Ask {
                key,
                ticket,
                wants,
                met_in: None,
                even_if_nameless,
                is_lost: false,
            });
        }
    }

    fn publish(&mut self, open: Open, is_fsync: bool) -> Option<()> {
        let name = if is_fsync { "fsync" } else { "close" };
        let (ticket, reply) = self.ticket(format!("{name} {:?}", open.handle));
        self.drafts.open_mut(open.handle).has_seen_close |= !is_fsync;
        if open.standing == Standing::Failed {
            self.tickets[ticket].must_fail = true;
        } else {
            self.ask_to_publish(open.target(), Some(ticket), false);
        }
        match is_fsync {
            true => self.engine.sync_file(open.handle, reply),
            false => self.engine.close_file(open.handle, reply),
        }
        if is_fsync && !self.is_refused(ticket) {
            self.fsynced.push(open.key.0);
        }
        self.tickets[ticket].awaits_replica = self.awaits_replica(open.key.0);
        self.promise(ticket, is_fsync || self.setup.options.durability != Durability::Async);
        Some(())
    }

    /// The close of a process that has changed nothing.
    fn note_close(&mut self, open: Open) -> Option<()> {
        self.engine.note_close(open.handle);
        self.drafts.open_mut(open.handle).has_seen_close = true;
        Some(())
    }

    /// Expects the end of what `open` alone has half written. While a publish is under way, the
    /// model cannot know how much of the draft that has taken.
    fn expect_discard(&mut self, open: Open) {
        let (key, inode) = (open.key, open.key.0);
        let is_alone = self.drafts.writers(key) == 1
            && !self.drafts.is_ordinary(inode)
            && self.model.has_name(inode)
            && self.is_whole(inode);
        if let Some(draft) = self
            .drafts
            .by_key
            .get_mut(&key)
            .filter(|it| open.writes() && !open.mode.append && it.is_dirty)
        {
            draft.may_be_discarded =
                draft.began.is_some() || is_alone && draft.emptied.is_some() && !draft.is_joint;
            draft.must_be_discarded = draft.may_be_discarded && draft.due.is_empty();
        }
    }

    pub fn release(&mut self, open: Open) -> Option<()> {
        let (key, inode) = (open.key, open.key.0);
        log::debug!("release {:?}", open.handle);
        if open.writes() && self.drafts.writers(key) == 1 {
            let is_left_over =
                self.drafts.hidden.contains(&inode) && self.drafts.rewrites(inode).is_empty();
            match open.has_seen_close {
                false => self.expect_discard(open),
                true if is_left_over => _ = self.shared_draft(inode),
                true => {}
            }
            if self.drafts.by_key.get(&key).is_some_and(|draft| !draft.must_be_discarded) {
                self.ask_to_publish(key, None, false);
            }
        }
        self.drafts.opens.retain(|other| other.handle != open.handle);
        self.drafts.leave_to_appenders(inode);
        self.engine.release(open.handle);
        Some(())
    }

    fn kill(&mut self, open: Open) -> Option<()> {
        let (_, reply) = self.ticket(format!("kill {:?}", open.handle));
        self.expect_discard(open);
        self.engine.abandon(open.handle, reply);
        Some(())
    }
}
