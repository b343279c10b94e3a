//! Having the kernel forget what a rollback has changed. The command returns only after that.

use std::sync::Arc;

use keelfs_fs::engine::{Engine, InodeId, Reversal};

use crate::fuse::common::Common;
use crate::fuse::kernel::Kernel;
use crate::fuse::tables::nodes::{Nodes, plain};

pub struct Rollbacks {
    engine: Engine,
    kernel: Kernel,
    nodes: Arc<Nodes>,
}

impl Rollbacks {
    pub fn new(common: &Common) -> Self {
        let Common { engine, kernel, nodes, .. } = common.clone();
        Self { engine, kernel, nodes }
    }

    pub fn tell_kernel(&self, reversal: &Reversal) {
        let mut known = self.engine.looked_up_inodes();
        known.push(InodeId::ROOT);
        // The kernel never looks into a folder again once it has been removed.
        for folder in known.iter().filter(|id| reversal.was_removed_folder(**id)) {
            self.nodes.renew(*folder);
        }
        if self.kernel.expire_all_names() {
            // Until the kernel has forgotten a file that changed, each open of it takes a lookup.
            for (folder, name) in known.iter().flat_map(|id| reversal.names_of_changed_file(*id)) {
                self.kernel.drop_name_soon(folder, name.clone());
            }
        } else {
            for &folder in &known {
                reversal
                    .changed_names(folder)
                    .for_each(|name| self.kernel.drop_name_soon(folder, name.clone()));
            }
        }
        known.iter().for_each(|id| self.kernel.drop_listing_soon(*id));
        let nodes = known.into_iter().map(|id| (plain(id), id)).chain(self.nodes.live_aliases());
        let (changed, others): (Vec<_>, Vec<_>) =
            nodes.partition(|(_, id)| reversal.has_changed(*id));
        // These can still differ in their access times and, as folders, in their links.
        others.into_iter().for_each(|(node, _)| self.kernel.drop_attributes(node));
        self.kernel.drop_nodes(changed.into_iter().map(|(node, _)| node).collect());
    }
}
