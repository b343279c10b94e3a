//! Whether the catalog may grow. Each row takes memory, room in two checkpoints, and a part of its
//! volume's size, and a change is admitted against all three before it is made.

use std::cmp::Reverse;

use keelfs_catalog::{EXTENT_BYTES, InodeId, Kind, Tree, VolumeId, name_bytes, value_bytes};

use super::State;

/// What a volume's size counts for a name, so that those which hold no bytes are bounded too.
pub(crate) const NAME_CHARGE_BYTES: u64 = 256;

/// What a change adds to the catalog.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Growth {
    /// The folder or the file that grows.
    pub(crate) at: InodeId,
    /// The weight of the new rows.
    pub(crate) catalog_bytes: u64,
    pub(crate) files: u64,
    /// What it adds to the volume's use, beside [`NAME_CHARGE_BYTES`] for each file in a cache.
    pub(crate) charge_bytes: u64,
    pub(crate) may_evict: bool,
    /// An undo must not make room by deleting what it brings back.
    pub(crate) spares_history: bool,
}

/// What there is too little of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lack {
    Size,
    Memory,
    /// The reserve must first grow to this size.
    Reserve(u64),
}

impl Growth {
    /// Rows that no volume's size counts.
    pub(crate) fn of_rows(at: InodeId, catalog_bytes: u64) -> Self {
        Self {
            at,
            catalog_bytes,
            files: 0,
            charge_bytes: 0,
            may_evict: true,
            spares_history: false,
        }
    }

    /// A cache evicts nothing for an operator's command, which may be to clone the very files that would go.
    pub(crate) fn of_command(catalog_bytes: u64) -> Self {
        Self { may_evict: false, ..Self::of_rows(InodeId::ROOT, catalog_bytes) }
    }

    pub(crate) fn of_extents(at: InodeId, count: usize) -> Self {
        Self::of_rows(at, count as u64 * EXTENT_BYTES)
    }

    pub(crate) fn of_file(folder: InodeId, name: &[u8]) -> Self {
        Self { files: 1, ..Self::of_rows(folder, name_bytes(name)) }
    }

    /// A folder, a further name of a file, or anything else that is no new file.
    pub(crate) fn of_name(folder: InodeId, name: &[u8]) -> Self {
        Self { charge_bytes: NAME_CHARGE_BYTES, ..Self::of_rows(folder, name_bytes(name)) }
    }

    /// A file at the end of `path`, and a folder for each name before that.
    pub(crate) fn of_path(folder: InodeId, path: &[u8]) -> Self {
        let mut names = path.rsplit(|&byte| byte == b'/');
        let file = Self::of_file(folder, names.next().unwrap_or_default());
        names.map(|name| Self::of_name(folder, name)).fold(file, Self::and)
    }

    /// A copy of one inode of `tree`.
    pub(crate) fn of_inode(folder: InodeId, name: &[u8], tree: &Tree, id: InodeId) -> Self {
        let (inode, extents) = (tree.inode(id), tree.extents(id, 0..u64::MAX).count());
        let named = if inode.is_some_and(|it| it.kind == Kind::File) {
            Self::of_file
        } else {
            Self::of_name
        };
        let data = Self {
            charge_bytes: inode.map_or(0, |it| it.covered_bytes()),
            ..Self::of_extents(folder, if extents > 1 { extents } else { 0 })
        };
        named(folder, name).and(data).with_values(tree.value_bytes_of(id))
    }

    /// A copy of `top` and all below it. This walks the tree.
    pub(crate) fn of_copy(folder: InodeId, tree: &Tree, top: InodeId) -> Self {
        let each = tree
            .walk(top)
            .map(|(id, at)| Self::of_inode(folder, at.map_or(&[][..], |(_, name)| name), tree, id));
        each.fold(Self::of_rows(folder, 0), Self::and)
    }

