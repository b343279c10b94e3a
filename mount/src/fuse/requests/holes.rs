//! `SEEK_DATA` and `SEEK_HOLE`. The engine knows holes to the byte, but programs take the edges for
//! those of blocks, so a block that has any data counts as all data.

use keelfs_fs::engine::{At, Engine, Errno, Result, Seek};

use crate::fuse::terms::BLOCK_BYTES;

const BEYOND: Errno = Errno(libc::ENXIO);

fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK_BYTES
}

pub fn seek(engine: &Engine, at: At, offset: i64, whence: i32) -> Result<u64> {
    let offset = u64::try_from(offset).map_err(|_| BEYOND)?;
    match whence {
        libc::SEEK_DATA => seek_data(engine, at, offset),
        _ => seek_hole(engine, at, offset),
    }
}

/// Whether the answer rests on there being a hole.
pub fn meets_a_hole(engine: &Engine, at: At, offset: i64, whence: i32) -> bool {
    let Some(size) = u64::try_from(offset).ok().and_then(|it| size_beyond(engine, at, it).ok())
    else {
        return false;
    };
    seek(engine, at, offset, whence)
        != Ok(if whence == libc::SEEK_DATA { offset as u64 } else { size })
}

fn size_beyond(engine: &Engine, at: At, offset: u64) -> Result<u64> {
    Some(engine.stat(at)?.size).filter(|&size| offset < size).ok_or(BEYOND)
}

fn seek_data(engine: &Engine, at: At, offset: u64) -> Result<u64> {
    size_beyond(engine, at, offset)?;
    Ok(block_start(engine.seek(at, block_start(offset), Seek::Data)?).max(offset))
}

fn seek_hole(engine: &Engine, at: At, offset: u64) -> Result<u64> {
    let size = size_beyond(engine, at, offset)?;
    let mut block = block_start(offset);
    while block < size {
        match engine.seek(at, block, Seek::Data) {
            Ok(data) if data - block < BLOCK_BYTES => {
                let hole = engine.seek(at, data, Seek::Hole)?;
                block = hole.max(data + 1).next_multiple_of(BLOCK_BYTES);
            }
            Ok(_) | Err(BEYOND) => return Ok(block.max(offset)),
            Err(errno) => return Err(errno),
        }
    }
    Ok(size)
}
