//! Making a store from a replica. [`restore`] is the whole of it.
//!
//! What it makes is what a crash would have left at that moment, with empty caches. So the first mount
//! takes away the files that were still being written, as it would then.

use std::collections::BTreeSet;

use keelfs_blobs::{Faults, Inventory, data_file_path, parse_data_file_name};
use keelfs_catalog::{BlobId, Catalog, InodeId, Name, Record, Reservation};
use keelfs_remote::{Address, Epoch, Error, Moment, Owner, Restorable, Stand, has_conditions};
use keelfs_wal::Lsn;

use super::download::download;
use super::repair::SKIPPED_LSNS;
use crate::error::StoreError;
use crate::folder::{DATA, Feature, Location, Making, Site, StoreFolder};
use crate::history::{HORIZON, Horizon};
use crate::options::Options;
use crate::recovery::{Casualty, Dropped, make_all_cold};
use crate::replica::{Link, TIE, Tie, failed};
use crate::settings::{COMPRESS_FROM, LOCAL_BYTES};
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
    /// Leaves all data in the replica until it is read. Only an owner may do that.
    pub is_lazy: bool,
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
    let in_use = |error| match error {
        StoreError::InUse { store } => {
            StoreError::refused(format!("restore into {store}"), "it is in use; name a new folder")
        }
        other => other,
    };

    // 1. All that can refuse comes before any change.
    if wanted.is_lazy && !wanted.takes_over {
        return Err(StoreError::refused(
            "restore lazily",
            "only a store that takes the replica over can rely on it",
        ));
    }
    match at.lock(options) {
        Err(StoreError::Absent { .. }) => {}
        site => require_usable(&site.map_err(in_use)?)?,
    }
    let (link, header, identity) = Link::open(&wanted.from, options)?;
    // A take-over reads the state anyway once it has begun, and the newest is there if any is.
    let is_sure = wanted.is_lazy
        && wanted.when.snapshot.is_none()
        && wanted.when.moment == Some(Moment::Newest);
    let planned = if is_sure {
        link.replica.window().map(|_| None)
    } else {
        plan(&link, &wanted.when).map(Some)
    };
    let planned = planned.map_err(&failed)?;
    let site = match at {
        Location::Folder(path) => {
            Site::lock(path, &Options { create: true, read_only: false, ..options.clone() })
                .map_err(in_use)?
        }
        Location::Disk(disk) => Site::of(disk),
    };
    require_usable(&site)?;
    let store = StoreFolder::at(site, header, identity, true);
    if let Some(state) = planned.as_ref().filter(|_| wanted.takes_over && !wanted.is_lazy) {
        require_room(&store, state)?;
    }
    store.begin_making(Making::Restore).map_err(store.failed("make the store"))?;
    if !wanted.takes_over {
        return rebuild(
            store,
            &link,
            (planned.expect("only a take-over is lazy"), None),
            wanted,
            options,
        );
    }

    // 2. The old owner may call a change safe until it is shut out, so the state is read again then.
    drop(planned);
    let claim = take_over(&link).map_err(&failed)?;
    let rebuilt = plan(&link, &wanted.when)
        .map_err(&failed)
        .and_then(|state| rebuild(store, &link, (state, Some(claim)), wanted, options));
    rebuilt.map_err(|error| StoreError::HalfTakenOver(error.into()))
}

