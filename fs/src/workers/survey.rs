//! Finding the data files that are dead, and those that are worth rewriting.

use keelfs_blobs::{Condemned, FileUse};
use keelfs_catalog::{FileId, VolumeId};

use super::plan::Victim;
use super::{Core, STRIDE};
use crate::state::State;

#[derive(Default)]
pub(super) struct Survey {
    pub(super) dead: Vec<Condemned>,
    pub(super) victims: Vec<Victim>,
}

impl Survey {
    /// Condemns the dead files, and lists those with a dead part above one `share`. In a cache, those
    /// above one `cache_share` stay suspects.
    pub(super) fn take(core: &Core, share: u64, cache_share: u64) -> Self {
        let mut state = core.state.hold();
        let shrunk = state.catalog.take_shrunk_files();
        state.placement.suspect(shrunk);
        let is_of_all = state.room.take_suspicion_of_all_files();
        let suspect_share = if state.is_cache(VolumeId::MAIN) { cache_share } else { share };
        drop(state);

        let (mut survey, mut next) = (Self::default(), FileId(0));
        loop {
            let mut state = core.state.stride();
            let files: Vec<FileUse> = match is_of_all {
                true => state.placement.files(next).take(STRIDE).collect(),
                false => state.placement.suspects(next).take(STRIDE).collect(),
            };
            for file in &files {
                match survey.judge(&mut state, file, share, suspect_share) {
                    true => state.placement.suspect([file.id]),
                    false => state.placement.clear_suspicion(file.id),
                }
                next = FileId(file.id.0 + 1);
            }
            if files.len() < STRIDE {
                return survey;
            }
        }
    }

    /// Returns whether the file is to be looked at again.
    fn judge(&mut self, state: &mut State, file: &FileUse, share: u64, suspect_share: u64) -> bool {
        let usage = state.catalog.blobs().usage(file.id);
        if usage.stored_bytes == 0 {
            if !state.is_held_for_replica(file.id) {
                self.dead.extend(state.placement.condemn(file.id, state.journal.last_change()));
            }
            return true;
        }
        let victim = Victim { file: file.id, bytes: file.bytes, needed_bytes: usage.live_bytes };
        self.victims.extend((!file.is_pinned && victim.is_worth(share)).then_some(victim));
        file.is_growing || victim.is_worth(suspect_share)
    }
}
