//! Three stores that take one replica from each other, while their collectors run and a fourth party
//! restores. Each is a thread, and a seed decides which of them makes the next request.
//!
//! Every commit adds a number to the file `history`, and gives one of a few files the bytes that follow
//! from that number. So a restore shows whose past it is, and whether it is whole.

use std::sync::{Arc, Condvar, Mutex};

use fastrand::Rng;
use keelfs_fs::Store;
use keelfs_fs::engine::{self, Engine, Moment, Options, Phase, Restoration, StoreError, Task};
use keelfs_remote::Objects;
use keelfs_remote::sim::{Lie, SimObjects, Weather};
use keelfs_tests::noise;
use keelfs_tests::sim::{replica_address, restore_from, tiny_options, with_replica};
use keelfs_wal::Disk;
use keelfs_wal::sim::SimDisk;

const OWNERS: usize = 3;
const FILES: u8 = 4;

type History = Vec<u8>;

/// Lets one party run at a time.
struct Baton {
    turn: Mutex<(Rng, Vec<usize>, usize)>,
    passed: Condvar,
}

impl Baton {
    fn pass(&self, party: usize, stays: bool) {
        let mut turn = self.turn.lock().unwrap();
        let (rng, parties, holder) = &mut *turn;
        parties.retain(|other| stays || *other != party);
        if !stays || rng.u8(..3) == 0 {
            *holder = rng.choice(parties.clone()).unwrap_or(party);
            self.passed.notify_all();
        }
        drop(turn);
        if stays {
            self.wait(party);
        }
    }

    fn wait(&self, party: usize) {
        drop(self.passed.wait_while(self.turn.lock().unwrap(), |turn| turn.2 != party));
    }
}

/// Passes the baton on for good, even in a panic.
struct Leaving<'a>(&'a Baton, usize);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.pass(self.1, false);
    }
}

#[derive(Default)]
struct Facts {
    commits: u8,
    written: Vec<History>,
    safe: Vec<History>,
    shut_out: u64,
}

struct Party {
    number: usize,
    rng: Rng,
    baton: Arc<Baton>,
    objects: SimObjects,
    options: Options,
    facts: Arc<Mutex<Facts>>,
}

fn bytes_of(commit: u8) -> Vec<u8> {
    noise(commit.into(), 1 + usize::from(commit) * 977 % 12_000)
}

/// Checks a restored store, given what had been called safe before the restore began.
fn judge(store: &Store, safe: &[History], facts: &Mutex<Facts>) -> History {
    let history = store.get("history").unwrap().unwrap_or_default();
    for file in 0..FILES {
        let last = history.iter().rfind(|commit| *commit % FILES == file);
        assert!(
            store.get(file.to_string()).unwrap() == last.copied().map(bytes_of),
            "a restore is a mixture"
        );
    }
    assert!(
        history.is_empty() || facts.lock().unwrap().written.contains(&history),
        "no one wrote {history:?}"
    );
    let lost = safe.iter().find(|safe| !history.starts_with(safe));
    assert!(lost.is_none(), "{lost:?} was called safe, and a restore has {history:?}");
    history
}

/// Asserts that another attempt may succeed.
fn assert_passing(error: &StoreError) {
    let words =
        [SimObjects::FAILURE, "there is no replica there", "was never finished", "taken it over"];
    assert!(words.iter().any(|it| error.to_string().contains(it)), "{error}");
}

impl Party {
    fn idle(&mut self, most_turns: u32) {
        (0..self.rng.u32(..most_turns)).for_each(|_| self.baton.pass(self.number, true));
    }

    fn safe_so_far(&self) -> Vec<History> {
        self.facts.lock().unwrap().safe.clone()
    }

    fn watch(&mut self) {
        for _ in 0..10 {
            self.idle(60);
            let safe = self.safe_so_far();
            match restore_from(&self.objects, Moment::Newest, &self.options) {
                Ok(engine) => drop(judge(&engine.into_store(), &safe, &self.facts)),
                Err(error) if error.to_string().contains(SimObjects::FAILURE) => {}
                Err(error) => {
                    assert!(safe.is_empty(), "{:?} was called safe, and {error}", safe.last());
                    assert_passing(&error);
                }
            }
        }
    }

