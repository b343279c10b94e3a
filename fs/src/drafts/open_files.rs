//! Every file that has a handle or a draft.

use keelfs_catalog::InodeId;

use super::{Access, Draft, DraftId, HandleId, OpenFile, WindowId};
use crate::error::{Errno, Result};
use crate::maps::Map;

/// Changes each time that a rewrite or a rollback replaces a file, and with no change in place. A cache
/// above the engine can tell by it that what it holds of a file is of another version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edition(u64);

type Choice = Box<dyn Fn(InodeId) -> bool + Send>;

pub(crate) struct OpenFiles<W> {
    files: Map<InodeId, Box<OpenFile<W>>>,
    handles: Map<HandleId, (InodeId, WindowId)>,
    last_handle: HandleId,
    /// Those that are not the default. They outlast a file's handles for as long as it is held.
    editions: Map<InodeId, Edition>,
    last_edition: Edition,
    /// An edition of many files at once, which is still being entered in `editions`.
    common_edition: Option<(Edition, Choice)>,
}

impl<W> Default for OpenFiles<W> {
    fn default() -> Self {
        let (files, handles, editions, last_edition) = Default::default();
        Self {
            files,
            handles,
            last_handle: HandleId(0),
            editions,
            last_edition,
            common_edition: None,
        }
    }
}

impl<W> OpenFiles<W> {
    pub(crate) fn get(&self, inode: InodeId) -> Option<&OpenFile<W>> {
        self.files.get(&inode).map(|file| &**file)
    }

    pub(crate) fn get_mut(&mut self, inode: InodeId) -> Result<&mut OpenFile<W>> {
        self.files.get_mut(&inode).map(|file| &mut **file).ok_or(Errno::STALE)
    }

    /// Takes the file into use, if it is not in use yet.
    pub(crate) fn enter(&mut self, inode: InodeId) -> &mut OpenFile<W> {
        self.files.entry(inode).or_default()
    }

    pub(crate) fn draft_mut(&mut self, inode: InodeId, id: DraftId) -> Result<&mut Draft> {
        self.get_mut(inode)?.draft_mut(id).ok_or(Errno::STALE)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (InodeId, &OpenFile<W>)> {
        self.files.iter().map(|(inode, file)| (*inode, &**file))
    }

    pub(crate) fn drafts(&self) -> impl Iterator<Item = (InodeId, &Draft)> {
        self.iter().flat_map(|(inode, file)| file.drafts().map(move |draft| (inode, draft)))
    }

    pub(crate) fn is_in_use(&self, inode: InodeId) -> bool {
        self.files.contains_key(&inode)
    }

    pub(crate) fn count_in_use(&self) -> usize {
        self.files.len()
    }

    pub(crate) fn locate(&self, handle: HandleId) -> Result<(InodeId, WindowId)> {
        self.handles.get(&handle).copied().ok_or(Errno(libc::EBADF))
    }

    pub(crate) fn open(&mut self, inode: InodeId, window: WindowId, access: Access) -> HandleId {
        self.last_handle.0 += 1;
        let handle = self.last_handle;
        self.handles.insert(handle, (inode, window));
        self.enter(inode).add_handle(handle, window, access);
        handle
    }

    /// Returns the draft that the handle was the last writer of, if it was.
    pub(crate) fn release(&mut self, handle: HandleId) -> Option<super::Target> {
        let (inode, window) = self.handles.remove(&handle)?;
        self.files.get_mut(&inode)?.remove_handle(handle, window)
    }

    pub(crate) fn edition(&self, inode: InodeId) -> Edition {
        let common = self.common_edition.as_ref().filter(|(_, is_chosen)| is_chosen(inode));
        self.editions.get(&inode).copied().max(common.map(|it| it.0)).unwrap_or_default()
    }

    /// Gives the chosen files a new edition, in no time. It outlasts
    /// [`OpenFiles::end_common_edition`] only for those that have been [entered](OpenFiles::enter_edition).
    pub(crate) fn begin_common_edition(
        &mut self,
        is_chosen: impl Fn(InodeId) -> bool + Send + 'static,
    ) {
        self.last_edition.0 += 1;
        self.common_edition = Some((self.last_edition, Box::new(is_chosen)));
    }

    /// For a file that is looked up or in use.
    pub(crate) fn enter_edition(&mut self, inode: InodeId) {
        if self.common_edition.as_ref().is_some_and(|(_, is_chosen)| is_chosen(inode)) {
            self.editions.insert(inode, self.edition(inode));
        }
    }

    /// The caller drops the result once it has released the lock.
    pub(crate) fn end_common_edition(&mut self) -> impl Sized + use<W> {
        self.common_edition.take()
    }

    pub(crate) fn has_common_edition(&self) -> bool {
        self.common_edition.is_some()
    }

    pub(crate) fn begin_edition(&mut self, inode: InodeId) {
        self.last_edition.0 += 1;
        self.editions.insert(inode, self.last_edition);
    }

    /// Forgets a file that has no handle, draft or publish left.
    pub(crate) fn leave_if_unused(&mut self, inode: InodeId, is_looked_up: bool) {
        if self.get(inode).is_none_or(OpenFile::is_unused) {
            self.files.remove(&inode);
            if !is_looked_up {
                self.editions.remove(&inode);
            }
        }
    }
}
