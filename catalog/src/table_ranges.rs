//! Cutting a range of rows out of a table and putting one in, by whole chunks.

use std::ops::Range;

use crate::table::{Arc, FANOUT, Node, Table, child_for};
use crate::weight::{Chunk, Weighed};

type Root<K, V> = Option<Arc<Node<K, V>>>;

impl<K: Ord + Clone + Weighed, V: Clone + Weighed> Node<K, V> {
    pub(crate) fn height(&self) -> usize {
        match self {
            Self::Leaf(_) => 0,
            Self::Branch(children) => 1 + children[0].1.height(),
        }
    }

    /// How many rows it has, and their weight.
    fn measure(&self) -> (u64, u64) {
        match self {
            Self::Leaf(items) => (items.len() as u64, items.bytes()),
            Self::Branch(children) => (children.iter().map(|(_, child)| child.measure()))
                .fold((0, 0), |sum, child| (sum.0 + child.0, sum.1 + child.1)),
        }
    }

    fn least_key(&self) -> &K {
        match self {
            Self::Leaf(items) => &items[0].0,
            Self::Branch(children) => children[0].1.least_key(),
        }
    }

    fn children(&self) -> Vec<Arc<Self>> {
        match self {
            Self::Leaf(_) => Vec::new(),
            Self::Branch(children) => children.iter().map(|(_, child)| child.clone()).collect(),
        }
    }

    fn branch(children: impl IntoIterator<Item = Arc<Self>>) -> Root<K, V> {
        let bounded = children.into_iter().map(|child| (child.least_key().clone(), child));
        let bounded = Vec::from_iter(bounded);
        let scale = match &*bounded.first()?.1 {
            Self::Leaf(items) => items.scale().clone(),
            Self::Branch(children) => children.scale().clone(),
        };
        Some(Arc::new(Self::Branch(Chunk::new(bounded, &scale))))
    }

    /// The rows below `key` and the others. Both parts are as high as this node.
    fn split(&self, key: &K) -> (Root<K, V>, Root<K, V>) {
        match self {
            Self::Leaf(items) => {
                let (lower, upper) = items.split_at(items.partition_point(|(k, _)| k < key));
                let leaf = |part: &[(K, V)]| {
                    let chunk = || Chunk::new(part.to_vec(), items.scale());
                    (!part.is_empty()).then(|| Arc::new(Self::Leaf(chunk())))
                };
                (leaf(lower), leaf(upper))
            }
            Self::Branch(bounded) => {
                let (at, mut before) = (child_for(bounded, key), self.children());
                let after = before.split_off(at + 1);
                let (lower, upper) = before.pop().expect("it has that child").split(key);
                (
                    Self::branch(before.into_iter().chain(lower)),
                    Self::branch(upper.into_iter().chain(after)),
                )
            }
        }
    }

    /// One or two nodes, as high as the higher of these, with the rows of both. The chunks on either
    /// side of the seam become one wherever they fit, so that cutting and joining leaves no slivers.
    fn join(lower: Arc<Self>, upper: Arc<Self>) -> Vec<Arc<Self>> {
        if let (Self::Leaf(first), Self::Leaf(second)) = (&*lower, &*upper) {
            let both = || Chunk::new([&first[..], second].concat(), first.scale());
            return match first.len() + second.len() <= FANOUT {
                true => vec![Arc::new(Self::Leaf(both()))],
                false => vec![lower, upper],
            };
        }
        let top = lower.height().max(upper.height());
        let [mut children, mut after] = [lower, upper]
            .map(|node| if node.height() == top { node.children() } else { vec![node] });
        let seam = Self::join(children.pop().expect("no node is empty"), after.remove(0));
        children.extend(seam.into_iter().chain(after));
        let width = if children.len() <= FANOUT { FANOUT } else { children.len().div_ceil(2) };
        children.chunks(width).filter_map(|part| Self::branch(part.to_vec())).collect()
    }
}

fn split<K: Ord + Clone + Weighed, V: Clone + Weighed>(
    root: Root<K, V>,
    key: &K,
) -> (Root<K, V>, Root<K, V>) {
    let (lower, upper) = root.map_or((None, None), |root| root.split(key));
    (without_stem(lower), without_stem(upper))
}

fn without_stem<K: Ord + Clone + Weighed, V: Clone + Weighed>(mut root: Root<K, V>) -> Root<K, V> {
    while let Some(Node::Branch(children)) = root.as_deref()
        && let [(_, only)] = &children[..]
    {
        root = Some(only.clone());
    }
    root
}

fn join<K: Ord + Clone + Weighed, V: Clone + Weighed>(
    lower: Root<K, V>,
    upper: Root<K, V>,
) -> Root<K, V> {
    match (lower, upper) {
        (Some(lower), Some(upper)) => without_stem(Node::branch(Node::join(lower, upper))),
        (lower, upper) => lower.or(upper),
    }
}

impl<K: Ord + Clone + Weighed, V: Clone + Weighed> Table<K, V> {
    /// Puts `rows`, which lie in `range`, in the place of those there, and returns those. It takes
    /// time only to count the chunks that go.
    pub(crate) fn replace_range(&mut self, range: Range<K>, rows: Self) -> Self {
        let (below, rest) = split(self.root.take(), &range.start);
        let (within, above) = split(rest, &range.end);
        let (len, bytes) = within.as_ref().map_or((0, 0), |root| root.measure());
        let taken = Self { root: within, len, bytes, scale: self.scale.clone() };
        (self.len, self.bytes) = (self.len - len + rows.len, self.bytes - bytes + rows.bytes);
        self.root = join(join(below, rows.root), above);
        taken
    }
}
