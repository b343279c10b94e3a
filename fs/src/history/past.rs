//! A tree as it was: in a snapshot, at a moment, or before it was removed.

use std::collections::BTreeMap;

use keelfs_catalog::{Cookie, InodeId, Name, Snapshot, Time, View};

use super::ledger::{Kept, Ledger, Version};
use super::{Actor, Entry, Horizon, Reason};

/// A moment within history.
#[derive(Clone, Copy)]
pub(crate) enum Point {
    Time(Time),
    /// With a time that no inode of that state was born at or after, and every later one was.
    Lsn(u64, Time),
}

impl Point {
    fn is_before(self, entry: &Entry) -> bool {
        match self {
            Self::Time(time) => time < entry.time,
            Self::Lsn(lsn, _) => lsn < entry.lsn,
        }
    }

    pub(super) fn has_reached(self, then: Time) -> bool {
        match self {
            Self::Time(time) => then <= time,
            Self::Lsn(_, next) => then < next,
        }
    }

    pub(crate) fn is_within(self, horizon: Horizon) -> bool {
        match self {
            Self::Time(time) => horizon.time <= time,
            Self::Lsn(lsn, _) => horizon.lsn <= lsn,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Past<'a> {
    Snapshot(&'a Snapshot),
    At(&'a Ledger<'a>, Point),
    /// Each folder as it was before its own end.
    Ended(&'a Ledger<'a>),
}

impl<'a> Past<'a> {
    /// Where its versions are.
    pub(super) fn view(self) -> &'a View {
        match self {
            Self::Snapshot(snapshot) => &snapshot.view,
            Self::At(ledger, _) | Self::Ended(ledger) => ledger.view,
        }
    }

    pub(super) fn names_in(self, folder: Version<'a>) -> BTreeMap<&'a Name, Version<'a>> {
        let (id, view) = (folder.origin, self.view());
        let listed = view.list(id, Cookie(0)).filter(|(.., id)| {
            view.inode(*id).is_some_and(|it| it.is_published() && !it.is_scratch())
        });
        let listed = listed.map(|(_, name, id)| (name, id));
        match (self, folder.kept.map(|it| it.entry.reason)) {
            (Self::Snapshot(_), _) | (Self::Ended(_), None) => {
                listed.map(|(name, id)| (name, Version::of(id))).collect()
            }
            (Self::Ended(ledger), Some(Reason::Deleted)) => {
                let is_meant = |it: &Entry| {
                    !it.was_own || Some(it.actor) == folder.kept.map(|it| it.entry.actor)
                };
                let last = ledger
                    .in_folder(id)
                    .rfind(|it| it.entry.reason == Reason::Deleted && is_meant(&it.entry));
                last.map(|it| deleted_together(ledger, id, it.entry.actor)).unwrap_or_default()
            }
            (Self::Ended(ledger), Some(_)) => {
                // A folder that a rollback has brought back can be replaced again.
                let own = folder.kept.map(|it| (Reason::Swept, it.entry.actor));
                let swept = ledger
                    .in_folder(id)
                    .filter(|it| Some((it.entry.reason, it.entry.actor)) == own);
                swept.filter_map(|it| Some((&it.entry.name, ledger.before(it)?))).collect()
            }
            (Self::At(ledger, point), _) => {
                // What had a name then is what the first change since has taken it from.
                let is_late = |it: &Kept| point.is_before(&it.entry);
                let mut names = BTreeMap::from_iter(
                    listed.map(|(name, id)| (name, view.inode(id).map(|it| (id, it.btime)))),
                );
                for Kept { entry, .. } in ledger
                    .in_folder(id)
                    .rev()
                    .filter(|it| is_late(it) && it.entry.reason != Reason::Rewritten)
                {
                    names.insert(
                        &entry.name,
                        Some((entry.inode, entry.born)).filter(|_| entry.reason != Reason::Arrived),
                    );
                }
                let born = names.into_iter().filter_map(|(name, it)| {
                    Some((name, it.filter(|(_, born)| point.has_reached(*born))?.0))
                });
                born.filter_map(|(name, id)| Some((name, ledger.version(id, is_late)?))).collect()
            }
        }
    }
}

/// The last names that `actor` has deleted in a folder, as far back as they all existed at once.
pub(super) fn deleted_together<'a>(
    ledger: &'a Ledger<'a>,
    folder: InodeId,
    actor: Actor,
) -> BTreeMap<&'a Name, Version<'a>> {
    let (mut names, mut youngest) = (BTreeMap::new(), None);
    let deletions = ledger
        .in_folder(folder)
        .rev()
        .filter(|it| (it.entry.reason, it.entry.actor) == (Reason::Deleted, actor))
        // SQLite commits by deleting this, and would take the transaction back if it returned.
        .filter(|it| !(it.entry.was_own && it.entry.name.ends_with(b"-journal")));
    for kept in deletions {
        if Some(kept.entry.time) < youngest || names.contains_key(&kept.entry.name) {
            break;
        }
        youngest = youngest.max(Some(kept.entry.born));
        names.extend(ledger.before(kept).map(|version| (&kept.entry.name, version)));
    }
    names
}
