//! Where a daemon listens: abstract sockets, which leave no file behind and change no store.
//!
//! Anyone can bind any abstract name. So a name ends in a random part that nobody can take first,
//! clients find it in /proc/net/unix, and each side checks who the other is.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};

use crate::host::mount_table::Device;

/// What a daemon can be found by. Neither depends on the path that leads to it.
#[derive(Clone, Copy, Debug)]
pub enum Address {
    Store { device: u64, inode: u64 },
    Mount(Device),
}

impl Address {
    pub fn of_store(folder: &fs::Metadata) -> Self {
        Self::Store { device: folder.dev(), inode: folder.ino() }
    }

    fn prefix(self) -> String {
        match self {
            Self::Store { device, inode } => format!("keelfs/store/{device}:{inode}/"),
            Self::Mount(device) => format!("keelfs/mount/{device}/"),
        }
    }

    pub fn listen(self) -> io::Result<UnixListener> {
        let name = format!("{}{:016x}", self.prefix(), RandomState::new().hash_one(()));
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
    }

    /// A connection to each process that listens under this address, whoever it may be.
    pub fn connections(self) -> io::Result<impl Iterator<Item = UnixStream>> {
        let (table, prefix) = (fs::read("/proc/net/unix")?, self.prefix());
        let mut names: Vec<_> = String::from_utf8_lossy(&table)
            .lines()
            .filter_map(|line| Some(line.split_once(" @")?.1.to_owned()))
            .filter(|name| name.starts_with(&prefix))
            .collect();
        // Each accepted connection is listed under its listener's name too.
        names.sort();
        names.dedup();
        Ok(names.into_iter().filter_map(|name| connect(&name).ok()))
    }
}

/// Does not wait for a listener whose queue is full, as a stranger's could be for ever.
fn connect(name: &str) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let stream = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    socket::connect(stream.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
    let stream = UnixStream::from(stream);
    stream.set_nonblocking(false)?;
    Ok(stream)
}
