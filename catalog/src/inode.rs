//! An inode's fixed-size part. Ten million of these are in memory, so every byte counts.

use crate::{BlobId, Cookie, InodeId, Time, wire_enum, wire_struct};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    File,
    Folder,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

wire_enum!(Kind {
    1 => File {}, 2 => Folder {}, 3 => Symlink {}, 4 => Fifo {}, 5 => Socket {},
    6 => CharDevice {}, 7 => BlockDevice {},
});

/// The flags of chattr(1), and two of the store's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

wire_struct!(Flags { 0 });

impl Flags {
    pub const IMMUTABLE: Self = Self(1);
    pub const APPEND_ONLY: Self = Self(2);
    pub const NO_DUMP: Self = Self(4);
    pub const NO_ATIME: Self = Self(8);
    pub const SYNC: Self = Self(16);
    pub const SYNC_FOLDER: Self = Self(32);
    /// The top of a *scratch tree*, which no listing shows and no mount keeps. Format 1 lacks both.
    pub const SCRATCH: Self = Self(64);
    /// Beside that: it has been replaced, so history is to keep what it holds.
    pub const RETIRED: Self = Self(128);
    pub const OWN: Self = Self(Self::SCRATCH.0 | Self::RETIRED.0);

    pub fn without(self, flags: Self) -> Self {
        Self(self.0 & !flags.0)
    }

    /// Whether any of `flags` is set.
    pub fn has(self, flags: Self) -> bool {
        self.0 & flags.0 != 0
    }

    /// Whether the inode may be neither removed nor replaced.
    pub fn is_fixed(self) -> bool {
        self.has(Self::IMMUTABLE | Self::APPEND_ONLY)
    }
}

impl std::ops::BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What chmod, chown, chattr and utimes change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    pub flags: Flags,
    pub uid: u32,
    pub gid: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

wire_struct!(Attributes { mode, flags, uid, gid, atime, mtime, ctime });

/// Where one of an inode's names stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Link {
    pub(crate) folder: InodeId,
    pub(crate) cookie: Cookie,
}

wire_struct!(Link { folder, cookie });

const UNPUBLISHED: u16 = 1 << 12;
const SOLE_BLOB: u16 = 1 << 13;
const PERMISSIONS: u16 = 0o7777;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode {
    pub kind: Kind,
    /// The permission bits, and above them `UNPUBLISHED` and `SOLE_BLOB`.
    bits: u16,
    flags: Flags,
    uid: u32,
    gid: u32,
    /// As `st_nlink`. Zero for an inode that has lost its last name.
    pub links: u32,
    pub size: u64,
    atime: Time,
    pub(crate) mtime: Time,
    pub(crate) ctime: Time,
    pub btime: Time,
    /// The first name; the tree lists any others. All zeros for a root or a nameless inode.
    pub(crate) link: Link,
    /// A device's number. For a file that is one extent from the start of one blob, as most are,
    /// that blob; for any other file, the bytes that its extents cover.
    pub(crate) payload: u64,
}

wire_struct!(Inode {
    kind,
    bits,
    flags,
    uid,
    gid,
    links,
    size,
    atime,
    mtime,
    ctime,
    btime,
    link,
    payload
});

impl Inode {
    /// A nameless inode, born at the attributes' ctime.
    pub(crate) fn new(kind: Kind, attributes: Attributes) -> Self {
        let Attributes { mode, flags, uid, gid, atime, mtime, ctime } = attributes;
        let bits = mode & PERMISSIONS | if kind == Kind::File { UNPUBLISHED } else { 0 };
        let (links, size, btime, link, payload) = (0, 0, ctime, Link::default(), 0);
        Self { kind, bits, flags, uid, gid, links, size, atime, mtime, ctime, btime, link, payload }
    }

    pub fn attributes(&self) -> Attributes {
        let Self { flags, uid, gid, atime, mtime, ctime, .. } = *self;
        Attributes { mode: self.bits & PERMISSIONS, flags, uid, gid, atime, mtime, ctime }
    }

    pub(crate) fn set_attributes(&mut self, new: Attributes) {
        self.bits = self.bits & !PERMISSIONS | new.mode & PERMISSIONS;
        (self.flags, self.uid, self.gid) = (new.flags, new.uid, new.gid);
        (self.atime, self.mtime, self.ctime) = (new.atime, new.mtime, new.ctime);
    }

    /// False for a file that no Commit has named yet.
    pub fn is_published(&self) -> bool {
        self.bits & UNPUBLISHED == 0
    }

    pub fn is_scratch(&self) -> bool {
        self.flags.has(Flags::SCRATCH)
    }

    pub(crate) fn mark_published(&mut self) {
        self.bits &= !UNPUBLISHED;
    }

    /// Whether a crash would take this inode away.
    pub fn is_provisional(&self) -> bool {
        self.links == 0 || !self.is_published()
    }

    /// The folder that holds the first name.
    pub fn folder(&self) -> Option<InodeId> {
        (self.link != Link::default()).then_some(self.link.folder)
    }

    pub fn device(&self) -> u32 {
        match self.kind {
            Kind::CharDevice | Kind::BlockDevice => self.payload as u32,
            _ => 0,
        }
    }

    /// The bytes of a file that are not holes.
    pub fn covered_bytes(&self) -> u64 {
        match self.sole_blob() {
            Some(_) => self.size,
            None if self.kind == Kind::File => self.payload,
            None => 0,
        }
    }

    pub(crate) fn sole_blob(&self) -> Option<BlobId> {
        (self.bits & SOLE_BLOB != 0).then_some(BlobId(self.payload))
    }

    pub(crate) fn set_sole_blob(&mut self, blob: BlobId) {
        self.bits |= SOLE_BLOB;
        self.payload = blob.0;
    }

    pub(crate) fn set_covered_bytes(&mut self, bytes: u64) {
        self.bits &= !SOLE_BLOB;
        self.payload = bytes;
    }
}
