//! Becoming the replica's owner for this mount, and ceasing to be.

use std::sync::{Arc, OnceLock};

use keelfs_catalog::{Blob, BlobId, Frozen};
use keelfs_remote::{Cut, Epoch, Error, Owner, Result, Stand, has_conditions};
use parking_lot::Mutex;

use super::undurable;
use crate::quarantine;
use crate::replica::{Finder, Link, TIE, Tie, failed, files_using};
use crate::workers::{Committer, Core};

pub(crate) struct Ownership {
    pub(super) core: Arc<Core>,
    pub(super) committer: Arc<Committer>,
    pub(super) link: Link,
    pub(super) finder: Arc<Finder>,
    /// Held while blobs leave the disk, and while the replica is told which have.
    pub(super) offloading: Mutex<()>,
    /// The epoch that the log has a claim of, and whether the provider honours conditions.
    claim: OnceLock<(Epoch, bool)>,
    owner: OnceLock<Owner>,
    loss: OnceLock<Error>,
}

impl Ownership {
    pub(super) fn new(core: Arc<Core>, committer: Arc<Committer>, finder: Arc<Finder>) -> Self {
        let (link, (offloading, claim, owner, loss)) = (finder.link.clone(), Default::default());
        Self { core, committer, link, finder, offloading, claim, owner, loss }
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
        self.require_cold_data(&owner)?;
        if owner.predecessor().is_some_and(|it| self.tie().was_claimed_elsewhere(it)) {
            owner.look_for_objects()?;
        }
        self.link.renew_label()?;
        if !has_conditions {
            log::warn!(
                "the replica's provider has no create-only PUT, so each shipment asks who owns the replica"
            );
        }
        Ok(self.owner.get_or_init(|| owner))
    }

    /// An old copy of the replica has never heard of some cold data. If more went there, no copy would be whole.
    fn require_cold_data(&self, owner: &Owner) -> Result<()> {
        let catalog = self.core.state.read().catalog.freeze();
        let unknown = |(id, blob): &(BlobId, Blob)| {
            owner.find(*id, blob).is_none() && catalog.blob(*id).is_some_and(|(_, used)| used > 0)
        };
        let mut lacking = Vec::from_iter(catalog.cold_blobs().filter(unknown));
        if !lacking.is_empty() {
            let found = self.link.replica.search()?;
            lacking.retain(|(id, blob)| found.find(*id, blob).is_none());
        }
        let files = files_using(&catalog.live, &lacking.into_iter().map(|(id, _)| id).collect());
        files.first().map_or(Ok(()), |first| {
            let count = files.len();
            Err(Error::Refused(format!(
                "it lacks the data of {first}, of {count} in all, so it may be an old copy; nothing is shipped until the right one is back, or those files are deleted"
            )))
        })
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

    /// As [`Owner::cut`]. The replica keeps all that is cold by now, and not just what was in `catalog`,
    /// and what it has of `also`.
    pub(super) fn cut(
        &self,
        owner: &Owner,
        (catalog, stand): (Frozen, Stand),
        also: Option<&Frozen>,
    ) -> Result<Option<Cut>> {
        owner.cut(catalog, stand, || {
            let (offloading, state) = (self.offloading.lock(), self.core.state.read());
            let has_cold = state.catalog.blobs().cold().stored_bytes > 0;
            let (mut cold, now) =
                (state.held_cold_blobs(), has_cold.then(|| state.catalog.freeze()));
            drop(state);
            cold.extend(now.iter().flat_map(Frozen::cold_blobs));
            cold.extend(also.into_iter().flat_map(Frozen::blobs).map(|(id, blob, _)| (id, blob)));
            // Last, since a draft's blobs are pinned until it is there.
            cold.extend(
                quarantine::cold_blobs(&self.core.folder)
                    .map_err(|error| Error::Local(error.to_string()))?,
            );
            Ok((cold, offloading))
        })
    }

    /// If `error` says that the replica is another's, turns the store read-only.
    pub(super) fn heed(&self, error: &Error) {
        if matches!(error, Error::ShutOut(_)) && self.loss.set(error.clone()).is_ok() {
            let last = self.core.state.read().journal.last();
            let _failed = self.committer.make_durable(last);
            self.core.context.latch.trip(failed(&self.link.address)(error.clone()).to_string());
            self.core.state.hold().outgoing().break_off();
        }
    }
}
