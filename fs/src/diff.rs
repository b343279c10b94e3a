//! What differs between two states of the store, in time that follows the differences.

use std::collections::BTreeMap;

use keelfs_catalog::{Attributes, Inode, InodeId, Kind, Name, Tree, View};

use crate::maps::{Map, Set};
use crate::note::{Note, NoteKind};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    pub note: Note,
    /// Whether the earlier state lacks the path.
    pub is_new: bool,
}

/// The collector and a reader change an inode too, and leave all of this as it is.
fn is_untouched(before: Option<&Inode>, after: Option<&Inode>) -> bool {
    let marks = |it: &Inode| (it.size, it.links, it.attributes().mtime, it.attributes().ctime);
    before.map(marks) == after.map(marks)
}

/// Whether an inode is one of `tops`, or has a name below one.
pub(crate) fn is_within(view: &View, id: InodeId, tops: &Set<InodeId>) -> bool {
    let mut names = view.tree(id).into_iter().flat_map(|tree| tree.names(id));
    tops.contains(&id)
        || names.any(|(folder, _)| view.upwards(folder).any(|above| tops.contains(&above)))
}

/// The path of some inode within `tops` that has changed, come or gone.
pub(crate) fn any_change_within(
    before: &View,
    after: &View,
    tops: &Set<InodeId>,
) -> Option<Vec<u8>> {
    let (volume, mut changed) = (tops.iter().next()?, None);
    before.tree(*volume)?.changed_inodes(after.tree(*volume)?, |id, old, new| {
        if !is_untouched(old, new) && changed.is_none_or(|(_, _, kind)| kind == Kind::Folder) {
            let within = [after, before].into_iter().find(|view| is_within(view, id, tops));
            changed =
                within.zip(new.or(old)).map(|(view, inode)| (view, id, inode.kind)).or(changed);
        }
    });
    // One that has lost its name can still be there, for those who have it open.
    changed.map(|(view, id, _)| view.path(id, 4096).or(before.path(id, 4096)).unwrap_or_default())
}

/// In the order of their paths. Caches are left out, as snapshots leave them out.
pub(crate) fn differences(before: &View, after: &View) -> Vec<Difference> {
    let mut comparison = Comparison { before, after, found: Vec::new() };
    let kept = |(id, volume): (_, &keelfs_catalog::Volume)| {
        (id != keelfs_catalog::VolumeId::HIDDEN && !volume.policy.cache).then_some(id)
    };
    for id in std::collections::BTreeSet::from_iter(
        before.volumes().chain(after.volumes()).filter_map(kept),
    ) {
        let (old, new, nothing) = (before.volume(id), after.volume(id), Tree::default());
        match (old, new) {
            (Some(old), None) => {
                comparison.add(Note::new(NoteKind::BucketDelete, &*old.name), false)
            }
            (None, Some(new)) => comparison.add(Note::new(NoteKind::Bucket, &*new.name), true),
            _ => {}
        }
        comparison
            .compare(old.map_or(&nothing, |it| &it.tree), new.map_or(&nothing, |it| &it.tree));
    }
    comparison.found.sort_by(|a, b| a.note.path.cmp(&b.note.path));
    comparison.found
}

/// The path of a name, unless its inode is unpublished or in a scratch tree.
fn shown_path(view: &View, (folder, name): (InodeId, &Name), id: InodeId) -> Option<Vec<u8>> {
    let is_shown = |inode: &Inode| inode.is_published() && !inode.is_scratch();
    (is_shown(view.inode(id)?) && view.inodes_upwards(folder).all(|(_, it)| is_shown(it)))
        .then(|| view.path_in(folder, name, usize::MAX))
}

struct Comparison<'a> {
    before: &'a View,
    after: &'a View,
    found: Vec<Difference>,
}

