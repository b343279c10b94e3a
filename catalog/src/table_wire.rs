//! Tables in a checkpoint. A chunk that several tables share is written once, and shared again
//! when it is read.

use std::io::{self, Read, Write};

use foldhash::HashMap;

use crate::table::{Arc, FANOUT, Node, Table};
use crate::weight::{Chunk, Scale, Weighed};
use crate::wire::{Malformed, Wire, ensure};

/// More than a full chunk of the largest extended attributes takes.
const MAX_ITEM_BYTES: usize = 8 << 20;
const MAX_HEIGHT: u8 = 24;

const EMPTY: u8 = 0;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;
const EARLIER: u8 = 3;

impl From<Malformed> for io::Error {
    fn from(why: Malformed) -> Self {
        io::Error::new(io::ErrorKind::InvalidData, why)
    }
}

/// A checkpoint is a run of items, each with its length in front.
pub(crate) struct Items<S> {
    pub(crate) stream: S,
    buffer: Vec<u8>,
}

impl<S> Items<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self { stream, buffer: Vec::new() }
    }
}

impl<W: Write> Items<W> {
    pub(crate) fn write(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        self.buffer.clear();
        encode(&mut self.buffer);
        self.stream.write_all(&(self.buffer.len() as u32).to_le_bytes())?;
        self.stream.write_all(&self.buffer)
    }
}

impl<R: Read> Items<R> {
    pub(crate) fn read(&mut self) -> io::Result<&[u8]> {
        let cut_short = |error: io::Error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Malformed("it ends early").into(),
            _ => error,
        };
        let mut len = [0; 4];
        self.stream.read_exact(&mut len).map_err(cut_short)?;
        let len = u32::from_le_bytes(len) as usize;
        ensure(len <= MAX_ITEM_BYTES, "an item is too long")?;
        self.buffer.resize(len, 0);
        self.stream.read_exact(&mut self.buffer).map_err(cut_short)?;
        Ok(&self.buffer)
    }

    pub(crate) fn read_as<T: Wire>(&mut self) -> io::Result<T> {
        Ok(T::from_bytes(self.read()?)?)
    }
}

/// The chunks of one kind that are written already, numbered in the order that they ended.
#[derive(Default)]
pub(crate) struct Written(HashMap<usize, u64>);

impl Written {
    pub(crate) fn write<K: Wire, V: Wire>(
        &mut self,
        table: &Table<K, V>,
        items: &mut Items<impl Write>,
    ) -> io::Result<()> {
        match &table.root {
            Some(root) => self.write_node(root, items),
            None => items.write(|out| EMPTY.put(out)),
        }
    }

    fn write_node<K: Wire, V: Wire>(
        &mut self,
        node: &Arc<Node<K, V>>,
        items: &mut Items<impl Write>,
    ) -> io::Result<()> {
        let address = Arc::as_ptr(node) as usize;
        if let Some(&number) = self.0.get(&address) {
            return items.write(|out| (EARLIER, number).put(out));
        }
        match &**node {
            Node::Leaf(rows) => items.write(|out| {
                LEAF.put(out);
                rows.put(out);
            })?,
            Node::Branch(children) => {
                items.write(|out| (BRANCH, children.len() as u32).put(out))?;
                for (_, child) in children.iter() {
                    self.write_node(child, items)?;
                }
            }
        }
        self.0.insert(address, self.0.len() as u64);
        Ok(())
    }
}

#[derive(Clone)]
struct Subtree<K, V> {
    node: Arc<Node<K, V>>,
    first: K,
    last: K,
    height: u8,
    len: u64,
    bytes: u64,
}

/// The chunks of one kind that are read already.
pub(crate) struct Loaded<K, V>(Vec<Subtree<K, V>>, Scale);

impl<K: Wire + Ord + Clone + Weighed, V: Wire + Clone + Weighed> Loaded<K, V> {
    pub(crate) fn on(scale: &Scale) -> Self {
        Self(Vec::new(), scale.clone())
    }

    pub(crate) fn read(&mut self, items: &mut Items<impl Read>) -> io::Result<Table<K, V>> {
        let empty = Table::on(&self.1);
        Ok(match self.read_node(items, 0)? {
            Some(Subtree { node, len, bytes, .. }) => {
                Table { root: Some(node), len, bytes, ..empty }
            }
            None => empty,
        })
    }

    fn read_node(
        &mut self,
        items: &mut Items<impl Read>,
        depth: u8,
    ) -> io::Result<Option<Subtree<K, V>>> {
        ensure(depth < MAX_HEIGHT, "a table is too deep")?;
        let mut body = items.read()?;
        let chunk = match u8::take(&mut body)? {
            EMPTY if body.is_empty() => return Ok(None),
            EARLIER => {
                let chunk = self.0.get(u64::from_bytes(body)? as usize);
                return Ok(Some(chunk.ok_or(Malformed("a shared chunk is unknown"))?.clone()));
            }
            LEAF => self.leaf(Wire::from_bytes(body)?)?,
            BRANCH => {
                let count = u32::from_bytes(body)? as usize;
                ensure((1..=FANOUT).contains(&count), "a chunk has a wrong width")?;
                let mut children = Vec::with_capacity(count);
                for _ in 0..count {
                    let child = self.read_node(items, depth + 1)?;
                    children.push(child.ok_or(Malformed("a chunk is empty"))?);
                }
                self.branch(children)?
            }
            _ => return Err(Malformed("a chunk's tag is unknown").into()),
        };
        self.0.push(chunk.clone());
        Ok(Some(chunk))
    }

    fn leaf(&self, rows: Vec<(K, V)>) -> Result<Subtree<K, V>, Malformed> {
        ensure((1..=FANOUT).contains(&rows.len()), "a chunk has a wrong width")?;
        ensure(rows.is_sorted_by(|a, b| a.0 < b.0), "keys are out of order")?;
        let (first, last) = (rows[0].0.clone(), rows[rows.len() - 1].0.clone());
        let rows = Chunk::new(rows, &self.1);
        let (len, bytes) = (rows.len() as u64, rows.bytes());
        Ok(Subtree { node: Arc::new(Node::Leaf(rows)), first, last, height: 0, len, bytes })
    }

    fn branch(&self, children: Vec<Subtree<K, V>>) -> Result<Subtree<K, V>, Malformed> {
        let fit = children.is_sorted_by(|a, b| a.last < b.first && a.height == b.height);
        ensure(fit && children[0].height < MAX_HEIGHT, "chunks are out of order")?;
        Ok(Subtree {
            first: children[0].first.clone(),
            last: children[children.len() - 1].last.clone(),
            height: children[0].height + 1,
            len: children.iter().map(|child| child.len).sum(),
            bytes: children.iter().map(|child| child.bytes).sum(),
            node: Arc::new(Node::Branch(Chunk::new(
                children.into_iter().map(|child| (child.first, child.node)).collect(),
                &self.1,
            ))),
        })
    }
}
