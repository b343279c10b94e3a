//! The end of a turn whose draft has very many ranges. They are logged a few at a time, out of
//! everyone's sight, and one short record then publishes them all.

use keelfs_catalog::{Change, InodeId, Record};

use crate::drafts::{DraftId, Goal, Sealed};
use crate::engine::{Engine, Locked};
use crate::error::{Errno, Result};
use crate::folder::Feature;
use crate::state::{LongChange, LongCommit, State};
use crate::tasks::Task;
use crate::unfinished::fit_to_copy;

impl Engine {
    /// Does all that takes long and needs no lock, and queues the rest.
    pub(super) fn sync_and_stage(
        &self,
        inode: InodeId,
        draft: DraftId,
        sealed: Sealed,
    ) -> Locked<'_> {
        let blobs = sealed.blobs_to_sync();
        let synced = self.write_with_room(|| self.blob_writer.sync(&blobs));
        drop(blobs);
        match synced {
            // A store that cannot be marked gets it in one hold of the lock.
            Ok(_synced) if self.folder.add_feature(Feature::ChangesInSteps).is_ok() => {
                let (to_log, settled) = (sealed.to_log(), sealed.settled());
                let commit =
                    LongCommit { inode, draft, sealed, to_log, settled, staged: None, _synced };
                let mut state = self.lock();
                state.long_changes.add(LongChange::Commit(commit));
                state.outbox.raise(Task::LongChange);
                state
            }
            synced => self.log_synced(inode, draft, synced),
        }
    }
}

impl State {
    /// Returns whether it has ended.
    pub(in crate::engine) fn step_commit(&mut self, commit: &mut LongCommit, rows: usize) -> bool {
        let LongCommit { inode, draft, .. } = *commit;
        let has_turn = self.files.get(inode).is_some_and(|file| file.is_turn_paused_for(draft));
        let result = match has_turn.then(|| self.stage_more(commit, rows)) {
            Some(Ok(false)) => return false,
            Some(Ok(true)) => self.commit_staged(commit),
            Some(Err(errno)) => Err(errno),
            None => Err(Errno::STALE),
        };
        if result.is_err() {
            self.abandon_staged(commit);
        }
        if has_turn {
            self.files.enter(inode).resume_turn(draft);
            self.end_turn(inode, Some(draft), result);
            self.advance(inode);
        }
        true
    }

    /// Returns whether all is staged.
    fn stage_more(&mut self, commit: &mut LongCommit, rows: usize) -> Result<bool> {
        if self.has_failed() {
            return Err(Errno::IO);
        }
        self.inode(commit.inode)?;
        let draft = self.files.draft_mut(commit.inode, commit.draft)?;
        let (size, copy) = (draft.sealed_version().0, draft.saved().map(|saved| saved.copy));
        let is_save = commit.sealed.goal() == Goal::Save;
        let (target, reached) = match commit.staged {
            Some(staged) => staged,
            None if is_save => *commit.staged.insert((self.find_or_create_copy(copy)?, 0)),
            None => (commit.inode, 0),
        };
        // A rollback abandons what is staged, even for a file that it leaves alone.
        let is_first = self.catalog.staged_size(target).is_none();
        let offset = if is_first { 0 } else { reached };
        let mut changes = self.describe(&commit.to_log, offset, rows)?;
        let is_last = changes.len() < rows;
        commit.staged = Some((target, changes.last().map_or(offset, |it| it.offset + it.len)));
        if is_save {
            let origin = self.origin_of_copy(commit.inode, commit.draft, &commit.sealed)?;
            fit_to_copy(&mut changes, origin.lies_over_published);
        } else if is_first && commit.sealed.replaces_all() {
            changes.insert(0, Change::CLEAR);
        }
        self.log(Record::Stage { inode: target, is_first, size, changes })
            .map_err(|_| Errno::IO)?;
        Ok(is_last)
    }

    fn commit_staged(&mut self, commit: &LongCommit) -> Result<()> {
        let (id, draft, goal) = (commit.inode, commit.draft, commit.sealed.goal());
        let (target, _) = commit.staged.expect("it has been staged");
        let settle = |state: &mut Self| {
            let draft = state.files.draft_mut(id, draft).expect("it has the turn");
            draft.contents_mut().settle(goal, commit.settled.clone());
        };
        if goal != Goal::Save {
            return self.publish_by(id, draft, |state, (_, mtime, ctime)| {
                state.log(Record::CommitStaged { inode: id, mtime, ctime }).map(|()| settle(state))
            });
        }
        let origin = self.origin_of_copy(id, draft, &commit.sealed)?;
        let (_, times) = self.files.draft_mut(id, draft)?.sealed_version();
        self.log_staged_copy(target, &origin, times.mtime)?;
        settle(self);
        self.files.draft_mut(id, draft)?.note_saved(target, origin.lies_over_published);
        Ok(())
    }

    fn abandon_staged(&mut self, commit: &LongCommit) {
        let Some((target, _)) = commit.staged else { return };
        let _never_refused = self.log(Record::Abandon { rows: u32::MAX });
        // The draft does not know of a copy that was made for this save.
        if commit.sealed.goal() == Goal::Save && commit.sealed.replaces_all() {
            self.drop_unfinished(target);
        }
        self.wake_collector();
    }
}
