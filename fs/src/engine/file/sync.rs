//! The events that ask for a publish: `close`, `fsync`, the clock, `keelfs sync` and shutdown.

use std::sync::Arc;

use keelfs_catalog::{InodeId, Time};
use parking_lot::Mutex;

use crate::drafts::{Draft, Goal, HandleId, Role, Target};
use crate::engine::Engine;
use crate::error::{Errno, Reply, Result};
use crate::folder::Feature;
use crate::options::Durability;
use crate::state::{Cause, State, Wait, Waiter};

/// A file that is only appended to is published this often.
const APPEND_SECONDS: u64 = 2;
/// Any other change is saved as unfinished once it is this old. That leaves as long again for the
/// disk, of the ten seconds that are promised.
const SAVE_SECONDS: u64 = 5;

/// A clock that has been set back makes everything due.
fn has_waited(since: Time, seconds: u64, now: Time) -> bool {
    !(since..since.plus_seconds(seconds)).contains(&now)
}

fn target_of(draft: &Draft) -> Target {
    if draft.role() == Role::Rewrite { Target::Rewrite(draft.id()) } else { Target::Shared }
}

impl State {
    fn has_name(&self, id: InodeId) -> bool {
        self.inode(id).is_ok_and(|inode| inode.links > 0)
    }

    /// Publishes the shared drafts of several files, after the publishes that they have under way.
    /// Answers when all are done, with an error if any failed.
    fn publish_all(&mut self, files: Vec<InodeId>, wait: Wait, reply: impl Reply<()>) {
        type Gathered = Arc<Mutex<(Box<dyn Reply<()>>, Result<()>)>>;
        let gathered: Gathered = Arc::new(Mutex::new((Box::new(reply), Ok(()))));
        let gather = |gathered: Gathered| {
            move |result: Result<()>| {
                if result.is_err() {
                    gathered.lock().1 = result;
                }
                if let Some((reply, result)) = Arc::into_inner(gathered).map(Mutex::into_inner) {
                    reply(result);
                }
            }
        };
        for id in files {
            let waiter = Waiter::new(wait, gather(gathered.clone()));
            self.request(id, Target::Shared, Goal::Publish, waiter);
        }
        self.finish(wait, (), gather(gathered));
    }

    /// The files that are being written. One can be open in a bucket that has been deleted.
    fn files_being_written(&self) -> Vec<InodeId> {
        let written =
            self.files.iter().filter(|(id, file)| file.is_being_written() && self.has_name(*id));
        written.map(|(id, _)| id).collect()
    }

    /// Publishes what is open, but for what is half written: that goes to the quarantine.
    pub(crate) fn publish_at_shutdown(&mut self, reply: impl Reply<()>) {
        let files = self.files_being_written();
        for &id in &files {
            let file = self.files.enter(id);
            let is_open =
                file.has_writers(Target::Shared) && !file.is_publish_requested(Target::Shared);
            if let Some(draft) = file.shared().filter(|it| is_open && it.is_half_written()) {
                let draft = draft.id();
                self.discard(id, draft, Cause::Shutdown);
            }
        }
        self.publish_all(files, Wait::Durable, reply);
    }

    /// Follows [`State::publish_at_shutdown`], which has let the closes of rewrites finish.
    pub(crate) fn discard_rewrites(&mut self) {
        let rewrites = self.files.drafts().filter(|(_, draft)| draft.role() == Role::Rewrite);
        for (id, draft) in rewrites.map(|(id, draft)| (id, draft.id())).collect::<Vec<_>>() {
            self.discard(id, draft, Cause::Shutdown);
        }
    }

    /// The drafts that the clock is to publish or to save, each with the time that it waits from.
    fn timed_drafts(&self) -> Vec<(InodeId, Target, Goal, Time)> {
        let mut timed = Vec::new();
        for (id, file) in self.files.iter() {
            for draft in file.drafts().filter(|draft| !file.is_requested(target_of(draft))) {
                let is_worth_saving = || {
                    (self.has_name(id) || file.removed_from().is_some() && self.inode(id).is_ok())
                        && !self.is_cache(id.volume())
                        && (draft.contents().size() > 0 || draft.saved().is_some())
                };
                timed.extend(match (draft.appending_since(), draft.volatile_since()) {
                    (Some(since), _) if self.has_name(id) => {
                        Some((id, Target::Shared, Goal::Publish, since))
                    }
                    (_, Some(since)) if is_worth_saving() => {
                        Some((id, target_of(draft), Goal::Save, since))
                    }
                    _ => None,
                });
            }
        }
        timed
    }

    /// Whether the clock has drafts to come back for.
    pub(crate) fn has_volatile_drafts(&self) -> bool {
        let is_busy = |id, draft: &Draft| {
            self.files.get(id).is_some_and(|file| file.is_requested(target_of(draft)))
        };
        self.files
            .drafts()
            .any(|(id, draft)| draft.volatile_since().is_some() && is_busy(id, draft))
            || !self.timed_drafts().is_empty()
    }
}

