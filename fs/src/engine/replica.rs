//! What an operator asks of an open store's replica.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::{Engine, Following};
use crate::error::{Errno, Reply, StoreError};
use crate::offline::ReplicaFindings;
use crate::progress::Progress;
use crate::replica::failed;
use crate::state::Wait;
use crate::status::Shipping;
use crate::workers::Shipper;

const LOOK_EVERY: Duration = Duration::from_millis(100);

impl Engine {
    /// Absent unless the store ships to a replica, or follows one. After [`Engine::close`] it tells what was left.
    pub fn shipping(&self) -> Option<Shipping> {
        self.shipper
            .as_deref()
            .map(Shipper::status)
            .or(self.following.as_ref().map(Following::status))
    }

    fn shipper_for(&self, doing: &str) -> Result<&Shipper, StoreError> {
        let why = match self.fetcher {
            Some(_) => "the store is mounted read-only",
            None => "the store has none; mount it with --replica URL",
        };
        self.shipper.as_deref().ok_or_else(|| StoreError::refused(doing, why))
    }

    fn replica_failed(&self, why: impl Into<keelfs_remote::Error>) -> StoreError {
        failed(&self.fetcher.as_ref().expect("the store has a replica").finder().link.address)(why)
    }

    /// Answers once the replica has every change so far.
    pub fn when_shipped(&self, reply: impl Reply<()>) {
        self.lock().finish(Wait::Shipped, (), reply);
    }

    /// As [`Engine::sync`], and waits until the replica has it all and is known to be this store's.
    pub fn sync_replica(&self, progress: &Progress) -> Result<(), StoreError> {
        let shipper = self.shipper_for("sync the replica")?;
        self.sync().map_err(|errno| self.folder.failed("sync")(errno.into()))?;
        self.await_shipment(shipper, progress)?;
        shipper.confirm().map_err(|error| self.replica_failed(error))?;
        self.await_shipment(shipper, progress)
    }

    fn await_shipment(&self, shipper: &Shipper, progress: &Progress) -> Result<(), StoreError> {
        let shipped = if self.options().manual {
            self.wait_for(|reply| self.when_shipped(reply))
        } else {
            let (sender, receiver) = mpsc::sync_channel(1);
            self.when_shipped(move |result| _ = sender.send(result));
            let mut lag_bytes = 0;
            let shipped = loop {
                match receiver.recv_timeout(LOOK_EVERY) {
                    Err(RecvTimeoutError::Timeout) => {}
                    answer => break answer.unwrap_or(Err(Errno::IO)),
                }
                let (before, now) = (lag_bytes, shipper.status().lag_bytes);
                let reported =
                    progress.report(now.saturating_sub(before), before.saturating_sub(now));
                lag_bytes = reported.map(|()| now).map_err(|error| self.replica_failed(error))?;
            };
            shipped.map(|()| progress.advance(lag_bytes))
        };
        shipped.map_err(|errno| {
            let latched = || self.context.latch.reason().map(str::to_owned);
            self.replica_failed(
                shipper.status().error.or_else(latched).unwrap_or_else(|| errno.to_string()),
            )
        })
    }

    /// Reads all that the replica keeps, and sends again what its newest state has lost.
    pub fn verify_replica(&self, progress: &Progress) -> Result<ReplicaFindings, StoreError> {
        let shipper = self.shipper_for("mend the replica")?;
        self.await_shipment(shipper, progress)?;
        let findings = shipper.verify(progress).map_err(|error| self.replica_failed(error))?;
        self.await_shipment(shipper, progress)?;
        let is_whole = !findings.harms_newest
            || shipper.has_made_good(&findings).map_err(|error| self.replica_failed(error))?;
        let mut found = ReplicaFindings {
            is_newest_whole: is_whole,
            has_sent_again: findings.harms_newest,
            ..findings.into()
        };
        found.problems.extend(
            shipper
                .lost_files()
                .into_iter()
                .map(|path| format!("{path} has data with no sound copy")),
        );
        Ok(found)
    }
}
