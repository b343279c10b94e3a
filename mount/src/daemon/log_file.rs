//! The daemon's log: where it lives, and how it stays small.
//!
//! It is never in the store, which a read-only mount must not change, which may be the very disk
//! that is failing, and which must hold no name in the clear if it is encrypted.

use std::env;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::geteuid;
use parking_lot::Mutex;

use crate::failure::{Context, Result};
use crate::output::{inert, note, show};

const LIMIT_BYTES: u64 = 4 << 20;

static SINK: Mutex<Sink> = Mutex::new(Sink::Held(Vec::new()));

enum Sink {
    /// Until the store is open, so that a refused mount leaves no file behind. Warnings, such as
    /// of dropped files, go to the terminal as well.
    Held(Vec<u8>),
    /// With the number of lines that it has had no room for since the last that it took.
    StandardError(u64),
    File(File),
}

/// Starts the logger. Without `to_standard_error`, lines are held until a file is opened.
pub fn start(to_standard_error: bool) {
    if to_standard_error {
        *SINK.lock() = Sink::StandardError(0);
    }
    // fuser warns of each request that a filesystem leaves to the kernel.
    let filter = env_logger::Env::new().filter_or("KEELFS_LOG", "info,fuser=error");
    env_logger::Builder::from_env(filter)
        .format(|line, record| {
            let (level, message) = (record.level(), inert(&record.args().to_string()));
            if level <= log::Level::Warn && matches!(*SINK.lock(), Sink::Held(_)) {
                note(&message);
            }
            let now = humantime::format_rfc3339_millis(SystemTime::now());
            writeln!(line, "{now} {level:5} {message}")
        })
        .target(env_logger::Target::Pipe(Box::new(ToSink)))
        .init();
}

