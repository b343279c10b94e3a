//! Keeps long jobs out of the way of users' commits.

use std::io;
use std::time::{Duration, Instant};

use keelfs_wal::Lsn;

use super::Core;
use crate::progress::Progress;

const SLICE: Duration = Duration::from_millis(2);
const LONGEST_REST: Duration = Duration::from_millis(50);

pub(crate) struct Pacer<'a> {
    core: &'a Core,
    is_gentle: bool,
    pub(crate) progress: Option<&'a Progress>,
    working_since: Instant,
    last_seen: Lsn,
}

impl<'a> Pacer<'a> {
    /// Rests as long as it works while the store is changing, and stops when the store closes.
    pub(crate) fn gentle(core: &'a Core) -> Self {
        Self { is_gentle: !core.options().manual, ..Self::urgent(core, None) }
    }

    /// Never rests.
    pub(crate) fn urgent(core: &'a Core, progress: Option<&'a Progress>) -> Self {
        Self { core, is_gentle: false, progress, working_since: Instant::now(), last_seen: Lsn(0) }
    }

    /// To be called often. An error means that the job is to stop.
    pub(crate) fn pause(&mut self) -> io::Result<()> {
        let is_background = self.is_gentle || self.progress.is_some();
        if is_background && self.core.tasks.is_stopping()
            || self.progress.is_some_and(Progress::is_cancelled)
        {
            return Err(io::Error::other("stopped"));
        }
        let worked = if self.is_gentle { self.working_since.elapsed() } else { Duration::ZERO };
        if worked >= SLICE {
            let state = self.core.state.read();
            let (last, is_awaited) = (state.journal.last_change(), state.room.is_awaited());
            drop(state);
            if std::mem::replace(&mut self.last_seen, last) != last && !is_awaited {
                std::thread::sleep(worked.min(LONGEST_REST));
            }
            self.working_since = Instant::now();
        }
        Ok(())
    }
}
