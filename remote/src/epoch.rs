//! Becoming the one owner of a replica.
//!
//! A successor claims the next epoch, and then shuts out those before it. Where the provider honours
//! create-only PUTs, it does so by a *fence* on the name of their next shipment: a shipment that is
//! created is thus one that every successor goes on from. Elsewhere an owner looks at the claims after
//! each shipment, and a successor looks at the shipments after its claim, so one sees the other.
//!
//! Neither claims nor fences are ever deleted.

use bytes::Bytes;
use keelfs_catalog::wire::Wire;

use crate::history::FENCE;
use crate::names::{EPOCHS, Kind, LABEL, PROBE, claim_name, parse_claim_name};
use crate::{Created, Epoch, Error, ObjectId, Objects, Replica, Result, Stand};

/// Whether the provider honours create-only PUTs. This writes, so it also shows that one may.
pub fn has_conditions(objects: &dyn Objects) -> Result<bool> {
    let create = || objects.create(PROBE, Bytes::from_static(b"keelfs\n"));
    Ok(match create()? {
        Created::Yes => create()? == Created::Taken,
        Created::Taken => true,
        Created::Unsupported => {
            objects.put(PROBE, Bytes::from_static(b"keelfs\n")).map(|()| false)?
        }
    })
}

/// Who has owned a replica last.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    /// The number of the newest epoch, or 0.
    pub number: u32,
    /// That epoch, unless the replica is too damaged to tell.
    pub claimant: Option<Epoch>,
    /// The epoch that shipped last, and the newest state.
    pub shipped: Option<(Epoch, Option<Stand>)>,
}

impl Standing {
    /// Refuses a place that holds anything but what [`has_conditions`] leaves. A label that has come
    /// since it was looked for is judged when one is created.
    pub fn require_vacant(objects: &dyn Objects) -> Result<()> {
        match objects.list("", 3)?.iter().all(|it| [PROBE, LABEL].contains(&&*it.name)) {
            true => Ok(()),
            false => Err(Error::Refused(
                "it holds other files; name a prefix or a folder that is empty".into(),
            )),
        }
    }
}

impl Replica {
    fn newest_number(&self) -> Result<u32> {
        let listed = self.objects.list(EPOCHS, 4)?;
        Ok(listed.iter().find_map(|it| parse_claim_name(&it.name)).unwrap_or(0))
    }

    pub fn standing(&self) -> Result<Standing> {
        let (claimed, last) = (self.newest_number()?, self.last_shipments()?);
        let shipper = last.first().map(|id| id.epoch);
        let number = claimed.max(shipper.map_or(0, Epoch::number));
        let claimant = match shipper.filter(|it| it.number() == number) {
            None if number > 0 => self.claimant(number)?,
            known => known,
        };
        let newest = self.first_sound(last)?.0.and_then(|tip| Some(tip.head.offer?.newest));
        Ok(Standing { number, claimant, shipped: shipper.map(|epoch| (epoch, newest)) })
    }

    /// An epoch to claim, whose number follows `last`.
    pub fn epoch_after(&self, last: u32) -> Result<Epoch> {
        let mut random = [0; 4];
        self.objects.random(&mut random);
        let number = last.checked_add(1).ok_or(Error::Refused("its epochs are used up".into()))?;
        Ok(Epoch::new(number, u32::from_le_bytes(random)))
    }

    /// Can be repeated.
    pub(crate) fn claim(&self, epoch: Epoch, has_conditions: bool) -> Result<()> {
        let name = claim_name(epoch.number());
        if self.claimant(epoch.number())?.is_none() {
            let bytes = self.seal(&name, Vec::new(), &epoch.to_bytes());
            match has_conditions {
                true => drop(self.objects.create(&name, bytes)?),
                false => self.objects.put(&name, bytes)?,
            }
        }
        self.require_owner(epoch)
    }

    /// What is known to hold when this was called. No clock decides.
    pub fn require_owner(&self, epoch: Epoch) -> Result<()> {
        if self.has_claim(epoch)? { Ok(()) } else { Err(Error::emptied()) }
    }

    /// The same, and false if the replica has lost the claim.
    pub(crate) fn has_claim(&self, epoch: Epoch) -> Result<bool> {
        match self.newest_number()? {
            number if number < epoch.number() => Ok(false),
            number
                if number == epoch.number()
                    && self.claimant(number)?.is_none_or(|it| it == epoch) =>
            {
                Ok(true)
            }
            _ => Err(Error::taken_over()),
        }
    }

    /// Shuts out all epochs before `own`, which has been claimed. Returns their last few shipments.
    pub(crate) fn shut_out_others(
        &self,
        own: Epoch,
        has_conditions: bool,
    ) -> Result<Vec<ObjectId>> {
        loop {
            let last = self.last_shipments()?;
            let shipper = last.first().map_or(0, |id| id.epoch.number());
            if shipper >= own.number() {
                return Err(Error::taken_over());
            }
            if !has_conditions {
                return Ok(last);
            }
            // An epoch that has shipped nothing may be about to.
            let mut next = Vec::from_iter(last.first().map(|id| id.with_number(id.number + 1)));
            for number in shipper + 1..own.number() {
                next.extend(self.claimant(number)?.map(|epoch| Kind::Shipment.object(epoch, 0)));
            }
            let mut is_fenced = true;
            for id in next {
                is_fenced &= self.create_or_find(&id.to_string(), Bytes::from_static(FENCE))?;
            }
            // A name is also free if its shipment has been collected since the listing. The newest never is.
            if is_fenced && self.last_shipments()?.first() == last.first() {
                return Ok(last);
            }
        }
    }

    /// Whether the object holds `bytes` now. A name that is taken is read back, since it may be by an
    /// earlier attempt.
    pub(crate) fn create_or_find(&self, name: &str, bytes: Bytes) -> Result<bool> {
        if self.objects.create(name, bytes.clone())? == Created::Yes {
            return Ok(true);
        }
        // S3 also gives that answer while another PUT of the name is under way.
        let found = self.objects.get(name, None)?;
        Ok(found.ok_or_else(|| Error::Unreachable(format!("{name} could not be created")))?
            == bytes)
    }
}
