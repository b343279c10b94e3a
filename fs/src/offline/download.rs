//! Fetching all blobs of a state into a store that is being made.
//!
//! The blobs of each object get a data file, whose number follows from the object's name. So a restore
//! that goes on after an interruption finds its files again, even if the replica has grown since.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::OnceLock;

use keelfs_blobs::{Codec, Fault, Faults, data_file_path};
use keelfs_catalog::{Blob, BlobId, Catalog, FileId, Place, Record};
use keelfs_remote::{Error, Haul, Index, Result};
use keelfs_wal::{Access, AlignedBuf, BLOCK_BYTES, crc32c, remove_if_present};

use crate::error::cause;
use crate::folder::StoreFolder;
use crate::progress::Progress;
use crate::replica::Link;

/// Stands for the data file of blobs that the replica does not know of. It is never made.
const NOWHERE: FileId = FileId(1);

struct Download<'a> {
    link: &'a Link,
    store: &'a StoreFolder,
    codec: Codec,
    /// Has the newest copy of each blob, for when an earlier one is lost.
    newest_index: OnceLock<Result<Index>>,
}

/// Gives every blob of `catalog` its place, durably but for the files' names. Returns those that are lost.
pub(super) fn download(
    link: &Link,
    store: &StoreFolder,
    (catalog, index): (&mut Catalog, &Index),
    progress: &Progress,
) -> Result<Faults> {
    let codec = Codec::new(&store.identity, catalog.reservations());
    let download = Download { link, store, codec, newest_index: OnceLock::new() };
    let (mut faults, mut spots, mut moves) = (Faults::new(), Vec::new(), Vec::new());
    for (id, blob, _) in catalog.freeze().blobs() {
        match index.find(id, &blob) {
            Some(spot) => spots.push(spot),
            None => {
                faults.insert(id, Fault::Missing);
                moves.push((id, Blob { place: Place::new(NOWHERE, 0), ..blob }));
            }
        }
    }
    let mut taken = BTreeSet::from([NOWHERE]);
    let files = Vec::from_iter(Haul::plan(spots).into_iter().map(|haul| {
        let numbers = (u64::from(crc32c(haul.object.to_string().as_bytes())) + 1..).map(FileId);
        (numbers.into_iter().find(|id| taken.insert(*id)).expect("the numbers have no end"), haul)
    }));
    let bytes_of = |haul: &Haul| haul.blobs().map(|(_, blob)| u64::from(blob.len)).sum();
    progress.report(files.iter().map(|(_, haul)| bytes_of(haul)).sum(), 0)?;
    let provided = link.replica.transfer(&files, |(file, haul)| {
        let provided = download.provide(*file, haul)?;
        progress.report(0, bytes_of(haul)).map(|()| provided)
    })?;
    for (id, blob, is_sound) in provided.into_iter().flatten() {
        faults.extend((!is_sound).then_some((id, Fault::Wrong)));
        moves.push((id, blob));
    }
    catalog.apply(&Record::moving(&moves)).expect("no move is refused");
    Ok(faults)
}

impl Download<'_> {
    /// Returns each blob with its place, and whether it is sound. What is left of one that is not is
    /// written all the same.
    fn provide(&self, file: FileId, haul: &Haul) -> Result<Vec<(BlobId, Blob, bool)>> {
        let (disk, path) = (&*self.store.disk, data_file_path(file));
        let failed = |error: io::Error| {
            Error::Local(format!("cannot write {}/{path}: {}", self.store.label, cause(&error)))
        };
        let (mut blobs, mut end) = (Vec::new(), 0);
        for (id, blob) in haul.blobs() {
            blobs.push((id, Blob { place: Place::new(file, end), ..blob }, true));
            end += self.codec.stored_bytes(&blob);
        }
        let within = |blob: &Blob| {
            blob.place.offset() as usize
                ..(blob.place.offset() + self.codec.stored_bytes(blob)) as usize
        };
        let mut bytes = AlignedBuf::with_capacity((end as usize).next_multiple_of(BLOCK_BYTES));
        if let Ok(earlier) = disk.open(&path, Access::ReadDirect) {
            bytes.resize_for_read((end as usize).next_multiple_of(BLOCK_BYTES));
            let is_all_there = earlier.read_at(&mut bytes, 0).is_ok_and(|read| read == bytes.len());
            if is_all_there
                && blobs
                    .iter()
                    .all(|(id, blob, _)| self.codec.is_sound(*id, blob, &bytes[within(blob)]))
            {
                return earlier.sync().map(|()| blobs).map_err(failed);
            }
            bytes.clear();
        }
        for ((id, blob, is_sound), stored) in blobs.iter_mut().zip(self.link.replica.fetch(haul)?) {
            *is_sound = self.codec.is_sound(*id, blob, &stored);
            bytes.extend_from_slice(&stored);
            bytes.extend_from_slice(&vec![0; within(blob).len() - stored.len()]);
        }
        let mut lost = BTreeMap::from_iter(
            blobs.iter_mut().filter(|(.., is_sound)| !is_sound).map(|it| (it.0, it)),
        );
        if !lost.is_empty() {
            let index = self
                .newest_index
                .get_or_init(|| self.link.replica.index())
                .as_ref()
                .map_err(Clone::clone)?;
            let spots =
                Vec::from_iter(lost.iter().filter_map(|(id, (_, blob, _))| index.find(*id, blob)));
            self.link.fetch(&self.codec, spots, |id, copy, stored| {
                let place = Place::new(file, bytes.len() as u64);
                bytes.extend_from_slice(&stored);
                lost.remove(&id)
                    .into_iter()
                    .for_each(|it| *it = (id, Blob { place, ..*copy }, true));
                Ok(())
            })?;
        }
        bytes.pad_to_block();
        let written =
            remove_if_present(disk, &path).and_then(|()| disk.open(&path, Access::Create));
        written
            .and_then(|file| file.write_at(&bytes, 0).and_then(|()| file.sync()))
            .map(|()| blobs)
            .map_err(failed)
    }
}
