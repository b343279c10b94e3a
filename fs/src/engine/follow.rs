//! A follower: a store that takes its changes from a replica, and none from its users.
//!
//! It logs the owner's records as its own, one group at a time, and has the caches above it told of each
//! before the next. So no one sees a change without those before it. Every Commit is as the close of a
//! rewrite: whoever has the file open keeps the version that they had.

use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_catalog::{Blob, Catalog, InodeId, Kind, Name, Place, Record, View};
use keelfs_remote::{Error, Follower, Group, Restorable, Result, Stand};
use keelfs_wal::Lsn;
use parking_lot::Mutex;

use super::Engine;
use crate::event::Event;
use crate::note::{Note, NoteKind};
use crate::recovery::make_all_cold;
use crate::replica::Finder;
use crate::state::State;
use crate::status::Shipping;
use crate::tasks::Task;
use crate::workers::Retry;

const POLL_EVERY: Duration = Duration::from_secs(1);
/// A listing finds what a poll cannot, and costs ten times as much.
const POLLS_TO_A_LISTING: u64 = 5;

pub(super) struct Following {
    finder: Arc<Finder>,
    /// Absent if it has to begin again. Held through each step, with the count of those.
    follower: Mutex<(Option<Follower>, u64)>,
    /// The owner's state and epoch that it shows, and when that was last known to be the newest.
    shown: Mutex<(Stand, u32, Instant, bool)>,
    retry: Retry,
}

impl Following {
    pub(super) fn new(finder: Arc<Finder>, follower: Follower) -> Self {
        let shown = Mutex::new((follower.stand(), follower.epoch(), Instant::now(), true));
        let retry = Retry::new("follow the replica", Duration::from_secs(4));
        Self { finder, follower: Mutex::new((Some(follower), 0)), shown, retry }
    }

    pub(super) fn status(&self) -> Shipping {
        let ((stand, epoch, newest_at, is_newest), error) =
            (*self.shown.lock(), self.retry.error());
        Shipping {
            lsn: Lsn(stand.lsn),
            is_behind: !is_newest || error.is_some(),
            is_shut_out: false,
            lag: newest_at.elapsed(),
            lag_bytes: 0,
            error: error.map(|it| it.to_string()),
            epoch: Some(epoch),
            has_fence: None,
            requests: self.finder.link.replica.objects().requests(),
        }
    }
}

/// The names that a record is about to change, and the other inodes.
fn subjects(record: &Record, view: &View) -> (Vec<(InodeId, Name)>, Vec<InodeId>) {
    let names_of = |id: InodeId| {
        view.tree(id)
            .into_iter()
            .flat_map(move |it| it.names(id))
            .map(|(at, name)| (at, name.clone()))
    };
    let (names, inode) = match record {
        Record::Create { at, .. } => (at.iter().cloned().collect(), None),
        Record::Link { inode, folder, name, .. } => (vec![(*folder, name.clone())], Some(*inode)),
        Record::Unlink { folder, name, .. }
        | Record::Clone { folder, name, .. }
        | Record::Copy { folder, name, .. }
        | Record::FinishClone { folder, name, .. } => (vec![(*folder, name.clone())], None),
        Record::Rename { from, to, .. } => (vec![from.clone(), to.clone()], None),
        Record::SetAttributes { inode, .. } | Record::SetXattr { inode, .. } => {
            (Vec::new(), Some(*inode))
        }
        Record::Commit { inode, .. } | Record::CommitStaged { inode, .. } => {
            let is_new = view.inode(*inode).is_some_and(|it| !it.is_published());
            (names_of(*inode).filter(|_| is_new).collect(), Some(*inode))
        }
        Record::Purge { snapshot: None, inode } => (names_of(*inode).collect(), Some(*inode)),
        Record::CreateBucket { name, .. } => (vec![(InodeId::ROOT, name.clone())], None),
        Record::DeleteBucket { volume, .. } => {
            (view.volume(*volume).iter().map(|it| (InodeId::ROOT, it.name.clone())).collect(), None)
        }
        _ => (Vec::new(), None),
    };
    let named = names
        .iter()
        .flat_map(|(folder, name)| [Some(*folder), view.lookup(*folder, name)])
        .flatten();
    let inodes = named.chain(inode).collect();
    (names, inodes)
}

