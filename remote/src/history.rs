//! The line of shipments: its end, its members, and where a moment lies in it.
//!
//! An epoch's shipments count up from 0, and each names the last one before its epoch. So the line is
//! found from its end. Whatever an owner wrote after it had been replaced is not in it.

use crate::error::unless_damaged;
use crate::index::Placed;
use crate::names::{Kind, claim_name};
use crate::shipment::{Checkpoint, Head, Offer, Shipment};
use crate::{Epoch, Error, Index, Listed, ObjectId, Replica, Result, Stand};

/// All that a fence holds. It takes a shipment's name, and is told from one by its size.
pub(crate) const FENCE: &[u8] = b"fence\n";

/// The end of the line, or what was its end at some time.
#[derive(Clone, Debug)]
pub(crate) struct Tip {
    pub(crate) id: ObjectId,
    pub(crate) head: Head,
}

impl Tip {
    pub(crate) fn offer(&self) -> Result<Offer> {
        self.head.offer.ok_or_else(nothing_yet)
    }
}

pub(crate) fn nothing_yet() -> Error {
    Error::Refused("its first copy of the store was never finished".into())
}

/// The states that can be restored.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub oldest: Stand,
    pub newest: Stand,
    /// The number of the epoch that shipped last.
    pub epoch: u32,
}

/// The shipment that a listed object is, unless it is a fence or no object of ours.
pub(crate) fn shipment_id(Listed { name, bytes }: &Listed) -> Option<ObjectId> {
    ObjectId::parse(name).filter(|id| id.kind == Kind::Shipment && *bytes != FENCE.len() as u64)
}

impl Replica {
    /// The epoch that has claimed `number`. Absent if its claim cannot be read.
    pub(crate) fn claimant(&self, number: u32) -> Result<Option<Epoch>> {
        Ok(unless_damaged(self.read(&claim_name(number)))?.ok())
    }

    /// The last few shipments, newest first. They need not be sound.
    pub(crate) fn last_shipments(&self) -> Result<Vec<ObjectId>> {
        for limit in [32, usize::MAX] {
            let listed = self.objects.list(Kind::Shipment.folder(), limit)?;
            let mut ids = Vec::from_iter(listed.iter().filter_map(shipment_id));
            // Where two can take one number, the claim says which of them is left.
            while let Some(&ObjectId { epoch, .. }) = ids.first()
                && self.claimant(epoch.number())?.is_some_and(|it| it != epoch)
            {
                ids.retain(|id| id.epoch != epoch);
            }
            if !ids.is_empty() || listed.len() < limit {
                return Ok(ids);
            }
        }
        unreachable!("the second listing has no limit")
    }

    /// The first of `ids` that is sound, and what is wrong with the very first if it is not.
    pub(crate) fn first_sound(
        &self,
        ids: impl IntoIterator<Item = ObjectId>,
    ) -> Result<(Option<Tip>, Option<Error>)> {
        let mut damage = None;
        for id in ids {
            match unless_damaged(self.shipment(id))? {
                Ok((Shipment { head, .. }, _)) => return Ok((Some(Tip { id, head }), damage)),
                Err(error) => damage = damage.or(Some(error)),
            }
        }
        Ok((None, damage))
    }

    /// The newest shipment that is sound, and the damage to any after it.
    pub(crate) fn tip(&self) -> Result<(Tip, Option<Error>)> {
        let mut listed = self.last_shipments()?;
        loop {
            let (tip, damage) = self.first_sound(listed.iter().copied())?;
            // What was listed may have been collected since.
            if damage.is_some() && std::mem::replace(&mut listed, self.last_shipments()?) != listed
            {
                continue;
            }
            return match tip {
                Some(tip) => Ok((tip, damage)),
                None => Err(damage.unwrap_or_else(nothing_yet)),
            };
        }
    }

    pub fn window(&self) -> Result<Window> {
        let (tip, _) = self.tip()?;
        let Offer { oldest, newest, .. } = tip.offer()?;
        Ok(Window { oldest: oldest.stand, newest, epoch: tip.id.epoch.number() })
    }

