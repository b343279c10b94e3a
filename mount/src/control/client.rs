//! A command's side of the control socket: finds the daemon for a path, and talks to it.

use std::ffi::OsString;
use std::fs;
use std::io::{self, BufReader, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{UnixCredentials, getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use serde::de::DeserializeOwned;

use super::address::Address;
use super::leftover::{is_dying, is_left_over};
use super::protocol::{self, Greeting, Phase, Reply, Request};
use crate::failure::{Context, Failure, Result, cause, fail};
use crate::host::mount_table::{Mount, MountTable};
use crate::host::paths;
use crate::meter::Meter;
use crate::output::show;

const GREETING_PATIENCE: Duration = Duration::from_secs(10);

/// What a path on the command line stands for.
pub enum Target {
    Daemon(Connection),
    /// A store for which no daemon answers.
    Store(PathBuf),
    /// A keelfs mount whose daemon is gone.
    DeadMount(Mount),
}

impl Target {
    /// `path` is a mount point, a path inside a mount, or a store.
    pub fn find(path: &Path) -> Result<Self> {
        let resolved = paths::resolve(path)?;
        let table = MountTable::read()?;
        let mount = table.containing(&resolved).filter(|mount| mount.fuse_owner().is_some());
        // A mount point is not looked at: its daemon may be stopped, and would never answer.
        if mount.is_none_or(|mount| mount.point != resolved) {
            if let Err(error) = fs::symlink_metadata(&resolved)
                && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
            {
                fail!("cannot find {}: {}", show(path), cause(&error));
            }
            if let Some(daemon) = Connection::to_store(&resolved)? {
                return Ok(Self::Daemon(daemon));
            }
            if paths::looks_like_store(&resolved) {
                return Ok(Self::Store(resolved));
            }
        }
        match mount {
            Some(mount) => Self::of_mount(mount),
            None => match fs::read_dir(&resolved) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    fail!("cannot open {}: {}", show(path), cause(&error))
                }
                _ => fail!("{} is neither in a keelfs mount nor a store", show(path)),
            },
        }
    }

    pub fn of_mount(mount: &Mount) -> Result<Self> {
        if let Some(daemon) = Connection::to_mount(mount)? {
            return Ok(Self::Daemon(daemon));
        }
        let point = show(&mount.point);
        if !mount.is_keelfs() && mount.kind != "fuse" {
            fail!("{point} is not a keelfs mount: its type is {}", mount.kind);
        }
        if is_left_over(mount) {
            return Ok(Self::DeadMount(mount.clone()));
        }
        fail!(
            "no keelfs daemon answers for {point}; if it runs in another container or network \
             namespace, run this command there"
        )
    }

    pub fn daemon(self) -> Result<Connection> {
        match self {
            Self::Daemon(daemon) => Ok(daemon),
            Self::Store(store) => fail!("{} is not mounted; `keelfs mount` it", show(store)),
            Self::DeadMount(mount) => fail!(
                "the daemon of {point} is gone; `keelfs mount {} {point}` brings it back",
                show(&mount.source),
                point = show(&mount.point),
            ),
        }
    }
}

pub struct Connection {
    reader: BufReader<UnixStream>,
    /// The path by which the daemon was found, for messages.
    place: PathBuf,
    pub peer: UnixCredentials,
    pub greeting: Greeting,
}

impl Connection {
    pub fn to(path: &Path) -> Result<Self> {
        Target::find(path)?.daemon()
    }

    pub fn to_store(store: &Path) -> Result<Option<Self>> {
        let Ok(folder) = fs::metadata(store) else { return Ok(None) };
        let daemons = Self::all(Address::of_store(&folder), folder.uid(), store)?;
        // A second mount listens for a moment, as recovering, before the store's lock refuses it.
        Ok(daemons.into_iter().min_by_key(|daemon| daemon.greeting.phase == Phase::Recovering))
    }

