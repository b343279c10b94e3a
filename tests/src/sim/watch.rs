//! Keeps the model up with the engine after each call.
//!
//! The model works out every state for itself. It asks the engine only *when* the things happen
//! that the engine may put off: a publish, an eviction, a change that had to wait.

use std::sync::Arc;

use keelfs_fs::engine::{At, Errno, Event, HandleId, InodeId, Time};

use super::drafts::Key;
use super::judge::Crash;
use super::life::{News, World};
use super::model::CACHE_BUCKET;
use super::setup::Trouble;
use super::tree::{Version, join, split};

/// What a successful answer vouches for.
pub(super) struct Promise {
    /// The state when the call took effect.
    state: usize,
    is_durable: bool,
    /// These drafts are published, as of these mtimes or later.
    pub publishes: Vec<(Key, Time)>,
}

pub(super) enum Change {
    /// Leaves the draft with these bytes.
    Edit {
        handle: HandleId,
        key: Key,
        bytes: Arc<[u8]>,
        is_append: bool,
    },
    Rename {
        inode: InodeId,
        from: Arc<str>,
        to: Arc<str>,
        exchange: bool,
    },
    Link {
        inode: InodeId,
        to: Arc<str>,
    },
}

pub(super) struct Pending {
    pub ticket: usize,
    pub change: Change,
    pub is_durable: bool,
}

impl World {
    pub fn unanswered(&self) -> Vec<String> {
        let waiting = self.tickets.iter().filter(|ticket| ticket.result.get().is_none());
        waiting.map(|ticket| ticket.what.clone()).collect()
    }

    pub fn promise(&mut self, ticket: usize, is_durable: bool, publishes: Vec<(Key, Time)>) {
        self.model.record();
        self.tickets[ticket].promise =
            Some(Promise { state: self.model.now(), is_durable, publishes });
    }

    pub fn is_in_cache(&self, inode: InodeId) -> bool {
        let bucket = self.model.names.get(CACHE_BUCKET);
        self.setup.is_cache() || bucket.is_some_and(|top| top.volume() == inode.volume())
    }

    /// What a path stands for in the engine.
    pub fn find(&self, folder: InodeId, name: &str) -> Option<InodeId> {
        let found = self.engine.lookup(At::Live(folder), name.as_bytes()).ok()?.inode;
        self.engine.forget([(found, 1)]);
        Some(found)
    }

    pub fn catch_up(&mut self) {
        loop {
            let events = self.take_events();
            self.follow_files(&events);
            self.follow_pending();
            for event in &events {
                if let Event::Reverted { inode } = event {
                    self.follow_discard(*inode);
                }
            }
            if events.is_empty() {
                break;
            }
        }
        self.file_news();
        let model = &self.model;
        self.drafts.retire(|inode| model.has_name(inode));
        let must_be_read_only = self.injections.lock().unwrap().is_final;
        if must_be_read_only || !self.has_met_fault() {
            let phase = self.engine.status().phase;
            assert_eq!(self.is_read_only(), must_be_read_only, "the store is {phase:?}");
        }
    }

    fn take_events(&mut self) -> Vec<Event> {
        let mut inbox = self.inbox.lock().unwrap();
        let taken = inbox.extract_if(.., |news| matches!(news, News::Event(_)));
        taken.filter_map(|news| if let News::Event(e) = news { Some(e) } else { None }).collect()
    }

    /// Follows the publishes, and the files that the engine has removed.
    fn follow_files(&mut self, events: &[Event]) {
        let mut changes = Vec::new();
        let dirty = self.drafts.by_key.iter().filter(|(_, draft)| draft.is_dirty);
        let mut inodes: Vec<InodeId> = dirty.map(|(key, _)| key.0).collect();
        inodes.dedup();
        for inode in inodes {
            let versions = self.published_since(inode);
            changes.extend(versions.into_iter().map(|version| (inode, Some(version))));
        }
        for event in events {
            let Event::Removed { folder, name } = event else { continue };
            let folder = self.model.path_of_folder(*folder).expect("the folder exists");
            let path = join(folder, &String::from_utf8_lossy(name));
            log::debug!("the engine removed {path}");
            let inode = self.model.inode(&path);
            let is_evicted = self.is_in_cache(inode)
                && (!self.drafts.is_open(inode) || self.setup.trouble == Trouble::Misdirect);
            let was_reverted = events
                .iter()
                .any(|event| matches!(event, Event::Reverted { inode: of } if *of == inode));
            let is_discarded = self.model.unpublished.contains(&inode)
                && (was_reverted || self.drafts.discarded.contains(&inode));
            assert!(is_evicted || is_discarded, "the engine removed {path}");
            // It is too late to ask whether it was published first.
            for (_, draft) in self.drafts.by_key.iter_mut().filter(|(key, _)| key.0 == inode) {
                changes.extend(draft.due.drain(..).map(|version| (inode, Some(version))));
            }
            changes.push((inode, None));
        }
        if !changes.is_empty() {
            log::debug!("published or removed: {changes:?}");
            self.model.change_together(changes);
        }
    }

