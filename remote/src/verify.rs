//! Reading all that any kept state needs, and saying what is wrong.

use std::collections::{BTreeMap, BTreeSet};

use keelfs_catalog::{Blob, BlobId};

use crate::collector::Garbage;
use crate::error::unless_damaged;
use crate::history::{Tip, shipment_id};
use crate::index::Placed;
use crate::names::Kind;
use crate::shipment::Checkpoint;
use crate::state::Rigour;
use crate::{Error, Haul, Moment, ObjectId, Owner, Replica, Result, Spot};

#[derive(Debug, Default)]
pub struct Findings {
    pub objects: u64,
    pub bytes: u64,
    /// Each is a sentence that names an object.
    pub problems: Vec<String>,
    /// Whether the newest state cannot be restored whole. If it can, the problems are of earlier ones.
    pub harms_newest: bool,
    bad_spots: Vec<Spot>,
    /// Those that are marked as damaged, and are not. In order.
    sound_again: Vec<Spot>,
}

/// Is told how many more bytes there are to read, and how many more have been. It can stop the job.
type Report<'a> = &'a (dyn Fn(u64, u64) -> Result<()> + Sync);

/// The objects that are no blobs, as far as they have been read.
#[derive(Default)]
struct Survey {
    findings: Findings,
    damaged: BTreeMap<ObjectId, String>,
    spots: BTreeSet<Spot>,
}

impl Survey {
    /// The value, if the object is sound.
    fn note<T>(&mut self, id: ObjectId, read: Result<T>) -> Result<Option<T>> {
        let read =
            unless_damaged(read)?.map_err(|damage| self.damaged.insert(id, damage.to_string()));
        self.findings.objects += 1;
        Ok(read.ok())
    }

    fn add(&mut self, Placed { object, entries, .. }: Placed) {
        self.spots.extend(entries.into_iter().map(|entry| Spot { object, entry }));
    }
}

impl Replica {
    pub fn verify(&self, report: Report<'_>) -> Result<Findings> {
        let (tip, damage) = self.tip()?;
        let mut findings = self.verify_through(&tip, report)?;
        findings.harms_newest |= damage.is_some();
        findings.problems.extend(damage.map(|it| it.to_string()));
        Ok(findings)
    }

    fn verify_through(&self, tip: &Tip, report: Report<'_>) -> Result<Findings> {
        let Survey { mut findings, mut damaged, spots } = self.survey(tip, report)?;
        findings.sound_again.extend(spots.iter().filter(|it| it.entry.is_damaged));
        let hauls = Haul::plan(spots);
        let bytes_of = |haul: &Haul| haul.blobs().map(|(_, blob)| u64::from(blob.len)).sum::<u64>();
        findings.bytes = hauls.iter().map(bytes_of).sum();
        findings.objects += hauls.iter().filter(|it| it.object.kind == Kind::Data).count() as u64;
        report(findings.bytes, 0)?;
        let bad = self.transfer(&hauls, |haul| {
            report(0, bytes_of(haul)).and_then(|()| self.bad_spots(haul))
        })?;
        let mut bad = BTreeSet::from_iter(bad.into_iter().flatten());
        findings.sound_again.retain(|spot| !bad.contains(spot));

        // The collector may have come by since, and the owner have sent blobs again.
        let now = self.tip()?.0;
        let now = if now.id > tip.id { &now } else { tip };
        if let Ok(garbage) = unless_damaged(Garbage::before(self, now.offer()?.oldest))? {
            damaged.retain(|id, _| !garbage.has(*id));
            bad.retain(|spot| !garbage.has(spot.object));
        }
        match unless_damaged(self.state_at(now, Moment::Newest, Rigour::Strict))? {
            Err(damage) => {
                findings.harms_newest = true;
                findings.problems.extend(damaged.is_empty().then(|| damage.to_string()));
            }
            Ok(mut state) => {
                state.catalog.settle();
                let catalog = state.catalog.freeze();
                let is_bad = |spot: Option<Spot>| spot.is_none_or(|spot| bad.contains(&spot));
                findings.harms_newest =
                    catalog.blobs().any(|(id, blob, _)| is_bad(state.index.find(id, &blob)));
                // A restore of an earlier state falls back on the newest copy of a blob.
                let is_lost = |it: &&Spot| is_bad(state.index.find(it.entry.id, &it.entry.blob()));
                bad = bad.iter().filter(is_lost).copied().collect();
            }
        }
        for haul in Haul::plan(bad.iter().copied()) {
            let (object, count) = (haul.object, haul.blobs().count());
            damaged
                .entry(object)
                .or_insert_with(|| format!("{object} has lost {count} of its blobs"));
        }
        findings.problems.extend(damaged.into_values());
        findings.bad_spots = bad.into_iter().collect();
        Ok(findings)
    }

