//! SQLite, with a transaction for each insert.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Meter, Sample, Settings};
use crate::program;
use crate::target::Instance;

#[derive(Clone, Copy)]
pub enum Mode {
    Journal,
    Wal,
}

pub fn in_root(on: &Instance, settings: &Settings, mode: Mode) -> Result<Sample> {
    insert(on, settings, &on.root, mode)
}

/// A target that has no buckets gets a plain folder.
pub fn in_bucket(on: &mut Instance, settings: &Settings, mode: Mode) -> Result<Sample> {
    const NAME: &str = "bucket";
    if on.target.is_keelfs() {
        on.keelfs(&["bucket", "create", "--policy", "keep"], &[NAME])?;
        // The daemon keeps the fcntl locks only if a bucket exists when the mount starts.
        on.unmount()?;
        on.mount()?;
    } else {
        fs::create_dir(on.root.join(NAME))?;
    }
    insert(on, settings, &on.root.join(NAME), mode)
}

fn insert(on: &Instance, settings: &Settings, folder: &Path, mode: Mode) -> Result<Sample> {
    let (journal_mode, inserts) = match mode {
        Mode::Journal => ("delete", 400 / settings.divisor),
        Mode::Wal => ("wal", 2000 / settings.divisor),
    };
    let script = tempfile::NamedTempFile::new()?;
    let set_up = format!(
        "pragma journal_mode = {journal_mode}; pragma synchronous = full; create table t(value);\n"
    );
    fs::write(
        &script,
        set_up
            + &"insert into t values (randomblob(200));\n".repeat(inserts)
            + "select count(*) from t;",
    )?;
    let meter = Meter::start(on)?;
    let output = program::run(
        Command::new("sqlite3").arg("-bail").arg(folder.join("bench.db")).stdin(script.reopen()?),
    )?;
    let sample = meter.finish(inserts)?;
    let rows: usize = output.lines().last().context("sqlite3 printed nothing")?.parse()?;
    ensure!(output.starts_with(journal_mode) && rows == inserts, "sqlite3 answered {output:?}");
    Ok(sample)
}
