//! Who can see a name, and what `rename` and `link` publish.

use keelfs_tests::actor::Access;
use nix::errno::Errno;

use super::state::Id;
use super::{Expected, Model, Outcome, require};

impl Model {
    /// A name that a rewrite is creating exists only for the rewrite's own processes.
    pub(super) fn look_up(&mut self, process: Id, name: &str) -> Outcome<Id> {
        let file = *self.names.get(name).ok_or(Expected::Failure(Errno::ENOENT))?;
        if self.file(file).hidden && self.own_rewrites(process, file).is_empty() {
            // The rule is silent on a process whose rewrite was discarded, and on one that has
            // opened the hidden file with O_CREAT.
            let holds_it = self.processes[&process]
                .values()
                .map(|held| &self.descriptions[&held.description])
                .any(|open| open.file == file && !open.is_live_rewrite());
            require(holds_it && self.choices.either(), Errno::ENOENT)?;
        }
        Ok(file)
    }

    pub(super) fn own_rewrites(&self, process: Id, file: Id) -> Vec<Id> {
        self.open_on(file, |open| {
            let owned = open.rewrite.as_ref().is_some_and(|it| it.owners.contains(&process));
            owned && open.loss.is_none()
        })
    }

    /// The draft that a process reads by name: that of an `O_RDWR` rewrite of its own.
    pub(super) fn readable_draft(&mut self, process: Id, file: Id) -> Option<Id> {
        let own = self.own_rewrites(process, file);
        let id = self.choices.pick(&own)?;
        // If it was published and then replaced, "that version or a later one" applies as well.
        let replaced = self.rewrite(id).published_as_it_is && self.file(file).origin != Some(id);
        let readable = self.description(id).mode.access() == Access::Both;
        (readable && !(replaced && self.choices.either())).then_some(id)
    }

    pub(super) fn stat(&mut self, process: Id, name: &str) -> Outcome {
        let file = self.look_up(process, name)?;
        let size = if self.file(file).hidden {
            let own = self.own_rewrites(process, file);
            self.choices.pick(&own).map(|id| self.rewrite(id).bytes.len())
        } else if let Some(id) = self.readable_draft(process, file) {
            Some(self.rewrite(id).bytes.len())
        } else {
            Some(self.file(file).bytes.len())
        };
        Ok(Expected::Status { file, size })
    }

    pub(super) fn list(&self) -> Expected {
        let visible = self.names.iter().filter(|(_, file)| !self.files[file].hidden);
        Expected::Names(visible.map(|(name, _)| name.clone()).collect())
    }

    pub(super) fn rename(&mut self, process: Id, from: &str, to: &str) -> Outcome<()> {
        let file = self.look_up(process, from)?;
        let replaces = match self.names.get(to).copied() {
            Some(target) if target == file => return Ok(()),
            // A file that is still being created may count as "another", or not.
            Some(target) => !self.file(target).hidden || self.choices.either(),
            None => false,
        };
        self.publish_for_a_new_name(process, file, replaces)?;
        self.names.remove(from);
        self.names.insert(to.into(), file);
        Ok(())
    }

    pub(super) fn link(&mut self, process: Id, from: &str, to: &str) -> Outcome<()> {
        let file = self.look_up(process, from)?;
        // A name that is hidden from the kernel is refused only after the publish.
        if self.names.get(to).is_some_and(|taken| self.files[taken].hidden) && self.choices.either()
        {
            self.publish_for_a_new_name(process, file, false)?;
        }
        require(!self.names.contains_key(to), Errno::EEXIST)?;
        self.publish_for_a_new_name(process, file, false)?;
        self.names.insert(to.into(), file);
        Ok(())
    }

    fn publish_for_a_new_name(&mut self, process: Id, file: Id, replaces: bool) -> Outcome<()> {
        if !replaces && self.is_published(file) {
            return Ok(());
        }
        self.file(file).publish();
        if replaces || self.file(file).hidden {
            let own = self.own_rewrites(process, file);
            if let Some(id) = self.choices.pick(&own) {
                self.publish_on_request(id);
            }
        }
        // With nothing fit to publish, the call may be refused.
        if self.file(file).hidden && self.choices.either() {
            return Err(Expected::SomeFailure);
        }
        Ok(())
    }
}
