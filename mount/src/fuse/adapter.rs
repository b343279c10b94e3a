//! The parts of a mount, put together.

use std::sync::Arc;

use keelfs_fs::engine::Engine;

use crate::fuse::closer::Closer;
use crate::fuse::coherence::Coherence;
use crate::fuse::common::Common;
use crate::fuse::kernel::Kernel;
use crate::fuse::locks::{Locks, should_keep_fcntl_locks};
use crate::fuse::privileges::Privileges;
use crate::fuse::requests::attributes::Attributes;
use crate::fuse::requests::data::Data;
use crate::fuse::requests::folders::Folders;
use crate::fuse::requests::ioctls::Ioctls;
use crate::fuse::requests::names::Names;
use crate::fuse::requests::opens::Opens;
use crate::fuse::requests::xattrs::Xattrs;
use crate::fuse::router::Router;
use crate::fuse::tables::arrivals::Arrivals;

pub struct Adapter {
    kernel: Kernel,
    pub(super) keeps_fcntl_locks: bool,
    pub(super) arrivals: Arc<Arrivals>,
    pub(super) privileges: Arc<Privileges>,
    pub(super) locks: Arc<Locks>,
    pub(super) closer: Arc<Closer>,
    pub(super) attributes: Arc<Attributes>,
    pub(super) names: Arc<Names>,
    pub(super) folders: Arc<Folders>,
    pub(super) opens: Arc<Opens>,
    pub(super) data: Arc<Data>,
    pub(super) xattrs: Arc<Xattrs>,
    pub(super) ioctls: Arc<Ioctls>,
}

impl Adapter {
    pub fn new(engine: Engine) -> Self {
        let keeps_fcntl_locks = should_keep_fcntl_locks(&engine);
        let common = Common::new(engine, keeps_fcntl_locks);
        let coherence = Arc::new(Coherence::new(&common));
        let router = Arc::new(Router::new(&common));
        let privileges = Arc::new(Privileges::new(&common));
        let closer = Arc::new(Closer::new(&common, &coherence));
        let listener = Arc::downgrade(&coherence);
        common.engine.subscribe(move |event| {
            if let Some(coherence) = listener.upgrade() {
                coherence.tell_kernel(event);
            }
        });
        Self {
            locks: Arc::new(Locks::new(&common, &coherence)),
            attributes: Arc::new(Attributes::new(
                &common,
                &coherence,
                &router,
                &privileges,
                &closer,
            )),
            names: Arc::new(Names::new(&common, &router)),
            folders: Arc::new(Folders::new(&common)),
            opens: Arc::new(Opens::new(&common, &coherence, &router, &privileges)),
            data: Arc::new(Data::new(&common, &coherence, &closer)),
            xattrs: Arc::new(Xattrs::new(&common, &privileges)),
            ioctls: Arc::new(Ioctls::new(&common)),
            privileges,
            closer,
            arrivals: common.arrivals,
            kernel: common.kernel,
            keeps_fcntl_locks,
        }
    }

    pub fn kernel(&self) -> Kernel {
        self.kernel.clone()
    }
}
