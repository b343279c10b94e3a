//! The catalog of an open store. Anyone may read it, and only a logged record changes what it says.

use std::ops::Deref;
use std::sync::Arc;

use keelfs_catalog::{
    Attributes, BlobId, Catalog, FileId, Frozen, InodeId, Record, Refusal, RollbackCount, View,
    Walk,
};

pub(crate) struct LiveCatalog {
    catalog: Catalog,
    read_views: Vec<Arc<View>>,
}

impl Deref for LiveCatalog {
    type Target = Catalog;

    fn deref(&self) -> &Catalog {
        &self.catalog
    }
}

impl LiveCatalog {
    pub(super) fn new(catalog: Catalog) -> Self {
        Self { catalog, read_views: Vec::new() }
    }

    pub(super) fn apply(&mut self, record: &Record) -> Result<(), Refusal> {
        self.catalog.apply(record)
    }

    /// For a follower, whose catalog is never replayed. Returns the old one.
    pub(crate) fn replace(&mut self, catalog: Catalog) -> Catalog {
        std::mem::replace(&mut self.catalog, catalog)
    }

    pub(crate) fn keep_nameless(&mut self, id: InodeId, attributes: Attributes) {
        self.catalog.keep_nameless(id, attributes);
    }

    /// The published state as it is now. Its data stays until [`LiveCatalog::end_read_view`].
    pub(crate) fn begin_read_view(&mut self) -> Arc<View> {
        let view = Arc::new(self.catalog.begin_read_view());
        self.read_views.push(view.clone());
        view
    }

    pub(crate) fn end_read_view(&mut self, view: &Arc<View>) {
        self.read_views.retain(|open| !Arc::ptr_eq(open, view));
        if self.read_views.is_empty() {
            self.catalog.end_read_views();
        }
    }

    pub(crate) fn read_views(&self) -> Vec<Arc<View>> {
        self.read_views.clone()
    }

    // The rest is the upkeep of blobs' reference counts, which no record logs.

    pub(crate) fn take_shrunk_files(&mut self) -> impl Iterator<Item = FileId> + use<> {
        self.catalog.blobs_mut().take_shrunk()
    }

    pub(crate) fn sweep(&mut self, frozen: &Frozen, unheld: &[BlobId]) -> bool {
        self.catalog.sweep(frozen, unheld)
    }

    pub(crate) fn release_dying(&mut self, rows: usize) -> Option<Walk> {
        self.catalog.release_dying(rows)
    }

    pub(crate) fn count_for_rollback(&mut self, count: &mut RollbackCount, rows: usize) -> bool {
        self.catalog.count_for_rollback(count, rows)
    }

    pub(crate) fn end_rollback(&mut self) {
        self.catalog.end_rollback();
    }
}

#[test]
fn a_read_view_stays_as_it_was_and_is_listed_until_it_ends() {
    use keelfs_catalog::Policy;

    let (inode, attributes) = (InodeId::ROOT, Attributes { uid: 7, ..Attributes::default() });
    let mut live =
        LiveCatalog::new(Catalog::new([0; 16], 0, Attributes::default(), Policy::default()));
    let before = live.begin_read_view();
    live.apply(&Record::SetAttributes { inode, attributes }).unwrap();
    let after = live.begin_read_view();
    let owners = |live: &LiveCatalog| {
        Vec::from_iter(live.read_views().iter().map(|it| it.inode(inode).unwrap().attributes().uid))
    };
    assert_eq!(owners(&live), [0, 7]);
    live.end_read_view(&after);
    assert_eq!(owners(&live), [0]);
    live.end_read_view(&before);
    assert!(owners(&live).is_empty());
}
