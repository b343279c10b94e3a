//! The daemon's side of the control socket: admits its own user and root, and on a shared mount
//! others as guests.

use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use keelfs_fs::engine::{Asker, Run};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use parking_lot::Mutex;
use serde::Serialize;

use super::address::Address;
use super::guests::{self, Reach};
use super::protocol::{self, Greeting, Reply, Request};
use super::seats::{COMMANDS, GUESTS, RUNS, WATCHERS};
use crate::failure::{Context, Failure, Result};
use crate::host::mount_table::Device;
use crate::host::start_thread;

/// It has room for any two paths.
const MOST_GUEST_REQUEST_BYTES: u64 = 1 << 20;

pub trait Service: Send + Sync + 'static {
    fn greeting(&self) -> Greeting;
    fn serve(&self, request: Request, client: &Client);
}

pub struct Client {
    reader: BufReader<UnixStream>,
    stream: Arc<UnixStream>,
    pub peer: UnixCredentials,
    pub asker: Asker,
    /// It is cleared away when the client goes.
    pub run: Mutex<Option<Run>>,
}

impl Client {
    /// Returns false if the client has gone.
    pub fn send(&self, reply: &Reply<impl Serialize>) -> bool {
        protocol::send(&self.stream, reply).is_ok()
    }

    pub fn finish(&self, outcome: Result<impl Serialize>) {
        self.send(&outcome.map_or_else(Reply::Failed, Reply::Done));
    }

    fn next_request(&mut self) -> Option<Request> {
        let most =
            if matches!(self.asker, Asker::Owner) { u64::MAX } else { MOST_GUEST_REQUEST_BYTES };
        let received = protocol::receive((&mut self.reader).take(most));
        if received.as_ref().is_err_and(|error| error.kind() == ErrorKind::InvalidData) {
            let remedy = "the daemon is an older keelfs than this one; unmount and mount again";
            self.finish(Err::<(), _>(Failure::new(remedy)));
        }
        received.ok()
    }

    pub fn stream(&self) -> &Arc<UnixStream> {
        &self.stream
    }
}

/// Serves `address` until the process ends, each client on a thread of its own. Those who can reach the
/// `shared` mount are admitted as guests.
pub fn listen(address: Address, shared: Option<Device>, service: Arc<impl Service>) -> Result {
    let listener = address.listen().context(|| "cannot open the control socket")?;
    start_thread("control", move || accept(&listener, shared, &service))
}

fn accept(listener: &UnixListener, shared: Option<Device>, service: &Arc<impl Service>) {
    for stream in listener.incoming() {
        if let Err(error) = stream.and_then(|stream| admit(stream, shared, service)) {
            // Out of descriptors or threads, most likely; trying again at once would only spin.
            log::warn!("cannot take a control connection: {error}");
            thread::sleep(Duration::from_millis(100));
        }
    }
}

fn denial(exception: &str) -> Failure {
    let whom = if geteuid().is_root() {
        "root".to_owned()
    } else {
        format!("user {} and root", geteuid())
    };
    Failure::new(format_args!("permission denied: the daemon answers only {whom}{exception}"))
}

fn admit(
    stream: UnixStream,
    shared: Option<Device>,
    service: &Arc<impl Service>,
) -> io::Result<()> {
    let peer = getsockopt(&stream, PeerCredentials)?;
    let (uid, gid) = (peer.uid(), peer.gid());
    let admitted = match shared.map(|_| guests::groups_of(&stream)) {
        _ if [0, geteuid().as_raw()].contains(&uid) => {
            COMMANDS.take().map(|seat| (seat, Asker::Owner))
        }
        Some(Ok(groups)) => GUESTS
            .take()
            .map(|seat| (seat, Asker::Guest { uid, gid, groups: [groups, vec![gid]].concat() })),
        _ => Err(denial("")),
    };
    let (seat, asker) = match admitted {
        Ok(admitted) => admitted,
        Err(refusal) => {
            // One short line fits an empty socket, so a refusal costs no thread and no wait.
            let _ = protocol::send(&stream, &Reply::<()>::Failed(refusal));
            return Ok(());
        }
    };
    let guest_of = shared.filter(|_| !matches!(asker, Asker::Owner));
    let (reader, run) = (BufReader::new(stream.try_clone()?), Mutex::default());
    let (mut client, service) =
        (Client { reader, stream: stream.into(), peer, asker, run }, Arc::clone(service));
    thread::Builder::new().name("command".into()).spawn(move || {
        let mut _seat = seat;
        client.finish(Ok(Greeting { is_to_guest: guest_of.is_some(), ..service.greeting() }));
        let reach = guest_of.map(|device| guests::look_at_top(&client.stream, device));
        while let Some(request) = client.next_request() {
            let allowed = match (reach, &request) {
                (Some(reach), _) => check_guest(reach, &request),
                (None, Request::Watch { .. }) => WATCHERS.take().map(|seat| _seat = seat),
                (None, Request::BeginRun { .. }) => RUNS.take().map(|seat| _seat = seat),
                (None, _) => Ok(()),
            };
            match allowed {
                Ok(()) => service.serve(request, &client),
                refusal => return client.finish(refusal),
            }
        }
    })?;
    Ok(())
}

fn check_guest(reach: Reach, request: &Request) -> Result {
    match reach {
        _ if !request.is_checked_change() && !matches!(request, Request::History(_)) => {
            Err(denial(", but for clone, run, history and undo"))
        }
        Reach::Nothing => Err(denial(", and those who can reach the mount's top folder")),
        Reach::ReadOnly if request.is_checked_change() => {
            Err(Failure::new("the mount is read-only"))
        }
        _ => Ok(()),
    }
}
