//! The records of the log. Each carries all that it needs, times too, so replay needs no clock.

use std::sync::Arc;

use crate::{
    Attributes, Blob, BlobId, Change, Compression, Content, Counters, InodeId, Kind, Name, Place,
    Policy, Reservation, Time, VolumeId, wire_enum, wire_struct,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewInode {
    pub kind: Kind,
    /// The ctime is also the birth time, and the time of the change to the folder.
    pub attributes: Attributes,
    /// A device's number, or else 0.
    pub device: u32,
    /// A symbolic link's target, or else empty.
    pub target: Arc<[u8]>,
}

wire_struct!(NewInode { kind, attributes, device, target });

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// Claims a range of blob ids.
    Reserve {
        range: Reservation,
    },
    /// Makes an inode, nameless if `at` is absent. A regular file starts unpublished.
    Create {
        inode: InodeId,
        at: Option<(InodeId, Name)>,
        new: NewInode,
    },
    Link {
        inode: InodeId,
        folder: InodeId,
        name: Name,
        time: Time,
    },
    /// The tombstone of a name. The inode stays until its Drop.
    Unlink {
        folder: InodeId,
        name: Name,
        time: Time,
    },
    /// The tombstone of a nameless inode and its data.
    Drop {
        inode: InodeId,
    },
    Rename {
        from: (InodeId, Name),
        to: (InodeId, Name),
        exchange: bool,
        time: Time,
    },
    SetAttributes {
        inode: InodeId,
        attributes: Attributes,
    },
    /// Sets an extended attribute, or removes it.
    SetXattr {
        inode: InodeId,
        name: Name,
        value: Option<Arc<[u8]>>,
        time: Time,
    },
    /// Publishes a version: its size, its times, and the ranges that differ from the last one.
    Commit {
        inode: InodeId,
        size: u64,
        mtime: Time,
        ctime: Time,
        changes: Vec<Change>,
    },
    /// Points ranges of a file at new blobs that hold the same bytes.
    Repack {
        inode: InodeId,
        changes: Vec<Change>,
    },
    /// Gives blobs new places.
    Move {
        moves: Vec<(BlobId, Place)>,
    },
    /// Removes a file with all its names, from the live tree or from a snapshot.
    Purge {
        snapshot: Option<Name>,
        inode: InodeId,
    },
    /// Removes a file with all its names from a cache, and counts that.
    Evict {
        inode: InodeId,
    },
    /// Copies a file or a tree, from the live tree or from a snapshot, sharing its blobs.
    Clone {
        snapshot: Option<Name>,
        source: InodeId,
        folder: InodeId,
        name: Name,
        time: Time,
    },
    /// `lsn` is this record's own.
    Snapshot {
        name: Name,
        lsn: u64,
        time: Time,
    },
    DeleteSnapshot {
        name: Name,
    },
    Rollback {
        name: Name,
    },
    CreateBucket {
        volume: VolumeId,
        name: Name,
        policy: Policy,
        attributes: Attributes,
    },
    SetPolicy {
        volume: VolumeId,
        policy: Policy,
    },
    DeleteBucket {
        volume: VolumeId,
        time: Time,
    },
    /// How much of the log is kept for the change feed.
    SetFeedBytes {
        bytes: u64,
    },
    /// Makes [`VolumeId::HIDDEN`], with an empty top folder. Format 1 lacks this record.
    CreateHiddenVolume {
        time: Time,
    },
    /// Starts a Clone in steps, of the source as it is now. Format 1 lacks this and all that follow.
    BeginClone {
        snapshot: Option<Name>,
        source: InodeId,
        volume: VolumeId,
        time: Time,
    },
    /// Copies this many more names and extents.
    ContinueClone {
        rows: u32,
    },
    /// Gives the whole copy its name.
    FinishClone {
        folder: InodeId,
        name: Name,
        time: Time,
    },
    /// Adds to a Commit in steps. `size` is that of the new version.
    Stage {
        inode: InodeId,
        is_first: bool,
        size: u64,
        changes: Vec<Change>,
    },
    /// Publishes what is staged.
    CommitStaged {
        inode: InodeId,
        mtime: Time,
        ctime: Time,
    },
    /// Undoes the change in steps that is under way, if any: a Commit, or this many inodes of a clone.
    Abandon {
        rows: u32,
    },
    /// Stands in a replica for records that were left out, of which only the numbers that they used
    /// matter. No store's log has it.
    Advance {
        to: Counters,
    },
    /// As `Move`, for copies of which some are compressed, or have been tried.
    Recode {
        moves: Vec<(BlobId, (Place, Compression))>,
    },
    /// As `Clone`, of one inode without the names in it. That may be nameless, and the times of
    /// `folder` stay.
    Copy {
        snapshot: Option<Name>,
        source: InodeId,
        folder: InodeId,
        name: Name,
        time: Time,
    },
}

