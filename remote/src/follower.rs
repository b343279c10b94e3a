//! Reading the line of shipments as it grows. A follower never writes.

use crate::error::unless_damaged;
use crate::history::Tip;
use crate::shipment::{Checkpoint, Shipment};
use crate::{Error, Group, Index, Moment, ObjectId, Replica, Restorable, Result, Stand};

/// No call reads more shipments than this.
const SHIPMENTS_AT_ONCE: usize = 64;

/// A place in the line.
pub struct Follower {
    replica: Replica,
    last: ObjectId,
    stand: Stand,
    checkpoint: Checkpoint,
}

#[derive(Default)]
pub struct News {
    pub groups: Vec<Group>,
    /// Where their blobs are, and those that have moved.
    pub index: Index,
    /// Whether a checkpoint has come, so that `index` has all that is live.
    pub has_checkpoint: bool,
    /// Whether the replica had no more when the call began.
    pub is_all: bool,
    /// No records lead on from these, so the follower has to begin again.
    pub has_gap: bool,
}

impl Follower {
    /// Also returns the newest state, whose catalog the news apply to.
    pub fn begin(replica: &Replica) -> Result<(Self, Restorable)> {
        let (state, tip) = replica
            .unsettled_state(Moment::Newest)?
            .expect("every state is no later than the newest");
        let (replica, checkpoint) = (replica.clone(), tip.offer()?.checkpoint);
        Ok((Self { replica, last: tip.id, stand: state.stand, checkpoint }, state))
    }

    pub fn stand(&self) -> Stand {
        self.stand
    }

    pub fn epoch(&self) -> u32 {
        self.last.epoch.number()
    }

    /// Asks for the next shipment by its name, which is one request if there is none. That misses an
    /// owner that has left no fence, and a shipment that has been collected: see [`Follower::look`].
    pub fn poll(&mut self) -> Result<News> {
        let next = self.last.with_number(self.last.number + 1);
        match self.replica.objects.get(&next.to_string(), Some(0..1))? {
            None => Ok(News { is_all: true, ..News::default() }),
            Some(_) => self.look(),
        }
    }

    /// Lists the shipments, and reads those that are new. After an error it is where it was.
    pub fn look(&mut self) -> Result<News> {
        let listed = self.replica.last_shipments()?;
        if listed.first() == Some(&self.last) {
            return Ok(News { is_all: true, ..News::default() });
        }
        if listed.is_empty() {
            return Err(Error::emptied());
        }
        let (tip, damage) = self.replica.first_sound(listed)?;
        let tip = tip
            .filter(|it| it.id != self.last)
            .ok_or_else(|| damage.clone().expect("the newest is not sound"))?;
        match unless_damaged(self.read_up_to(&tip))? {
            // Once a checkpoint stands in for what is damaged, that is a gap.
            Err(_) if tip.offer()?.checkpoint.after > self.last => {
                Ok(News { has_gap: true, ..News::default() })
            }
            read => read.map(|news| News { is_all: news.is_all && damage.is_none(), ..news }),
        }
    }

    fn read_up_to(&mut self, tip: &Tip) -> Result<News> {
        let gap = Ok(News { has_gap: true, ..News::default() });
        if tip.id < self.last || tip.offer()?.oldest.after > self.last {
            return gap;
        }
        let line = self.replica.line(Some(self.last), tip)?;
        let (mut news, mut last, mut stand, mut checkpoint) =
            (News::default(), self.last, self.stand, self.checkpoint);
        self.replica.each_shipment(&line[..line.len().min(SHIPMENTS_AT_ONCE)], |id, read| {
            let (Shipment { head, placed, groups }, _) = read?;
            // Where there are no fences, a follower may have read what the next owner has left out.
            news.has_gap = if id.number == 0 {
                head.follows != Some(last)
            } else {
                id != last.with_number(last.number + 1)
            };
            if news.has_gap {
                return Ok(false);
            }
            placed.iter().for_each(|placed| news.index.add(placed));
            (last, stand) = (id, groups.last().map_or(stand, |it| it.stand));
            checkpoint = head.offer.map_or(checkpoint, |it| it.checkpoint);
            news.groups.extend(groups);
            news.has_gap = checkpoint.stand.lsn > stand.lsn;
            Ok(!news.has_gap)
        })?;
        (news.has_checkpoint, news.is_all) = (checkpoint != self.checkpoint, last == tip.id);
        if news.has_checkpoint && !news.has_gap {
            let mut index = Index::default();
            // If it is damaged, a read that misses a blob searches for it.
            let _damage =
                unless_damaged(self.replica.each_placed(checkpoint, |placed| index.add(&placed)))?;
            news.index.fill_from(index);
        }
        (self.last, self.stand, self.checkpoint) = (last, stand, checkpoint);
        Ok(news)
    }
}
