//! The inodes, names and extended attributes of one volume.

use std::cmp::Ordering;
use std::hash::Hasher;
use std::sync::Arc;

use siphasher::sip::SipHasher13;

use crate::extents::Displaced;
use crate::inode::Link;
use crate::table::Table;
use crate::weight::{Load, Scale};
use crate::{Cookie, Extent, Inode, InodeId, Kind, Name, Refusal, Time, wire_struct};

/// What a tree takes in each view that has it, beside its chunks.
const HEAD_BYTES: u64 = 640;

/// One name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub inode: InodeId,
    pub name: Name,
}

wire_struct!(Entry { inode, name });

/// A name's hash and its cookie. Three small words take 12 bytes where a pair would take 16.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct IndexKey {
    pub(crate) hash: u32,
    high: u32,
    low: u32,
}

wire_struct!(IndexKey { hash, high, low });

/// As one number, which takes no branch to compare.
impl Ord for IndexKey {
    fn cmp(&self, other: &Self) -> Ordering {
        let number = |key: &Self| u128::from(key.hash) << 64 | u128::from(key.cookie().0);
        number(self).cmp(&number(other))
    }
}

impl PartialOrd for IndexKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl IndexKey {
    fn new(hash: u32, cookie: Cookie) -> Self {
        Self { hash, high: (cookie.0 >> 32) as u32, low: cookie.0 as u32 }
    }

    pub(crate) fn cookie(self) -> Cookie {
        Cookie(u64::from(self.high) << 32 | u64::from(self.low))
    }
}

#[derive(Clone, Default)]
pub struct Tree {
    /// Keys the hash of names, so that no one can choose names that collide.
    pub(crate) hash_key: [u8; 16],
    pub(crate) inodes: Table<InodeId, Inode>,
    /// Each folder's names in the order that they were made, which is the order of their data.
    pub(crate) entries: Table<Link, Entry>,
    pub(crate) index: Table<IndexKey, ()>,
    /// Hard links: each name of an inode but the first.
    pub(crate) more_links: Table<(InodeId, Link), ()>,
    pub(crate) extents: Table<(InodeId, u64), Extent>,
    /// Extended attributes. A symbolic link's target is the one with the empty name.
    pub(crate) values: Table<(InodeId, Name), Arc<[u8]>>,
    /// The inodes that are nameless or unpublished. Rebuilt at load.
    pub(crate) provisional: Table<InodeId, ()>,
    pub(crate) files: u64,
    /// Clones can take this past any bound. It wraps, so that it can be counted down again.
    pub(crate) covered_bytes: u64,
    pub(crate) _head: Load,
}

impl Tree {
    pub(crate) fn new(hash_key: [u8; 16], scale: &Scale) -> Self {
        Self {
            hash_key,
            inodes: Table::on(scale),
            entries: Table::on(scale),
            index: Table::on(scale),
            more_links: Table::on(scale),
            extents: Table::on(scale),
            values: Table::on(scale),
            provisional: Table::on(scale),
            files: 0,
            covered_bytes: 0,
            _head: scale.load(HEAD_BYTES),
        }
    }

    /// The weight of its rows, whether or not it shares them.
    pub fn bytes(&self) -> u64 {
        let names = self.entries.bytes + self.index.bytes + self.more_links.bytes;
        self.inodes.bytes + names + self.extents.bytes + self.values.bytes
    }

    /// The weight of its extended attributes, and of the targets of its symbolic links.
    pub fn value_bytes(&self) -> u64 {
        self.values.bytes
    }

    /// The part of [`Tree::value_bytes`] that one inode has.
    pub fn value_bytes_of(&self, id: InodeId) -> u64 {
        self.values(id).map(|(name, value)| crate::value_bytes(name, value)).sum()
    }

    /// Its folders, hard links and all else that has a name and is no regular file.
    pub fn other_count(&self) -> u64 {
        self.inodes.len - self.files - 1 + self.more_links.len
    }

    pub fn inode(&self, id: InodeId) -> Option<&Inode> {
        self.inodes.get(&id)
    }

    pub fn inodes(&self) -> impl Iterator<Item = (InodeId, &Inode)> {
        self.inodes.iter().map(|(id, inode)| (*id, inode))
    }

    pub fn inode_count(&self) -> u64 {
        self.inodes.len
    }

    pub fn file_count(&self) -> u64 {
        self.files
    }

    pub fn extent_count(&self) -> u64 {
        self.extents.len
    }

    /// Regular files that are published and have a name.
    pub fn objects(&self) -> u64 {
        let provisional_files =
            self.provisional().filter_map(|id| self.inode(id)).filter(|i| i.kind == Kind::File);
        self.files - provisional_files.count() as u64
    }

    /// The bytes of all files, less their holes.
    pub fn covered_bytes(&self) -> u64 {
        self.covered_bytes
    }

