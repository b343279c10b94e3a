//! Changes to a rewrite's draft, changes in place, and the sharing that joins the two.

use std::collections::BTreeMap;
use std::rc::Rc;

use keelfs_tests::actor::{PAGE, Slot, Then};
use nix::errno::Errno;

use super::state::{Bytes, Description, Draft, Id, Loss, Sight};
use super::{Expected, Model, Outcome, require};

pub enum Change {
    Write(usize, Vec<u8>),
    Append(Vec<u8>),
    Resize(usize),
    /// Whole pages of a mapping, as the kernel writes them back. They never grow the file.
    Pages(usize, Vec<u8>),
}

impl Change {
    fn apply(&self, bytes: &mut Bytes) {
        let bytes = Rc::make_mut(bytes);
        match *self {
            Self::Append(ref data) => bytes.extend(data),
            Self::Resize(length) => bytes.resize(length, 0),
            Self::Write(offset, ref data) => {
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[offset..][..data.len()].copy_from_slice(data);
            }
            Self::Pages(offset, ref data) => {
                bytes.iter_mut().skip(offset).zip(data).for_each(|(byte, new)| *byte = *new);
            }
        }
    }

    fn empties(&self) -> bool {
        matches!(self, Self::Resize(0))
    }

    fn is_mapped(&self) -> bool {
        matches!(self, Self::Pages(..))
    }
}

impl Model {
    pub(super) fn change(&mut self, process: Id, id: Id, change: &Change) -> Outcome<()> {
        require(self.description(id).mode.writes(), Errno::EBADF)?;
        // A process is a writer even if it is refused, which matters once another starts over.
        if !change.is_mapped() {
            let description = self.description(id);
            description.changers.insert(process);
            description.rewrite.iter_mut().for_each(|it| _ = it.owners.insert(process));
        }
        // A truncation to nothing starts over, unless a rewrite's pages have gone to the file.
        let Description { loss, ref rewrite, ref sight, .. } = self.descriptions[&id];
        let starts_over = change.empties() && (rewrite.is_none() || *sight == Sight::Draft(id));
        match loss {
            None => {}
            Some(Loss::Killed) if starts_over => {}
            Some(Loss::Killed) => return Err(Expected::SomeFailure),
            Some(Loss::Overtaken { .. }) if starts_over && self.choices.either() => {}
            Some(Loss::Overtaken { close_fails }) => {
                // A refused write may count as something that it wrote.
                let close_fails = close_fails.filter(|&fails| fails);
                self.description(id).loss = Some(Loss::Overtaken { close_fails });
                return Err(Expected::Failure(Errno::ESTALE));
            }
        }
        let now = self.now;
        let description = self.description(id);
        if description.loss.take().is_some()
            && let Some(rewrite) = &mut description.rewrite
        {
            rewrite.began = now;
            let file = description.file;
            self.file(file).origin.take_if(|origin| *origin == id);
        }
        let description = self.description(id);
        let Some(rewrite) = &mut description.rewrite else {
            let file = description.file;
            self.change_in_place(file, Some(id), change);
            self.move_to_the_file(id);
            return Ok(());
        };
        change.apply(&mut rewrite.bytes);
        (rewrite.published_as_it_is, rewrite.doomed, rewrite.last_write) =
            (false, false, Some(now));
        if change.is_mapped() {
            rewrite.storers.insert(process);
            rewrite.ever_mapped = true;
        }
        Ok(())
    }

    /// The kernel writes back whole pages, so the bytes around a store are those that the mapping
    /// showed. It does so through any description that has mapped those pages for writing.
    pub(super) fn store(
        &mut self,
        process: Id,
        slot: Slot,
        offset: usize,
        data: &[u8],
        then: Then,
    ) -> Outcome<()> {
        let id = self.processes[&process][&slot].description;
        let mut shown = self.seen_by(id).expect("no store is made into a discarded draft").to_vec();
        shown[offset..][..data.len()].copy_from_slice(data);
        shown.truncate((offset + data.len()).next_multiple_of(PAGE));
        let start = offset / PAGE * PAGE;
        self.description(id).was_stored_through = true;
        let Description { file, pages, .. } = self.descriptions[&id];
        let mappers =
            self.open_on(file, |open| open.pages == pages && open.was_mapped && open.mode.writes());
        let carrier = self.choices.pick(&mappers).unwrap();
        let written = self.change(process, carrier, &Change::Pages(start, shown.split_off(start)));
        self.file(file).has_late_store |= written.is_err() || matches!(then, Then::Munmap);
        self.file(file).has_refused_store |= written.is_err();
        match then {
            Then::Msync => written.and_then(|()| self.fsync(process, id)),
            Then::Munmap => self.close(process, slot),
        }
    }

