//! The kinds of store that have whole files, and how long a seeded test runs in each.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};

use fastrand::Rng;
use keelfs_tests::actor::{Actor, Call, Data, Stage};
use keelfs_tests::{KIB, MIB, Run, TestStore, need, sh};
use libc::{O_CREAT, O_TRUNC, O_WRONLY};

/// The folder or bucket that the processes work in.
pub const FOLDER: &str = "work";
/// The flags of a shell's `>`.
pub const REWRITE: i32 = O_WRONLY | O_CREAT | O_TRUNC;
pub const CLOSE: Call = Call::Close { slot: 0 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    WholeFiles,
    Cache,
    /// A bucket that was made since the mount started, so the kernel keeps its `fcntl` locks.
    NewBucket,
    RemountedBucket,
}

pub struct Arena {
    pub store: TestStore,
    pub stage: Stage,
}

impl Arena {
    pub fn new(kind: Kind) -> Self {
        let mut store = TestStore::mounted(match kind {
            Kind::WholeFiles => &["--whole-files"],
            Kind::Cache => &["--cache", "2G"],
            Kind::NewBucket | Kind::RemountedBucket => &[],
        });
        if matches!(kind, Kind::WholeFiles | Kind::Cache) {
            fs::create_dir(store.at(FOLDER)).unwrap();
        } else {
            store.on_mount(&["bucket", "create"]).arg(FOLDER).succeeds();
        }
        if kind == Kind::RemountedBucket {
            store.remount();
        }
        let stage = Stage::new(env!("CARGO_BIN_EXE_actor"), &store.at(FOLDER));
        Self { store, stage }
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.store.at(FOLDER).join(name)
    }

    /// A shell script that starts in the folder.
    pub fn sh(&self, script: &str) -> Command {
        let mut command = sh(script);
        command.current_dir(self.store.at(FOLDER));
        command
    }

    #[track_caller]
    pub fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        self.store.put(&format!("{FOLDER}/{name}"), bytes);
    }

    #[track_caller]
    pub fn holds(&self, name: &str, expected: impl AsRef<[u8]>) {
        self.store.holds(&format!("{FOLDER}/{name}"), expected);
    }

    #[track_caller]
    pub fn lacks(&self, name: &str) {
        self.store.lacks(&format!("{FOLDER}/{name}"));
    }

    /// Another process, which has opened `name` in slot 0 and written `data` at its start.
    #[track_caller]
    pub fn writer(&self, name: &str, flags: i32, data: Data) -> Actor {
        let mut actor = self.stage.actor();
        actor.does(&Call::open(0, name, flags));
        actor.does(&Call::Pwrite { slot: 0, offset: 0, data });
        actor
    }

    /// Unmounts the store, checks it, and frees its space for the next seed.
    pub fn finish(mut self) {
        self.store.unmount();
        self.store.on_store(&["check"]).succeeds();
        fs::remove_dir_all(&self.store.path).unwrap();
    }
}

/// Runs `test` in a sandbox for `count` seeds from `KEELFS_SEED` on, or for as many as start within
/// `KEELFS_SECONDS`, and at least one.
pub fn for_seeds(count: u64, test: impl Fn(u64)) {
    let setting = |name| {
        let text = env::var(name).ok()?;
        Some(text.parse::<u64>().unwrap_or_else(|_| panic!("{name} is not a number: {text:?}")))
    };
    let (first, seconds) = (setting("KEELFS_SEED").unwrap_or(1), setting("KEELFS_SECONDS"));
    need(&[]).within(300 + seconds.unwrap_or(0)).run(|| {
        let start = Instant::now();
        for seed in first..=u64::MAX {
            // Said first, so that a hang names its seed too.
            println!("seed {seed}");
            test(seed);
            let time_is_up = seconds.map(|limit| start.elapsed() >= Duration::from_secs(limit));
            if time_is_up.unwrap_or(seed - first + 1 == count) {
                break;
            }
        }
    });
}

/// The command that runs the current test with this seed alone.
pub fn replay_command(seed: u64) -> String {
    let test = std::thread::current().name().unwrap_or("whole_rule").to_owned();
    format!("KEELFS_SEED={seed} KEELFS_SECONDS=0 cargo test -p keelfs-tests --test system {test}")
}

/// From one byte to several MiB, and often close to 128 bytes or to a page.
pub fn some_length(rng: &mut Rng) -> usize {
    match rng.u32(..40) {
        0..8 => rng.usize(1..100),
        8..18 => rng.usize(126..=130),
        18..28 => rng.usize(4094..=4098),
        28..36 => rng.usize(100..24 * KIB),
        36..39 => rng.usize(100 * KIB..300 * KIB),
        _ => rng.usize(MIB - KIB..3 * MIB),
    }
}
