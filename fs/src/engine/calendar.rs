//! What the clock asks for: history's end, and scheduled snapshots.

use std::time::{Duration, SystemTime};

use keelfs_catalog::{Record, Time, VolumeId};

use super::Engine;
use crate::diff::differences;
use crate::error::{StoreError, Why};
use crate::folder::Feature;
use crate::schedule::{SCHEDULE, Schedule, name_for, scheduled};
use crate::state::{Growth, State};
use crate::tasks::Task;
use crate::workers::STRIDE;

/// Entries that end within this of each other go together.
const LEAST_REST: Duration = Duration::from_secs(1);
/// A timer stands still while the machine sleeps, and knows nothing of a clock that is set.
const MOST_REST: Duration = Duration::from_secs(600);

impl Engine {
    /// One step of [`Task::Calendar`].
    pub(super) fn follow_calendar(&self) {
        let mut is_due = self.state.read().has_too_much_history(false);
        while is_due && !self.tasks.is_stopping() {
            is_due = self
                .adopt(self.state.stride())
                .drop_oldest_history(STRIDE, |state| state.has_too_much_history(true))
                == STRIDE;
            self.keep_the_queue_short();
        }
        let next = self.follow_schedule().into_iter().chain(self.state.read().history_due()).min();
        if let Some(next) = next.filter(|_| self.state.read().require_writable().is_ok()) {
            let rest = SystemTime::from(next)
                .duration_since(self.context.clock.peek().into())
                .unwrap_or_default();
            self.tasks.raise_in(Task::Calendar, rest.clamp(LEAST_REST, MOST_REST));
        }
    }

    /// Takes a snapshot if its period has none and anything has changed, and thins them. Returns when to
    /// come again.
    fn follow_schedule(&self) -> Option<Time> {
        let (schedule, now) =
            (SCHEDULE.get(&self.state.read().catalog)?, self.context.clock.peek());
        // History must not wait for a long command.
        let Some(turn) = self.commands.try_lock() else { return Some(now) };
        let catalog = self.state.read().catalog.freeze();
        let last = scheduled(&catalog.snapshots).next();
        let is_due = schedule.is_due(last.map(|it| it.time), now)
            && last.is_none_or(|it| !differences(&it.view, &catalog.live).is_empty());
        let times = Vec::from_iter(
            is_due
                .then_some(now)
                .into_iter()
                .chain(scheduled(&catalog.snapshots).map(|it| it.time)),
        );
        let stays = schedule.keeps(&times).split_off(is_due.into());
        let outdated = Vec::from_iter(
            scheduled(&catalog.snapshots)
                .zip(stays)
                .filter(|(_, stays)| !stays)
                .map(|(it, _)| it.name.clone()),
        );
        if is_due || !outdated.is_empty() {
            let growth = |state: &State| {
                if is_due { state.growth_by_snapshot() } else { Growth::of_command(0) }
            };
            let followed = self.part_of_command(
                &turn,
                "follow the snapshot schedule".into(),
                growth,
                |state| {
                    if is_due {
                        state.require_room_for_snapshot()?;
                        state.log(Record::Snapshot {
                            name: name_for(now),
                            lsn: state.journal.last().0 + 1,
                            time: now,
                        })?;
                    }
                    state.delete_snapshots(&outdated)
                },
            );
            followed
                .err()
                .filter(|_| !self.tasks.is_stopping())
                .inspect(|error| log::warn!("{error}"));
        }
        schedule.next_after(now)
    }

    /// Has the store remember a schedule, or with one of zeros forget it. Its snapshots then stay.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<(), StoreError> {
        let (doing, schedule) =
            ("schedule snapshots", Some(schedule).filter(|it| *it != Schedule::default()));
        let is_new = self.command(doing.into(), |state| match state.is_cache(VolumeId::MAIN) {
            true => Err("a cache has no snapshots".into()),
            false => Ok(SCHEDULE.get(&state.catalog) != schedule),
        })?;
        if is_new {
            self.folder
                .add_feature(Feature::SnapshotSchedule)
                .map_err(self.folder.failed(doing))?;
            self.command(doing.into(), |state| {
                let time = self.context.clock.now();
                if state.catalog.live().volume(VolumeId::HIDDEN).is_none() {
                    state.log(Record::CreateHiddenVolume { time })?;
                }
                state.log(SCHEDULE.change(schedule.as_ref(), time)).map_err(Why::from)
            })?;
        }
        self.follow_calendar();
        Ok(())
    }

    /// Moves on the clock of a manual engine, and returns what it then shows.
    pub fn skip_time(&self, seconds: u32) -> Time {
        self.context.clock.skip(seconds);
        self.context.clock.peek()
    }
}
