//! What each node of a file must be told of a change, and in what order.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use fuser::INodeNo;
use keelfs_fs::engine::{At, Edition, InodeId};

use super::{Change, Coherence, EVERYTHING};
use crate::fuse::kernel::Pages;
use crate::fuse::tables::handles::through;
use crate::fuse::tables::routes::{Class, FileNodes, Node, SeatId, page_at};

/// What one node must be told.
pub struct Refresh {
    node: INodeNo,
    edition: Edition,
    range: Range<u64>,
    /// If not, it only brings the node to `edition`.
    shows_a_change: bool,
    /// The last byte of the node's own write.
    locked_page: Option<u64>,
    /// A size up to which the node needs no raising.
    reaches: u64,
    /// Set once nothing is left but what may wait for the locked page.
    is_nearly_done: AtomicBool,
}

fn is_on_the_file(node: &Node) -> bool {
    node.seats.iter().any(|seat| !seat.is_apart)
}

impl Refresh {
    /// Each notice counts as a change to the node, and the kernel takes no size from a short read that
    /// began before a change. So all notices must be out before the request that this is for is answered.
    ///
    /// Gives `None` if it turned out to be needless.
    pub fn carry_out(&self, coherence: &Coherence, inode: InodeId, pages: &Pages) -> Option<()> {
        // This is asked before each notice. While one waited for a write's page, that write may have
        // refreshed the node by itself.
        let pages = || (!self.is_needless(coherence, inode)).then_some(pages);
        let Self { node, range: Range { start, end }, .. } = *self;
        // The request is answered anyway if this waits for its page, so that one comes last.
        let locked = self.locked_page.map_or(0..0, page_at);
        let drop_unlocked_from = |start: u64| {
            pages()?.drop(node, start..end.min(locked.start));
            pages().map(|pages| pages.drop(node, start.max(locked.end)..end))
        };
        let begin = |node: &mut Node| {
            let may_be_stale = node.filled.may_include(locked.start);
            let cut = (end == u64::MAX).then(|| {
                node.unread.note_cut();
                node.filled.begin_cut(start)
            });
            (may_be_stale, cut)
        };
        let (may_be_stale, cut) =
            pages().map(|_| coherence.routes.on_node(inode, node, begin))?.unwrap_or((true, None));
        drop_unlocked_from(start)?;
        let size =
            coherence.size_on(inode, node).filter(|size| self.reaches < *size && *size <= end);
        let size_in_locked_page = size.filter(|size| locked.contains(&(size - 1)));
        if let Some(size) = size.filter(|_| size_in_locked_page.is_none()) {
            pages()?.raise_size(node, size);
            // If the file has shrunk meanwhile, only a short read of its last page tells the kernel.
            drop_unlocked_from(coherence.size_on(inode, node).map_or(0, |it| it.min(size) - 1))?;
        }
        self.is_nearly_done.store(!locked.is_empty(), SeqCst);
        match size_in_locked_page {
            Some(size) => pages()?.raise_size_and_drop(node, size, locked),
            None if may_be_stale => pages()?.drop(node, locked),
            None => {}
        }
        cut.and_then(|cut| coherence.routes.on_node(inode, node, |it| it.filled.finish_cut(cut)));
        self.note_done(coherence, inode);
        Some(())
    }

    /// For a request that waits no longer. A page that its write keeps locked has not been read, so
    /// it holds nothing stale.
    pub fn note_done_if_nearly(&self, coherence: &Coherence, inode: InodeId) {
        if self.is_nearly_done.load(SeqCst) {
            self.note_done(coherence, inode);
        }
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

    fn note_done(&self, coherence: &Coherence, inode: InodeId) {
        coherence.routes.peek(inode, |file| {
            let node = file.nodes_mut().find(|node| node.id == self.node && is_on_the_file(node));
            if let Some(node) = node.filter(|_| self.range == EVERYTHING) {
                node.edition = node.edition.max(Some(self.edition));
            }
        });
    }
}

impl Coherence {
    /// The size of the file as the handles on `node` see it, unless it is empty.
    pub(super) fn size_on(&self, inode: InodeId, node: INodeNo) -> Option<u64> {
        let handles = self.routes.peek(inode, |file| {
            let seats = file.node(node).into_iter().flat_map(Node::handles);
            seats.filter(|seat| !seat.is_apart).filter_map(|seat| seat.handle).collect::<Vec<_>>()
        });
        let stat = |handle| self.engine.stat(At::Handle(handle)).ok();
        let size = handles.into_iter().flatten().rev().find_map(stat)?.size;
        (size > 0).then_some(size)
    }

    /// The one that may wait for the change's own page comes last.
    pub(super) fn plan_refreshes(&self, inode: InodeId, change: Option<Change>) -> Vec<Refresh> {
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
        let refreshes = self.routes.peek(inode, |file| file.nodes_mut().filter_map(plan).collect());
        let mut refreshes: Vec<_> = refreshes.unwrap_or_default();
        refreshes.sort_by_key(|it| it.locked_page.is_some());
        refreshes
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
        // An append that the kernel put too far out shows that it has more than the file's size. No other
        // write shows anything: the kernel raises the size only when the whole call is done.
        let reaches = locked_page.filter(|_| node.edition >= Some(edition)).map_or(0, |it| it + 1);
        let (shows_a_change, is_nearly_done) = (change.is_some(), false.into());
        Some(Refresh {
            node: node.id,
            edition,
            range,
            shows_a_change,
            locked_page,
            reaches,
            is_nearly_done,
        })
    }
}
