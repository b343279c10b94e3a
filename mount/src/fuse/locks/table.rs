//! Who holds which lock, and who waits for one. It knows nothing of FUSE, and never blocks.
//!
//! The rules are Linux's. A request is refused only by locks that are held, never by one that is
//! waited for. When locks go, the waiters that now fit get theirs, the oldest first.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use keelfs_fs::engine::{At, Errno, Result};

use super::ranges::{LockedRanges, Mode, Range};

/// Locks of one family never conflict with those of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Family {
    Flock,
    /// Both the locks of a process and OFD locks, which the kernel sends alike.
    Fcntl,
}

/// A process, or an open file description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Owner(pub(super) u64);

/// Names a wait. Later waits have higher tickets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Ticket(pub(super) u64);

/// Who asks about which bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub(super) file: At,
    pub(super) family: Family,
    pub(super) owner: Owner,
    pub(super) handle: u64,
    pub(super) pid: u32,
    pub(super) range: Range,
}

/// A lock that is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lock {
    pub(super) range: Range,
    pub(super) mode: Mode,
    pub(super) pid: u32,
}

/// The requests that a call has ended, each with its result.
pub(super) type Answers<R> = Vec<(R, Result<()>)>;

type Key = (At, Family);

#[derive(Default)]
struct Holder {
    ranges: LockedRanges,
    pid: u32,
    /// The open handles that it has locked through. Its locks go with the last of them. That ends
    /// an OFD lock, which has one handle. A process has closed the file by then, and lost its locks.
    handles: Vec<u64>,
}

struct Waiter<R> {
    claim: Claim,
    mode: Mode,
    reply: R,
}

/// `R` is whatever the caller needs to answer a request.
pub(super) struct LockTable<R> {
    holders: HashMap<Key, BTreeMap<Owner, Holder>>,
    waiters: HashMap<Ticket, Waiter<R>>,
    waits_by_file: Tickets<Key>,
    waits_by_owner: Tickets<(Owner, Family)>,
    range_count: usize,
    max_ranges: usize,
}

/// An index of waits, each list with the oldest first.
struct Tickets<K>(HashMap<K, Vec<Ticket>>);

impl<K: Copy + Eq + std::hash::Hash> Tickets<K> {
    fn of(&self, key: K) -> &[Ticket] {
        self.0.get(&key).map_or(&[], Vec::as_slice)
    }

    fn insert(&mut self, key: K, ticket: Ticket) {
        let tickets = self.0.entry(key).or_default();
        tickets.insert(tickets.partition_point(|older| *older < ticket), ticket);
    }

    fn remove(&mut self, key: K, ticket: Ticket) {
        let tickets = self.0.entry(key).or_default();
        tickets.retain(|other| *other != ticket);
        if tickets.is_empty() {
            self.0.remove(&key);
        }
    }
}

impl Claim {
    fn key(&self) -> Key {
        (self.file, self.family)
    }
}

impl Holder {
    fn conflict(&self, range: Range, wanted: Mode) -> Option<Lock> {
        let (range, mode) = self.ranges.conflict(range, wanted)?;
        Some(Lock { range, mode, pid: self.pid })
    }
}

impl<R> LockTable<R> {
    /// With `max_ranges` held, whatever could add another gets `ENOLCK`.
    pub(super) fn new(max_ranges: usize) -> Self {
        Self {
            holders: HashMap::default(),
            waiters: HashMap::default(),
            waits_by_file: Tickets(HashMap::default()),
            waits_by_owner: Tickets(HashMap::default()),
            range_count: 0,
            max_ranges,
        }
    }

    /// A lock of another owner that stands in the way.
    pub(super) fn conflict(&self, claim: &Claim, mode: Mode) -> Option<Lock> {
        self.conflicts(claim, mode).next().map(|(_, lock)| lock)
    }

    /// The first of the other owners whose locks stand in the way.
    pub(super) fn blocker(&self, claim: &Claim, mode: Mode) -> Option<Owner> {
        self.conflicts(claim, mode).next().map(|(owner, _)| owner)
    }

    /// The owner's own first lock in the range.
    pub(super) fn own_lock(&self, claim: &Claim) -> Option<Lock> {
        self.holder(claim)?.conflict(claim.range, Mode::Exclusive)
    }

    /// Whether the owner holds locks on the file, and took none through this handle.
    pub(super) fn holds_through_other_handles(&self, claim: &Claim) -> bool {
        self.holder(claim).is_some_and(|holder| !holder.handles.contains(&claim.handle))
    }

    /// Takes a lock. On a conflict the request waits if it has a ticket, and else gets `EAGAIN`.
    pub(super) fn lock(
        &mut self,
        claim: Claim,
        mode: Mode,
        ticket: Option<Ticket>,
        reply: R,
    ) -> Answers<R> {
        let held = self.own_lock(&claim).map(|lock| lock.mode);
        // flock(2) gives up the old lock first, even if it then cannot have the new one.
        let converts = claim.family == Family::Flock && held.is_some_and(|held| held != mode);
        if converts {
            self.set(&claim, None);
        }
        let mut answers = Vec::new();
        match (self.conflict(&claim, mode), ticket) {
            (None, _) => answers.push((reply, self.grant(&claim, mode))),
            (Some(_), None) => answers.push((reply, Err(Errno(libc::EAGAIN)))),
            (Some(_), Some(_)) if self.would_deadlock(&claim, mode) => {
                answers.push((reply, Err(Errno(libc::EDEADLK))));
            }
            (Some(_), Some(ticket)) => {
                self.waits_by_file.insert(claim.key(), ticket);
                self.waits_by_owner.insert((claim.owner, claim.family), ticket);
                self.waiters.insert(ticket, Waiter { claim, mode, reply });
            }
        }
        if converts || held.is_some() && mode == Mode::Shared {
            answers.extend(self.wake(claim.key()));
        }
        answers
    }

