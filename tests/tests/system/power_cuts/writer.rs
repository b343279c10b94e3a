//! A writer that uses plain open, write and close, and knows what each of its files may be.

use std::collections::HashSet;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{fmt, mem};

use keelfs_tests::{KIB, MIB, close, noise};

const FILES: usize = 8;

/// The calls whose return means that their change is on disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    Fsync,
    Close,
    Every,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub closes: u64,
    /// Files that were changed before a cut, and so audited after it.
    pub changed: u64,
    /// Absent, empty, or a whole version from before the last promised one.
    pub lost: Vec<String>,
    /// Bytes that never were a version of the file.
    pub torn: Vec<String>,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (lost, torn) = (self.lost.len(), self.torn.len());
        write!(
            f,
            "{} closes, {} files changed, {lost} lost, {torn} torn",
            self.closes, self.changed
        )
    }
}

/// A file's bytes, or `None` while it does not exist.
type Content = Option<Vec<u8>>;

fn hash(content: &Content) -> u64 {
    let mut hasher = DefaultHasher::new();
    content.hash(&mut hasher);
    hasher.finish()
}

struct Tracked {
    path: PathBuf,
    content: Content,
    /// The last promised version, and each one begun since.
    allowed: Vec<u64>,
    earlier: HashSet<u64>,
    changed: bool,
}

impl Tracked {
    fn begin(&mut self, content: Content) {
        self.allowed.push(hash(&content));
        self.content = content;
        self.changed = true;
    }

    fn promised(&mut self) {
        let latest = self.allowed.len() - 1;
        self.earlier.extend(self.allowed.drain(..latest));
    }
}

pub struct Writer {
    files: Vec<Tracked>,
    random: fastrand::Rng,
    promise: Promise,
}

impl Writer {
    pub fn new(root: &Path, seed: u64, promise: Promise) -> Self {
        let folder = root.join(format!("writer{seed}"));
        fs::create_dir(&folder).unwrap();
        let track = |number: usize| Tracked {
            path: folder.join(number.to_string()),
            content: None,
            allowed: vec![hash(&None)],
            earlier: HashSet::new(),
            changed: false,
        };
        let files = (0..FILES).map(track).collect();
        Self { files, random: fastrand::Rng::with_seed(seed), promise }
    }

    /// Works until the disk fails, which it may do only once `is_cut` is set.
    pub fn work(&mut self, closes: &AtomicU64, is_cut: &AtomicBool) {
        loop {
            if let Err(error) = self.step(closes) {
                assert!(is_cut.load(SeqCst), "{error} before the cut");
                return;
            }
        }
    }

    fn step(&mut self, closes: &AtomicU64) -> io::Result<()> {
        let Self { files, random, promise } = self;
        let tracked = &mut files[random.usize(..FILES)];
        let size = match random.u8(..20) {
            0 => random.usize(MIB..2 * MIB),
            1..5 => random.usize(16 * KIB..300 * KIB),
            _ => random.usize(1..16 * KIB),
        };
        let bytes = noise(random.u64(..), size);
        let (file, start) = match (tracked.content.clone(), random.u8(..10)) {
            (Some(_), 0) => {
                tracked.begin(None);
                fs::remove_file(&tracked.path)?;
                if *promise == Promise::Every {
                    tracked.promised();
                }
                return Ok(());
            }
            (Some(mut content), 1..4) => {
                let start = random.usize(..=content.len());
                content.resize(content.len().max(start + size), 0);
                content[start..start + size].copy_from_slice(&bytes);
                tracked.begin(Some(content));
                (File::options().write(true).open(&tracked.path)?, start)
            }
            _ => {
                tracked.begin(Some(bytes.clone()));
                (File::create(&tracked.path)?, 0)
            }
        };
        let piece = size.div_ceil(3);
        for (number, part) in bytes.chunks(piece).enumerate() {
            file.write_all_at(part, (start + number * piece) as u64)?;
        }
        if *promise == Promise::Fsync && random.u8(..8) == 0 {
            file.sync_all()?;
            tracked.promised();
        }
        close(file)?;
        closes.fetch_add(1, SeqCst);
        if *promise != Promise::Fsync {
            tracked.promised();
        }
        Ok(())
    }

    /// Judges each file after a reboot, and goes on from what is there.
    pub fn audit(&mut self, cut: u64, tally: &mut Tally) {
        for tracked in &mut self.files {
            let found = match fs::read(&tracked.path) {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                result => Some(result.unwrap()),
            };
            tally.changed += u64::from(mem::take(&mut tracked.changed));
            let (length, version) = (found.as_ref().map(Vec::len), hash(&found));
            if !tracked.allowed.contains(&version) {
                let is_lost = length.unwrap_or(0) == 0 || tracked.earlier.contains(&version);
                let list = if is_lost { &mut tally.lost } else { &mut tally.torn };
                list.push(format!("cut {cut}: {} has length {length:?}", tracked.path.display()));
            }
            tracked.allowed.push(version);
            tracked.promised();
            tracked.content = found;
        }
    }
}
