//! keelfs with many files, little memory, much time or a replica. Each check prints its figures beside their goals.

mod buckets;
mod churn;
mod cold;
mod compression;
mod daemon;
mod history;
mod interference;
mod long_changes;
mod many_files;
mod memory;
mod mounting;
mod population;
mod relay;
mod replica;
mod s3_peers;
mod snapshots;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;

use self::population::Template;
use crate::report::Machine;
use crate::statistics::rounded;
use crate::target::Lab;

#[derive(clap::Args)]
pub struct Options {
    /// The checks to run [default: all]
    #[arg(value_delimiter = ',')]
    checks: Vec<Check>,
    /// Small files in the store [default: 1000000, or 20000 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1000..))]
    files: Option<u32>,
    /// How many times that number `spread` and `flat` go on to; 1 measures only the first size
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    growth: u16,
    /// How long `churn` and `replica-churn` go on, in seconds [default: 1800, or 10 with --quick]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..))]
    duration: Option<u64>,
    /// Data files for `descriptors`, of at least 256 KiB each [default: 200000, or 1500 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    data_files: Option<u32>,
}

#[derive(Clone, Copy, Debug, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Check {
    /// Memory, and rates of create, lookup and unlink, with a thousand files to a folder
    Spread,
    /// The same with all files in one folder
    Flat,
    /// Time to mount small files and large ones
    Mount,
    /// Many data files under a limit of 1,024 descriptors
    Descriptors,
    /// Small closes during a checkpoint, a collection and the writing of a 10 GiB file
    Interference,
    /// The slowest small close during a clone, a rollback, a sweep and the fsync of a million extents
    LongChanges,
    /// 64 writers on a slow disk, and 10,000 open files, against --memory
    Pressure,
    /// Memory, processor time and disk of a new store that nothing uses
    Idle,
    /// Memory, log and disk under overwrites and deletes
    Churn,
    /// Reading a 1 GiB file after a million random overwrites
    Fragmentation,
    /// Puts into a full cache
    Eviction,
    /// Time to take a snapshot, and the cost of a hundred
    Snapshots,
    /// Closes and `rm -rf` with history against none, and the time of an undo and a run
    History,
    /// Time to name ten changes since a snapshot
    Diff,
    /// Time to delete a bucket of many objects
    Bucket,
    /// Local closes with a replica on MinIO, its lag, and its requests
    ReplicaCloses,
    /// Closes that wait for the replica, beside rclone mount and s3fs
    ReplicaSafeCloses,
    /// The first upload and the restore of large files, beside the server's raw rate and restic
    ReplicaLargeFiles,
    /// The restore of many small files, beside restic
    ReplicaSmallFiles,
    /// The replica's size under overwrites, with a short --keep
    ReplicaChurn,
    /// A cold read of a large file from MinIO, beside its raw rate, rclone mount and s3fs
    ColdStream,
    /// The same for small files
    ColdTree,
    /// Reads of local data and closes, with a local size against none
    LocalSize,
    /// Ten times the local size, written and read back
    TenTimes,
    /// The time until a follower has a closed file
    Follower,
    /// A lazy restore of many small files and 10 GiB
    Lazy,
    /// Sizes and speeds under --compress zstd; btrfs beside it needs root
    Compression,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize)]
struct Figure {
    check: Check,
    what: String,
    value: f64,
    unit: &'static str,
    goal: Option<Goal>,
}

/// The sizes of this run, and the figures so far.
struct Run<'a> {
    lab: &'a Lab,
    quick: bool,
    files: usize,
    template: Template<'a>,
    check: Check,
    figures: Vec<Figure>,
}

