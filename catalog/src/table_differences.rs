//! Comparing two tables in time that follows their differences, since a chunk that they share has none.

use std::cmp::Ordering;

use crate::table::{Arc, Node, Table};
use crate::weight::Weighed;
use crate::{Entry, Inode, InodeId, Tree};

enum Part<'a, K, V> {
    Chunk(&'a Arc<Node<K, V>>),
    Row(&'a (K, V)),
}

/// What is left of a table. The next part is the last.
struct Rest<'a, K, V>(Vec<Part<'a, K, V>>);

impl<K: Ord + Clone + Weighed, V: Clone + Weighed> Rest<'_, K, V> {
    /// Absent unless a chunk comes next.
    fn height(&self) -> Option<usize> {
        if let Some(Part::Chunk(node)) = self.0.last() { Some(node.height()) } else { None }
    }

    fn open_chunk(&mut self) {
        match self.0.pop() {
            Some(Part::Chunk(node)) => match &**node {
                Node::Leaf(rows) => self.0.extend(rows.iter().rev().map(Part::Row)),
                Node::Branch(children) => {
                    self.0.extend(children.iter().rev().map(|(_, it)| Part::Chunk(it)))
                }
            },
            _ => unreachable!("a chunk comes next"),
        }
    }
}

impl<K: Ord + Clone + Weighed, V: Clone + Weighed + PartialEq> Table<K, V> {
    /// Gives `visit` each key whose rows differ, in order, with its value here and in `other`.
    pub(crate) fn differences<'a>(
        &'a self,
        other: &'a Self,
        mut visit: impl FnMut(&K, Option<&'a V>, Option<&'a V>),
    ) {
        let [mut ours, mut theirs] =
            [self, other].map(|it| Rest(it.root.iter().map(Part::Chunk).collect()));
        loop {
            let (a, b) = match (ours.0.last(), theirs.0.last()) {
                (None, None) => return,
                (Some(Part::Chunk(a)), Some(Part::Chunk(b))) if Arc::ptr_eq(a, b) => {
                    ours.0.pop();
                    theirs.0.pop();
                    continue;
                }
                (Some(Part::Row(a)), Some(Part::Row(b))) => match a.0.cmp(&b.0) {
                    Ordering::Less => (Some(*a), None),
                    Ordering::Equal => (Some(*a), Some(*b)),
                    Ordering::Greater => (None, Some(*b)),
                },
                (Some(Part::Row(a)), None) => (Some(*a), None),
                (None, Some(Part::Row(b))) => (None, Some(*b)),
                _ => {
                    if ours.height() >= theirs.height() {
                        ours.open_chunk()
                    } else {
                        theirs.open_chunk()
                    }
                    continue;
                }
            };
            ours.0.truncate(ours.0.len() - usize::from(a.is_some()));
            theirs.0.truncate(theirs.0.len() - usize::from(b.is_some()));
            if let Some((key, _)) = a.or(b).filter(|_| a != b) {
                visit(key, a.map(|row| &row.1), b.map(|row| &row.1));
            }
        }
    }
}

impl Tree {
    /// Gives `visit` each inode that is not the same in `later`, as it is here and there.
    pub fn changed_inodes<'a>(
        &'a self,
        later: &'a Self,
        mut visit: impl FnMut(InodeId, Option<&'a Inode>, Option<&'a Inode>),
    ) {
        self.inodes.differences(&later.inodes, |id, before, after| visit(*id, before, after));
    }

    /// The same for names, each with its folder. One that has been made again comes as two.
    pub fn changed_names<'a>(
        &'a self,
        later: &'a Self,
        mut visit: impl FnMut(InodeId, Option<&'a Entry>, Option<&'a Entry>),
    ) {
        self.entries
            .differences(&later.entries, |link, before, after| visit(link.folder, before, after));
    }
}

#[test]
fn the_differences_of_a_table_and_its_clone_are_the_rows_that_have_changed() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let (mut before, keys) = (Table::<u64, u64>::default(), 1 << rng.u8(1..14));
        (0..rng.u64(..keys)).for_each(|_| _ = before.insert(rng.u64(..keys), 0));
        let mut after = before.clone();
        let most = 1 << rng.u8(..12);
        for _ in 0..rng.u64(..most) {
            let _old = if rng.bool() {
                after.remove(&rng.u64(..keys))
            } else {
                after.insert(rng.u64(..keys), rng.u64(..2))
            };
        }
        let mut found = Vec::new();
        before.differences(&after, |key, a, b| found.push((*key, a, b)));
        let all = (0..keys).map(|key| (key, before.get(&key), after.get(&key)));
        assert_eq!(found, Vec::from_iter(all.filter(|(_, a, b)| a != b)));
    }
}