    /// Reads the shipments and the checkpoints.
    fn survey(&self, tip: &Tip, report: Report<'_>) -> Result<Survey> {
        let (offer, mut survey) = (tip.offer()?, Survey::default());
        let mut checkpoints =
            BTreeMap::from([offer.oldest, offer.checkpoint].map(|it| (it.after, it)));
        let line = unless_damaged(self.line(Some(offer.oldest.after), tip))?.or_else(|damage| {
            survey.findings.problems.push(damage.to_string());
            let own = (0..=tip.id.number).map(|number| tip.id.with_number(number));
            Ok::<_, Error>(own.collect())
        })?;
        self.each_shipment(&line, |id, read| {
            if let Some((shipment, _)) = survey.note(id, read)? {
                shipment.placed.into_iter().for_each(|placed| survey.add(placed));
                let named = shipment.head.offer.map(|it| it.checkpoint);
                checkpoints.extend(
                    named.filter(|it| it.after > offer.oldest.after).map(|it| (it.after, it)),
                );
            }
            report(0, 0).map(|()| true)
        })?;
        for checkpoint in checkpoints.into_values() {
            report(0, 0)?;
            self.survey_checkpoint(checkpoint, &mut survey)?;
        }
        Ok(survey)
    }

    fn survey_checkpoint(&self, checkpoint: Checkpoint, survey: &mut Survey) -> Result<()> {
        for part in checkpoint.index_parts() {
            let read = self.read::<Vec<Placed>>(&part.to_string());
            survey.note(part, read)?.into_iter().flatten().for_each(|placed| survey.add(placed));
        }
        checkpoint
            .catalog_parts()
            .try_for_each(|part| survey.note(part, self.open(&part.to_string())).map(drop))
    }

    fn bad_spots(&self, haul: &Haul) -> Result<Vec<Spot>> {
        let fetched = haul.spots().zip(self.fetch(haul)?);
        let bad = fetched.filter(|(Spot { entry, .. }, stored)| {
            !self.codec.is_intact(entry.id, &entry.blob(), stored)
        });
        Ok(bad.map(|(spot, _)| spot).collect())
    }
}

impl Owner {
    /// As [`Replica::verify`], and forgets what is damaged. If that harms the newest state, records
    /// cannot follow it, and the next checkpoint sends again all that it lacks.
    pub fn verify(&self, report: Report<'_>) -> Result<Findings> {
        let tip = self.with_turn(|_| Ok(self.ledger.lock().tip.clone()))?;
        let findings = self.replica.verify_through(&tip, report)?;
        let mut ledger = self.ledger.lock();
        // Those whose object has been put back go again too, and so lose their mark.
        let is_back = |spot: &Spot| findings.sound_again.binary_search(spot).is_ok();
        let back = Vec::from_iter(ledger.index.damaged().filter(is_back));
        findings.bad_spots.iter().chain(&back).for_each(|spot| ledger.index.forget(spot));
        ledger.wounds += u64::from(findings.harms_newest || !back.is_empty());
        Ok(findings)
    }

