//! Which cold blobs to fetch before they are read.
//!
//! A *run* goes through the rest of a file, and from the end of a small one on to the small blobs that
//! were written after it. Each read that reaches the start of what was last fetched has four times as
//! much fetched, up to a bound.

use keelfs_catalog::{Blob, BlobId, Catalog, InodeId};

const FIRST_BYTES: u64 = 128 << 10;
/// Blobs up to this size are taken for whole files, of which the next is likely to be read too.
const SMALL_BYTES: u32 = 256 << 10;
/// What a blob counts as at least, which bounds the rows that one look goes through.
const LEAST_BYTES: u64 = 4096;

/// Where a read has begun.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    /// The LSN of its snapshot, if it is in one.
    pub(crate) snapshot: Option<u64>,
    pub(crate) inode: InodeId,
    pub(crate) offset: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Run {
    at: Source,
    last: (BlobId, Blob),
    bytes: u64,
}

impl Run {
    /// From a read that has missed the blob `first`.
    pub(super) fn new(at: Source, first: (BlobId, Blob)) -> Self {
        Self { at, last: first, bytes: FIRST_BYTES.saturating_sub(first.1.len.into()) }
    }

    /// The next blobs, cold or not, and goes on from their end.
    pub(super) fn take(&mut self, catalog: &Catalog) -> Vec<(BlobId, Blob)> {
        let (mut blobs, mut left) = (Vec::new(), self.bytes);
        let Source { snapshot, inode, offset } = self.at;
        let view = snapshot
            .map_or(Some(catalog.live()), |lsn| catalog.snapshot_at(lsn).map(|it| &it.view));
        let mut extents = view
            .and_then(|it| it.tree(inode))
            .into_iter()
            .flat_map(|it| it.extents(inode, offset..u64::MAX));
        while left > 0 {
            let next = match extents.next() {
                Some((start, extent)) => {
                    self.at.offset = start + extent.len;
                    catalog
                        .blobs()
                        .get(extent.blob)
                        .map(|blob| (extent.blob, blob))
                        .filter(|it| it.0 != self.last.0)
                }
                None => {
                    let is_small = |(_, blob): &(BlobId, Blob)| blob.len <= SMALL_BYTES;
                    let is_small_file =
                        self.at.offset <= SMALL_BYTES.into() && is_small(&self.last);
                    let Some(next) = catalog
                        .blobs()
                        .after(self.last.0)
                        .next()
                        .filter(|it| is_small_file && is_small(it))
                    else {
                        break;
                    };
                    Some(next)
                }
            };
            left =
                left.saturating_sub(next.map_or(0, |(_, blob)| blob.len.into()).max(LEAST_BYTES));
            self.last = next.unwrap_or(self.last);
            blobs.extend(next);
        }
        blobs
    }

    /// The blob that [`Run::take`] would start with.
    pub(super) fn peek(&self, catalog: &Catalog) -> Option<BlobId> {
        Self { bytes: 2 * LEAST_BYTES, ..*self }.take(catalog).first().map(|(id, _)| *id)
    }

    pub(super) fn grow(&mut self, most_bytes: u64) {
        self.bytes = (4 * self.bytes.max(FIRST_BYTES).max(self.last.1.len.into())).min(most_bytes);
    }
}
