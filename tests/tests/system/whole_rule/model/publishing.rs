//! What publishing does to readers, what `fsync` publishes, and what a snapshot or a crash leaves.

use std::collections::BTreeMap;

use libc::O_APPEND;

use super::state::{Description, File, Id, Loss, Sight};
use super::{Expected, Kind, Model, Outcome};

impl Model {
    pub(super) fn publish_rewrite(&mut self, id: Id) {
        let file = self.description(id).file;
        self.let_readers_keep_their_version(file);
        let rewrite = self.rewrite(id);
        rewrite.published_as_it_is = true;
        rewrite.storers.clear();
        let (bytes, began) = (rewrite.bytes.clone(), Some(rewrite.began));
        let reach = began.max(rewrite.last_write);
        let file = self.file(file);
        (file.bytes, file.published) = (bytes.clone(), Some(bytes));
        (file.hidden, file.draft, file.origin) = (false, None, Some(id));
        (file.origin_began, file.latest_published) = (began, file.latest_published.max(reach));
        file.perhaps_published.clear();
    }

    /// For an `fsync` or a new name. The rule does not say whether that lifts a doom.
    pub(super) fn publish_on_request(&mut self, id: Id) {
        if self.has_news(id) && (!self.rewrite(id).doomed || self.choices.either()) {
            self.publish_rewrite(id);
        }
    }

    /// A rewrite that wrote nothing does not undo what came after its truncation.
    pub(super) fn has_news(&mut self, id: Id) -> bool {
        let latest_published = self.files[&self.descriptions[&id].file].latest_published;
        let rewrite = self.rewrite(id);
        let is_outdone = rewrite.last_write.is_none() && latest_published > Some(rewrite.began);
        !rewrite.published_as_it_is && !is_outdone
    }

    /// Call it before a rewrite's bytes replace the file's.
    pub(super) fn let_readers_keep_their_version(&mut self, file: Id) {
        self.note_neighbours(file);
        let kept = Sight::Kept(self.file(file).bytes.clone(), self.file(file).origin);
        // A discarded rewrite that has been taken to the file stays there, unless a reader holds it back.
        let keeps =
            |open: &Description| open.rewrite.is_none() || self.has_readers(file, open.pages);
        for id in self.open_on(file, |it| it.mode.reads() && it.sight == Sight::File && keeps(it)) {
            self.description(id).sight = kept.clone();
            self.description(id).passed_over.clear();
        }
        self.let_writers_follow(file);
    }

    pub(super) fn fsync(&mut self, process: Id, id: Id) -> Outcome<()> {
        self.report_refused_store(id)?;
        let description = self.description(id).clone();
        if let Some(loss) = description.loss {
            let certain = loss == Loss::Overtaken { close_fails: Some(true) };
            if certain || self.choices.either() {
                return Err(Expected::SomeFailure);
            }
            self.file(description.file).perhaps_publish();
            return Ok(());
        }
        if let Some(rewrite) = description.rewrite {
            // A child that only inherited the descriptor may count as its writer, or not.
            let writer = rewrite.owners.contains(&process) || rewrite.storers.contains(&process);
            if writer || self.choices.either() {
                self.publish_on_request(id);
            }
            return Ok(());
        }
        match description.sight {
            Sight::File => self.file(description.file).publish(),
            _ => self.file(description.file).perhaps_publish(),
        }
        // So may a rewrite's own process, when it syncs the draft through another descriptor.
        if let Sight::Draft(rewrite) = description.sight
            && self.own_rewrites(process, description.file).contains(&rewrite)
            && self.choices.either()
        {
            self.publish_on_request(rewrite);
        }
        Ok(())
    }

    /// The end of the last writer publishes what is left, and a timer what is only appended to.
    pub(super) fn publish_what_is_left(&mut self, id: Id) {
        let Some(draft) = self.file(id).draft.clone() else { return };
        let writers = self.open_on(id, Description::writes_in_place);
        let appenders = self.open_on(id, |open| open.writes_in_place() && open.mode.has(O_APPEND));
        let may_wait = draft.authors.iter().any(|author| self.descriptions.contains_key(author))
            || !self.open_on(id, |open| open.mode.writes()).is_empty();
        if !may_wait {
            self.file(id).publish();
        } else if writers == appenders || (!appenders.is_empty() && !draft.written_in_place) {
            self.file(id).perhaps_publish();
        }
    }

    pub(super) fn is_published(&mut self, file: Id) -> bool {
        if self.file(file).published.is_none() {
            self.decide_what_was_published(file);
        }
        self.file(file).published.is_some()
    }

    pub(super) fn decide_what_was_published(&mut self, id: Id) {
        let file = self.files.get_mut(&id).unwrap();
        let mut options = vec![file.published.take()];
        options.extend(file.perhaps_published.drain(..).map(Some));
        file.published = self.choices.pick(&options).flatten();
    }

    pub(super) fn published_tree(&mut self) -> Expected {
        let mut tree = BTreeMap::new();
        for (name, file) in self.names.clone() {
            self.decide_what_was_published(file);
            tree.extend(self.file(file).published.clone().map(|bytes| (name, bytes)));
        }
        Expected::Tree(tree)
    }

    pub(super) fn visible_tree(&self) -> Expected {
        let files = self.names.iter().map(|(name, file)| (name, &self.files[file]));
        let visible = files.filter(|(_, file)| !file.hidden);
        Expected::Tree(visible.map(|(name, file)| (name.clone(), file.bytes.clone())).collect())
    }

    pub(super) fn crash(&mut self) -> Expected {
        let tree = self.published_tree();
        self.processes.clear();
        self.descriptions.clear();
        self.names.retain(|_, file| self.files[file].published.is_some());
        for file in self.files.values_mut() {
            let (published, number) = (file.published.take(), file.number);
            let bytes = published.clone().unwrap_or_default();
            *file = File { bytes, published, number, ..File::default() };
        }
        if self.kind == Kind::NewBucket {
            self.kind = Kind::RemountedBucket;
        }
        tree
    }
}
