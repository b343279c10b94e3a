//! Requests that find, make or move names.

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, INodeNo, Owner, RenameFlags, ReplyData, ReplyEmpty, ReplyEntry, Request};
use keelfs_fs::engine::{
    Asker, At, Creator, Engine, Errno, HandleId, InodeId, Kind, NewKind, Operation, RenameMode,
    Result, SNAPSHOTS_FOLDER, Stat,
};

use crate::fuse::common::Common;
use crate::fuse::kernel::Kernel;
use crate::fuse::processes::Processes;
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::router::Router;
use crate::fuse::tables::handles::Handles;
use crate::fuse::tables::listings::Listings;
use crate::fuse::tables::nodes::{NodeTarget, Nodes, SNAPSHOTS, plain};
use crate::fuse::tables::retries::Retries;
use crate::fuse::tables::routes::Routes;
use crate::fuse::tables::waits::Wait;
use crate::fuse::terms::{GENERATION, NOTHING, TTL, attr_ttl, creator, file_attr};

/// A name's node, and how long its attributes and the name itself may be cached.
struct Entry {
    attr: FileAttr,
    attr_ttl: Duration,
    name_ttl: Duration,
}

impl Entry {
    fn new(node: INodeNo, stat: &Stat, name_ttl: Duration) -> Self {
        Self { attr: file_attr(node, stat), attr_ttl: TTL, name_ttl }
    }
}

pub struct Names {
    engine: Engine,
    replies: Replies,
    nodes: Arc<Nodes>,
    routes: Arc<Routes>,
    retries: Arc<Retries>,
    handles: Arc<Handles>,
    listings: Arc<Listings>,
    kernel: Kernel,
    processes: Arc<Processes>,
    router: Arc<Router>,
}

impl Names {
    pub fn new(common: &Common, router: &Arc<Router>) -> Self {
        let Common {
            engine,
            replies,
            nodes,
            routes,
            retries,
            handles,
            listings,
            kernel,
            processes,
            ..
        } = common.clone();
        Self {
            engine,
            replies,
            nodes,
            routes,
            retries,
            handles,
            listings,
            kernel,
            processes,
            router: router.clone(),
        }
    }

    /// The entry for an inode that the engine has just handed out, beside `folder`.
    fn entry(&self, thread: u32, folder: At, stat: Stat) -> Result<Entry> {
        match folder.beside(stat.inode) {
            At::Live(inode) if stat.kind == Kind::File => {
                let found = self
                    .router
                    .find_node(thread, stat)
                    .inspect_err(|_| self.engine.forget([(inode, 1)]))?;
                let name_ttl =
                    if stat.is_whole || found.node != plain(inode) { Duration::ZERO } else { TTL };
                Ok(Entry {
                    attr_ttl: found.attr_ttl,
                    ..Entry::new(found.node, &found.stat, name_ttl)
                })
            }
            At::Live(inode) => Ok(Entry::new(plain(inode), &stat, TTL)),
            // Only the GETATTR that follows can give it its number.
            at => Ok(Entry {
                attr_ttl: Duration::ZERO,
                ..Entry::new(self.nodes.hand_out_frozen(at), &stat, TTL)
            }),
        }
    }

    fn send(&self, entry: Entry, reply: ReplyEntry, wait: &Wait) {
        let Entry { attr, attr_ttl: ttl, name_ttl } = entry;
        reply.entry_with_ttls(
            &attr_ttl(&attr, ttl),
            &name_ttl,
            &attr,
            self.nodes.generation(attr.ino),
        );
        if wait.was_given_up() {
            self.forget([(attr.ino, 1)].into_iter());
        }
    }

    /// The kernel cannot check the folders that a version lay in. A user whose groups cannot be seen counts as
    /// no one.
    fn asker(&self, request: &Request) -> Option<Asker> {
        let (uid, gid) = request.uid().zip(request.gid())?;
        match [0, nix::unistd::geteuid().as_raw()].contains(&uid) {
            true => Some(Asker::Owner),
            false => Some(Asker::Guest {
                uid,
                gid,
                groups: [self.processes.groups_of(request.pid())?, vec![gid]].concat(),
            }),
        }
    }

