//! The actor's side: it makes each call and reports what came of it.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process;

use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, open, splice};
use nix::sys::sendfile::sendfile64;
use nix::sys::stat;
use nix::unistd::truncate;

use super::kernel::{self, Region};
use super::protocol::{Call, Lock, Reply, Slot, Then, Way};
use crate::{close, names};

/// Serves the test that listens on `socket`, until it says to exit or hangs up.
pub fn serve(socket: &Path, folder: &Path) -> io::Result<()> {
    let mut holdings = Holdings { folder, files: BTreeMap::new(), regions: BTreeMap::new() };
    let mut connection = BufReader::new(UnixStream::connect(socket)?);
    loop {
        let reply = match Call::receive(&mut connection) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => process::exit(0),
            Err(error) => return Err(error),
            Ok(Call::Exit) => process::exit(0),
            Ok(Call::Fork) if kernel::fork()? => {
                // Closed first, so that the new connection takes the same descriptor.
                drop(connection);
                connection = BufReader::new(UnixStream::connect(socket)?);
                continue;
            }
            Ok(Call::Fork) => Reply::Done,
            Ok(call) => match holdings.perform(call) {
                Ok(reply) => reply,
                Err(error) => Reply::Failed(error.raw_os_error().ok_or(error)?),
            },
        };
        reply.send(connection.get_mut())?;
    }
}

struct Holdings<'a> {
    folder: &'a Path,
    files: BTreeMap<Slot, File>,
    regions: BTreeMap<Slot, Region>,
}

impl Holdings<'_> {
    fn perform(&mut self, call: Call) -> io::Result<Reply> {
        let Self { folder, files, regions } = self;
        match call {
            Call::Open { slot, name, mode } => {
                let permissions = stat::Mode::from_bits_truncate(0o644);
                let file = open(&folder.join(name), OFlag::from_bits_retain(mode.0), permissions)?;
                files.insert(slot, file.into());
            }
            Call::Dup { slot, into } => drop(files.insert(into, files[&slot].try_clone()?)),
            Call::Close { slot } => match files.remove(&slot) {
                Some(file) => close(file)?,
                None => drop(regions.remove(&slot).expect("the slot is empty")),
            },
            Call::Read { slot, way, offset, length } => {
                return read(&files[&slot], way, offset, length).map(Reply::Bytes);
            }
            Call::Pwrite { slot, offset, data } => {
                files[&slot].write_all_at(&data.bytes(), offset as u64)?;
            }
            Call::Append { slot, data } => (&files[&slot]).write_all(&data.bytes())?,
            Call::Submit { slot, offset, data } => {
                kernel::submit(&files[&slot], offset, &data.bytes())?;
            }
            Call::Ftruncate { slot, length } => files[&slot].set_len(length as u64)?,
            Call::Fsync { slot } => files[&slot].sync_all()?,
            Call::Fstat { slot } => return files[&slot].metadata().map(status),
            Call::Map { slot, into, length } => {
                regions.insert(into, Region::new(&files[&slot], length)?);
            }
            Call::Load { slot } => return regions[&slot].load().map(Reply::Bytes),
            Call::Store { slot, offset, data, then } => {
                regions[&slot].store(offset, &data.bytes())?;
                match then {
                    Then::Msync => regions[&slot].sync()?,
                    Then::Munmap => drop(regions.remove(&slot)),
                }
            }
            Call::Flock { slot, lock, wait } => kernel::flock(&files[&slot], lock, wait)?,
            Call::Fcntl { slot, lock, start, length, wait } => {
                let range = range(lock, start, length);
                let request =
                    if wait { FcntlArg::F_SETLKW(&range) } else { FcntlArg::F_SETLK(&range) };
                fcntl(&files[&slot], request)?;
            }
            Call::Stat { name } => return folder.join(name).metadata().map(status),
            Call::Truncate { name, length } => truncate(&folder.join(name), length as _)?,
            Call::Rename { from, to } => fs::rename(folder.join(from), folder.join(to))?,
            Call::Link { from, to } => fs::hard_link(folder.join(from), folder.join(to))?,
            Call::Unlink { name } => fs::remove_file(folder.join(name))?,
            Call::List => return Ok(Reply::Names(names(folder))),
            Call::Fork | Call::Exit => unreachable!("`serve` makes these calls"),
        }
        Ok(Reply::Done)
    }
}

fn status(metadata: Metadata) -> Reply {
    Reply::Status { number: metadata.ino(), size: metadata.len() as usize }
}

fn range(lock: Lock, start: usize, length: usize) -> libc::flock {
    let kind = match lock {
        Lock::Shared => libc::F_RDLCK,
        Lock::Exclusive => libc::F_WRLCK,
        Lock::Unlock => libc::F_UNLCK,
    };
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: start as _,
        l_len: length as _,
        l_pid: 0,
    }
}

fn read(file: &File, way: Way, offset: usize, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let mut filled = 0;
    while filled < length {
        let rest = &mut bytes[filled..];
        let mut position = (offset + filled) as i64;
        let count = match way {
            Way::Pread => file.read_at(rest, position as u64)?,
            Way::Sendfile => {
                let copy = kernel::buffer()?;
                let count = sendfile64(&copy, file, Some(&mut position), rest.len())?;
                copy.read_exact_at(&mut rest[..count], 0)?;
                count
            }
            Way::Splice => {
                let (mut output, input) = io::pipe()?;
                let flags = SpliceFFlags::empty();
                let count = splice(file, Some(&mut position), &input, None, rest.len(), flags)?;
                output.read_exact(&mut rest[..count])?;
                count
            }
        };
        if count == 0 {
            break;
        }
        filled += count;
    }
    bytes.truncate(filled);
    Ok(bytes)
}
