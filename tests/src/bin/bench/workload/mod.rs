//! The table of workloads. Each gets a new, empty filesystem, prepares it off the clock, and returns a rate.

mod build;
mod kv_cache;
mod large_file;
mod meter;
mod pgbench;
mod postgres;
mod real_work;
mod small_files;
mod sqlite;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use self::kv_cache::Style;
use self::meter::Meter;
use self::real_work::SourceTree;
use self::sqlite::Mode;
use crate::files::{BLOCK, MIB};
use crate::target::{Instance, Target};
use crate::{disk, threads};

pub struct Workload {
    pub name: &'static str,
    pub title: &'static str,
    pub unit: &'static str,
    /// The ratio to the host that keelfs aims at.
    pub goal: Option<f64>,
    /// Another way to mount keelfs that is worth showing for this workload.
    pub variant: Option<Target>,
    /// The ratio to the host that the variant aims at.
    pub variant_goal: Option<f64>,
    pub keelfs_flags: &'static [&'static str],
    pub run: Run,
}

type Run = fn(&mut Instance, &Settings) -> Result<Sample>;

#[derive(Default)]
pub struct Sample {
    pub rate: f64,
    /// For each of the units that the rate counts.
    pub processor_us: f64,
    pub closes: Vec<Duration>,
}

pub struct Settings {
    /// How long a workload that repeats one step goes on.
    time: Duration,
    /// What a workload of fixed size divides that size by.
    divisor: usize,
    source_tree: SourceTree,
    /// For what a workload keeps off the target.
    host_folder: PathBuf,
}

impl Settings {
    pub fn new(quick: bool, source_tree: &Path, folder: &Path) -> Self {
        let (time, divisor) =
            if quick { (Duration::from_millis(500), 4) } else { (Duration::from_secs(2), 1) };
        let source_tree = SourceTree::new(source_tree, folder, 5000 / divisor);
        Self { time, divisor, source_tree, host_folder: folder.to_owned() }
    }

    /// Runs `pass` once off the clock, and then for the set time. Each pass does so many `units` of work.
    fn repeat_warm(
        &self,
        on: &Instance,
        units: usize,
        pass: impl Fn() -> Result<()>,
    ) -> Result<Sample> {
        pass()?;
        disk::settle(&on.backing)?;
        let meter = Meter::start(on)?;
        let passes = threads::repeat_for(self.time, |_| pass())?;
        meter.finish(passes.len() * units)
    }

    /// Fills and frees as much of the page cache as a bulk write will. On a virtual machine that hands
    /// free memory back to its hypervisor, the host would otherwise pay for fetching it again.
    fn warm_memory(&self, on: &Instance) -> Result<()> {
        let (mut scratch, piece) = (tempfile::tempfile_in(&on.backing)?, vec![1; MIB]);
        Ok((0..1536 / self.divisor).try_for_each(|_| scratch.write_all(&piece))?)
    }
}

fn make_durable(on: &Instance, tree: &Path) -> Result<()> {
    // syncfs does not reach a FUSE daemon, but fsync of a folder does.
    File::open(tree)?.sync_all()?;
    Ok(disk::settle(&on.backing)?)
}

impl Workload {
    const fn new(name: &'static str, title: &'static str, unit: &'static str, run: Run) -> Self {
        Self {
            name,
            title,
            unit,
            goal: None,
            variant: None,
            variant_goal: None,
            keelfs_flags: &[],
            run,
        }
    }

    const fn goal(self, goal: f64) -> Self {
        Self { goal: Some(goal), ..self }
    }

    const fn also_on(self, variant: Target) -> Self {
        Self { variant: Some(variant), ..self }
    }

    const fn variant_goal(self, goal: f64) -> Self {
        assert!(self.variant.is_some(), "`also_on` must name the variant first");
        Self { variant_goal: Some(goal), ..self }
    }

    /// On keelfs the store is a cache, too large for anything to be evicted.
    const fn cache(name: &'static str, title: &'static str, run: Run) -> Self {
        Self { keelfs_flags: &["--cache", "16GiB"], ..Self::new(name, title, "MiB/s", run) }
    }
}

