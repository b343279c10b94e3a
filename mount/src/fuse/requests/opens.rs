//! Opening, creating and releasing regular files.

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileHandle, FopenFlags, INodeNo, ReplyCreate, ReplyOpen, Request};
use keelfs_fs::engine::{
    At, Creator, Engine, Errno, HandleId, InodeId, OpenMode, Opened, Operation, Result, Stat,
    Through, WindowId,
};

use crate::fuse::coherence::{Change, Coherence};
use crate::fuse::common::Common;
use crate::fuse::kernel::{Kernel, Patience};
use crate::fuse::privileges::Privileges;
use crate::fuse::processes::Processes;
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::router::Router;
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::handles::{Handles, OpenHandle};
use crate::fuse::tables::nodes::{Nodes, fresh_alias, own_window, plain};
use crate::fuse::tables::retries::{Arrival, Landing, Retries, Retry, UNSEEN};
use crate::fuse::tables::routes::{Class, FileNodes, Routes, Seat};
use crate::fuse::terms::{GENERATION, TTL, file_attr};

/// An open that has its node.
#[derive(Clone, Copy)]
struct Placed {
    thread: u32,
    inode: InodeId,
    node: INodeNo,
    is_whole: bool,
    mode: OpenMode,
}

pub struct Opens {
    engine: Engine,
    kernel: Kernel,
    replies: Replies,
    nodes: Arc<Nodes>,
    routes: Arc<Routes>,
    retries: Arc<Retries>,
    handles: Arc<Handles>,
    arrivals: Arc<Arrivals>,
    processes: Arc<Processes>,
    keeps_fcntl_locks: bool,
    coherence: Arc<Coherence>,
    router: Arc<Router>,
    privileges: Arc<Privileges>,
}

impl Opens {
    pub fn new(
        common: &Common,
        coherence: &Arc<Coherence>,
        router: &Arc<Router>,
        privileges: &Arc<Privileges>,
    ) -> Self {
        let Common {
            engine,
            kernel,
            replies,
            nodes,
            routes,
            retries,
            handles,
            arrivals,
            processes,
            keeps_fcntl_locks,
            ..
        } = common.clone();
        Self {
            engine,
            kernel,
            replies,
            nodes,
            routes,
            retries,
            handles,
            arrivals,
            processes,
            keeps_fcntl_locks,
            coherence: coherence.clone(),
            router: router.clone(),
            privileges: privileges.clone(),
        }
    }

    pub fn open(
        self: &Arc<Self>,
        request: &Request,
        node: INodeNo,
        mode: OpenMode,
        Pending { reply, wait }: Pending<ReplyOpen>,
    ) {
        if mode.clear_privileges {
            self.privileges.clear_foreign_setgid(request, node);
        }
        let send = |reply: ReplyOpen, (handle, flags)| reply.opened(handle, flags);
        let found =
            self.nodes.at(node, libc::EISDIR).and_then(|at| Ok((at, self.engine.stat(at)?)));
        let stat = match found {
            Ok((At::Live(_), stat)) => stat,
            Ok(_) if mode.changes() => {
                return self.replies.answer(Operation::Open, reply, Err(Errno::READ_ONLY), send);
            }
            other => {
                // A new file whose writer was killed has gone, and its name may be taken again.
                if let Ok(inode) = self.nodes.live(node) {
                    let (thread, node) = (request.pid(), Some(node));
                    self.retries.expect(Retry {
                        thread,
                        inode,
                        node,
                        mode,
                        may_find_another: true,
                    });
                }
                let opened = other.map(|_| self.handles.add_in_snapshot());
                return self.replies.answer(Operation::Open, reply, opened, send);
            }
        };
        let (thread, inode, is_whole) = (request.pid(), stat.inode, stat.is_whole);
        let open = Placed { thread, inode, node, is_whole, mode };
        let opened = match is_whole {
            true => self.open_whole(request, open, &stat),
            false => {
                if self.retries.end(thread).is_some() {
                    self.router.leave_abandoned(None);
                }
                // A rollback may give it another edition first.
                self.open_on(open, |_| {
                    Some(Through { window: own_window(node), expecting: stat.edition })
                })
            }
        };
        let this = self.clone();
        let answer = move |opened: Result<(FileHandle, FopenFlags)>| {
            this.replies.answer(Operation::Open, reply, opened, send);
            opened
                .into_iter()
                .filter(|_| wait.was_given_up())
                .for_each(|(handle, _)| this.release(handle));
        };
        match opened {
            Ok((handle, flags)) => {
                let change = mode.truncate.then(|| Change::all(node, Some(handle)));
                self.coherence.tell_other_nodes(inode, change, move || answer(Ok((handle, flags))));
            }
            Err(Errno::STALE) => {
                let may_find_another = stat.links == 0;
                self.retries.expect(Retry {
                    thread,
                    inode,
                    node: Some(node),
                    mode,
                    may_find_another,
                });
                self.kernel.drop_attributes(node);
                // Stores that a mapping has made so far belong to the version that is being replaced.
                match mode.truncate {
                    true => self
                        .coherence
                        .flush_mappings(inode, Patience::Long, move || answer(Err(Errno::STALE))),
                    false => answer(Err(Errno::STALE)),
                }
            }
            failed => answer(failed),
        }
    }

