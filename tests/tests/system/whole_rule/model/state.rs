//! What the model remembers of a file, and of an open file description.

use std::collections::BTreeSet;
use std::rc::Rc;

use keelfs_tests::actor::{Lock, Mode};

/// The number of a step. A process, a file or a description goes by the step that made it.
pub type Id = usize;
pub type Bytes = Rc<Vec<u8>>;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct File {
    /// What a new reader gets.
    pub bytes: Bytes,
    /// A rewrite is creating the file, or was until it was discarded.
    pub hidden: bool,
    /// Someone who did not truncate has opened the hidden file with `O_CREAT`.
    pub also_created: bool,
    /// What a snapshot or a crash leaves.
    pub published: Option<Bytes>,
    /// Later states that may have been published unseen, as an appender's are every few seconds.
    pub perhaps_published: Vec<Bytes>,
    /// Set while `bytes` has changes that are not published.
    pub draft: Option<Draft>,
    /// The rewrite that `bytes` came from.
    pub origin: Option<Id>,
    pub origin_began: Option<Id>,
    /// The latest beginning or write of any rewrite that was published.
    pub latest_published: Option<Id>,
    /// The descriptions that keep a shared file an ordinary one.
    pub sharers: BTreeSet<Id>,
    pub ever_mapped: bool,
    /// A store was written back with no `msync` to wait for its effect, or was refused.
    pub has_late_store: bool,
    pub has_refused_store: bool,
    /// `st_ino`, once it has been seen.
    pub number: Option<u64>,
    pub byte_locks: BTreeSet<ByteLock>,
}

/// How the unpublished changes of a visible file came about.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Draft {
    pub from_empty: bool,
    /// The descriptions that made them.
    pub authors: BTreeSet<Id>,
    pub truncated_by_path: bool,
    pub written_in_place: bool,
    pub mapped: bool,
}

/// A process's `fcntl` lock on one byte.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteLock {
    pub process: Id,
    pub byte: usize,
    pub exclusive: bool,
    /// False where a read-only descriptor in a new bucket had a part in it.
    pub certain: bool,
}

/// An open file description, which `dup`, `fork` and `mmap` share.
#[derive(Clone, PartialEq, Eq)]
pub struct Description {
    pub file: Id,
    pub mode: Mode,
    pub sight: Sight,
    /// Descriptions with the same value share the kernel's pages, and so move together.
    pub pages: Id,
    /// The other `pages` that it could have joined, while they still show the same version.
    pub passed_over: BTreeSet<Id>,
    /// For one that only writes, the `pages` of `O_RDWR` descriptions that it may share.
    pub beside: BTreeSet<Id>,
    pub rewrite: Option<Rewrite>,
    /// Why what it wrote was discarded.
    pub loss: Option<Loss>,
    /// The processes that have changed the file through it since their last close.
    pub changers: BTreeSet<Id>,
    pub flock: Lock,
    /// Another description of the file has ended while this one was open.
    pub outlived_another: bool,
    /// It has followed the file at the end of another description, which comes after its `close`.
    pub followed_late: bool,
    pub was_mapped: bool,
    pub was_stored_through: bool,
}

/// What a description reads.
#[derive(Clone, PartialEq, Eq)]
pub enum Sight {
    File,
    /// A version that has been replaced, and the rewrite that it came from.
    Kept(Bytes, Option<Id>),
    /// The draft of this rewrite.
    Draft(Id),
    /// A draft that was discarded. The rule does not say what it reads as.
    Discarded,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Rewrite {
    /// The step that opened it, or had it start over.
    pub began: Id,
    pub bytes: Bytes,
    pub opener: Id,
    /// The process that opened it, and those that have written through it and not closed it since.
    pub owners: BTreeSet<Id>,
    pub published_as_it_is: bool,
    pub last_write: Option<Id>,
    /// A holder was killed before anyone wrote.
    pub doomed: bool,
    /// The processes whose stores through a mapping are not published yet.
    pub storers: BTreeSet<Id>,
    pub ever_mapped: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Killed,
    /// Someone shared a later truncation's file. `None` if `close` may fail or not.
    Overtaken {
        close_fails: Option<bool>,
    },
}

/// A descriptor, or a mapping of so many bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Held {
    pub description: Id,
    pub mapped: Option<usize>,
}

impl File {
    /// Publishes the changes that were made in place.
    pub fn publish(&mut self) {
        if !self.hidden && self.draft.take().is_some() {
            self.published = Some(self.bytes.clone());
            self.perhaps_published.clear();
        }
    }

    pub fn perhaps_publish(&mut self) {
        let is_new = self.perhaps_published.last() != Some(&self.bytes);
        if !self.hidden && self.draft.is_some() && is_new {
            self.perhaps_published.push(self.bytes.clone());
        }
    }
}

impl Description {
    pub fn is_live_rewrite(&self) -> bool {
        self.rewrite.is_some() && self.loss.is_none()
    }

    /// Whether it can write and is no rewrite, even if its changes were discarded.
    pub fn follows_the_file(&self) -> bool {
        self.mode.writes() && self.rewrite.is_none()
    }

    pub fn writes_in_place(&self) -> bool {
        self.follows_the_file() && self.loss.is_none()
    }
}
