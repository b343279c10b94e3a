//! Publishing a draft, in the order of the promise: blobs, their sync, the Commit, its sync.
//!
//! [`State::take_turn`] is the whole of it. Saving an unfinished file takes the same steps, and differs
//! only in the record at the end. So does a draft of very many ranges, whose record is logged in steps
//! (`staged`).

use keelfs_blobs::{PinnedBlob, Synced};
use keelfs_catalog::{Change, InodeId, Record, Refusal, Time};

use crate::drafts::{DraftId, Goal, Layer, OpenFile, Role, Sealed, Target};
use crate::engine::{Engine, Locked};
use crate::error::{Errno, Result};
use crate::event::{Event, Step};
use crate::history::{Actor, Reason};
use crate::state::{Errand, Job, State, SyncJob, Waiter};
use crate::tasks::Task;
use crate::unfinished::Origin;

/// How far a turn has come.
enum Turn {
    Done(Result<()>),
    /// It goes on in [`State::advance`] once there is a pack, or in [`Engine::sync_and_log`].
    Paused,
}

impl State {
    /// Asks for a draft to be published or saved, after all that was asked for the file before.
    pub(crate) fn request(&mut self, id: InodeId, target: Target, goal: Goal, waiter: Waiter) {
        self.files.enter(id).request(target, goal, waiter);
        self.advance(id);
    }

    /// Works through a file's requests until one has to wait.
    pub(in crate::engine) fn advance(&mut self, id: InodeId) {
        self.take_turns(id);
        self.tidy(id);
    }

    pub(super) fn take_turns(&mut self, id: InodeId) {
        while let Some((goal, draft)) = self.files.get(id).and_then(OpenFile::next_turn) {
            match draft.map_or(Turn::Done(Ok(())), |draft| self.take_turn(id, draft, goal)) {
                Turn::Done(result) => self.end_turn(id, draft, result),
                Turn::Paused => break,
            }
        }
    }

    fn take_turn(&mut self, id: InodeId, draft: DraftId, goal: Goal) -> Turn {
        let is_nameless = match self.inode(id) {
            Ok(_) if self.has_failed() => return Turn::Done(Err(Errno::IO)),
            Ok(inode) => inode.links == 0,
            Err(errno) => return Turn::Done(Err(errno)),
        };
        // Other handles see a rewrite only once it is published.
        let is_awaited =
            self.files.get(id).is_some_and(|file| file.rewrites().any(|it| it.id() == draft));
        if is_nameless && goal == Goal::Publish && !is_awaited {
            return Turn::Done(Ok(()));
        }

        // 1. The buffers become blobs.
        if !self.spill(id, draft) {
            return self.wait_for_pack(id, draft, goal);
        }

        // 2. The draft is sealed, so that later writes go on top of what is being synced.
        let file = self.files.enter(id);
        file.draft_mut(draft).expect("it has the turn").seal(goal);
        let sealed = file.sealed(draft).expect("it has the turn");

        // 3. The blobs are encoded and synced, with the lock released. 4. Only then is the record logged.
        if sealed.ranges() > self.context.geometry.most_ranges_at_once() {
            file.pause_turn(draft);
            self.backlog.add(Job::SyncLong { inode: id, draft, sealed });
            self.outbox.raise(Task::Stream);
            return Turn::Paused;
        }
        let blobs = sealed.blobs_to_sync();
        drop(sealed);
        if let Some(synced) = Synced::already(&blobs) {
            return Turn::Done(self.log_sealed(id, draft, goal, synced));
        }
        file.pause_turn(draft);
        let job = SyncJob { inode: id, draft, blobs };
        if job.blobs.iter().any(|blob| blob.is_streamed()) {
            self.backlog.add(Job::Sync(job));
            self.outbox.raise(Task::Stream);
        } else {
            // The committer syncs the packs, so this thread has no disk to wait for.
            self.outbox.add(Errand::Encode(job));
        }
        Turn::Paused
    }

