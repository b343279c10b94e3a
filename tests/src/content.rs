//! Makes bytes that can be told apart, and finds, damages and compares them on disk.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

/// `length` bytes that depend only on `seed`.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The same, of a kind that compression shrinks to under half.
pub fn prose(seed: u64, length: usize) -> Vec<u8> {
    noise(seed, length).into_iter().map(|byte| b"keel fs\n"[usize::from(byte % 8)]).collect()
}

/// The errno of a call that must fail.
#[track_caller]
pub fn errno<T>(result: io::Result<T>) -> Errno {
    let Err(error) = result else { panic!("the call succeeded") };
    Errno::from_raw(error.raw_os_error().unwrap_or_else(|| panic!("no errno in {error}")))
}

/// The names in a folder, sorted.
#[track_caller]
pub fn names(folder: impl AsRef<Path>) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned())
        .collect();
    names.sort();
    names
}

/// Every regular file below a folder, sorted. What vanishes during the walk is left out.
pub fn files_under(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut files = Vec::new();
    let entries = match fs::read_dir(&folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return files,
        entries => entries.unwrap(),
    };
    for entry in entries {
        let entry = entry.unwrap();
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => files.extend(files_under(entry.path())),
            Ok(kind) if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}

/// A hash of each file below a folder, by relative path.
pub fn fingerprint(folder: impl AsRef<Path>) -> BTreeMap<PathBuf, u64> {
    let hash = |path: PathBuf| {
        let mut hasher = DefaultHasher::new();
        hasher.write(&fs::read(&path).unwrap());
        (path.strip_prefix(&folder).unwrap().to_owned(), hasher.finish())
    };
    files_under(&folder).into_iter().map(hash).collect()
}

/// A file below `folder` that holds the first 32 of `bytes`, and their offset in it.
pub fn locate(folder: impl AsRef<Path>, bytes: &[u8]) -> Option<(PathBuf, u64)> {
    let wanted = &bytes[..bytes.len().min(32)];
    files_under(folder).into_iter().find_map(|path| {
        let content = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
            content => content.unwrap(),
        };
        let offset = memchr::memmem::find(&content, wanted)?;
        Some((path, offset as u64))
    })
}

/// Flips one bit of a file, as rot would. A second flip undoes the first.
pub fn flip(path: impl AsRef<Path>, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
    file.sync_data().unwrap();
}
