//! Reads what is left of a quarantined file. Only bytes that pass their checksums come out.

use std::io;
use std::ops::Range;

use keelfs_catalog::{Blob, BlobId, CHECKED_BYTES, Change, Content};
use keelfs_wal::Access;

use super::{Item, Manifest};
use crate::data::{Codec, DataFile};
use crate::error::is_damage;
use crate::progress::Progress;
use crate::store::Store;

const BLOCK: usize = CHECKED_BYTES as usize;

/// A blob's bytes, and which of its blocks are sound.
struct Remnant {
    id: BlobId,
    bytes: Vec<u8>,
    sound: Vec<bool>,
}

/// Reads the files of one manifest.
pub(crate) struct Reader<'a> {
    store: &'a Store,
    /// The folder that has the data files.
    folder: &'a str,
    codec: Codec,
    /// A file's extents often come from one blob after another.
    last: Option<Remnant>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(store: &'a Store, folder: &'a str, manifest: &Manifest) -> Self {
        Self {
            store,
            folder,
            codec: Codec::new(&store.identity, &manifest.reservations),
            last: None,
        }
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
        let remnant = match self.last.take().filter(|last| last.id == id) {
            Some(last) => last,
            None if blob.len > keelfs_catalog::MAX_BLOB_BYTES => {
                Remnant { id, bytes: Vec::new(), sound: Vec::new() }
            }
            None => {
                let mut bytes = self.read_stored(blob)?;
                let sound = self.codec.decode_remains(id, blob, &mut bytes);
                bytes.truncate(blob.len as usize);
                Remnant { id, bytes, sound }
            }
        };
        Ok(self.last.insert(remnant))
    }

    /// The stored blob, with zeros for what cannot be read.
    fn read_stored(&self, blob: &Blob) -> io::Result<Vec<u8>> {
        let mut stored = vec![0; self.codec.stored_bytes(blob.len) as usize];
        let path = format!("{}/{}", self.folder, DataFile::name(blob.place.file()));
        let file = match self.store.disk.open(&path, Access::Read) {
            Err(error) if is_damage(&error) => return Ok(stored),
            opened => opened?,
        };
        if file.read_at(&mut stored, blob.place.offset()).is_ok() {
            return Ok(stored);
        }
        for (block, offset) in stored.chunks_mut(BLOCK).zip((blob.place.offset()..).step_by(BLOCK))
        {
            match file.read_at(block, offset) {
                Err(error) if !is_damage(&error) => return Err(error),
                _ => {}
            }
        }
        Ok(stored)
    }
}
