//! Requests for extended attributes.

use std::sync::Arc;

use fuser::{INodeNo, ReplyEmpty, ReplyXattr, Request};
use keelfs_fs::engine::{At, Errno, Operation, XattrMode};

use super::nodes::Node;
use super::{Fallible, Mount};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

/// A caller asks with no `room` to learn how much it needs.
fn send(reply: ReplyXattr, value: &[u8], room: u32) {
    match value.len() as u32 {
        len if room == 0 => reply.size(len),
        len if len > room => reply.fail(Errno(libc::ERANGE)),
        _ => reply.data(value),
    }
}

impl Mount {
    pub(super) fn get_xattr(&self, node: INodeNo, name: &[u8], room: u32, reply: ReplyXattr) {
        let value = self.nodes.at(node, libc::ENODATA).and_then(|at| self.engine.xattr(at, name));
        // An attribute that is absent is the usual case, and no error to count.
        let value = value
            .map(Some)
            .or_else(|errno| if errno.0 == libc::ENODATA { Ok(None) } else { Err(errno) });
        self.answer(Operation::Xattr, reply, value, |reply, value| match value {
            Some(value) => send(reply, &value, room),
            None => reply.fail(Errno(libc::ENODATA)),
        });
    }

    pub(super) fn list_xattrs(
        &self,
        request: &Request,
        node: INodeNo,
        room: u32,
        reply: ReplyXattr,
    ) {
        let names = self.nodes.get(node).and_then(|node| match node {
            Node::Inode(at) => self.engine.xattr_names(at),
            Node::Snapshots => Ok(Vec::new()),
        });
        self.answer(Operation::Xattr, reply, names, |reply, names| {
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
    pub(super) fn set_xattr(
        self: &Arc<Self>,
        request: &Request,
        (node, name): (INodeNo, &[u8]),
        value: Option<&[u8]>,
        flags: i32,
        reply: ReplyEmpty,
    ) {
        let planned = self.nodes.live(node).and_then(|inode| {
            Ok((
                inode,
                XattrMode {
                    must_be_new: flags & libc::XATTR_CREATE != 0,
                    must_exist: flags & libc::XATTR_REPLACE != 0,
                    clear_setgid: name == ACCESS_ACL
                        && self.loses_setgid(request, At::Live(inode))?,
                },
            ))
        });
        match planned {
            Ok((inode, how)) => self.engine.set_xattr(
                inode,
                name,
                value,
                how,
                self.later_ok(Operation::Xattr, reply),
            ),
            Err(errno) => reply.fail(errno),
        }
    }
}
