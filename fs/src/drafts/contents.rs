//! A draft's bytes. They sink through its layers as they become durable:
//!
//! ```text
//! buffers   written, and only in memory
//! changes   in blobs, which may be unwritten or unsynced
//! sealed    in blobs that are being synced
//! saved     durable, under a record that says "unfinished"
//! base      the published version, or bytes that the draft has to itself
//! ```

use std::ops::Range;
use std::sync::Arc;

use keelfs_catalog::{Inode, MAX_FILE_BYTES};

use super::{Goal, Layer, Piece, Published, Sealed, Stack};
use keelfs_blobs::{PinnedBlob, Slice, Stream};

pub(crate) struct Contents {
    buffers: Layer,
    buffered_bytes: u64,
    changes: Layer,
    sealed: Arc<Layer>,
    saved: Arc<Layer>,
    /// Absent where the draft lies over the published version.
    own_base: Option<Arc<Layer>>,
    size: u64,
    covered_bytes: u64,
    /// The data file that its large blobs go to.
    stream: Option<Stream>,
}

/// Buffers on their way into one blob. [`Contents::end_spill`] must take them back before the
/// state's lock is released.
pub(crate) struct Spill {
    pub(crate) slices: Vec<Slice>,
    pub(crate) stream: Option<Stream>,
    /// The ranges of the file that the slices fill.
    runs: Vec<Range<u64>>,
}

impl Contents {
    pub(crate) fn empty() -> Self {
        Self {
            buffers: Layer::default(),
            buffered_bytes: 0,
            changes: Layer::default(),
            sealed: Arc::default(),
            saved: Arc::default(),
            own_base: Some(Arc::default()),
            size: 0,
            covered_bytes: 0,
            stream: None,
        }
    }

    pub(crate) fn over(inode: &Inode) -> Self {
        let (size, covered_bytes) = (inode.size, inode.covered_bytes());
        Self { own_base: None, size, covered_bytes, ..Self::empty() }
    }

    /// A file of `size` bytes that has these pinned pieces, and holes between them.
    pub(crate) fn of_pieces(pieces: Vec<(Range<u64>, Piece)>, size: u64) -> Self {
        let mut contents = Self { size, ..Self::empty() };
        pieces.into_iter().for_each(|(range, piece)| contents.put(None, range, piece));
        contents
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn covered_bytes(&self) -> u64 {
        self.covered_bytes
    }

    pub(crate) fn buffered_bytes(&self) -> u64 {
        self.buffered_bytes
    }

    pub(crate) fn buffer_count(&self) -> usize {
        self.buffers.count()
    }

    /// The ranges that no record has yet.
    pub(super) fn unlogged_count(&self) -> usize {
        self.buffers.count() + self.changes.count() + self.sealed.count()
    }

    /// Its blobs that a record has named: those that are saved, and those of a version that it keeps.
    pub(crate) fn logged_blobs(&self) -> impl Iterator<Item = &Arc<PinnedBlob>> {
        self.saved.blobs().chain(self.own_base.iter().flat_map(|base| base.blobs()))
    }

    pub(crate) fn has_stream(&self) -> bool {
        self.stream.is_some()
    }

    pub(crate) fn lies_over_published(&self) -> bool {
        self.own_base.is_none()
    }

    pub(crate) fn stack<'a>(&'a self, published: Published<'a>) -> Stack<'a> {
        let layers = [&self.buffers, &self.changes, &*self.sealed, &*self.saved];
        self.stack_of(&layers, published, self.size)
    }

    /// The draft as it was when it was last saved, with `size` bytes.
    pub(super) fn saved_stack<'a>(&'a self, published: Published<'a>, size: u64) -> Stack<'a> {
        self.stack_of(&[&self.saved], published, size)
    }

    fn stack_of<'a>(
        &'a self,
        upper: &[&'a Layer],
        published: Published<'a>,
        size: u64,
    ) -> Stack<'a> {
        let layers =
            upper.iter().copied().chain(self.own_base.as_deref()).filter(|layer| layer.count() > 0);
        Stack {
            layers: layers.collect(),
            base: published.filter(|_| self.own_base.is_none()),
            size,
        }
    }

