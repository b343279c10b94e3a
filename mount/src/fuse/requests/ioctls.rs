//! The ioctls behind lsattr(1) and chattr(1), whose caller the kernel has checked, and the shutdown
//! ioctl of ext4 and XFS, with which test suites stand in for a crash.

use std::sync::Arc;

use fuser::{INodeNo, ReplyIoctl, Request};
use keelfs_fs::engine::{At, AttributeChange, Engine, Errno, Flags, InodeId, Operation, Result};

use crate::fuse::common::Common;
use crate::fuse::kernel::Kernel;
use crate::fuse::processes::Processes;
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::tables::nodes::Nodes;

/// `EXT4_IOC_SHUTDOWN`. It is declared as a read, so the kernel does not pass on its flags.
const SHUT_DOWN: u32 = nix::request_code_read!(b'X', 125, size_of::<u32>()) as u32;

/// The type and number of each ioctl, without its size and direction.
const GET_FLAGS: u32 = 0x6601;
const SET_FLAGS: u32 = 0x6602;
const GET_XFLAGS: u32 = 0x581f;
const SET_XFLAGS: u32 = 0x5820;

/// Each flag, as `FS_*_FL` and as `FS_XFLAG_*`.
const BITS: [(Flags, u32, u32); 6] = [
    (Flags::SYNC, 0x8, 0x20),
    (Flags::IMMUTABLE, 0x10, 0x8),
    (Flags::APPEND_ONLY, 0x20, 0x10),
    (Flags::NO_DUMP, 0x40, 0x80),
    (Flags::NO_ATIME, 0x80, 0x40),
    (Flags::SYNC_FOLDER, 0x1_0000, 0),
];

fn bits(extended: bool) -> impl Iterator<Item = (Flags, u32)> {
    BITS.into_iter().map(move |(flag, plain, xflag)| (flag, if extended { xflag } else { plain }))
}

fn encode(flags: Flags, extended: bool) -> u32 {
    bits(extended).filter(|(flag, _)| flags.has(*flag)).map(|(_, bit)| bit).sum()
}

pub struct Ioctls {
    engine: Engine,
    kernel: Kernel,
    replies: Replies,
    nodes: Arc<Nodes>,
    processes: Arc<Processes>,
}

impl Ioctls {
    pub fn new(common: &Common) -> Self {
        let Common { engine, kernel, replies, nodes, processes, .. } = common.clone();
        Self { engine, kernel, replies, nodes, processes }
    }

    pub fn ioctl(
        &self,
        request: &Request,
        node: INodeNo,
        (command, input): (u32, &[u8]),
        room: u32,
        reply: Pending<ReplyIoctl>,
    ) {
        match command {
            SHUT_DOWN => self.halt(request, reply),
            _ => self.flags_ioctl(node, command, input, room, reply),
        }
    }

    fn new_flags(&self, node: INodeNo, input: &[u8], extended: bool) -> Result<(InodeId, Flags)> {
        let inode = self.nodes.live(node)?;
        let old = self.engine.stat(At::Live(inode))?.attributes.flags;
        let (word, rest) = input.split_first_chunk().ok_or(Errno::INVALID)?;
        let word = u32::from_ne_bytes(*word);
        let is_set =
            |&(flag, bit): &(Flags, u32)| if bit == 0 { old.has(flag) } else { word & bit != 0 };
        let flags =
            bits(extended).filter(is_set).fold(Flags::default(), |all, (flag, _)| all | flag);
        // The rest of an `fsxattr` is project ids and extent hints.
        let is_known =
            encode(flags, extended) == word && (!extended || rest.iter().all(|byte| *byte == 0));
        if is_known { Ok((inode, flags)) } else { Err(Errno(libc::EOPNOTSUPP)) }
    }

    fn flags_ioctl(
        &self,
        node: INodeNo,
        command: u32,
        input: &[u8],
        room: u32,
        reply: Pending<ReplyIoctl>,
    ) {
        match command & 0xffff {
            command @ (GET_FLAGS | GET_XFLAGS) => {
                let stat = self.nodes.at(node, libc::ENOTTY).and_then(|at| self.engine.stat(at));
                self.replies.answer(Operation::Stat, reply.reply, stat, |reply, stat| {
                    let mut output =
                        encode(stat.attributes.flags, command == GET_XFLAGS).to_ne_bytes().to_vec();
                    output.resize(room as usize, 0);
                    reply.ioctl(0, &output);
                });
            }
            command @ (SET_FLAGS | SET_XFLAGS) => {
                match self.new_flags(node, input, command == SET_XFLAGS) {
                    Ok((inode, flags)) => {
                        let kernel = self.kernel.clone();
                        let done =
                            self.replies.later(Operation::SetAttributes, reply, move |reply, _| {
                                kernel.drop_attributes(node);
                                reply.ioctl(0, &[]);
                            });
                        let change =
                            AttributeChange { flags: Some(flags), ..AttributeChange::default() };
                        self.engine.set_attributes(At::Live(inode), change, done);
                    }
                    Err(errno) => reply.fail(errno),
                }
            }
            _ => reply.fail(Errno(libc::ENOTTY)),
        }
    }

    /// The kernel leaves it to us to check the caller.
    fn halt(&self, request: &Request, reply: Pending<ReplyIoctl>) {
        if !self.processes.is_administrator(request.pid()) {
            return reply.fail(Errno(libc::EPERM));
        }
        let why = format!("process {} sent the shutdown ioctl", request.pid());
        self.engine.halt(why, move |flushed| match flushed {
            Ok(()) => reply.reply.ioctl(0, &[]),
            Err(errno) => reply.fail(errno),
        });
    }
}
