//! Small facts about many inodes. Inode ids are dense, so these are kept 64 to a chunk.

use keelfs_catalog::InodeId;

use crate::maps::Map;

fn split(id: InodeId) -> (u64, usize) {
    (id.0 / 64, (id.0 % 64) as usize)
}

/// How many times each inode has been handed out and not given back.
#[derive(Default)]
pub struct InodeCounts(Map<u64, Box<[u32; 64]>>);

/// A count that has got this high stays there.
const FOR_EVER: u32 = u32::MAX;

impl InodeCounts {
    pub fn take(&mut self, id: InodeId) {
        let (chunk, at) = split(id);
        let count = &mut self.0.entry(chunk).or_insert_with(|| Box::new([0; 64]))[at];
        *count = count.saturating_add(1);
    }

    pub fn give_back(&mut self, id: InodeId, holds: u64) {
        let (chunk, at) = split(id);
        let Some(counts) = self.0.get_mut(&chunk).filter(|counts| counts[at] != FOR_EVER) else {
            return;
        };
        counts[at] = u64::from(counts[at]).saturating_sub(holds) as u32;
        if **counts == [0; 64] {
            self.0.remove(&chunk);
        }
    }

    pub fn set(&mut self, id: InodeId, count: u64) {
        let before = self.count(id);
        self.give_back(id, before.saturating_sub(count));
        (before..count).for_each(|_| self.take(id));
    }

    pub fn count(&self, id: InodeId) -> u64 {
        let (chunk, at) = split(id);
        self.0.get(&chunk).map_or(0, |counts| counts[at].into())
    }

    pub(crate) fn contains(&self, id: InodeId) -> bool {
        self.count(id) > 0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = InodeId> {
        self.0.iter().flat_map(|(chunk, counts)| {
            (0..64).filter(|&at| counts[at as usize] > 0).map(move |at| InodeId(chunk * 64 + at))
        })
    }
}

#[derive(Default)]
pub(crate) struct InodeSet(Map<u64, u64>);

impl InodeSet {
    pub(crate) fn insert(&mut self, id: InodeId) {
        let (chunk, at) = split(id);
        *self.0.entry(chunk).or_default() |= 1 << at;
    }

    pub(crate) fn remove(&mut self, id: InodeId) {
        let (chunk, at) = split(id);
        let Some(bits) = self.0.get_mut(&chunk) else { return };
        *bits &= !(1 << at);
        if *bits == 0 {
            self.0.remove(&chunk);
        }
    }

    pub(crate) fn contains(&self, id: InodeId) -> bool {
        let (chunk, at) = split(id);
        self.0.get(&chunk).is_some_and(|bits| bits & 1 << at != 0)
    }
}
