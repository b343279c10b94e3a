//! One draft: whose it is, and how far its changes are on their way to being published.
//!
//! ```text
//!             a change               seal to publish
//!    Clean ────────────► Changed ───────────────────► Publishing ──► Clean, or Changed if
//!                        │    ▲                                      it changed meanwhile
//!           seal to save ▼    │ saved
//!                        Saving
//! ```
//!
//! A draft takes changes in every stage. One that is discarded never comes back: it ends as a kept
//! version, and what is written next goes into a new draft with a new id.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keelfs_catalog::{Inode, InodeId, Time};

use super::{Contents, Goal, Piece, Published, Sealed, Stack};

/// Never given out twice, and a later draft has a greater one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DraftId(u64);

impl DraftId {
    pub(crate) fn next() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Relaxed))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The file as everyone sees it. A file has at most one.
    Shared,
    /// A new version that only its writer sees.
    Rewrite,
    /// An old version that readers keep. It never changes, and is never published.
    Kept,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Times {
    pub(crate) mtime: Time,
    pub(crate) ctime: Time,
}

/// What the unpublished changes began with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Start {
    InPlace,
    /// The file had no bytes to lose.
    Empty,
    /// Bytes were truncated away, and a failure must bring them back.
    Emptied,
}

#[derive(Clone, Copy, Debug)]
struct Unpublished {
    times: Times,
    start: Start,
    /// Whether they began as a rewrite that others have joined, so that they are no one writer's.
    are_joint: bool,
    /// When the first change came, if the clock is to publish them, as it does a log's.
    appending_since: Option<Time>,
    /// When the oldest change came that a crash would lose without trace.
    volatile_since: Option<Time>,
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// It has the times of its version, unless that is the published one.
    Clean(Option<Times>),
    Changed(Unpublished),
    Saving {
        size: u64,
        unpublished: Unpublished,
    },
    Publishing {
        size: u64,
        times: Times,
        is_from_empty: bool,
        later: Option<Unpublished>,
    },
}

/// The durable copy of a draft that has stayed open.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Saved {
    pub(crate) copy: InodeId,
    /// Whether the copy holds only what differs from the published version.
    pub(crate) lies_over_published: bool,
    size: u64,
}

pub(crate) struct Draft {
    id: DraftId,
    role: Role,
    stage: Stage,
    contents: Contents,
    saved: Option<Saved>,
}

impl Draft {
    fn new(role: Role, stage: Stage, contents: Contents) -> Self {
        Self { id: DraftId::next(), role, stage, contents, saved: None }
    }

    /// A file that has never been published is news even while it is empty.
    pub(crate) fn shared(inode: &Inode) -> Self {
        let stage = match inode.is_published() {
            true => Stage::Clean(None),
            false => Stage::starting(inode.attributes().mtime, Start::Empty),
        };
        Self::new(Role::Shared, stage, Contents::over(inode))
    }

    pub(crate) fn rewrite(inode: &Inode, now: Time) -> Self {
        let start = if inode.size > 0 { Start::Emptied } else { Start::Empty };
        Self::new(Role::Rewrite, Stage::starting(now, start), Contents::empty())
    }

    pub(crate) fn kept(contents: Contents, times: Times) -> Self {
        Self::new(Role::Kept, Stage::Clean(Some(times)), contents)
    }

    pub(crate) fn id(&self) -> DraftId {
        self.id
    }

    pub(crate) fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn contents(&self) -> &Contents {
        &self.contents
    }

    /// For moving buffers into blobs, which changes no byte of the file.
    pub(crate) fn contents_mut(&mut self) -> &mut Contents {
        &mut self.contents
    }

    pub(crate) fn saved(&self) -> Option<Saved> {
        self.saved
    }

    pub(crate) fn saved_stack<'a>(&'a self, published: Published<'a>) -> Option<Stack<'a>> {
        Some(self.contents.saved_stack(published, self.saved?.size))
    }

    /// The changes that no publish has taken yet.
    fn unpublished(&self) -> Option<&Unpublished> {
        match &self.stage {
            Stage::Clean(_) => None,
            Stage::Changed(unpublished) | Stage::Saving { unpublished, .. } => Some(unpublished),
            Stage::Publishing { later, .. } => later.as_ref(),
        }
    }

