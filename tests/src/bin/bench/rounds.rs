//! Runs each workload on each target in turn, round after round, so that a drifting disk treats all alike.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::report::{LoopImages, Machine, Measurement, Report, Row};
use crate::target::{Instance, Lab, Target};
use crate::workload::{self, Sample, Settings, Workload};
use crate::{chart, compare, disk, program};

#[derive(clap::Args)]
pub struct Options {
    /// The workloads to run, by name or by the first words of it (`durable`, `kv-put`); see `bench list`
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    only: Vec<String>,
    /// The filesystems to run on [default: the host, keelfs, and the peers that are installed]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    targets: Vec<Target>,
    /// Put each filesystem on a new loop image, with ext4 as the host, and add btrfs to the default targets; needs root
    #[arg(long)]
    pub loop_images: bool,
    /// How often each workload runs on each target [default: 5, or 1 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// A second keelfs program to run beside the first, to judge a change
    #[arg(long, value_name = "PATH")]
    pub other_keelfs: Option<PathBuf>,
    /// The source tree that the real work uses, up to its first 5,000 files
    #[arg(long, default_value = "/usr/include", value_name = "FOLDER")]
    source_tree: PathBuf,
    /// Afterwards flag each ratio that fell against this saved run, and exit 1 if one did
    #[arg(long, value_name = "JSON")]
    compare: Option<PathBuf>,
}

/// Returns whether every run finished and no ratio fell.
pub fn run(lab: &Lab, options: &Options, quick: bool, out: &Path) -> Result<bool> {
    let workloads = select(&options.only)?;
    ensure!(
        options.loop_images || !options.targets.contains(&Target::Btrfs),
        "btrfs needs --loop-images, which puts the other targets on loop images too"
    );
    let saved = options.compare.as_deref().map(Report::load).transpose()?;
    let rounds = options.rounds.unwrap_or(if quick { 1 } else { 5 }).into();
    let settings = Settings::new(quick, &options.source_tree, &lab.folder);
    let machine = Machine::describe(&lab.folder)?;
    let loop_images = lab.loop_images.then(|| LoopImages::describe(&lab.folder)).transpose()?;
    let mut report = Report { machine, loop_images, quick, rounds, rows: Vec::new() };
    report.print_heading();
    for peer in Target::FUSE_PEERS.map(Target::name) {
        if options.targets.is_empty() && !program::is_installed(&peer) {
            println!("{peer} is not installed and is left out");
        }
    }
    for workload in workloads {
        let row = measure(lab, workload, &targets_for(workload, options), rounds, &settings);
        row.print();
        report.rows.push(row);
    }

    let (json, svg) = (out.join("results.json"), out.join("results.svg"));
    fs::write(&json, serde_json::to_string_pretty(&report)? + "\n")?;
    fs::write(&svg, chart::draw(&report))?;
    println!("\nwrote {} and {}", json.display(), svg.display());
    let none_fell = saved.map_or(Ok(true), |saved| compare::print(&saved, &report))?;
    Ok(none_fell && report.rows.iter().all(|row| row.failures.is_empty()))
}

fn select(names: &[String]) -> Result<Vec<&'static Workload>> {
    let matches =
        |workload: &Workload, name| format!("{}-", workload.name).starts_with(&format!("{name}-"));
    for name in names {
        let known = workload::ALL.iter().any(|workload| matches(workload, name));
        ensure!(known, "there is no workload {name:?}; `bench list` names them");
    }
    let wanted =
        |workload: &&Workload| names.is_empty() || names.iter().any(|name| matches(workload, name));
    Ok(workload::ALL.iter().filter(wanted).collect())
}

fn targets_for(workload: &Workload, options: &Options) -> Vec<Target> {
    let mut targets = options.targets.clone();
    if targets.is_empty() {
        targets.extend([Target::Host, Target::Keelfs]);
        targets.extend(workload.variant);
        targets.extend(options.loop_images.then_some(Target::Btrfs));
        targets.extend(
            Target::FUSE_PEERS.into_iter().filter(|peer| program::is_installed(peer.name())),
        );
    }
    if options.other_keelfs.is_some() && !targets.contains(&Target::KeelfsOther) {
        targets.push(Target::KeelfsOther);
    }
    targets
}

/// A target that fails is reported and leaves the row; the others go on.
fn measure(
    lab: &Lab,
    workload: &Workload,
    targets: &[Target],
    rounds: usize,
    settings: &Settings,
) -> Row {
    let mut outcomes: Vec<Result<Vec<Sample>>> = targets.iter().map(|_| Ok(Vec::new())).collect();
    for round in 0..rounds {
        // The order rotates, so that no target always runs in another's wake.
        for index in (0..targets.len()).map(|turn| (turn + round) % targets.len()) {
            let Ok(samples) = &mut outcomes[index] else { continue };
            match run_once(lab, workload, targets[index], settings) {
                Ok(sample) => samples.push(sample),
                Err(error) => outcomes[index] = Err(error),
            }
        }
    }
    let mut row = Row::new(workload);
    for (&target, outcome) in targets.iter().zip(outcomes) {
        match outcome {
            Ok(samples) => row.measurements.push(Measurement::new(target, samples)),
            Err(error) => row.failures.push(format!("{}: {error:#}", target.name())),
        }
    }
    row
}

fn run_once(lab: &Lab, workload: &Workload, target: Target, settings: &Settings) -> Result<Sample> {
    let flags = if target.is_keelfs() { workload.keelfs_flags } else { &[] };
    let mut instance = Instance::mounted(lab, target, flags)?;
    // The freeing of the last run's space must not be paid for by this one.
    disk::settle(&lab.folder)?;
    let sample = (workload.run)(&mut instance, settings)?;
    instance.retire()?;
    Ok(sample)
}
