//! The fuzzer's bytes as a stream of choices. Past their end, every choice is zero.

pub struct Input<'a>(pub &'a [u8]);

impl Input<'_> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() % 2 == 1
    }

    pub fn below(&mut self, end: usize) -> usize {
        let high = if end > 256 { usize::from(self.byte()) << 8 } else { 0 };
        (high | usize::from(self.byte())) % end
    }

    /// Mostly small, and at times at the edge of a type.
    pub fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..240 => u64::from(small) * 64,
            edge => u64::MAX >> [0, 1, 2, 20, 32, 33, 42, 43][usize::from(edge % 8)],
        }
    }

    /// Overwrites a few of `bytes`.
    pub fn damage(&mut self, bytes: &mut [u8]) {
        if !bytes.is_empty() {
            let (at, len) = (self.below(bytes.len()), 1 + self.below(8));
            bytes[at..].iter_mut().take(len).for_each(|byte| *byte = self.byte());
        }
    }
}
