//! Fetching all blobs of a state into a store that is being made.
//!
//! The blobs of each object get a data file, whose number follows from the object's name. So a restore
//! that goes on after an interruption finds its files again, even if the replica has grown since.

use std::collections::BTreeSet;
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
    let (mut faults, mut spots) = (Faults::new(), Vec::new());
    for (id, blob, _) in catalog.freeze().blobs() {
        match index.find(id, &blob) {
            Some(spot) => spots.push(spot),
            None => drop(faults.insert(id, Fault::Missing)),
        }
    }
    let mut moves = Vec::from_iter(faults.keys().map(|id| (*id, Place::new(NOWHERE, 0))));
    let mut taken = BTreeSet::from([NOWHERE]);
    let files = Vec::from_iter(Haul::plan(spots).into_iter().map(|haul| {
        let numbers = (u64::from(crc32c(haul.object.to_string().as_bytes())) + 1..).map(FileId);
        (numbers.into_iter().find(|id| taken.insert(*id)).expect("the numbers have no end"), haul)
    }));
    let bytes_of = |haul: &Haul| haul.blobs().map(|(_, blob)| u64::from(blob.len)).sum();
    progress.report(files.iter().map(|(_, haul)| bytes_of(haul)).sum(), 0)?;
    let lost = link.replica.transfer(&files, |(file, haul)| {
        let lost = download.provide(*file, haul)?;
        progress.report(0, bytes_of(haul)).map(|()| lost)
    })?;
    faults.extend(lost.into_iter().flatten().map(|id| (id, Fault::Wrong)));
    for (file, haul) in &files {
        moves.extend(
            download.layout(haul).map(|(id, _, at)| (id, Place::new(*file, at.start as u64))),
        );
    }
    catalog.apply(&Record::Move { moves }).expect("no move is refused");
    Ok(faults)
}

impl Download<'_> {
    /// Where each blob lies in its data file.
    fn layout(&self, haul: &Haul) -> impl Iterator<Item = (BlobId, Blob, std::ops::Range<usize>)> {
        haul.blobs().scan(0, |end, (id, blob)| {
            let start = std::mem::replace(end, *end + self.codec.stored_bytes(blob.len) as usize);
            Some((id, blob, start..*end))
        })
    }

    /// Returns the blobs that are lost. What is left of them is written all the same.
    fn provide(&self, file: FileId, haul: &Haul) -> Result<Vec<BlobId>> {
        let (disk, path) = (&*self.store.disk, data_file_path(file));
        let failed = |error: io::Error| {
            Error::Local(format!("cannot write {}/{path}: {}", self.store.label, cause(&error)))
        };
        let len =
            self.layout(haul).last().map_or(0, |(.., at)| at.end).next_multiple_of(BLOCK_BYTES);
        let mut bytes = AlignedBuf::zeroed(len);
        let unsound = |bytes: &[u8]| {
            Vec::from_iter(
                self.layout(haul)
                    .filter(|(id, blob, at)| !self.codec.is_sound(*id, blob, &bytes[at.clone()])),
            )
        };
        if let Ok(earlier) = disk.open(&path, Access::ReadDirect) {
            if earlier.read_at(&mut bytes, 0).is_ok_and(|read| read == len)
                && unsound(&bytes).is_empty()
            {
                return earlier.sync().map(|()| Vec::new()).map_err(failed);
            }
            bytes.fill(0);
        }
        for ((.., at), stored) in self.layout(haul).zip(self.link.replica.fetch(haul)?) {
            bytes[at][..stored.len()].copy_from_slice(&stored);
        }
        let mut lost: std::collections::BTreeMap<_, _> =
            unsound(&bytes).into_iter().map(|(id, blob, at)| (id, (blob, at))).collect();
        if !lost.is_empty() {
            let index = self
                .newest_index
                .get_or_init(|| self.link.replica.index())
                .as_ref()
                .map_err(Clone::clone)?;
            let spots =
                Vec::from_iter(lost.iter().filter_map(|(id, (blob, _))| index.find(*id, blob)));
            self.link.fetch(&self.codec, spots, |id, _, stored| {
                lost.remove(&id).into_iter().for_each(|(_, at)| bytes[at].copy_from_slice(stored));
                Ok(())
            })?;
        }
        let written =
            remove_if_present(disk, &path).and_then(|()| disk.open(&path, Access::Create));
        written
            .and_then(|file| file.write_at(&bytes, 0).and_then(|()| file.sync()))
            .map_err(failed)?;
        Ok(lost.into_keys().collect())
    }
}