pub static ALL: &[Workload] = &[
    Workload::new("durable-4k-1", "durable 4 KiB files, 1 writer", "files/s", |on, settings| {
        small_files::durable(on, settings, BLOCK, 1)
    })
    .goal(1.6),
    Workload::new("durable-4k-16", "durable 4 KiB files, 16 writers", "files/s", |on, settings| {
        small_files::durable(on, settings, BLOCK, 16)
    })
    .goal(3.0),
    Workload::new("durable-2m-8", "durable 2 MiB files, 8 writers", "files/s", |on, settings| {
        settings.warm_memory(on)?;
        small_files::durable(on, settings, 2 * MIB, 8)
    })
    .goal(1.67),
    Workload::new(
        "stream-write",
        "one 512 MiB file in 1 MiB writes, synced at the end",
        "MiB/s",
        large_file::write,
    )
    .goal(0.9)
    .also_on(Target::KeelfsEncrypted),
    Workload::new("stream-read", "one 512 MiB file read cold", "MiB/s", large_file::read_cold)
        .goal(0.8)
        .also_on(Target::KeelfsEncrypted),
    Workload::new("warm-read", "warm 4 KiB random reads", "reads/s", large_file::read_warm)
        .goal(0.9),
    Workload::new(
        "cold-small",
        "cold open, read, close of 4 KiB files, 2 readers",
        "files/s",
        small_files::read_cold,
    )
    .goal(0.8),
    Workload::new("warm-stat", "warm stat", "calls/s", small_files::stat_warm).goal(0.8),
    Workload::new(
        "overwrite",
        "4 KiB overwrite and fdatasync in a large file",
        "syncs/s",
        large_file::overwrite,
    )
    .goal(0.45),
    Workload::new("untar", "untar a source tree, then sync the disk", "files/s", real_work::untar)
        .goal(0.12)
        .also_on(Target::KeelfsAsync)
        .variant_goal(0.25),
    Workload::new("git-status", "git status in that tree", "runs/s", real_work::git_status)
        .goal(0.85),
    Workload::new(
        "git-clone",
        "git clone of that tree from the host",
        "files/s",
        real_work::git_clone,
    ),
    Workload::new("find", "warm find in that tree", "runs/s", real_work::find).goal(0.9),
    Workload::new("grep", "warm grep -r in that tree", "runs/s", real_work::grep).goal(0.33),
    Workload::new(
        "cold-tree",
        "cold read of that tree in the order of writing, 1 reader",
        "files/s",
        real_work::read_cold,
    ),
    Workload::new("rm-rf", "rm -rf of that tree", "files/s", real_work::remove),
    Workload::new("build", "parallel C build, two jobs to a core", "sources/s", build::make)
        .also_on(Target::KeelfsNoPoll),
    Workload::new(
        "sqlite-journal",
        "SQLite, a transaction for each insert, rollback journal",
        "inserts/s",
        |on, settings| sqlite::in_root(on, settings, Mode::Journal),
    )
    .goal(0.55),
    Workload::new(
        "sqlite-wal",
        "SQLite, a transaction for each insert, WAL",
        "inserts/s",
        |on, settings| sqlite::in_root(on, settings, Mode::Wal),
    )
    .goal(0.7),
    Workload::new(
        "sqlite-bucket-journal",
        "SQLite in a bucket, rollback journal",
        "inserts/s",
        |on, settings| sqlite::in_bucket(on, settings, Mode::Journal),
    ),
    Workload::new("sqlite-bucket-wal", "SQLite in a bucket, WAL", "inserts/s", |on, settings| {
        sqlite::in_bucket(on, settings, Mode::Wal)
    }),
    Workload {
        keelfs_flags: &["--on-damage", "keep"],
        ..Workload::new(
            "pgbench",
            "PostgreSQL, pgbench's TPC-B, 4 clients",
            "transactions/s",
            pgbench::transact,
        )
    },
    Workload {
        unit: "files/s",
        ..Workload::cache(
            "cache-hit",
            "warm open, read, close of 4 KiB files in a cache",
            small_files::read_warm,
        )
    },
    Workload::cache("kv-put-2m-name", "KV cache, 2 MiB puts to the final name", |on, settings| {
        kv_cache::put(on, settings, 2 * MIB, Style::FinalName)
    }),
    Workload::cache(
        "kv-put-2m-rename",
        "KV cache, 2 MiB puts by O_DIRECT and rename",
        |on, settings| kv_cache::put(on, settings, 2 * MIB, Style::DirectThenRename),
    ),
    Workload::cache(
        "kv-put-32m-name",
        "KV cache, 32 MiB puts to the final name",
        |on, settings| kv_cache::put(on, settings, 32 * MIB, Style::FinalName),
    ),
    Workload::cache(
        "kv-put-32m-rename",
        "KV cache, 32 MiB puts by O_DIRECT and rename",
        |on, settings| kv_cache::put(on, settings, 32 * MIB, Style::DirectThenRename),
    ),
    Workload::cache("kv-get-2m", "KV cache, cold 2 MiB gets", |on, settings| {
        kv_cache::get(on, settings, 2 * MIB)
    }),
    Workload::cache("kv-get-32m", "KV cache, cold 32 MiB gets", |on, settings| {
        kv_cache::get(on, settings, 32 * MIB)
    }),
];