    fn unpublished_mut(&mut self) -> Option<&mut Unpublished> {
        match &mut self.stage {
            Stage::Clean(_) => None,
            Stage::Changed(unpublished) | Stage::Saving { unpublished, .. } => Some(unpublished),
            Stage::Publishing { later, .. } => later.as_mut(),
        }
    }

    pub(crate) fn is_clean(&self) -> bool {
        matches!(self.stage, Stage::Clean(_))
    }

    pub(crate) fn is_from_empty(&self) -> bool {
        self.unpublished().is_some_and(|changes| changes.start != Start::InPlace)
    }

    /// Whether publishing it now could put a part of a file in the place of a whole one. A log is
    /// as whole at one length as at another.
    pub(crate) fn is_half_written(&self) -> bool {
        match self.role {
            Role::Rewrite => self.unpublished().is_some(),
            _ => self.is_from_empty() && self.appending_since().is_none(),
        }
    }

    pub(super) fn is_joint(&self) -> bool {
        self.unpublished().is_some_and(|changes| changes.are_joint)
    }

    pub(crate) fn has_emptied_the_file(&self) -> bool {
        self.unpublished().is_some_and(|changes| changes.start == Start::Emptied)
    }

    pub(crate) fn appending_since(&self) -> Option<Time> {
        self.unpublished()?.appending_since
    }

    pub(crate) fn volatile_since(&self) -> Option<Time> {
        self.unpublished()?.volatile_since
    }

    /// Absent where the inode's own times hold.
    pub(crate) fn times(&self) -> Option<Times> {
        match self.stage {
            Stage::Clean(times) => times,
            Stage::Publishing { times, later: None, .. } => Some(times),
            _ => self.unpublished().map(|changes| changes.times),
        }
    }

    /// Sets the mtime that it shows. True if a publish will carry that to the inode.
    pub(crate) fn set_mtime(&mut self, mtime: Time) -> bool {
        match &mut self.stage {
            Stage::Clean(None) => {}
            Stage::Clean(Some(times))
            | Stage::Publishing { times, later: None, .. }
            | Stage::Publishing { later: Some(Unpublished { times, .. }), .. }
            | Stage::Saving { unpublished: Unpublished { times, .. }, .. }
            | Stage::Changed(Unpublished { times, .. }) => times.mtime = mtime,
        }
        !self.is_clean()
    }

    fn note_change(&mut self, now: Time, is_append: bool) -> &mut Unpublished {
        assert_ne!(self.role, Role::Kept, "a kept version never changes");
        let times = Times { mtime: now, ctime: now };
        let first = Unpublished {
            times,
            start: Start::InPlace,
            are_joint: false,
            appending_since: Some(now),
            volatile_since: None,
        };
        match &mut self.stage {
            Stage::Clean(_) => self.stage = Stage::Changed(first),
            // A new file is a log if its first bytes are appended.
            Stage::Changed(new) if new.start == Start::Empty && self.contents.size() == 0 => {
                new.appending_since = Some(now);
            }
            Stage::Publishing { later: later @ None, .. } => *later = Some(first),
            _ => {}
        }
        let is_log = is_append && self.role == Role::Shared;
        let changes = self.unpublished_mut().expect("it has just been given changes");
        changes.times = times;
        changes.appending_since = changes.appending_since.filter(|_| is_log);
        changes.volatile_since.get_or_insert(now);
        changes
    }

    /// Puts `pieces` in, and makes the file at least `least_size` long.
    pub(crate) fn write(
        &mut self,
        published: Published<'_>,
        (pieces, least_size): (Vec<(Range<u64>, Piece)>, u64),
        now: Time,
        is_append: bool,
    ) {
        self.note_change(now, is_append);
        pieces.into_iter().for_each(|(range, piece)| self.contents.put(published, range, piece));
        self.contents.extend_to(least_size);
    }

    pub(crate) fn truncate(
        &mut self,
        published: Published<'_>,
        size: u64,
        now: Time,
        is_append: bool,
    ) {
        let version_size = published.and_then(|(tree, id)| tree.inode(id)).map_or(0, |it| it.size);
        let has_version = version_size > 0 || matches!(self.stage, Stage::Publishing { .. });
        let changes = self.note_change(now, is_append);
        if size == 0 {
            changes.start = if has_version { Start::Emptied } else { Start::Empty };
            changes.are_joint = false;
        }
        self.contents.truncate(published, size);
    }

