//! The workload's operations on open files.

use std::sync::Arc;

use keelfs_fs::engine::{
    Allocation, At, AttributeChange, Creator, Durability, Errno, HandleId, InodeId, Kind, OpenMode,
    Opened, Time, WriteMode,
};

use super::drafts::{Draft, Key, Open};
use super::life::World;
use super::tree::{Node, Version, read_bytes, split};
use super::watch::{Change, Pending};

const MAX_OPEN: usize = 5;
const MAX_OFFSET: usize = 24_000;

pub(super) const CREATOR: Creator = Creator { uid: 0, gid: 0, mode: 0o755, umask: 0 };

impl World {
    /// False for a new file whose draft was discarded, which is only waiting to be removed.
    pub fn is_usable(&self, inode: InodeId) -> bool {
        !(self.model.unpublished.contains(&inode) && self.drafts.discarded.contains(&inode))
    }

    fn draw_mode(&mut self) -> OpenMode {
        let (read, write, append, truncate) = match self.rng.u8(..10) {
            0..3 => (false, true, false, true),
            3 => (true, true, false, true),
            4..7 => (true, true, false, false),
            7 => (false, true, true, false),
            _ => (true, false, false, false),
        };
        OpenMode { read, write, append, truncate, ..OpenMode::default() }
    }

    pub fn open_a_file(&mut self) -> Option<()> {
        if self.drafts.opens.len() >= MAX_OPEN {
            return self.use_a_handle();
        }
        let mode = self.draw_mode();
        if mode.write && self.rng.bool() {
            return self.create_a_file(OpenMode { truncate: false, ..mode });
        }
        // Half the time it is a file that is open already, so that writers meet.
        let is_wanted = self.rng.bool() && !self.drafts.opens.is_empty();
        let files = self.model.paths(Kind::File).filter(|(_, inode)| {
            self.is_usable(*inode) && (!is_wanted || self.drafts.is_open(*inode))
        });
        let (path, inode) = self.pick(files.collect::<Vec<_>>())?;
        // A private draft that is appended to is published by the clock, whatever rivals it has.
        if mode.append && self.engine.stat(At::Live(inode)).is_ok_and(|s| s.is_being_replaced) {
            return None;
        }
        log::debug!("open {path} as inode {inode}, {mode:?}");
        match self.engine.open_file(inode, mode) {
            Ok(opened) => self.add_open(inode, opened, mode),
            Err(Errno::NOT_FOUND) if self.model.unpublished.contains(&inode) => {}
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
        self.engine.create_file(at, CREATOR, mode, true, move |result: Result<_, Errno>| {
            reply(result.map(|created| _ = sender.send(created)));
        });
        assert!(self.answer(ticket).is_some(), "creating a file has nothing to wait for");
        let (stat, opened) = created.try_recv().ok()?;
        self.engine.forget([(stat.inode, 1)]);
        self.latest = self.latest.max(stat.attributes.mtime);
        self.model.unpublished.insert(stat.inode);
        self.model.nodes.insert(stat.inode, Node::new(&stat));
        self.model.names.extend(name.map(|_| (path.clone(), stat.inode)));
        self.add_open(stat.inode, opened, mode);
        Some(())
    }

    fn add_open(&mut self, inode: InodeId, opened: Opened, mode: OpenMode) {
        let Opened { handle, is_private, .. } = opened;
        log::debug!("{handle:?} is of inode {inode}, private: {is_private}");
        let key = (inode, is_private.then_some(handle));
        self.drafts.opens.push(Open { handle, key, mode, is_broken: false });
        self.tally.add("private drafts", is_private.into());
        if mode.write || is_private {
            self.begin_draft(key);
        }
        if mode.truncate {
            self.truncated(key, At::Handle(handle), 0);
        }
    }

    pub fn begin_draft(&mut self, key: Key) {
        let is_new = self.model.unpublished.contains(&key.0);
        let version = self.model.nodes[&key.0].version.clone();
        self.drafts.by_key.entry(key).or_insert_with(|| Draft::over(version, is_new));
    }

    pub fn truncated(&mut self, key: Key, at: At, size: usize) {
        self.latest = self.engine.stat(at).expect("it was just truncated").attributes.mtime;
        let draft = self.drafts.by_key.get_mut(&key).expect("a writer has a draft");
        let mut bytes = draft.version.bytes.to_vec();
        bytes.resize(size, 0);
        draft.change(Version { mtime: self.latest, bytes: bytes.into() }, false);
        draft.is_half_written |= size == 0;
    }

    fn bytes_of(&self, key: Key) -> Arc<[u8]> {
        let draft = self.drafts.by_key.get(&key);
        draft.map_or(&self.model.nodes[&key.0].version, |draft| &draft.version).bytes.clone()
    }

    pub fn use_a_handle(&mut self) -> Option<()> {
        let open = self.pick(self.drafts.opens.clone())?;
        match self.rng.u8(..100) {
            _ if open.is_broken => self.release(open),
            0..8 => self.read(open),
            8..14 => self.publish(open, true),
            14..20 => self.release(open),
            _ if !open.mode.write && self.rng.bool() => self.read(open),
            _ if !open.mode.write => self.release(open),
            20..25 => self.publish(open, false),
            25..42 => self.publish(open, false).and_then(|()| {
                self.catch_up();
                self.release(*self.drafts.opens.iter().find(|o| o.handle == open.handle)?)
            }),
            42..44 => self.abandon(open),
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
            }
            Err(errno) => self.excuse(&format!("read {:?}", open.handle), errno),
        }
        Some(())
    }

