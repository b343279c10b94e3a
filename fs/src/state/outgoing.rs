//! The changes that the replica lacks, and who waits for it to have them.
//!
//! Records are gathered in memory as they are logged, and the data files that they name are pinned.
//! Neither may cost a writer anything. So when they grow too large, all of it is let go: that is a *gap*,
//! and the replica goes on from a checkpoint of a later state, a *mark*.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use keelfs_blobs::Pin;
use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Blob, BlobId, Catalog, Counters, FileId, Frozen, Record, Time};
use keelfs_remote::{Consignment, Group, Stand};
use keelfs_wal::Lsn;

use crate::error::Reply;

const MOST_LAG_ENTRIES: usize = 1024;

/// The group of records that is being logged.
#[derive(Default)]
struct Open {
    records: Vec<u8>,
    blobs: Vec<(BlobId, Blob)>,
}

struct Queued {
    group: Group,
    blobs: Vec<(BlobId, Blob)>,
    counters: Counters,
}

impl Queued {
    fn memory_bytes(&self) -> u64 {
        (size_of::<Self>() + self.group.records.len() + size_of_val(&self.blobs[..])) as u64
    }

    fn bytes(&self) -> u64 {
        self.group.records.len() as u64 + blob_bytes(&self.blobs)
    }
}

pub(crate) fn blob_bytes(blobs: &[(BlobId, Blob)]) -> u64 {
    blobs.iter().map(|(_, blob)| u64::from(blob.len)).sum()
}

/// A state in which no change is half done.
pub(crate) struct Mark {
    pub(crate) catalog: Frozen,
    pub(crate) stand: Stand,
}

pub(crate) struct Outgoing {
    limit_bytes: u64,
    /// The state that the queue follows. Absent in a gap, when nothing is gathered.
    base: Option<Lsn>,
    gaps: u64,
    queue: VecDeque<Queued>,
    open: Open,
    memory_bytes: u64,
    /// What a catalog has once it has applied all that is gathered.
    counters: Counters,
    time: Time,
    /// Each with the last record that needs it.
    pins: BTreeMap<FileId, (Pin, Lsn)>,
    /// From the mark that ends a gap until the files that it needs are pinned.
    holds_all_files: bool,
    is_closed: bool,
    wants_mark: bool,
    mark: Option<Mark>,
    /// The last record that calls for a shipment, which an access time does not.
    last_change: Lsn,
    shipped: Lsn,
    /// When the changes up to each of these LSNs began. A new entry starts with each shipment.
    lacking_since: VecDeque<(Lsn, Instant)>,
    is_last_entry_open: bool,
    queue_bytes: u64,
    /// What is lacking and not in the queue.
    gap_bytes: u64,
    waiters: Vec<(Lsn, Instant, Box<dyn Reply<()>>)>,
}

impl Outgoing {
    /// `catalog` is as of the record `last`. The queue takes up to `limit_bytes` of memory.
    pub(crate) fn new(catalog: &Catalog, last: Lsn, limit_bytes: u64) -> Self {
        Self {
            limit_bytes,
            base: Some(last),
            gaps: 0,
            queue: VecDeque::new(),
            open: Open::default(),
            memory_bytes: 0,
            counters: catalog.counters(),
            time: Time::default(),
            pins: BTreeMap::new(),
            holds_all_files: false,
            is_closed: false,
            wants_mark: false,
            mark: None,
            last_change: Lsn(0),
            shipped: Lsn(0),
            lacking_since: VecDeque::new(),
            is_last_entry_open: false,
            queue_bytes: 0,
            gap_bytes: 0,
            waiters: Vec::new(),
        }
    }

    /// Adds the record `lsn`, given the counters before and after it.
    pub(super) fn gather(
        &mut self,
        (lsn, record): (Lsn, &Record),
        [before, after]: [Counters; 2],
        pin: impl Fn(FileId) -> Option<Pin>,
    ) {
        if self.base.is_none() {
            self.gap_bytes += record.blobs().map(|(_, blob)| u64::from(blob.len)).sum::<u64>();
            return;
        }
        if std::mem::replace(&mut self.counters, after) != before {
            Record::Advance { to: before }.put(&mut self.open.records);
        }
        record.put(&mut self.open.records);
        for (id, blob) in record.blobs() {
            if self.open.blobs.last().is_none_or(|(last, _)| *last != id) {
                self.open.blobs.push((id, blob));
                self.hold(blob.place.file(), lsn, &pin);
            }
        }
    }

    /// Keeps a data file until the replica has the record `lsn`.
    pub(crate) fn hold(&mut self, file: FileId, lsn: Lsn, pin: impl Fn(FileId) -> Option<Pin>) {
        match self.pins.get_mut(&file) {
            Some((_, last)) => *last = lsn.max(*last),
            None => self.pins.extend(pin(file).map(|pin| (file, (pin, lsn)))),
        }
    }