wire_enum!(Record {
    1 => Reserve { range },
    2 => Create { inode, at, new },
    3 => Link { inode, folder, name, time },
    4 => Unlink { folder, name, time },
    5 => Drop { inode },
    6 => Rename { from, to, exchange, time },
    7 => SetAttributes { inode, attributes },
    8 => SetXattr { inode, name, value, time },
    9 => Commit { inode, size, mtime, ctime, changes },
    10 => Repack { inode, changes },
    11 => Move { moves },
    12 => Purge { snapshot, inode },
    13 => Evict { inode },
    14 => Clone { snapshot, source, folder, name, time },
    15 => Snapshot { name, lsn, time },
    16 => DeleteSnapshot { name },
    17 => Rollback { name },
    18 => CreateBucket { volume, name, policy, attributes },
    19 => SetPolicy { volume, policy },
    20 => DeleteBucket { volume, time },
    21 => SetFeedBytes { bytes },
    22 => CreateHiddenVolume { time },
    23 => BeginClone { snapshot, source, volume, time },
    24 => ContinueClone { rows },
    25 => FinishClone { folder, name, time },
    26 => Stage { inode, is_first, size, changes },
    27 => CommitStaged { inode, mtime, ctime },
    28 => Abandon { rows },
    29 => Advance { to },
    30 => Recode { moves },
    31 => Copy { snapshot, source, folder, name, time },
});

impl Record {
    /// Gives each blob the place and the compression that it has here.
    pub fn moving(blobs: &[(BlobId, Blob)]) -> Self {
        match blobs.iter().all(|(_, blob)| blob.compression == Compression::UNTRIED) {
            true => {
                Self::Move { moves: blobs.iter().map(|(id, blob)| (*id, blob.place)).collect() }
            }
            false => Self::Recode {
                moves: blobs.iter().map(|(id, it)| (*id, (it.place, it.compression))).collect(),
            },
        }
    }

    /// What a `Move` or a `Recode` does.
    pub fn moves(&self) -> impl Iterator<Item = (BlobId, (Place, Compression))> {
        let (plain, coded) = match self {
            Self::Move { moves } => (&moves[..], &[][..]),
            Self::Recode { moves } => (&[][..], &moves[..]),
            _ => Default::default(),
        };
        plain
            .iter()
            .map(|(id, place)| (*id, (*place, Compression::UNTRIED)))
            .chain(coded.iter().copied())
    }

    /// Gives `change` each blob that it names, to say where its copy is.
    pub fn place_blobs(&mut self, mut change: impl FnMut(BlobId, &mut Blob)) {
        if let Self::Commit { changes, .. }
        | Self::Repack { changes, .. }
        | Self::Stage { changes, .. } = self
        {
            for Change { content, .. } in changes {
                if let Content::Data { id, blob, .. } = content {
                    change(*id, blob);
                }
            }
        }
    }

    /// The blobs whose bytes it puts into a file.
    pub fn blobs(&self) -> impl Iterator<Item = (BlobId, Blob)> {
        let changes = match self {
            Self::Commit { changes, .. }
            | Self::Repack { changes, .. }
            | Self::Stage { changes, .. } => &changes[..],
            _ => &[],
        };
        changes.iter().filter_map(|change| match change.content {
            Content::Data { id, blob, .. } => Some((id, blob)),
            _ => None,
        })
    }
}