    /// `None` says that the folder has no such name, not even a hidden one.
    fn find(&self, request: &Request, node: INodeNo, name: &[u8]) -> Result<Option<Entry>> {
        let thread = request.pid();
        let folder = match self.nodes.get(node)? {
            NodeTarget::Inode(folder) => folder,
            NodeTarget::Snapshots => {
                let entry = match self
                    .engine
                    .snapshot_lsn(name)
                    .map(|lsn| At::Snapshot(lsn.0, InodeId::ROOT))
                {
                    Some(top) => self.entry(thread, top, self.engine.stat(top)?)?,
                    None => {
                        let version = self.engine.lookup_version(|| self.asker(request), name)?;
                        self.entry(thread, At::Snapshot(At::HISTORY, version.inode), version)?
                    }
                };
                return Ok(Some(Entry { name_ttl: Duration::ZERO, ..entry }));
            }
        };
        // The kernel asks for these two when it opens a file by its handle.
        let stat = match name {
            b"." => match (folder, self.engine.hold(folder)?) {
                (At::Live(inode), stat) if stat.kind == Kind::File => {
                    self.routes.hand_out(inode, node);
                    self.nodes.hand_out(node, inode);
                    let shown = self
                        .engine
                        .stat(self.router.shown_on(thread, node, inode).0)
                        .unwrap_or(stat);
                    let entry = Entry::new(node, &shown, Duration::ZERO);
                    return Ok(Some(Entry { attr_ttl: Duration::ZERO, ..entry }));
                }
                (_, stat) => Ok(stat),
            },
            b".." => self
                .engine
                .hold(folder.beside(self.engine.stat(folder)?.folder.ok_or(Errno::STALE)?)),
            SNAPSHOTS_FOLDER if node == INodeNo::ROOT => {
                return Ok(Some(Entry::new(SNAPSHOTS, &self.router.snapshots_stat()?, TTL)));
            }
            _ => self.engine.lookup(folder, name).and_then(|stat| {
                if !stat.is_being_rewritten && (stat.is_published || !stat.is_whole) {
                    return Ok(stat);
                }
                // A rewrite that wrote nothing ends only at its release, and `close` does not wait.
                self.engine.forget([(stat.inode, 1)]);
                self.router.await_closed_writers(request, stat.inode);
                self.engine.lookup(folder, name)
            }),
        };
        match stat {
            Err(Errno::NOT_FOUND) => Ok(None),
            stat => self.entry(thread, folder, stat?).map(Some),
        }
    }

    pub fn lookup(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &[u8],
        reply: Pending<ReplyEntry>,
    ) {
        let (Pending { reply, wait }, found) = (reply, self.find(request, folder, name));
        if !matches!(found, Ok(Some(_))) {
            self.retries.note_miss(request.pid());
        }
        self.replies.answer(Operation::Lookup, reply, found, |reply, entry| match entry {
            Some(entry) => self.send(entry, reply, &wait),
            // A CREATE turns a cached absence into its file a moment before it sets the new expiry.
            // In that moment others would find a file that is hidden.
            None if self.nodes.live(folder).is_ok_and(|it| self.engine.has_whole_files_in(it)) => {
                reply.fail(Errno::NOT_FOUND);
            }
            None => reply.entry(&TTL, &NOTHING, GENERATION),
        });
    }

    pub fn forget(&self, nodes: impl Iterator<Item = (INodeNo, u64)>) {
        let held = nodes
            .filter_map(|(node, lookups)| Some((self.router.forget_node(node, lookups)?, lookups)));
        let held: Vec<_> = held.collect();
        self.engine.forget(held.iter().copied());
        for (inode, _) in held {
            self.listings.remove_if(inode, || !self.engine.is_looked_up(inode));
        }
    }

    /// The handle through which the caller is rewriting the file of this name, if it is.
    fn rewriter_of(&self, thread: u32, folder: InodeId, name: &[u8]) -> Option<HandleId> {
        let found =
            self.handles.has_rewrites().then(|| self.engine.lookup(At::Live(folder), name))?;
        let inode = found.ok()?.inode;
        self.engine.forget([(inode, 1)]);
        self.router.own_rewrite(thread, inode).map(|own| HandleId(own.handle.0))
    }

    fn later_entry(
        self: &Arc<Self>,
        operation: Operation,
        thread: u32,
        reply: Pending<ReplyEntry>,
    ) -> impl keelfs_fs::engine::Reply<Stat> + use<> {
        let (this, wait) = (self.clone(), reply.wait.clone());
        self.replies.later(operation, reply, move |reply, stat: Stat| {
            match this.entry(thread, At::Live(stat.inode), stat) {
                Ok(entry) => this.send(entry, reply, &wait),
                Err(errno) => reply.fail(errno),
            }
        })
    }

