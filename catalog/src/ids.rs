//! The numbers that name things. None but a data file's is ever given out twice.

use crate::wire_struct;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($int:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $int);

        wire_struct!($name { 0 });

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id!(
    /// An inode: its volume from bit 44 up, and a serial number below them.
    InodeId(u64)
);
id!(
    /// A blob. Ids come from ranges that a durable record reserved.
    BlobId(u64)
);
id!(
    /// A data file: a pack, or a file that one large object has to itself.
    FileId(u64)
);
id!(
    /// The store's main tree (0), a bucket, or the hidden volume.
    VolumeId(u32)
);
id!(
    /// A name's place in its folder's listing.
    Cookie(u64)
);

const SERIAL_BITS: u32 = 44;

impl InodeId {
    pub const ROOT: Self = Self(1);
    pub(crate) const SERIAL_END: u64 = 1 << SERIAL_BITS;

    pub(crate) fn new(volume: VolumeId, serial: u64) -> Self {
        Self(u64::from(volume.0) << SERIAL_BITS | serial)
    }

    pub fn volume(self) -> VolumeId {
        VolumeId((self.0 >> SERIAL_BITS) as u32)
    }

    pub(crate) fn serial(self) -> u64 {
        self.0 % Self::SERIAL_END
    }

    /// Whether this is the top folder of the store or of a bucket.
    pub fn is_root(self) -> bool {
        self.serial() == 1
    }
}

impl VolumeId {
    pub const MAIN: Self = Self(0);
    /// No bucket has this number or a greater one.
    pub(crate) const END: u32 = 1 << 18;
    /// Holds what the store keeps for itself. No name leads into it, and its inodes are numbered
    /// from 2^62, above all that a mount takes for an inode's number.
    pub const HIDDEN: Self = Self(Self::END);

    pub fn is_bucket(self) -> bool {
        self != Self::MAIN && self != Self::HIDDEN
    }

    pub fn root(self) -> InodeId {
        InodeId::new(self, 1)
    }
}

impl BlobId {
    /// Stands in an extent for space that `fallocate` claimed and nothing has written.
    pub const ZEROS: Self = Self(0);
}

impl Cookie {
    /// Cookies 1 and 2 are left for `.` and `..`, and those up to here for buckets.
    pub(crate) const FIRST: Self = Self(1 << 20);

    pub(crate) fn of_bucket(volume: VolumeId) -> Self {
        Self(2 + u64::from(volume.0))
    }
}
