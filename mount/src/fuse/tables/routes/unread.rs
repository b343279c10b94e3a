//! Which reads may be answered while the kernel has too large a size for a node.
//!
//! No notice lowers a node's size. The kernel learns it from a short read, but not if the node has
//! changed since that read began, even by another short read. It then takes the rest for zeros.
//!
//! So read-ahead that runs past the last page is refused. The kernel keeps those pages unread, and
//! asks again for each that a reader needs. That read is of one page, and must be answered.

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
    /// The highest byte that was written since the last cut. A write to a part of a page leaves it unread.
    last_written: Option<u64>,
    /// How many reads of the last page wait for their answer.
    reads_of_the_end: u32,
    /// What refused reads, or a misplaced write, have left unread.
    left: Vec<Range<u64>>,
}

impl UnreadPages {
    /// An append is misplaced if the kernel had the wrong size, and put its bytes in pages there.
    /// All other pages are dropped for such a write.
    pub fn note_write(&mut self, last_byte: u64, is_misplaced: bool) {
        match is_misplaced {
            true => self.left = vec![page_at(last_byte)],
            false => self.last_written = self.last_written.max(Some(last_byte)),
        }
    }

    /// The file may have shrunk, and the node's pages are about to be dropped from its last one on.
    pub fn note_cut(&mut self) {
        (self.last_written, self.left) = Default::default();
    }

    pub fn begin_read_of_the_end(&mut self) {
        self.reads_of_the_end += 1;
    }

    pub fn finish_read_of_the_end(&mut self) {
        self.reads_of_the_end = self.reads_of_the_end.saturating_sub(1);
    }

    /// Whether to refuse a read of `range` from a file of `size` bytes.
    pub fn refuses(&mut self, range: Range<u64>, size: u64) -> bool {
        let end_page = page_at(size);
        if range.end <= end_page.end {
            return false;
        }
        let times_left = |at: u64| self.left.iter().filter(|it| it.contains(&at)).count();
        let is_refused = if range == page_at(range.start) {
            // This may be for a reader who waits. So it is refused only where it would overtake another:
            // after a write to the last page, beside a read of that, or as the tail of refused read-ahead.
            let may_overtake =
                self.last_written.is_some_and(|it| (end_page.start..size).contains(&it))
                    || self.reads_of_the_end > 0
                    || self.left.iter().any(|it| it.end == range.start);
            may_overtake && times_left(range.start) == 0
        } else if range.start <= size {
            // Its valid pages come again one by one, so the end is read only while a reader waits for it.
            times_left(range.start) == 0
        } else {
            // Read-ahead comes again if the pages were evicted. The bound is for a kernel that may one
            // day ask for several pages when a reader waits.
            times_left(range.start) < 2
        };
        self.left.extend(is_refused.then_some(range));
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
    fn read_ahead_is_refused_only_if_it_runs_past_the_last_page() {
        let (mut unread, size) = (UnreadPages::default(), pages(3..4).start + 100);
        assert!(!unread.refuses(pages(0..4), size) && !unread.refuses(pages(3..4), size));
        assert!(unread.refuses(pages(0..5), size) && unread.refuses(pages(5..9), size));
    }

    #[test]
    fn a_page_that_was_refused_or_written_is_answered() {
        let (mut unread, size) = written_to_the_end();
        unread.note_write(pages(30..31).start + 5, true);
        assert!(unread.refuses(pages(12..15), size) && unread.refuses(pages(2..3), size));
        for page in [2, 12, 14, 30] {
            assert!(!unread.refuses(pages(page..page + 1), size), "page {page}");
        }
    }

    #[test]
    fn read_ahead_of_pages_that_were_evicted_is_refused_again_but_not_for_ever() {
        let (mut unread, size) = written_to_the_end();
        assert_eq!([(); 3].map(|()| unread.refuses(pages(2..4), size)), [true, true, false]);
    }

    #[test]
    fn one_page_is_refused_even_after_the_unread_last_page_has_been_answered() {
        let (mut unread, size) = written_to_the_end();
        unread.note_write(0, false);
        unread.begin_read_of_the_end();
        unread.finish_read_of_the_end();
        assert!(unread.refuses(pages(2..3), size));
    }

    #[test]
    fn one_page_is_refused_while_the_last_is_being_fetched_and_as_the_tail_of_read_ahead() {
        let mut unread = UnreadPages::default();
        unread.begin_read_of_the_end();
        assert!(unread.refuses(pages(1..2), 100));
        unread.finish_read_of_the_end();
        assert!(!unread.refuses(pages(9..10), 100));
        assert!(unread.refuses(pages(5..9), 100) && unread.refuses(pages(9..10), 100));
    }

    #[test]
    fn one_page_is_answered_after_a_write_to_another_page_than_the_last() {
        let (mut unread, size) = written_to_the_end();
        assert!(!unread.refuses(pages(1..2), 100));
        assert!(!unread.refuses(pages(3..4), size + pages(0..1).end));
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
}