    fn edit(&mut self, Open { handle, key, mode, .. }: Open) -> Option<()> {
        let (engine, mut bytes) = (self.engine.clone(), self.bytes_of(key).to_vec());
        let len = self.rng.usize(..3);
        let mut len = self.rng.usize(1..=[300, 5000, 20_000][len]);
        let is_at_end = mode.append || bytes.len() < MAX_OFFSET && self.rng.bool();
        let offset = if is_at_end { bytes.len() } else { self.rng.usize(..=bytes.len() + 500) };
        let offset = if mode.append { offset } else { offset.min(MAX_OFFSET) };
        let mut put = |new: &[u8], extends: bool| {
            bytes.resize(bytes.len().max(if extends { offset + new.len() } else { 0 }), 0);
            bytes.iter_mut().skip(offset).zip(new).for_each(|(byte, new)| *byte = *new);
        };
        let (at, choice) = (offset as u64, if mode.append { 99 } else { self.rng.u8(..100) });
        let name = match choice {
            0..8 => return self.truncate(handle, key),
            8..20 => "fallocate",
            20..34 => "copy_range",
            _ => "write",
        };
        let source = if name == "copy_range" { Some(self.copy_source(key.0)?) } else { None };
        let (ticket, reply) = self.ticket(format!("{name} {handle:?}, {len} bytes at {offset}"));
        self.tickets[ticket].is_limited =
            self.setup.is_cache() || key.0.volume() != InodeId::ROOT.volume();
        if let Some((from, source)) = source {
            let skip = self.rng.usize(..source.len());
            put(&source[skip..source.len().min(skip + len)], true);
            engine.copy_range((from, skip as u64), (handle, at), len as u64, reply);
        } else if name == "fallocate" {
            let keep_size = self.rng.bool();
            let how = [
                Allocation::Allocate { keep_size },
                Allocation::Zero { keep_size },
                Allocation::PunchHole,
            ][self.rng.usize(..3)];
            match how {
                Allocation::Allocate { keep_size: true } => {}
                Allocation::Allocate { .. } => bytes.resize(bytes.len().max(offset + len), 0),
                _ => put(&vec![0; len], !keep_size && how != Allocation::PunchHole),
            }
            engine.allocate(handle, at, len as u64, how, reply);
        } else {
            len = if mode.append { len.min(2000) } else { len };
            let mut new = vec![0; len];
            self.rng.fill(&mut new);
            put(&new, true);
            let how = WriteMode { append: mode.append, ..WriteMode::default() };
            engine.write(handle, at, &new, how, reply);
        }
        let change = Change::Edit { handle, key, bytes: bytes.into(), is_append: mode.append };
        self.pending = Some(Pending { ticket, change, is_durable: false });
        Some(())
    }

