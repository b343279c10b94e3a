use keelfs_fs::engine::{At, Errno, InodeId, Result};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::ranges::Mode::{Exclusive, Shared};
use super::ranges::{Mode, Range};
use super::table::{Answers, Claim, Family, Lock, LockTable, Owner, Ticket};

const FILE: At = At::Live(InodeId(5));
const BUSY: Result<()> = Err(Errno(libc::EAGAIN));
const DEADLOCK: Result<()> = Err(Errno(libc::EDEADLK));
const FULL: Errno = Errno(libc::ENOLCK);

type Table = LockTable<u64>;

/// Each owner has a handle and a pid of its own number.
fn fcntl(owner: u64, first: u64, last: u64) -> Claim {
    let (range, family) = (Range { first, last }, Family::Fcntl);
    Claim { file: FILE, family, owner: Owner(owner), handle: owner, pid: owner as u32, range }
}

fn flock(owner: u64) -> Claim {
    Claim { family: Family::Flock, range: Range::WHOLE_FILE, ..fcntl(owner, 0, 0) }
}

fn try_lock(table: &mut Table, claim: Claim, mode: Mode) -> Result<()> {
    table.lock(claim, mode, None, 0)[0].1
}

fn wait(table: &mut Table, claim: Claim, mode: Mode, ticket: u64) -> Answers<u64> {
    table.lock(claim, mode, Some(Ticket(ticket)), ticket)
}

fn holding(locks: &[(Claim, Mode)]) -> Table {
    let mut table = Table::new(100);
    locks.iter().for_each(|(claim, mode)| try_lock(&mut table, *claim, *mode).unwrap());
    table
}

#[test]
fn other_files_and_the_other_family_do_not_conflict() {
    let in_snapshot = Claim { file: At::Snapshot(1, InodeId(5)), ..flock(3) };
    let mut table =
        holding(&[(flock(1), Exclusive), (fcntl(2, 0, 9), Exclusive), (in_snapshot, Exclusive)]);
    assert_eq!(try_lock(&mut table, flock(4), Shared), BUSY);
}

#[test]
fn a_flock_converts_ahead_of_waiters_and_is_lost_if_it_cannot() {
    let mut table = holding(&[(flock(1), Shared), (flock(2), Shared)]);
    assert_eq!(wait(&mut table, flock(3), Exclusive, 30), []);
    assert_eq!(try_lock(&mut table, flock(1), Exclusive), BUSY);
    assert_eq!(wait(&mut table, flock(2), Exclusive, 20), [(20, Ok(()))]);
    assert_eq!(table.release(FILE, 2), [(30, Ok(()))]);
}

#[test]
fn a_cycle_through_any_holder_and_any_file_is_a_deadlock() {
    let elsewhere = |owner| Claim { file: At::Live(InodeId(6)), ..fcntl(owner, 0, 0) };
    let readers = [(fcntl(1, 0, 0), Shared), (fcntl(2, 0, 0), Shared)];
    let mut table = holding(&[readers[0], readers[1], (elsewhere(3), Exclusive)]);
    assert_eq!(wait(&mut table, fcntl(3, 0, 0), Exclusive, 1), []);
    assert_eq!(wait(&mut table, elsewhere(2), Shared, 2), [(2, DEADLOCK)]);
    assert_eq!(table.cancel(Ticket(1)), Some(1));
    assert_eq!(wait(&mut table, elsewhere(2), Shared, 3), []);
}

#[test]
fn locks_go_with_the_last_handle_that_their_owner_locked_through() {
    let mut table =
        holding(&[(fcntl(1, 0, 0), Shared), (Claim { handle: 9, ..fcntl(1, 5, 5) }, Shared)]);
    assert_eq!(wait(&mut table, fcntl(2, 0, 9), Exclusive, 1), []);
    assert_eq!(table.release(FILE, 1), []);
    assert_eq!(table.release(FILE, 9), [(1, Ok(()))]);
}

#[test]
fn a_full_table_refuses_new_locks_and_splits_and_still_unlocks() {
    let mut table = Table::new(2);
    try_lock(&mut table, fcntl(1, 0, 9), Shared).unwrap();
    try_lock(&mut table, flock(1), Shared).unwrap();
    assert_eq!(try_lock(&mut table, flock(2), Shared), Err(FULL));
    assert_eq!(table.unlock(&fcntl(1, 4, 5)), Err(FULL));
    assert_eq!(table.unlock(&fcntl(1, 5, 9)), Ok(vec![]));
    table.close(FILE, Owner(1));
    assert_eq!(try_lock(&mut table, flock(2), Shared), Ok(()));
}

const OWNERS: usize = 4;
const BYTES: usize = 12;

