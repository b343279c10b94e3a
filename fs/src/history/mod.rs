//! History: the versions that a rewrite, an unlink or a rename has ended.
//!
//! It lies in the hidden volume's folder `history`. Each [`Entry`] is a value of that folder, under a key
//! that counts up, and says what became of one name. If that ended a version, the folder has a copy of
//! the inode under the same key.
//!
//! An entry names its folder by number, so it follows the folder through renames. A folder's own entry is
//! made after those of its names, so it is there for as long as any of them.
//!
//! | module | job |
//! |---|---|
//! | `ledger` | all entries at one moment, found by path |
//! | `past` | a tree as it was |
//! | `plan` | the fewest changes that make the live tree so |

mod ledger;
mod past;
mod plan;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{
    Catalog, Flags, InodeId, Name, Record, Time, View, VolumeId, wire_enum, wire_struct,
};

pub(crate) use self::ledger::Ledger;
pub(crate) use self::past::{Past, Point};
pub(crate) use self::plan::{Plan, Step};
use crate::access::{Asker, Gate, Permissions, READ, SEARCH};
use crate::error::StoreError;
use crate::folder::Feature;
use crate::options::Options;
use crate::settings::Setting;

pub(crate) const FOLDER: &[u8] = b"history";
pub(crate) const RETENTION: Setting<Retention> = Setting::new("history", Feature::History);
pub(crate) const HORIZON: Setting<Horizon> = Setting::new("history-horizon", Feature::History);

/// With more kinds of closed folder above it, or more bytes of ACLs there, only the store's owner reads an entry.
const MOST_GATES: usize = 16;
const MOST_ACL_BYTES: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub seconds: u64,
    /// Absent for the default.
    pub bytes: Option<u64>,
}
wire_struct!(Retention { seconds, bytes });

impl Retention {
    /// What the store remembers, as `options` change it.
    pub(crate) fn in_force(
        catalog: &Catalog,
        options: &Options,
    ) -> Result<Option<Self>, StoreError> {
        let known = RETENTION.get(catalog);
        let bytes = options.history_bytes.unwrap_or(known.and_then(|it| it.bytes));
        match options.history_seconds.unwrap_or(known.map(|it| it.seconds)) {
            None if options.history_bytes.flatten().is_some() => Err(StoreError::refused(
                "set --history-size",
                "the store has no history; give --history DURATION",
            )),
            seconds => Ok(seconds.map(|seconds| Self { seconds, bytes })),
        }
    }
}

/// History has every change after this moment. `actor` is that of the last entry that it has lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Horizon {
    pub(crate) time: Time,
    pub(crate) lsn: u64,
    pub(crate) actor: Option<Actor>,
}
wire_struct!(Horizon { time, lsn, actor });

impl Horizon {
    pub(crate) fn raised(self, to: Self) -> Self {
        Self {
            time: self.time.max(to.time),
            lsn: self.lsn.max(to.lsn),
            actor: to.actor.or(self.actor),
        }
    }
}

/// Who has made a change, by which an undo knows the changes that belong together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Actor {
    /// 0 unless it has deleted, and could be seen.
    Process { id: u32 },
    /// An undo, a run or a `clone --replace`.
    Command { lsn: u64 },
}
wire_enum!(Actor { 1 => Process { id }, 2 => Command { lsn } });

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Rewritten,
    Deleted,
    /// By a rename or a command.
    Replaced,
    /// It lay in a folder that a command has replaced.
    Swept,
    /// The inode has another name instead. This and the next have no copy.
    Moved,
    /// An inode that was there before has got the name.
    Arrived,
}
wire_enum!(Reason { 1 => Rewritten {}, 2 => Deleted {}, 3 => Replaced {}, 4 => Swept {}, 5 => Moved {}, 6 => Arrived {} });

impl Reason {
    pub(crate) fn has_copy(self) -> bool {
        !matches!(self, Self::Moved | Self::Arrived)
    }

    /// The word that `keelfs history` prints.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rewritten => "rewritten",
            Self::Deleted => "deleted",
            Self::Replaced | Self::Swept => "replaced",
            Self::Moved | Self::Arrived => "renamed",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// These three are of the change.
    pub(crate) lsn: u64,
    pub(crate) time: Time,
    pub(crate) actor: Actor,
    pub(crate) reason: Reason,
    pub(crate) folder: InodeId,
    pub(crate) name: Name,
    pub(crate) inode: InodeId,
    pub(crate) born: Time,
    /// What it counts for against history's size.
    pub(crate) bytes: u64,
    /// Whether the process that deleted the file had created it too.
    pub(crate) was_own: bool,
    pub(crate) gates: Vec<Gate>,
}
wire_struct!(Entry { lsn, time, actor, reason, folder, name, inode, born, bytes, was_own, gates });

