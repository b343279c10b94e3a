//! Which keys have been written since each open transaction began.
//!
//! The catalog cannot tell: a key that was put and deleted again looks untouched there, and one
//! that a cache has evicted looks written.

use std::collections::{BTreeMap, HashMap, VecDeque};

/// The number of commits so far.
pub(super) type Stamp = u64;

#[derive(Default)]
pub(super) struct Ledger {
    now: Stamp,
    /// How many open transactions began at each stamp.
    open: BTreeMap<Stamp, usize>,
    /// The last commit of each key, as long as an open transaction is older.
    written: HashMap<Vec<u8>, Stamp>,
    /// The keys of `written`, each with a stamp that it has had, for forgetting them.
    aging: VecDeque<(Stamp, Vec<u8>)>,
}

impl Ledger {
    pub(super) fn begin(&mut self) -> Stamp {
        *self.open.entry(self.now).or_default() += 1;
        self.now
    }

    pub(super) fn end(&mut self, began: Stamp) {
        let Some(count) = self.open.get_mut(&began) else { return };
        *count -= 1;
        if *count == 0 {
            self.open.remove(&began);
        }
        let oldest = self.open.keys().next().copied().unwrap_or(self.now);
        while self.aging.front().is_some_and(|(stamp, _)| *stamp <= oldest)
            && let Some((_, key)) = self.aging.pop_front()
        {
            if self.is_written_since(oldest, &key) {
                self.aging.push_back((self.now, key));
            } else {
                self.written.remove(&key);
            }
        }
    }

    pub(super) fn is_written_since(&self, began: Stamp, key: &[u8]) -> bool {
        self.written.get(key).is_some_and(|stamp| *stamp > began)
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
        let (mut ledger, key) = (Ledger::default(), b"key".to_vec());
        let first = ledger.begin();
        ledger.record([&key].into_iter());
        let second = ledger.begin();
        assert!(ledger.is_written_since(first, &key) && !ledger.is_written_since(second, &key));
        ledger.record([&key].into_iter());
        ledger.end(first);
        assert!(ledger.is_written_since(second, &key));
        ledger.end(second);
        ledger.record([&key].into_iter());
        assert!(ledger.written.is_empty() && ledger.aging.is_empty() && ledger.open.is_empty());
    }
}
