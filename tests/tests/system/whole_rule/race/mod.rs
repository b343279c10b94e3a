//! Processes race freely, each led by a thread, and what always holds judges what they see.

mod counting;
mod ledger;
mod versions;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{panic, thread};

use fastrand::Rng;
use keelfs_tests::actor::Actor;

use super::arena::{Arena, Kind, for_seeds, replay_command, some_length};
use counting::{Counter, Locking, Log};
pub use ledger::Company;
use ledger::Ledger;
use versions::Turn;

/// However slow the machine, a race goes on until each process has had this many turns.
const LEAST_TURNS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Rewriter(Company),
    /// A rewriter that is killed, and a new one each turn.
    Victim(Company),
    Reader(Company),
    Renamer,
    Remover,
    Appender,
    FlockCounter,
    FcntlCounter,
}

pub struct Race<'a> {
    pub kind: Kind,
    pub roles: &'a [Role],
    /// Whether rewriters keep to `O_WRONLY`.
    pub write_only: bool,
    pub lengths: fn(&mut Rng) -> usize,
    pub time: Duration,
}

/// The files of a race.
struct Field {
    arena: Arena,
    ledgers: [Ledger; 4],
    log: Log,
    counters: [Counter; 2],
}

impl Race<'_> {
    /// The seed decides what each process does, but not how their calls interleave.
    pub fn run(&self, seed: u64) {
        let arena = Arena::new(self.kind);
        let companies = [Company::Nobody, Company::Emptiers, Company::Renamers, Company::Removers];
        let counters = [Locking::Flock, Locking::Fcntl].map(|it| Counter::new(&arena, it));
        let ledgers = companies.map(Ledger::new);
        let mut field = Field { arena, ledgers, log: Log::default(), counters };
        let mut rng = Rng::with_seed(seed);
        let mut actor = field.arena.stage.actor();
        for ledger in &field.ledgers {
            let data = ledger.opening(100);
            ledger.closing(data);
            field.arena.put(&ledger.name, data.bytes());
            ledger.closed(data);
        }

        let (end, failed) = (Instant::now() + self.time, AtomicBool::new(false));
        thread::scope(|scope| {
            for &role in self.roles {
                let (field, failed, mut rng) = (&field, &failed, rng.fork());
                let play = move || {
                    let mut actor = field.arena.stage.actor();
                    let mut turns = 0;
                    while !failed.load(SeqCst) && (turns < LEAST_TURNS || Instant::now() < end) {
                        self.take_turn(field, role, &mut actor, &mut rng);
                        turns += 1;
                    }
                };
                let guarded = move || {
                    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(play));
                    failed.fetch_or(outcome.is_err(), SeqCst);
                };
                let thread = thread::Builder::new().name(format!("{role:?}"));
                thread.spawn_scoped(scope, guarded).unwrap();
            }
        });
        assert!(
            !failed.into_inner(),
            "see the first panic; to try again: {}",
            replay_command(seed)
        );

        for crashed in [false, true] {
            if crashed {
                field.arena.store.barrier();
                field.arena.store.crash();
            }
            for company in companies {
                self.take_turn(&field, Role::Reader(company), &mut actor, &mut rng);
            }
            field.counters.iter().for_each(|counter| counter.check(&field.arena));
            if self.roles.contains(&Role::Appender) {
                field.log.check(&field.arena);
            }
        }
        field.arena.finish();
    }

    fn take_turn(&self, field: &Field, role: Role, actor: &mut Actor, rng: &mut Rng) {
        let turn = |company: Company, rng| {
            let ledger = field.ledgers.iter().find(|ledger| ledger.company == company).unwrap();
            Turn {
                kind: self.kind,
                write_only: self.write_only,
                ledger,
                lengths: self.lengths,
                rng,
            }
        };
        match role {
            Role::Rewriter(company) => turn(company, rng).rewrite(actor),
            Role::Victim(company) => turn(company, rng).rewrite_and_die(field.arena.stage.actor()),
            Role::Reader(company) => turn(company, rng).read(actor),
            Role::Renamer => turn(Company::Renamers, rng).rename_into_place(actor),
            Role::Remover => turn(Company::Removers, rng).remove(actor),
            Role::Appender => field.log.append(actor, rng),
            Role::FlockCounter => field.counters[0].count(actor, rng),
            Role::FcntlCounter => field.counters[1].count(actor, rng),
        }
    }
}

/// A few of the roles, with plain writers, for a test of one claim.
pub fn race(kind: Kind, roles: &[Role], lengths: fn(&mut Rng) -> usize) {
    for_seeds(1, |seed| {
        Race { kind, roles, write_only: true, lengths, time: Duration::from_secs(3) }.run(seed)
    });
}

fn all_race(kind: Kind) {
    let mut roles = vec![Role::Renamer, Role::Remover];
    for company in [Company::Nobody, Company::Emptiers, Company::Renamers, Company::Removers] {
        roles.extend([Role::Victim(company), Role::Rewriter(company), Role::Reader(company)]);
    }
    roles.extend([Company::Nobody, Company::Emptiers].map(Role::Rewriter));
    roles.push(Role::Reader(Company::Nobody));
    roles.extend([Role::Appender, Role::FlockCounter, Role::FcntlCounter].repeat(2));
    let race = Race {
        kind,
        roles: &roles,
        write_only: false,
        lengths: some_length,
        time: Duration::from_secs(5),
    };
    for_seeds(2, |seed| race.run(seed));
}

#[test]
fn random_races_keep_the_rule_with_whole_files() {
    all_race(Kind::WholeFiles);
}

#[test]
fn random_races_keep_the_rule_in_a_cache() {
    all_race(Kind::Cache);
}

#[test]
fn random_races_keep_the_rule_in_a_new_bucket() {
    all_race(Kind::NewBucket);
}

#[test]
fn random_races_keep_the_rule_in_a_remounted_bucket() {
    all_race(Kind::RemountedBucket);
}
