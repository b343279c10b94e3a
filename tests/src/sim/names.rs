//! The workload's operations on names and attributes.

use std::sync::Arc;

use keelfs_fs::engine::{
    At, AttributeChange, Durability, HandleId, InodeId, Kind, NewKind, Reason, RenameMode,
    XattrMode,
};

use super::boot::World;
use super::endings::Actor;
use super::files::CREATOR;
use super::tree::{Node, XATTR, below, is_in_scratch, join, split};
use super::watch::{Change, Edit, Pending};

/// So few that names are used again and again.
const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
pub(super) const MAX_PATHS: usize = 20;

impl World {
    /// A path in a folder that exists, taken or not.
    pub fn any_path(&mut self) -> Arc<str> {
        let is_for_run = self.running.is_some() && self.rng.bool();
        let folders = self.model.paths(Kind::Folder).map(|(path, _)| path).chain(["".into()]);
        let folders = folders.filter(|path| !is_for_run || is_in_scratch(path));
        let folder = self.pick(folders.collect::<Vec<_>>()).unwrap_or_default();
        join(&folder, NAMES[self.rng.usize(..NAMES.len())])
    }

    pub fn free_path(&mut self) -> Option<Arc<str>> {
        let paths = [self.any_path(), self.any_path()];
        let has_room = self.model.names.len() < MAX_PATHS;
        paths.into_iter().find(|path| has_room && !self.model.names.contains_key(path))
    }

    /// Any name but a bucket's, or that of a run's clone.
    pub fn named(&mut self) -> Option<(Arc<str>, InodeId)> {
        let names = self.model.names.clone().into_iter();
        self.pick(names.filter(|(path, inode)| !inode.is_root() && !is_in_scratch(split(path).1)))
    }

    fn names_wait(&self) -> bool {
        self.setup.options.durability == Durability::Sync
    }

    /// Whether taking a name from `inode` is durable when it returns.
    fn removal_waits(&self, inode: InodeId) -> bool {
        let closes_wait = self.setup.options.durability != Durability::Async;
        self.names_wait() || closes_wait && self.fsynced.contains(&inode)
    }

    pub fn change_a_name(&mut self) -> Option<()> {
        match self.rng.u8(..100) {
            0..12 => self.make(),
            12..32 => self.unlink(),
            32..62 => self.rename(),
            62..74 => self.link(),
            74..84 => self.set_attribute(),
            84..90 => self.truncate_by_path(),
            90..94 => self.sync_folder(),
            _ => self.hold_or_forget(),
        }
    }

    fn make(&mut self) -> Option<()> {
        let path = self.free_path()?;
        let (folder, name) = split(&path);
        let (folder, target) = (self.model.inode(folder), path.as_bytes());
        let kind = match self.rng.u8(..4) {
            0 => NewKind::Symlink(target),
            1 => NewKind::Node(Kind::File, 0),
            _ => NewKind::Node(Kind::Folder, 0),
        };
        let (ticket, reply) = self.ticket(format!("make {path}"));
        self.engine.make(folder, name.as_bytes(), kind, CREATOR, reply);
        self.follow_growth(ticket, folder);
        if !self.is_refused(ticket) {
            let stat = self.engine.lookup(At::Live(folder), name.as_bytes()).expect("it was made");
            self.engine.forget([(stat.inode, 2)]);
            self.latest = self.latest.max(stat.attributes.mtime);
            let mut node = Node::new(&stat);
            node.version.bytes = if stat.kind == Kind::Symlink { target } else { &[] }.into();
            self.model.add(path.clone(), node);
            self.promise(ticket, self.names_wait());
        }
        Some(())
    }

    fn unlink(&mut self) -> Option<()> {
        let (path, _) = self.named()?;
        self.model.begin_change();
        self.remove(&path)
    }

