//! Changes that are too long for one record: a large clone, and a Commit of very many ranges.
//!
//! Each is prepared by a run of short records, between which any others may come, and takes effect
//! with its last. Until then nobody can reach what it has made. A catalog has at most one under way,
//! no checkpoint holds one, and replay abandons one that the log leaves half done.

use crate::apply::require;
use crate::clone::Cloning;
use crate::counting::{Dying, Walk};
use crate::extents::Displaced;
use crate::{
    BlobId, Catalog, Change, Content, Extent, InodeId, Name, Refusal, Time, Tree, VolumeId,
};

const NOT_UNDER_WAY: Refusal = Refusal::Invalid("no such change is under way");
pub(crate) const UNDER_WAY: Refusal = Refusal::Invalid("a change in steps is under way");

pub(crate) enum Steps {
    Cloning(Cloning),
    /// The copies that are left of an abandoned clone. The last goes first.
    Uncloning(Vec<InodeId>),
    Staging(Staging),
}

/// A file's next version, in a tree of its own.
pub(crate) struct Staging {
    inode: InodeId,
    tree: Tree,
    /// The references that the new version has added, and those that it will end.
    added: Vec<Extent>,
    displaced: Displaced,
}

impl Catalog {
    pub fn has_steps(&self) -> bool {
        self.steps.is_some()
    }

    pub(crate) fn cloning(&self) -> Option<&Cloning> {
        match &self.steps {
            Some(Steps::Cloning(cloning)) => Some(cloning),
            _ => None,
        }
    }

    /// Whether the clone that is under way can be given its name.
    pub fn is_clone_complete(&self) -> bool {
        self.cloning().is_some_and(Cloning::is_complete)
    }

    /// The inodes of a clone that has no name, in rising order.
    fn unnamed_copies(&self) -> &[InodeId] {
        match &self.steps {
            Some(Steps::Cloning(Cloning { made, .. }) | Steps::Uncloning(made)) => made,
            _ => &[],
        }
    }

    pub fn has_unnamed_copies(&self) -> bool {
        !self.unnamed_copies().is_empty()
    }

    pub fn is_unnamed_copy(&self, id: InodeId) -> bool {
        self.unnamed_copies().binary_search(&id).is_ok()
    }

    /// Whether a change in steps counts on the inode's extents staying as they are.
    pub fn is_in_steps(&self, id: InodeId) -> bool {
        self.is_staged(id) || self.is_unnamed_copy(id)
    }

    /// The size of the version that is staged for a file.
    pub fn staged_size(&self, id: InodeId) -> Option<u64> {
        match &self.steps {
            Some(Steps::Staging(staging)) if staging.inode == id => {
                Some(staging.tree.inode(id)?.size)
            }
            _ => None,
        }
    }

    pub(crate) fn is_staged(&self, id: InodeId) -> bool {
        self.staged_size(id).is_some()
    }

    pub(crate) fn begin_clone_in_steps(
        &mut self,
        source: (Option<&Name>, InodeId),
        volume: VolumeId,
        time: Time,
    ) -> Result<(), Refusal> {
        require(self.steps.is_none(), UNDER_WAY)?;
        self.steps = Some(Steps::Cloning(self.begin_clone(source, volume, time)?));
        self.blobs.clone_mark = self.blobs.highest();
        Ok(())
    }

    pub(crate) fn clone_step(&mut self, rows: u32) -> Result<(), Refusal> {
        let mut steps = self.steps.take();
        let copied = match &mut steps {
            Some(Steps::Cloning(cloning)) => self.continue_clone(cloning, rows.into()),
            _ => Err(NOT_UNDER_WAY),
        };
        self.steps = steps;
        copied
    }

    pub(crate) fn finish_clone(&mut self, at: (InodeId, &Name), time: Time) -> Result<(), Refusal> {
        let top = self.cloning().filter(|it| it.is_complete()).ok_or(NOT_UNDER_WAY)?.made[0];
        self.name_clone(top, at, time)?;
        self.end_cloning();
        Ok(())
    }

    /// Lets go of the source, and returns the copies.
    fn end_cloning(&mut self) -> Vec<InodeId> {
        let Some(Steps::Cloning(Cloning { from, made, .. })) = self.steps.take() else {
            return Vec::new();
        };
        self.blobs.clone_mark = BlobId::ZEROS;
        self.dying.push(Dying { walk: Walk::of_list(Vec::new(), from), in_cache: false });
        made
    }

    pub(crate) fn stage(
        &mut self,
        inode: InodeId,
        is_first: bool,
        (changes, size): (&[Change], u64),
    ) -> Result<(), Refusal> {
        match is_first {
            true => require(self.steps.is_none(), UNDER_WAY)?,
            false => require(self.is_staged(inode), NOT_UNDER_WAY)?,
        }
        self.reference_changes(inode, changes, size)?;
        if is_first {
            let (tree, (added, displaced)) =
                (self.live.tree_mut(inode)?.clone(), Default::default());
            self.steps = Some(Steps::Staging(Staging { inode, tree, added, displaced }));
        }
        let Some(Steps::Staging(staging)) = &mut self.steps else { unreachable!("it is staged") };
        staging.added.extend(changes.iter().filter_map(|change| match change.content {
            Content::Data { id, skip, .. } => Some(Extent { len: change.len, blob: id, skip }),
            _ => None,
        }));
        staging.tree.rewrite(inode, changes, size, &mut staging.displaced);
        Ok(())
    }

    /// Makes what is staged the file's version.
    pub(crate) fn take_staged(&mut self, inode: InodeId) -> Result<(), Refusal> {
        require(self.is_staged(inode), NOT_UNDER_WAY)?;
        self.live.existing(inode)?;
        let Some(Steps::Staging(mut staging)) = self.steps.take() else {
            unreachable!("it is staged")
        };
        let volume = self.live.volume_mut(inode.volume())?;
        volume.tree.take_version(inode, &mut staging.tree);
        let Displaced { few, many } = staging.displaced;
        let walks = many.into_iter().map(Walk::of_rows).chain([Walk::of_list(few, staging.tree)]);
        self.dying.extend(walks.map(|walk| Dying { walk, in_cache: volume.policy.cache }));
        Ok(())
    }

    /// Undoes the change that is under way, if there is one. Of a clone, up to `rows` inodes go.
    pub(crate) fn abandon_steps(&mut self, rows: usize) {
        if self.cloning().is_some() {
            self.steps = Some(Steps::Uncloning(self.end_cloning()));
        }
        match self.steps.take() {
            Some(Steps::Staging(Staging { tree, added, .. })) => {
                self.dying.push(Dying { walk: Walk::of_list(added, tree), in_cache: false });
            }
            Some(Steps::Uncloning(mut made)) => {
                for id in made.split_off(made.len().saturating_sub(rows)).into_iter().rev() {
                    self.remove(id).expect("a clone's volume stays while it is under way");
                    self.bulk_rows += 1;
                }
                self.steps = (!made.is_empty()).then_some(Steps::Uncloning(made));
            }
            _ => {}
        }
    }
}
