//! Follows each step that the engine takes with a draft, and checks that the rule allows it.

use keelfs_fs::engine::{InodeId, Step, Time};

use super::boot::World;
use super::drafts::{Ask, Draft, Key, Standing};
use super::tree::Version;
use super::watch::Edit;

impl World {
    pub fn follow_step(&mut self, inode: InodeId, step: Step) {
        log::debug!("inode {inode}: {step:?}");
        if self.setup.is_library {
            return;
        }
        match step {
            Step::Changed { mtime } => self.follow_change(inode, mtime),
            Step::Shared { mtime, is_changed } => self.follow_sharing(inode, mtime, is_changed),
            Step::Published { mtime } => self.follow_publish(inode, mtime),
            Step::Discarded { rewrite_mtime } => self.follow_discard(inode, rewrite_mtime),
            Step::Named => self.follow_new_name(),
        }
    }

    /// The file as it is now.
    pub fn current(&self, inode: InodeId) -> &Version {
        let shared = self.drafts.by_key.get(&(inode, None));
        shared.map_or(&self.model.nodes[&inode].version, |draft| &draft.version)
    }

    pub fn shared_draft(&mut self, inode: InodeId) -> &mut Draft {
        let (is_new, version) =
            (self.model.unpublished.contains(&inode), self.current(inode).clone());
        self.drafts.hidden.remove(&inode);
        self.drafts.by_key.entry((inode, None)).or_insert_with(|| Draft::over(version, is_new))
    }

    fn rewrite_as_of(&self, inode: InodeId, mtime: Time) -> Option<(Key, Time)> {
        let rewrites = self.drafts.rewrites(inode).into_iter();
        rewrites.into_iter().find(|(key, _)| self.drafts.by_key[key].version.mtime == mtime)
    }

    fn follow_change(&mut self, inode: InodeId, mtime: Time) {
        let Edit { handle, apply, is_append, empties, then_publishes } =
            self.edit.take().expect("a draft changes only when it is asked to");
        self.latest = mtime;
        let key = handle.map_or((inode, None), |handle| self.drafts.open_mut(handle).key);
        if key.1.is_none() {
            let rewrites = self.drafts.rewrites(inode);
            let is_open = |(key, _): &(Key, _)| self.drafts.writers(*key) > 0;
            assert!(!rewrites.iter().any(is_open), "a change in place passed a rewrite by");
            self.shared_draft(inode);
            if let Some(handle) = handle.filter(|_| self.drafts.is_ordinary(inode)) {
                self.drafts.open_mut(handle).standing = Standing::Sharing;
            }
        }
        if empties {
            self.model.note_emptied(inode);
        }
        let is_asked = self.drafts.is_asked(key);
        let draft = self.drafts.by_key.get_mut(&key).expect("a writer has a draft");
        let mut bytes = draft.version.bytes.to_vec();
        apply(&mut bytes);
        draft.version = Version { mtime, bytes: bytes.into() };
        self.setup.drafted.lock().unwrap().insert(draft.version.bytes.clone());
        (draft.is_dirty, draft.written) = (true, Some(mtime));
        draft.emptied = draft.emptied.max(empties.then_some(mtime));
        draft.is_joint &= !empties;
        draft.emptyings.extend(empties.then_some(mtime));
        if is_append && key.1.is_none() || is_asked || !draft.due.is_empty() {
            draft.offer();
        }
        self.drafts.leave_to_appenders(inode);
        if let Some(ticket) = then_publishes.filter(|_| self.drafts.writers(key) == 0) {
            self.ask_to_publish(key, Some(ticket), false);
        }
    }

    /// A change in place has met open rewrites. `mtime` is that of the one that became the file.
    fn follow_sharing(&mut self, inode: InodeId, mtime: Option<Time>, is_changed: bool) {
        let handle = self.edit.as_ref().expect("only a change shares a draft").handle;
        let (rewrites, origin) =
            (self.drafts.rewrites(inode), self.drafts.origins.get(&inode).copied());
        let winner = mtime.map(|it| self.rewrite_as_of(inode, it).expect("it is a rewrite's"));
        let latest = winner.map(|(_, began)| began).or(origin);

        // A close that has not been answered may count as coming before this change, or after it.
        let has_news =
            |key: &Key| self.drafts.by_key[key].is_dirty && !self.drafts.is_outdone(*key);
        let open =
            rewrites.iter().filter(|(key, _)| self.drafts.writers(*key) > 0 && has_news(key));
        let closing = rewrites.iter().filter(|(key, _)| self.drafts.is_asked(*key));
        let is_closing = closing.clone().next().is_some();
        let (sure, blank): (Vec<&(_, _)>, Vec<&(_, _)>) =
            open.partition(|(key, _)| !is_closing || self.drafts.by_key[key].written.is_some());
        let newest_open = sure.iter().map(|(_, began)| *began).max();
        let mut others = closing.chain(blank).map(|(_, began)| Some(*began)).chain([origin]);
        assert!(others.any(|it| newest_open.max(it) == latest), "the wrong draft was shared");

        for (key, _) in rewrites.into_iter().filter(|rewrite| Some(*rewrite) != winner) {
            let draft = &self.drafts.by_key[&key];
            let loses_nothing = !draft.is_dirty || draft.written < latest;
            self.drafts
                .stop(key, if loses_nothing { Standing::Overtaken } else { Standing::Failed });
            self.tally.add("overtaken rewrites", 1);
        }
        for ask in self.drafts.asks.iter_mut().filter(|ask| ask.key.0 == inode) {
            let wants =
                ask.wants.map(|wants| if winner.is_some() { Time::default() } else { wants });
            (ask.key.1, ask.wants) = (None, wants);
        }
        let Some((key, began)) = winner else { return };
        self.tally.add("shared rewrites", 1);
        if origin != Some(began) {
            let version = self.current(inode).clone();
            self.drafts.keep_for_readers(inode, &version);
        }
        let draft = self.drafts.by_key.remove(&key).expect("it was just found");
        assert!(is_changed || !draft.is_dirty && origin == Some(began), "a draft's news was lost");
        let mut draft = Draft { began: None, is_dirty: is_changed, is_joint: true, ..draft };
        // A publish of the draft that this one replaces, the clock's too, is served by this one.
        let was_due = self.drafts.by_key.get(&(inode, None)).is_some_and(|it| !it.due.is_empty());
        if was_due || self.drafts.is_asked((inode, None)) {
            draft.offer();
        }
        self.drafts.by_key.insert((inode, None), draft);
        self.drafts.origins.insert(inode, began);
        for open in
            self.drafts.opens.iter_mut().filter(|it| it.key == key || Some(it.handle) == handle)
        {
            open.key.1 = None;
            open.standing = if is_changed { Standing::Sharing } else { open.standing };
        }
        self.drafts.hidden.remove(&inode);
    }

