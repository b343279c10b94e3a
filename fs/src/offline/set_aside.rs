//! The files that are in quarantine, and the unfinished ones that the next mount will add.

use keelfs_catalog::{Catalog, Time};

use super::history::History;
use crate::error::StoreError;
use crate::folder::{Feature, Location, StoreFolder};
use crate::options::Options;
use crate::quarantine::{Batch, Holdings, QuarantineList};
use crate::recovery::replay;
use crate::unfinished::Leftovers;

/// The store is not changed, and may be mounted.
pub fn list_quarantine<'a>(
    at: impl Into<Location<'a>>,
    options: &Options,
) -> Result<QuarantineList, StoreError> {
    let at = at.into();
    let store = StoreFolder::open_existing(at.peek(options)?, options)?;
    Ok(set_aside(&at, &store, options)?.into_list())
}

pub(super) fn set_aside(
    at: &Location<'_>,
    store: &StoreFolder,
    options: &Options,
) -> Result<Holdings, StoreError> {
    let mut holdings = Holdings::read(store)?;
    // In a store that is mounted, the copies are those of files that are still open.
    if !store.header.features.has(Feature::UnfinishedFiles) || at.is_in_use(options) {
        return Ok(holdings);
    }
    match last_catalog(store, options) {
        Ok(catalog) => {
            let manifest = Leftovers::find(&catalog, Time::default()).description.manifest;
            // A mount may have been cut short after it had quarantined them.
            let is_new =
                holdings.batches.last().is_none_or(|it| it.manifest.items != manifest.items);
            holdings.batches.extend(is_new.then(|| Batch::of_leftovers(manifest)));
        }
        Err(cancelled @ StoreError::Cancelled { .. }) => return Err(cancelled),
        Err(error) => {
            holdings.unreadable.push(format!("cannot look for unfinished files: {error}"))
        }
    }
    Ok(holdings)
}

/// The catalog that a mount would find, or if the store is damaged the one that a repair would.
fn last_catalog(store: &StoreFolder, options: &Options) -> Result<Catalog, StoreError> {
    match replay(store, &Options { read_only: true, ..options.clone() }) {
        Err(StoreError::Damaged { .. } | StoreError::Incomplete { .. }) => {
            Ok(History::read(store, &options.progress, (0, 0))?.reached.catalog)
        }
        replayed => Ok(replayed?.catalog),
    }
}
