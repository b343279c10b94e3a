//! Choosing the node for a regular file whose name has been found.
//!
//! The names of whole files are never cached, so each open of one follows a lookup of its own.

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileHandle, INodeNo, Request};
use keelfs_fs::engine::{
    At, Edition, Engine, Errno, HandleId, InodeId, OpenMode, Result, Stat, Through, WindowId,
};

use crate::fuse::common::Common;
use crate::fuse::kernel::Kernel;
use crate::fuse::processes::Processes;
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::handles::{Handles, through};
use crate::fuse::tables::nodes::{Nodes, fresh_alias, own_window, plain};
use crate::fuse::tables::retries::{Landing, Retries, Retry, UNSEEN};
use crate::fuse::tables::routes::{Class, FileNodes, Node, Routes, Seat};
use crate::fuse::terms::TTL;

/// A node that has been counted as given to the kernel, with what it shows.
pub struct Found {
    pub node: INodeNo,
    pub stat: Stat,
    pub attr_ttl: Duration,
}

/// A handle through which the caller's own process is rewriting a file.
#[derive(Clone, Copy)]
pub struct OwnRewrite {
    pub handle: FileHandle,
    pub node: INodeNo,
    pub window: WindowId,
    /// Whether the process gets the draft when it reads the file by its name.
    pub is_readable: bool,
}

pub struct Router {
    engine: Engine,
    kernel: Kernel,
    nodes: Arc<Nodes>,
    routes: Arc<Routes>,
    retries: Arc<Retries>,
    handles: Arc<Handles>,
    processes: Arc<Processes>,
    arrivals: Arc<Arrivals>,
    keeps_fcntl_locks: bool,
}

impl Router {
    pub fn new(common: &Common) -> Self {
        let Common {
            engine,
            kernel,
            nodes,
            routes,
            retries,
            handles,
            processes,
            arrivals,
            keeps_fcntl_locks,
            ..
        } = common.clone();
        Self {
            engine,
            kernel,
            nodes,
            routes,
            retries,
            handles,
            processes,
            arrivals,
            keeps_fcntl_locks,
        }
    }

    /// The newest rewrite of a file that `thread`'s process opened or has written through.
    pub fn own_rewrite(&self, thread: u32, inode: InodeId) -> Option<OwnRewrite> {
        let seats = self.routes.peek(inode, |file| {
            let seats =
                file.nodes().flat_map(|node| node.seats.iter().map(|seat| (node.id, *seat)));
            seats.filter(|(_, seat)| seat.is_apart && seat.class != Class::Read).collect::<Vec<_>>()
        })?;
        let rewrites = seats.into_iter().filter_map(|(node, seat)| {
            let handle = FileHandle(seat.handle.filter(|it| self.engine.is_rewriting(*it))?.0);
            let threads = self
                .handles
                .with_handle(handle, |open| open.is_rewrite.then(|| open.threads()))??;
            let is_readable = seat.class == Class::ReadWrite && thread != UNSEEN;
            Some((OwnRewrite { handle, node, window: seat.window, is_readable }, threads))
        });
        let rewrites: Vec<_> = rewrites.collect();
        let newest = |is_own: &dyn Fn(u32) -> bool| {
            let own = rewrites.iter().filter(|(_, threads)| threads.iter().any(|it| is_own(*it)));
            own.map(|(rewrite, _)| *rewrite).max_by_key(|rewrite| rewrite.handle.0)
        };
        newest(&|other| other == thread).or_else(|| {
            let process = (!rewrites.is_empty()).then(|| self.processes.process_of(thread))??;
            newest(&|other| self.processes.process_of(other) == Some(process))
        })
    }

    /// What a request that names no handle sees of a file, and how long the kernel may cache that.
    pub fn shown_on(&self, thread: u32, node: INodeNo, inode: InodeId) -> (At, Duration) {
        let known = self.routes.peek(inode, |file| {
            let shown = file.node(node).map(|it| (it.window(), it.was_shared));
            (shown, file.may_cache_attributes(node))
        });
        let (shown, may_cache) = known.unwrap_or((None, node == plain(inode)));
        let (mut window, is_shared) = shown.unwrap_or((own_window(node), false));
        if is_shared {
            let own = self.own_rewrite(thread, inode).filter(|own| own.node == node);
            let on_the_file = || {
                self.routes.peek(inode, |file| {
                    file.node(node)?.handles().rfind(|seat| !seat.is_apart).map(|seat| seat.window)
                })
            };
            window =
                own.map(|own| own.window).or_else(|| on_the_file().flatten()).unwrap_or(window);
        }
        (At::Window(inode, window), if may_cache { TTL } else { Duration::ZERO })
    }

