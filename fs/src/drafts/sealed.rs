//! What a publish or a save has sealed of a draft. Its layers do not change until that is logged, so
//! they can be worked on with the state's lock released.

use std::sync::Arc;

use keelfs_blobs::PinnedBlob;

use super::{Goal, Layer};

pub(crate) struct Sealed {
    pub(super) goal: Goal,
    /// Whether it is logged from empty, and not as what differs from the last version or copy.
    pub(super) replaces_all: bool,
    /// Whether the draft has no bytes of its own below these layers.
    pub(super) lies_over_published: bool,
    /// The draft's own base, what it has saved, and the new changes.
    pub(super) layers: [Arc<Layer>; 3],
}

impl Sealed {
    pub(crate) fn goal(&self) -> Goal {
        self.goal
    }

    pub(crate) fn replaces_all(&self) -> bool {
        self.replaces_all
    }

    pub(crate) fn lies_over_published(&self) -> bool {
        self.lies_over_published
    }

    fn layers_to_log(&self) -> &[Arc<Layer>] {
        match self.goal {
            _ if self.replaces_all => &self.layers,
            Goal::Save => &self.layers[2..],
            _ => &self.layers[1..],
        }
    }

    /// About how many ranges its records will have.
    pub(crate) fn ranges(&self) -> usize {
        self.layers_to_log().iter().map(|layer| layer.count()).sum()
    }

    /// The new blobs that are not ready for a record.
    pub(crate) fn blobs_to_sync(&self) -> Vec<Arc<PinnedBlob>> {
        self.layers[2].blobs().filter(|blob| !blob.is_ready()).cloned().collect()
    }

    pub(crate) fn to_log(&self) -> Arc<Layer> {
        merged(self.layers_to_log())
    }

    /// The layer that these become once they are logged, for [`Contents::settle`](super::Contents::settle).
    pub(crate) fn settled(&self) -> Arc<Layer> {
        match self.goal {
            Goal::Save => merged(&self.layers[1..]),
            _ if self.lies_over_published => Arc::default(),
            _ => merged(&self.layers),
        }
    }
}

fn merged(layers: &[Arc<Layer>]) -> Arc<Layer> {
    let layers = layers.iter().filter(|layer| layer.count() > 0).cloned();
    let merge = |mut lower: Arc<Layer>, upper| {
        Arc::make_mut(&mut lower).overlay(Arc::unwrap_or_clone(upper));
        lower
    };
    layers.reduce(merge).unwrap_or_default()
}