impl State {
    fn is_known_above(&self, id: InodeId) -> bool {
        id == InodeId::ROOT || self.inodes.is_looked_up(id) || self.files.is_in_use(id)
    }

    /// `goes_on` says that the next record is more of the same Commit.
    fn follow(&mut self, mut record: Record, goes_on: bool) -> crate::error::Result<()> {
        let blobs = self.catalog.blobs();
        record.place_blobs(|id, blob| {
            *blob = blobs.get(id).unwrap_or(Blob { place: Place::COLD, ..*blob })
        });
        let (names, mut inodes) = subjects(&record, self.catalog.live());
        let new_version = match record {
            Record::Drop { inode } if self.is_known_above(inode) => {
                self.dropped.insert(inode);
                return Ok(());
            }
            Record::Rollback { ref name } => {
                let after = self.catalog.rolled_back(name)?;
                return self.change_all(after, |state| Ok(state.log(record)?));
            }
            Record::DeleteBucket { volume, .. } => {
                self.outbox.announce(Event::FolderRemoved { folder: volume.root() });
                None
            }
            Record::Commit { inode, .. } | Record::CommitStaged { inode, .. } => {
                Some(inode).filter(|id| self.is_known_above(*id))
            }
            _ => None,
        };
        if let Some(id) = new_version.filter(|id| self.files.is_in_use(*id)) {
            self.keep_for_readers(id, None)?;
        }
        if goes_on {
            self.log_noted(record, None)?
        } else {
            self.log(record)?
        }
        if let Some(inode) = new_version {
            self.files.begin_edition(inode);
            self.outbox.announce(Event::Rewritten { inode });
        }
        inodes.retain(|id| self.is_known_above(*id));
        for (folder, name) in names.into_iter().filter(|(folder, _)| inodes.contains(folder)) {
            self.outbox.announce(Event::Replaced { folder, name });
        }
        inodes
            .into_iter()
            .for_each(|inode| self.outbox.announce(Event::AttributesChanged { inode }));
        Ok(())
    }

    /// Has `change` make `after` the live state, as a rollback does. The files that are open stay.
    fn change_all(
        &mut self,
        after: View,
        change: impl FnOnce(&mut Self) -> crate::error::Result<()>,
    ) -> crate::error::Result<()> {
        let live = self.catalog.live();
        let open = self.files.iter().filter_map(|(id, _)| {
            Some((id, live.inode(id).filter(|it| it.kind == Kind::File)?.attributes()))
        });
        let lost = Vec::from_iter(open.filter(|(id, _)| after.inode(*id).is_none()));
        self.reverse_to(after, change)?;
        self.dropped.clear();
        for (id, attributes) in lost {
            self.catalog.keep_nameless(id, attributes);
            self.dropped.insert(id);
        }
        Ok(())
    }

    /// Drops an inode that the owner has dropped, once no one here uses it.
    pub(super) fn drop_as_the_owner_has(&mut self, id: InodeId) {
        if !self.is_known_above(id) && self.require_upkeep().is_ok() {
            self.dropped.remove(&id);
            let _gone_with_its_bucket = self.log(Record::Drop { inode: id });
        }
    }
}

impl Engine {
    /// One step of [`Task::Follow`].
    pub(super) fn follow_replica(&self) {
        let Some(following) = &self.following else { return };
        let Some(mut turn) = following.follower.try_lock() else { return };
        let ((follower, steps), started) = (&mut *turn, Instant::now());
        *steps += 1;
        let result = self.catch_up(&following.finder, follower, *steps % POLLS_TO_A_LISTING == 0);
        following.retry.note(result.as_ref().err().filter(|_| !self.tasks.is_stopping()));
        if let (Some(follower), Ok(is_newest)) = (follower, &result) {
            let shown = &mut *following.shown.lock();
            *shown = (
                follower.stand(),
                follower.epoch(),
                if *is_newest { started } else { shown.2 },
                *is_newest,
            );
        }
        let rest = match result {
            Ok(is_newest) => is_newest.then(|| POLL_EVERY.saturating_sub(started.elapsed())),
            Err(_) => following.retry.rest(false),
        };
        self.tasks.raise_in(Task::Follow, rest.unwrap_or_default());
    }