    fn to_mount(mount: &Mount) -> Result<Option<Self>> {
        let Some(owner) = mount.fuse_owner() else { return Ok(None) };
        let daemons = Self::all(Address::Mount(mount.device), owner, &mount.point)?;
        // The kernel gives the device number away while an unmounted daemon is still closing.
        let daemon =
            daemons.into_iter().find(|daemon| daemon.greeting.device == Some(mount.device));
        if let Some(daemon) = daemon.as_ref().filter(|it| it.greeting.is_to_guest) {
            let shown = super::guests::show_top(daemon.reader.get_ref(), &mount.point);
            shown.context(|| format!("cannot open {}", show(&mount.point)))?;
        }
        Ok(daemon)
    }

    /// Passes over listeners that are run by anyone but `owner`, this user or root.
    fn all(address: Address, owner: u32, place: &Path) -> Result<Vec<Self>> {
        let mut daemons = Vec::new();
        for stream in address.connections().context(|| "cannot read /proc/net/unix")? {
            let reaching = || format!("cannot reach the daemon of {}", show(place));
            let peer = getsockopt(&stream, PeerCredentials).context(reaching)?;
            if ![owner, geteuid().as_raw(), 0].contains(&peer.uid()) || is_dying(peer.pid()) {
                continue;
            }
            stream.set_read_timeout(Some(GREETING_PATIENCE)).context(reaching)?;
            let mut reader = BufReader::new(stream);
            match protocol::receive(&mut reader) {
                Ok(Reply::<Greeting>::Done(greeting)) => {
                    reader.get_ref().set_read_timeout(None).context(reaching)?;
                    daemons.push(Self { reader, place: place.to_owned(), peer, greeting });
                }
                Ok(Reply::Failed(refusal)) => fail!("{}: {refusal}", show(place)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    fail!("{}: pid {} does not answer; is it stopped?", reaching(), peer.pid())
                }
                // It was on its way out.
                _ => {}
            }
        }
        Ok(daemons)
    }

    /// Where a resolved path leads, from the top of the daemon's filesystem, if it leads into that.
    pub fn path_inside(&self, resolved: &Path) -> Option<PathBuf> {
        let table = MountTable::read().ok()?;
        let mount =
            table.containing(resolved).filter(|it| Some(it.device) == self.greeting.device)?;
        let inside = mount.path_inside(resolved)?;
        Some(inside.strip_prefix("/").unwrap_or(&inside).to_owned())
    }

    pub fn call<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.send(request)?;
        self.outcome()
    }

    /// A call that takes long, with its progress on the screen under `label`.
    pub fn follow<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        label: &'static str,
    ) -> Result<T> {
        self.send(request)?;
        let mut meter = Meter::new(label);
        loop {
            match self.reply()? {
                Reply::Progress(reading) => meter.update(reading),
                Reply::Done(value) => {
                    meter.finish();
                    return Ok(value);
                }
                _ => {}
            }
        }
    }

    pub fn send(&self, request: &Request) -> Result {
        protocol::send(self.reader.get_ref(), request).map_err(|error| self.lost(&error))
    }

    pub fn outcome<T: DeserializeOwned>(&mut self) -> Result<T> {
        loop {
            if let Reply::Done(value) = self.reply()? {
                return Ok(value);
            }
        }
    }

    /// The next reply. `Failed` comes as an error.
    pub fn reply<T: DeserializeOwned>(&mut self) -> Result<Reply<T>> {
        match protocol::receive(&mut self.reader) {
            Ok(Reply::Failed(failure)) => Err(failure),
            Ok(reply) => Ok(reply),
            Err(error) => Err(self.lost(&error)),
        }
    }

    fn lost(&self, error: &io::Error) -> Failure {
        let what = match error.kind() {
            ErrorKind::InvalidData => "is another version of keelfs; unmount and mount again",
            _ => "has ended; `keelfs status STORE` names its log",
        };
        Failure::new(format_args!("the daemon of {} {what}", show(&self.place)))
    }
}

/// The mount in which `resolved` lies, and its path from the top of that filesystem. `given` is how it was typed.
pub fn locate(given: &Path, resolved: &Path, remedy: &str) -> Result<(Mount, OsString)> {
    let table = MountTable::read()?;
    let mount = table.containing(resolved).filter(|mount| mount.fuse_owner().is_some());
    match mount.and_then(|mount| Some((mount, mount.path_inside(resolved)?))) {
        Some((mount, inside)) => Ok((mount.clone(), inside.into())),
        None => fail!("{} is not in a keelfs mount{remedy}", show(given)),
    }
}
