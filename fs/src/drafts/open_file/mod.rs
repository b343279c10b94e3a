//! One file that is in use: its handles, the drafts that they see, and its publishes.
//!
//! A handle sees the file through a **window**, and all handles in one window see the same bytes.
//! A mount has a window for each of the kernel's nodes, since a node has one page cache. A window
//! shows the file as it is now, or else a draft: a rewrite, or a version that its readers keep.

mod handles;
mod rewrites;
mod sharing;

use std::sync::Arc;

use smallvec::SmallVec;

use super::turns::Turns;
use super::{Draft, DraftId, Goal, Role, Sealed, Target};
use crate::access::Readers;
use crate::error::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HandleId(pub u64);

/// Tells a file's windows apart. The caller chooses it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WindowId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Append,
    Write,
}

struct Window {
    id: WindowId,
    /// Absent where it shows the file as it is now.
    shows: Option<DraftId>,
    readers: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// It changes the file as it is now.
    InPlace,
    /// The same, in a draft that was a rewrite. While one such is open, the file is an ordinary one.
    Sharing,
    /// It writes the rewrite that its window shows.
    Rewriting,
    /// A later truncation took all that its rewrite had, so it can still close with success.
    Overtaken,
    /// Its draft was discarded. It must fail, or what it wrote next would pass for the whole file.
    Failed { errno: Errno, was_rewriting: bool },
}

struct Writer {
    handle: HandleId,
    window: WindowId,
    appends: bool,
    has_seen_close: bool,
    standing: Standing,
    /// Whether its window has gone from its discarded rewrite to the file, where others may use it.
    has_lost_its_window: bool,
}

impl Writer {
    fn is_in_place(&self) -> bool {
        matches!(self.standing, Standing::InPlace | Standing::Sharing)
    }

    /// Whether its window is to show no version but its own.
    fn stays_apart(&self) -> bool {
        use Standing::{Failed, Overtaken, Rewriting};
        matches!(self.standing, Rewriting | Overtaken | Failed { was_rewriting: true, .. })
    }
}

pub(crate) struct OpenFile<W> {
    windows: SmallVec<[Window; 1]>,
    writers: SmallVec<[Writer; 1]>,
    drafts: SmallVec<[Draft; 1]>,
    turns: Turns<W>,
    /// The rewrite that the file, as it is now, came from.
    origin: Option<DraftId>,
    /// Each rewrite that has been written to, and the newest rewrite there was at its last write.
    written: Vec<(DraftId, DraftId)>,
    newest_rewrite: Option<DraftId>,
    /// The newest rewrite whose truncation came before something that has been published.
    outdone_through: Option<DraftId>,
    is_hidden: bool,
    /// The path that it had while it was hidden, if someone who could not see it removed it.
    removed_from: Option<Arc<[u8]>>,
    /// Who could read the published version when a draft emptied the file.
    last_readers: Option<Box<Readers>>,
    has_had_several_windows: bool,
    /// What its drafts add to its volume's use.
    charged_bytes: u64,
    charged_extents: u64,
}

impl<W> Default for OpenFile<W> {
    fn default() -> Self {
        Self {
            windows: SmallVec::new(),
            writers: SmallVec::new(),
            drafts: SmallVec::new(),
            turns: Turns::default(),
            origin: None,
            outdone_through: None,
            written: Vec::new(),
            newest_rewrite: None,
            is_hidden: false,
            removed_from: None,
            last_readers: None,
            has_had_several_windows: false,
            charged_bytes: 0,
            charged_extents: 0,
        }
    }
}

