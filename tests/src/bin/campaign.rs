//! The crash campaign on the simulated disk. docs/faults.md says what it checks.

use std::process::ExitCode;
use std::time::Instant;

use clap::{Parser, ValueEnum};
use keelfs_tests::sim::{Campaign, Tally, Trouble, run};

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// Only power cuts and kills
    None,
    /// Calls that fail
    Errors,
    /// A disk that is too small
    Full,
    /// Writes that land in the wrong place
    Misdirect,
    /// A replica whose requests go wrong
    Replica,
    /// The same, and a disk that is too small
    #[value(alias = "fullwithreplica")]
    FullWithReplica,
    /// A replica, and a local size that is a fraction of the data
    Cold,
    /// The same, and a disk that is too small
    #[value(alias = "fullwithcold")]
    FullWithCold,
}

/// Crashes the engine at every step of a simulated disk, and checks what it recovers
#[derive(Parser)]
struct Arguments {
    /// How many crash states to check
    #[arg(long, default_value_t = 1_000_000)]
    states: u64,
    /// What else goes wrong
    #[arg(long, value_enum, default_value_t = Kind::None)]
    trouble: Kind,
    #[arg(long, default_value_t = 0)]
    first_seed: u64,
    /// [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    threads: Option<u16>,
    /// Run one seed, and print its operations (with RUST_LOG=trace, the disk's steps too)
    #[arg(long, value_name = "SEED")]
    replay: Option<u64>,
}

fn main() -> ExitCode {
    let Arguments { states, trouble, first_seed, threads, replay } = Arguments::parse();
    let trouble = match trouble {
        Kind::None => Trouble::None,
        Kind::Errors => Trouble::Errors,
        Kind::Full => Trouble::Full,
        Kind::Misdirect => Trouble::Misdirect,
        Kind::Replica => Trouble::Replica,
        Kind::FullWithReplica => Trouble::FullWithReplica,
        Kind::Cold => Trouble::Cold,
        Kind::FullWithCold => Trouble::FullWithCold,
    };
    if let Some(seed) = replay {
        let level = env_logger::Env::default().default_filter_or("debug");
        env_logger::Builder::from_env(level).format_timestamp(None).format_target(false).init();
        print!("{}", run(seed, trouble));
        return ExitCode::SUCCESS;
    }
    let mut campaign = Campaign { first_seed, ..Campaign::of(trouble, states) };
    campaign.threads = threads.map_or(campaign.threads, Into::into);
    let (started, mut reported) = (Instant::now(), 0);
    let result = campaign.run(|tally| {
        let checked = tally.get(Tally::STATES);
        if checked >= reported + 50_000 {
            reported = checked;
            eprintln!("{checked} crash states in {} s", started.elapsed().as_secs());
        }
    });
    match result {
        Ok(tally) => {
            println!("{tally}no failure in {} s", started.elapsed().as_secs());
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
