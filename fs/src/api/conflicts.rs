//! Which keys have been written since each open transaction began.
//!
//! The catalog cannot tell: a key that was put and deleted again looks untouched there, and one
//! that a cache has evicted looks written.

use std::collections::{BTreeMap, HashMap, VecDeque};

/// The number of commits so far.
pub(super) type CommitNumber = u64;

#[derive(Default)]
pub(super) struct Conflicts {
    now: CommitNumber,
    /// How many open transactions began at each commit.
    open: BTreeMap<CommitNumber, usize>,
    /// The last commit of each key, as long as an open transaction is older.
    written: HashMap<Vec<u8>, CommitNumber>,
    /// The keys of `written`, each with a commit number that it has had, for forgetting them.
    aging: VecDeque<(CommitNumber, Vec<u8>)>,
}

impl Conflicts {
    pub(super) fn begin(&mut self) -> CommitNumber {
        *self.open.entry(self.now).or_default() += 1;
        self.now
    }

    pub(super) fn end(&mut self, began: CommitNumber) {
        let Some(count) = self.open.get_mut(&began) else { return };
        *count -= 1;
        if *count == 0 {
            self.open.remove(&began);
        }
        let oldest = self.open.keys().next().copied().unwrap_or(self.now);
        while self.aging.front().is_some_and(|(number, _)| *number <= oldest)
            && let Some((_, key)) = self.aging.pop_front()
        {
            if self.is_written_since(oldest, &key) {
                self.aging.push_back((self.now, key));
            } else {
                self.written.remove(&key);
            }
        }
    }

    pub(super) fn is_written_since(&self, began: CommitNumber, key: &[u8]) -> bool {
        self.written.get(key).is_some_and(|number| *number > began)
    }

    pub(super) fn record<'a>(&mut self, keys: impl Iterator<Item = &'a Vec<u8>>) {
        self.now += 1;
        for key in keys.filter(|_| !self.open.is_empty()) {
            if self.written.insert(key.clone(), self.now).is_none() {
                self.aging.push_back((self.now, key.clone()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_remembered_just_while_an_older_transaction_is_open() {
        let (mut conflicts, key) = (Conflicts::default(), b"key".to_vec());
        let first = conflicts.begin();
        conflicts.record([&key].into_iter());
        let second = conflicts.begin();
        assert!(
            conflicts.is_written_since(first, &key) && !conflicts.is_written_since(second, &key)
        );
        conflicts.record([&key].into_iter());
        conflicts.end(first);
        assert!(conflicts.is_written_since(second, &key));
        conflicts.end(second);
        conflicts.record([&key].into_iter());
        assert!(
            conflicts.written.is_empty() && conflicts.aging.is_empty() && conflicts.open.is_empty()
        );
    }
}
