//! `keelfs demo`: crashes, damages and deletes a temporary store, and reports what it then finds there.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;

use keelfs_fs::engine::{self, Address, Moment, Options, Restoration};

use crate::control::client::Connection;
use crate::control::protocol::Request;
use crate::failure::{Context, Exit, Failure, Result, cause, fail};
use crate::host::kernel_mount;
use crate::output::{print, show, size, table};

const FILE_BYTES: usize = 2 << 20;

pub fn run() -> Result {
    let folder = tempfile::Builder::new().prefix("keelfs-demo-").tempdir();
    let folder = folder.context(|| "cannot make a temporary folder")?;
    let (store, files) = (folder.path().join("store"), folder.path().join("files"));
    let [closed, old, new, unfinished, rotten] =
        ["closed", "old", "new", "unfinished", "rotten"].map(contents);

    let mut daemon = Daemon::start(&store, &files, &[])?;
    print(format_args!("1. Mounted a new store on {}.", show(&files)))?;
    for (name, bytes) in [("closed", &closed), ("overwritten", &old), ("rotten", &rotten)] {
        write(&files.join(name), bytes)?;
    }
    print("2. Wrote three files with plain open, write and close. No fsync, no rename.")?;
    let still_open = [
        write(&files.join("overwritten"), &new[..FILE_BYTES / 2])?,
        write(&files.join("unfinished"), &unfinished[..FILE_BYTES / 2])?,
    ];
    print("3. Wrote half of a new version of one of them, and half of a fourth file.")?;
    daemon.kill();
    drop(still_open);
    print(format_args!("4. Killed the daemon (pid {}) with SIGKILL.", daemon.process.id()))?;
    let damaged =
        flip_a_byte(&store.join("data"), &rotten).context(|| "cannot damage the store")?;
    let damaged = damaged.strip_prefix(folder.path()).unwrap_or(&damaged);
    print(format_args!("5. Flipped one byte of \"rotten\", in {}.", show(damaged)))?;
    let replica =
        format!("file://{}", folder.path().join("replica").to_string_lossy().replace('%', "%25"));
    let recovered = Daemon::start(&store, &files, &["--replica", &replica])?;
    print("6. Mounted again, now with a replica in another folder, and read each file:\n")?;
    let promises = [
        ("closed", "whole", Some(&closed)),
        ("overwritten", "its old version", Some(&old)),
        ("unfinished", "absent", None),
        ("rotten", "dropped, never wrong", None),
    ];
    compare(&files, &promises)?;

    Connection::to(&files)?.call::<()>(&Request::SyncReplica)?;
    drop(recovered);
    fs::remove_dir_all(&store).context(|| "cannot delete the store")?;
    print("\n7. Killed the daemon again, and deleted the store.")?;
    let from = Address::parse(&replica).map_err(Failure::new)?;
    engine::restore(
        &store,
        &Restoration { from, when: Moment::Newest.into(), takes_over: true, is_lazy: false },
        &Options::default(),
    )?;
    let _restored = Daemon::start(&store, &files, &[])?;
    print("8. Restored it from the replica, mounted it, and read each file:\n")?;
    compare(&files, &promises)?;
    print("\nEvery file is as promised.")
}

/// Each promise is a file's name, the promise in words, and the bytes that it is to have if any.
fn compare(files: &Path, promises: &[(&str, &str, Option<&Vec<u8>>)]) -> Result {
    let mut rows = vec![["FILE", "PROMISED", "FOUND"].map(String::from)];
    let mut kept = true;
    for &(name, promise, expected) in promises {
        let (as_promised, found) = judge(fs::read(files.join(name)), expected);
        kept &= as_promised;
        rows.push([name.to_owned(), promise.to_owned(), found]);
    }
    print(table(&rows))?;
    let broken = Failure::new("the promise was not kept; please report this output");
    if kept { Ok(()) } else { Err(broken.with_exit(Exit::Damaged)) }
}

fn contents(label: &str) -> Vec<u8> {
    let lines = (0..).flat_map(|number| format!("{label}, line {number}\n").into_bytes());
    lines.take(FILE_BYTES).collect()
}

fn write(path: &Path, bytes: &[u8]) -> Result<File> {
    let written = File::create(path).and_then(|mut file| file.write_all(bytes).map(|()| file));
    written.context(|| format!("cannot write {}", show(path)))
}

fn judge(read: io::Result<Vec<u8>>, expected: Option<&Vec<u8>>) -> (bool, String) {
    match read {
        Ok(bytes) if Some(&bytes) == expected => {
            (true, format!("{}, every byte as it was closed", size(bytes.len() as u64)))
        }
        Ok(bytes) => (false, format!("{} that should not be there", size(bytes.len() as u64))),
        Err(error) => (expected.is_none() && error.kind() == ErrorKind::NotFound, cause(&error)),
    }
}

/// Finds the start of `contents` in a data file, and returns that file.
fn flip_a_byte(folder: &Path, contents: &[u8]) -> io::Result<PathBuf> {
    let start = &contents[..64];
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            match flip_a_byte(&path, contents) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                found => return found,
            }
        }
        if let Some(at) = fs::read(&path)?.windows(start.len()).position(|bytes| bytes == start) {
            File::options().write(true).open(&path)?.write_all_at(&[!start[0]], at as u64)?;
            return Ok(path);
        }
    }
    Err(ErrorKind::NotFound.into())
}

/// A daemon in the foreground, so that Ctrl-C reaches it and it leaves no log behind.
struct Daemon {
    process: Child,
    mount_point: PathBuf,
}

impl Daemon {
    fn start(store: &Path, mount_point: &Path, flags: &[&str]) -> Result<Self> {
        let starting = || "cannot start the daemon";
        let mut command = Command::new(std::env::current_exe().context(starting)?);
        command.args(["mount", "--foreground"]).args(flags).arg(store).arg(mount_point);
        command.env_remove("KEELFS_LOG").stderr(Stdio::piped());
        let mut process = command.spawn().context(starting)?;
        let mut log = BufReader::new(process.stderr.take().expect("it was piped")).lines();
        let daemon = Self { process, mount_point: mount_point.to_owned() };
        let mut last_line = String::from("the daemon ended without a word");
        while let Some(Ok(line)) = log.next() {
            if line.contains(" is serving ") {
                thread::spawn(|| log.count());
                return Ok(daemon);
            }
            last_line = line;
        }
        fail!("{}", last_line.trim_start_matches("keelfs: "))
    }

    fn kill(&mut self) {
        // Neither call fails for a child of this process, whether or not it has ended.
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        // It fails where the mount never came about or is cleared already.
        let _ = kernel_mount::detach(&self.mount_point);
    }
}
