//! The folders of which the kernel may hold a listing, and what a listing's offsets mean.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use keelfs_fs::engine::{InodeId, Time};
use parking_lot::Mutex;
use rustix::param::page_size;

/// The size of a `fuse_dirent` without its name.
const LINE_HEAD_BYTES: usize = 24;
/// Cookies and LSNs lie below this.
const PLACE_BITS: u32 = 47;
/// The bits above those, but for the sign.
const TAGS: u64 = (1 << (63 - PLACE_BITS)) - 1;

/// Where a listing has got to. The kernel keeps it, with the tag in its high bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    /// The names that are left have cookies below this.
    pub place: u64,
    /// Not 0 in a listing that the kernel must not keep. Each has a tag of its own, because the
    /// kernel joins listings whose offsets agree.
    pub tag: u64,
}

/// Places fall as a listing goes on. This has its offsets rise within 31 bits, as on other filesystems, so
/// that a seek to anywhere before its end finds a name. It is its own inverse.
fn mirrored(place: u64) -> u64 {
    if (2..1 << 31).contains(&place) { (1 << 31) + 1 - place } else { place }
}

impl Position {
    pub fn of_offset(offset: u64) -> Self {
        Self { place: mirrored(offset & ((1 << PLACE_BITS) - 1)), tag: offset >> PLACE_BITS }
    }

    /// The offset of another place in the same listing.
    pub fn offset_at(self, place: u64) -> u64 {
        self.tag << PLACE_BITS | mirrored(place)
    }
}

/// The kernel's copy of a listing, as far as the lines that it was given show.
struct Copied {
    /// The folder's, when it was last listed from its start.
    ctime: Time,
    last_offset: u64,
    /// How much of its last page is filled. A line that does not fit there starts the next.
    page_bytes: usize,
}

/// One line that the kernel was given.
pub struct Given {
    pub offset: u64,
    pub name_bytes: usize,
}

#[derive(Default)]
pub struct Listings {
    listed: Mutex<HashMap<InodeId, Copied>>,
    tags: AtomicU64,
}

impl Listings {
    pub fn fresh_tag(&self) -> u64 {
        self.tags.fetch_add(1, Relaxed) % TAGS + 1
    }

    pub fn note_start(&self, folder: InodeId, ctime: Time) {
        self.listed.lock().insert(folder, Copied { ctime, last_offset: 0, page_bytes: 0 });
    }

    /// The kernel adds a line to its copy only if it follows the last one there.
    pub fn note_lines(&self, folder: InodeId, mut after: u64, lines: &[Given]) {
        let mut listed = self.listed.lock();
        let Some(copy) = listed.get_mut(&folder) else { return };
        for line in lines {
            if std::mem::replace(&mut after, line.offset) == copy.last_offset {
                let bytes = (LINE_HEAD_BYTES + line.name_bytes).next_multiple_of(8);
                let fits = copy.page_bytes + bytes <= page_size();
                copy.page_bytes = bytes + if fits { copy.page_bytes } else { 0 };
                copy.last_offset = line.offset;
            }
        }
    }

    /// Whether the kernel may keep a copy that ends at `offset`. Linux asks the daemon about an offset
    /// that its copy lacks only if the last page has room left. Otherwise that listing just ends.
    pub fn may_keep(&self, folder: InodeId, ctime: Time, offset: u64) -> bool {
        self.listed.lock().get(&folder).is_some_and(|copy| {
            (copy.ctime, copy.last_offset) == (ctime, offset) && copy.page_bytes < page_size()
        })
    }

    /// Whether the kernel may hold a part of the folder as it was before.
    pub fn is_outdated(&self, folder: InodeId, ctime: Time) -> bool {
        self.listed.lock().get(&folder).is_some_and(|copy| copy.ctime != ctime)
    }

    pub fn contains(&self, folder: InodeId) -> bool {
        self.listed.lock().contains_key(&folder)
    }

    pub fn folders(&self) -> Vec<InodeId> {
        self.listed.lock().keys().copied().collect()
    }

    /// True if the folder was listed and `is_gone` holds, which is asked with the table locked.
    pub fn remove_if(&self, folder: InodeId, is_gone: impl FnOnce() -> bool) -> bool {
        let mut listed = self.listed.lock();
        listed.contains_key(&folder) && is_gone() && listed.remove(&folder).is_some()
    }
}

#[test]
fn an_offset_gives_back_its_place_and_tag_and_is_never_negative() {
    let listings = Listings { tags: (TAGS - 2).into(), ..Listings::default() };
    for tag in [TAGS - 1, TAGS, 1] {
        let position = Position { place: (1 << PLACE_BITS) - 1, tag: listings.fresh_tag() };
        let offset = position.offset_at(position.place);
        assert_eq!((position.tag, Position::of_offset(offset)), (tag, position));
        assert!(i64::try_from(offset).is_ok());
    }
    let offsets = [0, 1, 1 << 20, 3, 2].map(|place| Position::of_offset(0).offset_at(place));
    assert!(offsets.is_sorted() && offsets[4] < 1 << 31);
    assert_eq!(offsets.map(|it| Position::of_offset(it).place), [0, 1, 1 << 20, 3, 2]);
}
