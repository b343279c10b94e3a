//! Adding to history, in the group of the change, and taking from it, oldest first.

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Attributes, Catalog, InodeId, Kind, Name, Record, Time, VolumeId};

use super::State;
use crate::access::{Permissions, Readers};
use crate::error::Result;
use crate::history::{self, Actor, Entry, FOLDER, HORIZON, Horizon, Reason, gates_of, key_of};
use crate::options::Options;
use crate::tasks::Task;

const MOST_ENTRIES: u64 = 1 << 20;
/// About what an entry weighs. All of them take a quarter of the catalog's bound at most.
const ENTRY_BYTES: u64 = 400;
/// A deletion adds an entry unadmitted, so the collector looks at the reserve after this many.
const LOOK_EVERY: u64 = 1024;

pub(crate) struct History {
    /// Absent if the store adds no entries.
    seconds: Option<u64>,
    limit_bytes: u64,
    limit_entries: u64,
    /// Its folder, once that has been looked up.
    home: Option<InodeId>,
    entries: u64,
    bytes: u64,
    /// The process that this hold of the lock works for, if it deletes.
    pub(crate) process: u32,
}

impl History {
    /// `options` have what is in force.
    pub(super) fn new(catalog: &Catalog, options: &Options) -> Self {
        let (entries, bytes) = history::measure(catalog.live());
        let limit_entries = MOST_ENTRIES.min(options.catalog_memory_bytes / 4 / ENTRY_BYTES);
        let (seconds, limit_bytes) = (
            options.history_seconds.flatten(),
            options.history_bytes.flatten().unwrap_or(u64::MAX),
        );
        Self { seconds, limit_bytes, limit_entries, home: None, entries, bytes, process: 0 }
    }

    /// After records that it has not logged itself.
    pub(crate) fn count_again(&mut self, live: &keelfs_catalog::View) {
        (self.home, (self.entries, self.bytes)) = (None, history::measure(live));
    }

    pub(crate) fn is_on(&self) -> bool {
        self.seconds.is_some()
    }

    /// Its entries, and the size of their versions.
    pub(crate) fn size(&self) -> (u64, u64) {
        (self.entries, self.bytes)
    }

    /// Half of its bounds, in entries and bytes. So much is sure to stay for a while.
    pub(crate) fn half(&self) -> (u64, u64) {
        (self.limit_entries / 2, self.limit_bytes / 2)
    }

    fn is_over(&self, thirty_seconds: u64) -> bool {
        let share = |limit: u64| limit - limit / 32 * (32 - thirty_seconds);
        self.entries > share(self.limit_entries) || self.bytes > share(self.limit_bytes)
    }
}

/// A name, and what became of the inode that had it.
pub(crate) type Ending = (Reason, (InodeId, Name), InodeId);

/// An entry that waits for the LSN of its change.
pub(crate) struct BegunEntry {
    home: InodeId,
    key: Name,
    pub(crate) entry: Entry,
}

impl State {
    /// What a record that is about to be applied does to names.
    pub(super) fn endings_of(&self, record: &Record) -> [Option<Ending>; 2] {
        let ending = |reason, at: &(InodeId, Name)| {
            Some((reason, at.clone(), self.catalog.live().lookup(at.0, &at.1)?))
        };
        match record {
            _ if !self.history.is_on() => [None, None],
            Record::Unlink { folder, name, .. } => {
                [ending(Reason::Deleted, &(*folder, name.clone())), None]
            }
            Record::Link { inode, folder, name, .. } => {
                [Some((Reason::Arrived, (*folder, name.clone()), *inode)), None]
            }
            Record::Rename { from, to, exchange: true, .. } => {
                [to, from].map(|at| ending(Reason::Moved, at))
            }
            Record::Rename { from, to, .. } => {
                let moved = ending(Reason::Moved, from);
                let arrived = moved.as_ref().map(|(.., id)| (Reason::Arrived, to.clone(), *id));
                let is_published =
                    |(.., id): &Ending| self.inode(*id).is_ok_and(|it| it.is_published());
                [ending(Reason::Replaced, to).filter(is_published).or(arrived), moved]
            }
            _ => [None, None],
        }
    }

