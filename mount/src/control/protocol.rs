//! What the two sides say, as lines of JSON. The daemon greets, then answers each request with
//! replies that end in `Done` or `Failed`.
//!
//! A newer program may meet an older daemon after an upgrade, so only add to these types.

use std::ffi::OsString;
use std::io::{self, BufRead, ErrorKind, Write};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::history::Then;
use crate::cli::BucketSettings;
use crate::cli::undo::ScheduleChange;
use crate::failure::Failure;
use crate::host::mount_table::Device;
use crate::meter::Reading;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Recovering,
    Serving,
    Closing,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub phase: Phase,
    pub pid: u32,
    pub mount_point: OsString,
    /// Present while the kernel has the filesystem mounted.
    pub device: Option<Device>,
    /// Whether the store was opened read-only, which no remount can undo.
    pub opened_read_only: bool,
    /// Absent until it serves, and from an older daemon.
    pub keeps_fcntl_locks: Option<bool>,
    /// Whether the client is a guest, who must now show the mount's top folder.
    #[serde(default)]
    pub is_to_guest: bool,
}

/// Paths are relative to the root of the filesystem.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Metrics,
    Sync,
    SyncReplica,
    VerifyReplica,
    Warm(OsString),
    /// The kernel's flags of the mount have changed to these.
    Remounted {
        flags: u64,
    },
    Scrub,
    Vacuum,
    EmptyQuarantine,
    Quarantine,
    Restore {
        id: String,
        to: Option<OsString>,
        force: bool,
    },
    Watch {
        since: Option<u64>,
        follow: bool,
    },
    Clone {
        source: OsString,
        target: OsString,
    },
    CloneOver {
        source: OsString,
        target: OsString,
    },
    History(OsString),
    PurgeHistory(OsString),
    Undo {
        path: OsString,
        to: Option<Then>,
    },
    /// The run lasts until one of the next two, or as long as the connection.
    BeginRun {
        path: OsString,
        umask: u16,
    },
    FinishRun,
    AbandonRun,
    Diff {
        from: OsString,
        to: Option<OsString>,
    },
    CreateSnapshot(OsString),
    CreateDatedSnapshot,
    DeleteSnapshot(OsString),
    DeleteSnapshots(Vec<OsString>),
    Schedule(ScheduleChange),
    Rollback(OsString),
    Snapshots,
    CreateBucket(OsString, BucketSettings),
    SetBucket(OsString, BucketSettings),
    DeleteBucket {
        name: OsString,
        force: bool,
    },
    Buckets,
    /// Answered twice: at once, and with the outcome when the daemon has closed the store.
    AwaitExit,
    /// Follows `AwaitExit`, in case a copy of the mount in another namespace keeps the daemon up.
    Stop,
}

impl Request {
    /// Whether it is one of those that check what their asker may do, and change something.
    pub fn is_checked_change(&self) -> bool {
        use Request::*;
        matches!(
            self,
            Clone { .. }
                | CloneOver { .. }
                | PurgeHistory(_)
                | Undo { .. }
                | BeginRun { .. }
                | FinishRun
                | AbandonRun
        )
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply<T> {
    Progress(Reading),
    /// Output to print as it is. With no lines, it only lets each side see that the other is there.
    Lines(Vec<String>),
    Done(T),
    Failed(Failure),
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// A line that its sender did not live to finish counts as not sent.
pub fn receive<T: DeserializeOwned>(mut reader: impl BufRead) -> io::Result<T> {
    let mut line = Vec::new();
    reader.read_until(b'\n', &mut line)?;
    if line.last() != Some(&b'\n') {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    serde_json::from_slice(&line).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}
