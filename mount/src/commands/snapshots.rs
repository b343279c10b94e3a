//! `keelfs snapshot`, `diff` and `clone`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use keelfs_fs::engine::SNAPSHOTS_FOLDER;

use crate::cli::undo::DiffArgs;
use crate::cli::{Listing, Named, SnapshotCommand};
use crate::control::client::{Connection, Target, locate};
use crate::control::history::{Difference, Schedule, text_of};
use crate::control::protocol::Request;
use crate::control::report::Snapshot;
use crate::failure::{Context, Result, fail};
use crate::host::paths;
use crate::json;
use crate::output::{note, print, show, size, stream, table};

pub fn run(command: SnapshotCommand) -> Result {
    match command {
        SnapshotCommand::Create { mounted, name: Some(name) } => {
            Connection::to(&mounted.path)?.call(&Request::CreateSnapshot(name))
        }
        SnapshotCommand::Create { mounted, name: None } => print(show(
            Connection::to(&mounted.path)?.call::<OsString>(&Request::CreateDatedSnapshot)?,
        )),
        SnapshotCommand::Delete { mounted, names } => {
            // An older daemon knows only the request for one.
            let request = <[_; 1]>::try_from(names)
                .map_or_else(Request::DeleteSnapshots, |[name]| Request::DeleteSnapshot(name));
            Connection::to(&mounted.path)?.call(&request)
        }
        SnapshotCommand::Schedule { mounted, change } => {
            match Connection::to(&mounted.path)?.call::<Schedule>(&Request::Schedule(change))? {
                none if none == Schedule::default() => print("No snapshots are scheduled."),
                schedule => print(format_args!("The schedule keeps {schedule}.")),
            }
        }
        SnapshotCommand::Rollback { snapshot, yes } => roll_back(snapshot, yes),
        SnapshotCommand::List(listing) => list(&listing),
    }
}

fn roll_back(Named { mounted, name }: Named, is_confirmed: bool) -> Result {
    let (mut daemon, shown) = (Connection::to(&mounted.path)?, show(&name));
    let top = show(&daemon.greeting.mount_point);
    if let Some(part) =
        daemon.path_inside(&paths::resolve(&mounted.path)?).filter(|it| it != Path::new(""))
    {
        let saved = Path::new(&daemon.greeting.mount_point)
            .join(text_of(SNAPSHOTS_FOLDER))
            .join(&name)
            .join(part);
        let way = match saved.symlink_metadata() {
            Ok(_) => format!(
                "; to get just that back, `keelfs undo --to {shown} {}`",
                show(&mounted.path)
            ),
            Err(_) => String::new(),
        };
        let given = show(&mounted.path);
        note(format_args!("a rollback reverts the whole store at {top}, not only {given}{way}"));
        if !is_confirmed && io::stdin().is_terminal() && !agrees("Roll back the whole store?")? {
            fail!("nothing was changed");
        }
    }
    let kept = show(daemon.call::<OsString>(&Request::Rollback(name))?);
    print(format_args!(
        "Rolled back to {shown}. The state before is kept as the snapshot {kept}."
    ))?;
    note(format_args!("`keelfs snapshot rollback {top} {kept}` undoes this"));
    Ok(())
}

fn agrees(question: &str) -> Result<bool> {
    let mut answer = String::new();
    let asked =
        write!(io::stderr(), "{question} [y/N] ").and_then(|()| io::stdin().read_line(&mut answer));
    asked.context(|| "cannot ask on the terminal; --yes does without")?;
    Ok(["y", "yes"].contains(&&*answer.trim().to_lowercase()))
}

fn list(listing: &Listing) -> Result {
    let snapshots: Vec<Snapshot> =
        Connection::to(&listing.mounted.path)?.call(&Request::Snapshots)?;
    if listing.json {
        let object = |it: &Snapshot| json::object(it, &[("name", Some(&it.name))]);
        return print(json::pretty(&snapshots.iter().map(object).collect()));
    }
    let row = |it: &Snapshot| {
        [
            show(&it.name),
            it.created.clone(),
            it.lsn.to_string(),
            it.objects.to_string(),
            size(it.bytes),
            it.frees_bytes.map_or("-".into(), size),
        ]
    };
    let mut rows = vec![["NAME", "CREATED", "LSN", "OBJECTS", "SIZE", "FREES"].map(String::from)];
    rows.extend(snapshots.iter().map(row));
    print(table(&rows))
}

pub fn diff(DiffArgs { json: as_json, mounted, from, to }: DiffArgs) -> Result {
    for it in Connection::to(&mounted.path)?.call::<Vec<Difference>>(&Request::Diff { from, to })? {
        let line = match &it.old_path {
            _ if as_json => json::line(&json::object(
                &it,
                &[("path", Some(&it.path)), ("old_path", it.old_path.as_ref())],
            )),
            Some(old) => format!("{:8} {} -> {}", it.change, show(old), show(&it.path)),
            None => format!("{:8} {}", it.change, show(&it.path)),
        };
        if stream(line)?.is_break() {
            break;
        }
    }
    Ok(())
}

pub fn clone(source: &Path, target: &Path, replaces: bool) -> Result {
    let find = |path| locate(path, &paths::resolve_parent(path)?, "; use cp");
    let ((mount, from), (other, to)) = (find(source)?, find(target)?);
    if mount.device != other.device {
        fail!("{} and {} are in different mounts; use cp", show(source), show(target));
    }
    let request = match replaces {
        true => Request::CloneOver { source: from, target: to },
        false => Request::Clone { source: from, target: to },
    };
    Target::of_mount(&other)?.daemon()?.call(&request)
}
