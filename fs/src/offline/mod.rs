//! Commands on a store that start no engine. Of the options they use the key, the progress and
//! `direct_io`.
//!
//! | module | job |
//! |---|---|
//! | `history` | the last state that the checkpoints and the log can give |
//! | `remains` | what can still be read of the records beyond it |
//! | `check` | all that is wrong, as `report` puts it |
//! | `repair` | acting on that |
//! | `set_aside` | the files that are in quarantine, or bound for it |
//! | `salvage` | copying those out, into a `destination` |
//! | `listing` | the log as text |
//! | `replica` | reading a replica with no store at hand |
//! | `restore`, `download` | making a store from it |

mod check;
mod destination;
mod download;
mod history;
mod listing;
mod remains;
mod repair;
mod replica;
mod report;
mod restore;
mod salvage;
mod set_aside;

pub use self::check::check;
pub use self::listing::{LogLine, read_log};
pub use self::repair::repair;
pub use self::replica::{ReplicaContents, ReplicaFindings, list_replica, verify_replica};
pub use self::report::{Problem, Report};
pub use self::restore::{Rebuilt, Restoration, When, restore};
pub use self::salvage::{Salvage, Salvaged, salvage};
pub use self::set_aside::list_quarantine;
use crate::error::StoreError;
use crate::folder::{Feature, Location, StoreFolder};
use crate::options::Options;
use crate::quarantine;
use crate::recovery::{Replayed, replay};
use crate::replica::{Link, TIE, Tie, connect, failed};
use crate::status::Status;

/// The state of a store that is not mounted. Its `phase` means nothing. This reads the newest
/// checkpoint and the log since, and no data.
pub fn status<'a>(at: impl Into<Location<'a>>, options: &Options) -> Result<Status, StoreError> {
    let at = at.into();
    let store = StoreFolder::open_existing(at.peek(options)?, options)?;
    let read = || {
        let replayed = replay(&store, &Options { read_only: true, ..options.clone() })?;
        let data_bytes = store.inventory()?.bytes();
        let quarantine = quarantine::Quarantine::open(&*store.disk);
        quarantine.count_damaged_files(&store);
        Ok(Status {
            quarantined_damaged_files: quarantine.damaged_files(),
            last_scrub: store.last_scrub(),
            encrypted: store.identity.key.is_some(),
            features: store.header.features.names(),
            durable_lsn: replayed.end.position.last_lsn(),
            checkpoint_lsn: replayed.checkpoint.lsn,
            ..Status::of(
                &replayed.catalog,
                data_bytes,
                crate::history::measure(replayed.catalog.live()),
            )
        })
    };
    // Files that change under a reader can look damaged.
    read().map_err(|error| match at.is_in_use(options) {
        true => StoreError::InUse { store: store.label.clone() },
        false => error,
    })
}

/// The size of all that is in quarantine. It needs no key, and the store may be mounted.
pub fn quarantine_bytes<'a>(at: impl Into<Location<'a>>) -> Result<u64, StoreError> {
    let site = at.into().peek(&Options::default())?;
    site.require_store()?;
    quarantine::measure(&*site.disk).map_err(site.failed("measure the quarantine"))
}

/// Deletes all that is in the quarantine of a store that is not mounted, and returns its size. It
/// needs no key.
pub fn empty_quarantine<'a>(at: impl Into<Location<'a>>) -> Result<u64, StoreError> {
    let site = at.into().lock(&Options::default())?;
    site.require_store()?;
    quarantine::empty(&*site.disk, drop).map_err(site.failed("empty the quarantine"))
}

/// Wraps the store's own key with `new_key` in place of `options.key`. After a crash in here,
/// exactly one of the two opens the store, and the next mount has the replica agree.
pub fn rekey<'a>(
    at: impl Into<Location<'a>>,
    options: &Options,
    new_key: &[u8; 32],
) -> Result<(), StoreError> {
    let store = StoreFolder::open_existing(at.into().lock_as_owner(options)?, options)?;
    let Some(store_key) = store.header.unwrap_key(options.key.as_ref(), &store.label)? else {
        return Err(StoreError::NotEncrypted { store: store.label });
    };
    let mut header = store.header.clone();
    header.wrap(&*store.disk, store_key, new_key);
    let tie = tie_of(&store, options)?;
    if let Some(address) = &tie.address {
        let link = Link::new(connect(address, options)?, (&header, &store.identity), options);
        let renewed = link.look(&tie, false).and_then(|_| link.renew_label());
        renewed.map_err(|why| failed(address)(format!("{why}; the key was not changed")))?;
    }
    header.replace_on(&*store.vital_disk).map_err(store.failed("replace the header"))
}

fn tie_of(store: &StoreFolder, options: &Options) -> Result<Tie, StoreError> {
    if !store.header.features.has(Feature::Replica) {
        return Ok(Tie::default());
    }
    let Replayed { catalog, end, .. } =
        replay(store, &Options { read_only: true, ..options.clone() })?;
    Ok(TIE.get(&catalog).unwrap_or_default().ended_at(end.position.last_lsn()))
}
