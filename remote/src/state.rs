//! The catalog as of a moment: a checkpoint, and the shipments since.

use keelfs_catalog::{Catalog, Counters, Name, Time};

use crate::error::unless_damaged;
use crate::history::Tip;
use crate::shipment::{Checkpoint, Group};
use crate::{Error, Index, Replica, Result, Stand};

/// It stands for the last state that is no later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Newest,
    Lsn(u64),
    Time(Time),
}

impl Moment {
    pub fn has_reached(self, stand: Stand) -> bool {
        match self {
            Self::Newest => true,
            Self::Lsn(lsn) => stand.lsn <= lsn,
            Self::Time(time) => stand.time <= time,
        }
    }
}

/// A state of the store, and where its blobs are.
pub struct Restorable {
    /// It is settled. The places of its blobs mean nothing.
    pub catalog: Catalog,
    pub index: Index,
    pub stand: Stand,
    /// The oldest state that the replica kept then.
    pub oldest: Stand,
    /// These three are of the newest state, whichever this one is.
    pub newest: Stand,
    pub counters: Counters,
    pub features: Vec<Name>,
}

impl Replica {
    pub fn newest_state(&self) -> Result<Restorable> {
        Ok(self.state(Moment::Newest)?.expect("every state is no later than the newest"))
    }

    /// Absent if the moment is before the oldest state that is kept.
    pub fn state(&self, moment: Moment) -> Result<Option<Restorable>> {
        let mut state = self.unsettled_state(moment)?.map(|(state, _)| state);
        state.iter_mut().for_each(|it| it.catalog.settle());
        Ok(state)
    }

    /// The same with a catalog that later records apply to, and the end of the line as it was read.
    pub(crate) fn unsettled_state(&self, moment: Moment) -> Result<Option<(Restorable, Tip)>> {
        loop {
            let (tip, damage) = self.tip()?;
            let offer = tip.offer()?;
            if !moment.has_reached(offer.oldest.stand) {
                return Ok(None);
            }
            let is_all_wanted =
                moment.has_reached(offer.newest) && moment != Moment::Lsn(offer.newest.lsn);
            if let Some(damage) = damage.filter(|_| is_all_wanted) {
                return Err(after(damage, offer.newest));
            }
            match self.state_at(&tip, moment, Rigour::Resourceful) {
                // The collector may have come by.
                Err(Error::Damaged { .. }) if self.tip()?.0.offer()?.oldest != offer.oldest => {}
                other => return other.map(|state| Some((state, tip))),
            }
        }
    }

    pub(crate) fn state_at(&self, tip: &Tip, moment: Moment, rigour: Rigour) -> Result<Restorable> {
        let mut checkpoint = self.checkpoint_before(tip, |stand| moment.has_reached(stand))?;
        let mut first_damage = None;
        loop {
            checkpoint = match unless_damaged(self.load(checkpoint, rigour))? {
                Ok(loaded) => match self.replay((checkpoint, loaded), tip, moment)? {
                    Replayed::To(state) => return Ok(*state),
                    Replayed::Gap(next) => first_damage.take().map_or(Ok(next), Err)?,
                },
                // The shipments since an earlier one may lead past it.
                Err(damage) => {
                    let earlier =
                        self.checkpoint_before(tip, |stand| stand.lsn < checkpoint.stand.lsn)?;
                    let damage = first_damage.get_or_insert(damage).clone();
                    Some(earlier)
                        .filter(|it| rigour == Rigour::Resourceful && it.after < checkpoint.after)
                        .ok_or(damage)?
                }
            };
        }
    }

    fn load(&self, checkpoint: Checkpoint, rigour: Rigour) -> Result<(Catalog, Index)> {
        let (catalog, mut index) = (self.catalog(checkpoint)?, Index::default());
        match self.each_placed(checkpoint, |placed| index.add(&placed)) {
            Err(Error::Damaged { .. }) if rigour == Rigour::Resourceful => {
                index.fill_from(self.search()?)
            }
            read => read?,
        }
        Ok((catalog, index))
    }

    fn replay(
        &self,
        (from, (mut catalog, mut index)): (Checkpoint, (Catalog, Index)),
        tip: &Tip,
        moment: Moment,
    ) -> Result<Replayed> {
        let (mut stand, mut gap) = (from.stand, None);
        self.each_shipment(&self.line(Some(from.after), tip)?, |id, read| {
            if moment == Moment::Lsn(stand.lsn) {
                return Ok(false);
            }
            let (shipment, _) = read.map_err(|damage| after(damage, stand))?;
            shipment.placed.iter().for_each(|placed| index.add(placed));
            for group in &shipment.groups {
                if !moment.has_reached(group.stand) {
                    return Ok(false);
                }
                apply(&mut catalog, group).map_err(|why| after(Error::damaged(id, why), stand))?;
                stand = group.stand;
            }
            // No records lead to such a checkpoint.
            let ahead =
                shipment.head.offer.map(|it| it.checkpoint).filter(|it| it.stand.lsn > stand.lsn);
            gap = ahead.filter(|it| moment.has_reached(it.stand));
            Ok(ahead.is_none())
        })?;
        let (offer, features) = (tip.offer()?, tip.head.features.clone());
        let state = Restorable {
            catalog,
            index,
            stand,
            oldest: offer.oldest.stand,
            newest: offer.newest,
            counters: offer.counters,
            features,
        };
        Ok(gap.map_or_else(|| Replayed::To(state.into()), Replayed::Gap))
    }
}

/// What is done about a checkpoint that is damaged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rigour {
    /// It is an error, since what could stand in for it will be collected.
    Strict,
    Resourceful,
}

enum Replayed {
    To(Box<Restorable>),
    /// The moment lies at this checkpoint or after it.
    Gap(Checkpoint),
}

fn apply(catalog: &mut Catalog, group: &Group) -> Result<(), String> {
    group.records().try_for_each(|record| {
        let record = record.map_err(|why| format!("has a malformed record, as {why}"))?;
        catalog.apply(&record).map_err(|why| format!("has a record that does not apply, as {why}"))
    })
}

fn after(damage: Error, last_whole: Stand) -> Error {
    match damage {
        Error::Damaged { name, why, .. } => {
            Error::Damaged { name, why, last_whole: Some(last_whole.lsn) }
        }
        other => other,
    }
}