pub fn open(path: &Path) -> Result<File> {
    let mut options = File::options();
    options.read(true).append(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options.open(path).context(|| format!("cannot open the log file {}", show(path)))
}

/// Sends the held lines, and all later ones, to `file`.
pub fn write_to(file: File) {
    let mut sink = SINK.lock();
    if let Sink::Held(lines) = &*sink {
        // A full disk must not stop a mount, which may be the way to free it.
        let _ = append(&file, lines, LIMIT_BYTES);
    }
    *sink = Sink::File(file);
}

/// Logs to the first usual place that can be written, and returns it.
pub fn write_to_usual_place(store: &Path, mount_point: &Path, encrypted: bool) -> Option<PathBuf> {
    let mut folders = folders(encrypted).into_iter();
    let found = folders.find_map(|folder| {
        let folder = crate::host::paths::resolve(&folder).ok()?;
        if folder.starts_with(store) || folder.starts_with(mount_point) {
            return None;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
        let path = is_ours(&folder).then(|| folder.join(file_name(store)))?;
        write_to(open(&path).ok()?);
        Some(path)
    });
    if found.is_none() {
        note("warning: found no place for the daemon's log; name one with --log-file");
    }
    found
}

/// The log that this user's last daemon of `store` left in a usual place.
pub fn left_behind(store: &Path) -> Option<PathBuf> {
    let folders = [false, true].into_iter().flat_map(folders).filter(|folder| is_ours(folder));
    let paths = folders.map(|folder| folder.join(file_name(store)));
    paths.filter_map(|path| Some((fs::metadata(&path).ok()?.mtime(), path))).max().map(|it| it.1)
}

/// The log names files, so that of an encrypted store stays in memory-backed folders.
fn folders(encrypted: bool) -> Vec<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let for_root = |path: &str| geteuid().is_root().then(|| PathBuf::from(path));
    let (parents, shared) = if encrypted {
        (vec![variable("XDG_RUNTIME_DIR"), for_root("/run")], "/dev/shm")
    } else {
        let in_home = variable("HOME").map(|home| home.join(".local/state"));
        (vec![variable("XDG_STATE_HOME"), for_root("/var/log"), in_home], "/tmp")
    };
    // Under sudo the variables may still name the caller's folders.
    let may_use = |parent: &PathBuf| {
        !geteuid().is_root() || parent.ancestors().find(|it| it.exists()).is_some_and(is_ours)
    };
    let usual = parents.into_iter().flatten().filter(may_use).map(|parent| parent.join("keelfs"));
    usual.chain([Path::new(shared).join(format!("keelfs-{}", geteuid()))]).collect()
}

fn is_ours(folder: &Path) -> bool {
    fs::symlink_metadata(folder).is_ok_and(|it| it.is_dir() && it.uid() == geteuid().as_raw())
}

/// The store's own name for people, and a hash of its path to keep two of one name apart.
fn file_name(store: &Path) -> String {
    let name = store.file_name().unwrap_or_default().to_string_lossy();
    let plain = |character: char| if character.is_ascii_alphanumeric() { character } else { '_' };
    let name: String = name.chars().take(64).map(plain).collect();
    let hash = siphasher::sip::SipHasher13::new().hash(store.as_os_str().as_bytes());
    format!("{name}-{hash:016x}.log")
}

/// Past `limit_bytes` the older half goes. The file is cut in place, because a rename would go by
/// a path, and a path may come to lead through the daemon's own mount.
fn append(mut file: &File, lines: &[u8], limit_bytes: u64) -> io::Result<()> {
    file.write_all(lines)?;
    let length = file.metadata()?.len();
    if length > limit_bytes {
        let mut newer = vec![0; (limit_bytes / 2) as usize];
        file.read_exact_at(&mut newer, length - limit_bytes / 2)?;
        let first_whole = newer.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        file.set_len(0)?;
        file.write_all(&newer[first_whole..])?;
    }
    Ok(())
}

/// Drops a line that would have to wait, so that a reader who has stopped cannot stop the mount.
fn write_if_room(mut to: impl Write + AsFd, line: &[u8], dropped: &mut u64) -> io::Result<()> {
    let notice = (*dropped > 0).then(|| format!("({dropped} lines of the log found no room)\n"));
    // A pipe that has any room takes this much at once.
    for part in [notice.unwrap_or_default().as_bytes(), line].concat().chunks(libc::PIPE_BUF) {
        if poll(&mut [PollFd::new(to.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO)? == 0 {
            *dropped += 1;
            return Ok(());
        }
        to.write_all(part)?;
    }
    *dropped = 0;
    Ok(())
}

struct ToSink;

impl Write for ToSink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match &mut *SINK.lock() {
            Sink::Held(lines) if lines.len() as u64 >= LIMIT_BYTES => {}
            Sink::Held(lines) => lines.extend_from_slice(line),
            Sink::StandardError(dropped) => write_if_room(io::stderr(), line, dropped)?,
            Sink::File(file) => append(file, line, LIMIT_BYTES)?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_stays_within_its_limit_and_keeps_the_newest_whole_lines() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let file = open(&path).unwrap();
        for number in 0..1000 {
            append(&file, format!("line {number}\n").as_bytes(), 500).unwrap();
            assert!(file.metadata().unwrap().len() <= 500);
        }
        let text = fs::read_to_string(path).unwrap();
        let first = 1000 - text.lines().count();
        assert!(first < 980);
        assert!(text.lines().eq((first..1000).map(|number| format!("line {number}"))));
    }

    #[test]
    fn stores_of_one_name_have_logs_of_their_own() {
        assert_ne!(file_name(Path::new("/a/my store")), file_name(Path::new("/b/my store")));
    }

    #[test]
    fn a_full_pipe_costs_lines_and_no_wait_and_is_told_how_many() {
        let ((mut reader, writer), mut dropped) = (io::pipe().unwrap(), 0);
        let mut written = 0;
        while dropped < 3 {
            write_if_room(&writer, b"a line\n", &mut dropped).unwrap();
            written += usize::from(dropped == 0);
        }
        io::Read::read_exact(&mut reader, &mut vec![0; 7 * written]).unwrap();
        write_if_room(&writer, b"the last\n", &mut dropped).unwrap();
        drop(writer);
        let rest = io::read_to_string(reader).unwrap();
        assert_eq!((&*rest, dropped), ("(3 lines of the log found no room)\nthe last\n", 0));
    }
}
