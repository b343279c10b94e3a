//! Checking that blobs are there, whole and right, in long reads that go past the host's cache.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use keelfs_catalog::{Blob, BlobId, FileId};
use keelfs_wal::{AlignedBuf, Disk, is_bad_sector};

use crate::{BlobReader, Codec, Fault, data_file_path, parse_data_file_name};

/// One read covers up to this much, and passes over gaps up to the smaller size.
const RUN_BYTES: u64 = 2 << 20;
const GAP_BYTES: u64 = 128 << 10;

pub type Faults = BTreeMap<BlobId, Fault>;

/// A data file could not be read, which says nothing about its bytes.
#[derive(Debug)]
pub struct Unreadable {
    pub path: String,
    pub source: io::Error,
}

/// The data files on the disk, each with its length.
#[derive(Default)]
pub struct Inventory(BTreeMap<FileId, u64>);

impl Inventory {
    /// The data files among `names`, which are those in the data folder.
    pub fn of(disk: &dyn Disk, names: &[String]) -> Result<Self, Unreadable> {
        let measure = |id| {
            let path = data_file_path(id);
            disk.file_len(&path).map(|len| (id, len)).map_err(|source| Unreadable { path, source })
        };
        let ids = names.iter().filter_map(|name| parse_data_file_name(name));
        ids.map(measure).collect::<Result<_, _>>().map(Self)
    }

    /// In order.
    pub fn files(&self) -> impl Iterator<Item = (FileId, u64)> {
        self.0.iter().map(|(id, len)| (*id, *len))
    }

    pub fn has(&self, id: FileId) -> bool {
        self.0.contains_key(&id)
    }

    /// Has those of `files` that are missing count as empty, so that their blobs can be pinned.
    pub fn expect(&mut self, files: impl Iterator<Item = FileId>) {
        files.for_each(|id| _ = self.0.entry(id).or_default());
    }

    pub fn bytes(&self) -> u64 {
        self.0.values().sum()
    }

    /// What is wrong with a blob, as far as its file's length can tell.
    pub fn fault_of(&self, codec: &Codec, blob: &Blob) -> Option<Fault> {
        match self.0.get(&blob.place.file()) {
            None => Some(Fault::Missing),
            Some(len) => (*len < end_of(codec, blob)).then_some(Fault::Short),
        }
    }
}

fn end_of(codec: &Codec, blob: &Blob) -> u64 {
    blob.place.offset() + codec.stored_bytes(blob)
}

/// Where a blob is in the bytes of `span`.
fn within(codec: &Codec, blob: &Blob, span: &Range<u64>) -> Range<usize> {
    (blob.place.offset() - span.start) as usize..(end_of(codec, blob) - span.start) as usize
}

/// Blobs of one data file that one read can cover. Never empty.
#[derive(Clone, Copy)]
pub struct Run<'a>(&'a [(BlobId, Blob)]);

impl<'a> Run<'a> {
    /// Puts `blobs` in the order of the disk, and cuts them into runs.
    pub fn cut(codec: &Codec, blobs: &'a mut [(BlobId, Blob)]) -> Vec<Self> {
        blobs.sort_unstable_by_key(|(_, blob)| blob.place);
        let (mut runs, mut blobs) = (Vec::new(), &*blobs);
        while let Some((_, first)) = blobs.first() {
            let joins = |pair: &&[(BlobId, Blob)]| {
                let (last, next) = (&pair[0].1, &pair[1].1);
                next.place.file() == first.place.file()
                    && next.place.offset() <= end_of(codec, last) + GAP_BYTES
                    && next.place.offset() < first.place.offset() + RUN_BYTES
            };
            let (run, rest) = blobs.split_at(1 + blobs.windows(2).take_while(joins).count());
            runs.push(Self(run));
            blobs = rest;
        }
        runs
    }

    pub fn file(&self) -> FileId {
        self.0[0].1.place.file()
    }

    fn span(&self, codec: &Codec) -> Range<u64> {
        let start = self.0[0].1.place.offset();
        start..self.0.iter().map(|(_, blob)| end_of(codec, blob)).max().unwrap_or(start)
    }

    /// The length of its blobs.
    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|(_, blob)| u64::from(blob.len)).sum()
    }
}

impl BlobReader {
    /// Returns the damaged blobs of a run. `blocks` is any buffer.
    pub fn verify(&self, run: Run<'_>, blocks: &mut AlignedBuf) -> Result<Faults, Unreadable> {
        let (codec, span) = (self.codec(), run.span(self.codec()));
        let found = match self.fetch_blocks(
            run.file(),
            span.start,
            (span.end - span.start) as usize,
            blocks,
        ) {
            Ok(found) => &mut blocks[found],
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(run.0.iter().map(|(id, _)| (*id, Fault::Missing)).collect());
            }
            Err(source) => return Err(Unreadable { path: self.path(run.file()), source }),
        };
        let check = |(id, blob): &(BlobId, Blob)| {
            let stored = found.get_mut(within(codec, blob, &span)).ok_or(Fault::Short);
            Some((*id, stored.and_then(|stored| codec.decode_whole(*id, blob, stored)).err()?))
        };
        Ok(run.0.iter().filter_map(check).collect())
    }

    /// Gives `take` each of `blobs` as it lies on the disk, and whether it is sound. What cannot be
    /// read of a damaged one is zeros. They come in the order of the disk.
    pub fn read_all_stored(
        &self,
        blobs: &mut [(BlobId, Blob)],
        mut take: impl FnMut(BlobId, &Blob, &[u8], bool),
    ) -> io::Result<()> {
        let codec = self.codec();
        for run in Run::cut(codec, blobs) {
            self.staging.lend(|blocks| {
                let span = run.span(codec);
                // Whatever fails here is tried again, blob by blob.
                let found = self.fetch_blocks(
                    run.file(),
                    span.start,
                    (span.end - span.start) as usize,
                    blocks,
                );
                let found = &blocks[found.unwrap_or_default()];
                for (id, blob) in run.0 {
                    match found
                        .get(within(codec, blob, &span))
                        .filter(|it| codec.is_intact(*id, blob, it))
                    {
                        Some(stored) => take(*id, blob, stored, true),
                        None => {
                            let mut stored = Vec::new();
                            match self.read_stored(*id, blob, &mut stored) {
                                Err(Fault::Unreadable(error)) if !is_bad_sector(&error) => {
                                    return Err(error);
                                }
                                read => take(*id, blob, &stored, read.unwrap_or(false)),
                            }
                        }
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// As [`BlobReader::verify`], for a user who has asked for the damage: a blob on a bad sector is
    /// damaged.
    pub fn verify_despite_bad_sectors(
        &self,
        run: Run<'_>,
        blocks: &mut AlignedBuf,
    ) -> Result<Faults, Unreadable> {
        match (self.verify(run, blocks), run.0) {
            (Err(failed), [(id, _)]) if is_bad_sector(&failed.source) => {
                Ok([(*id, Fault::Unreadable(failed.source))].into())
            }
            (Err(failed), blobs) if is_bad_sector(&failed.source) => {
                let mut faults = Faults::new();
                for one in blobs.chunks(1) {
                    faults.extend(self.verify_despite_bad_sectors(Run(one), blocks)?);
                }
                Ok(faults)
            }
            (checked, _) => checked,
        }
    }
}
