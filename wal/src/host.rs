//! A store in a folder of the host's filesystem.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{self, AtFlags, FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice};
use nix::sys::stat::{self, Mode};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{self, UnlinkatFlags};
use ring::rand::{SecureRandom, SystemRandom};
use rustix::io::{ReadWriteFlags, preadv2};

use crate::aligned::{BLOCK, BLOCK_BYTES};
use crate::disk::{Access, Disk, DiskFile, Space, is_bad_sector, write_zeros};

const UNLIMITED_BYTES: u64 = 1 << 50;
const FOLDER_FLAGS: OFlag = OFlag::O_RDONLY.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);

/// A [`Disk`] on the host. It keeps the folder open, so it is not misled if the folder is moved or mounted over.
#[derive(Debug)]
pub struct HostDisk {
    root: OwnedFd,
    /// Cleared once the host has taken `O_DIRECT` and then refused a call for it.
    direct: Arc<AtomicBool>,
}

impl HostDisk {
    /// Opens the folder `root`. With `direct`, files use `O_DIRECT` wherever the host accepts it.
    pub fn open(root: &Path, direct: bool) -> io::Result<HostDisk> {
        Ok(HostDisk {
            root: fcntl::open(root, FOLDER_FLAGS, Mode::empty())?,
            direct: Arc::new(direct.into()),
        })
    }

    /// In place of a hard link, on a host that has none.
    fn copy(&self, from: &str, to: &str) -> io::Result<()> {
        let open = |path, flags| {
            let mode = Mode::S_IRUSR | Mode::S_IWUSR;
            fcntl::openat(&self.root, path, flags | OFlag::O_CLOEXEC, mode).map(File::from)
        };
        let source = open(from, OFlag::O_RDONLY)?;
        let copy = open(to, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)?;
        let copied = copy_what_can_be_read(&source, &copy).and_then(|()| copy.sync_data());
        copied.inspect_err(|_| drop(self.remove(to)))
    }

    fn open_folder(&self, folder: &str) -> nix::Result<OwnedFd> {
        fcntl::openat(
            &self.root,
            if folder.is_empty() { "." } else { folder },
            FOLDER_FLAGS,
            Mode::empty(),
        )
    }
}

/// Asks for `O_DIRECT` on an open file. Asked of `open`, a refusal would come after `O_EXCL` had made the file.
fn try_direct(file: &OwnedFd) -> nix::Result<bool> {
    match fcntl::fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)) {
        Ok(_) => Ok(true),
        Err(Errno::EINVAL) => Ok(false),
        Err(errno) => Err(errno),
    }
}

/// A bad sector costs only its own block, which is left as zeros.
fn copy_what_can_be_read(source: &File, copy: &File) -> io::Result<()> {
    let len = source.metadata()?.len();
    for offset in (0..len).step_by(BLOCK_BYTES) {
        let block = &mut [0; BLOCK_BYTES][..(len - offset).min(BLOCK) as usize];
        match source.read_exact_at(block, offset) {
            Err(error) if !is_bad_sector(&error) => return Err(error),
            _ => copy.write_all_at(block, offset)?,
        }
    }
    Ok(())
}

fn until_done<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}

