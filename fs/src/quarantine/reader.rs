//! Reads what is left of a quarantined file. Only bytes that pass their checksums come out.

use std::io;
use std::ops::Range;

use keelfs_blobs::{BlobReader, Codec, Remnant};
use keelfs_catalog::{Blob, BlobId, CHECKED_BYTES, Change, Content};

use super::{Item, Manifest};
use crate::folder::StoreFolder;
use crate::progress::Progress;
use crate::replica::Finder;

const BLOCK: usize = CHECKED_BYTES as usize;

/// Reads the files of one manifest.
pub(crate) struct ItemReader<'a> {
    blobs: BlobReader,
    /// Has the blobs that were cold.
    finder: Option<&'a Finder>,
    /// A file's extents often come from one blob after another.
    last: Option<(BlobId, Remnant)>,
}

impl<'a> ItemReader<'a> {
    /// `data_folder` has the data files.
    pub(crate) fn new(
        store: &StoreFolder,
        data_folder: &str,
        manifest: &Manifest,
        finder: Option<&'a Finder>,
    ) -> Self {
        let codec = Codec::new(&store.identity, &manifest.reservations);
        Self { blobs: BlobReader::new(store.disk.clone(), data_folder, codec), finder, last: None }
    }

    /// Gives `write` each run of sound bytes with its offset, and returns the ranges that are lost.
    pub(crate) fn copy(
        &mut self,
        item: &Item,
        progress: &Progress,
        mut write: impl FnMut(&[u8], u64) -> io::Result<()>,
    ) -> io::Result<Vec<Range<u64>>> {
        let mut damaged: Vec<Range<u64>> = Vec::new();
        let mut lose = |range: Range<u64>| match damaged.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end == range.start => last.end = range.end,
            _ => damaged.push(range),
        };
        let mut changes: Vec<&Change> = item.changes.iter().collect();
        changes.sort_by_key(|change| change.offset);
        let mut known_until = 0;
        for &Change { offset, len, content } in changes {
            if progress.is_cancelled() {
                return Err(io::Error::other("stopped"));
            }
            let end = offset.saturating_add(len).min(item.size);
            if item.is_partial {
                lose(known_until..offset.min(end));
            }
            known_until = end;
            let Content::Data { id, blob, skip } = content else { continue };
            let remnant = self.remnant(id, &blob)?;
            let (mut at, mut skip) = (offset, skip as usize);
            while at < end {
                let rest = remnant.sound.get(skip / BLOCK..).unwrap_or_default();
                let Some(&is_sound) = rest.first().filter(|_| skip < remnant.bytes.len()) else {
                    lose(at..end);
                    break;
                };
                let alike = rest.iter().take_while(|block| **block == is_sound).count();
                let run_end = ((skip / BLOCK + alike) * BLOCK).min(remnant.bytes.len());
                let run =
                    &remnant.bytes[skip..][..((run_end - skip) as u64).min(end - at) as usize];
                match is_sound {
                    true => write(run, at)?,
                    false => lose(at..at + run.len() as u64),
                }
                (at, skip) = (at + run.len() as u64, skip + run.len());
            }
            progress.advance(len);
        }
        if item.is_partial {
            lose(known_until..item.size);
        }
        Ok(damaged)
    }

    fn remnant(&mut self, id: BlobId, blob: &Blob) -> io::Result<&Remnant> {
        let remnant = match self.last.take().filter(|(last, _)| *last == id) {
            Some((_, remnant)) => remnant,
            None if blob.place.is_cold() => {
                let codec = self.blobs.codec();
                let fetched =
                    self.finder.map(|it| it.fetch(codec, None, &[(id, *blob)])).transpose()?;
                let copy = fetched.and_then(|mut it| it.remove(&id));
                copy.map(|(blob, stored)| Remnant::of(codec, id, &blob, stored.into()))
                    .unwrap_or_default()
            }
            None => self.blobs.read_remnant(id, blob)?,
        };
        Ok(&self.last.insert((id, remnant)).1)
    }
}