    /// Notes that the record `lsn` calls for a shipment. True if the shipper has not heard of any such.
    pub(super) fn note_change(&mut self, lsn: Lsn) -> bool {
        self.last_change = lsn;
        let is_open = std::mem::replace(&mut self.is_last_entry_open, true);
        match self.lacking_since.back_mut().filter(|_| is_open) {
            Some((last, _)) => *last = lsn,
            None => self.lacking_since.push_back((lsn, Instant::now())),
        }
        !is_open
    }

    /// An outage or a full replica must not make the list grow with each attempt.
    fn close_last_entry(&mut self) {
        self.is_last_entry_open &= self.lacking_since.len() >= MOST_LAG_ENTRIES;
    }

    /// For the end of a hold of the lock. True if the shipper is to look at once.
    pub(super) fn end_group(
        &mut self,
        catalog: &Catalog,
        last: Lsn,
        now: impl Fn() -> Time,
    ) -> bool {
        let was_large = self.is_large();
        if !self.open.records.is_empty() {
            self.enqueue(last, now());
        }
        if self.memory_bytes > self.limit_bytes {
            self.break_off();
            return true;
        }
        let takes_mark = self.wants_mark && !catalog.has_steps();
        if takes_mark {
            if self.base.is_none() {
                (self.base, self.counters, self.holds_all_files) =
                    (Some(last), catalog.counters(), true);
                self.close_last_entry();
            }
            self.catch_up(catalog, last, now());
            let stand = Stand { lsn: last.0, time: self.time };
            (self.wants_mark, self.mark) = (false, Some(Mark { catalog: catalog.freeze(), stand }));
        }
        takes_mark || self.is_large() && !was_large
    }

    fn enqueue(&mut self, last: Lsn, now: Time) {
        self.time = self.time.max(now);
        let (stand, records) =
            (Stand { lsn: last.0, time: self.time }, self.open.records[..].into());
        let queued = Queued {
            group: Group { stand, records },
            blobs: self.open.blobs.to_vec(),
            counters: self.counters,
        };
        self.open.records.clear();
        self.open.blobs.clear();
        self.memory_bytes += queued.memory_bytes();
        self.queue_bytes += queued.bytes();
        self.queue.push_back(queued);
    }

    /// Has the queue end at `last`, though the records up to there were left out. No group is open.
    fn catch_up(&mut self, catalog: &Catalog, last: Lsn, now: Time) {
        self.time = self.time.max(now);
        if self.end().is_some_and(|end| end < last) {
            self.counters = catalog.counters();
            Record::Advance { to: self.counters }.put(&mut self.open.records);
            self.enqueue(last, now);
        }
    }

    /// Has all up to `last` shipped at once, even what is no change.
    pub(super) fn close(&mut self, catalog: &Catalog, last: Lsn, now: Time) {
        self.catch_up(catalog, last, now);
        self.is_closed = true;
    }

    /// The state that the queue leads to.
    fn end(&self) -> Option<Lsn> {
        self.queue.back().map(|it| Lsn(it.group.stand.lsn)).or(self.base)
    }

    /// Lets go of all records and files.
    pub(crate) fn break_off(&mut self) {
        self.gap_bytes += std::mem::take(&mut self.queue_bytes);
        (self.base, self.queue, self.open, self.memory_bytes) = Default::default();
        (self.pins, self.holds_all_files, self.wants_mark, self.mark) = Default::default();
        self.gaps += 1;
    }

    /// While this stays the same, what was pinned still is.
    pub(crate) fn gaps(&self) -> u64 {
        self.gaps
    }

    pub(crate) fn holds(&self, file: FileId) -> bool {
        self.holds_all_files || self.pins.contains_key(&file)
    }

    /// Says that the files of a gap's mark are pinned, and how much of them is to be sent.
    pub(crate) fn note_measured(&mut self, bytes: u64) {
        (self.holds_all_files, self.gap_bytes) = (false, bytes);
    }

    pub(crate) fn note_uploaded(&mut self, bytes: u64) {
        self.gap_bytes = self.gap_bytes.saturating_sub(bytes);
    }

    /// Has a mark taken as soon as no change is half done.
    pub(crate) fn want_mark(&mut self) {
        self.wants_mark = self.mark.is_none();
    }

    /// Whether a mark is wanted or taken.
    pub(crate) fn is_marking(&self) -> bool {
        self.wants_mark || self.mark.is_some()
    }

    /// The mark, once no group comes before it.
    pub(crate) fn take_mark(&mut self) -> Option<Mark> {
        self.mark.take_if(|mark| Some(Lsn(mark.stand.lsn)) == self.base)
    }

    /// Whether there is a gap, or the mark that ends one has yet to be measured.
    pub(crate) fn is_bridging(&self) -> bool {
        self.base.is_none() || self.holds_all_files
    }

    fn is_large(&self) -> bool {
        self.memory_bytes >= self.limit_bytes / 8
    }

    /// Whether a shipment is not to wait for more changes.
    pub(crate) fn is_urgent(&self) -> bool {
        self.is_large() || self.mark.is_some() || self.is_awaited() || self.is_closed
    }