impl Disk for HostDisk {
    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        let flags = match access {
            Access::Read | Access::ReadDirect => OFlag::O_RDONLY,
            Access::Write => OFlag::O_RDWR,
            Access::Create => OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL,
        };
        let mode = Mode::S_IRUSR | Mode::S_IWUSR;
        let file = until_done(|| fcntl::openat(&self.root, path, flags | OFlag::O_CLOEXEC, mode))?;
        let direct = self.direct.load(Relaxed) && access != Access::Read && try_direct(&file)?;
        Ok(Arc::new(HostFile {
            file: file.into(),
            direct: direct.into(),
            disk_is_direct: self.direct.clone(),
        }))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in Dir::from_fd(self.open_folder(folder)?)?.iter() {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                names.push(name);
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    fn file_len(&self, path: &str) -> io::Result<u64> {
        Ok(stat::fstatat(&self.root, path, AtFlags::empty())?.st_size as u64)
    }

    fn create_folder(&self, path: &str) -> io::Result<()> {
        Ok(stat::mkdirat(&self.root, path, Mode::S_IRWXU)?)
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        Ok(unistd::unlinkat(&self.root, path, UnlinkatFlags::NoRemoveDir)?)
    }

    fn remove_folder(&self, path: &str) -> io::Result<()> {
        Ok(unistd::unlinkat(&self.root, path, UnlinkatFlags::RemoveDir)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(fcntl::renameat(&self.root, from, &self.root, to)?)
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        match unistd::linkat(&self.root, from, &self.root, to, AtFlags::empty()) {
            Err(Errno::EPERM | Errno::EOPNOTSUPP | Errno::ENOSYS) => self.copy(from, to),
            linked => Ok(linked?),
        }
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        File::from(self.open_folder(folder)?).sync_all()
    }

    // The fields are narrower on 32-bit hosts.
    #[allow(clippy::unnecessary_cast)]
    fn space(&self) -> io::Result<Space> {
        let stats = fstatvfs(&self.root)?;
        if stats.blocks() == 0 {
            // ramfs, and tmpfs with no size, have no limit to report. That must not read as full.
            return Ok(Space { total_bytes: UNLIMITED_BYTES, free_bytes: UNLIMITED_BYTES });
        }
        let unit = stats.fragment_size() as u64;
        Ok(Space {
            total_bytes: unit.saturating_mul(stats.blocks() as u64),
            free_bytes: unit.saturating_mul(stats.blocks_available() as u64),
        })
    }

    fn random(&self, bytes: &mut [u8]) {
        // Going on without randomness would reuse encryption keys.
        SystemRandom::new().fill(bytes).expect("the system's random number generator failed");
    }
}

struct HostFile {
    file: File,
    direct: AtomicBool,
    disk_is_direct: Arc<AtomicBool>,
}

impl HostFile {
    /// Some hosts take `O_DIRECT` and refuse it only in use: overlayfs over a filesystem that lacks it,
    /// and a disk with sectors above 4 KiB. They refuse before they do anything. A sync is never made again, since
    /// its error may be that of lost pages.
    fn or_buffered<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let was_direct = self.direct.load(Relaxed);
        match call() {
            Err(error) if was_direct && error.raw_os_error() == Some(libc::EINVAL) => {
                if self.disk_is_direct.swap(false, Relaxed) {
                    log::info!(
                        "the host refuses O_DIRECT in use, so the store goes through its page cache"
                    );
                }
                fcntl::fcntl(&self.file, FcntlArg::F_SETFL(OFlag::empty()))?;
                self.direct.store(false, Relaxed);
                call()
            }
            result => result,
        }
    }

    fn advise(&self, offset: u64, len: u64, advice: PosixFadviseAdvice) {
        if let (Ok(offset), Ok(len)) = (offset.try_into(), len.try_into()) {
            // This fails only for a pipe or a bad descriptor.
            let _ = fcntl::posix_fadvise(&self.file, offset, len, advice);
        }
    }

    fn grow_with_zeros(&self, len: u64) -> io::Result<()> {
        let old_len = self.file.metadata()?.len();
        if len > old_len {
            write_zeros(self, old_len.next_multiple_of(BLOCK), len.next_multiple_of(BLOCK))?;
            self.file.set_len(len)?;
        }
        Ok(())
    }
}

impl DiskFile for HostFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buf.len() {
            match self.or_buffered(|| self.file.read_at(&mut buf[filled..], offset + filled as u64))
            {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            // A direct read stops within a block only where the file ends, and could not go on from there.
            if self.direct.load(Relaxed) && !filled.is_multiple_of(BLOCK_BYTES) {
                break;
            }
        }
        Ok(filled)
    }

    fn read_if_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        let len = buf.len();
        preadv2(&self.file, &mut [IoSliceMut::new(buf)], offset, ReadWriteFlags::NOWAIT) == Ok(len)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.or_buffered(|| self.file.write_all_at(buf, offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        if len == 0 {
            return Ok(());
        }
        let host_len = libc::off_t::try_from(len).map_err(|_| Errno::EFBIG)?;
        self.or_buffered(|| {
            match until_done(|| fcntl::fallocate(&self.file, FallocateFlags::empty(), 0, host_len))
            {
                Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => self.grow_with_zeros(len),
                result => Ok(result?),
            }
        })
    }

    fn evict(&self, offset: u64, len: u64) {
        self.advise(offset, len, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }

    fn prefetch(&self, offset: u64, len: u64) {
        self.advise(offset, len, PosixFadviseAdvice::POSIX_FADV_WILLNEED);
    }
}
