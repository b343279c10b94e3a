//! The ways in which the benchmark writes and reads files.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const BLOCK: usize = 4 * KIB;

/// Incompressible bytes, aligned for `O_DIRECT`.
pub struct Payload {
    buffer: Vec<u8>,
    start: usize,
    length: usize,
}

impl Payload {
    pub fn new(length: usize) -> Self {
        let mut buffer = vec![0; length + BLOCK];
        fastrand::Rng::with_seed(length as u64).fill(&mut buffer);
        Self { start: buffer.as_ptr().align_offset(BLOCK), buffer, length }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..][..self.length]
    }
}

/// `drop` would swallow the error, and on keelfs the result of `close` is the acknowledgement.
pub fn close(file: File) -> Result<()> {
    nix::unistd::close(file).context("close failed")
}

/// Open, write, close. Returns how long the close took.
pub fn put(path: &Path, bytes: &[u8]) -> Result<Duration> {
    let mut file =
        File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
    file.write_all(bytes).with_context(|| format!("cannot write {}", path.display()))?;
    let start = Instant::now();
    close(file)?;
    Ok(start.elapsed())
}

/// Writes under a temporary name and renames. With `folder` it also syncs the file and that folder, as a filesystem
/// without a durable close needs. Returns how long all the steps after the write took.
pub fn put_by_rename(
    path: &Path,
    bytes: &[u8],
    open_flags: i32,
    folder: Option<&File>,
) -> Result<Duration> {
    let temporary = path.with_extension("tmp");
    let mut file =
        (OpenOptions::new().write(true).create_new(true).custom_flags(open_flags).open(&temporary))
            .with_context(|| format!("cannot create {}", temporary.display()))?;
    file.write_all(bytes).with_context(|| format!("cannot write {}", temporary.display()))?;
    let start = Instant::now();
    if folder.is_some() {
        file.sync_all()?;
    }
    close(file)?;
    fs::rename(&temporary, path)?;
    if let Some(folder) = folder {
        folder.sync_all()?;
    }
    Ok(start.elapsed())
}

/// Writes a file in 1 MiB pieces that each begin with their number, and leaves it open.
pub fn begin_large(path: &Path, mebibytes: usize) -> Result<File> {
    let mut piece = Payload::new(MIB).bytes().to_vec();
    let mut file =
        File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
    for number in 0..mebibytes as u64 {
        piece[..8].copy_from_slice(&number.to_le_bytes());
        file.write_all(&piece)?;
    }
    Ok(file)
}

/// Returns how long it took to write, sync and close the file.
pub fn write_large(path: &Path, mebibytes: usize) -> Result<Duration> {
    let start = Instant::now();
    let file = begin_large(path, mebibytes)?;
    file.sync_all()?;
    close(file)?;
    Ok(start.elapsed())
}

/// Reads what `begin_large` wrote, and returns how long that took.
pub fn read_large(path: &Path, mebibytes: usize) -> Result<Duration> {
    let mut piece = vec![1; MIB];
    let start = Instant::now();
    let mut file = File::open(path)?;
    for number in 0..mebibytes as u64 {
        file.read_exact(&mut piece)?;
        ensure!(
            piece[..8] == number.to_le_bytes(),
            "{} has wrong bytes at {number} MiB",
            path.display()
        );
    }
    Ok(start.elapsed())
}

/// Reads a whole file and compares both its ends with what was put there.
pub fn get(path: &Path, expected: &[u8], buffer: &mut [u8]) -> Result<()> {
    File::open(path)?
        .read_exact(buffer)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let same = buffer.first_chunk::<64>() == expected.first_chunk()
        && buffer.last_chunk::<64>() == expected.last_chunk();
    ensure!(same, "{} has wrong bytes", path.display());
    Ok(())
}
