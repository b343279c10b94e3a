//! What a descriptor or a mapping shows.

use keelfs_tests::actor::{Access, PAGE};
use nix::errno::Errno;

use super::state::{Bytes, Description, Held, Id, Sight};
use super::{Expected, Model, Outcome, require};

impl Model {
    /// `None` for a draft that was discarded.
    pub(super) fn seen_by(&self, id: Id) -> Option<Bytes> {
        let description = &self.descriptions[&id];
        match &description.sight {
            Sight::File => Some(self.files[&description.file].bytes.clone()),
            Sight::Kept(bytes, _) => Some(bytes.clone()),
            Sight::Draft(rewrite) => {
                let writer = Some(&self.descriptions[rewrite]).filter(|it| it.loss.is_none())?;
                Some(writer.rewrite.as_ref()?.bytes.clone())
            }
            Sight::Discarded => None,
        }
    }

    pub(super) fn read(&self, id: Id, offset: usize, length: usize) -> Outcome {
        require(self.descriptions[&id].mode.reads(), Errno::EBADF)?;
        let bytes = self.seen_by(id).ok_or(Expected::Unspecified)?;
        let end = bytes.len().min(offset + length);
        Ok(Expected::Bytes(bytes[offset.min(end)..end].to_vec()))
    }

    /// A mapping shows the file, then zeros to the end of the page, and gives SIGBUS after that.
    pub(super) fn load(&self, held: Held) -> Expected {
        let Some(bytes) = self.seen_by(held.description) else { return Expected::Unspecified };
        let mut shown = bytes.to_vec();
        shown.resize(bytes.len().next_multiple_of(PAGE).min(held.mapped.unwrap()), 0);
        Expected::Mapped(shown)
    }

    pub(super) fn fstat(&mut self, process: Id, id: Id) -> Expected {
        let description = &self.descriptions[&id];
        let file = description.file;
        let mut sizes = vec![self.seen_by(id).map(|bytes| bytes.len())];
        // One that only writes has the size of the readers whose pages it may share.
        let beside = self.open_on(file, |open| description.beside.contains(&open.pages));
        let kept =
            beside.into_iter().filter(|id| matches!(self.descriptions[id].sight, Sight::Kept(..)));
        sizes.extend(kept.map(|id| self.seen_by(id).map(|bytes| bytes.len())));
        // Reopening its own new file to write, a process may get the size that `stat` gives it.
        if self.files[&file].hidden && !description.mode.reads() && description.rewrite.is_none() {
            let own = self.own_rewrites(process, file);
            sizes.extend(own.into_iter().map(|id| Some(self.rewrite(id).bytes.len())));
        }
        Expected::Status { file, size: self.choices.pick(&sizes).flatten() }
    }

    /// An `O_RDWR` descriptor that writes or takes a lock moves to the file as it is, and takes
    /// along the readers that share its pages.
    pub(super) fn move_to_the_file(&mut self, id: Id) {
        let (file, pages) = (self.descriptions[&id].file, self.descriptions[&id].pages);
        for id in self.open_on(file, |open| open.pages == pages) {
            self.description(id).followed_late = false;
        }
        let is_behind = |open: &Description| matches!(open.sight, Sight::Kept(..));
        let mut beside = Vec::from_iter(self.descriptions[&id].beside.iter().copied());
        beside.retain(|&it| {
            !self.open_on(file, |open| open.pages == it && is_behind(open)).is_empty()
        });
        let moving = match self.descriptions[&id].sight {
            Sight::File if beside.is_empty() || self.choices.either() => None,
            Sight::File => self.choices.pick(&beside),
            _ => Some(pages),
        };
        for id in self.open_on(file, |open| Some(open.pages) == moving && !open.is_live_rewrite()) {
            self.description(id).sight = Sight::File;
        }
    }

    /// One that only writes may share the pages of an `O_RDWR` descriptor that sees the same file.
    pub(super) fn note_neighbours(&mut self, file: Id) {
        let both = self
            .open_on(file, |open| open.mode.access() == Access::Both && open.sight == Sight::File);
        let groups = Vec::from_iter(both.iter().map(|id| self.descriptions[id].pages));
        let in_use = Vec::from_iter(self.descriptions.values().map(|open| open.pages));
        for id in self.open_on(file, |open| open.follows_the_file() && !open.mode.reads()) {
            self.description(id).beside.extend(&groups);
            self.description(id).beside.retain(|group| in_use.contains(group));
        }
    }

    pub(super) fn has_readers(&self, file: Id, pages: Id) -> bool {
        !self.open_on(file, |open| open.pages == pages && !open.mode.writes()).is_empty()
    }

    /// A descriptor that can write follows the file, unless a reader beside it keeps a version.
    /// Returns those that moved.
    pub(super) fn let_writers_follow(&mut self, file: Id) -> Vec<Id> {
        let is_behind = |sight: &Sight| matches!(sight, Sight::Kept(..) | Sight::Discarded);
        let moving = self.open_on(file, |open| {
            open.follows_the_file() && is_behind(&open.sight) && !self.has_readers(file, open.pages)
        });
        moving.iter().for_each(|&id| self.description(id).sight = Sight::File);
        moving
    }
}