impl Entry {
    pub(crate) fn at(view: &View, key: &Name) -> Option<Self> {
        let folder = folder_in(view)?;
        Self::from_bytes(view.tree(folder)?.xattr(folder, key)?).ok()
    }

    /// The horizon of a history that has lost it.
    pub(crate) fn horizon(&self) -> Horizon {
        Horizon { time: self.time, lsn: self.lsn, actor: Some(self.actor) }
    }

    /// Whether `asker` could reach the name when it ended, and find it by listing from `depth` folders above.
    pub(crate) fn was_open_to(&self, asker: &Asker, depth: u32) -> bool {
        self.gates.iter().all(|(height, gate)| {
            asker.may(if *height <= depth { READ | SEARCH } else { SEARCH }, gate)
        })
    }
}

/// The gates of a name in `folder`. Absent in a scratch tree that history leaves out.
pub(crate) fn gates_of(view: &View, folder: InodeId) -> Option<Vec<Gate>> {
    let (mut gates, mut folders) = (Vec::<Gate>::new(), view.inodes_upwards(folder).peekable());
    folders.peek()?;
    for (height, (id, inode)) in (1..).zip(folders) {
        let flags = inode.attributes().flags;
        if flags.has(Flags::SCRATCH) && !flags.has(Flags::RETIRED) {
            return None;
        }
        let gate = Permissions::of_inode(view, id, inode);
        if !gate.are_open()
            && gates.len() <= MOST_GATES
            && gates.iter().all(|(_, lower)| *lower != gate)
        {
            gates.push((height, gate));
        }
    }
    let is_large =
        |(_, gate): &Gate| gate.acl.as_ref().is_some_and(|acl| acl.len() > MOST_ACL_BYTES);
    Some(if gates.len() > MOST_GATES || gates.iter().any(is_large) {
        vec![(1, Permissions::NOBODYS)]
    } else {
        gates
    })
}

pub(crate) fn folder_in(view: &View) -> Option<InodeId> {
    view.lookup(VolumeId::HIDDEN.root(), FOLDER)
}

/// They sort as their numbers do.
pub(crate) fn key_of(number: u64) -> Name {
    let digit = |at: usize| b"0123456789abcdef"[(number >> (60 - 4 * at)) as usize % 16];
    Name::new(&std::array::from_fn::<_, 16, _>(digit)).expect("it is short")
}

pub(crate) fn number_of(key: &Name) -> u64 {
    str::from_utf8(key).ok().and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0)
}

/// The keys of all entries, oldest first, with their bytes.
pub(crate) fn values_in(view: &View) -> impl Iterator<Item = (&Name, &[u8])> {
    let values = folder_in(view).and_then(|folder| Some(view.tree(folder)?.xattrs(folder)));
    values.into_iter().flatten().map(|(key, value)| (key, &**value))
}

/// The records that take away the entries of `copies`, which are about to be purged.
pub(crate) fn tombstones(
    view: &View,
    copies: impl Iterator<Item = InodeId>,
    time: Time,
) -> Vec<Record> {
    let (mut records, mut horizon) = (Vec::new(), HORIZON.get_in(view).unwrap_or_default());
    for (inode, key) in copies.filter_map(|id| place_of(view, id)) {
        if let Some(entry) = Entry::at(view, key) {
            horizon = horizon.raised(entry.horizon());
            records.push(Record::SetXattr { inode, name: key.clone(), value: None, time });
        }
    }
    let raise = (!records.is_empty()).then(|| HORIZON.change(Some(&horizon), time));
    records.into_iter().chain(raise).collect()
}

/// History's folder and the key, if `id` is one of its copies.
pub(crate) fn place_of(view: &View, id: InodeId) -> Option<(InodeId, &Name)> {
    view.tree(id)?.name(id).filter(|(folder, _)| Some(*folder) == folder_in(view))
}

/// Where a copy can be read.
pub(crate) fn path_of(view: &View, id: InodeId) -> Option<Vec<u8>> {
    place_of(view, id).map(|(_, key)| {
        [crate::paths::SNAPSHOTS_FOLDER, name_of(number_of(key)).as_bytes()].join(&b'/')
    })
}

/// What a copy is called in the folder of snapshots.
pub(crate) fn name_of(number: u64) -> String {
    format!("@{number}")
}

/// How many entries there are, and the size of their versions.
pub(crate) fn measure(view: &View) -> (u64, u64) {
    let sizes = values_in(view).map(|(_, value)| Entry::from_bytes(value).map_or(0, |it| it.bytes));
    sizes.fold((0, 0), |(entries, sum), bytes| (entries + 1, sum.wrapping_add(bytes)))
}
