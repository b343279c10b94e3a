//! Whether a caller may keep a file's setgid bit. That depends on its groups, which only /proc tells.

use fuser::{INodeNo, Request};
use keelfs_fs::engine::{At, Result};

use super::Mount;

impl Mount {
    pub(super) fn loses_setgid(&self, request: &Request, at: At) -> Result<bool> {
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
    pub(super) fn clear_foreign_setgid(&self, request: &Request, node: INodeNo) {
        if let Ok(inode) = self.nodes.live(node)
            && self.loses_setgid(request, At::Live(inode)) == Ok(true)
        {
            self.engine.clear_setgid(inode);
        }
    }
}
