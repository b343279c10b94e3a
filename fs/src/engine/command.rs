//! Changes that an operator asks for, which are refused in words and not with an errno.

use parking_lot::MutexGuard;

use crate::engine::Engine;
use crate::error::{Errno, StoreError};
use crate::state::State;
use crate::state::Wait;

/// Why a command was refused, in words.
pub(crate) struct Why(pub(crate) String);

impl<T: ToString> From<T> for Why {
    fn from(why: T) -> Self {
        Self(why.to_string())
    }
}

impl Engine {
    /// Runs a command under the lock, and returns once what it logged is durable.
    pub(crate) fn command<T>(
        &self,
        doing: String,
        run: impl FnOnce(&mut State) -> Result<T, Why>,
    ) -> Result<T, StoreError> {
        self.part_of_command(&self.commands.lock(), doing, run)
    }

    /// The same, for a command that does more before or after.
    pub(super) fn part_of_command<T>(
        &self,
        _turn: &MutexGuard<'_, ()>,
        doing: String,
        run: impl FnOnce(&mut State) -> Result<T, Why>,
    ) -> Result<T, StoreError> {
        let mut outcome = Err(Why::from(Errno::READ_ONLY));
        let durable = self.wait_for(|reply| {
            self.change(reply, |state| {
                outcome = run(state);
                Ok(((), if outcome.is_ok() { Wait::Durable } else { Wait::Ordered }))
            });
        });
        let value = outcome.and_then(|value| durable.map(|()| value).map_err(Why::from));
        value.map_err(|Why(why)| StoreError::Refused { doing, why })
    }
}
