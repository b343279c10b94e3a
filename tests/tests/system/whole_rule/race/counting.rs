//! A log that several processes append to, and counters that they rewrite under a lock.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use keelfs_tests::actor::{Actor, Call, Data, Lock, Reply, Way};
use libc::{O_APPEND, O_CREAT, O_RDONLY, O_RDWR, O_WRONLY};

use crate::whole_rule::arena::{Arena, CLOSE, REWRITE};

const RECORD: usize = 24;

/// Record number `n` is the noise of seed `n`.
#[derive(Default)]
pub struct Log {
    begun: AtomicU64,
    closed: Mutex<Vec<u64>>,
}

impl Log {
    pub fn append(&self, actor: &mut Actor, rng: &mut Rng) {
        let access = if rng.bool() { O_WRONLY } else { O_RDWR };
        actor.does(&Call::open(0, "log", access | O_CREAT | O_APPEND));
        let numbers: Vec<_> = (0..rng.u32(1..4)).map(|_| self.begun.fetch_add(1, SeqCst)).collect();
        for &number in &numbers {
            actor.does(&Call::Append { slot: 0, data: Data::new(number, RECORD) });
        }
        actor.does(&CLOSE);
        self.closed.lock().unwrap().extend(numbers);
    }

    /// Asserts that the log is the closed records, each once and whole.
    pub fn check(&self, arena: &Arena) {
        let closed = self.closed.lock().unwrap();
        let mut wanted: Vec<_> = closed.iter().map(|&n| Data::new(n, RECORD).bytes()).collect();
        let bytes = std::fs::read(arena.at("log")).unwrap();
        let mut found: Vec<_> = bytes.chunks(RECORD).collect();
        wanted.sort();
        found.sort();
        assert!(found == wanted, "the log's {} records are not the {}", found.len(), wanted.len());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    Flock,
    Fcntl,
}

/// A file that is its own lock, and holds the version for the number of turns so far.
pub struct Counter {
    locking: Locking,
    name: String,
    turns: AtomicU64,
    taken: AtomicBool,
}

impl Counter {
    pub fn new(arena: &Arena, locking: Locking) -> Self {
        let name = format!("{locking:?}-counter").to_lowercase();
        arena.put(&name, version(0).bytes());
        Self { locking, name, turns: AtomicU64::new(0), taken: AtomicBool::new(false) }
    }

    pub fn count(&self, actor: &mut Actor, rng: &mut Rng) {
        let (name, lock, wait) = (&self.name, Lock::Exclusive, true);
        // Closing any descriptor ends a process's fcntl lock, so that one reads through its own.
        let slot = if self.locking == Locking::Fcntl {
            actor.does(&Call::open(0, name, O_RDWR));
            actor.does(&Call::Fcntl { slot: 0, lock, start: 0, length: 1, wait });
            0
        } else {
            actor.does(&Call::open(0, name, [O_RDONLY, O_WRONLY, O_RDWR][rng.usize(..3)]));
            actor.does(&Call::Flock { slot: 0, lock, wait });
            actor.does(&Call::open(1, name, O_RDONLY));
            1
        };
        assert!(!self.taken.swap(true, SeqCst), "two processes hold the lock on {name}");
        let turns = self.turns.fetch_add(1, SeqCst);
        let found = actor.does(&Call::Read { slot, way: Way::Pread, offset: 0, length: 1000 });
        let wanted = Reply::Bytes(version(turns).bytes());
        assert!(found == wanted, "after {turns} turns {name} has {found}, and not its {wanted}");
        actor.does(&Call::open(2, name, REWRITE));
        actor.does(&Call::Pwrite { slot: 2, offset: 0, data: version(turns + 1) });
        self.taken.store(false, SeqCst);
        actor.does(&Call::Close { slot: 2 });
        (0..=slot).for_each(|slot| drop(actor.does(&Call::Close { slot })));
    }

    pub fn check(&self, arena: &Arena) {
        arena.holds(&self.name, version(self.turns.load(SeqCst)).bytes());
    }
}

fn version(turns: u64) -> Data {
    Data::new(turns, 100 + turns as usize % 60)
}
