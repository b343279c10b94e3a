//! Keeping a file's nodes in step. The kernel knows of a change only on the node that it came
//! through, and of a published rewrite on none. The call that made the change is answered once the
//! other nodes have been told.

mod refresh;

use std::ops::Range;
use std::sync::Arc;

use fuser::{FileHandle, INodeNo, Request};
use keelfs_fs::engine::{At, Engine, Event, HandleId, InodeId, Operation, Reply};

use crate::fuse::common::Common;
use crate::fuse::kernel::{Kernel, Pages, Patience};
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::handles::{Handles, through};
use crate::fuse::tables::listings::Listings;
use crate::fuse::tables::nodes::plain;
use crate::fuse::tables::routes::{Class, Node, Routes, page_at};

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
                this.routes.on_node(inode, node, |node| node.unread.note_cut());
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
        let refreshes = self.plan_refreshes(inode, change);
        if refreshes.is_empty() && !self.kernel.is_dropping_pages() {
            return then();
        }
        let plan = Arc::new((self.clone(), refreshes));
        let planned = plan.clone();
        let work = move |pages: &Pages| {
            let (this, refreshes) = &*planned;
            refreshes.iter().for_each(|it| _ = it.carry_out(this, inode, pages));
        };
        self.kernel.on_pages(work, patience, move || {
            let (this, refreshes) = &*plan;
            refreshes.iter().for_each(|it| it.note_done_if_nearly(this, inode));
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

    /// Sees to it that a node learns the size of a file that has shrunk, as `routes/unread.rs` explains.
    pub fn order_read(
        &self,
        request: &Request,
        (node, handle): (INodeNo, FileHandle),
        range: Range<u64>,
        is_o_direct: bool,
    ) -> ReadOrder {
        let open = self.handles.with_handle(handle, |it| (it.inode, it.is_whole, it.is_direct));
        let Some((inode, is_whole, is_direct)) = open else { return ReadOrder::Plain };
        let is_simple = self.routes.peek(inode, |file| {
            file.enter(node).filled.note_filled_up_to(range.end);
            file.is_simple()
        });
        if !is_whole || is_simple != Some(false) {
            return ReadOrder::Plain;
        }
        let is_cached = !is_direct && !is_o_direct;
        let size = self.engine.stat(through(handle)).map_or(u64::MAX, |stat| stat.size);
        if range.start > size {
            self.arrivals.await_earlier_reads(request, handle);
        }
        if !is_cached || range.end <= size {
            return ReadOrder::Plain;
        }
        let order = self.routes.on_node(inode, node, |Node { unread, .. }| {
            if unread.refuses(range.clone(), size) {
                ReadOrder::Refused
            } else if range.start <= size {
                unread.begin_read_of_the_end();
                ReadOrder::ShowsTheEnd(inode)
            } else {
                ReadOrder::Plain
            }
        });
        order.unwrap_or(ReadOrder::Plain)
    }

    /// To be called once a read that shows the end has been answered.
    pub fn note_end_shown(&self, inode: InodeId, node: INodeNo) {
        self.routes.on_node(inode, node, |node| node.unread.finish_read_of_the_end());
    }

    /// Notes a write that came through the page cache. Its answer would make the kernel pass over the
    /// short read of earlier read-ahead, so it waits for the handle's reads, but for those that need the replica.
    pub fn begin_cached_write(
        &self,
        request: &Request,
        (inode, node, handle): (InodeId, INodeNo, FileHandle),
        range: Range<u64>,
        is_whole: bool,
    ) {
        let whole_pages_end = page_at(range.end).start;
        let has_a_whole_page =
            whole_pages_end.checked_sub(1).is_some_and(|it| range.start <= page_at(it).start);
        let is_simple = self.routes.peek(inode, |file| {
            let node = file.enter(node);
            node.may_lock_a_page |= is_whole;
            if has_a_whole_page {
                node.filled.note_filled_up_to(whole_pages_end);
            }
            file.is_simple()
        });
        if is_whole && is_simple == Some(false) {
            self.arrivals.await_earlier_reads(request, handle);
        }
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
