//! Requests for extended attributes.

use std::sync::Arc;

use fuser::{INodeNo, ReplyEmpty, ReplyXattr, Request};
use keelfs_fs::engine::{At, Engine, Errno, Operation, XattrMode};

use crate::fuse::common::Common;
use crate::fuse::privileges::Privileges;
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::tables::nodes::{NodeTarget, Nodes};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

/// A caller asks with no `room` to learn how much it needs.
fn send(reply: ReplyXattr, value: &[u8], room: u32) {
    match value.len() as u32 {
        len if room == 0 => reply.size(len),
        len if len > room => reply.fail(Errno(libc::ERANGE)),
        _ => reply.data(value),
    }
}

pub struct Xattrs {
    engine: Engine,
    replies: Replies,
    nodes: Arc<Nodes>,
    privileges: Arc<Privileges>,
}

impl Xattrs {
    pub fn new(common: &Common, privileges: &Arc<Privileges>) -> Self {
        let Common { engine, replies, nodes, .. } = common.clone();
        Self { engine, replies, nodes, privileges: privileges.clone() }
    }

    pub fn get_xattr(&self, node: INodeNo, name: &[u8], room: u32, reply: ReplyXattr) {
        let value = self.nodes.at(node, libc::ENODATA).and_then(|at| self.engine.xattr(at, name));
        // An attribute that is absent is the usual case, and no error to count.
        let value = value
            .map(Some)
            .or_else(|errno| if errno.0 == libc::ENODATA { Ok(None) } else { Err(errno) });
        self.replies.answer(Operation::Xattr, reply, value, |reply, value| match value {
            Some(value) => send(reply, &value, room),
            None => reply.fail(Errno(libc::ENODATA)),
        });
    }

    pub fn list_xattrs(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.nodes.get(node).and_then(|node| match node {
            NodeTarget::Inode(at) => self.engine.xattr_names(at),
            NodeTarget::Snapshots => Ok(Vec::new()),
        });
        self.replies.answer(Operation::Xattr, reply, names, |reply, names| {
            let shown = names
                .iter()
                .filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            send(
                reply,
                &shown.flat_map(|name| name.iter().copied().chain([0])).collect::<Vec<_>>(),
                room,
            );
        });
    }

    /// Sets an attribute, or with no `value` removes it.
    pub fn set_xattr(
        self: &Arc<Self>,
        request: &Request,
        (node, name): (INodeNo, &[u8]),
        value: Option<&[u8]>,
        flags: i32,
        reply: Pending<ReplyEmpty>,
    ) {
        let planned = self.nodes.live(node).and_then(|inode| {
            Ok((
                inode,
                XattrMode {
                    must_be_new: flags & libc::XATTR_CREATE != 0,
                    must_exist: flags & libc::XATTR_REPLACE != 0,
                    clear_setgid: name == ACCESS_ACL
                        && self.privileges.loses_setgid(request, At::Live(inode))?,
                },
            ))
        });
        match planned {
            Ok((inode, how)) => self.engine.on_behalf_of(reply.wait.caller()).set_xattr(
                inode,
                name,
                value,
                how,
                self.replies.later_ok(Operation::Xattr, reply),
            ),
            Err(errno) => reply.fail(errno),
        }
    }
}
