//! The listings of folders that are under way.

use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use fuser::FileHandle;
use keelfs_fs::engine::Cookie;
use parking_lot::Mutex;

/// Where each listing under way ends. New names come last, so without an end a program that renames
/// each name it reads would read for ever.
#[derive(Default)]
pub struct Listings {
    opened: AtomicU64,
    ends: Mutex<HashMap<FileHandle, Cookie>>,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.opened.fetch_add(1, Ordering::Relaxed))
    }

    pub fn release(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle);
    }

    /// A listing ends at what was `next` when it was first read or last rewound.
    pub fn end(&self, handle: FileHandle, offset: u64, next: Cookie) -> Cookie {
        let mut ends = self.ends.lock();
        let end = ends.entry(handle).or_insert(next);
        if offset == 0 {
            *end = next;
        }
        *end
    }
}

#[test]
fn a_listing_keeps_its_end_until_it_is_rewound() {
    let listings = Listings::default();
    let (first, second) = (listings.open(), listings.open());
    assert_eq!(listings.end(first, 0, Cookie(10)), Cookie(10));
    assert_eq!(listings.end(second, 0, Cookie(20)), Cookie(20));
    assert_eq!(listings.end(first, 5, Cookie(30)), Cookie(10));
    assert_eq!(listings.end(first, 0, Cookie(30)), Cookie(30));
}
