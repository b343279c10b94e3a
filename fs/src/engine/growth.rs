//! Making room for changes that add to the catalog, and keeping a full store able to delete.

use super::{Engine, Locked};
use crate::error::{Errno, Reply, Result};
use crate::state::{Growth, Lack, State, Wait};
use crate::workers::Wanted;

impl Engine {
    /// As [`Engine::change`], for one that adds to the catalog.
    pub(crate) fn grow<T: Send + 'static>(
        &self,
        growth: impl Fn(&State) -> Growth,
        reply: impl Reply<T>,
        change: impl FnOnce(&mut State) -> Result<(T, Wait)>,
    ) {
        match self.lock_with_room(growth) {
            Ok(mut state) => state.change(reply, change),
            Err(errno) => reply(Err(errno)),
        }
    }

    /// Takes the lock of a writable store, at a moment when it has room for `growth`.
    pub(crate) fn lock_with_room(&self, growth: impl Fn(&State) -> Growth) -> Result<Locked<'_>> {
        self.wait_for_the_log_to_shrink();
        let mut search = RoomSearch::default();
        loop {
            let mut state = self.lock();
            state.require_writable().and(self.require_caller())?;
            let growth = growth(&state);
            let Some(lack) = search.lack(self, &state, &growth) else {
                if growth.charge_bytes > 0 && state.is_cache(growth.at.volume()) {
                    state.make_room_ahead(growth.at.volume());
                }
                return Ok(state);
            };
            drop(state);
            search.supply(self, lack, &growth)?;
        }
    }

    fn enlarge_reserve(&self, wanted_bytes: u64) -> bool {
        let reserve = &self.folder.reserve;
        let unpromised_bytes =
            self.free_bytes_signed().saturating_add_unsigned(reserve.missing_bytes());
        unpromised_bytes.saturating_add_unsigned(reserve.held_bytes()) >= wanted_bytes as i64
            && reserve.fill(wanted_bytes).is_ok()
            && reserve.held_bytes() >= wanted_bytes
    }

    /// While the log lives on the reserve, changes wait for the checkpoint that frees it. Else an
    /// `rm -rf` could fill the disk with its own records.
    pub(super) fn wait_for_the_log_to_shrink(&self) {
        if self.folder.reserve.missing_bytes() > self.folder.header.segment_bytes {
            self.folder.watch.announce_wait();
            self.checkpointer.write_if_due(true);
        }
    }
}

/// One change's attempts to get room.
#[derive(Default)]
pub(super) struct RoomSearch {
    /// The last attempt freed nothing. Someone else may have, so there is one more look.
    is_last: bool,
    has_traded: bool,
}

impl RoomSearch {
    pub(super) fn lack(&self, engine: &Engine, state: &State, growth: &Growth) -> Option<Lack> {
        let lack = state.lack_for(growth, engine.folder.reserve.held_bytes());
        lack.filter(|lack| !(self.has_traded && *lack == Lack::Memory))
    }

    /// Tries to get what is lacking, with the lock released. An error ends the search.
    pub(super) fn supply(&mut self, engine: &Engine, lack: Lack, growth: &Growth) -> Result<()> {
        let volume = growth.at.volume();
        let (is_cache, charge_bytes, load_bytes) = {
            let state = engine.state.read();
            (state.is_cache(volume), state.charge_of(growth), state.load_bytes(volume))
        };
        if self.is_last {
            return Err(if lack == Lack::Size && !is_cache {
                Errno(libc::EDQUOT)
            } else {
                Errno::NO_SPACE
            });
        }
        engine.folder.watch.announce_wait();
        let wanted = Wanted { for_inode: Some(growth.at), ..Wanted::default() };
        let evict = |wanted| is_cache && growth.may_evict && engine.evictor.evict(volume, wanted);
        let has_freed = match lack {
            Lack::Size => evict(Wanted { room_bytes: charge_bytes, ..wanted }),
            // A checkpoint that is being written keeps the evicted rows in memory. So a cache gives
            // as much as the change takes, and does not wait for the total to fall.
            Lack::Memory => {
                let wanted = Wanted { least_catalog_bytes: growth.catalog_bytes, ..wanted };
                let caches = engine.state.read().caches_by_weight();
                self.has_traded = growth.may_evict
                    && caches.into_iter().any(|it| engine.evictor.evict(it, wanted));
                let could_help = engine.state.read().could_history_make_room(growth);
                if !self.has_traded && could_help && engine.shorten_history() {
                    return Ok(());
                }
                self.has_traded
            }
            Lack::Reserve(bytes) => {
                engine.enlarge_reserve(bytes)
                    || engine.collector.collect_now()
                    || evict(Wanted { least_bytes: load_bytes / 64 + 1, ..wanted })
                    || !growth.spares_history && engine.give_way()
                    || engine.checkpointer.shrink()
            }
        };
        self.is_last = !has_freed;
        Ok(())
    }
}
