//! Which incidents there are, what each holds on to, and which must go next. This does no I/O.

use std::collections::BTreeMap;

use keelfs_catalog::FileId;

use super::incident::{Incident, Tenure};

/// The most incidents that give way, and the share of the disk that they may take.
const MAX_INCIDENTS: usize = 1000;
const DISK_SHARE: u64 = 10;

/// The room that one incident takes.
pub(super) struct Footprint {
    pub(super) tenure: Tenure,
    /// Each with its length. Other incidents, and the store itself, may have them too.
    pub(super) data_files: Vec<(FileId, u64)>,
    /// Its manifest and the like.
    pub(super) own_bytes: u64,
}

/// The incidents that link to one data file.
#[derive(Default)]
struct Links {
    bytes: u64,
    giving_way: usize,
    staying: usize,
}

impl Links {
    fn count(&mut self, tenure: Tenure) -> &mut usize {
        match tenure {
            Tenure::GivesWay => &mut self.giving_way,
            Tenure::Stays => &mut self.staying,
        }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    incidents: BTreeMap<Incident, Footprint>,
    data_files: BTreeMap<FileId, Links>,
    /// No number is given out twice while the store is open.
    last: Incident,
    /// Those that a file is being restored from, once for each such file.
    in_use: Vec<Incident>,
}

impl Ledger {
    pub(super) fn add(&mut self, incident: Incident, footprint: Footprint) {
        for &(id, bytes) in &footprint.data_files {
            let links = self.data_files.entry(id).or_default();
            links.bytes = links.bytes.max(bytes);
            *links.count(footprint.tenure) += 1;
        }
        self.last = self.last.max(incident);
        self.incidents.insert(incident, footprint);
    }

    pub(super) fn remove(&mut self, incident: Incident) {
        let Some(footprint) = self.incidents.remove(&incident) else { return };
        for (id, _) in footprint.data_files {
            let links = self.data_files.entry(id).or_default();
            *links.count(footprint.tenure) -= 1;
            if links.giving_way + links.staying == 0 {
                self.data_files.remove(&id);
            }
        }
    }

    pub(super) fn begin_use(&mut self, incident: Incident) {
        self.in_use.push(incident);
    }

    pub(super) fn end_use(&mut self, incident: Incident) {
        if let Some(at) = self.in_use.iter().position(|used| *used == incident) {
            self.in_use.swap_remove(at);
        }
    }

    pub(super) fn is_any_in_use(&self) -> bool {
        !self.in_use.is_empty()
    }

    pub(super) fn last(&self) -> Incident {
        self.last
    }

    pub(super) fn last_data_file(&self) -> Option<FileId> {
        self.data_files.keys().next_back().copied()
    }

    fn giving_way(&self) -> impl DoubleEndedIterator<Item = (Incident, &Footprint)> {
        let all = self.incidents.iter().map(|(incident, footprint)| (*incident, footprint));
        all.filter(|(_, footprint)| footprint.tenure == Tenure::GivesWay)
    }

    pub(super) fn staying(&self) -> Vec<Incident> {
        let staying = self.incidents.iter().filter(|(_, it)| it.tenure == Tenure::Stays);
        staying.map(|(incident, _)| *incident).collect()
    }

    pub(super) fn bytes(&self) -> u64 {
        let own_bytes = self.incidents.values().map(|footprint| footprint.own_bytes);
        self.data_files.values().map(|links| links.bytes).chain(own_bytes).sum()
    }

    /// The oldest incident that may go now.
    pub(super) fn next_to_go(&self) -> Option<Incident> {
        self.giving_way().map(|(incident, _)| incident).find(|it| !self.in_use.contains(it))
    }

    /// The next to go while those that give way are past their bounds. The newest always stays.
    pub(super) fn next_past_bounds(&self, disk_bytes: u64) -> Option<Incident> {
        let is_past = self.giving_way().count() > MAX_INCIDENTS
            || self.freeable_bytes(|_| false) > disk_bytes / DISK_SHARE;
        let (newest, _) = self.giving_way().next_back()?;
        self.next_to_go().filter(|oldest| is_past && *oldest != newest)
    }

    /// What deleting all that gives way would free, given which data files the store has too.
    pub(super) fn freeable_bytes(&self, is_in_store: impl Fn(FileId) -> bool) -> u64 {
        let data_files = self.data_files.iter();
        let freed = data_files.filter(|(id, links)| links.staying == 0 && !is_in_store(**id));
        let own_bytes = self.giving_way().map(|(_, footprint)| footprint.own_bytes);
        freed.map(|(_, links)| links.bytes).chain(own_bytes).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger_of(incidents: impl IntoIterator<Item = (Tenure, Vec<(u64, u64)>)>) -> Ledger {
        let mut ledger = Ledger::default();
        for (number, (tenure, files)) in (1..).zip(incidents) {
            let data_files = files.into_iter().map(|(id, bytes)| (FileId(id), bytes)).collect();
            ledger.add(Incident(number), Footprint { tenure, data_files, own_bytes: 1 });
        }
        ledger
    }

    fn trim(ledger: &mut Ledger, disk_bytes: u64) -> Vec<u32> {
        let next = || ledger.next_past_bounds(disk_bytes).inspect(|gone| ledger.remove(*gone));
        std::iter::from_fn(next).map(|incident| incident.0).collect()
    }

    #[test]
    fn the_oldest_go_past_a_thousand_and_damage_does_not_count() {
        let unfinished = (0..1002).map(|_| (Tenure::GivesWay, Vec::new()));
        let mut ledger = ledger_of([(Tenure::Stays, Vec::new())].into_iter().chain(unfinished));
        assert_eq!(trim(&mut ledger, u64::MAX), [2, 3]);
    }

    #[test]
    fn the_oldest_go_past_a_tenth_of_the_disk_and_the_newest_stays() {
        let mut ledger = ledger_of((1..=4).map(|id| (Tenure::GivesWay, vec![(id, 99)])));
        assert!(trim(&mut ledger, 4000).is_empty());
        assert_eq!(trim(&mut ledger, 3999), [1]);
        assert_eq!(trim(&mut ledger, 0), [2, 3]);
        assert_eq!(ledger.next_to_go(), Some(Incident(4)));
    }

    #[test]
    fn an_incident_in_use_is_passed_over_until_its_last_user_is_done() {
        let mut ledger = ledger_of((1..=2).map(|id| (Tenure::GivesWay, vec![(id, 99)])));
        ledger.begin_use(Incident(1));
        ledger.begin_use(Incident(1));
        ledger.end_use(Incident(1));
        assert_eq!(ledger.next_to_go(), Some(Incident(2)));
        assert!(trim(&mut ledger, 0).is_empty());
        ledger.end_use(Incident(1));
        assert_eq!(trim(&mut ledger, 0), [1]);
    }

    #[test]
    fn a_data_file_is_freeable_once_and_only_if_nothing_else_keeps_it() {
        let ledger = ledger_of([
            (Tenure::GivesWay, vec![(1, 10), (2, 100)]),
            (Tenure::GivesWay, vec![(1, 10), (3, 1000)]),
            (Tenure::Stays, vec![(2, 100), (4, 10_000)]),
        ]);
        assert_eq!(ledger.freeable_bytes(|_| false), 1012);
        assert_eq!(ledger.freeable_bytes(|id| id == FileId(3)), 12);
    }
}