/// The mode of every byte for every owner, and the waits, the oldest first.
#[derive(Default)]
struct Model {
    modes: [[Option<Mode>; BYTES]; OWNERS],
    waits: Vec<(u64, Claim, Mode)>,
}

impl Model {
    fn blockers(&self, claim: &Claim, wanted: Mode) -> Vec<(usize, usize)> {
        let bytes = claim.range.first as usize..=claim.range.last as usize;
        let others = (0..OWNERS).filter(|owner| *owner as u64 != claim.owner.0);
        let cells = others.flat_map(|owner| bytes.clone().map(move |byte| (owner, byte)));
        let blocks = |held| held == Exclusive || wanted == Exclusive;
        cells.filter(|(owner, byte)| self.modes[*owner][*byte].is_some_and(blocks)).collect()
    }

    fn conflict(&self, claim: &Claim, wanted: Mode) -> Option<Lock> {
        let (owner, byte) = *self.blockers(claim, wanted).first()?;
        let is_alike = |other: &usize| self.modes[owner][*other] == self.modes[owner][byte];
        let first = (0..=byte).rev().take_while(is_alike).last()? as u64;
        let last = (byte..BYTES).take_while(is_alike).last()? as u64;
        Some(Lock {
            range: Range { first, last },
            mode: self.modes[owner][byte]?,
            pid: owner as u32,
        })
    }

    fn leads_to(&self, claim: &Claim, mode: Mode, goal: Owner, steps: usize) -> bool {
        let mut owners: Vec<_> =
            self.blockers(claim, mode).iter().map(|(owner, _)| Owner(*owner as u64)).collect();
        owners.dedup();
        let mut theirs = self.waits.iter().filter(|(_, wait, _)| owners.contains(&wait.owner));
        owners.contains(&goal)
            || steps > 0
                && theirs.any(|(_, wait, mode)| self.leads_to(wait, *mode, goal, steps - 1))
    }

    /// Sets the bytes, and grants the oldest wait that fits until none does.
    fn set(&mut self, claim: &Claim, mode: Option<Mode>) -> Answers<u64> {
        let Range { first, last } = claim.range;
        self.modes[claim.owner.0 as usize][first as usize..=last as usize].fill(mode);
        let fits = |(_, wait, mode): &(u64, Claim, Mode)| self.blockers(wait, *mode).is_empty();
        let Some(at) = self.waits.iter().position(fits) else { return Vec::new() };
        let (ticket, wait, mode) = self.waits.remove(at);
        [vec![(ticket, Ok(()))], self.set(&wait, Some(mode))].concat()
    }

    fn lock(&mut self, claim: Claim, mode: Mode, ticket: u64, may_wait: bool) -> Answers<u64> {
        if self.blockers(&claim, mode).is_empty() {
            [vec![(ticket, Ok(()))], self.set(&claim, Some(mode))].concat()
        } else if !may_wait {
            vec![(ticket, BUSY)]
        } else if self.leads_to(&claim, mode, claim.owner, OWNERS) {
            vec![(ticket, DEADLOCK)]
        } else {
            self.waits.push((ticket, claim, mode));
            Vec::new()
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(500)
    })]

    #[test]
    fn the_table_agrees_with_a_model_of_each_byte(
        steps in prop::collection::vec(
            (0..10, 0..OWNERS as u64, 0..BYTES as u64, 0..5u64, any::<bool>()),
            1..120,
        ),
    ) {
        let (mut table, mut model) = (Table::new(1000), Model::default());
        for (ticket, (action, owner, first, more, is_shared)) in (0..).zip(steps) {
            let claim = fcntl(owner, first, (first + more).min(BYTES as u64 - 1));
            let everything = fcntl(owner, 0, BYTES as u64 - 1);
            let mode = if is_shared { Shared } else { Exclusive };
            prop_assert_eq!(table.conflict(&claim, mode), model.conflict(&claim, mode));
            let (found, expected) = match action {
                0..5 => (
                    table.lock(claim, mode, (action < 2).then_some(Ticket(ticket)), ticket),
                    model.lock(claim, mode, ticket, action < 2),
                ),
                5 | 6 => (table.unlock(&claim).unwrap(), model.set(&claim, None)),
                7 => (table.close(FILE, claim.owner), model.set(&everything, None)),
                8 => (table.release(FILE, owner), model.set(&everything, None)),
                _ => {
                    let newest = model.waits.pop().map(|(ticket, ..)| ticket);
                    prop_assert_eq!(table.cancel(Ticket(newest.unwrap_or(ticket))), newest);
                    continue;
                }
            };
            prop_assert_eq!(found, expected);
        }
        for (ticket, ..) in model.waits {
            prop_assert_eq!(table.cancel(Ticket(ticket)), Some(ticket));
        }
        (0..OWNERS as u64).for_each(|owner| drop(table.release(FILE, owner)));
        prop_assert!(table.is_empty());
    }
}
