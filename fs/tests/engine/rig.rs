//! Small stores on a simulated disk, and ways to damage them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use keelfs_fs::Store;
use keelfs_fs::engine::{self, Engine, Geometry, Location, Options, Progress, Report};
use keelfs_wal::Disk;
use keelfs_wal::sim::SimDisk;

pub const KEY: [u8; 32] = [7; 32];
pub const BLOCK: usize = 4096;

pub type Objects = BTreeMap<String, Vec<u8>>;

/// No threads, and sizes so small that a few files fill packs and segments.
pub fn tiny() -> Options {
    let geometry = Geometry {
        segment_bytes: 64 << 10,
        pack_bytes: 64 << 10,
        small_bytes: 16 << 10,
        blob_bytes: 32 << 10,
        file_bytes: 128 << 10,
        record_items: 16,
    };
    Options { create: true, manual: true, geometry: Some(geometry), ..Options::default() }
}

pub fn plain_and_encrypted() -> [Options; 2] {
    [tiny(), Options { key: Some(KEY), ..tiny() }]
}

pub fn at(disk: &SimDisk) -> Location<'static> {
    Location::Disk(Arc::new(disk.clone()))
}

pub fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

pub fn objects(store: &Store) -> Objects {
    let read = |key: Vec<u8>| (text(&key), store.get(&key).unwrap().unwrap());
    store.list("").map(|entry| read(entry.key)).collect()
}

/// An open store, through both its interfaces. Dropping it closes the store.
pub struct Rig {
    pub disk: SimDisk,
    pub engine: Engine,
    pub store: Store,
}

impl Rig {
    pub fn new(options: &Options) -> Self {
        Self::open(&SimDisk::new(1), options)
    }

    pub fn open(disk: &SimDisk, options: &Options) -> Self {
        let engine = Engine::open_on(Arc::new(disk.clone()), options.clone()).unwrap();
        Self { disk: disk.clone(), store: engine.clone().into_store(), engine }
    }

    /// Puts files called `PREFIX0` and so on, small but for every fifth.
    pub fn fill(&self, prefix: &str, count: u64) {
        for number in 0..count {
            let seed =
                prefix.bytes().fold(number, |sum, byte| sum.rotate_left(9) ^ u64::from(byte));
            let len = if number % 5 == 4 { 70_000 } else { 100 + 900 * (number as usize % 5) };
            self.store.put(format!("{prefix}{number}"), bytes(seed, len)).unwrap();
        }
    }

    /// Collects all garbage and writes a checkpoint.
    pub fn vacuum(&self) {
        self.engine.vacuum(&Progress::default()).unwrap();
    }

    /// Returns the disk and what the store holds.
    pub fn close(self) -> (SimDisk, Objects) {
        let objects = objects(&self.store);
        self.store.close().unwrap();
        (self.disk, objects)
    }
}

/// A closed store with two checkpoints, a snapshot, and several segments of log on either side.
pub fn seasoned(options: &Options) -> (SimDisk, Objects) {
    let rig = Rig::new(options);
    rig.fill("first/", 20);
    rig.engine.create_snapshot(b"early").unwrap();
    rig.vacuum();
    rig.fill("second/", 20);
    rig.vacuum();
    rig.fill("third/", 20);
    rig.close()
}

pub fn check(disk: &SimDisk, options: &Options) -> Report {
    let before = (disk.digest(), disk.steps());
    let report = engine::check(at(disk), options).unwrap();
    assert_eq!((disk.digest(), disk.steps()), before, "a check wrote or synced");
    report
}

/// The files that a report names, in order and each once.
pub fn affected(report: &Report) -> Vec<String> {
    let files = report.problems.iter().flat_map(|problem| &problem.files).map(|path| text(path));
    files.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

pub fn files_in(disk: &SimDisk, folder: &str) -> Vec<String> {
    let is_wanted = |path: &String| path.starts_with(&format!("{folder}/")) && path != "data/id";
    disk.files().into_iter().filter(is_wanted).collect()
}

pub fn remove(disk: &SimDisk, path: &str) {
    disk.remove(path).unwrap();
    disk.sync_folder(path.rsplit_once('/').map_or("", |(folder, _)| folder)).unwrap();
}

/// The first file in `folder` that holds `needle`, and where.
pub fn find(disk: &SimDisk, folder: &str, needle: &[u8]) -> (String, u64) {
    let found = files_in(disk, folder).into_iter().find_map(|path| {
        let offset = disk.read_file(&path).unwrap().windows(needle.len()).position(|w| w == needle);
        Some((path, offset? as u64))
    });
    found.expect("the bytes are not on the disk")
}

/// Flips a bit in the stored copy of `needle`, in a store that is not encrypted.
pub fn rot(disk: &SimDisk, folder: &str, needle: &[u8]) {
    let (path, offset) = find(disk, folder, &needle[..needle.len().min(32)]);
    disk.flip_bit(&path, offset, 0).unwrap();
}

/// Every batch of the log that holds records: its segment, its offset and its first LSN.
pub fn batches(disk: &SimDisk) -> Vec<(String, u64, u64)> {
    let mut batches = Vec::new();
    for path in files_in(disk, "wal") {
        for (index, block) in disk.read_file(&path).unwrap().chunks(BLOCK).enumerate() {
            if block.starts_with(b"KLBT") && block[44..48] != [0; 4] {
                let lsn = u64::from_le_bytes(block[32..40].try_into().unwrap());
                batches.push((path.clone(), (index * BLOCK) as u64, lsn));
            }
        }
    }
    batches
}

/// Flips a bit in the records of the batch that holds `lsn`.
pub fn rot_record(disk: &SimDisk, lsn: u64) {
    let (path, offset, _) = batches(disk).into_iter().rfind(|batch| batch.2 <= lsn).unwrap();
    disk.flip_bit(&path, offset + 110, 0).unwrap();
}

/// Runs `job`, and returns what a kill and several power cuts leave at each of its steps.
pub fn crash_images(disk: &SimDisk, job: impl FnOnce()) -> Vec<SimDisk> {
    let images = Arc::new(Mutex::new(Vec::new()));
    let taken = images.clone();
    disk.set_hook(move |disk, call| {
        let cuts = (0..3).map(|cut| disk.crash(call.step * 3 + cut));
        taken.lock().unwrap().extend(cuts.chain([disk.fork()]));
    });
    job();
    disk.clear_hook();
    std::mem::take(&mut *images.lock().unwrap())
}
