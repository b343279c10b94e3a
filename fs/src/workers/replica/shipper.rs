//! Sending changes to the replica, about a second after they are made.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use keelfs_catalog::{Blob, BlobId};
use keelfs_remote::{Error, Findings, Owner, Result, Sink};
use keelfs_wal::Lsn;
use parking_lot::Mutex;

use super::ownership::Ownership;
use super::retry::Retry;
use super::tender::Tender;
use super::undurable;
use crate::progress::Progress;
use crate::replica::{Finder, files_using};
use crate::state::{Mark, blob_bytes};
use crate::status::Shipping;
use crate::tasks::Task;
use crate::workers::{Committer, Core, STRIDE};

/// A change waits this long for others to share its shipment, unless someone waits for it.
const GATHER: Duration = Duration::from_millis(900);
/// A caller who has waited this long for the replica fails with the next request that does.
const PATIENCE: Duration = Duration::from_secs(20);

const SHIPPED_DAMAGE: &str = "some data has no sound copy in the replica or on the disk; `keelfs replica verify` names the files";

/// When there is more to do.
type Again = Option<Duration>;

pub(crate) struct Shipper {
    core: Arc<Core>,
    pub(super) ownership: Arc<Ownership>,
    tender: Tender,
    /// Held through each step.
    turn: Mutex<()>,
    retry: Retry,
}

impl Shipper {
    pub(crate) fn new(core: Arc<Core>, committer: Arc<Committer>, finder: Arc<Finder>) -> Self {
        let ownership = Arc::new(Ownership::new(core.clone(), committer, finder));
        let retry = Retry::new("ship to the replica", Duration::from_secs(8));
        Self {
            core,
            tender: Tender::new(ownership.clone()),
            ownership,
            turn: Mutex::default(),
            retry,
        }
    }

    pub(crate) fn ship(&self) {
        let (core, manual) = (&*self.core, self.core.options().manual);
        // A manual engine has one thread, which may be in the middle of a step.
        let Some(_turn) = self.turn.try_lock().filter(|_| self.ownership.loss().is_none()) else {
            return;
        };
        let is_awaited = || core.state.hold().outgoing().is_awaited();
        let again = self.retry.rest(is_awaited()).filter(|_| !manual).or_else(|| {
            self.attempt(manual).unwrap_or_else(|_| {
                core.state.hold().give_up_on_replica(if manual { Duration::MAX } else { PATIENCE });
                self.retry.rest(is_awaited()).or(Some(Duration::ZERO))
            })
        });
        again.inspect(|delay| core.tasks.raise_in(Task::Ship, *delay));
    }

    pub(crate) fn tend(&self) {
        self.tender.tend();
    }

    fn attempt(&self, at_once: bool) -> Result<Again> {
        let result = self.step(at_once).inspect_err(|error| self.ownership.heed(error));
        self.retry.note(result.as_ref().err());
        if matches!(result, Ok(Some(Duration::ZERO)) | Err(_)) {
            self.core.state.hold().offload_if_due();
        }
        result
    }

    /// Sends one shipment or one checkpoint, if it is due.
    fn step(&self, at_once: bool) -> Result<Again> {
        let (core, is_first) = (&*self.core, self.ownership.owner().is_none());
        let owner = self.ownership.take()?;
        if is_first {
            self.look_at_damaged_blobs(owner);
            core.tasks.raise(Task::Tend);
        }
        owner.settle()?;
        if !self.note_newest(owner) {
            return self.bridge_gap(owner);
        }

        let checkpoint_in = self.tender.checkpoint_in(owner);
        let mut state = core.state.hold();
        let (at_once, outgoing) = (at_once || state.local_size.is_short(), state.outgoing());
        if outgoing.is_bridging() {
            return Ok(Some(Duration::ZERO));
        }
        if let Some(mark) = outgoing.take_mark() {
            drop(state);
            return self.tender.begin(owner, mark).map(|()| Some(Duration::ZERO));
        }
        if checkpoint_in == Some(Duration::ZERO) && !outgoing.is_marking() {
            outgoing.want_mark();
        }
        let is_urgent = outgoing.is_urgent() || at_once && outgoing.lag().is_some();
        let due_in = if is_urgent {
            Some(Duration::ZERO)
        } else {
            outgoing.lag().map(|it| GATHER.saturating_sub(it))
        };
        if due_in != Some(Duration::ZERO) {
            return Ok(due_in.or(checkpoint_in.filter(|it| !it.is_zero())));
        }
        let (needed, gaps) = (outgoing.begin_shipment(), outgoing.gaps());
        drop(state);
        self.ship_groups(owner, needed, gaps).map(|()| Some(Duration::ZERO))
    }