    /// Each change of the model is a process of its own.
    pub fn remove(&mut self, path: &str) -> Option<()> {
        let inode = *self.model.names.get(path).filter(|_| !is_in_scratch(split(path).1))?;
        let is_in_the_way = |(other, inode): (&Arc<str>, _)| {
            below(other, path).is_some_and(|rest| !rest.is_empty())
                && !self.drafts.hidden.contains(inode)
        };
        if self.model.names.iter().any(is_in_the_way) {
            return None;
        }
        let (folder, name) = split(path);
        let (folder, name) = (self.model.inode(folder), name.as_bytes());
        let (ticket, reply) = self.ticket(format!("unlink {path}"));
        let is_folder = self.model.nodes[&inode].kind == Kind::Folder;
        self.engine.remove(self.model.changes as u32, (folder, name), is_folder, reply);
        if !self.is_refused(ticket) {
            self.tickets[ticket].awaits_replica =
                self.removal_waits(inode) && self.awaits_replica(inode);
            self.model.end(path, Reason::Deleted, Actor::Process);
            self.model.cut(path);
            self.promise(ticket, self.removal_waits(inode));
        }
        Some(())
    }

    /// As a rule the caller is one of those who are rewriting the file, if anyone is.
    fn draw_rewriter(&mut self, inode: InodeId) -> Option<HandleId> {
        let opens = self.drafts.opens.iter().filter(|open| open.key.0 == inode && open.writes());
        let rewriters: Vec<_> = opens.filter_map(|open| open.key.1).collect();
        self.pick(rewriters).filter(|_| self.rng.u8(..4) > 0)
    }

    /// Gives leave to publish a file before it gets a new name. One that has no version gets none.
    fn publish_first(
        &mut self,
        ticket: usize,
        inode: InodeId,
        replaces: bool,
        rewriter: Option<HandleId>,
    ) {
        let (is_new, key) = (self.model.unpublished.contains(&inode), (inode, rewriter));
        let has_news = self.drafts.by_key.get(&key).is_some_and(|draft| draft.is_dirty);
        self.tickets[ticket].may_fail |= is_new && !has_news;
        if is_new || replaces {
            self.tally.add("publishes before a new name", has_news.into());
            self.ask_to_publish(key, Some(ticket), true);
        }
    }

    fn rename(&mut self) -> Option<()> {
        let ((from, inode), to) = (self.named()?, self.any_path());
        let [old, new] = [&from, &to].map(|path| split(path));
        let [old, new] = [old, new].map(|(at, name)| (self.model.inode(at), name.as_bytes()));
        let target = self.model.names.get(&to).copied();
        let is_folder = |inode: InodeId| self.model.nodes[&inode].kind == Kind::Folder;
        let exchange =
            target.is_some_and(|other| is_folder(other) || is_folder(inode) || self.rng.bool());
        let is_possible = old.0.volume() == new.0.volume()
            && below(&to, &from).or(below(&from, &to)).is_none()
            && target != Some(inode);
        is_possible.then_some(())?;
        // Nothing moves into the clone of a run.
        if is_in_scratch(&from) != is_in_scratch(&to) && (exchange || is_in_scratch(&to)) {
            let (ticket, reply) = self.ticket(format!("rename-into-a-run {from} {to}"));
            self.tickets[ticket].must_fail = true;
            self.engine.rename(old, new, RenameMode { exchange, ..RenameMode::default() }, reply);
            return None;
        }
        let is_durable = self.removal_waits(inode) || target.is_some_and(|t| self.removal_waits(t));
        let name = if exchange { "exchange" } else { "rename" };
        let (ticket, reply) = self.ticket(format!("{name} {from} {to}"));
        let rewriter = self.draw_rewriter(inode);
        self.publish_first(ticket, inode, target.is_some(), rewriter);
        if let Some(other) = target.filter(|_| exchange) {
            self.publish_first(ticket, other, true, None);
        }
        self.engine.rename(
            old,
            new,
            RenameMode { exchange, rewriter, ..RenameMode::default() },
            reply,
        );
        let change = Change::Rename { from, to, exchange };
        self.pending = Some(Pending { ticket, change, is_durable });
        Some(())
    }