    /// 5. The waiter is answered, once the record is as durable as it asked for.
    pub(super) fn end_turn(&mut self, id: InodeId, draft: Option<DraftId>, result: Result<()>) {
        let waiter = self.files.enter(id).finish_turn().expect("a turn has its request");
        match (result, draft) {
            (Ok(()), _) => self.finish(waiter.wait, (), waiter.reply),
            (Err(errno), draft) => {
                draft.into_iter().for_each(|draft| self.lose(id, draft, errno));
                self.outbox.answer(waiter.reply, Err(errno));
            }
        }
    }

    fn wait_for_pack(&mut self, id: InodeId, draft: DraftId, goal: Goal) -> Turn {
        match (self.pack_supply.refusal(), goal) {
            // No one has asked for a save, so a full disk is no reason to give the draft up.
            (Some(_), Goal::Save) => {
                let now = self.context.clock.now();
                Turn::Done(self.files.draft_mut(id, draft).map(|it| it.put_off_saving(now)))
            }
            (Some(errno), _) => Turn::Done(Err(errno)),
            (None, _) => {
                self.files.enter(id).pause_turn(draft);
                self.pack_supply.wait(id, draft);
                Turn::Paused
            }
        }
    }

    /// Goes on with a turn that was waiting for a pack.
    pub(in crate::engine) fn resume_turn(&mut self, id: InodeId, draft: DraftId) {
        if self.files.get_mut(id).is_ok_and(|file| file.resume_turn(draft).is_some()) {
            self.advance(id);
        }
    }

    fn log_sealed(&mut self, id: InodeId, draft: DraftId, goal: Goal, _: Synced) -> Result<()> {
        match goal {
            _ if self.has_failed() => Err(Errno::IO),
            Goal::Save => self.log_saved(id, draft),
            Goal::Publish | Goal::PublishForName => self.log_version(id, draft),
        }
    }

    /// Logs what is sealed as the file's new version.
    fn log_version(&mut self, id: InodeId, draft: DraftId) -> Result<()> {
        let sealed = self.files.get(id).and_then(|file| file.sealed(draft)).ok_or(Errno::STALE)?;
        let mut changes = Vec::from_iter(sealed.replaces_all().then_some(Change::CLEAR));
        changes.extend(self.describe(&sealed.to_log(), 0, usize::MAX)?);
        drop(sealed);
        self.publish_by(id, draft, |state, (size, mtime, ctime)| {
            // A long Commit is several records. They are one group, so none counts without the last.
            let commit = |changes: &[Change]| Record::Commit {
                inode: id,
                size,
                mtime,
                ctime,
                changes: changes.to_vec(),
            };
            let items = state.context.geometry.record_items;
            let (earlier, last) = changes.split_at(changes.len().saturating_sub(items));
            earlier.chunks(items).try_for_each(|part| state.log_noted(commit(part), None))?;
            state.log(commit(last))
        })
    }

