//! Writes files in a mount and makes claims about them, without printing megabytes on a failure.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;

use crate::content::{errno, files_under, flip, locate, names};
use crate::store::TestStore;

/// Closes a file and returns the verdict, which dropping it would throw away.
pub fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// Plain open, write and close, each of them checked.
pub fn put(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes.as_ref())?;
    close(file)
}

impl TestStore {
    /// Writes a file from empty and closes it.
    #[track_caller]
    pub fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        close(self.begin(name, bytes)).unwrap();
    }

    /// Writes a file from empty and leaves it open.
    #[track_caller]
    pub fn begin(&self, name: &str, bytes: impl AsRef<[u8]>) -> File {
        let mut file = File::create(self.at(name)).unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file
    }

    /// Opens an existing file for reading and writing in place.
    #[track_caller]
    pub fn edit(&self, name: &str) -> File {
        File::options().read(true).write(true).open(self.at(name)).unwrap()
    }

    /// Asserts that a file has exactly these bytes.
    #[track_caller]
    pub fn holds(&self, name: &str, expected: impl AsRef<[u8]>) {
        let expected = expected.as_ref();
        let found = fs::read(self.at(name));
        assert!(found.is_ok(), "cannot read {name}: {found:?}");
        let found = found.unwrap();
        if found != expected {
            let same = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
            let rest = |bytes: &[u8]| {
                format!("{} bytes, \"{}\"", bytes.len(), {
                    bytes[same..bytes.len().min(same + 24)].escape_ascii()
                })
            };
            panic!("{name} differs from byte {same}: {} for {}", rest(&found), rest(expected));
        }
    }

    /// Asserts that a name can neither be looked up nor be found in its folder's listing.
    #[track_caller]
    pub fn lacks(&self, name: &str) {
        let path = self.at(name);
        let found = fs::symlink_metadata(&path).map(|metadata| metadata.len());
        assert!(found.is_err(), "{name} exists, with a size of {found:?}");
        assert_eq!(errno(found), Errno::ENOENT, "looking up {name}");
        let last = path.file_name().unwrap().to_string_lossy().into_owned();
        assert!(!names(path.parent().unwrap()).contains(&last), "{name} is still listed");
    }

    /// Makes all that is already in the log durable and publishes no other draft, by syncing a
    /// file named `barrier`. After it, what a crash loses was really never published.
    #[track_caller]
    pub fn barrier(&self) {
        self.begin("barrier", "barrier").sync_all().unwrap();
    }

    /// Flips a bit where the data files hold the start of `bytes`.
    #[track_caller]
    pub fn rot(&self, bytes: &[u8]) {
        let (file, offset) =
            locate(self.path.join("data"), bytes).expect("no data file has the bytes");
        flip(file, offset);
    }

    /// The bytes that the store's files, or one of its folders, take on the host's disk.
    pub fn disk_use(&self, folder: &str) -> u64 {
        let files = files_under(self.path.join(folder));
        files.iter().filter_map(|path| path.metadata().ok()).map(|file| file.blocks() * 512).sum()
    }
}
