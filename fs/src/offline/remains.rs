//! What can still be read of the records that a repair cuts.
//!
//! None of them may take effect, since those before them are lost. They still tell which files had
//! changed, where those files' bytes are, and where the collector has moved older bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{
    Attributes, BlobId, Catalog, Change, Compression, Content, InodeId, Kind, NewInode, Place,
    Policy, Record, Reservation, Time, VolumeId,
};
use keelfs_wal::{BLOCK_BYTES, Lsn, Position, Reader, find_batch, list_segments};

use super::history::as_damage;
use crate::error::{StoreError, is_damage};
use crate::folder::StoreFolder;
use crate::note::{Entry, Note, NoteKind};
use crate::quarantine::Item;

/// The numbers of the log's segments, in order. The folder itself may be lost.
pub(super) fn segments(store: &StoreFolder) -> Result<Vec<u64>, StoreError> {
    match list_segments(&*store.disk) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        listed => listed.map_err(store.failed("read the log")),
    }
}

/// A file that a cut record published.
struct Written {
    /// Its stand-in in [`Remains::versions`].
    twin: InodeId,
    /// The unbroken run of records that wrote it. Changes from two runs must not be mixed.
    run: u64,
    path: Option<Arc<[u8]>>,
}

/// The steps of a Commit, which count only once it is seen to end.
struct StagedVersion {
    inode: InodeId,
    run: u64,
    size: u64,
    changes: Vec<Change>,
}

pub(super) struct Remains {
    pub(super) records: usize,
    /// The highest LSN that any readable batch has.
    pub(super) highest: Lsn,
    /// Every path that a cut record changed.
    pub(super) paths: BTreeSet<Arc<[u8]>>,
    pub(super) reservations: Vec<Reservation>,
    pub(super) moves: BTreeMap<BlobId, (Place, Compression)>,
    /// Lays each file's Commits over one another. A hole in here is a range that is not known.
    versions: Catalog,
    written: BTreeMap<InodeId, Written>,
    by_path: BTreeMap<Arc<[u8]>, InodeId>,
    staged: Option<StagedVersion>,
    run: u64,
}

impl Remains {
    /// Reads every intact group above `after`, from `first_segment` on.
    pub(super) fn read(
        store: &StoreFolder,
        first_segment: u64,
        after: Lsn,
    ) -> Result<Self, StoreError> {
        let mut remains = Self::new(store, after);
        let mut resume = (first_segment, 0);
        for segment in segments(store)? {
            while resume.0 <= segment {
                let offset = if resume.0 == segment { resume.1 } else { 0 };
                let start = match find_batch(&*store.disk, segment, offset) {
                    Err(error) if is_damage(&error) => None,
                    found => found.map_err(store.failed("read the log"))?,
                };
                let Some(start) = start else { break };
                let stop = remains.read_run(store, start, after)?;
                resume = (stop.segment, stop.offset + BLOCK_BYTES as u64);
            }
        }
        Ok(remains)
    }

    fn new(store: &StoreFolder, highest: Lsn) -> Self {
        let (root, policy) = (Attributes::default(), Policy::default());
        let mut versions = Catalog::new(store.identity.store_id, store.tag_bytes(), root, policy);
        let range = Reservation { first: BlobId(1), end: BlobId(u64::MAX), salt: [0; 32] };
        versions.apply(&Record::Reserve { range }).expect("a new catalog has reserved no id");
        Self {
            records: 0,
            highest,
            paths: BTreeSet::new(),
            reservations: Vec::new(),
            moves: BTreeMap::new(),
            versions,
            written: BTreeMap::new(),
            by_path: BTreeMap::new(),
            staged: None,
            run: 0,
        }
    }

    /// Reads from `start` to the next damage, and returns where that is.
    fn read_run(
        &mut self,
        store: &StoreFolder,
        start: Position,
        after: Lsn,
    ) -> Result<Position, StoreError> {
        let mut reader = Reader::new(store.disk.clone(), &store.log_config(), start);
        self.run += 1;
        while let Some(group) =
            reader.next_group().or_else(|e| as_damage(store, e).map(|_| None))?
        {
            for (_, bytes) in group.iter().filter(|(lsn, _)| *lsn > after) {
                match Entry::from_bytes(bytes) {
                    Ok(entry) => self.take(entry),
                    Err(_) => self.run += 1,
                }
            }
        }
        if reader.position() != start {
            self.highest = self.highest.max(reader.position().last_lsn());
        }
        Ok(reader.position())
    }

