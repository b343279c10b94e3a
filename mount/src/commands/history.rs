//! `keelfs history` and `keelfs undo`.

use std::ffi::OsString;
use std::path::Path;

use crate::cli::undo::{HistoryArgs, UndoArgs};
use crate::control::client::{Connection, Target, locate};
use crate::control::history::{Undone, Version};
use crate::control::protocol::Request;
use crate::failure::Result;
use crate::host::mount_table::MountTable;
use crate::host::paths;
use crate::json;
use crate::output::{count, note, print, show, size, table};

/// A symbolic link is meant itself, unless it leads to a mount or is followed by a slash.
fn find(path: &Path) -> Result<(Connection, OsString)> {
    let itself = paths::resolve_parent(path)?;
    let is_inside =
        MountTable::read()?.containing(&itself).is_some_and(|it| it.fuse_owner().is_some());
    let is_meant = is_inside && !path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let (mount, inside) = locate(path, &if is_meant { itself } else { paths::resolve(path)? }, "")?;
    Ok((Target::of_mount(&mount)?.daemon()?, inside))
}

pub fn run(HistoryArgs { json: as_json, purge, path }: &HistoryArgs) -> Result {
    let (mut daemon, inside) = find(path)?;
    if *purge {
        let versions = daemon.call(&Request::PurgeHistory(inside))?;
        return print(format_args!(
            "Purged {}. Snapshots and a replica's past states keep theirs.",
            count(versions, "version")
        ));
    }
    let versions: Vec<Version> = daemon.call(&Request::History(inside))?;
    if *as_json {
        let object = |it: &Version| {
            json::object(it, &[("path", Some(&it.path)), ("read_at", it.read_at.as_ref())])
        };
        return print(json::pretty(&versions.iter().map(object).collect()));
    }
    let row = |it: &Version| {
        let bytes = if it.kind == "file" { size(it.size) } else { it.kind.clone() };
        let read_at = it.read_at.as_ref().map_or("-".into(), show);
        [
            it.ended.clone(),
            it.reason.clone(),
            it.lsn.to_string(),
            bytes,
            it.modified.clone(),
            show(&it.path),
            read_at,
        ]
    };
    let mut rows =
        vec![["ENDED", "HOW", "LSN", "SIZE", "MODIFIED", "PATH", "READ-AT"].map(String::from)];
    rows.extend(versions.iter().map(row));
    print(table(&rows))
}

pub fn undo(UndoArgs { to, path }: UndoArgs) -> Result {
    let (mut daemon, inside) = find(&path)?;
    let it: Undone =
        daemon.follow(&Request::Undo { path: inside, to: to.map(Into::into) }, "undoing")?;
    let (shown, back, gone) =
        (show(&path), count(it.restored, "object"), count(it.displaced, "name"));
    let mut said = Vec::from_iter((it.restored > 0).then(|| format!("put back {back}")));
    said.extend((it.displaced > 0).then(|| match &it.kept_in {
        None => format!("what {gone} stood for is now in history"),
        Some(snapshot) => {
            format!("what {gone} stood for is now in the snapshot {}", show(snapshot))
        }
    }));
    said.extend(said.is_empty().then(|| "it has the same names and versions as then".into()));
    print(format_args!("{shown}: {}", said.join("; ")))?;
    if it.taken > 0 {
        note(format_args!(
            "left {} that something else has by now; `keelfs history {shown}` shows the deleted versions",
            count(it.taken, "name")
        ));
    }
    if it.changed_in_place > 0 {
        note(format_args!(
            "{} changed in place since then, which only a snapshot can take back",
            count(it.changed_in_place, "file")
        ));
    }
    if it.may_be_partial {
        note("history has given way since that change began, so its first part may be missing");
    }
    Ok(())
}
