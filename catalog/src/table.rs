//! An ordered map whose clones share their chunks: a copy-on-write B+ tree.

use std::cmp::Ordering;

use foldhash::HashMap;
// It has no weak references, so `make_mut` needs no atomic write to find a chunk unshared.
pub(crate) use triomphe::Arc;

use crate::weight::{Chunk, Scale, Weighed};

pub(crate) const FANOUT: usize = 64;
/// Chunks grow by this many items at a time. Doubling would waste a quarter of the catalog.
const GROWTH: usize = 8;

#[derive(Clone)]
pub(crate) enum Node<K, V> {
    Leaf(Chunk<(K, V)>),
    /// Each child with a key that is above all earlier children's keys and, but for the first
    /// child, no greater than its own.
    Branch(Chunk<(K, Arc<Node<K, V>>)>),
}

/// A child is weighed by itself.
impl<K, V> Weighed for Arc<Node<K, V>> {}

#[derive(Clone)]
pub(crate) struct Table<K, V> {
    /// No node is empty, so an empty table has none.
    pub(crate) root: Option<Arc<Node<K, V>>>,
    pub(crate) len: u64,
    /// The weight of its rows, whether or not it shares them.
    pub(crate) bytes: u64,
    pub(crate) scale: Scale,
}

impl<K, V> Table<K, V> {
    pub(crate) fn on(scale: &Scale) -> Self {
        Self { root: None, len: 0, bytes: 0, scale: scale.clone() }
    }
}

/// A table that belongs to no catalog.
impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self::on(&Scale::default())
    }
}

/// What [`Table::sum`] found for the chunks that it has seen, by their addresses.
#[derive(Default)]
pub(crate) struct Sums(HashMap<usize, u64>);

/// How many of a chunk's keys come before the one that is sought.
///
/// New ids lie past the last key, so that is tried first. Then each of three steps picks a quarter,
/// by three keys that the processor fetches together. Halving would wait for six, one after another.
fn count_before<K, T>(items: &[(K, T)], is_before: impl Fn(&K) -> bool) -> usize {
    const { assert!(FANOUT == 4 * 4 * 4) };
    debug_assert!(items.len() <= FANOUT);
    if items.last().is_none_or(|(key, _)| is_before(key)) {
        return items.len();
    }
    let is_past = |count: usize| is_before(&items[count.min(items.len()) - 1].0);
    [FANOUT / 4, FANOUT / 16, 1].into_iter().fold(0, |count, stride| {
        count + stride * (1..4).filter(|steps| is_past(count + steps * stride)).count()
    })
}

pub(crate) fn child_for<K: Ord, T>(children: &[(K, T)], key: &K) -> usize {
    count_before(&children[1..], |bound| bound <= key)
}

fn position<K: Ord, V>(items: &[(K, V)], key: &K) -> Result<usize, usize> {
    let at = count_before(items, |candidate| candidate <= key);
    at.checked_sub(1).filter(|last| items[*last].0 == *key).ok_or(at)
}

/// Inserts `item`, and returns the upper part of `items` if they had to split.
fn insert_or_split<T>(items: &mut Vec<T>, at: usize, item: T) -> Option<Vec<T>> {
    if items.len() < FANOUT {
        if items.len() == items.capacity() {
            items.reserve_exact(GROWTH.min(FANOUT - items.len()));
        }
        items.insert(at, item);
        return None;
    }
    // Ids arrive in rising order, and halving would leave every chunk half empty.
    if at == FANOUT {
        return Some(vec![item]);
    }
    let mut upper = items.split_off(FANOUT / 2);
    match at.checked_sub(FANOUT / 2) {
        Some(at) if at > 0 => insert_or_split(&mut upper, at, item),
        _ => insert_or_split(items, at, item),
    };
    items.shrink_to(FANOUT / 2 + GROWTH);
    Some(upper)
}

impl<T: Weighed> Chunk<T> {
    fn insert_or_split(&mut self, at: usize, item: T) -> Option<Self> {
        let added = item.weight();
        let upper = insert_or_split(self, at, item).map(|upper| Self::new(upper, self.scale()));
        self.reweigh(added, upper.as_ref().map_or(0, Self::bytes));
        upper
    }

    fn take(&mut self, at: usize) -> T {
        let item = self.remove(at);
        self.reweigh(0, item.weight());
        item
    }

    fn absorb(&mut self, mut other: Self) {
        self.append(&mut other);
        self.reweigh(other.bytes(), 0);
    }
}