impl Run<'_> {
    fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    fn note(&mut self, what: impl Into<String>, value: f64, unit: &'static str) {
        self.record(what.into(), value, unit, None);
    }

    fn judge(&mut self, what: impl Into<String>, value: f64, unit: &'static str, goal: Goal) {
        self.record(what.into(), value, unit, Some(goal));
    }

    fn record(&mut self, what: String, value: f64, unit: &'static str, goal: Option<Goal>) {
        let verdict = |met| if met { "met" } else { "MISSED" };
        let judgement = match goal {
            Some(Goal::AtLeast(least)) => format!("at least {least}: {}", verdict(value >= least)),
            Some(Goal::AtMost(most)) => format!("at most {most}: {}", verdict(value <= most)),
            None => String::new(),
        };
        println!(
            "{}",
            format!("  {what:<68}{:>10} {unit:<8}{judgement}", rounded(value)).trim_end()
        );
        self.figures.push(Figure { check: self.check, what, value, unit, goal });
    }
}

/// Returns whether every check ran to its end.
pub fn run(lab: &Lab, options: &Options, quick: bool, out: &Path) -> Result<bool> {
    let checks = if options.checks.is_empty() { Check::value_variants() } else { &options.checks };
    let files = options.files.unwrap_or(if quick { 20_000 } else { 1_000_000 }) as usize;
    let template = Template::new(lab, files);
    let mut run = Run { lab, quick, files, template, check: checks[0], figures: Vec::new() };
    let (machine, json) = (Machine::describe(&lab.folder)?, out.join("scale.json"));
    let mut failures = Vec::new();
    println!("{machine}");
    for &check in checks {
        println!("\n{check:?}");
        run.check = check;
        if let Err(error) = run_check(&mut run, options) {
            println!("  FAILED: {error:#}");
            failures.push(format!("{check:?}: {error:#}"));
        }
        // Saved after each check, since the whole takes hours and may be interrupted.
        let saved = serde_json::json!({
            "machine": machine, "quick": quick, "files": files, "figures": run.figures, "failures": failures
        });
        std::fs::write(&json, format!("{saved:#}\n"))?;
    }
    println!("\nwrote {}", json.display());
    Ok(failures.is_empty())
}

fn run_check(run: &mut Run, options: &Options) -> Result<()> {
    let duration = Duration::from_secs(options.duration.unwrap_or(run.size(1800, 10)));
    match run.check {
        Check::Spread => {
            many_files::measure(run, population::Layout::Spread, options.growth.into())
        }
        Check::Flat => many_files::measure(run, population::Layout::Flat, options.growth.into()),
        Check::Mount => mounting::small_files(run).and_then(|()| mounting::large_files(run)),
        Check::Descriptors => mounting::descriptors(
            run,
            options.data_files.unwrap_or(run.size(200_000, 1500)) as usize,
        ),
        Check::Interference => interference::measure(run),
        Check::LongChanges => long_changes::measure(run),
        Check::Pressure => memory::slow_disk(run).and_then(|()| memory::open_files(run)),
        Check::Idle => memory::idle(run),
        Check::Churn => churn::overwrite_and_delete(run, duration),
        Check::Fragmentation => churn::fragmentation(run),
        Check::Eviction => churn::eviction(run),
        Check::Snapshots => snapshots::measure(run),
        Check::History => history::cost(run),
        Check::Diff => history::diff(run),
        Check::Bucket => buckets::delete(run),
        Check::ReplicaCloses => replica::closes(run).and_then(|()| replica::lag_and_requests(run)),
        Check::ReplicaSafeCloses => replica::safe_closes(run),
        Check::ReplicaLargeFiles => replica::large_files(run),
        Check::ReplicaSmallFiles => replica::small_files(run),
        Check::ReplicaChurn => replica::churn(run, duration),
        Check::ColdStream => cold::stream(run),
        Check::ColdTree => cold::tree(run),
        Check::LocalSize => cold::warm(run),
        Check::TenTimes => cold::ten_times(run),
        Check::Follower => cold::follower(run),
        Check::Lazy => cold::lazy_start(run),
        Check::Compression => compression::speeds(run).and_then(|()| compression::sizes(run)),
    }
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / crate::files::MIB as f64
}