    fn own(&mut self) {
        let mut disk = SimDisk::new(self.rng.u64(..));
        if self.number > 0 {
            self.idle(300);
            let wanted = Restoration {
                from: replica_address(),
                when: Moment::Newest.into(),
                takes_over: true,
                is_lazy: false,
            };
            let at: Arc<dyn Disk> = Arc::new(disk.clone());
            let attempt =
                || engine::restore(at.clone(), &wanted, &self.options).inspect_err(assert_passing);
            let Some(made) = (0..50).find_map(|_| attempt().ok()) else { return };
            assert!(made.damaged.is_empty(), "{made:?}");
        }
        for _ in 0..3 {
            let engine = loop {
                match Engine::open_on(Arc::new(disk.clone()), self.options.clone()) {
                    Err(error) if error.to_string().contains(SimObjects::FAILURE) => {}
                    Err(error) => {
                        return assert!(error.to_string().contains("taken it over"), "{error}");
                    }
                    Ok(engine) => break engine,
                }
            };
            let store = engine.clone().into_store();
            let is_owner = (0..self.rng.u8(5..25)).all(|_| self.commit(&engine, &store));
            if !is_owner {
                let Phase::ReadOnly { why } = engine.status().phase else {
                    panic!("a call failed for no reason")
                };
                self.facts.lock().unwrap().shut_out += 1;
                return assert!(why.contains("taken it over"), "{why}");
            }
            match self.rng.bool() {
                true => drop(store.close()),
                false => std::mem::forget(store),
            }
            disk = disk.crash(self.rng.u64(..));
        }
    }

    /// False once the store has been shut out.
    fn commit(&mut self, engine: &Engine, store: &Store) -> bool {
        let mut history = store.get("history").unwrap().unwrap_or_default();
        let commit = {
            let mut facts = self.facts.lock().unwrap();
            facts.commits += 1;
            history.push(facts.commits);
            facts.written.push(history.clone());
            facts.commits
        };
        let mut transaction = store.transaction();
        let put = transaction
            .put("history", &history)
            .and_then(|()| transaction.put((commit % FILES).to_string(), bytes_of(commit)));
        if put.and_then(|()| transaction.commit()).is_err() {
            return false;
        }
        for _ in 0..self.rng.u8(..4) {
            engine.step([Task::Ship, Task::Tend, Task::Collect][self.rng.usize(..3)]);
        }
        if self.rng.bool() {
            if engine.wait_for(|reply| engine.when_shipped(reply)).is_err() {
                return false;
            }
            self.facts.lock().unwrap().safe.push(history);
        }
        true
    }
}

/// Returns how many owners were shut out while they ran, and how many objects were deleted.
fn duel(seed: u64, ignores_conditions: bool, lie: Option<Lie>) -> (u64, u64) {
    let mut rng = Rng::with_seed(seed);
    let server = SimObjects::new(
        seed,
        Weather {
            trouble_percent: [0, 4, 10][rng.usize(..3)],
            ignores_conditions,
            lie,
            ..Weather::default()
        },
    );
    let options =
        Options { key: rng.bool().then_some([7; 32]), keep_seconds: Some(8), ..tiny_options() };
    let baton = Arc::new(Baton {
        turn: Mutex::new((rng.fork(), (0..=OWNERS).collect(), 0)),
        passed: Condvar::new(),
    });
    let facts = Arc::<Mutex<Facts>>::default();
    let threads = Vec::from_iter((0..=OWNERS).map(|number| {
        let (objects, passer) = (server.client(), baton.clone());
        objects.set_hook(move |_| passer.pass(number, true));
        let options = with_replica(&options, &objects);
        let mut party = Party {
            number,
            rng: rng.fork(),
            baton: baton.clone(),
            objects,
            options,
            facts: facts.clone(),
        };
        std::thread::spawn(move || {
            let baton = party.baton.clone();
            baton.wait(number);
            let _leaving = Leaving(&baton, number);
            if number < OWNERS { party.own() } else { party.watch() }
        })
    }));
    let ends = Vec::from_iter(threads.into_iter().map(|thread| thread.join()));
    ends.into_iter().for_each(|end| end.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    let (safe, shut_out) = facts.lock().map(|it| (it.safe.clone(), it.shut_out)).unwrap();
    if !safe.is_empty() {
        judge(
            &restore_from(&server.still(), Moment::Newest, &options).unwrap().into_store(),
            &safe,
            &facts,
        );
    }
    (shut_out, server.requests().delete)
}

fn duels(ignores_conditions: bool) {
    let seeds = std::env::var("KEELFS_DUELS").map_or(150, |it| it.parse().unwrap());
    let fight = |seed| {
        let outcome = std::panic::catch_unwind(|| duel(seed, ignores_conditions, None));
        outcome.unwrap_or_else(|_| panic!("seed {seed} fails"))
    };
    let (shut_out, deleted): (Vec<_>, Vec<_>) = (0..seeds).map(fight).unzip();
    assert!(shut_out.iter().sum::<u64>() > seeds / 2 && deleted.iter().sum::<u64>() > seeds);
}

#[test]
fn no_take_over_loses_a_change_that_was_called_safe() {
    duels(false);
}

#[test]
fn nor_does_one_where_the_provider_ignores_conditions() {
    duels(true);
}

#[test]
fn the_duel_fails_without_the_fence() {
    let mut failures = (0..150).filter_map(|seed| {
        std::panic::catch_unwind(|| duel(seed, false, Some(Lie::DropsFences))).err()
    });
    let why = failures.next().expect("every duel passed").downcast::<String>().unwrap();
    assert!(why.contains("was called safe"), "{why}");
}