    /// ESTALE sends the open back, to come again on another node.
    fn open_whole(
        &self,
        request: &Request,
        mut open: Placed,
        stat: &Stat,
    ) -> Result<(FileHandle, FopenFlags)> {
        let Placed { thread, inode, node, mode, .. } = open;
        let arrival = self.retries.arrive(thread, node, mode);
        self.router.leave_abandoned(None);
        if mode.changes() {
            self.router.await_closed_writers(request, inode);
        }
        let has_reader =
            |file: &mut FileNodes| file.writers_node().is_some_and(|it| it.has(Class::Read));
        if mode.truncate
            && !self.keeps_fcntl_locks
            && self.routes.peek(inode, has_reader) == Some(true)
        {
            // A reader there would make this a change in place, and its close is never seen.
            self.arrivals.await_earlier_releases(request);
        }
        let verified = if mode.truncate { Ok(()) } else { self.engine.verify_at_first_open(inode) };
        // Where no rewrite will part them, all share one node, and with it the kernel's locks.
        let is_astray = |file: &mut FileNodes| {
            !(stat.takes_rewrites || self.keeps_fcntl_locks)
                && file.is_used_elsewhere(node, stat.edition.unwrap_or_default())
        };
        match arrival {
            Arrival::First | Arrival::Unnamed
                if self.routes.peek(inode, is_astray) == Some(true) =>
            {
                Err(Errno::STALE)
            }
            Arrival::First => {
                let class = if stat.takes_rewrites { Class::of(mode) } else { Class::ReadWrite };
                verified.and_then(|()| self.open_at_first_try(open, class))
            }
            Arrival::Landed(landing, first) => {
                open.mode.create = first.create || mode.changes();
                // The pin must not be taken for a reader of the rewrite.
                let mut pin = landing.pin;
                if let Some(on_the_node) = pin.filter(|_| mode.changes()) {
                    pin = self.router.pin_apart(inode).ok();
                    self.engine.release(on_the_node);
                }
                let opened = verified.and_then(|()| self.open_landed(open));
                self.router.leave(Landing { pin, ..landing });
                opened
            }
            Arrival::Unnamed => verified.and_then(|()| self.open_unnamed(open)),
        }
    }

    fn open_at_first_try(&self, open: Placed, class: Class) -> Result<(FileHandle, FopenFlags)> {
        let Placed { thread, inode, node, mode, .. } = open;
        let is_apart =
            self.routes.peek(inode, |file| file.node(node).is_some_and(|it| it.is_apart()));
        let own =
            (is_apart == Some(true)).then(|| self.router.own_rewrite(thread, inode)).flatten();
        match own.filter(|own| own.node == node && own.is_readable && mode.read && !mode.truncate) {
            Some(own) => {
                self.open_on(open, |_| Some(Through { window: own.window, expecting: None }))
            }
            None => self.open_on(open, |file| {
                let edition = file.admits(node, class, !self.keeps_fcntl_locks)?;
                Some(Through { window: file.enter(node).window(), expecting: Some(edition) })
            }),
        }
    }

    fn open_landed(&self, mut open: Placed) -> Result<(FileHandle, FopenFlags)> {
        let Placed { thread, inode, node, mode, .. } = open;
        let is_unseen = thread == UNSEEN;
        // Writers that must share a node cannot take it from readers, so the file changes under those.
        open.mode.in_place = self
            .routes
            .with(inode, |file| file.enter(node).handles().any(|seat| seat.class == Class::Read));
        let may_rewrite = mode.truncate && mode.write && !mode.append && !open.mode.in_place;
        self.open_on(open, |file| {
            let is_mappable_elsewhere = file.is_mappable_elsewhere(Some(node));
            let node = file.enter(node);
            // An unseen thread's landing may have been meant for another kind of open.
            let is_astray = match node.handles().next() {
                _ if !is_unseen || !self.keeps_fcntl_locks => false,
                Some(_) => mode.truncate,
                None => {
                    Class::of(mode) == Class::ReadWrite && !mode.truncate && is_mappable_elsewhere
                }
            };
            let window = match may_rewrite && !self.keeps_fcntl_locks {
                true => WindowId(fresh_alias().0),
                false => node.window_on_the_file(),
            };
            (!is_astray).then_some(Through { window, expecting: None })
        })
    }

