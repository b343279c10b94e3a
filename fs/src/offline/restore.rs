//! Making a store from a replica. [`restore`] is the whole of it.
//!
//! What it makes is what a crash would have left at that moment, with empty caches. So the first mount
//! takes away the files that were still being written, as it would then.

use std::collections::BTreeSet;

use keelfs_blobs::{data_file_path, parse_data_file_name};
use keelfs_catalog::{BlobId, Catalog, InodeId, Name, Record, Reservation};
use keelfs_remote::{Address, Error, Moment, Owner, Restorable, Stand, has_conditions};
use keelfs_wal::Lsn;

use super::download::download;
use super::repair::SKIPPED_LSNS;
use crate::error::StoreError;
use crate::folder::{DATA, Location, Making, Site, StoreFolder};
use crate::options::Options;
use crate::recovery::{Casualty, Dropped};
use crate::replica::{Link, TIE, Tie, failed};
use crate::text::escape;
use crate::unfinished::Leftovers;

/// The owner may have used blob ids that the replica has not heard of. Each mount takes 2^32.
const SKIPPED_BLOB_IDS: u64 = 1 << 44;

/// What to restore: the snapshot with this name if there is one, and else the moment.
#[derive(Clone, Debug)]
pub struct When {
    pub snapshot: Option<Name>,
    pub moment: Option<Moment>,
}

impl From<Moment> for When {
    fn from(moment: Moment) -> Self {
        Self { snapshot: None, moment: Some(moment) }
    }
}

#[derive(Clone, Debug)]
pub struct Restoration {
    pub from: Address,
    pub when: When,
    /// Makes the new store the replica's owner, and shuts the old one out.
    pub takes_over: bool,
}

#[derive(Clone, Debug)]
pub struct Rebuilt {
    pub stand: Stand,
    pub objects: u64,
    pub snapshots: u64,
    pub bytes: u64,
    /// The files of which the replica has lost bytes.
    pub damaged: Vec<Dropped>,
}

/// Makes a store in a folder that is absent or empty, or goes on with one that was interrupted.
pub fn restore<'a>(
    at: impl Into<Location<'a>>,
    wanted: &Restoration,
    options: &Options,
) -> Result<Rebuilt, StoreError> {
    let (at, failed) = (at.into(), failed(&wanted.from));

    // 1. All that can refuse comes before any change.
    match at.lock(options) {
        Err(StoreError::Absent { .. }) => {}
        site => require_usable(&site?)?,
    }
    let (link, header, identity) = super::replica::open(&wanted.from, options)?;
    let mut state = plan(&link, &wanted.when).map_err(&failed)?;
    let site = match at {
        Location::Folder(path) => {
            Site::lock(path, &Options { create: true, read_only: false, ..options.clone() })?
        }
        Location::Disk(disk) => Site::of(disk),
    };
    require_usable(&site)?;
    let mut store = StoreFolder::at(site, header, identity, true);
    store.begin_making(Making::Restore).map_err(store.failed("make the store"))?;

    // 2. The old owner may call a change safe until it is shut out, so the state is read again then.
    let mut tie = None;
    if wanted.takes_over {
        let keep_seconds = TIE.get(&state.catalog).unwrap_or_default().keep_seconds;
        drop(state);
        tie = Some(take_over(&link, keep_seconds).map_err(&failed)?);
        state = plan(&link, &wanted.when).map_err(&failed)?;
    }

    // 3. The data. If the replica's collector has taken some meanwhile, a newer plan has it elsewhere.
    let faults = loop {
        let faults = download(&link, &store, (&mut state.catalog, &state.index), &options.progress)
            .map_err(&failed)?;
        if faults.is_empty() || link.replica.window().map_err(&failed)?.oldest == state.oldest {
            break faults;
        }
        drop(state);
        state = plan(&link, &wanted.when).map_err(&failed)?;
    };
    let Restorable { mut catalog, stand, newest, counters, features, .. } = state;
    let reader = store.blob_reader(catalog.reservations());
    let damaged = Casualty::list(&catalog.freeze(), &faults, &reader)
        .map_err(store.failed("read a damaged blob"))?;

    // 4. No number that any epoch has used is given out again.
    let skip = |catalog: &mut Catalog| {
        catalog.apply(&Record::Advance { to: counters })?;
        let first = catalog.next_blob();
        let range = Reservation {
            first,
            end: BlobId(first.0.saturating_add(SKIPPED_BLOB_IDS)),
            salt: [0; 32],
        };
        catalog.apply(&Record::Reserve { range })?;
        catalog.apply(&TIE.change(tie.as_ref(), stand.time))
    };
    skip(&mut catalog)
        .map_err(|why| failed(Error::Refused(format!("its catalog is unfit, as {why}"))))?;
    catalog.settle();
    store.header.features = features.into_iter().collect();
    let last = Lsn(newest.lsn.saturating_add(SKIPPED_LSNS));
    let made = remove_unused_files(&store, &catalog)
        .and_then(|()| store.finish_making(Making::Restore, &catalog, last));
    made.map_err(store.failed("make the store"))?;
    Ok(Rebuilt {
        stand,
        objects: catalog.live().objects(),
        snapshots: catalog.snapshots().len() as u64,
        bytes: catalog.blobs().total().stored_bytes,
        damaged: damaged.iter().filter_map(Casualty::dropped).collect(),
    })
}

