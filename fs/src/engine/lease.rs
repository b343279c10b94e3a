//! Keeping the log for someone who has yet to read it.

use keelfs_wal::Position;

use super::Engine;
use crate::state::LeaseId;

/// Lasts until it is dropped, falls further behind than its limit, or the disk is short.
pub struct Lease {
    engine: Engine,
    id: LeaseId,
}

impl Engine {
    /// Where the durable log ends.
    pub fn log_end(&self) -> Position {
        self.state.read().journal.end()
    }

    /// Holds all that is logged after `from`, as far as it is still there.
    pub fn lease(&self, from: Position, limit_bytes: u64) -> Lease {
        Lease { engine: self.clone(), id: self.state.hold().leases.take(from, limit_bytes) }
    }
}

impl Lease {
    /// Lets go of all before `to`. False if the lease has been ended, so that it holds nothing.
    pub fn advance(&self, to: Position) -> bool {
        self.engine.state.hold().leases.advance(self.id, to)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.engine.state.hold().leases.end(self.id);
    }
}