    /// `stat` is what the engine found, and holds for the kernel.
    pub fn find_node(&self, thread: u32, stat: Stat) -> Result<Found> {
        let (inode, edition) = (stat.inode, stat.edition.unwrap_or_default());
        // A file that a rollback replaced is an ordinary one again once the kernel has forgotten it.
        let retry = self.retries.look_up(thread, inode).filter(|_| stat.is_whole);
        let is_usual = retry.is_none() && !stat.is_being_rewritten && !stat.is_hidden;
        if is_usual && self.routes.hand_out_if_untouched(inode, edition) {
            return Ok(Found { node: plain(inode), stat, attr_ttl: TTL });
        }
        let own = stat.is_being_rewritten.then(|| self.own_rewrite(thread, inode)).flatten();
        let reads = |retry: Retry| retry.mode.read && !retry.mode.truncate;
        let own = own.filter(|own| match retry {
            Some(retry) => own.is_readable && reads(retry),
            None => own.is_readable || stat.is_hidden,
        });
        if let Some(own) = own
            && let Ok(draft) = self.engine.stat(through(own.handle))
            && let Some(found) = self.hand_out(draft, |file| file.node(own.node).map(|it| it.id))
        {
            return Ok(found);
        }
        match retry {
            Some(retry) if !stat.is_hidden || retry.mode.create || retry.mode.changes() => {
                self.land(retry, stat)
            }
            _ if stat.is_hidden => Err(Errno::NOT_FOUND),
            _ => self.hand_out(stat, |file| Some(file.pick(edition, None).id)).ok_or(Errno::IO),
        }
    }

    /// Counts the node that `choose` gives as handed to the kernel.
    pub fn hand_out(
        &self,
        stat: Stat,
        choose: impl FnOnce(&mut FileNodes) -> Option<INodeNo>,
    ) -> Option<Found> {
        let (node, may_cache, is_second) = self.routes.with(stat.inode, |file| {
            let before = file.nodes().count();
            let node = choose(file)?;
            file.hand_out(node);
            Some((node, file.may_cache_attributes(node), before == 1 && file.nodes().count() == 2))
        })?;
        self.nodes.hand_out(node, stat.inode);
        if is_second {
            // From now on its attributes can change through the other node.
            self.kernel.drop_attributes(plain(stat.inode));
        }
        Some(Found { node, stat, attr_ttl: if may_cache { TTL } else { Duration::ZERO } })
    }

    /// Gives a retry the node that its open needs, and holds a seat there.
    fn land(&self, retry: Retry, mut stat: Stat) -> Result<Found> {
        let (thread, inode) = (retry.thread, stat.inode);
        let earlier =
            self.retries.landing_of(thread, inode).filter(|it| it.edition == stat.edition);
        if let Some(Landing { node, .. }) = earlier
            && let Ok(shown) = self.engine.stat(self.shown_on(thread, node, inode).0)
            && let Some(found) = self.hand_out(shown, |file| file.node(node).map(|it| it.id))
        {
            return Ok(found);
        }
        loop {
            let edition = stat.edition.unwrap_or_default();
            let (node, Seat { id: seat, window, .. }) = self.routes.with(inode, |file| {
                let node = match stat.takes_rewrites {
                    true => self.landing_node(file, edition, retry, retry.inode == inode),
                    false => file.pick(edition, Some(Class::ReadWrite)),
                };
                // A node that shows nothing yet is kept from all others until the open has come.
                let seat = Seat::new(Class::of(retry.mode), node.window(), node.edition.is_none());
                node.seats.push(seat);
                (node.id, seat)
            });
            // A reader must get the version whose size this lookup gives the kernel. A writer needs only
            // the file, which goes with its last handle while it is unpublished.
            let may_read = !retry.mode.changes() || thread == UNSEEN && self.keeps_fcntl_locks;
            let pin = match may_read {
                true => Some(self.pin(inode, Through { window, expecting: stat.edition })),
                false => (!stat.is_published).then(|| self.pin_apart(inode)),
            };
            let pin = pin.transpose();
            let landing = |pin| Landing { thread, inode, node, seat, edition: stat.edition, pin };
            match pin {
                Ok(pin) => {
                    // Where writers share a node, it may show a rewrite.
                    let shown = self.engine.stat(At::Window(inode, window)).unwrap_or(stat);
                    let found = self.hand_out(shown, |_| Some(node)).ok_or(Errno::IO);
                    self.retries.land(landing(pin));
                    return found;
                }
                Err(_) => {
                    // A rewrite was published meanwhile, or the node keeps an older version.
                    self.leave(landing(None));
                    self.routes.with(inode, |file| file.enter(node).edition = None);
                    stat = self.engine.stat(At::Live(inode)).map_err(|_| Errno::NOT_FOUND)?;
                }
            }
        }
    }