    /// Something to share bytes from: an open file, or one in a snapshot.
    fn copy_source(&mut self, target: InodeId) -> Option<(At, Arc<[u8]>)> {
        let opens = self.drafts.opens.iter().filter(|open| {
            let in_cache = self.is_in_cache(target) || self.is_in_cache(open.key.0);
            !open.is_broken && (open.key.0.volume() == target.volume() || !in_cache)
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

    fn truncate(&mut self, handle: HandleId, key: Key) -> Option<()> {
        let size = self.rng.usize(..MAX_OFFSET) * usize::from(self.rng.bool());
        let (ticket, reply) = self.ticket(format!("truncate {handle:?} to {size}"));
        let change = AttributeChange { size: Some(size as u64), ..AttributeChange::default() };
        self.engine.set_attributes(At::Handle(handle), change, reply);
        (!self.is_refused(ticket)).then(|| self.truncated(key, At::Handle(handle), size))
    }

    /// Tells the model that a draft has been asked to publish. Returns what that must publish.
    pub fn ask_to_publish(&mut self, key: Key, even_if_nameless: bool) -> Option<(Key, Time)> {
        let counts = even_if_nameless || self.model.has_name(key.0);
        let draft = self.drafts.by_key.get_mut(&key).filter(|_| counts)?;
        draft.offer();
        draft.is_half_written = false;
        if draft.is_dirty {
            return Some((key, draft.version.mtime));
        }
        // A new file that is still empty has nothing to wait for.
        if self.model.unpublished.remove(&key.0) {
            self.model.record();
        }
        None
    }

    fn publish(&mut self, Open { handle, key, mode, .. }: Open, is_fsync: bool) -> Option<()> {
        if self.drafts.has_rival(key) {
            return None;
        }
        let name = if is_fsync { "fsync" } else { "close" };
        let (ticket, reply) = self.ticket(format!("{name} {handle:?}"));
        self.tickets[ticket].through = Some(key);
        let is_fixed_reader = key.1.is_some() && !mode.write;
        match is_fsync {
            true => self.engine.sync_file(handle, reply),
            false => self.engine.close_file(handle, reply),
        }
        let is_idle = is_fixed_reader || self.is_refused(ticket);
        let publishes = if is_idle { None } else { self.ask_to_publish(key, false) };
        if is_fsync && !is_idle {
            self.fsynced.push(key.0);
        }
        let is_durable = is_fsync || self.setup.options.durability != Durability::Async;
        self.promise(ticket, is_durable, publishes.into_iter().collect());
        Some(())
    }

    pub fn release(&mut self, open: Open) -> Option<()> {
        if open.mode.write && !open.is_broken && self.drafts.writers(open.key) == 1 {
            if self.drafts.has_rival(open.key) {
                return None;
            }
            self.ask_to_publish(open.key, false);
        }
        log::debug!("release {:?}", open.handle);
        self.drafts.opens.retain(|other| other.handle != open.handle);
        self.drafts.leave_to_appenders(open.key);
        self.engine.release(open.handle);
        Some(())
    }

    /// The writer is killed.
    fn abandon(&mut self, open: Open) -> Option<()> {
        if self.drafts.of(open.key.0).any(|(_, draft)| !draft.due.is_empty()) {
            return None;
        }
        log::debug!("abandon {:?}", open.handle);
        self.engine.abandon(open.handle);
        Some(())
    }

    /// A draft of `inode` was discarded. Its writers must fail from now on, and are let go.
    pub fn follow_discard(&mut self, inode: InodeId) {
        log::debug!("a draft of inode {inode} was discarded");
        self.tally.add("discarded drafts", 1);
        self.drafts.discarded.insert(inode);
        let mut failed = Vec::new();
        for open in self.drafts.opens.iter().filter(|open| open.key.0 == inode && open.mode.write) {
            let (sender, answers) = std::sync::mpsc::channel();
            let reply = move |result| _ = sender.send(result);
            self.engine.allocate(open.handle, 0, 0, Allocation::PunchHole, reply);
            failed.extend(matches!(answers.try_recv(), Ok(Err(_))).then_some(*open));
        }
        // With no writer left to tell of it, it was a draft that had been released.
        let Self { drafts, .. } = self;
        let released = drafts.of(inode).filter(|(key, draft)| {
            failed.is_empty() && draft.is_dirty && drafts.writers(*key) == 0
        });
        let keys: Vec<Key> = released.map(|(key, _)| key).collect();
        for key in keys.into_iter().chain(failed.iter().map(|open| open.key)) {
            self.drafts.by_key.remove(&key);
        }
        for open in failed {
            let closed = self.engine.wait_for(|reply| self.engine.close_file(open.handle, reply));
            assert!(closed.is_err() || self.is_read_only(), "a discarded draft was closed");
            self.release(Open { is_broken: true, ..open });
        }
    }
}