fn require_usable(site: &Site) -> Result<(), StoreError> {
    match Making::Restore.may_use(&site.disk.list("").map_err(site.failed("list the folder"))?) {
        true => Ok(()),
        false => Err(StoreError::refused(
            format!("restore into {}", site.label),
            "it is not empty; name a new folder",
        )),
    }
}

fn plan(Link { replica, .. }: &Link, when: &When) -> Result<Restorable, Error> {
    let moment = match (&when.snapshot, when.moment) {
        (None, moment) => moment.unwrap_or(Moment::Newest),
        (Some(name), moment) => match (replica.newest_state(), moment) {
            (Ok(state), _) if state.catalog.snapshot(name).is_some() => {
                return rolled_back(state, name);
            }
            (Ok(_) | Err(Error::Damaged { .. }), Some(moment)) => moment,
            (Ok(_), None) => {
                return Err(Error::Refused(format!(
                    "it has no snapshot {}, and that is no LSN and no time like 2026-12-25T14:00:00Z, 14:00 or \"10m ago\"",
                    escape(name)
                )));
            }
            (Err(error), _) => return Err(error),
        },
    };
    let state = replica.state(moment)?;
    state.ok_or_else(|| {
        Error::Refused(
            "it keeps no state that early; `keelfs replica list` shows what it has".into(),
        )
    })
}

fn rolled_back(mut state: Restorable, name: &Name) -> Result<Restorable, Error> {
    let (catalog, snapshot) = (&mut state.catalog, name.clone());
    let (lsn, time) = catalog.snapshot(name).map(|it| (it.lsn, it.time)).expect("it was found");
    // The cache buckets are empty here, and one may have a name that the snapshot needs.
    let is_in_the_way = |name: &Name| {
        catalog
            .snapshot(&snapshot)
            .is_some_and(|it| it.view.require_vacant(InodeId::ROOT, name).is_err())
    };
    let caches =
        catalog.live().buckets().filter(|(_, it)| it.policy.cache && is_in_the_way(&it.name));
    let mut records =
        Vec::from_iter(caches.map(|(volume, _)| Record::DeleteBucket { volume, time }));
    records.extend(
        Leftovers::find(catalog, time).tombstones().chain([Record::Rollback { name: snapshot }]),
    );
    let applied = records.iter().try_for_each(|record| catalog.apply(record));
    applied.map_err(|why| Error::Refused(format!("the snapshot cannot be made live, as {why}")))?;
    catalog.settle();
    Ok(Restorable { stand: Stand { lsn, time }, ..state })
}

/// Claims the next epoch, and seals the line of shipments where the old owner has left it.
fn take_over(link: &Link, keep_seconds: u64) -> Result<Tie, Error> {
    let standing = link.replica.standing()?;
    let epoch = link.replica.epoch_after(standing.number)?;
    let owner = Owner::begin(&link.replica, epoch, has_conditions(link.replica.objects())?)?;
    owner.settle()?;
    let last = Lsn(owner.newest().map_or(0, |stand| stand.lsn));
    Ok(Tie::to(link.address.clone(), keep_seconds).claiming(epoch, &standing).ended_at(last))
}

/// An earlier attempt may have fetched another state.
fn remove_unused_files(store: &StoreFolder, catalog: &Catalog) -> std::io::Result<()> {
    let used = BTreeSet::from_iter(catalog.blobs().files());
    let found = store.disk.list(DATA)?;
    let mut unused =
        found.iter().filter_map(|name| parse_data_file_name(name)).filter(|id| !used.contains(id));
    unused.try_for_each(|id| store.disk.remove(&data_file_path(id)))
}
