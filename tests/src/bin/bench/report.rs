//! What a run found: its JSON form and its table.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::image::{Format, Image};
use crate::program;
use crate::statistics::{self, rounded};
use crate::target::Target;
use crate::workload::{Sample, Workload};

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub machine: Machine,
    /// Absent if the run was on the host's own filesystem.
    pub loop_images: Option<LoopImages>,
    pub quick: bool,
    pub rounds: usize,
    pub rows: Vec<Row>,
}

#[derive(Serialize, Deserialize)]
pub struct Machine {
    pub processor: String,
    pub cores: usize,
    pub kernel: String,
    pub filesystem: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LoopImages {
    DirectIo,
    BufferedIo,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub title: String,
    pub unit: String,
    /// The ratio to the host that keelfs aims at.
    pub goal: Option<f64>,
    /// Another way to mount keelfs, and the ratio to the host that it aims at.
    pub variant_goal: Option<(Target, f64)>,
    pub measurements: Vec<Measurement>,
    pub failures: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Measurement {
    pub target: Target,
    /// One for each round. More is better.
    pub rates: Vec<f64>,
    pub median: f64,
    pub spread: f64,
    /// The median processor time for each unit of the rate.
    pub processor_us: Option<f64>,
    /// From the end of the last write until the file is durable under its name, over all rounds.
    pub close_p50_ms: Option<f64>,
    pub close_p99_ms: Option<f64>,
}

impl Report {
    pub fn load(path: &Path) -> Result<Self> {
        let text =
            fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        serde_json::from_str(&text)
            .with_context(|| format!("{} is not a saved run", path.display()))
    }

    /// The machine, and the loop images if there were any.
    pub fn place(&self) -> String {
        let images = match self.loop_images {
            None => "",
            Some(LoopImages::DirectIo) => "; on loop images with direct I/O",
            Some(LoopImages::BufferedIo) => "; on loop images without direct I/O",
        };
        format!("{}{images}", self.machine)
    }

    /// The filesystem that the ratios are to.
    pub fn host_filesystem(&self) -> &str {
        if self.loop_images.is_some() { Format::Ext4.name() } else { &self.machine.filesystem }
    }

    pub fn print_heading(&self) {
        println!(
            "{}; {} round(s){}",
            self.place(),
            self.rounds,
            if self.quick { ", quick sizes" } else { "" }
        );
    }
}

impl LoopImages {
    /// Tries an image in `folder`, so that a machine that cannot mount one fails before the first row.
    pub fn describe(folder: &Path) -> Result<Self> {
        let folder = tempfile::tempdir_in(folder)?;
        let image = Image::new(folder.path(), Format::Ext4)?;
        Ok(if image.direct_io { Self::DirectIo } else { Self::BufferedIo })
    }
}

impl Machine {
    pub fn describe(folder: &Path) -> Result<Self> {
        let processors = fs::read_to_string("/proc/cpuinfo")?;
        let model =
            processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        let mounts = program::run(
            Command::new("findmnt").args(["-n", "-o", "FSTYPE", "--target"]).arg(folder),
        )?;
        Ok(Self {
            processor: model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).to_owned(),
            cores: std::thread::available_parallelism()?.get(),
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease")?.trim().to_owned(),
            filesystem: mounts.lines().last().unwrap_or("unknown").to_owned(),
        })
    }
}

impl std::fmt::Display for Machine {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "{} cores of {}, Linux {}, {}",
            self.cores, self.processor, self.kernel, self.filesystem
        )
    }
}

impl Measurement {
    pub fn new(target: Target, samples: Vec<Sample>) -> Self {
        let rates: Vec<_> = samples.iter().map(|sample| sample.rate).collect();
        let processor_us: Vec<_> = samples.iter().map(|sample| sample.processor_us).collect();
        let mut closes: Vec<_> = samples.into_iter().flat_map(|sample| sample.closes).collect();
        let mut close_ms =
            |percent| (!closes.is_empty()).then(|| statistics::percentile_ms(&mut closes, percent));
        let (median, spread) = (statistics::median(&rates), statistics::spread(&rates));
        Self {
            target,
            rates,
            median,
            spread,
            processor_us: Some(statistics::median(&processor_us)),
            close_p50_ms: close_ms(50),
            close_p99_ms: close_ms(99),
        }
    }
}

impl Row {
    pub fn new(workload: &Workload) -> Self {
        Self {
            name: workload.name.to_owned(),
            title: workload.title.to_owned(),
            unit: workload.unit.to_owned(),
            goal: workload.goal,
            variant_goal: workload.variant.zip(workload.variant_goal),
            measurements: Vec::new(),
            failures: Vec::new(),
        }
    }

    fn median(&self, target: Target) -> Option<f64> {
        Some(self.measurements.iter().find(|measurement| measurement.target == target)?.median)
    }

    pub fn ratio(&self, target: Target, to: Target) -> Option<f64> {
        Some(self.median(target)? / self.median(to)?)
    }

    pub fn best_peer(&self) -> Option<Target> {
        let peers = self
            .measurements
            .iter()
            .filter(|measurement| Target::FUSE_PEERS.contains(&measurement.target));
        Some(peers.max_by(|a, b| a.median.total_cmp(&b.median))?.target)
    }

    pub fn print(&self) {
        println!("\n{}: {}", self.name, self.title);
        println!(
            "  {:<17}{:>14}{:>8}{:>9}{:>13}{:>15}{:>9}",
            "", self.unit, "spread", "to host", "CPU µs each", "close p50 ms", "p99 ms"
        );
        let or_dash = |value: Option<f64>| value.map_or_else(|| "-".to_owned(), rounded);
        for measurement in &self.measurements {
            println!(
                "  {:<17}{:>14}{:>7.0}%{:>9}{:>13}{:>15}{:>9}",
                measurement.target.name(),
                rounded(measurement.median),
                measurement.spread * 100.0,
                or_dash(self.ratio(measurement.target, Target::Host)),
                or_dash(measurement.processor_us),
                or_dash(measurement.close_p50_ms),
                or_dash(measurement.close_p99_ms),
            );
        }
        let goal = self.goal.map(|goal| (Target::Keelfs, goal));
        for (target, goal) in goal.into_iter().chain(self.variant_goal) {
            if let Some(ratio) = self.ratio(target, Target::Host) {
                let verdict = if ratio >= goal { "met" } else { "MISSED" };
                println!("  the goal of {goal} times the host is {verdict} by {}", target.name());
            }
        }
        let pairs = [
            (Target::Keelfs, self.best_peer()),
            (Target::Keelfs, Some(Target::Btrfs)),
            (Target::KeelfsEncrypted, Some(Target::Gocryptfs)),
            (Target::Keelfs, Some(Target::KeelfsNoPoll)),
            (Target::Keelfs, Some(Target::KeelfsOther)),
        ];
        for (target, other) in
            pairs.into_iter().filter_map(|(target, other)| Some((target, other?)))
        {
            if let Some(ratio) = self.ratio(target, other) {
                println!("  {} runs at {} times {}", target.name(), rounded(ratio), other.name());
            }
        }
        self.failures.iter().for_each(|failure| println!("  FAILED on {failure}"));
    }
}
