//! The replica's own collector.
//!
//! A delete cannot be fenced. So a shipment first moves the oldest checkpoint on, which only the owner
//! can do and every successor inherits. What only earlier states need is deleted a grace period later.
//! An owner that has been replaced meanwhile deletes nothing that its successor uses.

use std::collections::BTreeSet;

use keelfs_catalog::Time;

use crate::error::unless_damaged;
use crate::history::shipment_id;
use crate::names::Kind;
use crate::owner::Parcel;
use crate::shipment::Checkpoint;
use crate::{ObjectId, Owner, Replica, Result};

/// Tells what no state from one checkpoint on needs.
pub(crate) struct Garbage {
    oldest: Checkpoint,
    used: BTreeSet<ObjectId>,
}

impl Garbage {
    pub(crate) fn before(replica: &Replica, oldest: Checkpoint) -> Result<Self> {
        let mut used = BTreeSet::new();
        replica.each_placed(oldest, |placed| _ = used.insert(placed.object))?;
        Ok(Self { oldest, used })
    }

    pub(crate) fn has(&self, id: ObjectId) -> bool {
        let Checkpoint { after, next_data, first_part, .. } = self.oldest;
        let first_later = match id.kind {
            Kind::Shipment => after.number + 1,
            Kind::Data => next_data,
            Kind::Part => first_part,
        };
        id < id.kind.object(after.epoch, first_later) && !self.used.contains(&id)
    }
}

impl Owner {
    /// The time between two rounds of upkeep, which is also the grace period.
    pub fn period_seconds(keep_seconds: u64) -> u64 {
        keep_seconds.div_ceil(8)
    }

    /// Does what is due to keep just the states of the last `keep_seconds`. Returns when to come again,
    /// unless that is only after another checkpoint. It stops at an error of `pause`.
    pub fn collect(
        &self,
        now: Time,
        keep_seconds: u64,
        pause: &dyn Fn() -> Result<()>,
    ) -> Result<Option<Time>> {
        let period = Self::period_seconds(keep_seconds);
        let (tip, swept) = {
            let ledger = self.ledger.lock();
            (ledger.tip.clone(), ledger.swept)
        };
        let Some(offer) = tip.head.offer else { return Ok(None) };
        if now < offer.oldest_since.plus_seconds(period) {
            return Ok(Some(offer.oldest_since.plus_seconds(period)));
        }
        if swept != Some(offer.oldest.after) {
            // Without its index nothing is known to be garbage. A later checkpoint will tell.
            if let Ok(garbage) = unless_damaged(Garbage::before(&self.replica, offer.oldest))? {
                self.sweep(&garbage, pause)?;
            }
            self.ledger.lock().swept = Some(offer.oldest.after);
        }
        if offer.checkpoint == offer.oldest {
            return Ok(None);
        }
        let expires = |time: Time| time.plus_seconds(keep_seconds);
        if now < expires(offer.oldest.stand.time) {
            return Ok(Some(expires(offer.oldest.stand.time)));
        }
        let found = self.replica.checkpoint_before(&tip, |stand| expires(stand.time) <= now);
        let oldest = unless_damaged(found)?.unwrap_or(offer.oldest);
        if oldest.after > offer.oldest.after {
            self.append(Parcel::default(), Vec::new(), None, |head| {
                let offer = head.offer.as_mut().expect("it had one");
                (offer.oldest, offer.oldest_since) = (oldest, now);
            })?;
        }
        Ok(Some(now.plus_seconds(period)))
    }

    fn sweep(&self, garbage: &Garbage, pause: &dyn Fn() -> Result<()>) -> Result<()> {
        for kind in Kind::ALL {
            let mut listed = self.replica.objects.list(kind.folder(), usize::MAX)?;
            listed.retain(|it| {
                let id = if kind == Kind::Shipment {
                    shipment_id(it)
                } else {
                    ObjectId::parse(&it.name)
                };
                id.is_some_and(|id| garbage.has(id))
            });
            for some in Vec::from_iter(listed.into_iter().map(|it| it.name)).chunks(1000) {
                pause()?;
                self.replica.objects.delete(some)?;
            }
        }
        Ok(())
    }
}
