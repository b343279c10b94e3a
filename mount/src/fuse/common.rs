//! What a part of the adapter can choose its fields from when it is made.

use std::sync::Arc;

use keelfs_fs::engine::Engine;

use crate::fuse::kernel::Kernel;
use crate::fuse::processes::Processes;
use crate::fuse::replies::Replies;
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::handles::Handles;
use crate::fuse::tables::listings::Listings;
use crate::fuse::tables::nodes::Nodes;
use crate::fuse::tables::retries::Retries;
use crate::fuse::tables::routes::Routes;
use crate::fuse::tables::waits::Waits;

#[derive(Clone)]
pub struct Common {
    pub engine: Engine,
    pub kernel: Kernel,
    pub replies: Replies,
    pub nodes: Arc<Nodes>,
    pub routes: Arc<Routes>,
    pub retries: Arc<Retries>,
    pub handles: Arc<Handles>,
    pub listings: Arc<Listings>,
    pub processes: Arc<Processes>,
    pub arrivals: Arc<Arrivals>,
    pub waits: Arc<Waits>,
    /// If not, the kernel keeps them, by node. `flock` locks are always the daemon's.
    pub keeps_fcntl_locks: bool,
}

impl Common {
    pub fn new(engine: Engine, keeps_fcntl_locks: bool) -> Self {
        let listings = Arc::<Listings>::default();
        let kernel = Kernel::new(keeps_fcntl_locks, listings.clone());
        Self {
            replies: Replies::new(engine.clone()),
            nodes: Arc::default(),
            routes: Arc::default(),
            retries: Arc::default(),
            handles: Arc::new(Handles::new(keeps_fcntl_locks)),
            processes: Arc::new(Processes::new(kernel.clone())),
            arrivals: Arc::default(),
            waits: Arc::default(),
            engine,
            kernel,
            listings,
            keeps_fcntl_locks,
        }
    }
}