impl Comparison<'_> {
    fn add(&mut self, note: Note, is_new: bool) {
        self.found.push(Difference { note, is_new });
    }

    fn compare(&mut self, old: &Tree, new: &Tree) {
        let mut names = BTreeMap::<(InodeId, &Name), [Option<InodeId>; 2]>::new();
        old.changed_names(new, |folder, before, after| {
            for (side, entry) in [before, after].into_iter().enumerate() {
                entry.inspect(|it| {
                    names.entry((folder, &it.name)).or_default()[side] = Some(it.inode)
                });
            }
        });
        names.retain(|_, [before, after]| before != after);
        // A scratch tree keeps its names when it comes into sight, and when it goes out of it.
        old.changed_inodes(new, |top, before, after| {
            let shown = match before.zip(after).map(|(a, b)| [a, b].map(Inode::is_scratch)) {
                Some([false, true]) => Some((0, old)),
                Some([true, false]) => Some((1, new)),
                _ => None,
            };
            if let Some((side, tree)) = shown {
                let below = tree.walk(top).filter_map(|(id, at)| Some((id, at?)));
                below.for_each(|(id, at)| names.entry(at).or_default()[side] = Some(id));
            }
        });
        let shown = |view, side: usize| {
            names
                .iter()
                .filter_map(move |(at, ids)| Some((ids[side]?, shown_path(view, *at, ids[side]?)?)))
        };
        let mut left = Map::<InodeId, Vec<_>>::default();
        shown(self.before, 0).for_each(|(id, path)| left.entry(id).or_default().push(path));
        let mut gone = BTreeMap::from_iter(shown(self.before, 0).map(|(id, path)| (path, id)));
        let come =
            shown(self.after, 1).map(|(id, path)| (id, path, left.get_mut(&id).and_then(Vec::pop)));
        let come = Vec::from_iter(come);
        let moved = Set::from_iter(come.iter().filter_map(|(.., old_path)| old_path.clone()));
        for (id, path, old_path) in come {
            let former = gone.remove(&path).filter(|_| !moved.contains(&path));
            self.add_name((old, former), (new, id), (path, old_path));
        }
        for (path, id) in gone.into_iter().filter(|(path, _)| !moved.contains(path)) {
            let is_folder = old.inode(id).is_some_and(|it| it.kind == Kind::Folder);
            self.add(
                Note::new(if is_folder { NoteKind::Rmdir } else { NoteKind::Unlink }, path),
                false,
            );
        }
        old.changed_inodes(new, |id, before, after| {
            let is_changed = !is_untouched(before, after) && self.was_shown(id);
            if let Some((kind, size)) = is_changed.then(|| change((old, id), (new, id))).flatten() {
                let named = new.names(id).filter_map(|at| shown_path(self.after, at, id));
                let paths = Vec::from_iter(
                    named.chain(self.after.path(id, usize::MAX).filter(|_| id.is_root())),
                );
                paths
                    .into_iter()
                    .for_each(|path| self.add(Note { size, ..Note::new(kind, path) }, false));
            }
        });
    }

    fn was_shown(&self, id: InodeId) -> bool {
        let mut names = self.before.tree(id).into_iter().flat_map(|tree| tree.names(id));
        id.is_root() || names.any(|at| shown_path(self.before, at, id).is_some())
    }

    /// For a path that stands for `id` now, and stood for `former`. A copy that is the same is no change.
    fn add_name(
        &mut self,
        (old, former): (&Tree, Option<InodeId>),
        (new, id): (&Tree, InodeId),
        (path, old_path): (Vec<u8>, Option<Vec<u8>>),
    ) {
        let Some(inode) = new.inode(id) else { return };
        let twin = former.filter(|it| {
            old.inode(*it).is_some_and(|it| (it.kind, it.device()) == (inode.kind, inode.device()))
        });
        let found = match (twin.filter(|it| old.target(*it) == new.target(id)), inode.kind) {
            _ if old_path.is_some() => Some((NoteKind::Rename, None)),
            (Some(twin), _) => change((old, twin), (new, id)),
            (_, Kind::Folder) => Some((NoteKind::Mkdir, None)),
            _ if self.was_shown(id) => Some((NoteKind::Link, None)),
            (_, Kind::File) => Some((NoteKind::Write, Some(inode.size))),
            (_, Kind::Symlink) => Some((NoteKind::Symlink, None)),
            _ => Some((NoteKind::Mknod, None)),
        };
        if let Some((kind, size)) = found {
            self.add(
                Note { old_path: old_path.map(Into::into), size, ..Note::new(kind, path) },
                former.is_none(),
            );
        }
    }
}

/// How an inode differs from an earlier one of its kind, and its size if that is in its bytes.
fn change(
    (old, former): (&Tree, InodeId),
    (new, id): (&Tree, InodeId),
) -> Option<(NoteKind, Option<u64>)> {
    let (a, b) = old.inode(former).zip(new.inode(id))?;
    let attributes = |it: &Inode| {
        let Attributes { mode, flags, uid, gid, mtime, .. } = it.attributes();
        (mode, flags, uid, gid, (it.kind != Kind::Folder).then_some(mtime))
    };
    if a.size != b.size || old.extents(former, 0..u64::MAX).ne(new.extents(id, 0..u64::MAX)) {
        return Some((NoteKind::Write, Some(b.size)));
    }
    (attributes(a) != attributes(b) || old.xattrs(former).ne(new.xattrs(id)))
        .then_some((NoteKind::Attributes, None))
}

#[test]
fn an_inode_that_has_lost_its_name_is_reported_under_that_name() {
    use keelfs_catalog::{Attributes, Catalog, NewInode, Policy, Record, Time};

    let (attributes, folder, name) =
        (Attributes::default(), InodeId::ROOT, Name::new(b"d").unwrap());
    let mut catalog = Catalog::new([0; 16], 0, attributes, Policy::default());
    let new = NewInode { kind: Kind::Folder, attributes, device: 0, target: [].into() };
    let inode = catalog.next_inode(folder.volume());
    catalog.apply(&Record::Create { inode, at: Some((folder, name.clone())), new }).unwrap();
    let before = catalog.live().clone();
    catalog.apply(&Record::Unlink { folder, name, time: Time::new(1, 0) }).unwrap();
    let changed = any_change_within(&before, catalog.live(), &Set::from_iter([inode]));
    assert_eq!(changed.unwrap(), b"d");
}