    /// The shipments after `after`, or from the first, through `tip`, in order.
    pub(crate) fn line(&self, after: Option<ObjectId>, tip: &Tip) -> Result<Vec<ObjectId>> {
        let (mut ids, mut last) = (Vec::new(), Some(tip.id));
        while let Some(end) = last {
            let of_epoch = (0..=end.number).rev().map(|number| end.with_number(number));
            ids.extend(of_epoch.clone().take_while(|id| Some(*id) > after));
            if after.is_some_and(|after| after.epoch >= end.epoch) {
                break;
            }
            let head = match end == tip.id {
                true => tip.head.clone(),
                false => match self.first_sound(of_epoch.take(3))? {
                    (Some(found), _) => found.head,
                    (None, damage) => return Err(damage.expect("one was tried")),
                },
            };
            last = head.follows.filter(|earlier| earlier.epoch < end.epoch);
        }
        ids.reverse();
        Ok(ids)
    }

    /// The newest checkpoint from which the last state that `is_early` can be reached.
    pub(crate) fn checkpoint_before(
        &self,
        tip: &Tip,
        is_early: impl Fn(Stand) -> bool,
    ) -> Result<Checkpoint> {
        let offer = tip.offer()?;
        if is_early(offer.checkpoint.stand) {
            return Ok(offer.checkpoint);
        }
        let line = self.line(Some(offer.oldest.after), tip)?;
        let (mut rest, mut best) = (&line[..], offer.oldest);
        while !rest.is_empty() {
            let (earlier, later) = rest.split_at(rest.len() / 2);
            // A damaged one counts as late. An earlier checkpoint only means more to replay.
            match self.first_sound([later[0]])?.0.map(|it| it.head.offer) {
                Some(None) => rest = &later[1..],
                Some(Some(found)) if is_early(found.newest) => {
                    best = std::cmp::max_by_key(best, found.checkpoint, |it| it.after);
                    rest = &later[1..];
                }
                _ => rest = earlier,
            }
        }
        Ok(best)
    }

    pub(crate) fn each_placed(
        &self,
        checkpoint: Checkpoint,
        mut take: impl FnMut(Placed),
    ) -> Result<()> {
        for part in checkpoint.index_parts() {
            self.read::<Vec<Placed>>(&part.to_string())?.into_iter().for_each(&mut take);
        }
        Ok(())
    }

    /// The index as of `tip`, less what damage has taken, which is returned beside it. `count` sees each
    /// shipment since the checkpoint, with its size.
    pub(crate) fn index_at(
        &self,
        tip: &Tip,
        mut count: impl FnMut(&Shipment, u64),
    ) -> Result<(Index, Option<Error>)> {
        let (mut index, mut damage) = (Index::default(), None);
        let checkpoint = tip.head.offer.map(|offer| offer.checkpoint);
        let mut note = |result: Result<()>| {
            unless_damaged(result).map(|it| damage = damage.take().or(it.err()))
        };
        note(checkpoint.map_or(Ok(()), |it| self.each_placed(it, |placed| index.add(&placed))))?;
        let mut line = Vec::new();
        note(self.line(checkpoint.map(|it| it.after), tip).map(|ids| line = ids))?;
        self.each_shipment(&line, |_, read| {
            note(read.map(|(shipment, bytes)| {
                shipment.placed.iter().for_each(|placed| index.add(placed));
                count(&shipment, bytes);
            }))?;
            Ok(true)
        })?;
        Ok((index, damage))
    }

    /// Where the blobs of the newest state are. If that record is damaged, they are searched for.
    pub fn index(&self) -> Result<Index> {
        let (tip, damage) = self.first_sound(self.last_shipments()?)?;
        let (mut index, harm) =
            tip.map(|tip| self.index_at(&tip, |_, _| ())).transpose()?.unwrap_or_default();
        if damage.or(harm).is_some() {
            index.fill_from(self.search()?);
        }
        Ok(index)
    }
}
