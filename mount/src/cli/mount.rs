//! The two ways to ask for a mount: `keelfs mount`, and the form in which mount(8) calls.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, ValueEnum};
use keelfs_fs::engine::Address;

use super::values::Limit;
use super::{example, replica, values};

#[derive(Args, Debug)]
pub struct MountArgs {
    /// The folder that holds the data
    pub store: PathBuf,
    /// The empty folder in which the files appear
    #[arg(value_name = "MOUNTPOINT")]
    pub mount_point: PathBuf,
    #[command(flatten)]
    pub flags: MountFlags,
    /// Mount options, separated by commas: the usual ones (ro, noatime, noexec, ...), and every
    /// flag above without its dashes (durability=sync)
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<OsString>,
}

#[derive(Args, Debug, Default, PartialEq)]
pub struct MountFlags {
    /// Stay in the foreground and log to standard error
    #[arg(long, short)]
    pub foreground: bool,
    /// Let other users in, as far as the files' permissions allow
    #[arg(long)]
    pub allow_other: bool,
    /// Write nothing at all to the store
    #[arg(long)]
    pub read_only: bool,
    /// Which calls wait for the disk [default: close]
    #[arg(long, value_name = "MODE", ignore_case = true)]
    pub durability: Option<Durability>,
    /// When checksums are first checked [default: mount]
    #[arg(long, value_name = "WHEN", ignore_case = true)]
    pub verify: Option<Verify>,
    /// Refuse a log with a torn tail instead of cutting it
    #[arg(long)]
    pub strict: bool,
    /// Memory for data that is not yet on disk, like 200M or 1.5GiB
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub memory: Option<u64>,
    /// The most memory for names, attributes and extents; beyond it, changes get ENOSPC [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub catalog_memory: Option<u64>,
    /// What a mount does with a damaged file; the store remembers it [default: drop]
    #[arg(long, value_name = "WHAT", ignore_case = true)]
    pub on_damage: Option<OnDamage>,
    /// Hide a file until its writer closes it, and discard a killed writer's work
    #[arg(long, value_name = "WHEN", ignore_case = true)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "on")]
    pub whole_files: Option<WholeFiles>,
    /// Create the store as a cache that evicts to stay within SIZE, or resize such a store
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub cache: Option<u64>,
    /// In a cache, evict each folder this far below the top as one, or `off`; the store remembers it
    #[arg(long, value_name = "N", value_parser = values::depth)]
    pub entry_depth: Option<Limit<NonZero<u8>>>,
    /// Keep each version that is rewritten, deleted or replaced for this long, or `off`; the store remembers it
    #[arg(long, value_name = "DURATION", value_parser = values::duration_or_off)]
    pub history: Option<Limit<Duration>>,
    /// The most that history holds, or `off`; the store remembers it [default: a quarter of the disk]
    #[arg(long, value_name = "SIZE", value_parser = values::size_or_off)]
    pub history_size: Option<Limit<u64>>,
    /// Keep a copy at s3://BUCKET/PREFIX or file:///FOLDER, or `off`; the store remembers it
    #[arg(long, value_name = "URL", value_parser = replica::Unquoted(replica::url_or_off))]
    pub replica: Option<Limit<Address>>,
    /// How long the replica keeps past states, or `off`; the store remembers it [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = values::duration_or_off)]
    pub keep: Option<Limit<Duration>>,
    /// Keep only this much data on the disk and the rest in the replica, or `off`; the store remembers it
    #[arg(long, value_name = "SIZE", value_parser = values::size_or_off)]
    pub local_size: Option<Limit<u64>>,
    /// Show another store's replica, read-only, with STORE as its cache, or `off`; STORE remembers it
    #[arg(long, value_name = "URL", value_parser = replica::Unquoted(replica::url_or_off))]
    pub follow: Option<Limit<Address>>,
    /// Compress data on the disk and in the replica; the store remembers it
    #[arg(long, value_name = "HOW", ignore_case = true)]
    pub compress: Option<Compress>,
    /// The store's key: 32 bytes, raw or in hex. A store created with a key is encrypted
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// How much of the log to keep for `keelfs watch`
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub feed_size: Option<u64>,
    /// Do not use O_DIRECT on the store
    #[arg(long)]
    pub buffered_io: bool,
    /// Sleep between requests even while a core is free: slower for a program that works alone
    #[arg(long)]
    pub no_poll: bool,
    /// Serve Prometheus metrics over HTTP. A port alone means 127.0.0.1
    #[arg(long, value_name = "ADDRESS", value_parser = values::address)]
    pub metrics_listen: Option<SocketAddr>,
    /// Log to this file instead of the usual place, which `keelfs status` names
    #[arg(long, value_name = "FILE")]
    pub log_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Durability {
    /// close waits, and so do mkdir, rename, unlink and the like
    Sync,
    /// close waits; other changes are durable within 100 ms
    Close,
    /// Only fsync waits; the rest is durable within about a second
    Async,
    /// close and fsync wait until the replica has the change too
    Replica,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Verify {
    /// Read all live data before serving
    Mount,
    /// Check presence and length now, and checksums at each read
    Read,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum WholeFiles {
    /// For this mount, as the flag alone
    On,
    /// From now on: the store remembers it
    Always,
    /// Ends `always`
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum OnDamage {
    /// Move it to the quarantine
    Drop,
    /// Leave it; its bad blocks give EIO until they are overwritten
    Keep,
    /// Do not mount
    Refuse,
    /// Back to the default
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Compress {
    /// New data, behind the close; `keelfs vacuum` does the old
    Zstd,
    /// No more; what is compressed stays so
    Off,
}

/// Mount a store as mount(8) asks for it. The store is created only with `-o create`
#[derive(Parser, Debug)]
#[command(name = "keelfs", version)]
#[command(after_help = example("mount -t fuse.keelfs /srv/store /mnt/data -o allow_other"))]
pub struct HelperArgs {
    /// The folder that holds the data
    pub store: PathBuf,
    /// The empty folder in which the files appear
    #[arg(value_name = "MOUNTPOINT")]
    pub mount_point: PathBuf,
    /// Mount options, separated by commas; see `keelfs mount --help`
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<OsString>,
    /// Pass over unknown options
    #[arg(short = 's')]
    pub sloppy: bool,
    /// Check the options and mount nothing
    #[arg(short = 'f')]
    pub fake: bool,
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    _verbose: bool,
    #[arg(short = 't', hide = true)]
    _type: Option<OsString>,
}