    /// Has the clock publish its changes, whatever made them.
    pub(super) fn leave_to_the_clock(&mut self) {
        if let Some(changes) = self.unpublished_mut() {
            changes.appending_since.get_or_insert(changes.times.ctime);
        }
    }

    /// Lets a save that has no room wait its time again.
    pub(crate) fn put_off_saving(&mut self, now: Time) {
        if let Some(changes) = self.unpublished_mut() {
            changes.volatile_since = changes.volatile_since.and(Some(now));
        }
    }

    /// Fixes what `goal` will take.
    pub(crate) fn seal(&mut self, goal: Goal) {
        let Stage::Changed(changes) = self.stage else { panic!("only changes are sealed") };
        let size = self.contents.size();
        self.stage = match goal {
            Goal::Save => {
                Stage::Saving { size, unpublished: Unpublished { volatile_since: None, ..changes } }
            }
            _ => Stage::Publishing {
                size,
                times: changes.times,
                is_from_empty: changes.start != Start::InPlace,
                later: None,
            },
        };
        self.contents.seal();
    }

    /// Whether what is being published began with a truncation to nothing.
    pub(crate) fn publishes_from_empty(&self) -> bool {
        matches!(self.stage, Stage::Publishing { is_from_empty: true, .. })
    }

    /// The size and the times that were sealed.
    pub(crate) fn sealed_version(&self) -> (u64, Times) {
        match self.stage {
            Stage::Saving { size, unpublished } => (size, unpublished.times),
            Stage::Publishing { size, times, .. } => (size, times),
            _ => panic!("nothing is sealed"),
        }
    }

    /// What is sealed. A publish logs all of the file if it `replaces_all`, and so does a first save.
    pub(crate) fn sealed(&self, replaces_all: bool) -> Sealed {
        match self.stage {
            Stage::Saving { .. } => self.contents.sealed(Goal::Save, self.saved.is_none()),
            _ => self.contents.sealed(Goal::Publish, replaces_all),
        }
    }

    pub(crate) fn note_saved(&mut self, copy: InodeId, lies_over_published: bool) {
        let Stage::Saving { size, unpublished } = self.stage else { panic!("it is not saving") };
        self.stage = Stage::Changed(unpublished);
        self.saved = Some(Saved { copy, lies_over_published, size });
        self.contents.note_saved();
    }

    /// Returns the copy, which has had its day.
    pub(super) fn note_published(&mut self) -> Option<Saved> {
        let Stage::Publishing { times, later, .. } = self.stage else {
            panic!("it is not publishing")
        };
        let own_times = (self.role == Role::Rewrite).then_some(times);
        self.stage = later.map_or(Stage::Clean(own_times), Stage::Changed);
        self.contents.note_published();
        if self.role == Role::Shared {
            self.contents.rest_on_published();
        }
        self.saved.take()
    }

    /// Makes a rewrite the file that everyone sees. `is_published` says that the published version
    /// is the one that this draft gave last.
    pub(super) fn share(&mut self, is_published: bool, now: Time) {
        self.role = Role::Shared;
        if is_published {
            self.contents.rest_on_published();
        }
        match self.stage {
            Stage::Clean(_) if is_published => self.stage = Stage::Clean(None),
            Stage::Clean(times) => {
                let changes = self.note_change(now, false);
                changes.times = times.unwrap_or(changes.times);
            }
            _ => {}
        }
        self.unpublished_mut().into_iter().for_each(|changes| changes.are_joint = true);
    }

    /// Ends a rewrite. Its bytes stay only `for_readers`.
    pub(super) fn end(&mut self, for_readers: bool) {
        (self.role, self.stage, self.saved) = (Role::Kept, Stage::Clean(self.times()), None);
        if !for_readers {
            self.contents = Contents::empty();
        }
    }
}

impl Stage {
    /// No byte is at stake yet.
    fn starting(now: Time, start: Start) -> Self {
        let times = Times { mtime: now, ctime: now };
        Self::Changed(Unpublished {
            times,
            start,
            are_joint: false,
            appending_since: None,
            volatile_since: None,
        })
    }
}
