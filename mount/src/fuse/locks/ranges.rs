//! The bytes of one file that one owner has locked.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Shared,
    Exclusive,
}

/// Both ends are included, and lie at or below `i64::MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Range {
    pub(super) first: u64,
    pub(super) last: u64,
}

impl Range {
    pub(super) const WHOLE_FILE: Self = Self { first: 0, last: i64::MAX as u64 };
}

/// Ranges that neither overlap nor touch: the last byte of each, by its first.
#[derive(Default)]
struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    fn containing(&self, byte: u64) -> Option<Range> {
        let (&first, &last) = self.0.range(..=byte).next_back()?;
        (last >= byte).then_some(Range { first, last })
    }

    fn first_overlap(&self, range: Range) -> Option<Range> {
        self.containing(range.first).or_else(|| {
            let (&first, &last) = self.0.range(range.first..=range.last).next()?;
            Some(Range { first, last })
        })
    }

    fn remove(&mut self, range: Range) {
        while let Some(old) = self.first_overlap(range) {
            self.0.remove(&old.first);
            if old.first < range.first {
                self.0.insert(old.first, range.first - 1);
            }
            if old.last > range.last {
                self.0.insert(range.last + 1, old.last);
            }
        }
    }

    fn insert(&mut self, range: Range) {
        let before = self.containing(range.first.saturating_sub(1)).unwrap_or(range);
        let after = self.containing(range.last + 1).unwrap_or(range);
        self.remove(Range { first: before.first, last: after.last });
        self.0.insert(before.first, after.last);
    }
}

/// Each byte is in one mode at most.
#[derive(Default)]
pub(super) struct LockedRanges {
    shared: RangeSet,
    exclusive: RangeSet,
}

impl LockedRanges {
    pub(super) fn count(&self) -> usize {
        self.shared.0.len() + self.exclusive.0.len()
    }

    /// The lowest of these locks that keeps another owner from locking `range`.
    pub(super) fn conflict(&self, range: Range, wanted: Mode) -> Option<(Range, Mode)> {
        let exclusive = self.exclusive.first_overlap(range).map(|held| (held, Mode::Exclusive));
        let shared = self.shared.first_overlap(range).filter(|_| wanted == Mode::Exclusive);
        let shared = shared.map(|held| (held, Mode::Shared));
        exclusive.into_iter().chain(shared).min_by_key(|(held, _)| held.first)
    }

    /// Whether unlocking `range` would leave two locks in the place of one.
    pub(super) fn is_split_by(&self, range: Range) -> bool {
        self.conflict(range, Mode::Exclusive)
            .is_some_and(|(held, _)| held.first < range.first && held.last > range.last)
    }

    /// Locks `range` in `mode`, whatever it was in before, or with `None` unlocks it.
    pub(super) fn set(&mut self, range: Range, mode: Option<Mode>) {
        self.shared.remove(range);
        self.exclusive.remove(range);
        match mode {
            Some(Mode::Shared) => self.shared.insert(range),
            Some(Mode::Exclusive) => self.exclusive.insert(range),
            None => {}
        }
    }
}