    fn take(&mut self, Entry { record, note }: Entry) {
        self.records += 1;
        let named = match record {
            Record::Commit { inode, size, changes, .. } => {
                self.commit(inode, size, changes);
                Some(inode)
            }
            Record::Stage { inode, is_first, size, mut changes } => {
                let before = self.staged.take();
                let before =
                    before.filter(|it| !is_first && (it.inode, it.run) == (inode, self.run));
                let mut all = before.map_or_else(Vec::new, |it| it.changes);
                all.append(&mut changes);
                self.staged = Some(StagedVersion { inode, run: self.run, size, changes: all });
                None
            }
            Record::CommitStaged { inode, .. } => {
                let staged =
                    self.staged.take().filter(|it| (it.inode, it.run) == (inode, self.run));
                staged.into_iter().for_each(|it| self.commit(inode, it.size, it.changes));
                Some(inode)
            }
            Record::Repack { inode, changes } => {
                let file = self.written.get(&inode).filter(|file| file.run == self.run);
                if let Some(inode) = file.map(|file| file.twin) {
                    let _unfit = self.versions.apply(&Record::Repack { inode, changes });
                }
                None
            }
            Record::Move { .. } | Record::Recode { .. } => {
                self.moves.extend(record.moves());
                let _never_refused = self.versions.apply(&record);
                None
            }
            Record::Reserve { range } => {
                self.reservations.push(range);
                None
            }
            Record::Drop { inode } | Record::Evict { inode } => {
                self.written.remove(&inode);
                None
            }
            Record::Link { inode, .. } => Some(inode),
            _ => None,
        };
        let Some(Note { kind, path, old_path, .. }) = note else { return };
        let moved = old_path.as_ref().filter(|_| kind == NoteKind::Rename);
        if let Some(inode) = named.or_else(|| self.by_path.remove(moved?))
            && let Some(file) = self.written.get_mut(&inode)
        {
            file.path = Some(path.clone());
            self.by_path.insert(path.clone(), inode);
        }
        self.paths.extend(std::iter::once(path).chain(old_path));
    }

    fn commit(&mut self, inode: InodeId, size: u64, mut changes: Vec<Change>) {
        let known = self.written.get(&inode).filter(|file| file.run == self.run);
        let twin = known.map(|file| file.twin).unwrap_or_else(|| {
            let (twin, attributes) =
                (self.versions.next_inode(VolumeId::MAIN), Attributes::default());
            let new = NewInode { kind: Kind::File, attributes, device: 0, target: Arc::default() };
            let _never_refused =
                self.versions.apply(&Record::Create { inode: twin, at: None, new });
            self.written.insert(inode, Written { twin, run: self.run, path: None });
            twin
        });
        changes.retain(|change| change.offset < size);
        for change in changes.iter_mut().filter(|change| change.content == Content::Hole) {
            (change.content, change.len) = (Content::Zeros, change.len.min(size - change.offset));
        }
        let (mtime, ctime) = (Time::default(), Time::default());
        let commit = Record::Commit { inode: twin, size, mtime, ctime, changes };
        if self.versions.apply(&commit).is_err() {
            self.written.remove(&inode);
        }
    }

    /// The last version of each file that was written, as far as it is known.
    pub(super) fn items(&self) -> impl Iterator<Item = Item> {
        let view = self.versions.live();
        self.written.values().filter_map(|Written { twin, path, .. }| {
            let changes = view.tree(*twin)?.extents(*twin, 0..u64::MAX).map(|(offset, extent)| {
                let content = match self.versions.blobs().get(extent.blob) {
                    Some(blob) => Content::Data { id: extent.blob, blob, skip: extent.skip },
                    None => Content::Zeros,
                };
                Change { offset, len: extent.len, content }
            });
            Some(Item {
                path: path.clone()?,
                why: b"a repair cut its record from the log"[..].into(),
                size: view.inode(*twin)?.size,
                changes: changes.collect(),
                is_partial: true,
            })
        })
    }
}
