//! Getting blobs out of a replica, in few requests.

use bytes::Bytes;
use keelfs_catalog::{Blob, BlobId};

use crate::index::{Entry, by_object};
use crate::{ObjectId, Replica, Result, Spot};

/// One request passes over unwanted bytes up to this many.
const GAP_BYTES: u64 = 1 << 20;

/// The blobs that are wanted of one object.
pub struct Haul {
    pub object: ObjectId,
    entries: Vec<Entry>,
}

impl Haul {
    pub fn plan(spots: impl IntoIterator<Item = Spot>) -> Vec<Self> {
        by_object(spots).into_iter().map(|(object, entries)| Self { object, entries }).collect()
    }

    /// In the order of the object. Their places mean nothing.
    pub fn blobs(&self) -> impl Iterator<Item = (BlobId, Blob)> {
        self.entries.iter().map(|entry| (entry.id, entry.blob()))
    }

    pub(crate) fn spots(&self) -> impl Iterator<Item = Spot> {
        self.entries.iter().map(|&entry| Spot { object: self.object, entry })
    }
}

impl Replica {
    /// The stored bytes of each of a haul's blobs, in order and unchecked. They are short or empty
    /// where the object is, or is missing.
    pub fn fetch(&self, Haul { object, entries }: &Haul) -> Result<Vec<Bytes>> {
        let start_of = |entry: &Entry| u64::from(entry.offset);
        let end_of = |entry: &Entry| start_of(entry) + self.codec.stored_bytes(&entry.blob());
        let mut blobs = Vec::with_capacity(entries.len());
        for run in entries.chunk_by(|a, b| start_of(b) <= end_of(a) + GAP_BYTES) {
            let span = start_of(&run[0])..run.iter().map(end_of).max().expect("a run is not empty");
            let bytes =
                self.objects.get(&object.to_string(), Some(span.clone()))?.unwrap_or_default();
            let within = |at: u64| ((at - span.start) as usize).min(bytes.len());
            blobs
                .extend(run.iter().map(|it| bytes.slice(within(start_of(it))..within(end_of(it)))));
        }
        Ok(blobs)
    }
}
