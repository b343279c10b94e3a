//! Which reads past the end of a file may be answered, while the kernel has too large a size for a node.
//!
//! No notice lowers a node's size. The kernel learns it from a short read, and heeds only the first to
//! finish of those that are under way. That must be the read of the last page, or the reader gets zeros.
//! So while that read may be unfinished, read-ahead past the end is refused. The kernel then keeps
//! those pages unread, and asks again for one that it needs. That read must be answered.

use std::ops::Range;

use rustix::param::page_size;

/// The bytes of the page that `offset` lies in.
pub fn page_at(offset: u64) -> Range<u64> {
    let page_bytes = page_size() as u64;
    let start = offset / page_bytes * page_bytes;
    start..start + page_bytes
}

/// The pages of a node that the kernel may have, and has not filled.
#[derive(Default)]
pub struct UnreadPages {
    /// The last byte that was written. A write to a part of a page leaves it unread, and read-ahead
    /// then skips it. Its read comes later, and finishes only when the reader next runs.
    last_written: Option<u64>,
    /// How many reads of the last page wait for their answer.
    reads_of_the_end: u32,
    /// The kernel's next read of one of these may be for a reader who is waiting.
    past_the_end: Vec<Range<u64>>,
}

impl UnreadPages {
    /// An append is misplaced if the kernel had the wrong size, and put its bytes in pages there.
    /// All other pages are dropped for such a write.
    pub fn note_write(&mut self, last_byte: u64, is_misplaced: bool) {
        match is_misplaced {
            true => self.past_the_end = vec![page_at(last_byte)],
            false => self.last_written = self.last_written.max(Some(last_byte)),
        }
    }

    /// The file may have shrunk, and the node's pages are about to be dropped from its last one on.
    pub fn note_cut(&mut self) {
        (self.last_written, self.past_the_end) = Default::default();
    }

    pub fn begin_read_of_the_end(&mut self) {
        self.reads_of_the_end += 1;
    }

    pub fn finish_read_of_the_end(&mut self) {
        self.reads_of_the_end = self.reads_of_the_end.saturating_sub(1);
    }

    /// Whether to refuse a read of `range`, which lies past the end of a file of `size` bytes.
    pub fn refuses(&mut self, range: Range<u64>, size: u64) -> bool {
        let is_last_page = |byte: u64| byte < size && size <= page_at(byte).end;
        let is_refused = (self.reads_of_the_end > 0 || self.last_written.is_some_and(is_last_page))
            && !self.past_the_end.iter().any(|unread| unread.contains(&range.start));
        self.past_the_end.extend(is_refused.then_some(range));
        is_refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages(range: Range<u64>) -> Range<u64> {
        range.start * page_size() as u64..range.end * page_size() as u64
    }

    /// A file that ends in its second page, and the node of the write that put its last byte there.
    fn written_to_the_end() -> (UnreadPages, u64) {
        let (mut unread, size) = (UnreadPages::default(), pages(1..2).start + 100);
        unread.note_write(size - 1, false);
        (unread, size)
    }

    #[test]
    fn read_ahead_is_refused_even_after_the_unread_last_page_has_been_answered() {
        let (mut unread, size) = written_to_the_end();
        unread.note_write(0, false);
        unread.begin_read_of_the_end();
        unread.finish_read_of_the_end();
        assert!(unread.refuses(pages(2..9), size));
    }

    #[test]
    fn a_page_that_was_refused_or_written_is_answered() {
        let (mut unread, size) = written_to_the_end();
        unread.note_write(pages(30..31).start + 5, true);
        assert!(unread.refuses(pages(12..15), size) && unread.refuses(pages(2..4), size));
        assert!(unread.refuses(pages(4..12), size));
        for page in [2, 11, 14, 30] {
            assert!(!unread.refuses(pages(page..page + 1), size), "page {page}");
        }
    }

    #[test]
    fn a_cut_forgets_the_pages_that_it_drops() {
        let (mut unread, size) = written_to_the_end();
        assert!(unread.refuses(pages(2..3), size));
        unread.note_cut();
        assert!(!unread.refuses(pages(5..6), size));
        unread.note_write(size - 1, false);
        assert!(unread.refuses(pages(2..3), size));
    }

    #[test]
    fn nothing_is_refused_for_a_write_to_another_page_than_the_last() {
        let (mut unread, size) = written_to_the_end();
        assert!(!unread.refuses(pages(1..2), 100));
        assert!(!unread.refuses(pages(3..9), size + pages(0..1).end));
    }

    #[test]
    fn read_ahead_is_refused_while_the_last_page_is_being_fetched() {
        let mut unread = UnreadPages::default();
        unread.begin_read_of_the_end();
        assert!(unread.refuses(pages(2..9), 100));
        unread.finish_read_of_the_end();
        assert!(!unread.refuses(pages(9..20), 100));
    }
}
