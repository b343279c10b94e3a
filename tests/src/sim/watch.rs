//! Keeps the model up with the engine after each call.
//!
//! The model works out every state for itself. It asks the engine only *when* the things happen
//! that the engine may put off: a publish, an eviction, a change that had to wait.

use std::sync::Arc;

use keelfs_fs::engine::{At, Errno, Event, HandleId, InodeId, Name, Phase, Reason};

use super::boot::{News, World};
use super::endings::Actor;
use super::judge::Crash;
use super::model::CACHE_BUCKET;
use super::setup::Trouble;
use super::tree::{join, split};

type Apply = Box<dyn FnOnce(&mut Vec<u8>) + Send>;

/// What a successful answer vouches for, besides the publishes that the call asked for.
pub(super) struct Promise {
    /// The state when the call took effect.
    state: usize,
    is_durable: bool,
}

/// A change to a file's bytes that the engine has been given.
pub(super) struct Edit {
    /// Absent for a truncation by path.
    pub handle: Option<HandleId>,
    pub apply: Apply,
    pub is_append: bool,
    pub empties: bool,
    /// The call that publishes it, if no writer is open.
    pub then_publishes: Option<usize>,
}

pub(super) enum Change {
    /// The world's `edit`. A refusal of one that `discards` must end a rewrite.
    Edit {
        discards: bool,
    },
    Rename {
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

    pub fn promise(&mut self, ticket: usize, is_durable: bool) {
        self.model.record();
        self.tickets[ticket].promise = Some(Promise { state: self.model.now(), is_durable });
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

    pub fn follow_events(&mut self) {
        while let events @ [_, ..] = &self.take_events()[..] {
            for event in events {
                match event {
                    Event::Traced { inode, step } => self.follow_step(*inode, *step),
                    Event::Removed { folder, name } => self.follow_removal(*folder, name),
                    _ => {}
                }
            }
        }
        for (key, draft) in &mut self.drafts.by_key {
            assert!(!draft.must_be_discarded, "the draft {key:?} was not discarded");
            draft.may_be_discarded = false;
        }
    }

    /// For a call that adds to the volume of `inode`. A size limit may refuse it, and a cache may have
    /// evicted before it took effect.
    pub fn follow_growth(&mut self, ticket: usize, inode: InodeId) {
        self.tickets[ticket].is_limited = self.has_size(inode);
        let is_removal = |news: &mut News| matches!(news, News::Event(Event::Removed { .. }));
        let removals: Vec<_> = self.inbox.lock().unwrap().extract_if(.., is_removal).collect();
        for news in removals {
            if let News::Event(Event::Removed { folder, name }) = news {
                self.follow_removal(folder, &name);
            }
        }
    }

    pub fn has_size(&self, inode: InodeId) -> bool {
        self.setup.is_cache() || inode.volume() != InodeId::ROOT.volume()
    }

    pub fn catch_up(&mut self) {
        self.follow_events();
        self.follow_pending();
        let model = &self.model;
        self.drafts.retire(|inode| model.has_name(inode));
        self.follow_history();
        self.watch_run();
        self.file_news();
        let must_be_read_only = self.injections.lock().unwrap().is_final;
        let phase = self.engine.status().phase;
        // A store that is closing says so, whatever has failed.
        if phase != Phase::Closing && (must_be_read_only || !self.has_met_fault()) {
            assert_eq!(self.is_read_only(), must_be_read_only, "the store is {phase:?}");
        }
    }

    fn take_events(&mut self) -> Vec<Event> {
        let mut inbox = self.inbox.lock().unwrap();
        let taken = inbox.extract_if(.., |news| matches!(news, News::Event(_)));
        taken.filter_map(|news| if let News::Event(e) = news { Some(e) } else { None }).collect()
    }

    fn follow_removal(&mut self, folder: InodeId, name: &Name) {
        let folder = self.model.path_of_folder(folder).expect("the folder exists");
        let path = join(folder, &String::from_utf8_lossy(name));
        log::debug!("the engine removed {path}");
        let inode = self.model.inode(&path);
        let is_unused = !self.drafts.is_open(inode);
        let is_evicted =
            self.is_in_cache(inode) && (is_unused || self.setup.trouble == Trouble::Misdirect);
        let is_news = self.drafts.of(inode).any(|(_, draft)| !draft.due.is_empty());
        let is_discarded = self.model.unpublished.contains(&inode) && is_unused && !is_news;
        assert!(is_evicted || is_discarded, "the engine removed {path}");
        // An exchange that waits for a publish may find its other file evicted.
        if let Some(Pending {
            ticket, change: Change::Rename { from, to, exchange: true }, ..
        }) = &self.pending
        {
            self.tickets[*ticket].may_fail |= [from, to].iter().any(|it| ***it == *path);
        }
        // And any new name may find its folder evicted.
        if let Some(Pending {
            ticket,
            change: Change::Rename { to, .. } | Change::Link { to, .. },
            ..
        }) = &self.pending
        {
            self.tickets[*ticket].may_fail |= split(to).0 == &*path;
        }
        self.model.cut(&path);
        self.model.record();
    }

    pub fn follow_new_name(&mut self) {
        let Pending { ticket, change, is_durable } = self.pending.take().expect("it was asked for");
        self.model.begin_change();
        match change {
            Change::Rename { from, to, exchange } => {
                let (reason, actor) = if exchange {
                    (Reason::Moved, Actor::Unknown)
                } else {
                    (Reason::Replaced, Actor::Process)
                };
                self.model.end(&to, reason, actor);
                self.model.end(&from, Reason::Moved, Actor::Unknown);
                self.model.rename(&from, &to, exchange);
                self.model.end(&to, Reason::Arrived, Actor::Process);
            }
            Change::Link { inode, to } => {
                self.model.names.insert(to.clone(), inode);
                self.model.end(&to, Reason::Arrived, Actor::Process);
                self.engine.forget([(inode, 1)]);
            }
            Change::Edit { .. } => panic!("a file got a name that no one asked for"),
        }
        self.promise(ticket, is_durable);
    }

    fn follow_pending(&mut self) {
        let Some(Pending { ticket, change, .. }) = &self.pending else { return };
        let is_made = matches!(change, Change::Edit { .. }) && self.edit.is_none();
        let Some(answer) = self.answer(*ticket).or(is_made.then_some(Ok(()))) else { return };
        assert!(is_made || answer.is_err(), "{} did nothing", self.tickets[*ticket].what);
        if let (Change::Edit { discards: true }, Some(handle)) =
            (change, self.edit.take().and_then(|it| it.handle))
            && matches!(answer, Err(Errno(libc::ENOSPC | libc::EDQUOT)))
        {
            let open = self.drafts.open_mut(handle);
            assert!(open.key.1.is_none() || !open.writes(), "a rewrite outlived a failed write");
        }
        self.pending = None;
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
                    let given_way = self.sightings.given_way;
                    self.crashes.push(Crash {
                        image,
                        states,
                        safe: self.safe,
                        given_way,
                        may_be_damaged,
                    });
                }
                event @ News::Event(_) => self.inbox.lock().unwrap().push(event),
            }
        }
    }

    fn check_answer(&mut self, number: usize) {
        let (answer, ticket) = (self.answer(number), &mut self.tickets[number]);
        let what = ticket.what.clone();
        log::debug!("answer to {what}: {answer:?}");
        let asks = self.drafts.asks.extract_if(.., |ask| ask.ticket == Some(number));
        let asks: Vec<_> = asks.collect();
        let may_fail = ticket.must_fail || ticket.may_fail || asks.iter().any(|ask| ask.is_lost);
        match (answer.expect("it was answered"), ticket.promise.take()) {
            (Err(Errno(libc::ENOSPC | libc::EDQUOT)), _) if ticket.is_limited => {
                self.tally.add("refused by a size limit", 1);
            }
            (Err(Errno::STALE), _) if self.tally.get("bucket-delete") > 0 => {}
            (Err(_), _) if may_fail => self.tally.add("refused by the rule", 1),
            (Err(errno), _) => {
                self.excuse(&what, errno);
                if !self.has_met_fault() {
                    self.assert_history_gave_way(&what, self.tickets[number].change);
                }
            }
            (Ok(()), _) if ticket.must_fail => panic!("{what} succeeded for a discarded draft"),
            (Ok(()), None) => {}
            (Ok(()), Some(Promise { mut state, is_durable })) => {
                for ask in asks.iter().filter(|ask| ask.wants.is_some()) {
                    state =
                        state.max(ask.met_in.unwrap_or_else(|| panic!("{what} published nothing")));
                }
                if is_durable {
                    self.floor = self.floor.max(state);
                }
                if ticket.awaits_replica {
                    self.safe = self.safe.max(Some(state));
                    self.tally.add("changes called safe", 1);
                }
            }
        }
    }
}
