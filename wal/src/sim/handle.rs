//! An open file of the simulated disk.

use std::io;

use super::SimDisk;
use super::faults::{Fault, Op};
use super::file::SECTOR;
use super::state::{FileId, errno};
use crate::aligned::{BLOCK, BLOCK_BYTES};
use crate::disk::{Access, DiskFile};

pub(super) struct Handle {
    pub disk: SimDisk,
    pub id: FileId,
    pub path: String,
    pub access: Access,
}

impl Handle {
    /// Refuses what `O_DIRECT` would refuse on the strictest host.
    fn check_alignment(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let aligned = (buf.as_ptr().addr() | buf.len()).is_multiple_of(BLOCK_BYTES)
            && offset.is_multiple_of(BLOCK);
        if aligned || buf.is_empty() || self.access == Access::Read {
            Ok(())
        } else {
            errno(libc::EINVAL)
        }
    }

    fn check_writable(&self) -> io::Result<()> {
        if matches!(self.access, Access::Write | Access::Create) {
            Ok(())
        } else {
            errno(libc::EBADF)
        }
    }

    fn resize(&self, op: Op, len: u64) -> io::Result<()> {
        self.check_writable()?;
        if let Some(fault) = self.disk.begin(op, &self.path, 0, len) {
            return Err(fault.error());
        }
        let mut state = self.disk.0.state.lock();
        let file = state.with_room(self.id, len)?;
        file.set_len(if op == Op::Allocate { len.max(file.visible().len) } else { len });
        Ok(())
    }
}

impl DiskFile for Handle {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.check_alignment(buf, offset)?;
        match self.disk.begin(Op::Read, &self.path, offset, buf.len() as u64) {
            Some(fault) => Err(fault.error()),
            None => Ok(self.disk.0.state.lock().file(self.id).visible().read(buf, offset)),
        }
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.check_writable()?;
        self.check_alignment(buf, offset)?;
        let len = buf.len() as u64;
        let fault = self.disk.begin(Op::Write, &self.path, offset, len);
        let mut state = self.disk.0.state.lock();
        match fault {
            None => state.with_room(self.id, offset + len)?.write(buf, offset),
            Some(Fault::ShortWrite) if len > 0 => {
                let kept = state.rng.u64(..len / SECTOR) * SECTOR;
                state.with_room(self.id, offset + kept)?.write(&buf[..kept as usize], offset);
                return errno(libc::EIO);
            }
            Some(Fault::Misdirect) => {
                let last_place = state.file(self.id).visible().len.saturating_sub(len) / BLOCK;
                let drawn = state.rng.u64(..=last_place);
                let place =
                    if drawn * BLOCK == offset { (drawn + 1) % (last_place + 1) } else { drawn };
                if place * BLOCK != offset {
                    state.with_room(self.id, place * BLOCK + len)?.write(buf, place * BLOCK);
                }
            }
            Some(fault) => return Err(fault.error()),
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let fault = self.disk.begin(Op::Sync, &self.path, 0, 0);
        let ignored = self.disk.ignores_sync(&self.path);
        let mut state = self.disk.0.state.lock();
        match fault {
            None if !ignored => state.file(self.id).sync(),
            Some(Fault::LostSync) => state.file(self.id).lose_unsynced_writes(),
            _ => {}
        }
        fault.map_or(Ok(()), |fault| Err(fault.error()))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.resize(Op::SetLen, len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.resize(Op::Allocate, len)
    }

    fn evict(&self, offset: u64, len: u64) {
        self.disk.0.state.lock().file(self.id).evict(offset, len);
    }

    fn read_if_cached(&self, _: &mut [u8], _: u64) -> bool {
        false
    }

    fn prefetch(&self, _: u64, _: u64) {}
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.disk.0.state.lock().file(self.id).handles -= 1;
    }
}
