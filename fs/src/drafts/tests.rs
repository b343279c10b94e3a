//! The rule, on one file and with no engine. A waiter is a number, and a publish is a seal and a note.

use keelfs_catalog::{Attributes, Catalog, Inode, InodeId, Kind, NewInode, Policy, Record, Time};

use super::{
    Access, Contents, Draft, DraftId, Goal, HandleId, OpenFile, Piece, Role, Target, Times,
    WindowId,
};
use crate::error::Errno;

/// A file that has a published version of 10 bytes, or has never been published.
fn inode(is_published: bool) -> Inode {
    let (attributes, policy) = (Attributes::default(), Policy::default());
    let mut catalog = Catalog::new([0; 16], 0, attributes, policy);
    let inode = catalog.next_inode(InodeId::ROOT.volume());
    let new = NewInode { kind: Kind::File, attributes, device: 0, target: [].into() };
    catalog.apply(&Record::Create { inode, at: None, new }).unwrap();
    if is_published {
        let commit = Record::Commit {
            inode,
            size: 10,
            mtime: Time::default(),
            ctime: Time::default(),
            changes: Vec::new(),
        };
        catalog.apply(&commit).unwrap();
    }
    *catalog.live().inode(inode).unwrap()
}

fn grow(draft: &mut Draft, is_append: bool) {
    let size = draft.contents().size();
    draft.write(None, (vec![(size..size + 1, Piece::Zeros)], size + 1), Time::default(), is_append);
}

/// Handle `n` is in window `n`, unless a test says otherwise.
#[derive(Default)]
struct File(OpenFile<u64>);

impl File {
    fn open(&mut self, n: u64, access: Access) -> HandleId {
        self.0.add_handle(HandleId(n), WindowId(n), access);
        HandleId(n)
    }

    fn rewrite(&mut self, n: u64) -> DraftId {
        let handle = self.open(n, Access::Write);
        self.0.begin_rewrite(handle, Draft::rewrite(&inode(true), Time::default()), false)
    }

    fn keep(&mut self, moving: Option<WindowId>) {
        if self.0.has_readers_to_keep(moving) {
            let kept = Draft::kept(
                Contents::over(&inode(true)),
                Times { mtime: Time::default(), ctime: Time::default() },
            );
            self.0.keep_for_readers(kept, moving);
        }
    }

    fn write(&mut self, n: u64) -> Result<DraftId, Errno> {
        let id = match self.0.target_of_change(HandleId(n))? {
            Target::Rewrite(id) => id,
            Target::Shared => {
                if let Some(sharing) = self.0.sharing() {
                    if sharing.replaces {
                        self.keep(Some(WindowId(n)));
                    }
                    self.0.share(&sharing, Some(HandleId(n)), Time::default());
                }
                self.0.ensure_shared(|| Draft::shared(&inode(true)))
            }
        };
        grow(self.0.draft_mut(id).unwrap(), false);
        self.0.note_change(id, Some(HandleId(n)));
        Ok(id)
    }

    fn ask(&mut self, n: u64) -> Result<(), Errno> {
        self.0.target_of_close(HandleId(n)).map(|target| self.0.request(target, Goal::Publish, n))
    }

    /// Returns each waiter in turn, with the draft that was published for it.
    fn take_turns(&mut self) -> Vec<(u64, Option<DraftId>)> {
        let mut turns = Vec::new();
        while let Some((goal, draft)) = self.0.next_turn() {
            if let Some(id) = draft {
                self.0.draft_mut(id).unwrap().seal(goal);
                if self.0.draft(id).unwrap().role() == Role::Rewrite {
                    self.keep(None);
                }
                self.0.note_published(id);
            }
            turns.push((self.0.finish_turn().unwrap(), draft));
        }
        turns
    }

    fn close(&mut self, n: u64) -> Result<Option<DraftId>, Errno> {
        self.ask(n)?;
        Ok(self.take_turns()[0].1)
    }

    fn release(&mut self, n: u64) {
        self.0.remove_handle(HandleId(n), WindowId(n));
        let finished: Vec<_> = self.0.finished_drafts(false).map(Draft::id).collect();
        finished.into_iter().for_each(|id| self.0.finish_draft(id));
        self.0.drop_unread_versions();
    }

    fn shows(&self, n: u64) -> Option<Role> {
        self.0.shown_apart(WindowId(n)).map(Draft::role)
    }
}

#[test]
fn what_is_written_during_a_publish_is_left_for_the_next() {
    let mut draft = Draft::rewrite(&inode(true), Time::default());
    grow(&mut draft, false);
    draft.seal(Goal::Publish);
    assert!(!draft.is_half_written() && !draft.is_clean());
    grow(&mut draft, false);
    assert_eq!((draft.sealed_version().0, draft.contents().size()), (1, 2));
    draft.note_published();
    assert!(draft.is_half_written());
    draft.seal(Goal::Publish);
    assert_eq!([false, true].map(|whole| draft.sealed(whole).to_log().count()), [1, 2]);
    draft.note_published();
    assert!(draft.is_clean());
}

#[test]
fn a_save_publishes_nothing_and_each_adds_only_what_is_new() {
    let mut draft = Draft::shared(&inode(true));
    for _ in 0..3 {
        grow(&mut draft, false);
        assert!(draft.volatile_since().is_some());
        draft.seal(Goal::Save);
        assert_eq!(draft.sealed(false).to_log().count(), 1);
        draft.note_saved(InodeId(7), true);
        assert!(!draft.is_clean() && draft.volatile_since().is_none());
    }
    draft.seal(Goal::Publish);
    assert_eq!(draft.sealed(false).to_log().count(), 3);
    assert_eq!(draft.note_published().map(|saved| saved.copy), Some(InodeId(7)));
}