/// The steps of [`restore`] from the state on. A take-over has a `claim`.
fn rebuild(
    mut store: StoreFolder,
    link: &Link,
    (mut state, claim): (Restorable, Option<(Epoch, Tie)>),
    wanted: &Restoration,
    options: &Options,
) -> Result<Rebuilt, StoreError> {
    let (failed, (epoch, mut tie)) = (failed(&wanted.from), claim.unzip());
    tie.iter_mut().for_each(|tie| {
        tie.keep_seconds = TIE.get(&state.catalog).unwrap_or_default().keep_seconds
    });

    // 3. The data. If the replica's collector has taken some meanwhile, a newer plan has it elsewhere.
    let faults = loop {
        if wanted.is_lazy {
            make_all_cold(&mut state.catalog, &state.index);
            break Faults::new();
        }
        let faults = download(link, &store, (&mut state.catalog, &state.index), &options.progress)
            .map_err(&failed)?;
        if faults.is_empty() || link.replica.window().map_err(&failed)?.oldest == state.oldest {
            break faults;
        }
        drop(state);
        state = plan(link, &wanted.when).map_err(&failed)?;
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
        let local_bytes = LOCAL_BYTES.get(catalog).filter(|_| wanted.takes_over);
        catalog.apply(&LOCAL_BYTES.change(local_bytes.as_ref(), stand.time))?;
        // The data files have new numbers.
        catalog.apply(&COMPRESS_FROM.change(COMPRESS_FROM.get(catalog).map(|_| &0), stand.time))?;
        if let Some(old) = HORIZON.get(catalog).filter(|_| wanted.when.snapshot.is_some()) {
            // History has not followed the way back to a snapshot.
            catalog.apply(&HORIZON.change(
                Some(&Horizon { time: newest.time, lsn: newest.lsn, ..old }),
                stand.time,
            ))?;
        }
        catalog.apply(&TIE.change(tie.as_ref(), stand.time))
    };
    skip(&mut catalog)
        .map_err(|why| failed(Error::Refused(format!("its catalog is unfit, as {why}"))))?;
    catalog.settle();
    epoch.map_or(Ok(()), |epoch| link.replica.require_owner(epoch)).map_err(&failed)?;
    store.header.features = features.into_iter().collect();
    if wanted.is_lazy {
        store.header.features.add(Feature::ColdData);
    }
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

/// So that no owner is shut out for a store that cannot be made.
fn require_room(
    store: &StoreFolder,
    Restorable { catalog, index, .. }: &Restorable,
) -> Result<(), StoreError> {
    let copies = |(id, blob, _)| {
        index.find(id, &blob).map(|spot| spot.blob().stored_bytes(store.tag_bytes()))
    };
    let needed_bytes: u64 = catalog.freeze().blobs().filter_map(copies).sum();
    let fetched = Inventory::of(&*store.disk, &store.disk.list(DATA).unwrap_or_default())
        .map_or(0, |it| it.bytes());
    let free_bytes =
        store.disk.space().map_err(store.failed("measure the disk"))?.free_bytes + fetched;
    let why = format!(
        "its data takes {needed_bytes} bytes, and the disk has {free_bytes}; --lazy needs no room for it"
    );
    if needed_bytes <= free_bytes {
        Ok(())
    } else {
        Err(StoreError::refused(format!("restore into {}", store.label), why))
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
                    "it has no snapshot {}, and that is no LSN and no time like 2026-12-25T14:00:00Z, 14:00 or \"10m ago\"; a deleted snapshot is in the states from before that",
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
fn take_over(link: &Link) -> Result<(Epoch, Tie), Error> {
    let standing = link.replica.standing()?;
    let epoch = link.replica.epoch_after(standing.number)?;
    let owner = Owner::begin(&link.replica, epoch, has_conditions(link.replica.objects())?)?;
    owner.settle()?;
    let last = Lsn(owner.newest().map_or(0, |stand| stand.lsn));
    Ok((epoch, Tie::to(link.address.clone()).claiming(epoch, &standing).ended_at(last)))
}

/// An earlier attempt may have fetched another state.
fn remove_unused_files(store: &StoreFolder, catalog: &Catalog) -> std::io::Result<()> {
    let used = BTreeSet::from_iter(catalog.blobs().files());
    let found = store.disk.list(DATA)?;
    let mut unused =
        found.iter().filter_map(|name| parse_data_file_name(name)).filter(|id| !used.contains(id));
    unused.try_for_each(|id| store.disk.remove(&data_file_path(id)))
}
