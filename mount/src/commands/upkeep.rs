//! Long jobs of a running daemon: `keelfs scrub` and `keelfs vacuum`.

use std::path::Path;

use crate::control::client::Connection;
use crate::control::protocol::Request;
use crate::control::report::{Damage, quarantine_warning};
use crate::failure::{Exit, Failure, Result};
use crate::output::{count, inert, print, show, size};

pub fn scrub(path: &Path) -> Result {
    let damage: Vec<Damage> = Connection::to(path)?.follow(&Request::Scrub, "scrubbing")?;
    for Damage { path, why, .. } in &damage {
        print(inert(&format!("{path}: {why}")))?;
    }
    if damage.is_empty() {
        return print("No damage was found.");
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
