//! The daemon's side of the control socket: admits its own user and root, and nobody else.

use std::io::{self, BufReader, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use serde::Serialize;

use super::address::Address;
use super::protocol::{self, Greeting, Reply, Request};
use super::seats::{COMMANDS, WATCHERS};
use crate::failure::{Context, Failure, Result};
use crate::host::start_thread;

pub trait Service: Send + Sync + 'static {
    fn greeting(&self) -> Greeting;
    fn serve(&self, request: Request, client: &Client);
}

pub struct Client {
    reader: BufReader<UnixStream>,
    stream: Arc<UnixStream>,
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
        let received = protocol::receive(&mut self.reader);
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

/// Serves `address` until the process ends, each client on a thread of its own.
pub fn listen(address: Address, service: Arc<impl Service>) -> Result {
    let listener = address.listen().context(|| "cannot open the control socket")?;
    start_thread("control", move || accept(&listener, &service))
}

fn accept(listener: &UnixListener, service: &Arc<impl Service>) {
    for stream in listener.incoming() {
        if let Err(error) = stream.and_then(|stream| admit(stream, service)) {
            // Out of descriptors or threads, most likely; trying again at once would only spin.
            log::warn!("cannot take a control connection: {error}");
            thread::sleep(Duration::from_millis(100));
        }
    }
}

fn admit(stream: UnixStream, service: &Arc<impl Service>) -> io::Result<()> {
    let (theirs, ours) = (getsockopt(&stream, PeerCredentials)?.uid(), geteuid().as_raw());
    let seat = if theirs != ours && theirs != 0 {
        let whom = if ours == 0 { "root".to_owned() } else { format!("user {ours} and root") };
        Err(Failure::new(format_args!("permission denied: the daemon answers only {whom}")))
    } else {
        COMMANDS.take()
    };
    let seat = match seat {
        Ok(seat) => seat,
        Err(refusal) => {
            // One short line fits an empty socket, so a refusal costs no thread and no wait.
            let _ = protocol::send(&stream, &Reply::<()>::Failed(refusal));
            return Ok(());
        }
    };
    let mut client = Client { reader: BufReader::new(stream.try_clone()?), stream: stream.into() };
    let service = Arc::clone(service);
    thread::Builder::new().name("command".into()).spawn(move || {
        let mut _seat = seat;
        client.finish(Ok(service.greeting()));
        while let Some(request) = client.next_request() {
            if matches!(request, Request::Watch { .. }) {
                match WATCHERS.take() {
                    Ok(seat) => _seat = seat,
                    Err(refusal) => return client.finish(Err::<(), _>(refusal)),
                }
            }
            service.serve(request, &client);
        }
    })?;
    Ok(())
}
