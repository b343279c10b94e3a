//! What a mount does about its replica before it serves.
//!
//! A replica that is named for the first time must be reached. One that the store remembers need not be,
//! but if it is reached it must be this store's.

use std::time::{Duration, Instant};

use keelfs_catalog::{Blob, BlobId, Catalog, Record, Time};
use keelfs_remote::{Address, Error, Index, Label, Objects, Result, Standing, has_conditions};
use keelfs_wal::Lsn;

use super::{Link, TIE, Tie, connect, failed};
use crate::error::StoreError;
use crate::folder::StoreFolder;
use crate::options::Options;

const PATIENCE: Duration = Duration::from_secs(10);

fn patiently<T>(objects: &dyn Objects, work: impl FnOnce() -> Result<T>) -> Result<T> {
    objects.give_up_at(Some(Instant::now() + PATIENCE));
    let result = work();
    objects.give_up_at(None);
    result
}

/// So that no store is made for a mount that its replica would refuse.
pub(crate) fn require_room_for_new_store(options: &Options) -> Result<(), StoreError> {
    let Some(Some(address)) = &options.replica else { return options.require_no_need_of_replica() };
    let objects = &*connect(address, options)?.1;
    let checked = patiently(objects, || {
        if Label::read(objects)?.is_some() {
            let why = "it holds another store; `keelfs restore` gets that back, and a new one needs an empty place";
            return Err(Error::Refused(why.into()));
        }
        Standing::require_vacant(objects)?;
        objects.prepare().and_then(|()| has_conditions(objects))
    });
    checked.map(drop).map_err(failed(address))
}

#[derive(Default)]
pub(crate) struct Attachment {
    pub(crate) link: Option<Link>,
    /// Why it could not be reached.
    pub(crate) outage: Option<Error>,
    /// Whether no store has owned it yet, so that it has nothing to mend from.
    pub(crate) is_empty: bool,
    /// What the store is to remember.
    tie: Option<Tie>,
    is_new: bool,
}

impl Attachment {
    /// `catalog` is as of the record `last`. `quarantined` gives the quarantine's cold blobs. This changes nothing.
    pub(crate) fn find(
        folder: &StoreFolder,
        (catalog, last): (&Catalog, Lsn),
        quarantined: impl Fn() -> Result<Vec<(BlobId, Blob)>, StoreError>,
        options: &Options,
    ) -> Result<Self, StoreError> {
        let known = TIE.get(catalog).map(|tie| tie.ended_at(last));
        let remembered = known.as_ref().and_then(|tie| tie.address.clone());
        let (wanted, is_new) = match (options.replica.clone(), remembered) {
            (Some(Some(given)), Some(remembered)) if given.has_url_of(&remembered) => {
                (Some(remembered), false)
            }
            (Some(given), _) => (given, true),
            (None, remembered) => (remembered, false),
        };
        let Some(wanted) = wanted else {
            options.require_no_need_of_replica()?;
            if catalog.blobs().cold().stored_bytes > 0 {
                let why = "it has the only copy of some data; mount with --local-size off, and `keelfs warm` all of it and purge its history first. If that replica is lost or another's, `keelfs export` saves all that is left";
                return Err(StoreError::refused("end the replica", why));
            }
            if known.as_ref().is_some_and(|it| it.address.is_some()) && !quarantined()?.is_empty() {
                let why = "it has the only copy of some quarantined data; `keelfs salvage` that, and `keelfs quarantine empty`";
                return Err(StoreError::refused("end the replica", why));
            }
            return Ok(Self { tie: known.map(Tie::loosened), ..Self::default() });
        };
        let mut link =
            Link::new(connect(&wanted, options)?, (&folder.header, &folder.identity), options);
        let mut tie = known.unwrap_or_default();
        tie.keep_seconds = options.keep_seconds.unwrap_or(tie.keep_seconds);
        link.keep_seconds = tie.keep_seconds;
        let looked = patiently(link.replica.objects(), || link.look(&tie, is_new));
        let is_empty = looked.as_ref().is_ok_and(|standing| standing.number == 0);
        let outage = match looked {
            Ok(_) => None,
            // A mount that ships nothing can still be mended from it.
            Err(Error::ShutOut(_)) if options.read_only => None,
            Err(Error::ShutOut(why)) => return Err(shut_out(&wanted, &why, catalog)),
            Err(error @ (Error::Unreachable(_) | Error::Damaged { .. })) if !is_new => Some(error),
            Err(error) => return Err(failed(&wanted)(error)),
        };
        if is_new {
            let mut cold = quarantined()?;
            cold.extend(catalog.freeze().cold_blobs());
            require_all_of(&cold, &link, is_empty).map_err(failed(&wanted))?;
        }
        // A server that has not answered may be the wrong one.
        tie.address = Some(if outage.is_none() { link.address.clone() } else { wanted });
        Ok(Self { link: Some(link), outage, is_empty, tie: Some(tie), is_new })
    }

    /// Founds a new replica, and adds the records that have the store remember it.
    pub(crate) fn remember(
        &self,
        folder: &StoreFolder,
        catalog: &Catalog,
        time: Time,
        records: &mut Vec<Record>,
    ) -> Result<(), StoreError> {
        if let Some(link) = self.link.as_ref().filter(|_| self.is_new) {
            patiently(link.replica.objects(), || link.found()).map_err(failed(&link.address))?;
        }
        TIE.prepare(folder, catalog, self.tie.clone(), time, records)
            .map_err(folder.failed("remember the replica"))
    }
}

/// A store can go to another replica only if that has its `cold` blobs.
fn require_all_of(cold: &[(BlobId, Blob)], link: &Link, is_empty: bool) -> Result<()> {
    let mut index = Index::default();
    if !cold.is_empty() && !is_empty {
        index = link.index()?;
        link.replica.forget_missing(&mut index)?;
    }
    match cold.iter().all(|(id, blob)| index.find(*id, blob).is_some()) {
        true => Ok(()),
        false => {
            Err("it lacks data that only the present replica has; copy that one here first".into())
        }
    }
}

fn shut_out(address: &Address, why: &str, catalog: &Catalog) -> StoreError {
    let way = match catalog.blobs().cold().stored_bytes {
        0 => "--replica off mounts this store by itself",
        _ => {
            "--read-only and `keelfs export` give this store's files for as long as the replica keeps their data"
        }
    };
    failed(address)(format!(
        "{why}. Nothing was changed; {way}, and `keelfs restore` gives the replica's"
    ))
}
