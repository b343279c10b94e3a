//! The commands that take a mistake back, or keep one from showing.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use keelfs_fs::engine::When;
use serde::{Deserialize, Serialize};

use super::{Mounted, replica, values};

#[derive(Args, Debug)]
pub struct HistoryArgs {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Delete all history of the path and below it, for good
    #[arg(long, conflicts_with = "json")]
    pub purge: bool,
    /// A file or a folder in a mount; it need not exist any more
    pub path: PathBuf,
}

#[derive(Args, Debug)]
pub struct UndoArgs {
    /// A snapshot's name, an LSN, or a time like 2026-12-25T14:00:00Z, 14:00 or "10m ago"
    #[arg(long, value_name = "WHEN", value_parser = OsStringValueParser::new().try_map(replica::when))]
    pub to: Option<When>,
    /// A file or a folder in a mount; it need not exist any more
    pub path: PathBuf,
}

#[derive(Args, Debug)]
pub struct RunArgs {
    /// A folder in a mount; it is created if absent
    pub folder: PathBuf,
    /// The program and its arguments. {}, {}/NAME and OPTION={} stand for the clone's path
    #[arg(last = true, required = true)]
    pub command: Vec<OsString>,
}

#[derive(Args, Debug)]
pub struct DiffArgs {
    /// Print a JSON line for each change
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub mounted: Mounted,
    /// The earlier snapshot
    pub from: OsString,
    /// The later one [default: the present]
    pub to: Option<OsString>,
}

#[derive(Args, Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScheduleChange {
    /// Keep the last snapshot of this many hours, or `off`
    #[arg(long, value_name = "N", value_parser = values::periods)]
    pub hourly: Option<u16>,
    /// The same for days, in UTC
    #[arg(long, value_name = "N", value_parser = values::periods)]
    pub daily: Option<u16>,
    /// The same for weeks, which begin on Monday
    #[arg(long, value_name = "N", value_parser = values::periods)]
    pub weekly: Option<u16>,
}
