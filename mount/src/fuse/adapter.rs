//! The parts of a mount, put together.

use std::sync::Arc;

use fuser::Request;
use keelfs_fs::engine::{Atime, Engine, Event};

use crate::fuse::closer::Closer;
use crate::fuse::coherence::Coherence;
use crate::fuse::common::Common;
use crate::fuse::crew::{Crew, expect_a_wait};
use crate::fuse::kernel::Kernel;
use crate::fuse::killed::KilledCallers;
use crate::fuse::locks::{Locks, should_keep_fcntl_locks};
use crate::fuse::privileges::Privileges;
use crate::fuse::replies::Pending;
use crate::fuse::requests::attributes::Attributes;
use crate::fuse::requests::data::Data;
use crate::fuse::requests::folders::Folders;
use crate::fuse::requests::ioctls::Ioctls;
use crate::fuse::requests::names::Names;
use crate::fuse::requests::opens::Opens;
use crate::fuse::requests::xattrs::Xattrs;
use crate::fuse::rollbacks::Rollbacks;
use crate::fuse::router::Router;
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::waits::{Subject, Waits};

pub struct Adapter {
    kernel: Kernel,
    waits: Arc<Waits>,
    pub(super) keeps_fcntl_locks: bool,
    pub(super) lists_without_handles: bool,
    pub(super) crew: Arc<Crew>,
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
    pub fn new(engine: Engine, crew: Arc<Crew>) -> Self {
        engine.call_before_waits(expect_a_wait);
        // With no handle, the daemon would not hear of a listing that the kernel has cached.
        let lists_without_handles = engine.options().atime != Atime::Strict;
        let keeps_fcntl_locks = should_keep_fcntl_locks(&engine);
        let common = Common::new(engine, keeps_fcntl_locks);
        let coherence = Arc::new(Coherence::new(&common));
        let router = Arc::new(Router::new(&common));
        let privileges = Arc::new(Privileges::new(&common));
        let closer = Arc::new(Closer::new(&common, &coherence, &router));
        let (listener, rollbacks) = (Arc::downgrade(&coherence), Rollbacks::new(&common));
        common.engine.subscribe(move |event| match (event, listener.upgrade()) {
            (_, None) => {}
            (Event::RolledBack(reversal), _) => rollbacks.tell_kernel(reversal),
            (_, Some(coherence)) => coherence.tell_kernel(event),
        });
        KilledCallers::start(&common);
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
            waits: common.waits,
            kernel: common.kernel,
            keeps_fcntl_locks,
            lists_without_handles,
            crew,
        }
    }

    /// Notes the arrival of a request that may have to wait for the disk.
    pub(super) fn pending<R>(&self, request: &Request, subject: Subject, reply: R) -> Pending<R> {
        self.arrivals.note(request);
        self.listed(request, subject, reply)
    }

    pub(super) fn listed<R>(&self, request: &Request, subject: Subject, reply: R) -> Pending<R> {
        Pending { reply, wait: self.waits.begin(request, subject) }
    }

    pub fn kernel(&self) -> Kernel {
        self.kernel.clone()
    }
}
