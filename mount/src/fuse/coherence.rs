//! Keeping a file's nodes in step. The kernel knows of a change only on the node that it came
//! through, and of a published rewrite on none. The call that made the change is answered once the
//! other nodes have been told.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use fuser::{FileHandle, INodeNo, Request};
use keelfs_fs::engine::{At, Edition, Engine, Event, HandleId, InodeId, Operation, Reply};

use crate::fuse::common::Common;
use crate::fuse::kernel::{Kernel, Pages, Patience};
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::handles::{Handles, through};
use crate::fuse::tables::listings::Listings;
use crate::fuse::tables::nodes::plain;
use crate::fuse::tables::routes::{Class, FileNodes, Node, Routes, SeatId, UnreadPages, page_at};

const EVERYTHING: Range<u64> = 0..u64::MAX;

/// What a request has changed of a file's bytes or size.
#[derive(Clone)]
pub struct Change {
    pub node: INodeNo,
    pub handle: Option<FileHandle>,
    pub range: Range<u64>,
    /// Whether it bypassed its node's page cache.
    pub is_direct: bool,
    /// Whether it went to another offset than the kernel thinks.
    pub is_misplaced: bool,
    /// The offset of a page that the kernel may keep locked until the request is answered.
    pub locked_page: Option<u64>,
}

impl Change {
    pub fn new(node: INodeNo, handle: Option<FileHandle>, range: Range<u64>) -> Self {
        Self { node, handle, range, is_direct: false, is_misplaced: false, locked_page: None }
    }

    pub fn all(node: INodeNo, handle: Option<FileHandle>) -> Self {
        Self::new(node, handle, EVERYTHING)
    }
}

/// What [`Coherence::order_read`] makes of a read.
pub enum ReadOrder {
    Plain,
    ShowsTheEnd(InodeId),
    Refused,
}

/// What one node must be told.
struct Refresh {
    node: INodeNo,
    edition: Edition,
    range: Range<u64>,
    /// If not, it only brings the node to `edition`.
    shows_a_change: bool,
    locked_page: Option<u64>,
    /// Set once nothing is left but what may wait for the locked page.
    is_nearly_done: AtomicBool,
}

fn is_on_the_file(node: &Node) -> bool {
    node.seats.iter().any(|seat| !seat.is_apart)
}

impl Refresh {
    /// A notice makes the kernel pass over a short read that is under way, which may be the one that
    /// gives it the size. So none may follow the answer to the request that this is for.
    ///
    /// Gives `None` if it turned out to be needless.
    fn carry_out(&self, coherence: &Coherence, inode: InodeId, pages: &Pages) -> Option<()> {
        // Any notice may wait for the page of a write, which then does all this by itself.
        let pages = || (!self.is_needless(coherence, inode)).then_some(pages);
        let Self { node, range: Range { start, end }, .. } = *self;
        // The request is answered anyway if this waits for its page, so that one comes last.
        let locked = self.locked_page.map_or(0..0, page_at);
        let drop_unlocked_from = |start: u64| {
            pages()?.drop(node, start..end.min(locked.start));
            pages().map(|pages| pages.drop(node, start.max(locked.end)..end))
        };
        if end == u64::MAX && pages().is_some() {
            coherence.routes.unread_pages(inode, node, UnreadPages::note_cut);
        }
        drop_unlocked_from(start)?;
        let size = coherence.size_on(inode, node).filter(|size| *size <= end);
        let size_in_locked_page = size.filter(|size| locked.contains(&(size - 1)));
        if let Some(size) = size.filter(|_| size_in_locked_page.is_none()) {
            pages()?.raise_size(node, size);
            // If the file has shrunk meanwhile, only a short read of this page tells the kernel.
            drop_unlocked_from(size - 1)?;
        }
        self.is_nearly_done.store(!locked.is_empty(), SeqCst);
        match size_in_locked_page {
            Some(size) => pages()?.raise_size_and_drop(node, size, locked),
            None => pages()?.drop(node, locked),
        }
        self.note_done(coherence, inode)
    }

    fn is_needless(&self, coherence: &Coherence, inode: InodeId) -> bool {
        // The node may have been given to a new rewrite since this was planned.
        let is_taken = |node: &Node| !node.seats.is_empty() && !is_on_the_file(node);
        // Two threads can plan for one publish, and its close waits only for the first.
        let is_done = |node: &Node| !self.shows_a_change && node.edition >= Some(self.edition);
        let is_needless = |file: &mut FileNodes| {
            file.node(self.node).is_some_and(|node| is_taken(node) || is_done(node))
        };
        coherence.routes.peek(inode, is_needless) == Some(true)
    }

