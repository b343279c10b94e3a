//! Attributes and flags, between the engine's terms and the kernel's.

use std::hash::Hasher;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{FileAttr, FileType, Generation, INodeNo, Owner, TimeOrNow};
use keelfs_fs::engine::{Creator, Errno, Kind, OpenMode, Result, Stat, Time};
use siphasher::sip::SipHasher13;

/// How long the kernel may cache. All changes pass through it or are announced to it.
pub const TTL: Duration = Duration::from_secs(24 * 60 * 60);
pub const BLOCK_BYTES: u64 = 4096;
/// Programs size their buffers by `st_blksize`, and each write is a round trip.
const FILE_IO_BYTES: u32 = 128 << 10;

/// An entry with node 0 tells the kernel that there is no such name.
pub const NOTHING: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn kind_of_mode(mode: u32) -> Result<Kind> {
    Ok(match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Kind::File,
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => return Err(Errno::INVALID),
    })
}

/// In an entry, fuser takes `ino` for the kernel's node id too. Only other replies can give an alias
/// its file's own number.
pub fn file_attr(node: INodeNo, stat: &Stat) -> FileAttr {
    let is_folder = stat.kind == Kind::Folder;
    let used_bytes = if is_folder { BLOCK_BYTES } else { stat.covered_bytes };
    FileAttr {
        ino: node,
        size: if is_folder { BLOCK_BYTES } else { stat.size },
        blocks: used_bytes.div_ceil(BLOCK_BYTES) * (BLOCK_BYTES / 512),
        atime: stat.attributes.atime.into(),
        mtime: stat.attributes.mtime.into(),
        ctime: stat.attributes.ctime.into(),
        crtime: stat.btime.into(),
        kind: file_type(stat.kind),
        perm: stat.attributes.mode,
        nlink: stat.links,
        uid: stat.attributes.uid,
        gid: stat.attributes.gid,
        rdev: stat.device,
        blksize: if stat.kind == Kind::File { FILE_IO_BYTES } else { BLOCK_BYTES as u32 },
        flags: 0,
    }
}

/// `st_ino` below `.snapshots`. It stands for one version of a file, in whichever snapshot, and for a
/// folder in one snapshot. No live inode has a number with these top bits.
pub fn frozen_number(snapshot_lsn: u64, stat: &Stat) -> INodeNo {
    let nanoseconds = |time: Time| {
        let time = std::time::SystemTime::from(time);
        time.duration_since(UNIX_EPOCH)
            .map_or_else(|it| -(it.duration().as_nanos() as i128), |it| it.as_nanos() as i128)
    };
    let version = match stat.kind {
        Kind::Folder => [snapshot_lsn.into(), 0, 0],
        _ => [
            nanoseconds(stat.attributes.ctime),
            nanoseconds(stat.attributes.mtime),
            stat.size.into(),
        ],
    };
    let mut hasher = SipHasher13::new();
    hasher.write(&stat.inode.0.to_le_bytes());
    version.iter().for_each(|part| hasher.write(&part.to_le_bytes()));
    INodeNo(3 << 61 | hasher.finish() >> 3)
}

/// `tar -S` takes a file with no blocks for all zeros, and never reads it. A mapping can give it bytes
/// at any moment, and the daemon is not told.
pub fn may_hide_bytes(attr: &FileAttr) -> bool {
    attr.kind == FileType::RegularFile && attr.size > 0 && attr.blocks == 0
}

/// How long the kernel may cache these attributes, if nothing else speaks against `ttl`.
pub fn attr_ttl(attr: &FileAttr, ttl: Duration) -> Duration {
    if may_hide_bytes(attr) { Duration::ZERO } else { ttl }
}

pub fn new_time(time: Option<TimeOrNow>) -> Option<Option<Time>> {
    time.map(|time| match time {
        TimeOrNow::SpecificTime(time) => Some(time.into()),
        TimeOrNow::Now => None,
    })
}

/// That of every file. Only a folder can have another.
pub const GENERATION: Generation = Generation(0);

pub fn creator(owner: Owner, mode: u32, umask: u32) -> Creator {
    Creator {
        uid: owner.uid,
        gid: owner.gid,
        mode: (mode & 0o7777) as u16,
        umask: (umask & 0o777) as u16,
    }
}

pub fn open_mode(flags: i32, clear_privileges: bool) -> OpenMode {
    let access = flags & libc::O_ACCMODE;
    OpenMode {
        read: access != libc::O_WRONLY,
        write: access != libc::O_RDONLY,
        append: flags & libc::O_APPEND != 0,
        truncate: flags & libc::O_TRUNC != 0,
        no_atime: flags & libc::O_NOATIME != 0,
        clear_privileges,
        ..OpenMode::default()
    }
}