    /// The versions of a file that may have been published since it was last looked at.
    fn published_since(&mut self, inode: InodeId) -> Vec<Version> {
        let Ok(mtime) = self.engine.published_mtime(inode) else { return Vec::new() };
        if mtime == self.model.nodes[&inode].version.mtime {
            return Vec::new();
        }
        for (_, draft) in self.drafts.by_key.iter_mut().filter(|(key, _)| key.0 == inode) {
            if let Some(at) = draft.due.iter().position(|version| version.mtime == mtime) {
                draft.is_dirty = draft.version.mtime != mtime;
                draft.is_half_written &= draft.is_dirty;
                return draft.due.drain(..=at).collect();
            }
        }
        let is_listed = self.model.has_name(inode);
        assert!(!is_listed, "inode {inode} was published as of {mtime:?}, which no one asked for");
        Vec::new()
    }

    fn follow_pending(&mut self) {
        let Some(Pending { ticket, change, is_durable }) = self.pending.take() else { return };
        let has_come = |to: &str, inode| {
            let (folder, name) = split(to);
            self.find(self.model.inode(folder), name) == Some(inode)
        };
        let mtime_of = |handle| Some(self.engine.stat(At::Handle(handle)).ok()?.attributes.mtime);
        match &change {
            Change::Edit { handle, key, bytes, is_append } => {
                if let Some(mtime) = mtime_of(*handle).filter(|mtime| *mtime > self.latest)
                    && let Some(draft) = self.drafts.by_key.get_mut(key)
                {
                    self.latest = mtime;
                    return draft.change(Version { mtime, bytes: bytes.clone() }, *is_append);
                }
                // Under memory pressure, a write can be taken and then discarded in one call.
                if self.answer(ticket).is_some() && self.setup.is_troubled() {
                    return;
                }
            }
            Change::Rename { inode, from, to, exchange } if has_come(to, *inode) => {
                self.model.rename(from, to, *exchange);
                return self.promise(ticket, is_durable, Vec::new());
            }
            Change::Link { inode, to } if has_come(to, *inode) => {
                self.model.names.insert(to.clone(), *inode);
                self.engine.forget([(*inode, 1)]);
                return self.promise(ticket, is_durable, Vec::new());
            }
            _ => {}
        }
        match self.answer(ticket) {
            None => self.pending = Some(Pending { ticket, change, is_durable }),
            Some(Ok(())) => panic!("{} succeeded and did nothing", self.tickets[ticket].what),
            Some(Err(_)) => {}
        }
    }

    /// Checks the answers, and files each crash image with the states that it may hold.
    pub fn file_news(&mut self) {
        let inbox = std::mem::take(&mut *self.inbox.lock().unwrap());
        for news in inbox {
            match news {
                News::Answer(ticket) => self.check_answer(ticket),
                News::Step(image) => {
                    let is_misdirected = self.setup.trouble == Trouble::Misdirect;
                    let may_be_damaged = is_misdirected && self.has_met_fault();
                    let floor =
                        if self.injections.lock().unwrap().hit_log { 0 } else { self.floor };
                    let states = floor..self.model.history.len();
                    self.crashes.push(Crash { image, states, may_be_damaged });
                }
                event @ News::Event(_) => self.inbox.lock().unwrap().push(event),
            }
        }
    }

    fn check_answer(&mut self, number: usize) {
        let (answer, ticket) = (self.answer(number), &mut self.tickets[number]);
        let what = ticket.what.clone();
        log::debug!("answer to {what}: {answer:?}");
        match (answer.expect("it was answered"), ticket.promise.take()) {
            (Err(Errno(libc::ENOSPC | libc::EDQUOT)), _) if ticket.is_limited => {
                self.tally.add("refused by a size limit", 1);
            }
            (Err(Errno::STALE), _) if self.tally.get("bucket-delete") > 0 => {}
            (Err(errno), promise) => {
                let promised = promise.iter().flat_map(|promise| &promise.publishes);
                let mut files = promised.map(|(key, _)| *key).chain(ticket.through);
                if !files.any(|key| self.drafts.discarded.contains(&key.0)) {
                    self.excuse(&what, errno);
                }
            }
            (Ok(()), None) => {}
            (Ok(()), Some(Promise { mut state, is_durable, publishes })) => {
                for (key, mtime) in publishes.into_iter().filter(|(k, _)| self.model.has_name(k.0))
                {
                    let at = self.published_in(key, mtime, state);
                    state = state.max(at.unwrap_or_else(|| panic!("{what} published nothing")));
                }
                if is_durable {
                    self.floor = self.floor.max(state);
                }
            }
        }
    }

    /// The first state after `since` that has a draft's version of `mtime`, or a later one.
    fn published_in(&self, key: Key, mtime: Time, since: usize) -> Option<usize> {
        let draft = self.drafts.by_key.get(&key);
        if draft.is_some_and(|draft| draft.due.iter().any(|version| version.mtime <= mtime)) {
            return None;
        }
        let has_it = |at: &usize| {
            let moment = &self.model.history[*at];
            let mut live = moment.tree.iter().filter(|(path, _)| !path.starts_with('.'));
            let is_it = |inode, version: &Version| inode == key.0 && version.mtime >= mtime;
            let mut instead = moment.instead.iter();
            live.any(|(_, node)| is_it(node.inode, &node.version))
                || instead.any(|(inode, other)| other.as_ref().is_some_and(|v| is_it(*inode, v)))
        };
        (since..self.model.history.len()).find(has_it)
    }
}