    /// There is no other node to send it to, so those who are on this one go along with it.
    fn open_unnamed(&self, open: Placed) -> Result<(FileHandle, FopenFlags)> {
        let Placed { thread, inode, node, .. } = open;
        let (window, has_others) = self.routes.with(inode, |file| {
            file.note_move();
            let node = file.enter(node);
            (node.window(), !node.seats.is_empty() && !node.is_apart())
        });
        // For an unseen thread this is only a guess, which must cost no one their version.
        if thread == UNSEEN && has_others {
            return Err(Errno::STALE);
        }
        self.engine.follow(inode, window);
        self.open_on(open, |_| Some(Through { window, expecting: None }))
    }

    /// Takes a seat on the node, if `admit` gives a window, and then opens the file.
    fn open_on(
        &self,
        mut open: Placed,
        admit: impl FnOnce(&mut FileNodes) -> Option<Through>,
    ) -> Result<(FileHandle, FopenFlags)> {
        let Placed { inode, node, .. } = open;
        let seated = self.routes.with(inode, |file| {
            let through = admit(file)?;
            let may_rewrite = open.is_whole && open.mode.truncate && through.expecting.is_none();
            let seat = Seat::new(Class::of(open.mode), through.window, may_rewrite);
            file.enter(node).seats.push(seat);
            Some((through, seat))
        });
        let seat;
        (open.mode.through, seat) = seated.ok_or(Errno::STALE)?;
        let opened = self.engine.open_file(inode, open.mode);
        let opened =
            opened.inspect_err(|_| _ = self.routes.with(inode, |it| it.unseat(node, seat.id)))?;
        Ok(self.add_handle(open, seat, opened))
    }

