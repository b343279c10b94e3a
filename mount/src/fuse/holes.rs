//! `SEEK_DATA` and `SEEK_HOLE`. The engine knows holes to the byte, but programs take the edges for
//! those of blocks, so a block that has any data counts as all data.

use keelfs_fs::engine::{At, Errno, Result, Seek};

use super::Mount;
use super::attr::BLOCK_BYTES;

const BEYOND: Errno = Errno(libc::ENXIO);

fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK_BYTES
}

impl Mount {
    pub(super) fn seek(&self, at: At, offset: i64, whence: i32) -> Result<u64> {
        let offset = u64::try_from(offset).map_err(|_| BEYOND)?;
        match whence {
            libc::SEEK_DATA => self.seek_data(at, offset),
            _ => self.seek_hole(at, offset),
        }
    }

    fn size_beyond(&self, at: At, offset: u64) -> Result<u64> {
        Some(self.engine.stat(at)?.size).filter(|&size| offset < size).ok_or(BEYOND)
    }

    fn seek_data(&self, at: At, offset: u64) -> Result<u64> {
        self.size_beyond(at, offset)?;
        Ok(block_start(self.engine.seek(at, block_start(offset), Seek::Data)?).max(offset))
    }

    fn seek_hole(&self, at: At, offset: u64) -> Result<u64> {
        let size = self.size_beyond(at, offset)?;
        let mut block = block_start(offset);
        while block < size {
            match self.engine.seek(at, block, Seek::Data) {
                Ok(data) if data - block < BLOCK_BYTES => {
                    let hole = self.engine.seek(at, data, Seek::Hole)?;
                    block = hole.max(data + 1).next_multiple_of(BLOCK_BYTES);
                }
                Ok(_) | Err(BEYOND) => return Ok(block.max(offset)),
                Err(errno) => return Err(errno),
            }
        }
        Ok(size)
    }
}
