//! The command line. Its comments are the text of `--help` and of the man pages.

pub mod mount;
pub mod options;
pub mod replica;
pub mod undo;
pub mod values;

use std::ffi::OsString;
use std::num::NonZero;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use serde::{Deserialize, Serialize};

use mount::{HelperArgs, MountArgs};
use replica::{ReplicaCommand, RestoreArgs};
use undo::{DiffArgs, HistoryArgs, RunArgs, ScheduleChange, UndoArgs};
use values::{Limit, Owner};

const DAMAGED: &str = ", 3 damage was found";
const SKIPPED: &str = ", 3 part of the quarantine could not be copied";
const UNREADABLE: &str = ", 3 part of the quarantine could not be read";
const BROKEN: &str = ", 3 a file was not as promised";
const PASSED_ON: &str = ", or else the command's own";
const BEHIND: &str = ", 5 the replica lacks the last changes";
const EXPIRED: &str = ", 4 the log no longer reaches back to that LSN";

fn example(lines: &str) -> String {
    example_with_codes(lines, "")
}

fn example_with_codes(lines: &str, codes: &str) -> String {
    let lines = lines.replace('\n', "\n  ");
    format!("Example:\n  {lines}\n\nExit codes:\n  0 done, 1 failed, 2 bad usage{codes}")
}

