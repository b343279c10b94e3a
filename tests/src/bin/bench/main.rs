//! The benchmark: keelfs beside the host filesystem and the FUSE peers that are installed.
//!
//! `workload` says what is timed, `rounds` runs it on each `target`, and `report`, `chart` and `compare` show the
//! outcome. `scale` measures keelfs at sizes and durations that the peers are not put through, and its replica.

mod chart;
mod compare;
mod disk;
mod files;
mod image;
mod isolation;
mod program;
mod report;
mod rounds;
mod scale;
mod statistics;
mod target;
mod threads;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};

use crate::report::Report;
use crate::target::Lab;

#[derive(Parser)]
#[command(
    about = "Measure keelfs beside the host filesystem and other FUSE filesystems",
    after_help = "Example:\n  bench --quick --only durable-4k --targets host,keelfs"
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    rounds: rounds::Options,
    /// The keelfs program to measure [default: build the release binary]
    #[arg(long, global = true, value_name = "PATH")]
    keelfs: Option<PathBuf>,
    /// One more flag for `keelfs mount`, such as --mount-flag=--buffered-io; may be repeated
    #[arg(long, global = true, value_name = "FLAG", allow_hyphen_values = true)]
    mount_flag: Vec<String>,
    /// A folder on the disk to measure; the run works in a new folder inside it [default: target/bench]
    #[arg(long, global = true, value_name = "FOLDER")]
    folder: Option<PathBuf>,
    /// Where the JSON and the chart go [default: target/bench]
    #[arg(long, global = true, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Small sizes and short times: for tuning, not for figures
    #[arg(long, global = true)]
    quick: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Name the workloads
    List,
    /// Flag each ratio that fell between two saved runs; exit 1 if one did
    Compare { saved: PathBuf, new: PathBuf },
    /// Draw a saved run as SVG, on standard output
    Chart { saved: PathBuf },
    /// Measure keelfs with many files, under memory pressure and over time
    Scale(scale::Options),
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Whether all went well.
fn run(cli: Cli) -> Result<bool> {
    let scale = match &cli.command {
        Some(Command::List) => {
            workload::ALL
                .iter()
                .for_each(|workload| println!("{:<22} {}", workload.name, workload.title));
            return Ok(true);
        }
        Some(Command::Compare { saved, new }) => {
            return compare::print(&Report::load(saved)?, &Report::load(new)?);
        }
        Some(Command::Chart { saved }) => {
            print!("{}", chart::draw(&Report::load(saved)?));
            return Ok(true);
        }
        Some(Command::Scale(options)) => {
            ensure!(!cli.rounds.loop_images, "`bench scale` does not run on loop images");
            Some(options)
        }
        None => None,
    };
    let default_folder = isolation::workspace().join("target/bench");
    let Some(inside) = isolation::Inside::detect() else {
        return isolation::run_again_inside(cli.keelfs, &cli.folder.unwrap_or(default_folder));
    };
    keelfs_tests::raise_loopback()?;
    let out = cli.out.unwrap_or(default_folder);
    std::fs::create_dir_all(&out)?;
    let lab = Lab {
        folder: inside.folder,
        keelfs: inside.keelfs,
        other_keelfs: cli.rounds.other_keelfs.clone(),
        mount_flags: cli.mount_flag,
        loop_images: cli.rounds.loop_images,
    };
    match scale {
        Some(options) => scale::run(&lab, options, cli.quick, &out),
        None => rounds::run(&lab, &cli.rounds, cli.quick, &out),
    }
}
