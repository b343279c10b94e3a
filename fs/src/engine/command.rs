//! Changes that an operator asks for, which are refused in words and not with an errno.

use parking_lot::MutexGuard;

use crate::engine::Engine;
use crate::error::{Errno, StoreError, Why};
use crate::state::{Growth, State, Wait};

pub(super) const NO_ROOM: &str =
    "No space left for the catalog, on the disk or within --catalog-memory";

impl Engine {
    /// Runs a command under the lock, and returns once what it logged is durable.
    pub(crate) fn command<T>(
        &self,
        doing: String,
        run: impl FnOnce(&mut State) -> Result<T, Why>,
    ) -> Result<T, StoreError> {
        self.part_of_command(&self.commands.lock(), doing, |_| Growth::of_command(0), run)
    }

    /// The same, for a command that adds to the catalog, or does more before or after.
    pub(super) fn part_of_command<T>(
        &self,
        _turn: &MutexGuard<'_, ()>,
        doing: String,
        growth: impl Fn(&State) -> Growth,
        run: impl FnOnce(&mut State) -> Result<T, Why>,
    ) -> Result<T, StoreError> {
        let mut outcome = None;
        let durable = self.wait_for(|reply| {
            self.grow(growth, reply, |state| {
                let is_done = outcome.insert(run(state)).is_ok();
                Ok(((), if is_done { Wait::Durable } else { Wait::Ordered }))
            });
        });
        let value = match (outcome, durable) {
            (Some(Err(why)), _) => Err(why),
            (Some(Ok(value)), Ok(())) => Ok(value),
            (_, Err(Errno::NO_SPACE)) => Err(NO_ROOM.into()),
            (_, failed) => Err(failed.err().unwrap_or(Errno::IO).into()),
        };
        value.map_err(|Why(why)| StoreError::Refused { doing, why })
    }
}