    fn pin(&self, inode: InodeId, through: Through) -> Result<HandleId> {
        let mode =
            OpenMode { read: true, create: true, no_atime: true, through, ..OpenMode::default() };
        self.engine.open_file(inode, mode).map(|opened| opened.handle)
    }

    /// A handle that keeps a file in being, and is on no node.
    pub fn pin_apart(&self, inode: InodeId) -> Result<HandleId> {
        self.pin(inode, Through { window: WindowId(fresh_alias().0), expecting: None })
    }

    /// `is_own` says that the retry was sent back from this very file.
    fn landing_node<'a>(
        &self,
        file: &'a mut FileNodes,
        edition: Edition,
        retry: Retry,
        is_own: bool,
    ) -> &'a mut Node {
        let Retry { thread, mode, .. } = retry;
        let writers = file.writers_node().map(|node| node.id).filter(|_| !self.keeps_fcntl_locks);
        let is_mappable = file.is_mappable_elsewhere(None);
        match writers {
            Some(node) if mode.write => file.enter(node),
            // An unseen thread may want anything, and a node of its own serves all but a mapping.
            _ if thread == UNSEEN && is_mappable && !(mode.truncate && is_own) => {
                file.pick(edition, None)
            }
            _ if thread == UNSEEN || mode.truncate && !(mode.append && mode.write) => {
                file.unused(None)
            }
            _ => file.pick(edition, Some(Class::of(mode))),
        }
    }

    /// Gives up a landing's seat and its version.
    pub fn leave(&self, landing: Landing) {
        self.routes.with(landing.inode, |file| file.unseat(landing.node, landing.seat));
        landing.pin.into_iter().for_each(|pin| _ = self.engine.release(pin));
    }

    pub fn leave_abandoned(&self, forgotten: Option<INodeNo>) {
        self.retries.take_abandoned(forgotten).into_iter().for_each(|landing| self.leave(landing));
    }

    /// `close` does not wait for the release, yet that can change what others see.
    pub fn await_closed_writers(&self, request: &Request, inode: InodeId) {
        self.await_closed_writers_but(request, inode, None);
    }

    /// The same, for a request through the handle `own`, whose release cannot come before it.
    pub fn await_closed_writers_but(
        &self,
        request: &Request,
        inode: InodeId,
        own: Option<FileHandle>,
    ) {
        let writers = self.routes.peek(inode, |file| {
            let seats =
                file.nodes().flat_map(|node| &node.seats).filter(|it| it.class != Class::Read);
            seats.filter_map(|seat| seat.handle).collect::<Vec<_>>()
        });
        let is_closed = |it: &HandleId| {
            let handle = FileHandle(it.0);
            Some(handle) != own
                && self.handles.with_handle(handle, |open| open.is_closed) == Some(true)
        };
        let closed: Vec<_> = writers.into_iter().flatten().filter(is_closed).collect();
        if !closed.is_empty() {
            self.arrivals.await_releases_while(request, || closed.iter().any(is_closed));
        }
        self.engine.await_released(inode);
    }

    /// Returns the live inode that the lookups held.
    pub fn forget_node(&self, node: INodeNo, lookups: u64) -> Option<InodeId> {
        let inode = self.nodes.forget(node, lookups)?;
        if self.routes.forget(inode, node, lookups) {
            self.leave_abandoned(Some(node));
        }
        Some(inode)
    }

    /// The folder of snapshots is made up. Whoever may enter the top folder may enter it.
    pub fn snapshots_stat(&self) -> Result<Stat> {
        let mut stat = self.engine.stat(At::Live(InodeId::ROOT))?;
        stat.attributes.mode &= 0o555;
        Ok(Stat { links: 1, ..stat })
    }
}