    /// Adds an entry for the record that has just been logged.
    pub(crate) fn keep_ending(&mut self, ending: Ending, (lsn, actor): (u64, Actor)) {
        if let Some(begun) = self.begin_entry(ending, actor) {
            self.end_entry(begun, lsn);
        }
    }

    /// Copies the version, if it ends one. Absent if history leaves the change out.
    pub(crate) fn begin_entry(
        &mut self,
        (reason, (folder, name), inode): Ending,
        actor: Actor,
    ) -> Option<BegunEntry> {
        let volume = folder.volume();
        if !self.history.is_on() || volume == VolumeId::HIDDEN || self.is_cache(volume) {
            return None;
        }
        let original = self.inode(inode).ok().filter(|it| it.is_published())?;
        let (mut gates, time) = (gates_of(self.catalog.live(), folder)?, self.context.clock.peek());
        let (home, key) = (self.history_folder(time).ok()?, key_of(self.journal.last().0 + 1));
        if reason.has_copy() {
            let copy = Record::Copy {
                snapshot: None,
                source: inode,
                folder: home,
                name: key.clone(),
                time,
            };
            self.log_noted(copy, None).ok()?;
            if let Some(last) = self.files.get(inode).and_then(|file| file.last_readers()).cloned()
            {
                self.give_permissions(self.catalog.live().lookup(home, &key)?, last.own);
                gates = last.gates;
            }
        }
        let bytes = if reason.has_copy() { original.covered_bytes() } else { 0 };
        let was_own = self.inodes.maker(inode).is_some_and(|id| actor == Actor::Process { id });
        let (lsn, born) = (0, original.btime);
        let entry =
            Entry { lsn, time, actor, reason, folder, name, inode, born, bytes, was_own, gates };
        Some(BegunEntry { home, key, entry })
    }

    /// The first of a file's names that history covers, with its gates.
    pub(crate) fn name_in_history(
        &self,
        id: InodeId,
    ) -> Option<((InodeId, Name), Vec<crate::access::Gate>)> {
        let live = self.catalog.live();
        let mut names = live.tree(id).filter(|_| self.history.is_on())?.names(id);
        names.find_map(|(folder, name)| Some(((folder, name.clone()), gates_of(live, folder)?)))
    }

    /// `cp -p` opens a file to others after it has emptied it, and before the old version ends.
    pub(crate) fn note_readers(&mut self, id: InodeId) {
        if let Some((_, gates)) = self.name_in_history(id) {
            let own = Permissions::of(self.catalog.live(), id);
            self.files.get_mut(id).into_iter().for_each(|file| {
                file.note_readers(Readers { own: own.clone(), gates: gates.clone() })
            });
        }
    }

    fn give_permissions(&mut self, inode: InodeId, wanted: Permissions) {
        let (found, old) = (
            Permissions::of(self.catalog.live(), inode),
            self.inode(inode).expect("it is there").attributes(),
        );
        let (name, is_other) =
            (Name::new(crate::acl::ACCESS).expect("it is short"), wanted != found);
        let Permissions { uid, gid, mode, acl } = wanted;
        let acl = (acl != found.acl).then_some(Record::SetXattr {
            inode,
            name,
            value: acl,
            time: old.ctime,
        });
        let rest = is_other.then_some(Record::SetAttributes {
            inode,
            attributes: Attributes { uid, gid, mode, ..old },
        });
        acl.into_iter()
            .chain(rest)
            .for_each(|record| self.log_noted(record, None).expect("the file has had these"));
    }

    /// `lsn` is that of the change.
    pub(crate) fn end_entry(&mut self, BegunEntry { home, key, entry }: BegunEntry, lsn: u64) {
        self.history.bytes = self.history.bytes.wrapping_add(entry.bytes);
        let (time, value) = (entry.time, Some(Entry { lsn, ..entry }.to_bytes().into()));
        self.log_noted(Record::SetXattr { inode: home, name: key, value, time }, None)
            .expect("an entry is within bounds");
        self.history.entries += 1;
        if self.history.entries == 1 || self.history.is_over(32) {
            self.outbox.raise(Task::Calendar);
        }
        if self.history.entries.is_multiple_of(LOOK_EVERY) {
            self.outbox.raise(Task::Collect);
        }
    }