    fn note_done(&self, coherence: &Coherence, inode: InodeId) -> Option<()> {
        coherence.routes.peek(inode, |file| {
            let node = file.nodes_mut().find(|node| node.id == self.node && is_on_the_file(node));
            if let Some(node) = node.filter(|_| self.range == EVERYTHING) {
                node.edition = node.edition.max(Some(self.edition));
            }
        })
    }
}

pub struct Coherence {
    engine: Engine,
    kernel: Kernel,
    replies: Replies,
    routes: Arc<Routes>,
    handles: Arc<Handles>,
    listings: Arc<Listings>,
    arrivals: Arc<Arrivals>,
}

impl Coherence {
    pub fn new(common: &Common) -> Self {
        let Common { engine, kernel, replies, routes, handles, listings, arrivals, .. } =
            common.clone();
        Self { engine, kernel, replies, routes, handles, listings, arrivals }
    }

    pub fn tell_kernel(self: &Arc<Self>, event: &Event) {
        match event {
            Event::Reverted { inode } => self.tell_of_reversion(*inode),
            Event::Rewritten { inode } => self.tell_of_rewrite(*inode),
            Event::AttributesChanged { inode } => self.kernel.drop_attributes(plain(*inode)),
            Event::Removed { folder, name } => self.kernel.drop_name_soon(*folder, name.clone()),
            // This comes from a command, whose thread holds nothing and must not return sooner.
            Event::Replaced { folder, name } => self.kernel.drop_name(*folder, name.clone()),
            Event::FolderRemoved { folder } if folder.is_root() => {
                let listed = self.listings.folders().into_iter();
                let within = listed.filter(|it| it.volume() == folder.volume());
                within.for_each(|it| self.kernel.drop_listing_soon(it));
            }
            Event::FolderRemoved { folder } => self.kernel.drop_listing_soon(*folder),
            _ => {}
        }
    }

    /// The size of the file as the handles on `node` see it, unless it is empty.
    fn size_on(&self, inode: InodeId, node: INodeNo) -> Option<u64> {
        let handles = self.routes.peek(inode, |file| {
            let seats = file.node(node).into_iter().flat_map(Node::handles);
            seats.filter(|seat| !seat.is_apart).filter_map(|seat| seat.handle).collect::<Vec<_>>()
        });
        let stat = |handle| self.engine.stat(At::Handle(handle)).ok();
        let size = handles.into_iter().flatten().rev().find_map(stat)?.size;
        (size > 0).then_some(size)
    }

    /// The file has gone back to its published version, whose pages and size no node has.
    fn tell_of_reversion(self: &Arc<Self>, inode: InodeId) {
        let nodes = self.routes.with(inode, |file| {
            file.note_move();
            file.nodes_mut().for_each(|node| node.has_stale_pages = true);
            file.nodes().map(|node| node.id).collect::<Vec<_>>()
        });
        self.kernel.drop_attributes(plain(inode));
        let this = self.clone();
        let work = move |pages: &Pages| {
            for node in nodes {
                this.routes.unread_pages(inode, node, UnreadPages::note_cut);
                pages.drop(node, EVERYTHING);
                if let Some(size) = this.size_on(inode, node) {
                    pages.raise_size(node, size);
                    pages.drop(node, size - 1..u64::MAX);
                }
            }
        };
        self.kernel.on_pages(work, Patience::Long, || ());
    }

    /// The kernel copies a write into its pages before it asks, and keeps them if it is refused.
    pub fn drop_refused_pages(
        &self,
        node: INodeNo,
        range: Range<u64>,
        then: impl FnOnce() + Send + 'static,
    ) {
        self.kernel.on_pages(move |pages| pages.drop(node, range), Patience::Short, then);
    }

    /// Runs `then` once every node shows `change`, and the edition that its handles see.
    pub fn tell_other_nodes(
        self: &Arc<Self>,
        inode: InodeId,
        change: Option<Change>,
        then: impl FnOnce() + Send + 'static,
    ) {
        let Some((is_simple, was_cached)) = self.routes.peek(inode, |file| {
            let own = change.as_ref().and_then(|change| file.node(change.node));
            (file.is_simple(), own.is_some_and(|node| node.was_cached))
        }) else {
            return then();
        };
        if is_simple {
            return match change.filter(|change| change.is_direct && was_cached) {
                Some(Change { node, range, .. }) => {
                    self.kernel.on_pages(
                        move |pages| pages.drop(node, range),
                        Patience::Long,
                        then,
                    );
                }
                None => then(),
            };
        }
        let patience = match change.as_ref().and_then(|change| change.locked_page) {
            Some(_) => Patience::Short,
            None => Patience::Long,
        };
        let mut refreshes = self.plan_refreshes(inode, change);
        if refreshes.is_empty() && !self.kernel.is_dropping_pages() {
            return then();
        }
        refreshes.sort_by_key(|it| it.locked_page.is_some());
        let plan = Arc::new((self.clone(), refreshes));
        let planned = plan.clone();
        let work = move |pages: &Pages| {
            let (this, refreshes) = &*planned;
            refreshes.iter().for_each(|it| _ = it.carry_out(this, inode, pages));
        };
        self.kernel.on_pages(work, patience, move || {
            // A page that a write keeps locked has not been read, so it holds nothing stale.
            let (this, refreshes) = &*plan;
            let done = refreshes.iter().filter(|it| it.is_nearly_done.load(SeqCst));
            done.for_each(|it| _ = it.note_done(this, inode));
            then();
        });
    }

