//! One simulated file: what is durable, what is not yet, and what a crash makes of the two.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::content::Content;

pub(super) const SECTOR: u64 = 512;

#[derive(Clone)]
enum Change {
    /// The bytes of a range. They show only as far as the file's length, which changes apart from them.
    Write(Range<u64>, Arc<Content>),
    Grow(u64),
    Shrink(u64),
}

impl Change {
    fn apply(&self, content: &mut Content) {
        match self {
            Change::Write(range, bytes) => content.copy_from(bytes, range.clone()),
            Change::Grow(len) => content.len = content.len.max(*len),
            Change::Shrink(len) => content.cut(content.len.min(*len)),
        }
    }
}

/// How a crash treats the unsynced changes of one file or folder. Chance alone would seldom keep or lose them all.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Luck {
    LoseAll,
    KeepAll,
    Mixed,
}

impl Luck {
    pub fn draw(rng: &mut Rng) -> Luck {
        [Luck::LoseAll, Luck::KeepAll, Luck::Mixed, Luck::Mixed][rng.u8(..4) as usize]
    }

    pub fn keeps(self, rng: &mut Rng) -> bool {
        self == Luck::KeepAll || self == Luck::Mixed && rng.bool()
    }
}

#[derive(Clone, Default)]
pub(super) struct File {
    durable: Arc<Content>,
    unsynced: Vec<Change>,
    visible: Arc<Content>,
    /// `visible` shows writes that a failed sync has thrown away.
    has_lost_writes: bool,
    pub names: u32,
    pub handles: u32,
}

impl File {
    pub fn visible(&self) -> &Content {
        &self.visible
    }

    pub fn write(&mut self, bytes: &[u8], offset: u64) {
        if bytes.is_empty() {
            return;
        }
        let end = offset + bytes.len() as u64;
        let mut written = Content::default();
        written.write(bytes, offset);
        self.change(Change::Write(offset..end, Arc::new(written)));
        self.set_len(end.max(self.visible.len));
    }

    pub fn set_len(&mut self, len: u64) {
        if len != self.visible.len {
            self.change(if len > self.visible.len {
                Change::Grow(len)
            } else {
                Change::Shrink(len)
            });
        }
    }

    fn change(&mut self, change: Change) {
        change.apply(Arc::make_mut(&mut self.visible));
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            change.apply(Arc::make_mut(&mut self.durable));
        }
    }

    pub fn lose_unsynced_writes(&mut self) {
        self.unsynced.retain(|change| !matches!(change, Change::Write(..)));
        self.has_lost_writes = true;
    }

    /// Makes the range show what the disk holds, or will once it is synced.
    pub fn evict(&mut self, offset: u64, len: u64) {
        if self.has_lost_writes {
            let mut truth = Content::clone(&self.durable);
            self.unsynced.iter().for_each(|change| change.apply(&mut truth));
            let end = if len == 0 { truth.len } else { offset.saturating_add(len).min(truth.len) };
            Arc::make_mut(&mut self.visible).copy_from(&truth, offset..end);
        }
    }

    pub fn flip_bit(&mut self, offset: u64, bit: u8) -> io::Result<()> {
        if offset >= self.visible.len || bit > 7 {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        Arc::make_mut(&mut self.visible).flip_bit(offset, bit);
        Arc::make_mut(&mut self.durable).flip_bit(offset, bit);
        for change in &mut self.unsynced {
            if let Change::Write(range, bytes) = change {
                let bytes = Arc::make_mut(bytes);
                bytes.len = range.end;
                bytes.flip_bit(offset, bit);
            }
        }
        Ok(())
    }

    /// The file after a power cut, with no name yet.
    pub fn crash(&self, rng: &mut Rng) -> File {
        let mut content = self.durable.clone();
        let luck = if self.unsynced.is_empty() { Luck::LoseAll } else { Luck::draw(rng) };
        if luck != Luck::LoseAll {
            let content = Arc::make_mut(&mut content);
            let mut changes: Vec<&Change> = self.unsynced.iter().collect();
            if luck == Luck::Mixed && rng.bool() {
                rng.shuffle(&mut changes);
            }
            for change in changes {
                match change {
                    Change::Write(range, bytes) if luck == Luck::Mixed && rng.bool() => {
                        tear(content, range, bytes, rng)
                    }
                    _ if luck.keeps(rng) => change.apply(content),
                    _ => {}
                }
            }
            content.cut(content.len);
        }
        File { durable: content.clone(), visible: content, ..File::default() }
    }
}

/// Keeps a write's first sectors, or its last, or all but one, or any.
fn tear(content: &mut Content, range: &Range<u64>, bytes: &Content, rng: &mut Rng) {
    let sectors = range.start / SECTOR..range.end.div_ceil(SECTOR);
    let mut keep = |from: u64, to: u64| {
        content.copy_from(bytes, (from * SECTOR).max(range.start)..(to * SECTOR).min(range.end));
    };
    let split = rng.u64(sectors.clone());
    match rng.u8(..4) {
        0 => keep(sectors.start, split),
        1 => keep(split, sectors.end),
        2 => {
            keep(sectors.start, split);
            keep(split + 1, sectors.end);
        }
        _ => {
            // Runs grow with the write, so that tearing a long one stays cheap.
            let longest_run = (sectors.end - sectors.start).div_ceil(16);
            let mut from = sectors.start;
            while from < sectors.end {
                let to = from + rng.u64(1..=longest_run);
                if rng.bool() {
                    keep(from, to);
                }
                from = to;
            }
        }
    }
}
