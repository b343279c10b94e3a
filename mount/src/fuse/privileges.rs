//! What the kernel leaves unsaid about clearing setuid and setgid.

use std::sync::Arc;

use fuser::{INodeNo, Request};
use keelfs_fs::engine::{At, Engine, InodeId, Kind, Result};

use crate::fuse::common::Common;
use crate::fuse::processes::Processes;
use crate::fuse::tables::nodes::Nodes;
use crate::fuse::tables::routes::Routes;

pub struct Privileges {
    engine: Engine,
    nodes: Arc<Nodes>,
    routes: Arc<Routes>,
    processes: Arc<Processes>,
}

impl Privileges {
    pub fn new(common: &Common) -> Self {
        let Common { engine, nodes, routes, processes, .. } = common.clone();
        Self { engine, nodes, routes, processes }
    }

    /// A SETATTR that sets nothing is the kernel taking privileges before a write, or else it is
    /// `chown(-1, -1)`, whose caller the kernel has not checked. Only a write has a writer open.
    pub fn may_clear_privileges(&self, request: &Request, inode: InodeId) -> bool {
        let Ok(stat) = self.engine.stat(At::Live(inode)) else { return true };
        let has_privileges = u32::from(stat.attributes.mode) & (libc::S_ISUID | libc::S_ISGID) != 0;
        !has_privileges
            || stat.kind == Kind::Folder
            || request.uid().is_some_and(|uid| uid == 0 || uid == stat.attributes.uid)
            || self.routes.peek(inode, |file| file.writers_node().is_some()) == Some(true)
    }

    /// That depends on the caller's groups, which only /proc tells.
    pub fn loses_setgid(&self, request: &Request, at: At) -> Result<bool> {
        let attributes = self.engine.stat(at)?.attributes;
        let is_set = u32::from(attributes.mode) & libc::S_ISGID != 0;
        let may_keep = || {
            self.processes
                .may_keep_setgid(request.pid(), attributes.gid)
                .unwrap_or(request.uid() == Some(0))
        };
        Ok(is_set && request.gid() != Some(attributes.gid) && !may_keep())
    }

    /// For a request that clears privileges. Setgid without group execute goes only if the caller
    /// is outside the file's group, which the kernel does not say.
    pub fn clear_foreign_setgid(&self, request: &Request, node: INodeNo) {
        if let Ok(inode) = self.nodes.live(node)
            && self.loses_setgid(request, At::Live(inode)) == Ok(true)
        {
            self.engine.clear_setgid(inode);
        }
    }
}