    /// True if that was all that the replica had.
    fn catch_up(&self, finder: &Finder, slot: &mut Option<Follower>, lists: bool) -> Result<bool> {
        let Some(follower) = slot else {
            let (follower, state) = Follower::begin(&finder.link.replica)?;
            self.reload(finder, state)?;
            *slot = Some(follower);
            return Ok(true);
        };
        let news = if lists { follower.look()? } else { follower.poll()? };
        finder.learn(|index| index.update(news.index));
        let applied = news.groups.iter().try_for_each(|group| self.apply_group(group));
        if news.has_gap || applied.is_err() {
            *slot = None;
        } else if news.has_checkpoint {
            self.forget_unused_spots(finder);
        }
        applied.map(|()| news.is_all && !news.has_gap)
    }

    fn apply_group(&self, group: &Group) -> Result<()> {
        let unfit = |why: String| {
            Error::Local(format!("the record of LSN {} cannot be applied: {why}", group.stand.lsn))
        };
        let records: Vec<Record> =
            group.records().collect::<Result<_, _>>().map_err(|why| unfit(why.to_string()))?;
        let is_rollback = records.iter().any(|it| matches!(it, Record::Rollback { .. }));
        let (mut records, mut state) =
            (records.into_iter().peekable(), self.adopt(self.state.stride()));
        state.require_upkeep().map_err(|errno| unfit(errno.to_string()))?;
        let mut applied = Ok(());
        while let Some(record) = records.next().filter(|_| applied.is_ok()) {
            if let Record::Reserve { range } = &record {
                self.blob_reader.codec().admit(range);
            }
            let goes_on = matches!((&record, records.peek()), (Record::Commit { inode: a, .. }, Some(Record::Commit { inode: b, .. })) if a == b);
            applied = state.follow(record, goes_on);
        }
        drop(state);
        if is_rollback {
            self.end_reversal();
        }
        applied.map_err(|errno| unfit(errno.to_string()))
    }

    /// Shows a state that no records lead to. What the disk has of its data stays there.
    fn reload(
        &self,
        finder: &Finder,
        Restorable { mut catalog, index, .. }: Restorable,
    ) -> Result<()> {
        make_all_cold(&mut catalog, &index);
        finder.learn(|known| known.update(index));
        catalog.reservations().iter().for_each(|range| self.blob_reader.codec().admit(range));
        let mut old: Option<Catalog> = None;
        let replaced = self.collector.without_collecting(|| {
            let local = self.state.read().catalog.freeze();
            let is_same = |(id, blob): &(_, Blob)| {
                catalog.blobs().get(*id).is_some_and(|it| it.crc == blob.crc)
            };
            let kept = Record::moving(&Vec::from_iter(local.local_blobs().filter(is_same)));
            catalog.apply(&kept).expect("no move is refused");
            let mut state = self.state.hold();
            state.require_upkeep()?;
            state.change_all(catalog.live().clone(), |state| {
                old = Some(state.catalog.replace(catalog));
                state.checkpoint.note_new_catalog(state.catalog.bulk_rows());
                state.room.suspect_all_files();
                let (to, note) = (state.catalog.counters(), Note::new(NoteKind::Reload, &b""[..]));
                Ok(state.log_noted(Record::Advance { to }, Some(note))?)
            })?;
            Ok(state.release())
        });
        self.deliver(
            replaced.map_err(|errno: crate::error::Errno| Error::Local(errno.to_string()))?,
        );
        self.end_reversal();
        self.forget_unused_spots(finder);
        Ok(())
    }

    fn forget_unused_spots(&self, finder: &Finder) {
        let state = self.state.read();
        let (catalog, pinned) = (state.catalog.freeze(), state.held_cold_blobs());
        drop(state);
        let is_pinned = |id| pinned.binary_search_by_key(&id, |(id, _)| *id).is_ok();
        finder.learn(|index| index.retain(|id| catalog.blob(id).is_some() || is_pinned(id)));
    }
}