    /// The blobs that the store had no sound copy of when it shipped them.
    pub fn shipped_damaged(&self) -> Vec<BlobId> {
        self.ledger.lock().index.damaged().map(|spot| spot.entry.id).collect()
    }

    /// Has the next checkpoint send such a blob again, and has records wait for that.
    pub fn ship_again(&self, id: BlobId) {
        let mut ledger = self.ledger.lock();
        let spot = ledger.index.damaged().find(|spot| spot.entry.id == id);
        spot.inspect(|spot| ledger.index.forget(spot));
        ledger.wounds += 1;
    }

    /// Looks for the shipments since the last look. If one is gone, as when an old copy of the replica
    /// has been put in its place, that is a wound, and all else that is gone is forgotten.
    pub(crate) fn look_for_own_shipments(&self) -> Result<()> {
        let (Tip { id: tip, head }, seen) = {
            let ledger = self.ledger.lock();
            (ledger.tip.clone(), ledger.seen)
        };
        let needed = (seen.min(tip.number)..=tip.number).map(|number| tip.with_number(number));
        let mut needed = needed.filter(|id| Some(*id) > head.offer.map(|it| it.checkpoint.after));
        let limit = (tip.number - seen.min(tip.number)) as usize + 32;
        let recent = self.replica.objects.list(Kind::Shipment.folder(), limit)?;
        let recent = BTreeSet::from_iter(recent.iter().filter_map(shipment_id));
        // Then a successor's shipments may have pushed them off the list, or its collector have come by.
        let is_replaced = recent.last().is_some_and(|id| id.epoch > tip.epoch);
        if !is_replaced && needed.any(|id| !recent.contains(&id)) {
            self.look_for_objects()?;
            self.ledger.lock().wounds += 1;
        }
        self.ledger.lock().seen = tip.number + 1;
        Ok(())
    }

    /// Asks each object that holds some of `blobs` for the last byte of those. One that lacks it is a
    /// wound, and is forgotten.
    pub fn look_for_copies(&self, blobs: &[(BlobId, Blob)]) -> Result<()> {
        let hauls = Haul::plan(blobs.iter().filter_map(|(id, blob)| self.find(*id, blob)));
        let lost = self.replica.transfer(&hauls, |haul| {
            let end_of = |Spot { entry, .. }| {
                u64::from(entry.offset) + self.replica.codec.stored_bytes(&entry.blob())
            };
            let end = haul.spots().map(end_of).max().expect("a haul is not empty");
            let last = self.replica.objects.get(&haul.object.to_string(), Some(end - 1..end))?;
            Ok(last.is_none_or(|it| it.is_empty()).then_some(haul.object))
        })?;
        self.forget_lost(&lost.into_iter().flatten().collect());
        Ok(())
    }

    fn forget_lost(&self, objects: &BTreeSet<ObjectId>) {
        if !objects.is_empty() {
            let mut ledger = self.ledger.lock();
            ledger.index.forget_objects(objects);
            ledger.wounds += 1;
        }
    }

    /// Lists all objects that hold blobs. One that is gone is a wound, and is forgotten.
    pub fn look_for_objects(&self) -> Result<()> {
        let known = self.ledger.lock().index.objects();
        self.forget_lost(&(&known - &self.replica.objects_with_blobs()?.into_keys().collect()));
        Ok(())
    }

    /// Whether the blobs that `findings` name are sound where they have been sent since.
    pub fn has_made_good(&self, findings: &Findings) -> Result<bool> {
        let again =
            findings.bad_spots.iter().filter_map(|it| self.find(it.entry.id, &it.entry.blob()));
        let bad = self.replica.transfer(&Haul::plan(again), |haul| self.replica.bad_spots(haul))?;
        Ok(bad.iter().all(Vec::is_empty))
    }
}