    /// The inodes that are nameless or unpublished.
    pub fn provisional(&self) -> impl Iterator<Item = InodeId> {
        self.provisional.iter().map(|(id, ())| *id)
    }

    pub(crate) fn hash(&self, folder: InodeId, name: &[u8]) -> u32 {
        let mut hasher = SipHasher13::new_with_key(&self.hash_key);
        hasher.write(&folder.0.to_le_bytes());
        hasher.write(name);
        hasher.finish() as u32
    }

    pub(crate) fn find(&self, folder: InodeId, name: &[u8]) -> Option<(Link, InodeId)> {
        let hash = self.hash(folder, name);
        let mut below = IndexKey::new(hash, Cookie(u64::MAX));
        loop {
            let (key, ()) = self.index.floor(&below).filter(|(key, ())| key.hash == hash)?;
            let link = Link { folder, cookie: key.cookie() };
            if let Some(entry) = self.entries.get(&link).filter(|entry| *entry.name == *name) {
                return Some((link, entry.inode));
            }
            below = IndexKey::new(hash, Cookie(link.cookie.0.checked_sub(1)?));
        }
    }

    pub fn lookup(&self, folder: InodeId, name: &[u8]) -> Option<InodeId> {
        self.find(folder, name).map(|(_, id)| id)
    }

    /// The folder's names that come after `after`.
    pub fn entries(
        &self,
        folder: InodeId,
        after: Cookie,
    ) -> impl Iterator<Item = (Cookie, &Entry)> {
        let from = Link { folder, cookie: Cookie(after.0.saturating_add(1)) };
        let entries = self.entries.iter_from(&from).take_while(move |(at, _)| at.folder == folder);
        entries.map(|(link, entry)| (link.cookie, entry))
    }

    pub(crate) fn entries_backwards(
        &self,
        folder: InodeId,
        before: Cookie,
    ) -> impl Iterator<Item = (Cookie, &Entry)> {
        let last_before = move |cookie: Cookie| {
            let most = Link { folder, cookie: Cookie(cookie.0.checked_sub(1)?) };
            let (link, entry) = self.entries.floor(&most).filter(|(at, _)| at.folder == folder)?;
            Some((link.cookie, entry))
        };
        std::iter::successors(last_before(before), move |(cookie, _)| last_before(*cookie))
    }

    fn links(&self, id: InodeId) -> impl Iterator<Item = Link> {
        let inode = self.inode(id);
        let first = inode.filter(|inode| inode.folder().is_some()).map(|inode| inode.link);
        first.into_iter().chain(self.later_links(id))
    }

    fn later_links(&self, id: InodeId) -> impl Iterator<Item = Link> {
        let rows = self.more_links.iter_from(&(id, Link::default()));
        rows.take_while(move |((of, _), ())| *of == id).map(|((_, link), ())| *link)
    }

    /// Every name of an inode, each with its folder.
    pub fn names(&self, id: InodeId) -> impl Iterator<Item = (InodeId, &Name)> {
        self.links(id).filter_map(|link| Some((link.folder, &self.entries.get(&link)?.name)))
    }

    /// An inode's first name, with its folder.
    pub fn name(&self, id: InodeId) -> Option<(InodeId, &Name)> {
        let link = self.inode(id)?.link;
        Some((link.folder, &self.entries.get(&link)?.name))
    }

    pub fn xattr(&self, id: InodeId, name: &[u8]) -> Option<&Arc<[u8]>> {
        let order = |(of, other): &(InodeId, Name)| (*of, &**other).cmp(&(id, name));
        self.values.get_by(order).filter(|_| !name.is_empty())
    }

    pub fn xattrs(&self, id: InodeId) -> impl Iterator<Item = (&Name, &Arc<[u8]>)> {
        self.values(id).filter(|(name, _)| !name.is_empty())
    }

    pub fn target(&self, id: InodeId) -> Option<&Arc<[u8]>> {
        self.values.get(&(id, Name::EMPTY))
    }

    pub(crate) fn values(&self, id: InodeId) -> impl Iterator<Item = (&Name, &Arc<[u8]>)> {
        let rows = self.values.iter_from(&(id, Name::EMPTY));
        rows.take_while(move |((of, _), _)| *of == id).map(|((_, name), value)| (name, value))
    }

    /// Refuses unless `id` is a folder that still has its name.
    pub(crate) fn require_folder(&self, id: InodeId) -> Result<(), Refusal> {
        match self.inode(id).filter(|inode| inode.links > 0) {
            None => Err(Refusal::NotFound),
            Some(inode) if inode.kind != Kind::Folder => Err(Refusal::NotAFolder),
            Some(_) => Ok(()),
        }
    }

    /// Whether `id` is `ancestor` or lies below it.
    pub(crate) fn is_within(&self, id: InodeId, ancestor: InodeId) -> bool {
        let upwards = std::iter::successors(Some(id), |&at| self.inode(at)?.folder());
        upwards.take(self.inodes.len as usize).any(|at| at == ancestor)
    }

