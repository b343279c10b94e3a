//! `keelfs snapshot` and `keelfs clone`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use crate::cli::{Listing, Named, SnapshotCommand};
use crate::control::client::{Connection, Target};
use crate::control::protocol::Request;
use crate::control::report::Snapshot;
use crate::failure::{Context, Result, fail};
use crate::host::mount_table::MountTable;
use crate::host::paths;
use crate::json;
use crate::output::{note, print, show, size, table};

pub fn run(command: SnapshotCommand) -> Result {
    match command {
        SnapshotCommand::Create(Named { mounted, name }) => {
            Connection::to(&mounted.path)?.call(&Request::CreateSnapshot(name))
        }
        SnapshotCommand::Delete(Named { mounted, name }) => {
            Connection::to(&mounted.path)?.call(&Request::DeleteSnapshot(name))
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
        let saved =
            Path::new(&daemon.greeting.mount_point).join(".snapshots").join(&name).join(part);
        let way = match saved.symlink_metadata() {
            Ok(_) => format!("; to get just that back, `keelfs clone {} NEW`", show(&saved)),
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
        ]
    };
    let mut rows = vec![["NAME", "CREATED", "LSN", "OBJECTS", "SIZE"].map(String::from)];
    rows.extend(snapshots.iter().map(row));
    print(table(&rows))
}

pub fn clone(source: &Path, target: &Path) -> Result {
    let table = MountTable::read()?;
    let locate = |path: &Path| -> Result<_> {
        let resolved = paths::resolve_parent(path)?;
        let mount = table.containing(&resolved).filter(|mount| mount.fuse_owner().is_some());
        match mount.and_then(|mount| Some((mount, mount.path_inside(&resolved)?))) {
            Some((mount, inside)) => Ok((mount, inside.into_os_string())),
            None => fail!("{} is not in a keelfs mount; use cp", show(path)),
        }
    };
    let ((mount, inside_source), (other, inside_target)) = (locate(source)?, locate(target)?);
    if mount.device != other.device {
        fail!("{} and {} are in different mounts; use cp", show(source), show(target));
    }
    let request = Request::Clone { source: inside_source, target: inside_target };
    Target::of_mount(mount)?.daemon()?.call(&request)
}
