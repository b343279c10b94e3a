//! What a test and an actor say to each other: a line of JSON, and after it any bytes that were read.

use std::fmt;
use std::io::{self, BufRead, Write};

use nix::errno::Errno;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::noise;

pub const PAGE: usize = 4096;

/// The test's number for one of an actor's descriptors or mappings.
pub type Slot = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
    Both,
}

/// The flags of an `open`.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mode(pub i32);

/// `length` bytes of the [`noise`] of `seed`, from byte `skip` on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Data {
    pub seed: u64,
    pub skip: usize,
    pub length: usize,
}

/// The system call that reads.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Way {
    Pread,
    Sendfile,
    Splice,
}

/// What follows a store through a mapping, so that the daemon hears of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Then {
    Msync,
    Munmap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lock {
    Shared,
    Exclusive,
    Unlock,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[rustfmt::skip]
pub enum Call {
    Open { slot: Slot, name: String, mode: Mode },
    Dup { slot: Slot, into: Slot },
    /// `close` of a descriptor, or `munmap` of a mapping.
    Close { slot: Slot },
    /// Reads until it has `length` bytes or meets the end.
    Read { slot: Slot, way: Way, offset: usize, length: usize },
    Pwrite { slot: Slot, offset: usize, data: Data },
    /// `write`, for a descriptor that has `O_APPEND`.
    Append { slot: Slot, data: Data },
    /// One write by `io_submit`.
    Submit { slot: Slot, offset: usize, data: Data },
    Ftruncate { slot: Slot, length: usize },
    Fsync { slot: Slot },
    Fstat { slot: Slot },
    /// A shared mapping from byte 0, writable if the descriptor is.
    Map { slot: Slot, into: Slot, length: usize },
    /// Reads a mapping up to the first page that would give SIGBUS.
    Load { slot: Slot },
    /// Gives `EFAULT` in place of SIGBUS.
    Store { slot: Slot, offset: usize, data: Data, then: Then },
    Flock { slot: Slot, lock: Lock, wait: bool },
    Fcntl { slot: Slot, lock: Lock, start: usize, length: usize, wait: bool },
    Stat { name: String },
    Truncate { name: String, length: usize },
    Rename { from: String, to: String },
    Link { from: String, to: String },
    Unlink { name: String },
    List,
    Fork,
    Exit,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Failed(i32),
    Bytes(#[serde(skip)] Vec<u8>),
    Status { number: u64, size: usize },
    Names(Vec<String>),
}

impl Mode {
    pub fn access(self) -> Access {
        match self.0 & libc::O_ACCMODE {
            libc::O_RDONLY => Access::Read,
            libc::O_WRONLY => Access::Write,
            _ => Access::Both,
        }
    }

    pub fn has(self, flag: i32) -> bool {
        self.0 & flag != 0
    }

    pub fn reads(self) -> bool {
        self.access() != Access::Write
    }

    pub fn writes(self) -> bool {
        self.access() != Access::Read
    }
}

impl fmt::Debug for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["RDONLY", "WRONLY", "RDWR"][self.access() as usize])?;
        let flags = [libc::O_CREAT, libc::O_EXCL, libc::O_TRUNC, libc::O_APPEND];
        let named = flags.into_iter().zip(["|CREAT", "|EXCL", "|TRUNC", "|APPEND"]);
        named.filter(|&(flag, _)| self.has(flag)).try_for_each(|(_, name)| f.write_str(name))
    }
}

impl Data {
    pub fn new(seed: u64, length: usize) -> Self {
        Self { seed, skip: 0, length }
    }

    pub fn bytes(self) -> Vec<u8> {
        let end = self.skip + self.length;
        // Noise comes eight bytes at a time, and must not depend on where it is cut.
        let mut bytes = noise(self.seed, end.next_multiple_of(8));
        bytes.truncate(end);
        bytes.drain(..self.skip);
        bytes
    }
}

impl Call {
    pub fn open(slot: Slot, name: &str, flags: i32) -> Self {
        Self::Open { slot, name: name.into(), mode: Mode(flags) }
    }

    pub(super) fn send(&self, to: &mut impl Write) -> io::Result<()> {
        send_line(self, to)
    }

    pub(super) fn receive(from: &mut impl BufRead) -> io::Result<Self> {
        receive_line(from)
    }
}

impl Reply {
    pub(super) fn send(&self, to: &mut impl Write) -> io::Result<()> {
        let bytes = if let Self::Bytes(bytes) = self { bytes.as_slice() } else { &[] };
        send_line(&(self, bytes.len()), to)?;
        to.write_all(bytes)
    }

    pub(super) fn receive(from: &mut impl BufRead) -> io::Result<Self> {
        let (mut reply, length) = receive_line(from)?;
        if let Self::Bytes(bytes) = &mut reply {
            *bytes = vec![0; length];
            from.read_exact(bytes)?;
        }
        Ok(reply)
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(errno) => write!(f, "{:?}", Errno::from_raw(*errno)),
            Self::Bytes(bytes) => write!(f, "{} bytes", bytes.len()),
            other => write!(f, "{other:?}"),
        }
    }
}

fn send_line(message: &impl Serialize, to: &mut impl Write) -> io::Result<()> {
    to.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn receive_line<T: DeserializeOwned>(from: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    if from.read_line(&mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_str(&line)?)
}
