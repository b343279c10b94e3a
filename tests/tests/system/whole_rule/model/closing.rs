//! What a close, an exit and a kill do, and what the end of the last descriptor does.

use std::collections::BTreeMap;

use keelfs_tests::actor::Slot;
use libc::O_APPEND;
use nix::errno::Errno;

use super::state::{Description, Draft, Id, Loss, Sight};
use super::{Expected, Model, Outcome, require};

impl Model {
    pub(super) fn close(&mut self, process: Id, slot: Slot) -> Outcome<()> {
        let held = self.processes.get_mut(&process).unwrap().remove(&slot).unwrap();
        if held.mapped.is_some() {
            return Ok(());
        }
        self.report_refused_store(held.description)?;
        self.flush(process, held.description)
    }

    /// The kernel closes descriptors in rising order, and the generator numbers slots as it does.
    pub(super) fn end_process(&mut self, process: Id, killed: bool) {
        let slots = self.processes.remove(&process).unwrap();
        for held in slots.values() {
            match held.mapped {
                None if killed => self.flush_killed(process, held.description),
                None => drop(self.flush(process, held.description)),
                Some(_) => {}
            }
        }
        // The end of a mapping does not tell the daemon of a kill, so late pages may be published.
        for held in slots.values().filter(|held| killed && held.mapped.is_some()) {
            let rewrite = self.description(held.description).rewrite.as_ref();
            if rewrite.is_some_and(|it| it.storers.contains(&process)) && self.choices.either() {
                self.discard_rewrite(held.description);
            }
        }
        for file in self.files.values_mut() {
            file.byte_locks.retain(|lock| lock.process != process);
        }
    }

    fn flush(&mut self, process: Id, id: Id) -> Outcome<()> {
        let changed = self.note_close(process, id);
        let description = self.description(id).clone();
        match (description.loss, description.rewrite) {
            // A process that wrote none of what was lost need not be told.
            (Some(Loss::Killed), _) if !changed && self.choices.either() => {}
            (Some(Loss::Killed), _) => return Err(Expected::SomeFailure),
            (Some(Loss::Overtaken { close_fails }), _) => {
                let certain = close_fails.filter(|&fails| changed || !fails);
                require(!certain.unwrap_or_else(|| self.choices.either()), Errno::ESTALE)?;
                // The truncation that took its bytes is published in their place.
                self.file(description.file).perhaps_publish();
            }
            (None, Some(rewrite)) if rewrite.published_as_it_is => {
                // Synced, and replaced since: this is the last close, but it has nothing new.
                let replaced = self.file(description.file).origin != Some(id);
                if changed && replaced && self.choices.either() {
                    self.publish_rewrite(id);
                }
            }
            (None, Some(rewrite)) => {
                let mapped = !rewrite.storers.is_empty();
                if changed || mapped || (rewrite.ever_mapped && self.choices.either()) {
                    self.publish_rewrite(id);
                }
            }
            (None, None) if description.mode.writes() => self.flush_in_place(id, changed),
            (None, None) => {}
        }
        Ok(())
    }

    fn flush_in_place(&mut self, id: Id, changed: bool) {
        let has_stored = self.description(id).was_stored_through;
        let file = self.file(self.descriptions[&id].file);
        if changed || has_stored && file.draft.as_ref().is_some_and(|draft| draft.mapped) {
            file.publish();
        } else if file.ever_mapped {
            file.perhaps_publish();
        }
    }

    fn flush_killed(&mut self, process: Id, id: Id) {
        let shared = !self.files[&self.descriptions[&id].file].sharers.is_empty();
        let changed = self.note_close(process, id);
        let description = self.description(id).clone();
        if description.writes_in_place() {
            if !shared && self.is_sole_writer_from_empty(id, changed) {
                self.discard_in_place(id);
            } else {
                self.flush_in_place(id, changed);
            }
        } else if let Some(Loss::Overtaken { .. }) = description.loss {
            self.file(description.file).perhaps_publish();
        } else if let Some(rewrite) = description.rewrite {
            // The daemon is not told whose stores a page holds.
            let others_stored = rewrite.ever_mapped && description.loss.is_none();
            if changed && !rewrite.published_as_it_is
                || rewrite.storers.contains(&process)
                || (others_stored && self.choices.either())
            {
                self.discard_rewrite(id);
            } else if rewrite.last_write.is_none() {
                self.rewrite(id).doomed = true;
            }
        }
    }

    /// Does what every close does, and says whether the process had changed the file.
    fn note_close(&mut self, process: Id, id: Id) -> bool {
        self.unlock_bytes(process, id, 0..usize::MAX);
        let description = self.description(id);
        if let Some(rewrite) = description.rewrite.as_mut().filter(|it| it.opener != process) {
            rewrite.owners.remove(&process);
        }
        description.changers.remove(&process)
    }