    /// Returns the waits that this ends.
    pub(super) fn unlock(&mut self, claim: &Claim) -> Result<Answers<R>> {
        let Some(holder) = self.holder(claim) else { return Ok(Vec::new()) };
        if holder.ranges.is_split_by(claim.range) {
            self.check_room()?;
        }
        self.set(claim, None);
        Ok(self.wake(claim.key()))
    }

    /// A process has closed a descriptor of the file, and so loses all its `fcntl` locks on it.
    pub(super) fn close(&mut self, file: At, owner: Owner) -> Answers<R> {
        let key = (file, Family::Fcntl);
        if self.remove_holder(key, owner) { self.wake(key) } else { Vec::new() }
    }

    /// The last descriptor of a handle is gone, and its `flock` and OFD locks go with it.
    pub(super) fn release(&mut self, file: At, handle: u64) -> Answers<R> {
        let mut answers = Vec::new();
        for key in [(file, Family::Flock), (file, Family::Fcntl)] {
            let mut ended = Vec::new();
            for (owner, holder) in self.holders.get_mut(&key).into_iter().flatten() {
                holder.handles.retain(|other| *other != handle);
                ended.extend(holder.handles.is_empty().then_some(*owner));
            }
            for owner in ended {
                self.remove_holder(key, owner);
                answers.extend(self.wake(key));
            }
        }
        answers
    }

    /// Ends a wait without a lock. `None` if the ticket is not waiting.
    pub(super) fn cancel(&mut self, ticket: Ticket) -> Option<R> {
        let Waiter { claim, reply, .. } = self.waiters.remove(&ticket)?;
        self.waits_by_file.remove(claim.key(), ticket);
        self.waits_by_owner.remove((claim.owner, claim.family), ticket);
        Some(reply)
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        let waits = self.waiters.len() + self.waits_by_file.0.len() + self.waits_by_owner.0.len();
        waits + self.holders.len() + self.range_count == 0
    }

    fn holder(&self, claim: &Claim) -> Option<&Holder> {
        self.holders.get(&claim.key())?.get(&claim.owner)
    }

    fn conflicts(&self, claim: &Claim, mode: Mode) -> impl Iterator<Item = (Owner, Lock)> {
        let holders = self.holders.get(&claim.key()).into_iter().flatten();
        holders
            .filter(|(owner, _)| **owner != claim.owner)
            .filter_map(move |(owner, holder)| Some((*owner, holder.conflict(claim.range, mode)?)))
    }

    /// Whether someone in the way is waiting, by however long a chain, for the claim's owner.
    fn would_deadlock(&self, claim: &Claim, mode: Mode) -> bool {
        if claim.family == Family::Flock {
            return false;
        }
        let (mut awaited, mut waits) = (HashSet::default(), vec![(claim, mode)]);
        while let Some((wait, mode)) = waits.pop() {
            for (owner, _) in self.conflicts(wait, mode) {
                if awaited.insert(owner) {
                    let tickets = self.waits_by_owner.of((owner, Family::Fcntl)).iter();
                    let waiters = tickets.map(|ticket| &self.waiters[ticket]);
                    waits.extend(waiters.map(|waiter| (&waiter.claim, waiter.mode)));
                }
            }
        }
        awaited.contains(&claim.owner)
    }

    fn check_room(&self) -> Result<()> {
        if self.range_count < self.max_ranges { Ok(()) } else { Err(Errno(libc::ENOLCK)) }
    }

    fn grant(&mut self, claim: &Claim, mode: Mode) -> Result<()> {
        self.check_room()?;
        self.set(claim, Some(mode));
        Ok(())
    }

    fn set(&mut self, claim: &Claim, mode: Option<Mode>) {
        let holder = self.holders.entry(claim.key()).or_default().entry(claim.owner).or_default();
        self.range_count -= holder.ranges.count();
        holder.ranges.set(claim.range, mode);
        self.range_count += holder.ranges.count();
        if mode.is_some() {
            holder.pid = claim.pid;
            if !holder.handles.contains(&claim.handle) {
                holder.handles.push(claim.handle);
            }
        }
        if holder.ranges.count() == 0 {
            self.remove_holder(claim.key(), claim.owner);
        }
    }

    /// Returns whether there was one.
    fn remove_holder(&mut self, key: Key, owner: Owner) -> bool {
        let Some(holders) = self.holders.get_mut(&key) else { return false };
        let Some(holder) = holders.remove(&owner) else { return false };
        self.range_count -= holder.ranges.count();
        if holders.is_empty() {
            self.holders.remove(&key);
        }
        true
    }

    fn wake(&mut self, key: Key) -> Answers<R> {
        let (mut answers, mut next) = (Vec::new(), 0);
        while let Some(&ticket) = self.waits_by_file.of(key).get(next) {
            let Waiter { claim, mode, .. } = self.waiters[&ticket];
            if self.conflict(&claim, mode).is_some() {
                next += 1;
                continue;
            }
            // A shared lock in the place of an exclusive one can make room for an older waiter.
            if mode == Mode::Shared && self.own_lock(&claim).is_some() {
                next = 0;
            }
            let granted = self.grant(&claim, mode);
            answers.extend(self.cancel(ticket).map(|reply| (reply, granted)));
        }
        answers
    }
}