    /// Records a new handle, and returns how the kernel is to treat it.
    fn add_handle(&self, open: Placed, seat: Seat, opened: Opened) -> (FileHandle, FopenFlags) {
        let Placed { thread, inode, node, is_whole, mode } = open;
        let (is_direct, keeps_pages) = self.routes.with(inode, |file| {
            let node = file.enter(node);
            // The page cache serves one version. Others on the node go past it, and cannot be mapped.
            let others = || node.handles().filter(|it| is_whole && it.window != seat.window);
            let (is_shared_apart, is_cache_taken) =
                (others().next().is_some(), others().any(|it| !it.is_direct));
            let has_mappable_peer =
                node.handles().any(|it| it.class == Class::ReadWrite && it.window == seat.window);
            // A file that is only being filled gains nothing from a second copy in the page cache.
            let is_filling = (mode.truncate || opened.was_empty) && !node.was_cached;
            let is_direct = is_cache_taken
                || seat.class.only_writes() && (is_filling || is_whole && !has_mappable_peer);
            // A rewrite may have been published since the lookup. The window then keeps the version
            // that the node has, and the opens that are still on their way here must get it too.
            let sees_a_rewrite = opened.is_rewrite
                || opened.edition.is_none()
                    && node.handles().any(|it| it.is_apart && it.window == seat.window);
            if let Some(seat) = node.seats.iter_mut().rfind(|it| it.id == seat.id) {
                (seat.handle, seat.is_direct) = (Some(opened.handle), is_direct);
                seat.is_apart = sees_a_rewrite;
            }
            // The kernel drops no pages for a direct handle, so the mark is left for the next one.
            node.has_stale_pages |= is_direct && !mode.truncate && !opened.was_empty;
            node.has_stale_pages |= opened.follows_rollback;
            let keeps_pages = is_direct || !std::mem::take(&mut node.has_stale_pages);
            node.was_cached |= !is_direct;
            node.was_shared |= is_shared_apart;
            if opened.is_rewrite {
                node.edition = None;
            }
            if is_shared_apart || opened.edition.is_some() && node.edition != opened.edition {
                file.note_move();
            }
            (is_direct, keeps_pages)
        });
        if opened.follows_rollback {
            self.kernel.drop_attributes(node);
        }
        let handle = FileHandle(opened.handle.0);
        let record =
            OpenHandle::new(thread, (inode, node, seat.id), mode, opened, (is_whole, is_direct));
        let mut flags = self.handles.add(handle, record);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_pages);
        (handle, flags)
    }

    pub fn create(
        self: &Arc<Self>,
        request: &Request,
        (folder, name): (INodeNo, Option<&[u8]>),
        creator: Creator,
        (mode, exclusive): (OpenMode, bool),
        reply: Pending<ReplyCreate>,
    ) {
        let (thread, folder) = match self.nodes.live(folder) {
            Ok(folder) => (request.pid(), folder),
            Err(errno) => return reply.fail(errno),
        };
        let retry = self.retries.end(thread);
        // The kernel holds the folder's lock, so no one else can take the name in between.
        let taken = name
            .filter(|_| !exclusive)
            .and_then(|it| self.engine.lookup(At::Live(folder), it).ok());
        if let Some(stat) = taken {
            let opened = self.open_hidden(thread, stat, OpenMode { create: true, ..mode }, retry);
            let opened = opened.inspect_err(|_| self.engine.forget([(stat.inode, 1)]));
            return self.replies.answer(
                Operation::Create,
                reply.reply,
                opened,
                |reply, (node, stat, (handle, flags))| {
                    reply.created(
                        &Duration::ZERO,
                        &file_attr(node, &stat),
                        GENERATION,
                        handle,
                        flags,
                    );
                },
            );
        }
        let (this, wait) = (self.clone(), reply.wait.clone());
        let maker = self.engine.has_history().then(|| self.processes.process_of(thread)).flatten();
        let send = move |reply: ReplyCreate, (stat, opened): (Stat, Opened)| {
            maker.into_iter().for_each(|process| this.engine.note_maker(stat.inode, process));
            let (inode, node, is_whole) = (stat.inode, plain(stat.inode), stat.is_whole);
            let seat = Seat::new(Class::of(mode), own_window(node), opened.is_rewrite);
            this.routes.with(inode, |file| {
                file.hand_out(node);
                file.enter(node).edition = opened.edition;
                file.enter(node).seats.push(seat);
            });
            let mode = OpenMode { truncate: false, ..mode };
            let (handle, flags) =
                this.add_handle(Placed { thread, inode, node, is_whole, mode }, seat, opened);
            let name_ttl = if is_whole { Duration::ZERO } else { TTL };
            reply.created_with_ttls(
                &TTL,
                &name_ttl,
                &file_attr(node, &stat),
                GENERATION,
                handle,
                flags,
            );
            if wait.was_given_up() {
                this.release(handle);
                this.engine.forget(this.router.forget_node(node, 1).map(|inode| (inode, 1)));
            }
        };
        self.engine.on_behalf_of(reply.wait.caller()).create_file(
            (folder, name),
            creator,
            mode,
            self.replies.later(Operation::Create, reply, send),
        );
    }

    /// For a CREATE of a name that is taken, though the kernel's lookup did not find it. The kernel
    /// has checked no permission on that file, so it is sent back to open it in the usual way.
    fn open_hidden(
        &self,
        thread: u32,
        stat: Stat,
        mode: OpenMode,
        retry: Option<Retry>,
    ) -> Result<(INodeNo, Stat, (FileHandle, FopenFlags))> {
        let inode = stat.inode;
        // This is the second try. The first was an OPEN, which the kernel did check.
        if retry.is_some_and(|it| it.inode == inode && it.node.is_some() && !it.mode.changes())
            && !mode.changes()
        {
            let edition = stat.edition.unwrap_or_default();
            let found =
                self.router.hand_out(stat, |file| Some(file.pick(edition, Some(Class::Read)).id));
            let found = found.ok_or(Errno::IO)?;
            let open = Placed { thread, inode, node: found.node, is_whole: true, mode };
            let opened = self.open_on(open, |file| {
                Some(Through {
                    window: file.enter(found.node).window_on_the_file(),
                    expecting: None,
                })
            });
            let opened = opened.inspect_err(|_| _ = self.router.forget_node(found.node, 1));
            return Ok((found.node, stat, opened?));
        }
        self.retries.expect(Retry { thread, inode, node: None, mode, may_find_another: false });
        Err(Errno::STALE)
    }

    pub fn release(self: &Arc<Self>, handle: FileHandle) {
        let open = self
            .handles
            .with_handle(handle, |it| (it.inode, it.node, it.seat, it.writers.is_doomed));
        let Some((inode, node, seat, is_doomed)) = open else { return };
        if is_doomed {
            self.engine.abandon(HandleId(handle.0), drop);
        }
        let edition = self.engine.release(HandleId(handle.0));
        self.routes.with(inode, |file| {
            let was_shared = file.enter(node).was_shared;
            let was_apart = file.unseat(node, seat).is_some_and(|seat| seat.is_apart);
            let node = file.enter(node);
            if was_apart || was_shared {
                // A node that had only the rewrite has followed it to the file as it is now.
                node.edition = edition.filter(|_| node.seats.is_empty() && !was_shared);
                file.note_move();
            }
        });
        self.handles.remove(handle);
        self.coherence.tell_other_nodes(inode, None, || ());
    }

    /// The kernel drops the releases that it has not sent when it unmounts.
    pub fn release_closed(self: &Arc<Self>) {
        self.handles.closed().into_iter().for_each(|handle| self.release(handle));
    }
}