impl<K: Ord + Clone + Weighed, V: Clone + Weighed> Node<K, V> {
    pub(crate) fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn first_key(&self) -> &K {
        match self {
            Self::Leaf(items) => &items[0].0,
            Self::Branch(children) => &children[0].0,
        }
    }

    /// `is_last` says that no chunk of the table comes after this one.
    fn insert(&mut self, (key, value): (K, V), is_last: bool, old: &mut Option<V>) -> Option<Self> {
        match self {
            Self::Leaf(items) => match position(items, &key) {
                Ok(at) => {
                    items.reweigh(value.heap_bytes(), items[at].1.heap_bytes());
                    *old = Some(std::mem::replace(&mut items[at].1, value));
                    None
                }
                Err(at) => {
                    let mut upper = items.insert_or_split(at, (key, value))?;
                    // Rising ids will fill it.
                    if is_last && at == FANOUT {
                        upper.reserve_exact(FANOUT - 1);
                    }
                    Some(Self::Leaf(upper))
                }
            },
            Self::Branch(children) => {
                let at = child_for(children, &key);
                let is_last = is_last && at + 1 == children.len();
                let upper =
                    Arc::make_mut(&mut children[at].1).insert((key, value), is_last, old)?;
                let child = (upper.first_key().clone(), Arc::new(upper));
                children.insert_or_split(at + 1, child).map(Self::Branch)
            }
        }
    }

    fn remove(&mut self, key: &K) -> Option<(K, V)> {
        match self {
            Self::Leaf(items) => {
                let row = items.take(position(items, key).ok()?);
                if items.capacity() > 2 * items.len() + GROWTH {
                    let room = items.len() + GROWTH;
                    items.shrink_to(room);
                }
                Some(row)
            }
            Self::Branch(children) => {
                let at = child_for(children, key);
                let row = Arc::make_mut(&mut children[at].1).remove(key)?;
                match children[at].1.width() {
                    0 => drop(children.take(at)),
                    width if width <= FANOUT / 4 => Self::merge(children, at.max(1)),
                    _ => {}
                }
                Some(row)
            }
        }
    }

    /// Joins the child at `upper` to the one before it, if both fit in one chunk with room left.
    fn merge(children: &mut Chunk<(K, Arc<Self>)>, upper: usize) {
        let Some((_, node)) = children.get(upper) else { return };
        if children[upper - 1].1.width() + node.width() > FANOUT * 3 / 4 {
            return;
        }
        let (bound, node) = children.take(upper);
        match (Arc::make_mut(&mut children[upper - 1].1), Arc::unwrap_or_clone(node)) {
            (Self::Leaf(lower), Self::Leaf(items)) => lower.absorb(items),
            (Self::Branch(lower), Self::Branch(mut nodes)) => {
                nodes.reweigh(bound.heap_bytes(), nodes[0].0.heap_bytes());
                nodes[0].0 = bound;
                lower.absorb(nodes);
            }
            _ => unreachable!("siblings have the same height"),
        }
    }

    fn floor(&self, key: &K) -> Option<&(K, V)> {
        match self {
            Self::Leaf(items) => items[..count_before(items, |it| it <= key)].last(),
            Self::Branch(children) => {
                let candidates = &children[..=child_for(children, key)];
                candidates.iter().rev().find_map(|(_, child)| child.floor(key))
            }
        }
    }

    fn sum(&self, seen: &mut Sums, term: &mut impl FnMut(&K, &V) -> u64) -> u64 {
        let address = std::ptr::from_ref(self).addr();
        if let Some(&sum) = seen.0.get(&address) {
            return sum;
        }
        let sum = match self {
            Self::Leaf(items) => items.iter().map(|(k, v)| term(k, v)).fold(0, u64::wrapping_add),
            Self::Branch(nodes) => {
                nodes.iter().map(|(_, node)| node.sum(seen, term)).fold(0, u64::wrapping_add)
            }
        };
        seen.0.insert(address, sum);
        sum
    }
}

