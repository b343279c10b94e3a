//! What is kept of files that left the store against their owner's will.
//!
//! Each incident is a folder in `quarantine/` with hard links to the data files concerned, and a
//! manifest that says which files they made up. An incident of damage stays until its owner deletes
//! it. One of unfinished files *gives way*: the store deletes it when it needs the room.
//!
//! | module | job |
//! |---|---|
//! | `manifest` | what an incident says of its files |
//! | `incident` | making and deleting its folder, each in one step |
//! | `ledger` | the room that incidents take, and which goes next |
//! | `keeper` | both of those together, for a store that is open |
//! | `listing` | the files that are there |
//! | `reader` | the sound bytes of one of them |

mod incident;
mod keeper;
mod ledger;
mod listing;
mod manifest;
mod reader;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use keelfs_catalog::{Blob, BlobId};
use keelfs_wal::{Disk, remove_if_present};

pub(crate) use self::incident::{Incident, data_file_link};
pub(crate) use self::keeper::Quarantine;
pub(crate) use self::listing::{Batch, Holdings};
pub use self::listing::{QuarantineId, QuarantineList, Quarantined};
pub(crate) use self::manifest::{Description, Item, Manifest};
pub(crate) use self::reader::ItemReader;
use crate::error::StoreError;
use crate::folder::{Feature, QUARANTINE, StoreFolder, list_if_present};
use keelfs_blobs::parse_data_file_name;

/// The size of all that is in quarantine. A data file that several incidents link to counts once.
pub(crate) fn measure(disk: &dyn Disk) -> io::Result<u64> {
    let mut paths = torn_tails(disk)?;
    for folder in Incident::list(disk)?.into_iter().map(Incident::folder) {
        paths.extend(list_if_present(disk, &folder)?.iter().map(|name| format!("{folder}/{name}")));
    }
    let mut distinct = BTreeSet::new();
    for path in &paths {
        let name = path.rsplit('/').next().filter(|name| parse_data_file_name(name).is_some());
        match disk.file_len(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            len => _ = distinct.insert((name.unwrap_or(path), len?)),
        }
    }
    Ok(distinct.iter().map(|(_, len)| len).sum())
}

/// The blobs of quarantined files that only the replica has.
pub(crate) fn cold_blobs(store: &StoreFolder) -> Result<Vec<(BlobId, Blob)>, StoreError> {
    if !store.marks.features().has(Feature::ColdData) {
        return Ok(Vec::new());
    }
    let batches = Holdings::read(store)?.batches;
    Ok(batches
        .iter()
        .flat_map(|it| it.manifest.blobs())
        .filter(|(_, blob)| blob.place.is_cold())
        .collect())
}

/// The paths of the files that lie beside the incidents: copies of the log's torn tails.
fn torn_tails(disk: &dyn Disk) -> io::Result<Vec<String>> {
    let names = list_if_present(disk, QUARANTINE)?;
    let others = names.iter().filter(|name| Incident::parse(name).is_none());
    Ok(others.map(|name| format!("{QUARANTINE}/{name}")).collect())
}

/// Deletes all that is in quarantine, and returns its size. `deleted` hears of each incident.
pub(crate) fn empty(disk: &dyn Disk, mut deleted: impl FnMut(Incident)) -> io::Result<u64> {
    let bytes = measure(disk)?;
    Incident::clear_half_done(disk)?;
    for incident in Incident::list(disk)? {
        incident.delete(disk)?;
        deleted(incident);
    }
    let tails = torn_tails(disk)?;
    tails.iter().try_for_each(|path| remove_if_present(disk, path))?;
    if !tails.is_empty() {
        disk.sync_folder(QUARANTINE)?;
    }
    Ok(bytes)
}