    /// Changes an inode, and keeps the totals and the set of provisional inodes true.
    pub(crate) fn update(&mut self, id: InodeId, change: impl FnOnce(&mut Inode)) {
        let Some(inode) = self.inodes.get_mut(&id) else { return };
        let (was_provisional, covered) = (inode.is_provisional(), inode.covered_bytes());
        change(inode);
        self.covered_bytes =
            self.covered_bytes.wrapping_sub(covered).wrapping_add(inode.covered_bytes());
        match (was_provisional, inode.is_provisional()) {
            (false, true) => drop(self.provisional.insert(id, ())),
            (true, false) => drop(self.provisional.remove(&id)),
            _ => {}
        }
    }

    pub(crate) fn insert_inode(&mut self, id: InodeId, inode: Inode) {
        self.files += u64::from(inode.kind == Kind::File);
        self.covered_bytes = self.covered_bytes.wrapping_add(inode.covered_bytes());
        if inode.is_provisional() {
            self.provisional.insert(id, ());
        }
        self.inodes.insert(id, inode);
    }

    /// Removes a nameless inode, and returns the extents that it had.
    pub(crate) fn remove_inode(&mut self, id: InodeId) -> Displaced {
        let extents = self.clear_extents(id);
        let names: Vec<Name> = self.values(id).map(|(name, _)| name.clone()).collect();
        for name in names {
            self.values.remove(&(id, name));
        }
        if let Some(inode) = self.inodes.remove(&id) {
            self.files -= u64::from(inode.kind == Kind::File);
            self.provisional.remove(&id);
        }
        extents
    }

    /// Adds an inode with its first name, and leaves the folder's times alone.
    pub(crate) fn insert_named(&mut self, id: InodeId, mut inode: Inode, link: Link, name: Name) {
        let is_folder = inode.kind == Kind::Folder;
        (inode.link, inode.links) = (link, if is_folder { 2 } else { 1 });
        self.insert_inode(id, inode);
        self.insert_entry(link, Entry { inode: id, name });
        if is_folder {
            self.note_change_in(link.folder, 1, None);
        }
    }

    fn insert_entry(&mut self, link: Link, entry: Entry) {
        self.index.insert(IndexKey::new(self.hash(link.folder, &entry.name), link.cookie), ());
        self.entries.insert(link, entry);
    }

    /// Gives `id` a name. A `time` becomes the folder's mtime and both ctimes.
    pub(crate) fn attach(&mut self, id: InodeId, link: Link, name: Name, time: Option<Time>) {
        self.insert_entry(link, Entry { inode: id, name });
        let (mut is_first, mut is_folder) = (true, false);
        self.update(id, |inode| {
            (is_first, is_folder) = (inode.folder().is_none(), inode.kind == Kind::Folder);
            if is_first {
                inode.link = link;
            }
            inode.links += if is_folder { 2 } else { 1 };
            inode.ctime = time.unwrap_or(inode.ctime);
        });
        if !is_first {
            self.more_links.insert((id, link), ());
        }
        self.note_change_in(link.folder, i32::from(is_folder), time);
    }

    /// Takes a name away. A folder that moves keeps the links of its subfolders meanwhile.
    pub(crate) fn detach(&mut self, link: Link, time: Option<Time>) {
        let Some(Entry { inode: id, name }) = self.entries.remove(&link) else { return };
        self.index.remove(&IndexKey::new(self.hash(link.folder, &name), link.cookie));
        let is_first = self.inode(id).is_some_and(|inode| inode.link == link);
        let leaving = if is_first { self.later_links(id).next() } else { Some(link) };
        if let Some(leaving) = leaving {
            self.more_links.remove(&(id, leaving));
        }
        let mut is_folder = false;
        self.update(id, |inode| {
            is_folder = inode.kind == Kind::Folder;
            if is_first {
                inode.link = leaving.unwrap_or_default();
            }
            inode.links = inode.links.saturating_sub(if is_folder { 2 } else { 1 });
            inode.ctime = time.unwrap_or(inode.ctime);
        });
        self.note_change_in(link.folder, -i32::from(is_folder), time);
    }

    fn note_change_in(&mut self, folder: InodeId, subfolders: i32, time: Option<Time>) {
        self.update(folder, |folder| {
            folder.links = folder.links.saturating_add_signed(subfolders);
            if let Some(time) = time {
                (folder.mtime, folder.ctime) = (time, time);
            }
        });
    }

    /// Removes an inode with all its names, and leaves the folders' times alone.
    pub(crate) fn purge(&mut self, id: InodeId) -> Displaced {
        for link in self.links(id).collect::<Vec<_>>() {
            self.detach(link, None);
        }
        self.remove_inode(id)
    }
}