    fn follow_publish(&mut self, inode: InodeId, mtime: Time) {
        let place = |draft: &Draft| draft.due.iter().position(|version| version.mtime == mtime);
        let Some((key, at)) = self.drafts.of(inode).find_map(|(key, it)| Some((key, place(it)?)))
        else {
            let is_reachable = self.model.has_name(inode) || self.drafts.is_open(inode);
            return assert!(!is_reachable, "inode {inode} was published as of {mtime:?}, unasked");
        };
        // A close that an earlier one has served still has its turn, and takes what has come since.
        let is_unmet = |ask: &&Ask| ask.met_in.is_none() && ask.wants.is_some() && !ask.is_lost;
        let mut asks = self.drafts.asks.iter().filter(|ask| ask.key.0 == inode);
        let first = asks.find(|ask| ask.key == key || is_unmet(ask)).map(|ask| ask.key);
        assert!(
            key.1.is_none() || first.is_none_or(|first| first == key),
            "a close was passed over"
        );

        let before = self.current(inode).clone();
        let draft = self.drafts.by_key.get_mut(&key).expect("it was just found");
        let version = draft.due.drain(..=at).next_back().expect("it was just found");
        draft.is_dirty = draft.version.mtime != mtime;
        draft.emptied = draft.emptied.filter(|emptied| *emptied > mtime);
        let (began, written) = (draft.began, draft.written);
        let is_from_empty = draft.emptyings.extract_if(.., |emptied| *emptied <= mtime).count() > 0;
        if is_from_empty
            || began.is_some_and(|began| self.drafts.origins.get(&inode) != Some(&began))
        {
            self.model.end_by_rewrite(inode);
        }
        self.model.unpublished.remove(&inode);
        self.drafts.hidden.remove(&inode);
        self.model.node(inode).version = version;
        self.model.record();
        self.drafts.meet(key, Some(mtime), self.model.now());
        let Some(began) = began else { return };

        // What was changed in place came before the rewrite's truncation.
        self.drafts.origins.insert(inode, began);
        let reach = self.drafts.reaches.entry(inode).or_default();
        *reach = began.max(*reach).max(written.unwrap_or(began));
        self.drafts.keep_for_readers(inode, &before);
        self.drafts.by_key.remove(&(inode, None));
        self.drafts.meet((inode, None), None, self.model.now());
        for (key, _) in self.drafts.rewrites(inode) {
            if self.drafts.is_outdone(key) {
                self.drafts.by_key.entry(key).and_modify(|draft| draft.due.clear());
                self.drafts.meet(key, None, self.model.now());
            }
        }
    }

    fn follow_discard(&mut self, inode: InodeId, rewrite_mtime: Option<Time>) {
        self.tally.add("discarded drafts", 1);
        let rewrite = rewrite_mtime.map(|mtime| self.rewrite_as_of(inode, mtime));
        // The model has let go of a draft that nothing can reach.
        let Some(key) = rewrite.map_or(Some((inode, None)), |it| it.map(|(key, _)| key)) else {
            return;
        };
        let editor = self.edit.as_ref().and_then(|edit| edit.handle);
        let is_edited = editor.is_some_and(|handle| self.drafts.open_mut(handle).key == key);
        let is_allowed = self.drafts.by_key.get(&key).is_none_or(|draft| {
            draft.may_be_discarded
                || is_edited && (draft.began.is_some() || draft.emptied.is_some())
        });
        assert!(is_allowed || self.setup.is_troubled(), "a draft of inode {inode} was discarded");
        if key.1.is_none() && self.model.unpublished.contains(&inode) && self.is_whole(inode) {
            self.drafts.hidden.insert(inode);
        }
        self.drafts.stop(key, Standing::Failed);
        self.drafts.asks.retain(|ask| ask.key != key || ask.ticket.is_some());
        self.drafts.asks.iter_mut().filter(|ask| ask.key == key).for_each(|ask| ask.is_lost = true);
    }
}
