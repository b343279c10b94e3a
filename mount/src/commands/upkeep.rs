//! Long jobs of a running daemon: `keelfs scrub`, `vacuum` and `warm`.

use std::path::Path;

use crate::control::client::Connection;
use crate::control::protocol::Request;
use crate::control::report::{Damage, Status, quarantine_warning};
use crate::failure::{Exit, Failure, Result};
use crate::host::paths;
use crate::output::{count, inert, print, show, size};

pub fn scrub(path: &Path) -> Result {
    let mut daemon = Connection::to(path)?;
    let mended_so_far = |daemon: &mut Connection| {
        daemon
            .call::<Status>(&Request::Status)
            .map(|it| it.contents.map_or(0, |it| it.mended_blobs))
    };
    let before = mended_so_far(&mut daemon)?;
    let damage: Vec<Damage> = daemon.follow(&Request::Scrub, "scrubbing")?;
    let mended = mended_so_far(&mut daemon)?.saturating_sub(before);
    if mended > 0 {
        print(format_args!("Mended {} from the replica.", count(mended, "damaged blob")))?;
    }
    for Damage { path, why, .. } in &damage {
        print(inert(&format!("{path}: {why}")))?;
    }
    if damage.is_empty() {
        return print(if mended > 0 { "No damage is left." } else { "No damage was found." });
    }
    let (place, dropped) = (show(path), damage.iter().filter(|it| it.is_dropped).count() as u64);
    let message = match damage.len() as u64 - dropped {
        0 => quarantine_warning(dropped, &place),
        found => format!(
            "{place}: found {}; restore, overwrite or delete what is damaged",
            count(found, "damaged file")
        ),
    };
    Err(Failure::new(message).with_exit(Exit::Damaged))
}

pub fn vacuum(path: &Path) -> Result {
    let freed_bytes: u64 = Connection::to(path)?.follow(&Request::Vacuum, "vacuuming")?;
    print(format_args!("Freed {freed_bytes} bytes ({}).", size(freed_bytes)))
}

pub fn warm(path: &Path) -> Result {
    let mut daemon = Connection::to(path)?;
    // The store's folder stands for its top.
    let inside = daemon.path_inside(&paths::resolve(path)?).unwrap_or_default();
    let bytes: u64 = daemon.follow(&Request::Warm(inside.into()), "fetching")?;
    print(format_args!("Fetched {}; all of {} is on the disk.", size(bytes), show(path)))
}