    fn is_sole_writer_from_empty(&mut self, id: Id, changed: bool) -> bool {
        let (file, mode) = (self.descriptions[&id].file, self.descriptions[&id].mode);
        let Some(draft) = self.file(file).draft.clone() else { return false };
        let writers = self.open_on(file, |open| open.mode.writes());
        let held = Vec::from_iter(self.processes.values().flat_map(|slots| slots.values()));
        let is_held = |author: &Id| held.iter().any(|it| it.description == *author);
        let rivals = draft.authors.iter().any(|author| *author != id && is_held(author));
        let is_named = self.names.values().any(|&named| named == file);
        if !is_named || !draft.from_empty || mode.has(O_APPEND) || rivals {
            return false;
        }
        // One who changed nothing can have only the making of the file to lose.
        if !changed && !self.file(file).ever_mapped && self.file(file).published.is_some() {
            return false;
        }
        // The rule does not say whether one who only opened, or who has gone, is a writer.
        let plainly = changed && writers == [id] && draft.authors.len() == 1;
        (plainly && !draft.truncated_by_path && self.file(file).perhaps_published.is_empty())
            || self.choices.either()
    }

    fn discard_rewrite(&mut self, id: Id) {
        self.description(id).loss.get_or_insert(Loss::Killed);
    }

    fn discard_in_place(&mut self, id: Id) {
        self.description(id).loss = Some(Loss::Killed);
        let id = self.description(id).file;
        self.decide_what_was_published(id);
        let file = self.file(id);
        file.draft = None;
        file.bytes = file.published.clone().unwrap_or_default();
        if file.published.is_none() {
            (file.hidden, file.also_created) = (true, false);
            for reader in self.open_on(id, |open| !open.writes_in_place()) {
                self.description(reader).sight = Sight::Discarded;
            }
        }
    }

    /// Ends the descriptions that nobody holds any more, and does what follows from any step.
    pub(super) fn settle(&mut self) {
        let held = self.processes.values().flat_map(|slots| slots.values());
        let held: Vec<Id> = held.map(|held| held.description).collect();
        let mut ended: Vec<Id> = self.descriptions.keys().copied().collect();
        ended.retain(|id| !held.contains(id));
        let seen_before = BTreeMap::from_iter(
            self.descriptions.iter().map(|(&id, open)| (id, self.files[&open.file].origin)),
        );
        // Those of one process end in no set order.
        while let Some(id) = self.choices.pick(&ended) {
            ended.retain(|&other| other != id);
            self.end_description(id);
            if !ended.iter().any(|id| self.descriptions[id].is_live_rewrite()) {
                ended.drain(..).for_each(|id| self.end_description(id));
            }
        }
        for file in Vec::from_iter(self.files.keys().copied()) {
            let mut late = self.let_writers_follow(file);
            let origin = self.file(file).origin;
            let writers = self.open_on(file, |it| it.mode.writes() && it.sight == Sight::File);
            late.extend(writers.into_iter().filter(|id| seen_before[id] != origin));
            for id in late {
                self.description(id).followed_late = true;
            }
            self.note_neighbours(file);
            self.settle_abandoned_name(file);
            self.publish_what_is_left(file);
            let named = self.names.values().any(|&named| named == file);
            if !named && self.open_on(file, |_| true).is_empty() {
                self.files.remove(&file);
            }
        }
    }

    fn end_description(&mut self, id: Id) {
        let file = self.description(id).file;
        if self.description(id).is_live_rewrite() && self.has_news(id) && !self.rewrite(id).doomed {
            self.publish_rewrite(id);
        }
        let is_the_file = self.file(file).origin == Some(id);
        let sight = match self.descriptions.remove(&id).unwrap() {
            Description { rewrite: Some(it), .. } if it.published_as_it_is && is_the_file => {
                Sight::File
            }
            Description { rewrite: Some(it), loss: None, .. } if it.published_as_it_is => {
                Sight::Kept(it.bytes, Some(id))
            }
            _ => Sight::Discarded,
        };
        self.file(file).sharers.remove(&id);
        for other in self.descriptions.values_mut().filter(|other| other.file == file) {
            other.outlived_another = true;
            if other.sight == Sight::Draft(id) {
                other.sight = sight.clone();
                other.followed_late |= sight == Sight::File;
            }
        }
    }

    /// A hidden name with no rewrite left goes with its last descriptor. If someone else opened it
    /// with `O_CREAT` too, it may stay as that process's empty file.
    fn settle_abandoned_name(&mut self, id: Id) {
        if !self.file(id).hidden || !self.open_on(id, Description::is_live_rewrite).is_empty() {
            return;
        }
        let can_still_write = !self.open_on(id, Description::writes_in_place).is_empty();
        if self.file(id).also_created && self.choices.either() {
            let file = self.file(id);
            (file.hidden, file.draft) =
                (false, Some(Draft { from_empty: true, ..Draft::default() }));
        } else if self.open_on(id, |_| true).is_empty()
            || (!can_still_write && self.choices.either())
        {
            self.names.retain(|_, file| *file != id);
        }
    }
}