    /// Only what a crash cannot take back is shipped. If the log has failed, that is still some.
    fn ship_groups(&self, owner: &Owner, needed: Lsn, gaps: u64) -> Result<()> {
        let (core, sizes) = (&*self.core, self.ownership.link.replica.sizes());
        let synced = self.ownership.committer.make_durable(needed).map_err(undurable);
        let mut state = core.state.hold();
        let durable = state.journal.durable();
        let next = state.outgoing().next(durable, 4 * sizes.transfers as u64 * sizes.object_bytes);
        drop(state);
        let Some(mut consignment) = next else { return synced };
        consignment.features = core.context.marks.features().to_vec();
        let shipped = owner.ship(consignment, &|blobs, take| self.read_held(gaps, blobs, take));
        self.note_newest(owner);
        if let Err(Error::Full(_)) = shipped {
            // The present state may fit where all those that lead to it do not.
            core.state.hold().outgoing().break_off();
        }
        self.unless_broken_off(gaps, shipped)
    }

    /// A blob that was shipped damaged goes again if it is sound by now, as when a missing file is back.
    fn look_at_damaged_blobs(&self, owner: &Owner) {
        for id in owner.shipped_damaged() {
            let Some(blob) = self.core.state.read().catalog.blobs().get(id) else { continue };
            if matches!(self.core.blob_reader.read_stored(id, &blob, &mut Vec::new()), Ok(true)) {
                owner.ship_again(id);
            }
        }
    }

    /// Returns whether the gathered records follow the replica's newest state.
    fn note_newest(&self, owner: &Owner) -> bool {
        let newest = owner.newest_whole().map(|stand| Lsn(stand.lsn));
        self.core.state.hold().note_shipped(newest)
    }

    /// Has the replica go on from a checkpoint of the present state.
    fn bridge_gap(&self, owner: &Owner) -> Result<Again> {
        let core = &*self.core;
        let mut state = core.state.hold();
        if !(state.outgoing().is_bridging() && state.outgoing().is_marking()) {
            state.outgoing().break_off();
            if state.has_failed() && state.journal.durable() < state.journal.last() {
                return Err(undurable(()));
            }
            drop(state);
            // While the replica is out of reach, nothing is held for it.
            owner.confirm()?;
            core.state.hold().outgoing().want_mark();
            state = core.state.hold();
        }
        let (mark, gaps) = (state.outgoing().take_mark(), state.outgoing().gaps());
        drop(state);
        // A change is half done, and its end raises this task.
        let Some(mark) = mark else { return Ok(None) };
        let sent = self.unless_broken_off(gaps, self.send_state(owner, mark, gaps));
        if let Err(error) = sent {
            core.state.hold().outgoing().break_off();
            let is_full = matches!(error, Error::Full(_));
            return if is_full { self.tender.relieve(owner).and(Err(error)) } else { Err(error) };
        }
        self.note_newest(owner);
        Ok(Some(Duration::ZERO))
    }

    fn send_state(&self, owner: &Owner, Mark { catalog, stand }: Mark, gaps: u64) -> Result<()> {
        let (core, lsn) = (&*self.core, Lsn(stand.lsn));
        self.ownership.committer.make_durable(lsn).map_err(undurable)?;
        let catalog = catalog.without_caches();
        let lacking = owner.lacking(catalog.blobs().map(|(id, blob, _)| (id, blob)));
        let files =
            Vec::from_iter(BTreeSet::from_iter(lacking.iter().map(|(_, blob)| blob.place.file())));
        for files in files.chunks(STRIDE) {
            let state = &mut *core.state.stride();
            let outgoing =
                state.outgoing.as_mut().filter(|it| it.gaps() == gaps).ok_or_else(broken_off)?;
            files
                .iter()
                .for_each(|file| outgoing.hold(*file, lsn, |it| state.placement.pin_file(it)));
        }
        core.state.hold().outgoing().note_measured(blob_bytes(&lacking));
        owner.upload(&lacking, &|blobs, take| {
            self.read_held(gaps, blobs, take)?;
            let mut state = core.state.hold();
            state.outgoing().note_uploaded(blob_bytes(blobs));
            Ok(())
        })?;
        self.tender.write_now(owner, (catalog, stand), None)
    }