#[test]
fn only_a_shared_draft_that_is_only_appended_to_is_a_log() {
    let is_log = |mut draft: Draft, appends: &[bool]| {
        appends.iter().for_each(|is_append| grow(&mut draft, *is_append));
        assert!(draft.appending_since().is_none() || !draft.is_half_written());
        draft.appending_since().is_some()
    };
    assert!(is_log(Draft::shared(&inode(true)), &[true, true]));
    assert!(is_log(Draft::shared(&inode(false)), &[true]));
    assert!(!is_log(Draft::shared(&inode(true)), &[true, false, true]));
    assert!(!is_log(Draft::rewrite(&inode(true), Time::default()), &[true]));
}

#[test]
fn readers_keep_their_version_and_writers_follow() {
    let mut file = File::default();
    file.open(1, Access::Read);
    file.open(2, Access::Append);
    let rewrite = file.rewrite(3);
    file.write(3).unwrap();
    assert_eq!([1, 2, 3].map(|n| file.shows(n)), [None, None, Some(Role::Rewrite)]);
    assert_eq!(file.close(3), Ok(Some(rewrite)));
    assert_eq!([1, 2].map(|n| file.shows(n)), [Some(Role::Kept), None]);
    (1..=3).for_each(|n| file.release(n));
    assert!(file.0.is_unused());
}

#[test]
fn a_writer_beside_a_reader_follows_once_the_reader_has_gone() {
    let mut file = File::default();
    file.open(1, Access::Read);
    file.0.add_handle(HandleId(2), WindowId(1), Access::Write);
    file.rewrite(3);
    file.close(3).unwrap();
    assert_eq!(file.shows(1), Some(Role::Kept));
    file.release(1);
    assert_eq!(file.shows(1), None);
}

#[test]
fn closes_take_turns_in_the_order_that_they_came() {
    let mut file = File::default();
    let [first, second] = [1, 2].map(|n| file.rewrite(n));
    for n in [2, 1] {
        file.write(n).unwrap();
        file.ask(n).unwrap();
    }
    file.0.pause_turn(second);
    assert_eq!(file.take_turns(), []);
    assert_eq!([first, second].map(|id| file.0.resume_turn(id)), [None, Some(Goal::Publish)]);
    assert_eq!(file.take_turns(), [(2, Some(second)), (1, Some(first))]);
}

#[test]
fn a_bare_truncation_does_not_undo_a_later_rewrite() {
    let mut file = File::default();
    let [_, later] = [1, 2].map(|n| file.rewrite(n));
    file.write(2).unwrap();
    assert_eq!([file.close(2), file.close(1)], [Ok(Some(later)), Ok(None)]);
}

#[test]
fn a_change_in_place_shares_the_newest_rewrite_and_ends_the_older() {
    let mut file = File::default();
    let [.., newest] = [1, 2].map(|n| (file.rewrite(n), file.write(n)).0);
    let (newest, older) = (file.rewrite(3), newest);
    assert_eq!(file.write(2), Ok(older));
    file.open(4, Access::Append);
    assert!(!file.0.is_ordinary());
    assert_eq!([file.write(4), file.write(3)], [Ok(newest); 2]);
    assert!(file.0.is_ordinary() && file.0.at_stake(HandleId(3)).is_none());

    // The first wrote only before the newest truncation, and the second after it too.
    assert_eq!([file.close(1), file.close(2)], [Ok(Some(newest)), Err(Errno::STALE)]);
    assert_eq!([file.write(1).err(), file.close(1).err()], [Some(Errno::STALE); 2]);
    [3, 4].into_iter().for_each(|n| file.release(n));
    assert!(!file.0.is_ordinary());
}

#[test]
fn a_change_in_place_goes_to_a_closed_version_that_began_after_every_open_rewrite() {
    let mut file = File::default();
    let [older, newer] = [1, 2].map(|n| file.rewrite(n));
    file.write(2).unwrap();
    file.close(2).unwrap();
    file.release(2);
    file.open(3, Access::Append);
    assert!(![older, newer].contains(&file.write(3).unwrap()));
    assert_eq!(file.0.rewrites().count(), 0);
}

#[test]
fn a_close_that_is_under_way_is_answered_by_the_draft_that_is_shared() {
    let mut file = File::default();
    let [closing, newest] = [1, 2].map(|n| (file.rewrite(n), file.write(n)).0);
    file.ask(1).unwrap();
    file.0.pause_turn(closing);
    file.open(3, Access::Write);
    file.write(3).unwrap();
    assert_eq!(file.0.resume_turn(closing), None);
    assert_eq!(file.take_turns(), [(1, Some(newest))]);
}

#[test]
fn a_discard_fails_only_its_own_writers_until_they_start_over() {
    let mut file = File::default();
    let [lost, sound] = [1, 2].map(|n| (file.rewrite(n), file.write(n)).0);
    [1, 2].into_iter().for_each(|n| file.ask(n).unwrap());
    assert_eq!(file.0.at_stake(HandleId(1)), Some(lost));
    assert_eq!(file.0.discard(lost, Errno::NO_SPACE), [1]);
    assert_eq!(file.take_turns(), [(2, Some(sound))]);
    assert_eq!([file.write(1).err(), file.close(1).err()], [Some(Errno::NO_SPACE); 2]);
    assert_eq!([1, 2].map(|n| file.0.start_over(HandleId(n))), [true, false]);
}