impl<W> OpenFile<W> {
    pub(crate) fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.drafts.iter()
    }

    pub(crate) fn draft(&self, id: DraftId) -> Option<&Draft> {
        self.drafts.iter().find(|draft| draft.id() == id)
    }

    pub(crate) fn draft_mut(&mut self, id: DraftId) -> Option<&mut Draft> {
        self.drafts.iter_mut().find(|draft| draft.id() == id)
    }

    pub(crate) fn shared(&self) -> Option<&Draft> {
        self.drafts.iter().find(|draft| draft.role() == Role::Shared)
    }

    /// The oldest first.
    pub(crate) fn rewrites(&self) -> impl Iterator<Item = &Draft> {
        self.drafts.iter().filter(|draft| draft.role() == Role::Rewrite)
    }

    pub(crate) fn draft_for(&self, target: Target) -> Option<&Draft> {
        match target {
            Target::Shared => self.shared(),
            Target::Rewrite(id) => self.draft(id),
        }
    }

    fn window(&self, id: WindowId) -> Option<&Window> {
        self.windows.iter().find(|window| window.id == id)
    }

    /// The draft that a window shows in place of the file as it is now.
    pub(crate) fn shown_apart(&self, window: WindowId) -> Option<&Draft> {
        self.draft(self.window(window)?.shows?)
    }

    pub(crate) fn has_windows_on_the_file(&self) -> bool {
        self.windows.iter().any(|window| window.shows.is_none())
    }

    /// If so, one window cannot know where the file ends.
    pub(crate) fn has_had_several_windows(&self) -> bool {
        self.has_had_several_windows
    }

    /// Whether a rewrite is creating it, so that its name does not show yet.
    pub(crate) fn is_hidden(&self) -> bool {
        self.is_hidden
    }

    pub(crate) fn removed_from(&self) -> Option<&Arc<[u8]>> {
        self.removed_from.as_ref()
    }

    pub(crate) fn note_removed_unseen(&mut self, path: Arc<[u8]>) {
        self.removed_from = Some(path);
    }

    pub(crate) fn is_ordinary(&self) -> bool {
        self.writers.iter().any(|writer| writer.standing == Standing::Sharing)
    }

    /// Whether someone may still change it, or a change is on its way to being published.
    pub(crate) fn is_being_written(&self) -> bool {
        !self.writers.is_empty() || self.drafts.iter().any(|draft| draft.role() != Role::Kept)
    }

    pub(super) fn is_unused(&self) -> bool {
        self.windows.is_empty() && self.drafts.is_empty() && self.turns.pending().next().is_none()
    }

    /// Counts what its drafts add to a version of `published_bytes`. Returns the old count and the new.
    pub(crate) fn recharge(&mut self, published_bytes: u64) -> (u64, u64) {
        let charge = |draft: &Draft| match draft.contents().covered_bytes() {
            _ if draft.is_clean() => 0,
            bytes if self.replaces_all(draft) && draft.role() == Role::Rewrite => bytes,
            bytes => bytes.saturating_sub(published_bytes),
        };
        let after = self.drafts.iter().map(charge).fold(0, u64::saturating_add);
        (std::mem::replace(&mut self.charged_bytes, after), after)
    }

    /// Counts the extents that its drafts may add. A range can split an old extent, and so add two.
    /// Returns the old count and the new.
    pub(crate) fn recount_extents(&mut self) -> (u64, u64) {
        let changed = self.drafts.iter().filter(|draft| draft.role() != Role::Kept);
        let after = changed.map(|draft| 2 * draft.contents().unlogged_count() as u64).sum();
        (std::mem::replace(&mut self.charged_extents, after), after)
    }

    pub(crate) fn request(&mut self, target: Target, goal: Goal, waiter: W) {
        self.turns.push(target, goal, waiter);
    }

    pub(crate) fn is_requested(&self, target: Target) -> bool {
        self.turns.pending().any(|(asked, _)| asked == target)
    }

    pub(crate) fn is_publish_requested(&self, target: Target) -> bool {
        self.turns.pending().any(|(asked, goal)| asked == target && goal != Goal::Save)
    }

    /// The request whose turn it is, with its draft if that has anything for it.
    pub(crate) fn next_turn(&self) -> Option<(Goal, Option<DraftId>)> {
        let (target, goal) = self.turns.next()?;
        let is_due = |draft: &&Draft| match goal {
            Goal::Save => draft.volatile_since().is_some(),
            _ => self.has_news(draft),
        };
        Some((goal, self.draft_for(target).filter(is_due).map(Draft::id)))
    }

    /// What a draft that has the turn has sealed.
    pub(crate) fn sealed(&self, id: DraftId) -> Option<Sealed> {
        self.draft(id).map(|draft| draft.sealed(self.replaces_all(draft)))
    }

    /// False once the draft has gone, and its request has been failed or handed on.
    pub(crate) fn is_turn_paused_for(&self, draft: DraftId) -> bool {
        self.turns.is_paused_for(draft)
    }

    pub(crate) fn pause_turn(&mut self, draft: DraftId) {
        self.turns.pause(draft);
    }

    pub(crate) fn resume_turn(&mut self, draft: DraftId) -> Option<Goal> {
        self.turns.resume(draft)
    }

    pub(crate) fn finish_turn(&mut self) -> Option<W> {
        self.turns.finish()
    }
}
