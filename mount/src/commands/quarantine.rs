//! `keelfs quarantine`.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use keelfs_fs::engine::{self, Options};

use super::offline::{alone, describe_damage};
use crate::cli::{QuarantineCommand, Restore};
use crate::control::client::{Connection, Target};
use crate::control::protocol::Request;
use crate::control::report::{Quarantine, Quarantined, Restored};
use crate::failure::{Exit, Failure, Result, fail};
use crate::host::paths;
use crate::output::{inert, note, print, show, size, table};
use crate::{json, key_file};

pub fn run(command: QuarantineCommand) -> Result {
    match command {
        QuarantineCommand::List { json, key_file, path } => list(&path, key_file.as_deref(), json),
        QuarantineCommand::Restore(arguments) => restore(&arguments),
        QuarantineCommand::Empty { path } => empty(&path),
    }
}

fn list(path: &Path, key_file: Option<&Path>, as_json: bool) -> Result {
    let Quarantine { files, unreadable } = match Target::find(path)? {
        Target::Store(store) => {
            let options = Options { key: key_file::read_if_given(key_file)?, ..Options::default() };
            Quarantine::of(engine::list_quarantine(&store, &options)?)
        }
        target => target.daemon()?.call(&Request::Quarantine)?,
    };
    if as_json {
        let object = |it: &Quarantined| json::object(it, &[("path", Some(&it.path))]);
        print(json::pretty(&files.iter().map(object).collect()))?;
    } else {
        let mut rows = vec![["ID", "PATH", "SIZE", "TIME", "REASON"].map(String::from)];
        rows.extend(files.iter().map(row));
        print(table(&rows))?;
    }
    if files.iter().any(|file| file.id.is_none()) {
        note(
            "the next mount quarantines the files that have no id; `keelfs salvage` copies them now",
        );
    }
    unreadable.iter().for_each(note);
    if unreadable.is_empty() {
        return Ok(());
    }
    let message = format!("part of the quarantine of {} could not be read", show(path));
    Err(Failure::new(message).with_exit(Exit::Damaged))
}

fn row(file: &Quarantined) -> [String; 5] {
    let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".to_owned());
    [or_dash(&file.id), show(&file.path), size(file.size), or_dash(&file.time), inert(&file.reason)]
}

fn restore(Restore { mounted, file, to, force }: &Restore) -> Result {
    let mut daemon = Connection::to(&mounted.path)?;
    let Quarantine { files, .. } = daemon.call(&Request::Quarantine)?;
    let Some((id, found)) = choose(&files, file, inside(&daemon, file).as_deref())
        .and_then(|found| Some((found.id.clone()?, found)))
    else {
        let (file, place) = (show(file), show(&mounted.path));
        fail!("{file} is not in the quarantine; `keelfs quarantine list {place}` shows what is");
    };
    let to = to.as_deref().map(|to| destination(&daemon, to)).transpose()?;
    let request = Request::Restore { id: id.clone(), to, force: *force };
    let Restored { path, damaged } = daemon.follow(&request, "restoring")?;
    let path = show(Path::new(&daemon.greeting.mount_point).join(path));
    print(format_args!(
        "Restored {id} to {path} ({}).{}",
        size(found.size),
        describe_damage(&damaged)
    ))
}

/// The file with the id `wanted`, or else the newest with that path, or else with the path `inside`.
fn choose<'a>(
    files: &'a [Quarantined],
    wanted: &Path,
    inside: Option<&Path>,
) -> Option<&'a Quarantined> {
    let newest_at = |path: &Path| {
        let path = path.strip_prefix(".").unwrap_or(path);
        files.iter().rfind(|file| Path::new(&file.path) == path)
    };
    let by_id =
        files.iter().find(|file| file.id.as_deref().is_some_and(|id| wanted.as_os_str() == id));
    by_id.or_else(|| newest_at(wanted)).or_else(|| newest_at(inside?))
}

fn destination(daemon: &Connection, to: &Path) -> Result<OsString> {
    let stays_below = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    match inside(daemon, to) {
        Some(path) => Ok(path.into()),
        None if to.components().all(stays_below) => Ok(to.into()),
        None => fail!("{} is not in this mount; `keelfs salvage` copies files elsewhere", show(to)),
    }
}

/// Where `path` leads, from the top of the daemon's filesystem, if it leads into that.
fn inside(daemon: &Connection, path: &Path) -> Option<PathBuf> {
    daemon.path_inside(&paths::resolve_parent(path).ok()?)
}

fn empty(path: &Path) -> Result {
    let bytes = match Target::find(path)? {
        Target::Store(store) => alone(&store, || engine::empty_quarantine(&store))?,
        target => target.daemon()?.call(&Request::EmptyQuarantine)?,
    };
    print(format_args!("Deleted {} from the quarantine.", size(bytes)))
}
