//! The actor's calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read, Seek};
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use nix::sys::signal::{SigHandler, Signal, signal};

use super::protocol::{Lock, PAGE};

/// Forks, and says whether this is the child. Children leave no zombie.
pub fn fork() -> io::Result<bool> {
    // SAFETY: no handler is installed, and the actor has only one thread.
    unsafe {
        signal(Signal::SIGCHLD, SigHandler::SigIgn)?;
        Ok(nix::unistd::fork()?.is_child())
    }
}

pub fn flock(file: &File, lock: Lock, wait: bool) -> io::Result<()> {
    let operation = match lock {
        Lock::Shared => libc::LOCK_SH,
        Lock::Exclusive => libc::LOCK_EX,
        Lock::Unlock => libc::LOCK_UN,
    };
    let operation = if wait { operation } else { operation | libc::LOCK_NB };
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::flock(file.as_raw_fd(), operation) })?;
    Ok(())
}

/// Writes by the kernel's asynchronous I/O, and waits for the result. A short write is `EIO`.
pub fn submit(file: &File, offset: usize, bytes: &[u8]) -> io::Result<()> {
    const IOCB_CMD_PWRITE: u16 = 1;
    // SAFETY: iocb is plain data, for which all zeros is a value.
    let mut request: libc::iocb = unsafe { std::mem::zeroed() };
    request.aio_lio_opcode = IOCB_CMD_PWRITE;
    request.aio_fildes = file.as_raw_fd() as _;
    (request.aio_buf, request.aio_nbytes) = (bytes.as_ptr() as _, bytes.len() as _);
    request.aio_offset = offset as _;
    let mut context: libc::c_ulong = 0;
    // An io_event, whose third word is the result.
    let mut event = [0_i64; 4];
    // SAFETY: all that the kernel is pointed to outlives io_destroy, which waits for the write.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_io_setup, 1_usize, &raw mut context))?;
        let requests = [&raw mut request];
        let outcome =
            Errno::result(libc::syscall(libc::SYS_io_submit, context, 1_usize, requests.as_ptr()))
                .and_then(|_| {
                    let (one, event, no_limit) = (1_usize, event.as_mut_ptr(), 0_usize);
                    let call = libc::SYS_io_getevents;
                    Errno::result(libc::syscall(call, context, one, one, event, no_limit))
                });
        libc::syscall(libc::SYS_io_destroy, context);
        outcome?;
    }
    match event[2] {
        errno @ ..0 => Err(io::Error::from_raw_os_error(-errno as i32)),
        count if count as usize == bytes.len() => Ok(()),
        _ => Err(Errno::EIO.into()),
    }
}

/// An empty file in memory.
pub fn buffer() -> io::Result<File> {
    Ok(memfd_create("buffer", MFdFlags::empty())?.into())
}

pub fn contents(mut buffer: File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    buffer.rewind()?;
    buffer.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// A shared mapping that only the kernel touches, so a bad page gives `EFAULT` and not SIGBUS.
pub struct Region {
    start: NonNull<libc::c_void>,
    length: usize,
}

impl Region {
    pub fn new(file: &File, length: usize) -> io::Result<Self> {
        let mut access = ProtFlags::PROT_READ;
        access.set(
            ProtFlags::PROT_WRITE,
            fcntl(file, FcntlArg::F_GETFL)? & OFlag::O_RDWR.bits() != 0,
        );
        let size = NonZeroUsize::new(length).ok_or(Errno::EINVAL)?;
        // SAFETY: the kernel picks the address, so no memory in use is replaced.
        let start = unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, file, 0) }?;
        Ok(Self { start, length })
    }

    /// The bytes before the first bad page.
    pub fn load(&self) -> io::Result<Vec<u8>> {
        let copy = buffer()?;
        for offset in (0..self.length).step_by(PAGE) {
            let length = PAGE.min(self.length - offset);
            // SAFETY: the range is inside the mapping.
            let copied = unsafe {
                libc::write(copy.as_raw_fd(), self.start.byte_add(offset).as_ptr(), length)
            };
            match Errno::result(copied) {
                Err(Errno::EFAULT) => break,
                copied => assert_eq!(copied? as usize, length),
            }
        }
        contents(copy)
    }

    pub fn store(&self, offset: usize, bytes: &[u8]) -> io::Result<()> {
        assert!(offset + bytes.len() <= self.length);
        let source = buffer()?;
        source.write_all_at(bytes, 0)?;
        // SAFETY: the range is inside the mapping, and no reference to that memory exists.
        let copied = unsafe {
            libc::read(source.as_raw_fd(), self.start.byte_add(offset).as_ptr(), bytes.len())
        };
        if Errno::result(copied)? as usize != bytes.len() {
            return Err(Errno::EFAULT.into());
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is the mapping.
        Ok(unsafe { msync(self.start, self.length, MsFlags::MS_SYNC) }?)
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the range is the mapping, and nothing points into it.
        unsafe { munmap(self.start, self.length) }.unwrap();
    }
}
