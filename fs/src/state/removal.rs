//! Names that the store takes away by itself, and so must announce.

use keelfs_catalog::{InodeId, Kind, Name, Record, VolumeId};

use super::State;
use crate::cache_entry::tombstones;
use crate::event::Event;

impl State {
    pub(crate) fn may_evict(&self, volume: VolumeId) -> bool {
        self.is_cache(volume) && self.require_writable().is_ok()
    }

    /// Logs a `record` that removes an inode, and announces the names that go with it. False if the
    /// catalog refuses it.
    pub(crate) fn remove_file(&mut self, id: InodeId, record: Record) -> bool {
        let names = self.catalog.live().tree(id).into_iter().flat_map(|tree| tree.names(id));
        let events: Vec<_> =
            names.map(|(folder, name)| Event::Removed { folder, name: name.clone() }).collect();
        let is_removed = self.log(record).is_ok();
        if is_removed {
            self.inodes.note_removed(id);
            events.into_iter().for_each(|event| self.outbox.announce(event));
        }
        is_removed
    }

    /// Removes one name of clutter, or of a file that has others.
    pub(crate) fn remove_name(&mut self, folder: InodeId, name: Name) {
        let Some(inode) = self.catalog.live().lookup(folder, &name) else { return };
        let time = self.context.clock.now();
        if self.log(Record::Unlink { folder, name: name.clone(), time }).is_ok() {
            // The kernel opens a FIFO, a socket or a device by itself, so it may be in use unseen.
            match self.inode(inode).map(|it| it.kind) {
                Ok(Kind::File | Kind::Folder | Kind::Symlink) => {
                    let _has_other_names = self.log(Record::Drop { inode });
                }
                _ => self.drop_if_unused(inode),
            }
            self.outbox.announce(Event::Removed { folder, name });
            self.outbox.announce(Event::AttributesChanged { inode });
        }
    }

    /// Removes entries of a cache, whole. A file that is open there stays until it is closed.
    pub(crate) fn remove_entries(&mut self, tops: &[InodeId]) {
        let (live, time) = (self.catalog.live(), self.context.clock.now());
        let names = tops.iter().filter_map(|top| live.name(*top));
        let mut events: Vec<_> =
            names.map(|(folder, name)| Event::Removed { folder, name: name.clone() }).collect();
        for record in tombstones(live, tops, time, |id| self.files.is_in_use(id)) {
            if let Record::Evict { inode } = record {
                self.inodes.note_removed(inode);
                self.context.metrics.evictions.inc();
            }
            if let Record::Drop { inode } = record
                && self.inodes.is_looked_up(inode)
                && self.inode(inode).is_ok_and(|it| it.kind == Kind::Folder)
            {
                events.push(Event::FolderRemoved { folder: inode });
            }
            if let Err(refusal) = self.log(record) {
                return self
                    .context
                    .latch
                    .trip(format!("an entry cannot be evicted, as {refusal}"));
            }
        }
        events.into_iter().for_each(|event| self.outbox.announce(event));
    }
}
