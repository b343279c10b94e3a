//! All of history at one moment, in memory. It is read with no lock held.

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{InodeId, Kind, View};

use super::{Entry, Reason, folder_in, number_of, values_in};
use crate::maps::{Map, Set};

pub(crate) struct Kept {
    pub(crate) number: u64,
    pub(crate) entry: Entry,
    pub(crate) copy: Option<InodeId>,
}

/// An inode as it is or was.
#[derive(Clone, Copy)]
pub(crate) struct Version<'a> {
    /// The number that it had in the tree.
    pub(crate) origin: InodeId,
    /// Present if history has it.
    pub(crate) kept: Option<&'a Kept>,
}

impl Version<'_> {
    pub(crate) fn of(origin: InodeId) -> Self {
        Self { origin, kept: None }
    }

    /// The inode that holds it now.
    pub(crate) fn at(&self) -> InodeId {
        self.kept.and_then(|it| it.copy).unwrap_or(self.origin)
    }
}

pub(crate) struct Ledger<'a> {
    pub(crate) view: &'a View,
    /// Oldest first, as are the lists of their places below.
    all: Vec<Kept>,
    by_folder: Map<InodeId, Vec<usize>>,
    /// Only those with a copy.
    by_inode: Map<InodeId, Vec<usize>>,
}

impl<'a> Ledger<'a> {
    pub(crate) const ADRIFT: u32 = u32::MAX;

    pub(crate) fn read(view: &'a View) -> Self {
        let (folder, (all, by_folder, by_inode)) =
            (folder_in(view).unwrap_or_default(), Default::default());
        let mut ledger = Self { view, all, by_folder, by_inode };
        for (key, entry) in
            values_in(view).filter_map(|(key, value)| Some((key, Entry::from_bytes(value).ok()?)))
        {
            let (at, copy) = (ledger.all.len(), view.lookup(folder, key));
            ledger.by_folder.entry(entry.folder).or_default().push(at);
            copy.inspect(|_| ledger.by_inode.entry(entry.inode).or_default().push(at));
            ledger.all.push(Kept { number: number_of(key), entry, copy });
        }
        ledger
    }

    pub(crate) fn all(&self) -> &[Kept] {
        &self.all
    }

    /// Oldest first.
    pub(crate) fn in_folder(&self, folder: InodeId) -> impl DoubleEndedIterator<Item = &Kept> {
        self.by_folder.get(&folder).into_iter().flatten().map(|at| &self.all[*at])
    }

    /// The first version of an inode to end by a change that `is_late`, or else the live one.
    pub(crate) fn version(
        &self,
        origin: InodeId,
        is_late: impl Fn(&Kept) -> bool,
    ) -> Option<Version<'_>> {
        let ends = self.by_inode.get(&origin).map_or(&[][..], |it| it);
        let kept =
            ends.get(ends.partition_point(|at| !is_late(&self.all[*at]))).map(|at| &self.all[*at]);
        let is_live =
            || self.view.inode(origin).is_some_and(|it| !it.is_provisional() && !it.is_scratch());
        (kept.is_some() || is_live()).then_some(Version { origin, kept })
    }

    /// What had the name until an entry's change.
    pub(crate) fn before(&self, kept: &Kept) -> Option<Version<'_>> {
        self.version(kept.entry.inode, |it| it.number >= kept.number)
            .filter(|_| kept.entry.reason != Reason::Arrived)
    }

    /// A folder as it is, or as it was last, with its own folder and its name.
    pub(crate) fn folder(&self, id: InodeId) -> Option<(Version<'_>, InodeId, &[u8])> {
        let is_live = self.view.inode(id).is_some_and(|it| !it.is_scratch());
        let live = self
            .view
            .name(id)
            .filter(|_| is_live)
            .map(|(above, name)| (Version::of(id), above, &**name));
        live.or_else(|| {
            let kept = &self.all[*self.by_inode.get(&id)?.last()?];
            Some((Version { origin: id, kept: Some(kept) }, kept.entry.folder, &kept.entry.name))
        })
    }

    /// The folders above a name in `folder` but for the top one, each with its name, the nearest first.
    pub(crate) fn above(&self, folder: InodeId) -> impl Iterator<Item = (Version<'_>, &[u8])> {
        let upwards =
            std::iter::successors(self.folder(folder), |(_, above, _)| self.folder(*above));
        // A rollback can make history's folders form a loop.
        upwards.scan(Set::default(), |seen, (version, _, name)| {
            seen.insert(version.origin).then_some((version, name))
        })
    }

    /// `//` stands for its start if no folder leads there any more, as after a rollback.
    pub(crate) fn path(&self, entry: &Entry) -> Vec<u8> {
        let mut names = Vec::from_iter(
            [&*entry.name].into_iter().chain(self.above(entry.folder).map(|(_, name)| name)),
        );
        let top = self.above(entry.folder).last().and_then(|(it, _)| self.folder(it.origin));
        if top.map_or(entry.folder, |(_, above, _)| above) != InodeId::ROOT {
            names.push(b"/");
        }
        names.reverse();
        names.join(&b'/')
    }

    /// The folders that have this name in any of `folders`, or that had it last.
    fn folders_called(&self, folders: &Set<InodeId>, name: &[u8]) -> Set<InodeId> {
        let candidates = folders.iter().flat_map(|folder| {
            let kept = self.in_folder(*folder).filter(|it| *it.entry.name == *name);
            let is_folder =
                |id: InodeId| self.view.inode(id).is_some_and(|it| it.kind == Kind::Folder);
            let live = self.view.lookup(*folder, name).filter(|id| is_folder(*id));
            kept.filter(move |it| it.copy.is_some_and(is_folder))
                .map(|it| it.entry.inode)
                .chain(live)
        });
        candidates
            .filter(|id| {
                self.folder(*id)
                    .is_some_and(|(_, above, own)| folders.contains(&above) && own == name)
            })
            .collect()
    }

    /// The entries at a path or below it, oldest first, each with how far below. The top folder also
    /// has those that no folder leads to, at the depth [`Ledger::ADRIFT`].
    pub(crate) fn within(&self, path: &[&[u8]]) -> Vec<(&Kept, u32)> {
        let (mut above, mut tops) = (Set::default(), Set::from_iter([InodeId::ROOT]));
        for name in path {
            let next = self.folders_called(&tops, name);
            above = std::mem::replace(&mut tops, next);
        }
        let mut depths = Map::from_iter(tops.into_iter().map(|top| (top, Some(1))));
        let mut depth_in = |folder: InodeId| {
            let (mut climbed, mut at) = (Vec::new(), Some(folder));
            while let Some(id) = at.filter(|id| !depths.contains_key(id)) {
                depths.insert(id, None);
                climbed.push(id);
                at = self.folder(id).map(|(_, above, _)| above);
            }
            let known: Option<u32> = at.and_then(|id| depths[&id]);
            depths.extend(
                climbed
                    .into_iter()
                    .rev()
                    .zip(1..)
                    .map(|(id, more)| (id, known.map(|it| it + more))),
            );
            depths[&folder]
        };
        let is_at_path =
            |entry: &Entry| above.contains(&entry.folder) && path.last() == Some(&&*entry.name);
        self.all
            .iter()
            .filter_map(|it| {
                let depth = if is_at_path(&it.entry) { Some(0) } else { depth_in(it.entry.folder) };
                Some((it, depth.or(path.is_empty().then_some(Self::ADRIFT))?))
            })
            .collect()
    }
}