/// A crash-consistent filesystem: when close returns, the file is on disk, whole
#[derive(Parser, Debug)]
#[command(name = "keelfs", version)]
#[command(after_help = example_with_codes(
    "keelfs mount store files\ncp -a ~/project files/\nkeelfs unmount files",
    &format!("{DAMAGED},\n {},\n {}", &EXPIRED[1..], &BEHIND[1..]),
))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand, Debug)]
pub enum Command {
    /// Mount a store, creating it and the mount point if they are absent
    ///
    /// Returns once the store is verified and serving. Beside the flags' own -o forms, -o takes
    /// ro, rw, [no]suid, [no]dev, [no]exec, [no]atime, relatime, strictatime, nodiratime,
    /// lazytime, nosymfollow, sync, dirsync, remount, nonempty, fsname=NAME, subtype=NAME, and
    /// SELinux's context=, fscontext=, defcontext= and rootcontext=. It
    /// passes over defaults, nofail, noauto, _netdev, user and x-*. The default is nosuid,nodev.
    #[command(after_help = example_with_codes(
        "keelfs mount store files\nkeelfs mount --cache 20G -o allow_other,noatime /srv/cc /mnt/cc",
        ", 3 --on-damage refuse met damage",
    ))]
    Mount(Box<MountArgs>),
    /// Unmount, and wait until the daemon has finished
    ///
    /// A busy mount is left as it is, and the processes that use it are named. What the replica
    /// lacks is shipped first, for up to 30 seconds.
    #[command(alias = "umount", after_help = example_with_codes("keelfs unmount files", BEHIND))]
    Unmount(Mounted),
    /// Show the state of a mount or of a store
    #[command(after_help = example("keelfs status files\nkeelfs status --json store"))]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// The key of an encrypted store that is not mounted
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// A mount point, a path inside a mount, or a store
        path: PathBuf,
    },
    /// Publish every file that is being written, and wait until all is durable
    #[command(after_help = example("keelfs sync files\nkeelfs sync --replica files"))]
    Sync {
        /// Also wait until the replica has it all
        #[arg(long)]
        replica: bool,
        #[command(flatten)]
        mounted: Mounted,
    },
    /// List the earlier versions of a file, or what was deleted below a folder
    ///
    /// Each can be read where the list says. The store needs `keelfs mount --history`.
    #[command(after_help = example("keelfs history files/model.pkl\nkeelfs history --purge files/secret.key"))]
    History(HistoryArgs),

    /// Put back the previous version of a file or a deleted tree, in one step
    ///
    /// With --to, it makes a file or a folder as it was then. The rest of the store stays as it is,
    /// and what it replaces goes to history, or else to a snapshot.
    #[command(after_help = example("keelfs undo files/model.pkl\nkeelfs undo --to \"10m ago\" files/project"))]
    Undo(UndoArgs),

    /// Run a command in a hidden clone of a folder, which takes the folder's place if it exits 0
    ///
    /// The clone is the command's working folder. After any other end the folder is untouched. If the
    /// folder has changed meanwhile, or either has an open writer, the result is kept beside it.
    #[command(after_help = example_with_codes("keelfs run files/checkpoint -- python3 ~/train.py --out {}", PASSED_ON))]
    Run(RunArgs),

    /// Name what has changed between two snapshots, or since one
    #[command(after_help = example("keelfs diff files monday\nkeelfs diff --json files monday tuesday"))]
    Diff(DiffArgs),

    /// Write an unmounted store, or a snapshot of it, to a folder or as a tar stream
    ///
    /// It needs no FUSE, and keeps links, holes, attributes and ACLs.
    #[command(after_help = example_with_codes("keelfs export store plain\nkeelfs export --snapshot monday store - > monday.tar", DAMAGED))]
    Export {
        /// Export this snapshot instead of the present
        #[arg(long, value_name = "NAME")]
        snapshot: Option<OsString>,
        #[command(flatten)]
        store: StoreArgs,
        /// A new or empty folder, or - for tar on standard output
        #[arg(value_name = "FOLDER|-")]
        target: PathBuf,
    },

    /// Make a store from its replica, as it is now or as it was
    ///
    /// Every byte is checked. If it is interrupted, the same command goes on. The new store has no
    /// replica, unless it takes this one over.
    #[command(after_help = example_with_codes(
        "keelfs restore --take-over s3://backups/laptop store\nkeelfs restore --at \"10m ago\" file:///mnt/disk/replica old-store",
        DAMAGED,
    ))]
    Restore(RestoreArgs),
    /// Fetch the data of a file or a tree from the replica, ahead of need
    #[command(after_help = example("keelfs warm files/datasets/today"))]
    Warm {
        /// A file or a folder in a mount; it may lie in a snapshot
        path: PathBuf,
    },
    /// List and verify what a replica holds
    #[command(subcommand, after_help = example("keelfs replica list s3://backups/laptop"))]
    Replica(ReplicaCommand),
    /// Show live rates and latencies
    #[command(after_help = example("keelfs top files"))]
    Top {
        /// The time between two screens
        #[arg(long, short, value_name = "DURATION", default_value = "1s")]
        #[arg(value_parser = values::duration)]
        interval: Duration,
        /// Stop after this many screens
        #[arg(long, short = 'n', value_name = "NUMBER")]
        count: Option<u64>,
        #[command(flatten)]
        mounted: Mounted,
    },
    /// Print the metrics in Prometheus text
    #[command(after_help = example("keelfs metrics files | grep keelfs_close"))]
    Metrics(Mounted),
    /// Print a JSON line for each durable change, in order
    #[command(after_help = example_with_codes("keelfs watch --since 1200 files", EXPIRED))]
    Watch {
        /// Start after this LSN [default: now, or with --no-follow the oldest that is kept]
        #[arg(long, value_name = "LSN")]
        since: Option<u64>,
        /// Stop at the end of the log instead of waiting for more
        #[arg(long)]
        no_follow: bool,
        #[command(flatten)]
        mounted: Mounted,
    },
    /// Keep, list, delete and return to read-only states of the whole store
    #[command(subcommand, after_help = example(
        "keelfs snapshot create files monday\nls files/.snapshots/monday"
    ))]
    Snapshot(SnapshotCommand),
    /// Copy a file or a tree in one atomic commit, without copying data
    #[command(after_help = example("keelfs clone files/.snapshots/monday/src files/old-src\nkeelfs clone --replace files/work files/latest"))]
    Clone {
        /// Take the place of the target if it exists, unless a file in it is open for writing
        #[arg(long)]
        replace: bool,
        /// What to copy; it may lie in a snapshot
        source: PathBuf,
        /// The new name, in the same mount
        target: PathBuf,
    },
    /// Manage top-level folders that have a size limit and a policy of their own
    #[command(subcommand, after_help = example(
        "keelfs bucket create files ccache --policy cache --size 20G"
    ))]
    Bucket(BucketCommand),
    /// Verify all data of a mounted store, at a gentle pace
    #[command(after_help = example_with_codes("keelfs scrub files", DAMAGED))]
    Scrub(Mounted),
    /// Free all the space that can be freed now, and write a checkpoint
    #[command(after_help = example("keelfs vacuum files"))]
    Vacuum(Mounted),
    /// Read all of an unmounted store, and name each problem with the files that it affects
    ///
    /// Changes nothing without --repair, and exits 0 only if the store is sound.
    #[command(after_help = example_with_codes("keelfs check store", DAMAGED))]
    Check {
        /// Say what will be lost, keep what is cut in the quarantine, and leave a store that mounts
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Copy out what is left of quarantined files, and list the damaged ranges
    #[command(after_help = example_with_codes("keelfs salvage store rescued", SKIPPED))]
    Salvage {
        #[command(flatten)]
        store: StoreArgs,
        /// Where the files go; it is created if absent
        folder: PathBuf,
    },
    /// List, restore and delete the damaged and unfinished files that were set aside
    #[command(subcommand, after_help = example("keelfs quarantine list files\nkeelfs quarantine restore files 3.1"))]
    Quarantine(QuarantineCommand),
    /// Print the records of a store's log
    #[command(after_help = example("keelfs log store | tail"))]
    Log(StoreArgs),
    /// Change the key of an encrypted, unmounted store, without rewriting its data
    #[command(after_help = example("keelfs rekey store --key-file old.key --new-key-file new.key"))]
    Rekey {
        /// The store's folder
        store: PathBuf,
        /// The present key
        #[arg(long, value_name = "FILE")]
        key_file: PathBuf,
        /// The key that replaces it
        #[arg(long, value_name = "FILE")]
        new_key_file: PathBuf,
    },
    /// Crash, damage and delete a temporary store, and show what is found afterwards
    #[command(after_help = example_with_codes("keelfs demo", BROKEN))]
    Demo,
    /// Print the completion script for a shell
    #[command(after_help = example("source <(keelfs completions bash)"))]
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    #[command(after_help = example("keelfs manual ~/.local/share/man/man1"))]
    Manual {
        /// Where the pages go; it is created if absent
        folder: PathBuf,
    },
}

