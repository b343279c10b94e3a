//! Small facts about many inodes, which last only while the store is open. Inode ids are dense, so
//! they are kept 64 to a chunk.

use keelfs_catalog::InodeId;

use crate::maps::Map;

#[derive(Default)]
pub(crate) struct InodeFacts {
    /// What the kernel has looked up and not forgotten. A nameless inode stays while it is here,
    /// since an `open` that found its name may still be on its way.
    lookups: InodeCounts,
    /// Files that a program has fsynced.
    fsynced: InodeSet,
    /// Files in caches whose CRCs are known to be right, under `Verify::Read`.
    verified: InodeSet,
    /// Those that have lost a name to a command while they were looked up.
    displaced: InodeSet,
    /// With history, the process that has created each file, for as long as that is looked up.
    makers: InodeNumbers,
}

impl InodeFacts {
    pub(crate) fn note_lookup(&mut self, id: InodeId) {
        self.lookups.take(id);
    }

    pub(crate) fn forget(&mut self, id: InodeId, lookups: u64) {
        self.lookups.give_back(id, lookups);
        if self.maker(id).is_some() && !self.is_looked_up(id) {
            self.makers.change(id, |_| 0);
        }
    }

    pub(crate) fn note_maker(&mut self, id: InodeId, process: u32) {
        self.makers.change(id, |_| process);
    }

    pub(crate) fn maker(&self, id: InodeId) -> Option<u32> {
        Some(self.makers.get(id)).filter(|process| *process != 0)
    }

    pub(crate) fn note_displaced(&mut self, id: InodeId) {
        if self.is_looked_up(id) {
            self.displaced.insert(id);
        }
    }

    pub(crate) fn was_displaced(&self, id: InodeId) -> bool {
        self.displaced.contains(id)
    }

    pub(crate) fn is_looked_up(&self, id: InodeId) -> bool {
        self.lookups.count(id) > 0
    }

    pub(crate) fn looked_up(&self) -> impl Iterator<Item = InodeId> {
        self.lookups.0.iter()
    }

    pub(crate) fn note_fsync(&mut self, id: InodeId) {
        self.fsynced.insert(id);
    }

    pub(crate) fn was_fsynced(&self, id: InodeId) -> bool {
        self.fsynced.contains(id)
    }

    pub(crate) fn note_verified(&mut self, id: InodeId) {
        self.verified.insert(id);
    }

    pub(crate) fn is_verified(&self, id: InodeId) -> bool {
        self.verified.contains(id)
    }

    /// Its lookups stay, since the kernel will still forget them.
    pub(super) fn note_removed(&mut self, id: InodeId) {
        self.fsynced.remove(id);
        self.verified.remove(id);
        self.displaced.remove(id);
    }
}

fn split(id: InodeId) -> (u64, usize) {
    (id.0 / 64, (id.0 % 64) as usize)
}

/// A number for each inode, which is 0 for most.
#[derive(Default)]
struct InodeNumbers(Map<u64, Box<[u32; 64]>>);

impl InodeNumbers {
    fn get(&self, id: InodeId) -> u32 {
        let (chunk, at) = split(id);
        self.0.get(&chunk).map_or(0, |numbers| numbers[at])
    }

    fn change(&mut self, id: InodeId, to: impl FnOnce(u32) -> u32) {
        let (chunk, at) = split(id);
        match to(self.get(id)) {
            0 => {
                let Some(numbers) = self.0.get_mut(&chunk) else { return };
                numbers[at] = 0;
                if **numbers == [0; 64] {
                    self.0.remove(&chunk);
                }
            }
            number => self.0.entry(chunk).or_insert_with(|| Box::new([0; 64]))[at] = number,
        }
    }

    /// The inodes whose number is not 0.
    fn iter(&self) -> impl Iterator<Item = InodeId> {
        self.0.iter().flat_map(|(chunk, numbers)| {
            (0..64).filter(|&at| numbers[at as usize] > 0).map(move |at| InodeId(chunk * 64 + at))
        })
    }
}

/// How many times each inode has been handed out and not given back.
#[derive(Default)]
pub struct InodeCounts(InodeNumbers);

/// A count that has got this high stays there.
const FOR_EVER: u32 = u32::MAX;

impl InodeCounts {
    pub fn take(&mut self, id: InodeId) {
        self.change(id, |count| count + 1);
    }

    pub fn give_back(&mut self, id: InodeId, times: u64) {
        self.change(id, |count| count.saturating_sub(times));
    }

    pub fn set(&mut self, id: InodeId, count: u64) {
        self.change(id, |_| count);
    }

    pub fn count(&self, id: InodeId) -> u64 {
        self.0.get(id).into()
    }

    fn change(&mut self, id: InodeId, to: impl FnOnce(u64) -> u64) {
        self.0.change(id, |count| match count {
            FOR_EVER => FOR_EVER,
            _ => to(count.into()).try_into().unwrap_or(FOR_EVER),
        });
    }
}

#[derive(Default)]
struct InodeSet(Map<u64, u64>);

impl InodeSet {
    fn insert(&mut self, id: InodeId) {
        let (chunk, at) = split(id);
        *self.0.entry(chunk).or_default() |= 1 << at;
    }

    fn remove(&mut self, id: InodeId) {
        let (chunk, at) = split(id);
        let Some(bits) = self.0.get_mut(&chunk) else { return };
        *bits &= !(1 << at);
        if *bits == 0 {
            self.0.remove(&chunk);
        }
    }

    fn contains(&self, id: InodeId) -> bool {
        let (chunk, at) = split(id);
        self.0.get(&chunk).is_some_and(|bits| bits & 1 << at != 0)
    }
}

#[test]
fn facts_are_kept_by_inode_and_only_lookups_outlast_its_removal() {
    let (mut facts, [one, next, far]) = (InodeFacts::default(), [64, 65, 1 << 44].map(InodeId));
    [one, one, far].into_iter().for_each(|id| facts.note_lookup(id));
    facts.note_fsync(one);
    facts.note_verified(next);
    assert!(facts.was_fsynced(one) && !facts.was_fsynced(next) && !facts.is_verified(one));

    facts.note_removed(one);
    facts.forget(one, 1);
    assert!(facts.is_looked_up(one) && !facts.was_fsynced(one) && facts.is_verified(next));
    facts.forget(one, 1);
    assert_eq!(Vec::from_iter(facts.looked_up()), [far]);
}

#[test]
fn a_maker_goes_with_the_last_lookup_and_leaves_nothing_behind() {
    let (mut facts, [one, next]) = (InodeFacts::default(), [64, 65].map(InodeId));
    [one, one].into_iter().for_each(|id| facts.note_lookup(id));
    facts.note_maker(one, 7);
    facts.forget(one, 1);
    assert_eq!([one, next].map(|id| facts.maker(id)), [Some(7), None]);
    facts.forget(one, 1);
    assert!(facts.makers.0.is_empty() && facts.lookups.0.0.is_empty());
}

#[test]
fn a_count_that_has_overflowed_never_falls() {
    let (mut counts, id) = (InodeCounts::default(), InodeId(64));
    counts.set(id, u64::from(FOR_EVER) - 1);
    (0..2).for_each(|_| counts.take(id));
    counts.give_back(id, u64::MAX);
    assert_eq!(counts.count(id), u64::from(FOR_EVER));
}