    /// An extended attribute, or with an empty `name` the target of a symbolic link.
    pub(crate) fn with_value(self, name: &[u8], value: &[u8]) -> Self {
        self.with_values(value_bytes(name, value))
    }

    pub(crate) fn with_values(self, bytes: u64) -> Self {
        self.and(Self { charge_bytes: bytes, ..Self::of_rows(self.at, bytes) })
    }

    fn and(self, more: Self) -> Self {
        Self {
            catalog_bytes: self.catalog_bytes.saturating_add(more.catalog_bytes),
            files: self.files + more.files,
            charge_bytes: self.charge_bytes.saturating_add(more.charge_bytes),
            ..self
        }
    }
}

impl State {
    /// The most that the catalog can come to with nothing more admitted.
    pub(crate) fn catalog_bytes(&self) -> u64 {
        self.catalog.bound_bytes() + self.room.pending_extents() * EXTENT_BYTES
    }

    /// False if the catalog would have no room for it even with no history.
    pub(crate) fn could_history_make_room(&self, growth: &Growth) -> bool {
        let hidden_bytes =
            self.catalog.live().volume(VolumeId::HIDDEN).map_or(0, |it| it.tree.bytes());
        let rest_bytes = self.catalog_bytes().saturating_sub(hidden_bytes + hidden_bytes / 16);
        !growth.spares_history
            && rest_bytes.saturating_add(growth.catalog_bytes)
                <= self.context.options.catalog_memory_bytes
    }

    /// The one that takes most of the catalog is first.
    pub(crate) fn caches_by_weight(&self) -> Vec<VolumeId> {
        let mut caches: Vec<_> =
            self.catalog.live().volumes().filter(|(_, it)| it.policy.cache).collect();
        caches.sort_by_key(|(_, cache)| Reverse(cache.tree.bytes()));
        caches.into_iter().map(|(id, _)| id).collect()
    }

    /// Room for the log and for checkpoints of a catalog with `more_bytes`, and a pack for the
    /// collector to copy into.
    pub(crate) fn reserve_bytes(&self, more_bytes: u64) -> u64 {
        let catalog_bytes = self.catalog_bytes().saturating_add(more_bytes);
        self.checkpoint.reserve_bytes(catalog_bytes) + self.context.geometry.pack_bytes
    }

    /// What `growth` adds to its volume's use.
    pub(crate) fn charge_of(&self, growth: &Growth) -> u64 {
        let files = if self.is_cache(growth.at.volume()) { growth.files } else { 0 };
        growth.charge_bytes.saturating_add(files * NAME_CHARGE_BYTES)
    }

    /// A volume that keeps its files is charged only their bytes, so their number has a bound of its own.
    pub(crate) fn exceeds_size(&self, growth: &Growth) -> bool {
        let id = growth.at.volume();
        let has_too_many = self.catalog.live().volume(id).is_some_and(|volume| {
            let most = volume.policy.limit_bytes.map_or(u64::MAX, |it| it / NAME_CHARGE_BYTES);
            !volume.policy.cache
                && growth.files > 0
                && volume.tree.file_count() + growth.files > most
        });
        has_too_many || self.exceeds_limit(id, self.charge_of(growth))
    }

    /// `held_bytes` is the size of the reserve. The log may have borrowed a segment of that.
    pub(crate) fn lack_for(&self, growth: &Growth, held_bytes: u64) -> Option<Lack> {
        if self.exceeds_size(growth) {
            return Some(Lack::Size);
        }
        let bytes = Some(growth.catalog_bytes).filter(|bytes| *bytes > 0)?;
        if self.catalog_bytes().saturating_add(bytes) > self.context.options.catalog_memory_bytes {
            return Some(Lack::Memory);
        }
        let wanted_bytes = self.reserve_bytes(bytes);
        (wanted_bytes > held_bytes + self.checkpoint.segment_bytes())
            .then_some(Lack::Reserve(wanted_bytes))
    }
}