#[derive(Args, Debug)]
pub struct Mounted {
    /// The mount point, a path inside the mount, or the mounted store
    #[arg(value_name = "MOUNTPOINT")]
    pub path: PathBuf,
}

#[derive(Args, Debug)]
pub struct StoreArgs {
    /// The store's folder
    #[arg(value_name = "STORE")]
    pub path: PathBuf,
    /// The key, if the store is encrypted
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

#[derive(Args, Debug)]
pub struct Named {
    #[command(flatten)]
    pub mounted: Mounted,
    /// Its name, which follows the rules for a file's
    pub name: OsString,
}

#[derive(Args, Debug)]
pub struct Listing {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub mounted: Mounted,
}

#[derive(Subcommand, Debug)]
pub enum SnapshotCommand {
    /// Keep the published state, read-only, at .snapshots/NAME
    #[command(after_help = example("keelfs snapshot create files monday"))]
    Create {
        #[command(flatten)]
        mounted: Mounted,
        /// Its name, which follows the rules for a file's [default: the time, which is printed]
        name: Option<OsString>,
    },

    /// Have the daemon take snapshots by the clock, and thin them
    ///
    /// A period in which nothing has changed gets none. A number that is not given stays as it is,
    /// and the store remembers them.
    #[command(after_help = example("keelfs snapshot schedule files --hourly 24 --daily 7 --weekly 4"))]
    Schedule {
        #[command(flatten)]
        mounted: Mounted,
        #[command(flatten)]
        change: ScheduleChange,
    },
    /// List the snapshots, with what deleting each would free
    #[command(after_help = example("keelfs snapshot list files"))]
    List(Listing),
    /// Delete snapshots: all that are named, or none
    #[command(after_help = example("keelfs snapshot delete files monday"))]
    Delete {
        #[command(flatten)]
        mounted: Mounted,
        /// Their names
        #[arg(value_name = "NAME", required = true)]
        names: Vec<OsString>,
    },
    /// Return to a snapshot, after keeping the present state as another
    ///
    /// It reverts the whole store, whichever of its folders is named. Refuses while files are open
    /// for writing.
    #[command(after_help = example("keelfs snapshot rollback files monday"))]
    Rollback {
        #[command(flatten)]
        snapshot: Named,
        /// Do not ask on the terminal when the path is a folder inside the mount
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Subcommand, Debug)]
pub enum BucketCommand {
    /// Create a bucket
    #[command(after_help = example(
        "keelfs bucket create files ccache --policy cache --size 20G --ttl 30d --mode 2775"
    ))]
    Create {
        #[command(flatten)]
        bucket: Named,
        #[command(flatten)]
        settings: BucketSettings,
    },
    /// Change a bucket's settings; `keep` never becomes `cache`
    #[command(after_help = example("keelfs bucket set files ccache --size 50G --ttl none"))]
    Set {
        #[command(flatten)]
        bucket: Named,
        #[command(flatten)]
        settings: BucketSettings,
    },
    /// Delete a bucket and all that is in it
    #[command(after_help = example("keelfs bucket delete files ccache"))]
    Delete {
        #[command(flatten)]
        bucket: Named,
        /// Delete a `keep` bucket even if it is not empty
        #[arg(long)]
        force: bool,
    },
    /// List the buckets with their use, objects and evictions
    #[command(after_help = example("keelfs bucket list files"))]
    List(Listing),
}