    fn known_history_folder(&self) -> Option<InodeId> {
        self.history.home.or_else(|| history::folder_in(self.catalog.live()))
    }

    fn history_folder(&mut self, time: Time) -> Result<InodeId> {
        let home = match self.known_history_folder() {
            Some(home) => home,
            None => self.create_hidden(VolumeId::HIDDEN.root(), FOLDER, Kind::Folder, time)?,
        };
        Ok(*self.history.home.insert(home))
    }

    /// Deletes an entry with its copy, if it is there.
    pub(crate) fn drop_entry(&mut self, key: Name) {
        let view = self.catalog.live();
        let Some(folder) = self
            .known_history_folder()
            .filter(|it| view.tree(*it).is_some_and(|tree| tree.xattr(*it, &key).is_some()))
        else {
            return;
        };
        let (time, copy) = (self.context.clock.peek(), view.lookup(folder, &key));
        let bytes = Entry::at(view, &key).map_or(0, |it| it.bytes);
        let tombstones = copy.map(|inode| {
            [Record::Unlink { folder, name: key.clone(), time }, Record::Drop { inode }]
        });
        for record in tombstones.into_iter().flatten().chain([Record::SetXattr {
            inode: folder,
            name: key,
            value: None,
            time,
        }]) {
            self.log_noted(record, None).expect("it was just found");
        }
        (self.history.entries, self.history.bytes) =
            (self.history.entries - 1, self.history.bytes.wrapping_sub(bytes));
        self.wake_collector();
    }

    fn oldest_entry(&self) -> Option<(Name, Option<Entry>)> {
        history::values_in(self.catalog.live())
            .next()
            .map(|(key, value)| (key.clone(), Entry::from_bytes(value).ok()))
    }

    /// When the oldest entry is to go, unless a bound has it go sooner.
    pub(crate) fn history_due(&self) -> Option<Time> {
        let entry = self.oldest_entry()?.1.zip(self.history.seconds);
        Some(entry.map_or_else(Time::default, |(entry, seconds)| entry.time.plus_seconds(seconds)))
    }

    /// Whether the oldest entry is past its time, or history is beyond a bound. Once it `has_begun` to
    /// give way it makes a little room, so that it need not for each new entry.
    pub(crate) fn has_too_much_history(&self, has_begun: bool) -> bool {
        let is_over =
            self.history.is_over(if has_begun && self.history.entries > 1 { 31 } else { 32 });
        self.history_due().is_some_and(|due| is_over || due <= self.context.clock.peek())
    }

    /// Deletes the oldest entries while `is_due` holds, up to `most`. Returns how many.
    pub(crate) fn drop_oldest_history(
        &mut self,
        most: usize,
        is_due: impl Fn(&Self) -> bool,
    ) -> usize {
        let (mut count, mut last) = (0, None);
        while count < most
            && self.require_writable().is_ok()
            && is_due(self)
            && let Some((key, entry)) = self.oldest_entry()
        {
            self.drop_entry(key);
            (count, last) = (count + 1, entry.or(last));
        }
        last.inspect(|it| self.raise_horizon(it.horizon()));
        count
    }

    /// For a change that history cannot follow.
    pub(crate) fn break_history(&mut self) {
        if self.history.is_on() {
            self.raise_horizon(Horizon {
                time: self.context.clock.peek(),
                lsn: self.journal.last().0,
                actor: None,
            });
        }
    }

    fn raise_horizon(&mut self, to: Horizon) {
        let horizon = HORIZON.get(&self.catalog).unwrap_or_default().raised(to);
        self.log_noted(HORIZON.change(Some(&horizon), to.time), None)
            .expect("the store has had history");
    }
}
