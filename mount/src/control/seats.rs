//! The bound on clients. Each costs the daemon a thread and up to four descriptors, and the store must
//! never go short of those.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::resource::{Resource, getrlimit};

use crate::failure::{Result, fail};

const DESCRIPTORS_FOR_EACH: u64 = 16;
const MOST_SEATS: u64 = 4096;

/// Watchers and runs stay for long, so they have seats of their own and cannot keep a command out.
pub static WATCHERS: Seats = Seats { taken: AtomicU64::new(0), of: "`keelfs watch` clients" };
pub static RUNS: Seats = Seats { taken: AtomicU64::new(0), of: "runs" };
pub static COMMANDS: Seats = Seats { taken: AtomicU64::new(0), of: "commands at once" };

/// Nor can other users.
pub static GUESTS: Seats = Seats { taken: AtomicU64::new(0), of: "commands of other users" };

pub struct Seats {
    taken: AtomicU64,
    of: &'static str,
}

/// It is free again when this is dropped.
pub struct Seat(&'static Seats);

impl Seats {
    pub fn take(&'static self) -> Result<Seat> {
        let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        let most = (descriptors / DESCRIPTORS_FOR_EACH).clamp(1, MOST_SEATS);
        if self
            .taken
            .fetch_update(SeqCst, SeqCst, |taken| (taken < most).then_some(taken + 1))
            .is_err()
        {
            let remedy =
                if most < MOST_SEATS { ", or mount with a higher `ulimit -n`" } else { "" };
            fail!(
                "the daemon already has {most} {}, which is its most; try later{remedy}",
                self.of
            );
        }
        Ok(Seat(self))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, SeqCst);
    }
}