    /// Some of the file's windows show another version than they did.
    fn tell_of_rewrite(self: &Arc<Self>, inode: InodeId) {
        let is_being_written = self.routes.peek(inode, |file| {
            file.note_move();
            file.nodes().any(|node| node.may_lock_a_page)
        });
        // This can come after the close has returned, when a notice could cost a reader the size.
        if !self.gets_new_attributes_anyway(inode) {
            self.kernel.drop_attributes(plain(inode));
        }
        // That write tells the nodes when it ends. Until then its page would hold up all work on pages.
        if is_being_written == Some(false) {
            self.tell_other_nodes(inode, None, || ());
        }
    }

    /// Whether the plain node is in use, and either has the newest version or follows the file to it.
    fn gets_new_attributes_anyway(&self, inode: InodeId) -> bool {
        let in_use = self.routes.peek(inode, |file| {
            let node =
                file.node(plain(inode)).filter(|it| !it.seats.is_empty() && !it.is_apart())?;
            Some((node.has(Class::ReadWrite), node.edition?))
        });
        let newest = || self.engine.stat(At::Live(inode)).ok()?.edition;
        in_use.flatten().is_some_and(|(follows, edition)| follows || Some(edition) == newest())
    }

    fn plan_refreshes(&self, inode: InodeId, change: Option<Change>) -> Vec<Refresh> {
        let edition_at = |at| self.engine.stat(at).ok().and_then(|stat| stat.edition);
        // What goes into a rewrite is no one else's concern.
        let change = change
            .filter(|it| it.handle.is_none_or(|handle| edition_at(through(handle)).is_some()));
        let seats = self.routes.peek(inode, |file| {
            let seats =
                file.nodes().flat_map(|node| node.seats.iter().map(|it| (node.edition, *it)));
            seats.collect::<Vec<_>>()
        });
        // A window that the engine does not have yet, or any more, seems to show the file. That must
        // not move a node to a new edition, since lookups may have given it the size of its old one.
        let mut editions = HashMap::default();
        let on_the_file = seats.into_iter().flatten().filter_map(|(shown, seat)| {
            let edition = match (editions.get(&seat.window), seat.handle) {
                (Some(known), Some(_)) => *known,
                (None, Some(handle)) => {
                    let edition = self.engine.stat(At::Handle(handle)).ok()?.edition;
                    *editions.entry(seat.window).or_insert(edition)
                }
                (_, None) if seat.is_apart => None,
                (_, None) => {
                    edition_at(At::Window(inode, seat.window)).filter(|it| shown == Some(*it))
                }
            };
            Some((seat.id, edition?))
        });
        let on_the_file: HashMap<_, _> = on_the_file.collect();
        let plan = |node: &mut Node| Self::plan_refresh(node, &on_the_file, change.as_ref());
        self.routes
            .peek(inode, |file| file.nodes_mut().filter_map(plan).collect())
            .unwrap_or_default()
    }

    /// `on_the_file` lists the seats that see the file as it is now, with its edition.
    fn plan_refresh(
        node: &mut Node,
        on_the_file: &HashMap<SeatId, Edition>,
        change: Option<&Change>,
    ) -> Option<Refresh> {
        let own = change.filter(|change| change.node == node.id);
        let is_outdated = change.is_some() && own.is_none_or(|change| change.is_misplaced);
        let mut shown = None;
        for seat in &mut node.seats {
            let found = on_the_file.get(&seat.id).copied();
            seat.is_apart &= found.is_none();
            shown = found.or(shown);
        }
        // No one reads through such a node, so it is enough that no lookup leads to it any more.
        let is_unread = node.seats.iter().all(|seat| seat.class == Class::Append);
        if is_unread {
            let is_behind = shown.is_some_and(|edition| node.edition != Some(edition));
            node.edition = node.edition.filter(|_| !is_outdated && !is_behind);
            return None;
        }
        let edition = shown?;
        let range = match change {
            _ if node.edition < Some(edition) => EVERYTHING,
            Some(change) if own.is_some() && change.is_misplaced => EVERYTHING,
            Some(change) if is_outdated || change.is_direct && node.was_cached => {
                change.range.clone()
            }
            _ => return None,
        };
        let locked_page = own.and_then(|change| change.locked_page);
        let (shows_a_change, is_nearly_done) = (change.is_some(), false.into());
        Some(Refresh { node: node.id, edition, range, shows_a_change, locked_page, is_nearly_done })
    }

