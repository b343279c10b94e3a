//! What the two sides say of history, undo, runs and differences. The field names of the lists are those
//! of `--json` output.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use keelfs_fs::engine::{self, Kind, Moment, Name, NoteKind, SNAPSHOTS_FOLDER, Time, When};
use serde::{Deserialize, Serialize};

use crate::output::date;

pub fn text_of(bytes: &[u8]) -> OsString {
    OsString::from_vec(bytes.to_vec())
}

/// A [`When`] on its way to the daemon.
#[derive(Debug, Serialize, Deserialize)]
pub struct Then {
    snapshot: Option<OsString>,
    moment: Option<Point>,
}

#[derive(Debug, Serialize, Deserialize)]
enum Point {
    Newest,
    Lsn(u64),
    Time(i64, u32),
}

impl From<When> for Then {
    fn from(When { snapshot, moment }: When) -> Self {
        let point = |moment| match moment {
            Moment::Newest => Point::Newest,
            Moment::Lsn(lsn) => Point::Lsn(lsn),
            Moment::Time(time) => Point::Time(time.seconds(), time.nanos()),
        };
        Self { snapshot: snapshot.map(|it| text_of(&it)), moment: moment.map(point) }
    }
}

impl From<Then> for When {
    fn from(Then { snapshot, moment }: Then) -> Self {
        let of = |point| match point {
            Point::Newest => Moment::Newest,
            Point::Lsn(lsn) => Moment::Lsn(lsn),
            Point::Time(seconds, nanos) => Moment::Time(Time::new(seconds, nanos)),
        };
        Self {
            snapshot: snapshot.and_then(|it| Name::new(it.as_bytes()).ok()),
            moment: moment.map(of),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Version {
    pub path: OsString,
    pub kind: String,
    pub size: u64,
    pub modified: String,
    pub ended: String,
    pub reason: String,
    pub lsn: u64,
    pub read_at: Option<OsString>,
}

impl Version {
    pub fn of(it: engine::Ended, mount_point: &Path) -> Self {
        let kind = match it.kind {
            Kind::File => "file",
            Kind::Folder => "folder",
            Kind::Symlink => "symlink",
            _ => "special",
        };
        Self {
            path: OsString::from_vec(it.path),
            kind: kind.into(),
            size: it.size,
            modified: date(it.mtime.into()),
            ended: date(it.time.into()),
            reason: it.reason.name().into(),
            lsn: it.lsn,
            read_at: it
                .name
                .map(|name| mount_point.join(text_of(SNAPSHOTS_FOLDER)).join(name).into()),
        }
    }
}

/// As [`engine::Undone`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Undone {
    pub restored: u64,
    pub displaced: u64,
    pub taken: u64,
    pub changed_in_place: u64,
    pub may_be_partial: bool,
    pub kept_in: Option<OsString>,
}

impl From<engine::Undone> for Undone {
    fn from(it: engine::Undone) -> Self {
        let engine::Undone {
            restored,
            displaced,
            taken,
            changed_in_place,
            may_be_partial,
            kept_in,
        } = it;
        Self {
            restored,
            displaced,
            taken,
            changed_in_place,
            may_be_partial,
            kept_in: kept_in.map(|it| text_of(&it)),
        }
    }
}

/// A run's result that has not taken the folder's place.
#[derive(Debug, Serialize, Deserialize)]
pub struct SetAside {
    pub name: OsString,
    pub why: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Difference {
    /// As in the change feed.
    pub kind: String,
    /// `added`, `changed`, `deleted` or `renamed`.
    pub change: String,
    pub path: OsString,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old_path: Option<OsString>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
}

impl Difference {
    pub fn of(engine::Difference { note, is_new }: &engine::Difference) -> Self {
        let change = match note.kind {
            NoteKind::Rename => "renamed",
            NoteKind::Unlink | NoteKind::Rmdir | NoteKind::BucketDelete => "deleted",
            _ if *is_new => "added",
            _ => "changed",
        };
        let (path, old_path) = (text_of(&note.path), note.old_path.as_deref().map(text_of));
        Self {
            kind: note.kind.name().into(),
            change: change.into(),
            path,
            old_path,
            size: note.size,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct History {
    pub keep_seconds: u64,
    /// Absent for the default, if the store is not mounted.
    pub limit_bytes: Option<u64>,
    pub entries: u64,
    pub bytes: u64,
    pub since: String,
}

impl History {
    pub fn of(
        &engine::HistoryStatus { retention, entries, bytes, since }: &engine::HistoryStatus,
    ) -> Self {
        Self {
            keep_seconds: retention.seconds,
            limit_bytes: retention.bytes,
            entries,
            bytes,
            since: date(since),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
}

impl From<engine::Schedule> for Schedule {
    fn from(engine::Schedule { hourly, daily, weekly }: engine::Schedule) -> Self {
        Self { hourly, daily, weekly }
    }
}

impl std::fmt::Display for Schedule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} hourly, {} daily, {} weekly", self.hourly, self.daily, self.weekly)
    }
}
