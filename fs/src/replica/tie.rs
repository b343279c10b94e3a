//! What a store remembers of its replica.
//!
//! Each mount logs the epoch that it is about to claim, and the next notes where that mount ended. So a
//! store that has been copied or rolled back finds in the replica an epoch that it never claimed, or a
//! state beyond the end of one that it did.

use keelfs_catalog::wire_struct;
use keelfs_remote::{Address, Epoch, Error, Result, Stand, Standing};
use keelfs_wal::{Lsn, crc32c};

use crate::folder::Feature;
use crate::options::Options;
use crate::settings::Setting;

pub(crate) const TIE: Setting<Tie> = Setting::new("replica", Feature::Replica);

/// Claims pile up with each replica that a store has had, and while it can read one and not write to it.
const MAX_CLAIMS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Claim {
    epoch: Epoch,
    /// The CRC of the URL that it was made at. A store may go from one replica to another and back.
    site: u32,
    /// The last record of the mount that made it. Absent until the next mount.
    ended_at: Option<u64>,
}

wire_struct!(Claim { epoch, site, ended_at });

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tie {
    /// Absent after `--replica off`. The claims stay, so that the replica can be taken up again.
    pub(crate) address: Option<Address>,
    pub(crate) keep_seconds: u64,
    /// Oldest first.
    claims: Vec<Claim>,
}

wire_struct!(Tie { address, keep_seconds, claims });

impl Default for Tie {
    fn default() -> Self {
        Self { address: None, keep_seconds: Options::DEFAULT_KEEP_SECONDS, claims: Vec::new() }
    }
}

impl Tie {
    /// That of a store which has claimed nothing yet.
    pub(crate) fn to(address: Address) -> Self {
        Self { address: Some(address), ..Self::default() }
    }

    /// Notes that the last mount's records end at `last`.
    pub(crate) fn ended_at(mut self, last: Lsn) -> Self {
        self.claims.iter_mut().for_each(|claim| _ = claim.ended_at.get_or_insert(last.0));
        self
    }

    pub(super) fn loosened(self) -> Self {
        Self { claims: self.claims, ..Self::default() }
    }

    /// The highest that this store may have claimed. Such a claim may still be on its way.
    pub(crate) fn last_number(&self) -> u32 {
        self.claims.iter().map(|claim| claim.epoch.number()).max().unwrap_or(0)
    }

    /// Adds a claim, and forgets those at the same place from before the epoch that has shipped last.
    pub(crate) fn claiming(mut self, epoch: Epoch, standing: &Standing) -> Self {
        let shipper = standing.shipped.map(|(epoch, _)| epoch);
        let site = self.site();
        self.claims.retain(|claim| claim.site != site || Some(claim.epoch) >= shipper);
        if self.claims.len() >= MAX_CLAIMS {
            self.claims.remove((Some(self.claims[0].epoch) == shipper).into());
        }
        self.claims.push(Claim { epoch, site, ended_at: None });
        self
    }

    fn site(&self) -> u32 {
        crc32c(self.address.as_ref().map(Address::to_string).unwrap_or_default().as_bytes())
    }

    /// Whether `epoch` was claimed at another URL, so that the replica here is a copy.
    pub(crate) fn was_claimed_elsewhere(&self, epoch: Epoch) -> bool {
        self.claims.iter().any(|claim| claim.epoch == epoch && claim.site != self.site())
    }

    /// Refuses a replica whose past is not this store's.
    pub(crate) fn require_own(&self, standing: &Standing) -> Result<()> {
        let is_last = |Claim { epoch, .. }: &Claim| {
            standing.claimant.map_or(epoch.number() == standing.number, |it| it == *epoch)
        };
        if standing.number > 0 && !self.claims.iter().any(is_last) {
            return Err(foreign());
        }
        standing.shipped.map_or(Ok(()), |(epoch, newest)| self.require_shipped(epoch, newest))
    }

    /// The same, given only the epoch that has shipped last and the state that it left.
    pub(crate) fn require_shipped(&self, epoch: Epoch, newest: Option<Stand>) -> Result<()> {
        let claim = self.claims.iter().find(|claim| claim.epoch == epoch).ok_or_else(foreign)?;
        match (newest, claim.ended_at) {
            (Some(Stand { lsn, .. }), Some(last)) if lsn > last => Err(Error::ShutOut(format!(
                "it goes on to LSN {lsn}, and this store only to {last}, so this is an old copy or has lost changes"
            ))),
            _ => Ok(()),
        }
    }
}

fn foreign() -> Error {
    Error::ShutOut("another store has taken it over, or this one is a copy of its owner".into())
}