    pub fn make(
        self: &Arc<Self>,
        request: &Request,
        (folder, name): (INodeNo, &[u8]),
        kind: NewKind<'_>,
        creator: Creator,
        reply: Pending<ReplyEntry>,
    ) {
        match self.nodes.live(folder) {
            Ok(folder) => self.engine.on_behalf_of(reply.wait.caller()).make(
                folder,
                name,
                kind,
                creator,
                self.later_entry(Operation::Create, request.pid(), reply),
            ),
            Err(errno) => reply.fail(errno),
        }
    }

    pub fn unlink(
        self: &Arc<Self>,
        request: &Request,
        (folder, name): (INodeNo, &[u8]),
        is_folder: bool,
        reply: Pending<ReplyEmpty>,
    ) {
        let process =
            self.engine.has_history().then(|| self.processes.process_of(request.pid())).flatten();
        match self.nodes.live(folder) {
            Ok(folder) => self.engine.on_behalf_of(reply.wait.caller()).remove(
                process.unwrap_or(0),
                (folder, name),
                is_folder,
                self.replies.later_ok(Operation::Unlink, reply),
            ),
            Err(errno) => reply.fail(errno),
        }
    }

    pub fn rename(
        self: &Arc<Self>,
        request: &Request,
        from: (INodeNo, &[u8]),
        to: (INodeNo, &[u8]),
        (flags, owner): (RenameFlags, Option<Owner>),
        reply: Pending<ReplyEmpty>,
    ) {
        let mode = RenameMode {
            no_replace: flags.contains(RenameFlags::RENAME_NOREPLACE),
            exchange: flags.contains(RenameFlags::RENAME_EXCHANGE),
            whiteout: owner.map(|owner| creator(owner, 0, 0)),
            rewriter: self
                .nodes
                .live(from.0)
                .ok()
                .and_then(|it| self.rewriter_of(request.pid(), it, from.1)),
        };
        self.retries.note_rename();
        match (self.nodes.live(from.0), self.nodes.live(to.0)) {
            (Ok(old), Ok(new)) => {
                let moving = [Some((old, from.1)), mode.exchange.then_some((new, to.1))];
                let moving = moving.into_iter().flatten().filter(|_| old != new);
                let listed = moving.filter_map(|(folder, name)| self.listed_folder(folder, name));
                let (this, listed) = (self.clone(), listed.collect());
                self.engine.on_behalf_of(reply.wait.caller()).rename(
                    (old, from.1),
                    (new, to.1),
                    mode,
                    self.replies.later(Operation::Rename, reply, move |reply, ()| {
                        this.answer_move(listed, reply);
                    }),
                );
            }
            (Err(errno), _) | (_, Err(errno)) => reply.fail(errno),
        }
    }

    /// The folder of this name, if the kernel may hold its listing.
    fn listed_folder(&self, above: InodeId, name: &[u8]) -> Option<InodeId> {
        let inode = self.engine.lookup(At::Live(above), name).ok()?.inode;
        self.engine.forget([(inode, 1)]);
        self.listings.contains(inode).then_some(inode)
    }

    /// The kernel does not know that `..` has changed in the listing of a folder that has moved.
    fn answer_move(self: Arc<Self>, mut listed: Vec<InodeId>, reply: ReplyEmpty) {
        let Some(folder) = listed.pop() else { return reply.ok() };
        self.kernel.clone().drop_listing_then(plain(folder), || self.answer_move(listed, reply));
    }

    pub fn link(
        self: &Arc<Self>,
        request: &Request,
        node: INodeNo,
        (folder, name): (INodeNo, &[u8]),
        reply: Pending<ReplyEntry>,
    ) {
        match (self.nodes.live(node), self.nodes.live(folder)) {
            (Ok(inode), Ok(folder)) => {
                self.engine.on_behalf_of(reply.wait.caller()).link(
                    (
                        inode,
                        self.router
                            .own_rewrite(request.pid(), inode)
                            .map(|own| HandleId(own.handle.0)),
                    ),
                    folder,
                    name,
                    self.later_entry(Operation::Link, request.pid(), reply),
                );
            }
            (Err(Errno::READ_ONLY), Ok(_)) => reply.fail(Errno(libc::EXDEV)),
            (Err(errno), _) | (_, Err(errno)) => reply.fail(errno),
        }
    }

    pub fn read_link(&self, node: INodeNo, reply: ReplyData) {
        let at = self.nodes.at(node, libc::EINVAL).inspect(|at| self.engine.note_read(*at));
        let target = at.and_then(|at| self.engine.read_link(at));
        self.replies.answer(Operation::Stat, reply, target, |reply, target| reply.data(&target));
    }
}