    /// Returns the record that has to be durable for the shipment to be worth sending. Later changes
    /// count their own lag, or those made during that sync would be overdue at once.
    pub(crate) fn begin_shipment(&mut self) -> Lsn {
        self.close_last_entry();
        let first_change = self.lacking_since.front().map(|(lsn, _)| *lsn);
        let awaited = self.waiters.iter().map(|(lsn, ..)| *lsn).min();
        let mark = self.mark.as_ref().map(|mark| Lsn(mark.stand.lsn));
        mark.or(awaited).or(first_change).or(self.end()).unwrap_or_default()
    }

    /// The first groups that are `durable` and before any mark, until they come to `most_bytes`.
    pub(crate) fn next(&self, durable: Lsn, most_bytes: u64) -> Option<Consignment> {
        let last = self.mark.as_ref().map_or(durable.0, |mark| mark.stand.lsn.min(durable.0));
        let (counters, (groups, blobs, features)) = (self.counters, Default::default());
        let (mut next, mut bytes) = (Consignment { groups, blobs, counters, features }, 0);
        for queued in self.queue.iter().take_while(|it| it.group.stand.lsn <= last) {
            next.groups.push(queued.group.clone());
            next.blobs.extend(&queued.blobs);
            (next.counters, bytes) = (queued.counters, bytes + queued.bytes());
            if bytes >= most_bytes {
                break;
            }
        }
        Some(next).filter(|it| !it.groups.is_empty())
    }

    /// Takes in the newest state that the replica has whole, and returns whether the queue follows it.
    pub(crate) fn note_shipped(&mut self, newest: Option<Lsn>) -> bool {
        self.shipped = newest.unwrap_or_default();
        for sent in self
            .queue
            .drain(..self.queue.partition_point(|it| it.group.stand.lsn <= self.shipped.0))
        {
            self.memory_bytes -= sent.memory_bytes();
            self.queue_bytes -= sent.bytes();
            self.base = Some(Lsn(sent.group.stand.lsn));
        }
        self.pins.retain(|_, (_, lsn)| *lsn > self.shipped);
        self.lacking_since.retain(|(lsn, _)| *lsn > self.shipped);
        self.is_last_entry_open &= !self.lacking_since.is_empty();
        let follows = newest.is_some() && self.base == newest && !self.holds_all_files;
        self.gap_bytes = if follows { 0 } else { self.gap_bytes };
        follows
    }

    /// Those that the queue names.
    pub(super) fn blobs(&self) -> impl Iterator<Item = (BlobId, Blob)> {
        self.queue.iter().flat_map(|it| it.blobs.iter().copied())
    }

    pub(crate) fn shipped(&self) -> Lsn {
        self.shipped
    }

    pub(crate) fn last_change(&self) -> Lsn {
        self.last_change
    }

    /// The age of the oldest change that the replica lacks.
    pub(crate) fn lag(&self) -> Option<Duration> {
        self.lacking_since.front().map(|(_, since)| since.elapsed())
    }

    pub(crate) fn lag_bytes(&self) -> u64 {
        if self.shipped < self.last_change { self.queue_bytes + self.gap_bytes } else { 0 }
    }

    pub(super) fn add_waiter(&mut self, lsn: Lsn, reply: Box<dyn Reply<()>>) {
        self.waiters.push((lsn, Instant::now(), reply));
    }

    pub(crate) fn is_awaited(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub(super) fn take_served(&mut self) -> Vec<Box<dyn Reply<()>>> {
        self.waiters.extract_if(.., |(lsn, ..)| *lsn <= self.shipped).map(|it| it.2).collect()
    }

    /// Those who have waited for `patience` or longer.
    pub(super) fn take_waiters(&mut self, patience: Duration) -> Vec<Box<dyn Reply<()>>> {
        self.waiters
            .extract_if(.., |(_, since, _)| since.elapsed() >= patience)
            .map(|it| it.2)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_that_misses_a_shipment_does_not_inherit_its_lag() {
        let catalog = Catalog::new([0; 16], 0, Default::default(), Default::default());
        let mut outgoing = Outgoing::new(&catalog, Lsn(0), 1 << 20);
        outgoing.note_change(Lsn(1));
        std::thread::sleep(Duration::from_millis(20));
        assert_eq!(outgoing.begin_shipment(), Lsn(1));

        let since = Instant::now();
        outgoing.note_change(Lsn(2));
        outgoing.note_shipped(Some(Lsn(1)));
        outgoing.note_change(Lsn(3));
        assert!(outgoing.lag().unwrap() <= since.elapsed());
        assert_eq!(outgoing.begin_shipment(), Lsn(3));
    }

    #[test]
    fn attempts_to_bridge_a_gap_take_bounded_memory() {
        let catalog = Catalog::new([0; 16], 0, Default::default(), Default::default());
        let mut outgoing = Outgoing::new(&catalog, Lsn(0), 1 << 20);
        for lsn in (1..3000).map(Lsn) {
            outgoing.break_off();
            outgoing.note_change(lsn);
            outgoing.want_mark();
            assert!(outgoing.end_group(&catalog, lsn, Time::default));
        }
        assert_eq!(outgoing.lacking_since.len(), MOST_LAG_ENTRIES);
    }
}
