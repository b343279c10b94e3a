//! Checking that every blob is there, whole and right, and finding the files of those that are not.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_catalog::{
    Attributes, Blob, BlobId, Change, Content, FileId, Frozen, InodeId, Name, Record, View,
    VolumeId,
};
use keelfs_wal::{Access, AlignedBuf, BLOCK_BYTES, is_bad_sector};

use super::Dropped;
use crate::data::{Codec, DataFile, Fault};
use crate::error::StoreError;
use crate::options::{Options, Verify};
use crate::progress::Progress;
use crate::quarantine::Item;
use crate::snapshot::SNAPSHOTS_FOLDER;
use crate::store::{DATA, DATA_ID, DataId, Store};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// One read covers up to this much, and passes over gaps up to the smaller size.
const SPAN_BYTES: u64 = 2 << 20;
const GAP_BYTES: u64 = 128 << 10;
/// Enough reads in flight to keep a fast disk busy.
const THREADS: usize = 6;

pub(crate) type Faults = BTreeMap<BlobId, Fault>;

/// The data files on disk.
pub(crate) struct Inventory {
    /// Each with its length, in order.
    pub(crate) files: Vec<(FileId, u64)>,
}

impl Inventory {
    pub(crate) fn take(store: &Store) -> Result<Self, StoreError> {
        let names = store.disk.list(DATA).map_err(store.part_failed(DATA))?;
        let id = DataId::read(&*store.disk).map_err(store.part_failed(DATA_ID))?;
        if id.is_none_or(|id| id.store_id != store.identity.store_id) {
            return Err(
                store.damaged(format!("{DATA_ID} is damaged, or {DATA}/ is another store's"))
            );
        }
        Self::of(store, &names)
    }

    /// The data files among `names`, whichever store's they are.
    pub(crate) fn of(store: &Store, names: &[String]) -> Result<Self, StoreError> {
        let mut files = Vec::with_capacity(names.len());
        for id in names.iter().filter_map(|name| DataFile::parse(name)) {
            let path = DataFile::path(id);
            files.push((
                id,
                store.disk.file_len(&path).map_err(store.failed(format!("read {path}")))?,
            ));
        }
        Ok(Self { files })
    }

    fn len(&self, id: FileId) -> Option<u64> {
        self.files.binary_search_by_key(&id, |(id, _)| *id).ok().map(|at| self.files[at].1)
    }

    pub(crate) fn has(&self, id: FileId) -> bool {
        self.len(id).is_some()
    }

    /// The blobs that are missing, short or, unless their CRCs are deferred, wrong.
    pub(crate) fn verify(
        &self,
        store: &Store,
        codec: &Codec,
        catalog: &Frozen,
        options: &Options,
    ) -> Result<Faults, StoreError> {
        let (mut faults, mut present) = (Faults::new(), Vec::new());
        for (id, blob, _) in catalog.blobs() {
            match self.len(blob.place.file()) {
                None => drop(faults.insert(id, Fault::Missing)),
                Some(len) if len < end_of(codec, &blob) => drop(faults.insert(id, Fault::Short)),
                Some(_) => present.extend((options.verify == Verify::Mount).then_some((id, blob))),
            }
        }
        present.sort_unstable_by_key(|(_, blob)| blob.place);
        options.progress.expect(present.iter().map(|(_, blob)| u64::from(blob.len)).sum());
        let (spans, next) = (spans(codec, &present), AtomicUsize::new(0));
        let work = || -> Result<Faults, StoreError> {
            let (mut faults, mut blocks) = (Faults::new(), AlignedBuf::default());
            while let Some(span) = spans.get(next.fetch_add(1, Relaxed)) {
                let checked = check_span(store, codec, span, &mut blocks, &options.progress);
                faults.extend(checked.inspect_err(|_| next.store(spans.len(), Relaxed))?);
            }
            Ok(faults)
        };
        let helpers = if options.manual { 0 } else { spans.len().min(THREADS).saturating_sub(1) };
        std::thread::scope(|scope| {
            let helpers: Vec<_> = (0..helpers).map(|_| scope.spawn(work)).collect();
            faults.extend(work()?);
            for helper in helpers {
                faults.extend(
                    helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?,
                );
            }
            Ok(faults)
        })
    }
}

fn end_of(codec: &Codec, blob: &Blob) -> u64 {
    blob.place.offset() + codec.stored_bytes(blob.len)
}

/// Cuts blobs that are in the order of the disk into runs that one read can cover.
pub(crate) fn spans<'a>(
    codec: &Codec,
    mut blobs: &'a [(BlobId, Blob)],
) -> Vec<&'a [(BlobId, Blob)]> {
    let mut spans = Vec::new();
    while let Some((_, first)) = blobs.first() {
        let joins = |pair: &&[(BlobId, Blob)]| {
            let (last, next) = (&pair[0].1, &pair[1].1);
            next.place.file() == first.place.file()
                && next.place.offset() <= end_of(codec, last) + GAP_BYTES
                && next.place.offset() < first.place.offset() + SPAN_BYTES
        };
        let (span, rest) = blobs.split_at(1 + blobs.windows(2).take_while(joins).count());
        spans.push(span);
        blobs = rest;
    }
    spans
}