    /// Reads blobs whose files were pinned. A damaged one goes as it is, since a restore needs every blob.
    fn read_held(
        &self,
        gaps: u64,
        blobs: &mut [(BlobId, Blob)],
        take: &mut Sink<'_>,
    ) -> Result<()> {
        let mut damaged = 0;
        let read = self.ownership.read_outbound(blobs, |id, blob, stored, is_sound| {
            damaged += u64::from(!is_sound);
            take(id, blob, stored, is_sound);
        });
        if damaged > 0 {
            if self.core.state.hold().outgoing().gaps() != gaps {
                return Err(broken_off());
            }
            log::error!("{SHIPPED_DAMAGE}");
            self.core.context.metrics.checksum_failures.inc_by(damaged);
        }
        read
    }

    /// To lose the files of a shipment to a gap is no failure.
    fn unless_broken_off(&self, gaps: u64, result: Result<()>) -> Result<()> {
        match result {
            Err(Error::Local(_)) if self.core.state.hold().outgoing().gaps() != gaps => Ok(()),
            other => other,
        }
    }

    /// Ships what is left, until a request fails. No one else logs any more.
    pub(crate) fn finish(&self) {
        let (core, _turn) = (&*self.core, self.turn.lock());
        let is_complete = || core.state.hold().end_outgoing_changes();
        let ship_all = || while !is_complete() && matches!(self.attempt(true), Ok(Some(_))) {};
        ship_all();
        if is_complete() {
            let _shows_in_what_is_left = self.confirm();
            ship_all();
        }
        core.state.hold().outgoing().break_off();
    }

    /// Whether shipments get through, as far as is known.
    pub(crate) fn is_working(&self) -> bool {
        self.retry.error().is_none() && self.ownership.loss().is_none()
    }

    /// Asks the replica whether this store still owns it. If it has lost what was last sent, the store
    /// is behind again.
    pub(crate) fn confirm(&self) -> Result<()> {
        self.with_owner(|owner| {
            let confirmed = owner.confirm();
            if !self.note_newest(owner) {
                self.core.tasks.raise(Task::Ship);
            }
            confirmed
        })
    }

    /// The same, and whether the objects that hold `blobs` are there, and long enough.
    pub(crate) fn confirm_copies(&self, blobs: &[(BlobId, Blob)]) -> Result<()> {
        self.with_owner(|owner| owner.look_for_copies(blobs)).and_then(|()| self.confirm())
    }

    /// Reads the replica. If its newest state is harmed, that is sent again, as after a gap.
    pub(crate) fn verify(&self, progress: &Progress) -> Result<Findings> {
        let findings = self.with_owner(|owner| {
            self.confirm().and_then(|()| self.ownership.link.renew_label())?;
            let findings = owner.verify(&|more, done| progress.report(more, done))?;
            self.note_newest(owner);
            Ok(findings)
        });
        self.core.tasks.raise(Task::Ship);
        findings
    }

    /// The files that have data of which it has found no sound copy.
    pub(crate) fn lost_files(&self) -> BTreeSet<String> {
        let live = self.core.state.read().catalog.live().clone();
        files_using(
            &live,
            &self.ownership.owner().into_iter().flat_map(Owner::shipped_damaged).collect(),
        )
    }

    pub(crate) fn has_made_good(&self, findings: &Findings) -> Result<bool> {
        self.with_owner(|owner| owner.has_made_good(findings))
    }

    fn with_owner<T>(&self, work: impl FnOnce(&Owner) -> Result<T>) -> Result<T> {
        let owner = self
            .ownership
            .owner()
            .ok_or_else(|| Error::Unreachable("it has not been reached yet".into()));
        owner.and_then(work).inspect_err(|error| self.ownership.heed(error))
    }

    pub(crate) fn status(&self) -> Shipping {
        let owner = self.ownership.owner();
        let damaged = owner.map(Owner::shipped_damaged).unwrap_or_default();
        let state = self.core.state.read();
        let has_damage = damaged.iter().any(|id| state.catalog.blobs().get(*id).is_some());
        let outgoing = state.outgoing.as_ref().expect("the store ships");
        let (lsn, lag, lag_bytes) =
            (outgoing.shipped(), outgoing.lag().unwrap_or_default(), outgoing.lag_bytes());
        let is_behind = lsn < outgoing.last_change();
        drop(state);
        let error =
            self.ownership.loss().or_else(|| self.retry.error()).or_else(|| self.tender.error());
        Shipping {
            lsn,
            is_behind,
            is_shut_out: self.ownership.loss().is_some(),
            lag,
            lag_bytes,
            error: error
                .map(|it| it.to_string())
                .or_else(|| has_damage.then(|| SHIPPED_DAMAGE.into())),
            epoch: owner.map(|it| it.epoch().number()),
            has_fence: owner.map(Owner::has_fence),
            requests: self.ownership.link.replica.objects().requests(),
        }
    }
}

fn broken_off() -> Error {
    Error::Local("the store has had to let go of what was being sent".into())
}
