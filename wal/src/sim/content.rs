//! A file's bytes as shared blocks, so that a copy costs a pointer for each block that is not zeros.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::aligned::{BLOCK, BLOCK_BYTES, is_zero};

type Block = Arc<[u8; BLOCK_BYTES]>;

#[derive(Clone, Default, Hash)]
pub(super) struct Content {
    pub len: u64,
    /// By index. A block of zeros is never stored, so equal bytes hash alike.
    blocks: BTreeMap<u64, Block>,
}

/// Cuts `range` at block boundaries: each block's index, and the part of it that is in the range.
fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let indexes =
        if range.is_empty() { 0..0 } else { range.start / BLOCK..range.end.div_ceil(BLOCK) };
    indexes.map(move |index| {
        let start = index * BLOCK;
        (index, range.start.saturating_sub(start) as usize..(range.end - start).min(BLOCK) as usize)
    })
}

impl Content {
    pub fn read(&self, buf: &mut [u8], offset: u64) -> usize {
        let count = self.len.saturating_sub(offset).min(buf.len() as u64);
        let mut filled = 0;
        for (index, part) in pieces(offset..offset + count) {
            let target = &mut buf[filled..filled + part.len()];
            filled += part.len();
            match self.blocks.get(&index) {
                Some(block) => target.copy_from_slice(&block[part]),
                None => target.fill(0),
            }
        }
        filled
    }

    /// Stores `bytes` and leaves the length alone.
    pub fn write(&mut self, mut bytes: &[u8], offset: u64) {
        for (index, part) in pieces(offset..offset + bytes.len() as u64) {
            let (piece, rest) = bytes.split_at(part.len());
            self.edit(index, |block| block[part].copy_from_slice(piece));
            bytes = rest;
        }
    }

    /// Makes `range` the same as in `source`, sharing whole blocks, and leaves the length alone.
    pub fn copy_from(&mut self, source: &Content, range: Range<u64>) {
        for (index, part) in pieces(range) {
            match (source.blocks.get(&index), part.len() == BLOCK_BYTES) {
                (Some(block), true) => drop(self.blocks.insert(index, block.clone())),
                (None, true) => drop(self.blocks.remove(&index)),
                (Some(from), false) => {
                    self.edit(index, |block| block[part.clone()].copy_from_slice(&from[part]))
                }
                (None, false) => self.edit(index, |block| block[part].fill(0)),
            }
        }
    }

    /// Sets the length, and forgets all bytes past it.
    pub fn cut(&mut self, len: u64) {
        self.len = len;
        self.blocks.split_off(&len.div_ceil(BLOCK));
        if !len.is_multiple_of(BLOCK) {
            self.edit(len / BLOCK, |block| block[(len % BLOCK) as usize..].fill(0));
        }
    }

    pub fn flip_bit(&mut self, offset: u64, bit: u8) {
        if offset < self.len {
            self.edit(offset / BLOCK, |block| block[(offset % BLOCK) as usize] ^= 1 << bit);
        }
    }

    fn edit(&mut self, index: u64, change: impl FnOnce(&mut [u8; BLOCK_BYTES])) {
        let mut block = self.blocks.remove(&index).map_or([0; BLOCK_BYTES], |block| *block);
        change(&mut block);
        if !is_zero(&block) {
            self.blocks.insert(index, Arc::new(block));
        }
    }
}