/// Reads a span from the disk itself, past the host's cache, and returns its damaged blobs.
fn check_span(
    store: &Store,
    codec: &Codec,
    span: &[(BlobId, Blob)],
    blocks: &mut AlignedBuf,
    progress: &Progress,
) -> Result<Vec<(BlobId, Fault)>, StoreError> {
    if progress.is_cancelled() {
        return Err(StoreError::Cancelled { store: store.label.clone() });
    }
    let place = span[0].1.place;
    let (path, start) = (DataFile::path(place.file()), place.offset() / BLOCK * BLOCK);
    let end = span.iter().map(|(_, blob)| end_of(codec, blob)).max().unwrap_or(start);
    blocks.resize_for_read((end - start).next_multiple_of(BLOCK) as usize);
    let read =
        store.disk.open(&path, Access::ReadDirect).and_then(|file| file.read_at(blocks, start));
    let len = match read {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(span.iter().map(|(id, _)| (*id, Fault::Missing)).collect());
        }
        other => other.map_err(store.failed(format!("read {path}")))?,
    };
    progress.advance(span.iter().map(|(_, blob)| u64::from(blob.len)).sum());
    let check = |(id, blob): &(BlobId, Blob)| {
        let range = (blob.place.offset() - start) as usize..(end_of(codec, blob) - start) as usize;
        let stored = blocks[..len].get_mut(range).ok_or(Fault::Short);
        Some((*id, stored.and_then(|stored| codec.decode_whole(*id, blob, stored)).err()?))
    };
    Ok(span.iter().filter_map(check).collect())
}

/// As [`check_span`], for a user who has asked for the damage: a blob on a bad sector is damaged.
pub(crate) fn check_span_despite_bad_sectors(
    store: &Store,
    codec: &Codec,
    span: &[(BlobId, Blob)],
    blocks: &mut AlignedBuf,
    progress: &Progress,
) -> Result<Vec<(BlobId, Fault)>, StoreError> {
    match (check_span(store, codec, span, blocks, progress), span) {
        (Err(StoreError::Io { source, .. }), [(id, blob)]) if is_bad_sector(&source) => {
            progress.advance(blob.len.into());
            Ok(vec![(*id, Fault::Unreadable(source))])
        }
        (Err(StoreError::Io { source, .. }), _) if is_bad_sector(&source) => {
            let mut faults = Vec::new();
            for one in span.chunks(1) {
                faults.extend(check_span_despite_bad_sectors(store, codec, one, blocks, progress)?);
            }
            Ok(faults)
        }
        (checked, _) => checked,
    }
}

/// A file, live or in a snapshot, that uses a damaged blob.
pub(crate) struct Casualty {
    pub(crate) snapshot: Option<Name>,
    pub(crate) inode: InodeId,
    pub(crate) item: Item,
    attributes: Attributes,
    /// A crash would have taken it away in any case.
    is_loose: bool,
    in_cache: bool,
}

impl Casualty {
    pub(crate) fn list(catalog: &Frozen, faults: &Faults) -> Vec<Self> {
        if faults.is_empty() {
            return Vec::new();
        }
        let mut suspects = std::collections::BTreeSet::new();
        let mut note = |inode, blob| suspects.extend(faults.contains_key(&blob).then_some(inode));
        for (_, volume) in catalog.live.volumes() {
            volume.tree.each_extent(|inode, _, extent| note(inode, extent.blob));
        }
        catalog.each_held_extent(&[], |inode, extent| note(inode, extent.blob));
        // An unfinished file's copy is never served, and goes to the quarantine as it is.
        suspects.retain(|inode| inode.volume() != VolumeId::HIDDEN);
        let snapshots =
            catalog.snapshots.iter().map(|snapshot| (Some(&snapshot.name), &snapshot.view));
        let views = std::iter::once((None, &catalog.live)).chain(snapshots);
        let of_view = |(name, view)| {
            suspects.iter().filter_map(move |id| Self::of(catalog, faults, name, view, *id))
        };
        views.flat_map(of_view).collect()
    }

    fn of(
        catalog: &Frozen,
        faults: &Faults,
        snapshot: Option<&Name>,
        view: &View,
        id: InodeId,
    ) -> Option<Self> {
        let (volume, inode) = (view.volume(id.volume())?, view.inode(id)?);
        let extents = || volume.tree.extents(id, 0..u64::MAX);
        let why = extents().find_map(|(_, extent)| faults.get(&extent.blob))?.to_string();
        let changes = extents().filter_map(|(offset, extent)| {
            let content = Content::Data {
                id: extent.blob,
                blob: catalog.blob(extent.blob)?.0,
                skip: extent.skip,
            };
            Some(Change { offset, len: extent.len, content })
        });
        let mut path = view.path(id, usize::MAX).unwrap_or_default();
        if let Some(name) = snapshot {
            path = [SNAPSHOTS_FOLDER, name, &path].join(&b'/');
        }
        let item = Item {
            path: path.into(),
            why: why.as_bytes().into(),
            size: inode.size,
            changes: changes.collect(),
            is_partial: false,
        };
        Some(Self {
            snapshot: snapshot.cloned(),
            inode: id,
            item,
            attributes: inode.attributes(),
            is_loose: inode.is_loose(),
            in_cache: volume.policy.cache,
        })
    }

    pub(crate) fn dropped(&self) -> Option<Dropped> {
        let why = String::from_utf8_lossy(&self.item.why).into_owned();
        (!self.is_loose).then(|| Dropped { path: self.item.path.to_vec(), why })
    }

    pub(crate) fn tombstone(&self) -> Option<Record> {
        (!self.is_loose)
            .then(|| Record::Purge { snapshot: self.snapshot.clone(), inode: self.inode })
    }

    /// What to quarantine. A cache's files can be had again, so they are simply dropped.
    pub(crate) fn into_file(self) -> Option<(Item, Option<Attributes>)> {
        (!self.is_loose && !self.in_cache).then_some((self.item, Some(self.attributes)))
    }
}