    pub(super) fn put(&mut self, published: Published<'_>, range: Range<u64>, piece: Piece) {
        let len = range.end - range.start;
        self.covered_bytes -= match range == (0..MAX_FILE_BYTES) {
            true => self.covered_bytes,
            false => self.stack(published).covered_bytes(range.clone()),
        };
        self.covered_bytes += if piece.is_hole() { 0 } else { len };
        if matches!(piece, Piece::Buffer(_)) {
            self.buffered_bytes = self.buffered_bytes + len - self.buffers.insert(range, piece);
        } else if len > 0 {
            self.buffered_bytes -= self.buffers.remove(range.clone());
            self.changes.insert(range, piece);
        }
    }

    pub(super) fn extend_to(&mut self, size: u64) {
        self.size = self.size.max(size);
    }

    pub(super) fn truncate(&mut self, published: Published<'_>, size: u64) {
        if size == 0 {
            self.stream = None;
        }
        if size <= self.size {
            self.put(published, size..MAX_FILE_BYTES, Piece::Hole);
        }
        self.size = size;
    }

    /// Takes out the first `max_bytes` of the buffers.
    pub(crate) fn begin_spill(&mut self, max_bytes: u64) -> Spill {
        let (mut slices, mut runs, mut left) = (Vec::new(), Vec::<Range<u64>>::new(), max_bytes);
        while left > 0
            && let Some((range, Piece::Buffer(slice))) = self.buffers.pop_first(left)
        {
            left -= range.end - range.start;
            slices.push(slice);
            match runs.last_mut().filter(|run| run.end == range.start) {
                Some(run) => run.end = range.end,
                None => runs.push(range),
            }
        }
        self.buffered_bytes -= max_bytes - left;
        Spill { slices, stream: self.stream.take(), runs }
    }

    /// Puts `blob`, which holds the spill's slices, in their place.
    pub(crate) fn end_spill(&mut self, spill: Spill, blob: &Arc<PinnedBlob>) {
        self.stream = spill.stream;
        let mut skip = 0;
        for run in spill.runs {
            let len = (run.end - run.start) as u32;
            self.changes.insert(run, Piece::Blob(blob.clone(), skip));
            skip += len;
        }
    }

    /// All of a draft that was made [of pieces](Contents::of_pieces), once it has been spilled.
    pub(crate) fn into_blobs(self) -> Layer {
        self.changes
    }

    /// Sets the changes apart from later ones.
    pub(super) fn seal(&mut self) {
        assert_eq!(self.buffered_bytes, 0, "a draft is spilled before it is sealed");
        self.sealed = Arc::new(std::mem::take(&mut self.changes));
    }

    pub(super) fn sealed(&self, goal: Goal, replaces_all: bool) -> Sealed {
        let base = self.own_base.clone().unwrap_or_default();
        let layers = [base, self.saved.clone(), self.sealed.clone()];
        Sealed { goal, replaces_all, lies_over_published: self.lies_over_published(), layers }
    }

    /// Takes what [`Sealed::settled`] has worked out, so that the note which follows has nothing to do.
    pub(crate) fn settle(&mut self, goal: Goal, settled: Arc<Layer>) {
        (self.sealed, self.saved) = Default::default();
        match (goal, &mut self.own_base) {
            (Goal::Save, _) => self.saved = settled,
            (_, Some(base)) => *base = settled,
            (_, None) => {}
        }
    }

    pub(super) fn note_saved(&mut self) {
        sink(&mut self.sealed, &mut self.saved);
    }

    pub(super) fn note_published(&mut self) {
        self.note_saved();
        match &mut self.own_base {
            Some(base) => sink(&mut self.saved, base),
            None => self.saved = Arc::default(),
        }
    }

    /// Lets go of its own base, which the caller knows to equal the published version.
    pub(super) fn rest_on_published(&mut self) {
        self.own_base = None;
    }
}

fn sink(upper: &mut Arc<Layer>, lower: &mut Arc<Layer>) {
    if upper.count() > 0 {
        Arc::make_mut(lower).overlay(Arc::unwrap_or_clone(std::mem::take(upper)));
    }
}
