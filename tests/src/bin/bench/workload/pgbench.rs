//! pgbench's TPC-B, with PostgreSQL's data folder on the target.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::postgres::Cluster;
use super::{Meter, Sample, Settings, make_durable};
use crate::program;
use crate::target::Instance;

const CLIENTS: usize = 4;
/// Each transaction updates one of this many rows, so with fewer than the clients they queue for a lock.
const SCALE: usize = 4;
const SECONDS: usize = 4;

pub fn transact(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let data = on.root.join("postgres");
    let mut cluster = Cluster::create(&data, &settings.host_folder)?;
    // A server's processor time is counted when it ends, so the tables are filled by one of their own.
    cluster.start()?;
    let scale = format!("--scale={}", SCALE / settings.divisor);
    program::run(cluster.command("pgbench").args(["--initialize", "--quiet", &scale]))?;
    cluster.stop_with_checkpoint()?;
    cluster.start()?;
    make_durable(on, &data)?;

    let mut pgbench = cluster.command("pgbench");
    pgbench.args(["--builtin=tpcb-like", "--protocol=simple", "--no-vacuum"]);
    pgbench
        .arg(format!("--client={CLIENTS}"))
        .arg(format!("--time={}", SECONDS / settings.divisor));
    let meter = Meter::start(on)?;
    let output = program::run(&mut pgbench)?;
    cluster.stop_at_once()?;
    let transactions = number_after("number of transactions actually processed: ", &output)?;
    ensure!(transactions > 0.0, "pgbench finished no transaction: {output}");
    let elapsed = Duration::try_from_secs_f64(transactions / number_after("tps = ", &output)?)?;
    meter.finish_in(transactions as usize, elapsed)
}

fn number_after(label: &str, output: &str) -> Result<f64> {
    output
        .lines()
        .find_map(|line| line.strip_prefix(label)?.split(' ').next()?.parse().ok())
        .with_context(|| format!("pgbench printed no {label:?}: {output}"))
}