    /// Has `log` log the version, given its size, mtime and ctime, and does all that goes with that.
    pub(super) fn publish_by(
        &mut self,
        id: InodeId,
        draft_id: DraftId,
        log: impl FnOnce(&mut Self, (u64, Time, Time)) -> Result<(), Refusal>,
    ) -> Result<()> {
        let (inode, file) = (self.inode(id)?, self.files.get(id).ok_or(Errno::STALE)?);
        let draft = file.draft(draft_id).ok_or(Errno::STALE)?;
        let (is_rewrite, (size, times)) = (draft.role() == Role::Rewrite, draft.sealed_version());
        let (mtime, ctime) = (times.mtime, times.ctime.max(inode.attributes().ctime));
        // No one can have seen anything of a file that had no version and no other handle.
        let is_new_edition = is_rewrite && (inode.is_published() || file.has_windows_on_the_file());
        let ends_a_version =
            inode.size > 0 && (draft.publishes_from_empty() || file.replaces_all(draft));
        if is_rewrite {
            self.keep_for_readers(id, None)?;
        }
        let name = ends_a_version.then(|| self.name_in_history(id)).flatten();
        let ending = name.map(|(name, _)| (Reason::Rewritten, name, id));
        let entry = ending.and_then(|it| self.begin_entry(it, Actor::Process { id: 0 }));
        let logged = log(self, (size, mtime, ctime));
        if let Err(refusal) = logged {
            self.context.latch.trip(format!("a Commit does not apply: {refusal}"));
            return Err(Errno::IO);
        }

        entry.into_iter().for_each(|it| self.end_entry(it, self.journal.last().0));
        let outdated = self.files.enter(id).note_published(draft_id);
        self.drop_copies(outdated);
        if is_new_edition {
            self.files.begin_edition(id);
            self.outbox.announce(Event::Rewritten { inode: id });
        }
        self.trace(id, Step::Published { mtime });
        self.discards.take_loss(id);
        self.recharge(id);
        self.note_published(id);
        self.context.metrics.publishes.inc();
        Ok(())
    }

    /// Adds what is sealed to the draft's unfinished copy.
    fn log_saved(&mut self, id: InodeId, draft_id: DraftId) -> Result<()> {
        let sealed =
            self.files.get(id).and_then(|file| file.sealed(draft_id)).ok_or(Errno::STALE)?;
        let origin = self.origin_of_copy(id, draft_id, &sealed)?;
        let changes = self.describe(&sealed.to_log(), 0, usize::MAX)?;
        drop(sealed);
        let draft = self.files.draft_mut(id, draft_id)?;
        let ((size, times), copy) = (draft.sealed_version(), draft.saved().map(|saved| saved.copy));
        let copy = self.log_unfinished(copy, &origin, size, times.mtime, changes)?;
        self.files.draft_mut(id, draft_id)?.note_saved(copy, origin.lies_over_published);
        Ok(())
    }

    pub(super) fn origin_of_copy(
        &self,
        id: InodeId,
        draft: DraftId,
        sealed: &Sealed,
    ) -> Result<Origin> {
        let (inode, file) = (self.inode(id)?, self.files.get(id).ok_or(Errno::STALE)?);
        let lies_over_published = file.draft(draft).ok_or(Errno::STALE)?.saved().map_or_else(
            || sealed.lies_over_published() && inode.covered_bytes() > 0,
            |saved| saved.lies_over_published,
        );
        Ok(Origin { inode: id, lies_over_published, removed_from: file.removed_from().cloned() })
    }

    /// Up to `count` of a layer's pieces from `offset` on, as a record gives them.
    pub(super) fn describe(&self, layer: &Layer, offset: u64, count: usize) -> Result<Vec<Change>> {
        // The collector may have moved a blob that is in the catalog already.
        let place =
            |blob: &PinnedBlob| self.catalog.blobs().get(blob.id()).or_else(|| blob.describe());
        layer.describe(offset, place).take(count).collect()
    }
}

impl Engine {
    /// Steps 3 to 5 of a turn.
    pub(in crate::engine) fn sync_and_log(&self, job: SyncJob) -> Locked<'_> {
        let SyncJob { inode: id, draft, blobs } = job;
        let synced = self.write_with_room(|| self.blob_writer.sync(&blobs));
        drop(blobs);
        self.log_synced(id, draft, synced)
    }

    pub(super) fn log_synced(
        &self,
        id: InodeId,
        draft: DraftId,
        synced: Result<Synced>,
    ) -> Locked<'_> {
        let mut state = self.lock();
        if let Some(goal) = state.files.get_mut(id).ok().and_then(|file| file.resume_turn(draft)) {
            let result = synced.and_then(|synced| state.log_sealed(id, draft, goal, synced));
            state.end_turn(id, Some(draft), result);
            state.advance(id);
        }
        state
    }
}