    /// Has the kernel write back what mappings of the file hold, and then runs `then`.
    pub fn flush_mappings(
        &self,
        inode: InodeId,
        patience: Patience,
        then: impl FnOnce() + Send + 'static,
    ) {
        let mappable = self.routes.peek(inode, |file| {
            let nodes = file.nodes().filter(|node| node.has(Class::ReadWrite) && !node.is_apart());
            nodes.map(|node| node.id).collect::<Vec<_>>()
        });
        match mappable.filter(|nodes| !nodes.is_empty()) {
            Some(nodes) => {
                let work =
                    move |pages: &Pages| nodes.iter().for_each(|it| pages.drop(*it, EVERYTHING));
                self.kernel.on_pages(work, patience, then);
            }
            None => then(),
        }
    }

    /// A node learns that its file has shrunk only from a short read, and heeds only the first of those
    /// that are under way. So one that lies past the end waits for the earlier ones, and is refused if
    /// the read of the last page may still be unfinished.
    pub fn order_read(
        &self,
        request: &Request,
        (node, handle): (INodeNo, FileHandle),
        range: Range<u64>,
        is_o_direct: bool,
    ) -> ReadOrder {
        let open = self.handles.with_handle(handle, |open| {
            open.is_whole.then_some((open.inode, !open.is_direct && !is_o_direct))
        });
        let Some((inode, is_cached)) = open.flatten() else { return ReadOrder::Plain };
        if self.routes.peek(inode, |file| file.is_simple()) != Some(false) {
            return ReadOrder::Plain;
        }
        let size = self.engine.stat(through(handle)).map_or(u64::MAX, |stat| stat.size);
        if range.start <= size {
            if !is_cached || range.end <= size {
                return ReadOrder::Plain;
            }
            self.routes.unread_pages(inode, node, UnreadPages::begin_read_of_the_end);
            return ReadOrder::ShowsTheEnd(inode);
        }
        self.arrivals.await_earlier_reads(request, handle);
        let refuses = |unread: &mut UnreadPages| unread.refuses(range, size);
        let is_refused = is_cached && self.routes.unread_pages(inode, node, refuses) == Some(true);
        if is_refused { ReadOrder::Refused } else { ReadOrder::Plain }
    }

    /// To be called once such a read has been answered.
    pub fn note_end_shown(&self, inode: InodeId, node: INodeNo) {
        self.routes.unread_pages(inode, node, UnreadPages::finish_read_of_the_end);
    }

    /// A writer that takes a lock is about to read what the last holder wrote.
    pub fn follow_for_lock(
        self: &Arc<Self>,
        handle: FileHandle,
        then: impl FnOnce() + Send + 'static,
    ) {
        let writer = self.handles.with_handle(handle, |open| {
            (open.is_whole && open.is_writable).then_some((open.inode, open.node, open.is_rewrite))
        });
        let Some((inode, node, was_rewrite)) = writer.flatten() else { return then() };
        let window = self.routes.peek(inode, |file| {
            let seat =
                file.node(node)?.handles().find(|it| it.handle == Some(HandleId(handle.0)))?;
            // A rewrite follows like any other writer once its draft has been shared.
            (!(file.is_simple() || was_rewrite && seat.is_apart)).then_some(seat.window)
        });
        window.flatten().into_iter().for_each(|window| self.engine.follow(inode, window));
        self.tell_other_nodes(inode, None, then);
    }

    /// As [`Replies::later`], for a request through `handle` that changes the range which `changed`
    /// gives, if any. It is answered once the file's other nodes know.
    pub fn later_on_all_nodes<T, R: Fallible, S>(
        self: &Arc<Self>,
        operation: Operation,
        (handle, reply): (FileHandle, Pending<R>),
        changed: fn(&T) -> Option<Range<u64>>,
        send: S,
    ) -> impl Reply<T> + use<T, R, S>
    where
        T: Send + 'static,
        S: FnOnce(R, T) + Send + 'static,
    {
        let file = self.handles.with_handle(handle, |open| (open.inode, open.node));
        let this = self.clone();
        self.replies.later(operation, reply, move |reply, value: T| match file {
            Some((inode, node)) => {
                let change = changed(&value).map(|range| Change::new(node, Some(handle), range));
                this.tell_other_nodes(inode, change, move || send(reply, value));
            }
            None => send(reply, value),
        })
    }
}
