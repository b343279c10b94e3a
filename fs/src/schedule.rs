//! Snapshots by the clock: when one is due, what it is called, and which have had their day. Hours, days
//! and weeks are those of UTC, and a week begins on Monday.

use std::sync::Arc;

use keelfs_catalog::{Name, Snapshot, Time, wire_struct};

use crate::folder::Feature;
use crate::settings::Setting;
use crate::text::date;

pub(crate) const SCHEDULE: Setting<Schedule> = Setting::new("schedule", Feature::SnapshotSchedule);

const HOUR: i64 = 3600;
/// 1970 began on a Thursday.
const SINCE_MONDAY: i64 = 3 * 24 * HOUR;

/// How many hours, days and weeks keep their last snapshot. Those that have none do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Schedule {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
}
wire_struct!(Schedule { hourly, daily, weekly });

/// The same, as a file's name can hold it on any filesystem.
pub(crate) fn stamp(time: Time) -> String {
    date(time).replace(':', "-")
}

pub(crate) fn name_for(time: Time) -> Name {
    Name::new(format!("auto-{}", stamp(time)).as_bytes()).expect("it is short")
}

/// Those that a schedule has taken, newest first. The name of any other does not match its time.
pub(crate) fn scheduled(snapshots: &[Arc<Snapshot>]) -> impl Iterator<Item = &Arc<Snapshot>> {
    snapshots
        .iter()
        .rev()
        .filter(|it| it.name.starts_with(b"auto-") && it.name == name_for(it.time))
}

fn period_of(time: Time, seconds: i64) -> i64 {
    (time.seconds() + SINCE_MONDAY).div_euclid(seconds)
}

impl Schedule {
    /// The length of each kind of period that it keeps any of, and how many. The shortest is first.
    fn tiers(self) -> impl Iterator<Item = (i64, usize)> {
        let all = [(HOUR, self.hourly), (24 * HOUR, self.daily), (7 * 24 * HOUR, self.weekly)];
        all.into_iter()
            .filter(|(_, count)| *count > 0)
            .map(|(seconds, count)| (seconds, count.into()))
    }

    pub(crate) fn is_due(self, last: Option<Time>, now: Time) -> bool {
        self.tiers().next().is_some_and(|(seconds, _)| {
            last.map(|it| period_of(it, seconds)) != Some(period_of(now, seconds))
        })
    }

    /// When the next period begins.
    pub(crate) fn next_after(self, now: Time) -> Option<Time> {
        self.tiers().next().map(|(seconds, _)| {
            Time::new((period_of(now, seconds) + 1) * seconds - SINCE_MONDAY, 0)
        })
    }

    /// Given the times of the scheduled snapshots, newest first: whether each stays.
    pub(crate) fn keeps(self, times: &[Time]) -> Vec<bool> {
        let mut stays = vec![false; times.len()];
        for (seconds, count) in self.tiers() {
            let is_last = |at: &usize| {
                *at == 0 || period_of(times[at - 1], seconds) != period_of(times[*at], seconds)
            };
            (0..times.len()).filter(is_last).take(count).for_each(|at| stays[at] = true);
        }
        stays
    }
}

#[test]
fn the_last_of_each_hour_day_and_week_stays() {
    let at = |text: &str| {
        Time::from(humantime::parse_rfc3339(&format!("2026-12-{text}:00:00Z")).unwrap())
    };
    // The 21st is a Monday.
    let times =
        ["22T09", "22T08", "22T07", "21T23", "21T01", "20T23", "19T23", "13T10", "06T10"].map(at);
    let schedule = Schedule { hourly: 2, daily: 2, weekly: 3 };
    assert_eq!(schedule.keeps(&times), [true, true, false, true, false, true, false, true, false]);
    let weekly = Schedule { weekly: 1, ..Schedule::default() };
    assert!(weekly.is_due(Some(times[5]), times[4]) && !weekly.is_due(Some(times[4]), times[0]));
    assert_eq!(weekly.next_after(times[6]), Some(at("21T00")));
    assert_eq!(&*name_for(times[0]), b"auto-2026-12-22T09-00-00Z");
}
