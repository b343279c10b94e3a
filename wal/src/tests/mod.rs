//! The crate's tests, by subject, and the small store that most of them use.

mod append;
mod codecs;
mod crash;
mod damage;
mod disks;
mod follow;
mod framed;
mod repair;
mod simulation;

use std::io;
use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};

use crate::aligned::BLOCK;
use crate::sim::SimDisk;
use crate::*;

/// A header, fourteen blocks of batches, and a roll.
const SMALL_SEGMENT: u64 = 64 << 10;

fn identity(encrypted: bool) -> Identity {
    Identity { store_id: [7; 16], key: encrypted.then(|| Arc::new(Key::new(&[9; 32]))) }
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Bytes with no zero among them, so that losing any sector changes them.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| rng.u8(1..)).collect()
}

fn group(records: &[impl AsRef<[u8]>]) -> Entries {
    let mut entries = Entries::default();
    for (index, record) in records.iter().enumerate() {
        entries.push(record.as_ref(), index == 0, index + 1 == records.len());
    }
    entries
}

fn lsns(groups: &[Group]) -> Vec<u64> {
    groups.iter().flatten().map(|(lsn, _)| lsn.0).collect()
}

fn drain(reader: &mut Reader) -> Result<Vec<Group>, ScanError> {
    std::iter::from_fn(|| reader.next_group().transpose()).collect()
}

fn errno<T>(result: io::Result<T>) -> Option<i32> {
    result.err()?.raw_os_error()
}

#[derive(Clone)]
struct Rig {
    disk: SimDisk,
    config: LogConfig,
    start: Position,
}

impl Rig {
    fn new(encrypted: bool, segment_bytes: u64) -> Rig {
        let disk = SimDisk::new(1);
        disk.create_folder("wal").unwrap();
        disk.create_folder("quarantine").unwrap();
        disk.sync_folder("").unwrap();
        let config = LogConfig { identity: identity(encrypted), segment_bytes };
        let start = create_log(&disk, &config).unwrap();
        Rig { disk, config, start }
    }

    /// A plain store whose log has `count` batches of one block and one record each.
    fn with_batches(count: u64) -> (Rig, Log) {
        let store = Rig::new(false, SMALL_SEGMENT);
        let mut log = store.mount();
        for lsn in 1..=count {
            log.append(&group(&[noise(lsn, 100)])).unwrap();
        }
        (store, log)
    }

    fn on(&self, disk: SimDisk) -> Rig {
        Rig { disk, ..self.clone() }
    }

    fn shared(&self) -> Arc<dyn Disk> {
        Arc::new(self.disk.clone())
    }

    fn reader(&self) -> Reader {
        Reader::new(self.shared(), &self.config, self.start)
    }

    fn scan(&self) -> Result<(Vec<Group>, LogEnd), ScanError> {
        let mut reader = self.reader();
        Ok((drain(&mut reader)?, reader.verdict(Lsn(0))?))
    }

    fn try_mount(&self) -> io::Result<(Vec<Group>, Log)> {
        settle_log(&self.disk, self.start)?;
        let (groups, end) = self.scan()?;
        Ok((groups, Log::resume(self.shared(), &self.config, end)?))
    }

    fn mount(&self) -> Log {
        self.try_mount().unwrap().1
    }

    fn edit(&self, segment: u64, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.disk.read_file(&segment_path(segment)).unwrap();
        change(&mut bytes);
        self.disk.write_file(&segment_path(segment), &bytes).unwrap();
    }

    fn flip(&self, segment: u64, block: u64, byte: u64) {
        self.disk.flip_bit(&segment_path(segment), block * BLOCK + byte, 3).unwrap();
    }

    #[track_caller]
    fn assert_ends(&self, records: u64, torn: bool) {
        let (groups, end) = self.scan().unwrap();
        assert_eq!((lsns(&groups), end.torn), ((1..=records).collect(), torn));
    }

    /// The scan must name `segment` and give `reason`, and change nothing.
    #[track_caller]
    fn assert_corrupt(&self, segment: u64, reason: &str) {
        let steps = self.disk.steps();
        match self.scan() {
            Err(ScanError::Corrupt { path, why, .. })
                if path == segment_path(segment) && why.contains(reason) => {}
            other => panic!(
                "expected {reason:?} in segment {segment}, got {:?}",
                other.map(|(_, end)| end)
            ),
        }
        assert_eq!(self.disk.steps(), steps);
    }
}