    fn link(&mut self) -> Option<()> {
        // A file that is open and was never published may be one that was made without a name.
        let opens = self.drafts.opens.iter().filter(|open| open.writes());
        let new = opens.map(|open| open.key.0).filter(|id| self.model.unpublished.contains(id));
        let files = self.model.paths(Kind::File).map(|(_, inode)| inode).take(2).chain(new);
        let (inode, to) = (self.pick(files.collect::<Vec<_>>())?, self.free_path()?);
        let (folder, name) = split(&to);
        let (folder, is_nameless) = (self.model.inode(folder), !self.model.has_name(inode));
        (folder.volume() == inode.volume()).then_some(())?;
        let (ticket, reply) = self.ticket(format!("link inode {inode} as {to}"));
        let rewriter = self.draw_rewriter(inode);
        self.publish_first(ticket, inode, is_nameless, rewriter);
        self.tickets[ticket].is_limited = self.has_size(folder);
        self.engine.link((inode, rewriter), folder, name.as_bytes(), reply);
        let (change, is_durable) = (Change::Link { inode, to }, self.names_wait());
        self.pending = Some(Pending { ticket, change, is_durable });
        Some(())
    }

    fn set_attribute(&mut self) -> Option<()> {
        let (path, inode) = self.named()?;
        let mut node = self.model.nodes[&inode].clone();
        let ticket = if self.rng.bool() {
            let (ticket, reply) = self.ticket(format!("chmod {path}"));
            node.mode = self.rng.u16(..=0o777);
            let change = AttributeChange { mode: Some(node.mode), ..AttributeChange::default() };
            self.engine.set_attributes(At::Live(inode), change, reply);
            ticket
        } else {
            // Long values make batches of several blocks, which can tear and can span segments.
            let (ticket, reply) = self.ticket(format!("setxattr {path}"));
            let value = vec![self.rng.u8(1..); self.rng.usize(..6000)];
            self.engine.set_xattr(inode, XATTR, Some(&value), XattrMode::default(), reply);
            self.follow_growth(ticket, inode);
            node.xattr = Some(keelfs_wal::crc32c(&value));
            ticket
        };
        if !self.is_refused(ticket) {
            *self.model.node(inode) = node;
            self.promise(ticket, self.names_wait());
        }
        Some(())
    }

    fn truncate_by_path(&mut self) -> Option<()> {
        let (path, inode) = self.named()?;
        (self.model.nodes[&inode].kind == Kind::File).then_some(())?;
        let size = self.rng.usize(..9000);
        let (ticket, reply) = self.ticket(format!("truncate {path} to {size}"));
        let change = AttributeChange { size: Some(size as u64), ..AttributeChange::default() };
        self.engine.set_attributes(At::Live(inode), change, reply);
        self.edit = Some(Edit { then_publishes: Some(ticket), ..Edit::truncation(None, size) });
        let change = Change::Edit { discards: false };
        self.pending = Some(Pending { ticket, change, is_durable: false });
        self.promise(ticket, self.names_wait());
        Some(())
    }

    /// It also publishes the folder's new files that are visible, empty and closed.
    fn sync_folder(&mut self) -> Option<()> {
        let path = self.any_path();
        let folder = split(&path).0;
        let (ticket, reply) = self.ticket(format!("fsyncdir /{folder}"));
        for (_, inode) in
            self.model.names.clone().into_iter().filter(|(it, _)| split(it).0 == folder)
        {
            let key = (inode, None);
            let is_closed = self
                .drafts
                .opens
                .iter()
                .any(|it| it.key == key && it.writes() && it.has_seen_close);
            let is_empty =
                self.drafts.by_key.get(&key).is_some_and(|it| it.version.bytes.is_empty());
            if self.model.unpublished.contains(&inode) && is_closed && is_empty {
                self.ask_to_publish(key, Some(ticket), false);
            }
        }
        self.engine.sync_folder(self.model.inode(folder), reply);
        self.promise(ticket, true);
        Some(())
    }

    /// The kernel can hold an inode long after its last name has gone.
    fn hold_or_forget(&mut self) -> Option<()> {
        if self.rng.bool() {
            self.engine.forget(self.holds.drain(..).map(|inode| (inode, 1)));
        } else {
            let (_, inode) = self.named()?;
            self.holds.push(self.engine.hold(At::Live(inode)).expect("it has a name").inode);
        }
        Some(())
    }
}