impl Engine {
    /// Marks the store as one that may hold copies. Only the first call touches the disk.
    pub(in crate::engine) fn prepare_for_unfinished(&self) -> std::io::Result<()> {
        self.require_own_disk()?;
        self.folder.add_feature(Feature::UnfinishedFiles)
    }

    /// Publishes the logs and saves the other drafts that have waited long enough.
    pub(crate) fn serve_timed_drafts(&self) {
        let due_now = |state: &State| {
            let (mut timed, now) = (state.timed_drafts(), self.context.clock.now());
            timed.retain(|&(.., goal, since)| {
                // What a record has not named cannot leave the disk.
                state.local_size.is_short()
                    || has_waited(
                        since,
                        if goal == Goal::Save { SAVE_SECONDS } else { APPEND_SECONDS },
                        now,
                    )
            });
            (timed, now)
        };
        let (due, _) = due_now(&self.lock());
        if due.is_empty() {
            return;
        }
        let saves = due.iter().any(|(.., goal, _)| *goal == Goal::Save);
        let prepared = saves.then(|| self.prepare_for_unfinished());
        if let Some(Err(error)) = &prepared {
            log::warn!("cannot save the files that are still being written: {error}");
        }
        let mut state = self.lock();
        let (due, now) = due_now(&state);
        for (id, target, goal, _) in due {
            match (goal, &prepared) {
                (Goal::Save, None) => {}
                (Goal::Save, Some(Err(_))) => {
                    let file = state.files.enter(id);
                    let draft = file.draft_for(target).map(Draft::id);
                    draft
                        .and_then(|it| file.draft_mut(it))
                        .into_iter()
                        .for_each(|it| it.put_off_saving(now));
                }
                _ => state.request(id, target, goal, Waiter::new(Wait::Ordered, drop)),
            }
        }
    }

    /// The `close` of a process that has changed the file.
    pub fn close_file(&self, handle: HandleId, reply: impl Reply<()>) {
        self.publish_through(handle, false, reply);
    }

    /// `fsync`, on any handle. Only its own writer's publishes a rewrite.
    pub fn sync_file(&self, handle: HandleId, reply: impl Reply<()>) {
        self.publish_through(handle, true, reply);
    }

    fn publish_through(&self, handle: HandleId, is_fsync: bool, reply: impl Reply<()>) {
        let mut state = self.lock();
        let asked = state.files.locate(handle).and_then(|(id, _)| {
            let file = state.files.get_mut(id)?;
            if !is_fsync {
                file.note_close(handle);
            }
            let target = file.target_of_close(handle);
            let is_told = is_fsync && target == Ok(Target::Shared) || target.is_err();
            let lost = is_told.then(|| state.discards.take_loss(id)).flatten();
            let refusal = lost.or(state.mode.is_closing().then_some(Errno::IO));
            target.and_then(|target| refusal.map_or(Ok((id, target)), Err))
        });
        match asked {
            Err(errno) => state.outbox.answer(reply, Err(errno)),
            Ok((id, target)) => {
                if is_fsync {
                    state.inodes.note_fsync(id);
                }
                let waits = is_fsync || self.options().durability != Durability::Async;
                let wait = if waits { state.wait_until_safe(id) } else { Wait::Ordered };
                state.request(id, target, Goal::Publish, Waiter::new(wait, reply));
                self.commit_here_if_quicker(state);
            }
        }
    }

    /// Gives a nameless file's Commit its place in the log, so that the record of its name can follow.
    pub(crate) fn publish_nameless(&self, handle: HandleId) -> Result<()> {
        let (id, _) = self.lock().files.locate(handle)?;
        let published = self.wait_for(|reply| {
            self.lock().request(
                id,
                Target::Shared,
                Goal::PublishForName,
                Waiter::new(Wait::Ordered, reply),
            );
        });
        // A draft that lost a write in the background is gone, and then nothing was published.
        self.lock().files.get_mut(id)?.target_of_close(handle).and(published)
    }

    /// `fsync` of a folder. It also publishes the folder's empty new files that have seen a close,
    /// since their release may be yet to come.
    pub fn sync_folder(&self, folder: InodeId, reply: impl Reply<()>) {
        let mut state = self.lock();
        let unpublished = state.catalog.live().tree(folder).into_iter().flat_map(|tree| {
            tree.provisional()
                .filter(move |id| tree.inode(*id).is_some_and(|i| i.folder() == Some(folder)))
        });
        let closed = unpublished.filter(|id| {
            state.files.get(*id).is_some_and(|file| {
                file.shared_has_seen_close()
                    && file.shared().is_some_and(|it| it.contents().size() == 0)
            })
        });
        let (closed, wait) = (closed.collect(), state.wait_until_safe(folder));
        state.publish_all(closed, wait, reply);
        self.commit_here_if_quicker(state);
    }

    /// Publishes every draft but the rewrites that are still open, and waits until all is durable.
    pub fn sync(&self) -> Result<()> {
        self.wait_for(|reply| {
            let mut state = self.lock();
            let files = state.files_being_written();
            state.journal.want_all_synced();
            state.publish_all(files, Wait::Durable, reply);
        })
        .and(self.lock().discards.take_all_losses().map_or(Ok(()), Err))
    }
}
