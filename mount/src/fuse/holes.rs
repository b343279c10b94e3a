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
    fn size_beyond(&self, at: At, offset: u64) -> Result<u64> {
        Some(self.engine.stat(at)?.size).filter(|&size| offset < size).ok_or(BEYOND)
    }

    pub(super) fn seek_data(&self, at: At, offset: u64) -> Result<u64> {
        self.size_beyond(at, offset)?;
        Ok(block_start(self.engine.seek(at, block_start(offset), Seek::Data)?).max(offset))
    }

    pub(super) fn seek_hole(&self, at: At, offset: u64) -> Result<u64> {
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
