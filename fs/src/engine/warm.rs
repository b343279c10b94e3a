//! Fetching cold data ahead of need.

use keelfs_catalog::{Blob, BlobId, Cookie, InodeId, Kind, View};

use super::Engine;
use crate::error::StoreError;
use crate::maps::Set;
use crate::paths::SNAPSHOTS_FOLDER;
use crate::progress::Progress;
use crate::replica::failed;
use crate::state::blob_bytes;
use crate::text::escape;
use crate::workers::STRIDE;

/// Visits the blobs of a file, or of all that is below a folder.
fn each_blob(view: &View, top: InodeId, mut visit: impl FnMut(BlobId)) {
    let mut inodes = vec![top];
    while let Some(id) = inodes.pop() {
        match view.inode(id).map(|inode| inode.kind) {
            Some(Kind::Folder) => inodes.extend(view.list(id, Cookie(0)).map(|(.., inode)| inode)),
            _ => view
                .tree(id)
                .into_iter()
                .flat_map(|tree| tree.extents(id, 0..u64::MAX))
                .for_each(|(_, it)| visit(it.blob)),
        }
    }
}

impl Engine {
    /// Brings the data of a file or a tree onto the disk, and returns how much that took. The path starts
    /// at the top folder, and may lead into a snapshot or be the folder of them all.
    pub fn warm(&self, path: &[u8], progress: &Progress) -> Result<u64, StoreError> {
        let refused = |why: &str| StoreError::refused(format!("warm /{}", escape(path)), why);
        let catalog = self.state.read().catalog.freeze();
        let names =
            Vec::from_iter(path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()));
        let snapshots = catalog.snapshots.iter();
        let (views, names) = match &names[..] {
            [SNAPSHOTS_FOLDER] => (snapshots.map(|it| &it.view).collect(), &[][..]),
            [SNAPSHOTS_FOLDER, name, rest @ ..] => {
                let snapshot = snapshots.into_iter().find(|it| *it.name == **name);
                (vec![&snapshot.ok_or_else(|| refused("there is no such snapshot"))?.view], rest)
            }
            all => (vec![&catalog.live], all),
        };
        let mut ids = Set::default();
        for view in views {
            let top =
                names.iter().try_fold(InodeId::ROOT, |folder, name| view.lookup(folder, name));
            each_blob(view, top.ok_or_else(|| refused("it does not exist"))?, |id| {
                _ = ids.insert(id)
            });
        }
        let mut blobs: Vec<(BlobId, Blob)> =
            ids.into_iter().filter_map(|id| Some((id, catalog.blob(id)?.0))).collect();
        drop(catalog);
        let stored_bytes: u64 =
            blobs.iter().map(|(_, blob)| self.blob_reader.codec().stored_bytes(blob)).sum();
        if self.options().local_limit().is_some_and(|limit| stored_bytes > limit / 4 * 3) {
            return Err(refused(
                "it is more than three quarters of the local size, so its start would leave again",
            ));
        }
        for some in blobs.chunks(STRIDE) {
            let mut state = self.state.stride();
            let now = state.placement.count_use();
            some.iter().flat_map(|(id, _)| state.pin_blob(*id)).for_each(|blob| blob.note_use(now));
        }
        blobs.retain(|(_, blob)| blob.place.is_cold());
        blobs.sort_unstable_by_key(|(id, _)| *id);
        let Some(fetcher) = self.fetcher.as_ref().filter(|_| !blobs.is_empty()) else {
            return Ok(0);
        };
        self.state.read().require_upkeep().map_err(|_| refused("the store is read-only"))?;
        let failed = failed(&fetcher.finder().link.address);
        match fetcher.bring(&blobs, progress, || self.offload_if_over()).map_err(&failed)? {
            0 => Ok(blob_bytes(&blobs)),
            _ => Err(failed(
                "it has lost some of that data; `keelfs replica verify` names the files".into(),
            )),
        }
    }

    pub(super) fn offload(&self) {
        self.offloader.iter().for_each(|it| it.offload(|state| state.has_volatile_drafts()));
    }

    /// For one who fetches, and must not outrun what leaves.
    pub(super) fn offload_if_over(&self) {
        let state = self.state.read();
        let is_over = state.local_size.must_wait(state.placement.bytes());
        drop(state);
        if is_over {
            self.offload();
        }
    }
}
