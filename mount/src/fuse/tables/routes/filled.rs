//! Which of a node's pages the kernel cannot have filled.
//!
//! A write to a part of such a page keeps it locked, and leaves nothing stale in it. So no notice needs
//! to wait for that page. This is what keeps appends quick while the kernel has too large a size.

/// Names one drop of all pages from some offset on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Cut(u64);

#[derive(Default)]
pub struct FilledPages {
    latest: Cut,
    is_latest_finished: bool,
    /// Where the latest cut starts, or else the end of what has been filled since it began.
    end: u64,
}

impl FilledPages {
    pub fn begin_cut(&mut self, start: u64) -> Cut {
        *self = Self { latest: Cut(self.latest.0 + 1), is_latest_finished: false, end: start };
        self.latest
    }

    pub fn finish_cut(&mut self, cut: Cut) {
        self.is_latest_finished |= cut == self.latest;
    }

    /// To be called when a read, or a write of whole pages, arrives.
    pub fn note_filled_up_to(&mut self, end: u64) {
        self.end = self.end.max(end);
    }

    pub fn may_include(&self, page_start: u64) -> bool {
        !self.is_latest_finished || page_start < self.end
    }
}

#[test]
fn only_a_finished_cut_rules_out_a_page_and_only_until_it_is_filled() {
    let mut filled = FilledPages::default();
    assert!(filled.may_include(8192));
    let (earlier, later) = (filled.begin_cut(8192), filled.begin_cut(0));
    filled.note_filled_up_to(4096);
    filled.finish_cut(earlier);
    assert!(filled.may_include(4096));
    filled.finish_cut(later);
    assert!(filled.may_include(0) && !filled.may_include(4096));
    filled.note_filled_up_to(8192);
    assert!(filled.may_include(4096));
}