    /// The kernel can report a failed writeback at any `fsync` or `close` of the file.
    pub(super) fn report_refused_store(&mut self, id: Id) -> Outcome<()> {
        let fails =
            self.file(self.descriptions[&id].file).has_refused_store && self.choices.either();
        if fails { Err(Expected::SomeFailure) } else { Ok(()) }
    }

    /// A change by path, or through a descriptor that did not truncate.
    pub(super) fn change_in_place(&mut self, id: Id, author: Option<Id>, change: &Change) {
        let becomes_ordinary = self.share(id, change);
        let file = self.file(id);
        let was_hidden = std::mem::take(&mut file.hidden);
        file.ever_mapped |= change.is_mapped();
        // Pages that lie past the end of a file that was rewritten shorter write nothing.
        let is_void = matches!(change, Change::Pages(start, _) if *start >= file.bytes.len());
        if becomes_ordinary || !file.sharers.is_empty() && !is_void {
            file.sharers.extend(author);
        }
        if is_void && !was_hidden {
            return;
        }
        change.apply(&mut file.bytes);
        let draft = file.draft.get_or_insert_default();
        draft.authors.extend(author);
        draft.truncated_by_path |= author.is_none();
        draft.from_empty |= change.empties() || was_hidden;
        draft.mapped |= change.is_mapped();
        draft.written_in_place |= matches!(change, Change::Write(..) | Change::Pages(..));
    }

    /// Makes the file what its latest truncation left, and discards the rewrites that began before
    /// that. Says whether a draft with unpublished changes became the file.
    fn share(&mut self, file: Id, change: &Change) -> bool {
        let rewrites = self.open_on(file, Description::is_live_rewrite);
        let rewrites =
            BTreeMap::from_iter(rewrites.into_iter().map(|id| (self.rewrite(id).began, id)));
        let with_news =
            rewrites.iter().filter(|(_, id)| self.has_news(**id)).map(|(began, _)| *began);
        let Some(began) = with_news.max().max(self.file(file).origin_began) else { return false };
        for (_, &id) in rewrites.iter().filter(|(other, _)| **other != began) {
            let rewrite = self.rewrite(id);
            let close_fails = if rewrite.last_write < Some(began) {
                Some(false)
            } else {
                // Its late writes may have been published, or be cut off by this very change.
                (!rewrite.published_as_it_is && !change.empties()).then_some(true)
            };
            self.description(id).loss = Some(Loss::Overtaken { close_fails });
        }
        let Some(&latest) = rewrites.get(&began) else { return false };

        let rewrite = self.description(latest).rewrite.take().unwrap();
        if self.file(file).origin != Some(latest) {
            // Its own last version's readers follow, unless that another came between stops them.
            let own =
                |sight: &Sight| matches!(sight, Sight::Kept(_, from) if *from == Some(latest));
            let readers = self.open_on(file, |open| own(&open.sight));
            self.let_readers_keep_their_version(file);
            if !readers.is_empty() && self.choices.either() {
                readers.into_iter().for_each(|id| self.description(id).sight = Sight::File);
            }
        }
        for id in self.open_on(file, |open| open.sight == Sight::Draft(latest)) {
            self.description(id).sight = Sight::File;
        }
        let mapped = !rewrite.storers.is_empty();
        let file = self.file(file);
        (file.bytes, file.origin, file.origin_began) = (rewrite.bytes, Some(latest), Some(began));
        file.ever_mapped |= rewrite.ever_mapped;
        file.draft = (!rewrite.published_as_it_is).then(|| Draft {
            authors: [latest].into(),
            mapped,
            ..Draft::default()
        });
        file.sharers.extend((!rewrite.published_as_it_is).then_some(latest));
        !rewrite.published_as_it_is
    }
}
