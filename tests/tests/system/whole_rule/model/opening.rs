//! Which opens start a rewrite, and what the others get.

use std::collections::BTreeSet;

use keelfs_tests::actor::{Access, Lock, Mode};
use libc::{O_APPEND, O_CREAT, O_EXCL, O_TRUNC};
use nix::errno::Errno;

use super::changing::Change;
use super::state::{Description, Draft, File, Id, Rewrite, Sight};
use super::{Kind, Model, Outcome, require};

impl Model {
    pub(super) fn open(&mut self, process: Id, name: &str, mode: Mode) -> Outcome<()> {
        let file = match self.names.get(name) {
            None if mode.has(O_CREAT) => {
                self.create(process, name, mode);
                return Ok(());
            }
            Some(&file) if mode.has(O_CREAT) => {
                require(!mode.has(O_EXCL), Errno::EEXIST)?;
                file
            }
            _ => self.look_up(process, name)?,
        };
        let own_draft = self.readable_draft(process, file);
        if self.file(file).hidden && !mode.writes() && !mode.has(O_CREAT) && own_draft.is_none() {
            require(mode.has(O_TRUNC) && self.choices.either(), Errno::ENOENT)?;
        }

        let rewrites = mode.has(O_TRUNC) && self.truncation_is_a_rewrite(file, mode);
        self.describe(file, mode);
        if rewrites {
            self.begin_rewrite(process);
        } else if mode.has(O_TRUNC) {
            self.truncate_in_place(file, mode);
        } else if let Some(rewrite) = own_draft.filter(|_| mode.reads()) {
            let description = self.description(self.now);
            (description.sight, description.pages) = (Sight::Draft(rewrite), rewrite);
        } else {
            self.join_pages(file);
        }
        if self.file(file).hidden && mode.has(O_CREAT) && !rewrites {
            self.file(file).also_created = true;
        }
        Ok(())
    }

    fn create(&mut self, process: Id, name: &str, mode: Mode) {
        let rewrites = !mode.has(O_APPEND)
            && match mode.access() {
                Access::Read => false,
                Access::Write => true,
                Access::Both => self.kind == Kind::Cache && mode.has(O_TRUNC) && !mode.has(O_EXCL),
            };
        let draft = Draft { from_empty: true, authors: [self.now].into(), ..Draft::default() };
        let file =
            File { hidden: rewrites, draft: (!rewrites).then_some(draft), ..File::default() };
        self.files.insert(self.now, file);
        self.names.insert(name.into(), self.now);
        self.describe(self.now, mode);
        if rewrites {
            self.begin_rewrite(process);
        }
    }

    fn truncation_is_a_rewrite(&mut self, file: Id, mode: Mode) -> bool {
        if mode.has(O_APPEND) || !self.file(file).sharers.is_empty() {
            return false;
        }
        // O_RDONLY|O_TRUNC has no writer to wait for.
        (self.file(file).hidden || self.is_published(file)) && mode.writes()
    }

    fn truncate_in_place(&mut self, file: Id, mode: Mode) {
        let author = mode.writes().then_some(self.now);
        if author.is_some() {
            self.join_pages(file);
            self.change_in_place(file, author, &Change::Resize(0));
            self.move_to_the_file(self.now);
        } else {
            // Until it has been made, the truncation has no reader in this description.
            self.description(self.now).sight = Sight::Discarded;
            self.change_in_place(file, None, &Change::Resize(0));
            // One that takes the file from a rewrite has pages of its own.
            if self.choices.either() {
                self.join_pages(file);
            }
            self.description(self.now).sight = Sight::File;
        }
    }

    fn describe(&mut self, file: Id, mode: Mode) {
        let description = Description {
            file,
            mode,
            sight: Sight::File,
            pages: self.now,
            passed_over: BTreeSet::new(),
            beside: BTreeSet::new(),
            rewrite: None,
            loss: None,
            changers: BTreeSet::new(),
            flock: Lock::Unlock,
            outlived_another: false,
            followed_late: false,
            was_mapped: false,
            was_stored_through: false,
        };
        self.descriptions.insert(self.now, description);
    }

    fn begin_rewrite(&mut self, process: Id) {
        let id = self.now;
        let description = self.description(id);
        description.rewrite = Some(Rewrite {
            began: id,
            opener: process,
            owners: [process].into(),
            ..Rewrite::default()
        });
        description.sight = Sight::Draft(id);
    }

    /// The new description shares pages with those that read the file as it is, and with an `O_RDWR`
    /// one if there is any. If they are in several groups, it joins any one.
    fn join_pages(&mut self, file: Id) {
        let (now, mode) = (self.now, self.description(self.now).mode);
        if !mode.reads() {
            return;
        }
        let groups_of = |test: fn(&Description) -> bool| -> BTreeSet<Id> {
            let beside = self.open_on(file, |open| test(open) && open.sight == Sight::File);
            beside.iter().filter(|&&id| id != now).map(|id| self.descriptions[id].pages).collect()
        };
        let with_both = groups_of(|open| open.mode.access() == Access::Both);
        let mut groups = with_both.clone();
        // Those that follow late may still have been on their old version.
        let late = groups_of(|open| open.followed_late);
        if groups.is_subset(&late) {
            let readers = &groups_of(|open| open.mode.reads()) - &late;
            // A reader does not join pages that one who only writes may have been left with.
            let is_left = |group: &Id| {
                !mode.writes() && !self.open_on(file, |it| it.beside.contains(group)).is_empty()
            };
            groups.extend(readers.iter().all(is_left).then_some(now));
            groups.extend(readers);
            groups.extend(groups_of(|open| open.followed_late && open.mode.reads()));
        }
        // Lookups keep to the pages that a reader has, or each open would multiply the states.
        for reader in self.open_on(file, |open| !open.mode.writes()) {
            let Description { pages, passed_over, .. } = &self.descriptions[&reader];
            if groups.contains(pages) && !late.contains(pages) {
                groups = &groups - passed_over;
            }
        }
        let Some(pages) = self.choices.pick(&Vec::from_iter(groups.clone())) else { return };
        groups
            .retain(|group| *group != pages && with_both.contains(group) && !late.contains(group));
        (self.description(now).pages, self.description(now).passed_over) = (pages, groups);
        for id in self.open_on(file, |open| open.pages == pages) {
            self.description(id).followed_late = false;
        }
    }
}
