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
    changed.map(|(view, id, _)| view.path(id, 4096).unwrap_or_default())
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
    let is_shown = |id| view.inode(id).is_some_and(|it| it.is_published() && !it.is_scratch());
    (is_shown(id) && view.upwards(folder).all(is_shown))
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
        let mut gone = Map::<InodeId, Vec<_>>::default();
        for (at, id, is_taken) in names
            .iter()
            .filter_map(|(at, [before, after])| Some((*at, (*before)?, after.is_some())))
        {
            gone.entry(id)
                .or_default()
                .extend(shown_path(self.before, at, id).map(|path| (path, is_taken)));
        }
        for (at, before, id) in
            names.iter().filter_map(|(at, [before, after])| Some((*at, before, (*after)?)))
        {
            let Some((path, inode)) = shown_path(self.after, at, id).zip(new.inode(id)) else {
                continue;
            };
            let old_path = gone.get_mut(&id).and_then(Vec::pop).map(|(path, _)| path.into());
            let kind = match inode.kind {
                _ if old_path.is_some() => NoteKind::Rename,
                Kind::Folder => NoteKind::Mkdir,
                _ if old.inode(id).is_some() => NoteKind::Link,
                Kind::File => NoteKind::Write,
                Kind::Symlink => NoteKind::Symlink,
                _ => NoteKind::Mknod,
            };
            let size = (kind == NoteKind::Write).then_some(inode.size);
            self.add(Note { old_path, size, ..Note::new(kind, path) }, before.is_none());
        }
        for (id, (path, is_taken)) in
            gone.into_iter().flat_map(|(id, names)| names.into_iter().map(move |it| (id, it)))
        {
            match old.inode(id).is_some_and(|it| it.kind == Kind::Folder) {
                _ if is_taken => {}
                true => self.add(Note::new(NoteKind::Rmdir, path), false),
                false => self.add(Note::new(NoteKind::Unlink, path), false),
            }
        }
        old.changed_inodes(new, |id, before, after| {
            if let Some((a, b)) = before.zip(after).filter(|_| !is_untouched(before, after)) {
                self.compare_inode(id, (old, a), (new, b));
            }
        });
    }

    fn compare_inode(&mut self, id: InodeId, (old, a): (&Tree, &Inode), (new, b): (&Tree, &Inode)) {
        let attributes = |it: &Inode| {
            let Attributes { mode, flags, uid, gid, mtime, .. } = it.attributes();
            (mode, flags, uid, gid, (it.kind != Kind::Folder).then_some(mtime))
        };
        let (kind, size) = match () {
            () if a.size != b.size
                || old.extents(id, 0..u64::MAX).ne(new.extents(id, 0..u64::MAX)) =>
            {
                (NoteKind::Write, Some(b.size))
            }
            () if attributes(a) != attributes(b) || old.xattrs(id).ne(new.xattrs(id)) => {
                (NoteKind::Attributes, None)
            }
            () => return,
        };
        let named = new.names(id).filter_map(|at| shown_path(self.after, at, id));
        for path in
            Vec::from_iter(named.chain(self.after.path(id, usize::MAX).filter(|_| id.is_root())))
        {
            self.add(Note { size, ..Note::new(kind, path) }, false);
        }
    }
}
