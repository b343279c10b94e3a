//! Becoming the replica's owner for this mount, and ceasing to be.

use std::sync::{Arc, OnceLock};

use keelfs_remote::{Epoch, Error, Owner, Result, has_conditions};

use super::undurable;
use crate::replica::{Link, TIE, Tie, failed};
use crate::workers::{Committer, Core};

pub(crate) struct Ownership {
    pub(super) core: Arc<Core>,
    pub(super) committer: Arc<Committer>,
    pub(super) link: Link,
    /// The epoch that the log has a claim of, and whether the provider honours conditions.
    claim: OnceLock<(Epoch, bool)>,
    owner: OnceLock<Owner>,
    loss: OnceLock<Error>,
}

impl Ownership {
    pub(super) fn new(core: Arc<Core>, committer: Arc<Committer>, link: Link) -> Self {
        let (claim, owner, loss) = Default::default();
        Self { core, committer, link, claim, owner, loss }
    }

    pub(super) fn tie(&self) -> Tie {
        TIE.get(&self.core.state.read().catalog).unwrap_or_default()
    }

    /// Absent until [`Ownership::take`] has succeeded.
    pub(super) fn owner(&self) -> Option<&Owner> {
        self.owner.get()
    }

    /// Why the replica is no longer this store's.
    pub(super) fn loss(&self) -> Option<Error> {
        self.loss.get().cloned()
    }

    /// Only one thread at a time may call this.
    pub(super) fn take(&self) -> Result<&Owner> {
        match (self.loss.get(), self.owner.get()) {
            (Some(loss), _) => return Err(loss.clone()),
            (None, Some(owner)) => return Ok(owner),
            (None, None) => {}
        }
        let (epoch, has_conditions) = match self.claim.get() {
            Some(claim) => *claim,
            None => self.log_claim().map(|claim| *self.claim.get_or_init(|| claim))?,
        };
        let owner = Owner::begin(&self.link.replica, epoch, has_conditions)?;
        // A copy of this store may have shipped since it was looked at.
        owner.predecessor().map_or(Ok(()), |it| self.tie().require_shipped(it, owner.newest()))?;
        self.link.renew_label()?;
        if !has_conditions {
            log::warn!(
                "the replica's provider has no create-only PUT, so each shipment asks who owns the replica"
            );
        }
        Ok(self.owner.get_or_init(|| owner))
    }

    /// The claim is durable here before it is made there, so the store never meets one of its own that
    /// it does not know.
    fn log_claim(&self) -> Result<(Epoch, bool)> {
        let (replica, tie) = (&self.link.replica, self.tie());
        let standing = self.link.look(&tie, false)?;
        let has_conditions = has_conditions(replica.objects())?;
        let epoch = replica.epoch_after(standing.number.max(tie.last_number()))?;
        let record =
            TIE.change(Some(&tie.claiming(epoch, &standing)), self.core.context.clock.peek());
        let mut state = self.core.state.hold();
        self.core.require_own_disk().map_err(undurable)?;
        state.log(record).map_err(undurable)?;
        let last = state.journal.last();
        drop(state);
        self.committer.make_durable(last).map(|()| (epoch, has_conditions)).map_err(undurable)
    }

    /// If `error` says that the replica is another's, turns the store read-only.
    pub(super) fn heed(&self, error: &Error) {
        if matches!(error, Error::ShutOut(_)) && self.loss.set(error.clone()).is_ok() {
            let last = self.core.state.read().journal.last();
            let _failed = self.committer.make_durable(last);
            self.core.context.latch.trip(failed(&self.link.address)(error).to_string());
            self.core.state.hold().outgoing().break_off();
        }
    }
}
