//! What stands in for recovery in a follower's folder: the replica's newest state, with all its data cold.

use std::time::Instant;

use keelfs_blobs::Inventory;
use keelfs_catalog::{Blob, Catalog, Place, Record};
use keelfs_remote::{Address, Follower, Index, Restorable};
use keelfs_wal::{Lsn, Reader, create_log_after};

use super::{Recovered, Recovery, Replayed};
use crate::clock::Clock;
use crate::error::StoreError;
use crate::folder::{Checkpoint, Following, Site, StoreFolder};
use crate::options::Options;
use crate::quarantine::Quarantine;
use crate::replica::{Link, failed};

/// Has the replica's copy stand for every blob of a catalog that has come from there.
pub(crate) fn make_all_cold(catalog: &mut Catalog, index: &Index) {
    let cold = |(id, blob, _)| {
        (id, index.find(id, &blob).map_or(Blob { place: Place::COLD, ..blob }, |it| it.blob()))
    };
    let moves = Record::moving(&Vec::from_iter(catalog.freeze().blobs().map(cold)));
    catalog.apply(&moves).expect("no move is refused");
}

/// `lock` is called once the replica has been read, so that a mount which fails makes no folder.
pub(crate) fn begin_following(
    lock: impl FnOnce() -> Result<Site, StoreError>,
    (address, local_bytes): (&Address, u64),
    options: &Options,
    clock: &Clock,
) -> Result<Recovered, StoreError> {
    let started = Instant::now();
    let (link, header, identity) = Link::open(address, options)?;
    let (follower, Restorable { mut catalog, index, .. }) =
        Follower::begin(&link.replica).map_err(failed(address))?;
    make_all_cold(&mut catalog, &index);

    let site = lock()?;
    Following::require_usable(&site)?;
    let mut folder = StoreFolder::at(site, header, identity, false);
    // The feed's LSNs are the follower's own, and no later mount gives one out again.
    let lsn = Lsn((clock.peek().seconds().max(0) as u64) << 21);
    let begun = folder.begin_following(&Following { address: link.address.clone(), local_bytes });
    let position = begun.and_then(|()| create_log_after(&*folder.disk, &folder.log_config(), lsn));
    let position = position.map_err(folder.failed("make the follower's folder"))?;
    let end = Reader::new(folder.disk.clone(), &folder.log_config(), position).verdict(lsn);
    let (end, checkpoint) =
        (end.map_err(|error| folder.scan_failed(error))?, Checkpoint { lsn, position, bytes: 0 });
    Ok(Recovered {
        quarantine: Quarantine::open(&*folder.disk),
        blob_reader: folder.blob_reader(catalog.reservations()),
        inventory: Inventory::default(),
        replayed: Replayed { catalog, checkpoint, passed_over: Vec::new(), records: 0, end },
        folder,
        link: Some(link),
        follower: Some((follower, index)),
        records: Vec::new(),
        kept: Vec::new(),
        report: Recovery { took: started.elapsed(), ..Recovery::default() },
    })
}