#[derive(Args, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BucketSettings {
    /// What happens when the bucket is full [default: keep]
    #[arg(long, ignore_case = true)]
    pub policy: Option<Policy>,
    /// The most that the bucket may hold, like 20G, or `none`
    #[arg(long, value_parser = values::size_limit)]
    pub size: Option<Limit<u64>>,
    /// How long a cache keeps a file, like 12h or 30d, or `none`
    #[arg(long, value_name = "DURATION", value_parser = values::time_limit)]
    pub ttl: Option<Limit<Duration>>,
    /// Hide a file until its writer closes it; a cache always does [default: on]
    #[arg(long, value_name = "SWITCH", ignore_case = true)]
    pub whole_files: Option<Switch>,
    /// In a cache, evict each folder this far below the bucket's as one, or `off`
    #[arg(long, value_name = "N", value_parser = values::depth)]
    pub entry_depth: Option<Limit<NonZero<u8>>>,
    /// The owner of the bucket's folder [default: you]
    #[arg(long, value_name = "USER[:GROUP]", value_parser = values::owner)]
    pub owner: Option<Owner>,
    /// The mode of the bucket's folder [default: 755]
    #[arg(long, value_name = "OCTAL", value_parser = values::mode)]
    pub mode: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// Writes fail with EDQUOT
    Keep,
    /// The least recently used files are evicted
    Cache,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Switch {
    On,
    Off,
}

#[derive(Args, Debug)]
pub struct Restore {
    #[command(flatten)]
    pub mounted: Mounted,
    /// An id that `keelfs quarantine list` shows, or a path, which means its newest file
    pub file: PathBuf,
    /// Put it here instead: a path that leads into the mount, or one from the mount's top
    #[arg(long, value_name = "PATH")]
    pub to: Option<PathBuf>,
    /// Replace a file that has the name
    #[arg(long)]
    pub force: bool,
}

#[derive(Subcommand, Debug)]
pub enum QuarantineCommand {
    /// List the files in the quarantine, oldest first
    #[command(after_help = example_with_codes("keelfs quarantine list files", UNREADABLE))]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// The key of an encrypted store that is not mounted
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// A mount point, a path inside a mount, or a store
        path: PathBuf,
    },
    /// Put a file back, whole and durably, and list the ranges of it that are lost
    ///
    /// It gets its old path, mode, owner and mtime. The quarantine keeps its copy.
    #[command(after_help = example(
        "keelfs quarantine restore files 3.1\n\
         keelfs quarantine restore files logs/train.log --to logs/train.log.crashed"
    ))]
    Restore(Restore),
    /// Delete all that is in the quarantine, for good
    #[command(after_help = example("keelfs salvage store rescued\nkeelfs quarantine empty store"))]
    Empty {
        /// A mount point, a path inside a mount, or a store
        path: PathBuf,
    },
}

pub enum Invocation {
    Command(Command),
    MountHelper(HelperArgs),
}

/// Reads the program's arguments, or exits with clap's help or complaint.
pub fn parse() -> Invocation {
    let arguments: Vec<_> = std::env::args_os().collect();
    if is_helper_call(&arguments) {
        Invocation::MountHelper(HelperArgs::parse_from(arguments))
    } else {
        Invocation::Command(Cli::parse_from(arguments).command)
    }
}

/// Tells `keelfs STORE MOUNTPOINT -o OPTIONS` from a command, and from a mistyped one.
fn is_helper_call(arguments: &[OsString]) -> bool {
    let [program, first, rest @ ..] = arguments else { return false };
    if Path::new(program).file_name().is_some_and(|name| name.as_bytes().starts_with(b"mount.")) {
        return true;
    }
    if first == "help" || Cli::command().find_subcommand(first).is_some() {
        return false;
    }
    let has_options = arguments.iter().any(|argument| argument.as_bytes().starts_with(b"-o"));
    let names_a_folder = first.as_bytes().contains(&b'/') || Path::new(first).is_dir();
    !rest.is_empty() && (has_options || names_a_folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definitions_are_consistent() {
        Cli::command().debug_assert();
        HelperArgs::command().debug_assert();
    }

    #[test]
    fn a_mistyped_command_is_not_taken_for_a_store() {
        let helper =
            |line: &str| is_helper_call(&line.split(' ').map(Into::into).collect::<Vec<_>>());
        assert!(helper("keelfs /srv/store /mnt"));
        assert!(helper("keelfs store /mnt -o rw"));
        assert!(helper("/sbin/mount.fuse.keelfs status /mnt"));
        assert!(!helper("keelfs stauts /mnt"));
        assert!(!helper("keelfs mount store /mnt -o ro"));
    }
}
