//! What a record means to the change feed. A record names inodes, and only the moment that it is
//! applied can tell their paths, so the note is logged beside it.

use std::sync::Arc;

use keelfs_catalog::{Catalog, InodeId, Kind, Name, Record, VolumeId, wire_enum, wire_struct};

/// A longer path loses its start, and `//` stands in its place.
const MAX_PATH_BYTES: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoteKind {
    Write,
    Mkdir,
    Symlink,
    Mknod,
    Link,
    Unlink,
    Rmdir,
    Rename,
    Exchange,
    Attributes,
    Clone,
    Evict,
    Drop,
    Snapshot,
    SnapshotDelete,
    Rollback,
    Bucket,
    BucketDelete,
    /// A follower has gone on to a state that no records lead to, so anything may have changed.
    Reload,
}

wire_enum!(NoteKind {
    1 => Write {}, 2 => Mkdir {}, 3 => Symlink {}, 4 => Mknod {}, 5 => Link {}, 6 => Unlink {},
    7 => Rmdir {}, 8 => Rename {}, 9 => Exchange {}, 10 => Attributes {}, 11 => Clone {},
    12 => Evict {}, 13 => Drop {}, 14 => Snapshot {}, 15 => SnapshotDelete {}, 16 => Rollback {},
    17 => Bucket {}, 18 => BucketDelete {}, 19 => Reload {},
});

impl NoteKind {
    /// The word that `keelfs watch` and `keelfs log` print.
    pub fn name(self) -> &'static str {
        match self {
            Self::Write => "write",
            Self::Mkdir => "mkdir",
            Self::Symlink => "symlink",
            Self::Mknod => "mknod",
            Self::Link => "link",
            Self::Unlink => "unlink",
            Self::Rmdir => "rmdir",
            Self::Rename => "rename",
            Self::Exchange => "exchange",
            Self::Attributes => "attributes",
            Self::Clone => "clone",
            Self::Evict => "evict",
            Self::Drop => "drop",
            Self::Snapshot => "snapshot",
            Self::SnapshotDelete => "snapshot-delete",
            Self::Rollback => "rollback",
            Self::Bucket => "bucket",
            Self::BucketDelete => "bucket-delete",
            Self::Reload => "reload",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub kind: NoteKind,
    /// Relative to the top folder.
    pub path: Arc<[u8]>,
    pub old_path: Option<Arc<[u8]>>,
    pub size: Option<u64>,
}

wire_struct!(Note { kind, path, old_path, size });

/// What the log holds at one LSN.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) record: Record,
    pub(crate) note: Option<Note>,
}

wire_struct!(Entry { record, note });

impl Note {
    pub(crate) fn new(kind: NoteKind, path: impl Into<Arc<[u8]>>) -> Self {
        Self { kind, path: path.into(), old_path: None, size: None }
    }

    /// The note for a record that is about to be applied to `catalog`. Files that were never
    /// published get none, nor does the store's own upkeep or its hidden volume.
    pub(crate) fn of(record: &Record, catalog: &Catalog) -> Option<Self> {
        let view = catalog.live();
        let at = |folder: &InodeId, name: &Name| view.path_in(*folder, name, MAX_PATH_BYTES);
        let path = |id: &InodeId| view.path(*id, MAX_PATH_BYTES);
        let published = |id: &InodeId| view.inode(*id).filter(|inode| inode.is_published());
        let of_inode = |kind, id| Some(Self::new(kind, published(id).and_then(|_| path(id))?));
        let of_snapshot = |kind, name: &Name| {
            Self::new(kind, [crate::paths::SNAPSHOTS_FOLDER, b"/", name].concat())
        };
        Some(match record {
            Record::Create { at: Some((folder, _)), .. }
            | Record::Link { folder, .. }
            | Record::Unlink { folder, .. }
            | Record::Rename { to: (folder, _), .. }
            | Record::Clone { folder, .. }
            | Record::FinishClone { folder, .. }
                if folder.volume() == VolumeId::HIDDEN =>
            {
                return None;
            }
            Record::Create { at: Some((folder, name)), new, .. } => match new.kind {
                Kind::File => return None,
                Kind::Folder => Self::new(NoteKind::Mkdir, at(folder, name)),
                Kind::Symlink => Self::new(NoteKind::Symlink, at(folder, name)),
                _ => Self::new(NoteKind::Mknod, at(folder, name)),
            },
            Record::Commit { inode, size, .. } => {
                Self { size: Some(*size), ..Self::new(NoteKind::Write, path(inode)?) }
            }
            Record::CommitStaged { inode, .. } => Self {
                size: catalog.staged_size(*inode),
                ..Self::new(NoteKind::Write, path(inode)?)
            },
            Record::Link { inode, folder, name, .. } => {
                let (old_path, size) = (path(inode).map(Into::into), Some(published(inode)?.size));
                // A file that gets its first name appears as any other new file does.
                let kind = if old_path.is_some() { NoteKind::Link } else { NoteKind::Write };
                Self { old_path, size, ..Self::new(kind, at(folder, name)) }
            }
            Record::Unlink { folder, name, .. } => {
                match published(&view.lookup(*folder, name)?)?.kind {
                    Kind::Folder => Self::new(NoteKind::Rmdir, at(folder, name)),
                    _ => Self::new(NoteKind::Unlink, at(folder, name)),
                }
            }
            Record::Rename { from, to, exchange, .. } => {
                let kind = if *exchange { NoteKind::Exchange } else { NoteKind::Rename };
                let old_path = Some(at(&from.0, &from.1).into());
                Self { old_path, ..Self::new(kind, at(&to.0, &to.1)) }
            }
            Record::SetAttributes { inode, .. } | Record::SetXattr { inode, .. } => {
                of_inode(NoteKind::Attributes, inode)?
            }
            Record::Purge { snapshot: None, inode } => of_inode(NoteKind::Drop, inode)?,
            Record::Evict { inode } => of_inode(NoteKind::Evict, inode)?,
            Record::Clone { folder, name, .. } | Record::FinishClone { folder, name, .. } => {
                Self::new(NoteKind::Clone, at(folder, name))
            }
            Record::Snapshot { name, .. } => of_snapshot(NoteKind::Snapshot, name),
            Record::DeleteSnapshot { name } => of_snapshot(NoteKind::SnapshotDelete, name),
            Record::Rollback { name } => of_snapshot(NoteKind::Rollback, name),
            Record::CreateBucket { name, .. } => Self::new(NoteKind::Bucket, &**name),
            Record::DeleteBucket { volume, .. } => {
                of_inode(NoteKind::BucketDelete, &volume.root())?
            }
            _ => return None,
        })
    }
}