impl<K: Ord + Clone + Weighed, V: Clone + Weighed> Table<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.get_by(|candidate| candidate.cmp(key))
    }

    /// The same without a key to hand. `order` compares one of the table's with it.
    pub(crate) fn get_by(&self, order: impl Fn(&K) -> Ordering) -> Option<&V> {
        let (mut node, is_before) = (self.root.as_deref()?, |key: &K| order(key).is_le());
        loop {
            match node {
                Node::Leaf(items) => {
                    let (key, value) = items[..count_before(items, is_before)].last()?;
                    return order(key).is_eq().then_some(value);
                }
                Node::Branch(children) => {
                    node = &children[count_before(&children[1..], is_before)].1;
                }
            }
        }
    }

    /// For a change that leaves the weight as it is.
    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let mut node = self.root.as_mut()?;
        loop {
            match Arc::make_mut(node) {
                Node::Leaf(items) => {
                    let at = position(items, key).ok()?;
                    return Some(&mut items[at].1);
                }
                Node::Branch(children) => {
                    let at = child_for(children, key);
                    node = &mut children[at].1;
                }
            }
        }
    }

    pub(crate) fn insert(&mut self, key: K, value: V) -> Option<V> {
        let empty = || Arc::new(Node::Leaf(Chunk::new(Vec::new(), &self.scale)));
        let (root, row, mut old) = (self.root.get_or_insert_with(empty), (key, value), None);
        let (row_bytes, value_bytes) = (row.weight(), row.1.heap_bytes());
        if let Some(upper) = Arc::make_mut(root).insert(row, true, &mut old) {
            let halves = [root.clone(), Arc::new(upper)].map(|n| (n.first_key().clone(), n));
            *root = Arc::new(Node::Branch(Chunk::new(halves.into(), &self.scale)));
        }
        match &old {
            None => (self.len, self.bytes) = (self.len + 1, self.bytes + row_bytes),
            Some(old) => self.bytes = self.bytes + value_bytes - old.heap_bytes(),
        }
        old
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        let row = Arc::make_mut(self.root.as_mut()?).remove(key)?;
        (self.len, self.bytes) = (self.len - 1, self.bytes - row.weight());
        while let Some(root) = self.root.as_deref() {
            self.root = match root {
                Node::Branch(children) if children.len() == 1 => Some(children[0].1.clone()),
                root if root.width() == 0 => None,
                _ => break,
            };
        }
        Some(row.1)
    }

    /// The last item whose key is no greater than `key`.
    pub(crate) fn floor(&self, key: &K) -> Option<&(K, V)> {
        self.root.as_ref()?.floor(key)
    }

    /// The items from `key` on, in order.
    pub(crate) fn iter_from(&self, key: &K) -> Iter<'_, K, V> {
        let mut iter = Iter { above: Vec::new(), items: [].iter() };
        let mut next = self.root.as_deref();
        while let Some(node) = next.take() {
            match node {
                Node::Leaf(items) => {
                    iter.items = items[count_before(items, |it| it < key)..].iter();
                }
                Node::Branch(children) => {
                    let at = child_for(children, key);
                    iter.above.push(children[at + 1..].iter());
                    next = Some(&children[at].1);
                }
            }
        }
        iter
    }

    pub(crate) fn iter(&self) -> Iter<'_, K, V> {
        match self.root.as_deref() {
            None => Iter { above: Vec::new(), items: [].iter() },
            Some(Node::Leaf(items)) => Iter { above: Vec::new(), items: items.iter() },
            Some(Node::Branch(children)) => Iter { above: vec![children.iter()], items: [].iter() },
        }
    }

    /// The wrapping sum of `term` over all items. `term` is not called for chunks in `seen`, so
    /// many clones cost little more than one. They must all outlive `seen`.
    pub(crate) fn sum(&self, seen: &mut Sums, mut term: impl FnMut(&K, &V) -> u64) -> u64 {
        self.root.as_ref().map_or(0, |root| root.sum(seen, &mut term))
    }

    /// Calls `visit` for the items of chunks that are not in `seen`.
    pub(crate) fn visit_unseen(&self, seen: &mut Sums, mut visit: impl FnMut(&K, &V)) {
        self.sum(seen, |key, value| {
            visit(key, value);
            0
        });
    }
}

type Children<'a, K, V> = std::slice::Iter<'a, (K, Arc<Node<K, V>>)>;

pub(crate) struct Iter<'a, K, V> {
    above: Vec<Children<'a, K, V>>,
    items: std::slice::Iter<'a, (K, V)>,
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(item) = self.items.next() {
                return Some(item);
            }
            match self.above.last_mut()?.next().map(|(_, node)| &**node) {
                Some(Node::Leaf(items)) => self.items = items.iter(),
                Some(Node::Branch(children)) => self.above.push(children.iter()),
                None => drop(self.above.pop()),
            }
        }
    }
}
