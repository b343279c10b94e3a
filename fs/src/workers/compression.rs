//! Compressing data files that have been written, as a part of the collector's work.
//!
//! A file is rewritten if that saves a sixteenth of it. Each of its blobs is marked as tried in any case,
//! so none is read twice.

use std::collections::BTreeMap;
use std::io;

use keelfs_blobs::{Copier, FileUse, Placement};
use keelfs_catalog::{Blob, BlobId, Compression, FileId, Record};

use super::collector::RECHECK_AFTER;
use super::compaction::move_whole;
use super::{Committer, Core, Pacer, STRIDE};
use crate::tasks::Task;

/// Each blob as it was found, and its new copy.
type Moves = Vec<(BlobId, Blob, Blob)>;

/// The files from `first` on that have untried blobs and that no one adds to, up to `most_bytes` of them.
/// Also returns the first file that needs another look, and whether any could have been taken too.
pub(super) fn untried_files(
    core: &Core,
    first: FileId,
    most_bytes: u64,
) -> (Vec<FileId>, FileId, bool) {
    let (mut chosen, mut bytes, mut next, mut again) = (Vec::new(), 0, first, None);
    loop {
        let state = core.state.stride();
        let files: Vec<FileUse> = state.placement.files(next).take(STRIDE).collect();
        for file in &files {
            let untried_bytes = state.catalog.blobs().usage(file.id).untried_bytes;
            if bytes >= most_bytes {
                return (chosen, again.unwrap_or(file.id), true);
            } else if file.is_pinned {
                again = again.or(Some(file.id));
                if untried_bytes > 0 && !file.is_growing {
                    core.tasks.raise_in(Task::Collect, RECHECK_AFTER);
                }
            } else if untried_bytes > 0 {
                chosen.push(file.id);
                bytes += untried_bytes;
            }
            next = FileId(file.id.0 + 1);
        }
        if files.len() < STRIDE {
            return (chosen, again.unwrap_or(next), false);
        }
    }
}

/// The caller keeps the files from being deleted.
pub(super) fn compress(
    core: &Core,
    committer: &Committer,
    files: &[FileId],
    pacer: &mut Pacer<'_>,
) -> io::Result<()> {
    let (catalog, lsn) = {
        let state = core.state.read();
        (state.catalog.freeze(), state.journal.last_change())
    };
    let mut by_file = BTreeMap::from_iter(files.iter().map(|file| (*file, Vec::new())));
    for (id, blob) in catalog.local_blobs() {
        by_file.entry(blob.place.file()).and_modify(|blobs| blobs.push((id, blob)));
    }
    drop(catalog);
    committer.make_durable(lsn)?;

    let lend = |work: &mut dyn FnMut(&mut Placement)| work(&mut core.state.hold().placement);
    let mut copier = Copier::new(
        &core.blob_writer,
        &*core.folder.disk,
        &lend,
        core.context.geometry.copy_sizes(),
    );
    let mut moves = Moves::new();
    for blobs in by_file.values_mut() {
        moves.extend(compress_file(core, blobs, &mut copier, pacer)?);
    }
    copier.finish()?;
    for moves in moves.chunks(core.context.geometry.record_items.min(STRIDE)) {
        let mut state = core.state.stride();
        core.context.latch.check()?;
        let unmoved =
            moves.iter().filter(|(id, found, _)| state.catalog.blobs().get(*id) == Some(*found));
        let record = Record::moving(&Vec::from_iter(unmoved.map(|(id, _, copy)| (*id, *copy))));
        state.log(record).map_err(io::Error::other)?;
    }
    Ok(())
}

fn compress_file(
    core: &Core,
    blobs: &mut [(BlobId, Blob)],
    copier: &mut Copier<'_>,
    pacer: &mut Pacer<'_>,
) -> io::Result<Moves> {
    let (reader, codec) = (&core.blob_reader, core.blob_reader.codec());
    let all_bytes: u64 = blobs.iter().map(|(_, blob)| codec.stored_bytes(blob)).sum();
    pacer.progress.inspect(|progress| progress.expect(all_bytes));
    let (mut moves, mut staying, mut saved_bytes, mut copied) =
        (Moves::new(), Vec::new(), 0, Ok(()));
    reader.read_all_stored(blobs, |id, blob, stored, _| {
        let mut copy_smaller = || {
            pacer.pause()?;
            pacer.progress.inspect(|progress| progress.advance(stored.len() as u64));
            match core.smaller_copy(id, blob, stored) {
                Some((smaller, bytes)) => {
                    saved_bytes += (stored.len() - bytes.len()) as u64;
                    moves.push((id, *blob, Blob { place: copier.add_stored(&bytes)?, ..smaller }));
                }
                None => staying.push((id, *blob)),
            }
            Ok::<_, io::Error>(())
        };
        if copied.is_ok() {
            copied = copy_smaller();
        }
    })?;
    copied?;
    let (is_worth_leaving, bytes) = (16 * saved_bytes >= all_bytes, &mut Vec::new());
    for (id, blob) in staying {
        pacer.pause()?;
        let moved = is_worth_leaving
            .then(|| move_whole(core, (id, &blob), copier, bytes))
            .transpose()?
            .flatten();
        moves.push((id, blob, tried(moved.map_or(blob, |(_, copy)| copy))));
    }
    Ok(moves)
}

pub(super) fn tried(blob: Blob) -> Blob {
    if blob.compression == Compression::UNTRIED {
        Blob { compression: Compression::FUTILE, ..blob }
    } else {
        blob
    }
}

impl Core {
    /// A compressed copy of a blob that has not been tried yet, if it shrinks.
    pub(super) fn smaller_copy(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &[u8],
    ) -> Option<(Blob, Vec<u8>)> {
        let compress = || {
            self.blob_reader
                .codec()
                .compress(id, blob, stored, |salt| self.folder.disk.random(salt))
        };
        (blob.compression == Compression::UNTRIED).then(compress).flatten()
    }
}
