//! What a change in place does to the rewrites that are open. It applies to the file as the latest
//! truncation left it, as on ext4, so that rewrite becomes the file and the older ones end.

use keelfs_catalog::Time;

use super::{HandleId, OpenFile, Standing};
use crate::drafts::{Draft, DraftId, Goal, Saved, Target};
use crate::error::Errno;

/// What a change in place must do first, since rewrites are open.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Sharing {
    /// The rewrite that becomes the file. Absent if the published version has outdone them all.
    pub(crate) newest: Option<DraftId>,
    /// Whether that gives the file's readers another version than theirs.
    pub(crate) replaces: bool,
    pub(crate) older: Vec<DraftId>,
}

impl<W> OpenFile<W> {
    /// Absent if no rewrite is open. The publishes that have been asked for count as done.
    pub(crate) fn sharing(&self) -> Option<Sharing> {
        self.rewrites().next()?;
        let (mut current, mut outdone_through) = (self.origin, self.outdone_through);
        for request in self.turns.pending() {
            if let (Target::Rewrite(id), Goal::Publish | Goal::PublishForName) = request
                && self.draft(id).is_some_and(|draft| self.has_news_after(draft, outdone_through))
            {
                (current, outdone_through) = (Some(id), outdone_through.max(self.reach_of(id)));
            }
        }
        // A rewrite with nothing left to publish must not come back over a later close.
        let open = self.writers.iter().filter_map(|writer| match self.target_of(writer)? {
            Target::Rewrite(id) => self.draft(id),
            Target::Shared => None,
        });
        let open = open.filter(|draft| self.has_news_after(draft, outdone_through));
        let latest = open.map(Draft::id).max().max(current);
        let rewrites = || self.rewrites().map(Draft::id);
        let newest = rewrites().find(|id| Some(*id) == latest);
        let older = rewrites().filter(|id| Some(*id) != newest).collect();
        Some(Sharing { newest, replaces: newest.is_some() && newest != self.origin, older })
    }

    /// Carries out [`OpenFile::sharing`] for a change through `handle`, or by path. Returns the copy
    /// that this has outdated, besides those of the older rewrites.
    pub(crate) fn share(
        &mut self,
        sharing: &Sharing,
        handle: Option<HandleId>,
        now: Time,
    ) -> Option<Saved> {
        let latest = sharing.newest.or(self.origin);
        // The close of an older rewrite is answered by a publish of the newest, so one must be due.
        let answers_for_others =
            sharing.older.iter().any(|id| self.is_publish_requested(Target::Rewrite(*id)));
        for &id in &sharing.older {
            let is_clean = self.draft(id).is_some_and(Draft::is_clean);
            let standing = match is_clean || self.last_written(id) < latest {
                true => Standing::Overtaken,
                false => Standing::Failed { errno: Errno::STALE, was_rewriting: true },
            };
            self.turns.resume(id);
            self.turns.hand_on(id);
            self.end_rewrite(id, standing);
        }
        let id = sharing.newest?;
        let (outdated, is_published) =
            (self.drop_shared(), self.origin == Some(id) && !answers_for_others);
        let draft = self.draft_mut(id)?;
        draft.share(is_published, now);
        let is_ordinary = !draft.is_clean();
        self.set_standing(id, if is_ordinary { Standing::Sharing } else { Standing::InPlace });
        self.mark_sharing(handle.filter(|_| is_ordinary));
        self.windows.iter_mut().for_each(|window| _ = window.shows.take_if(|shown| *shown == id));
        self.turns.hand_on(id);
        self.written.clear();
        self.origin = Some(id);
        outdated
    }
}
