//! Real processes that make the system calls that a test sends them, one at a time.
//!
//! Each has a connection of its own to the test, so that a forked child can be led apart from its
//! parent, and outlive it.

mod kernel;
mod program;
mod protocol;

use std::io::BufReader;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Child, Command};
use std::sync::Mutex;

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Pid;

use crate::{folder, has_ended, wait_until};

pub use program::serve;
pub use protocol::{Access, Call, Data, Lock, Mode, PAGE, Reply, Slot, Then, Way};

/// Starts actors that work in one folder.
pub struct Stage {
    /// Where new actors connect, and the actor with no open file that they are forked from.
    entrance: Mutex<(UnixListener, Actor)>,
    program: Child,
}

pub struct Actor {
    pid: Pid,
    connection: BufReader<UnixStream>,
}

impl Stage {
    /// `program` is this crate's `actor`. Names in calls are relative to `place`.
    pub fn new(program: &str, place: &Path) -> Self {
        let socket = folder("stage").join("socket");
        let listener = UnixListener::bind(&socket).unwrap();
        let program = Command::new(program).arg(socket).arg(place).spawn().unwrap();
        let first = Actor::accept(&listener);
        Self { entrance: Mutex::new((listener, first)), program }
    }

    /// A new process with no open file.
    pub fn actor(&self) -> Actor {
        let (listener, first) = &mut *self.entrance.lock().unwrap();
        first.does(&Call::Fork);
        Actor::accept(listener)
    }

    /// A child of `parent`, with copies of its descriptors and mappings.
    pub fn fork(&self, parent: &mut Actor) -> Actor {
        let (listener, _) = &*self.entrance.lock().unwrap();
        parent.does(&Call::Fork);
        Actor::accept(listener)
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.program.kill().and_then(|()| self.program.wait()).expect("cannot end the first actor");
    }
}

impl Actor {
    fn accept(listener: &UnixListener) -> Self {
        let (stream, _) = listener.accept().unwrap();
        let pid = Pid::from_raw(getsockopt(&stream, PeerCredentials).unwrap().pid());
        Self { pid, connection: BufReader::new(stream) }
    }

    /// Starts a call without waiting for it, for an actor that is about to be killed.
    pub fn start(&mut self, call: &Call) {
        call.send(self.connection.get_mut()).expect("the actor has died");
    }

    #[track_caller]
    pub fn call(&mut self, call: &Call) -> Reply {
        self.start(call);
        match Reply::receive(&mut self.connection) {
            Ok(reply) => reply,
            Err(error) => panic!("the actor died in {call:?}: {error}"),
        }
    }

    /// Makes a call that must succeed.
    #[track_caller]
    pub fn does(&mut self, call: &Call) -> Reply {
        let reply = self.call(call);
        assert!(!matches!(reply, Reply::Failed(_)), "{call:?} gave {reply}");
        reply
    }

    /// Ends the process with no `close`, and waits until the kernel has closed its files.
    pub fn exit(mut self) {
        self.start(&Call::Exit);
        wait_until("the actor has exited", || has_ended(self.pid));
    }

    /// Sends a fatal signal, and waits until the kernel has closed the process's files.
    pub fn kill(self, signal: Signal) {
        Self::kill_together([self], signal);
    }

    /// Signals them all before it waits for any.
    pub fn kill_together<const N: usize>(actors: [Self; N], signal: Signal) {
        actors.iter().for_each(|actor| kill(actor.pid, signal).unwrap());
        wait_until("the actors have died", || actors.iter().all(|actor| has_ended(actor.pid)));
    }
}
