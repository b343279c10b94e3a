//! One turn of each kind of process that writes or reads whole versions.

use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use keelfs_tests::actor::{Actor, Call, Data, Reply, Then, Way};
use libc::{ENOENT, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};
use nix::sys::signal::Signal;

use super::ledger::{Company, HEAD, Ledger, Look};
use crate::whole_rule::arena::{CLOSE, Kind};

/// One process's turn at a name.
pub struct Turn<'a> {
    pub kind: Kind,
    pub write_only: bool,
    pub ledger: &'a Ledger,
    pub lengths: fn(&mut Rng) -> usize,
    pub rng: &'a mut Rng,
}

impl Turn<'_> {
    pub fn rewrite(mut self, actor: &mut Actor) {
        let data = self.new_version();
        for call in self.script(data) {
            actor.does(&call);
        }
        self.ledger.closing(data);
        actor.does(&CLOSE);
        self.ledger.closed(data);
    }

    /// Kills a writer some moment after it was told to make its calls, or the first few. Only one in
    /// four is told to close.
    pub fn rewrite_and_die(mut self, mut actor: Actor) {
        let data = self.new_version();
        let mut script = self.script(data);
        if self.rng.u32(..4) == 0 {
            script.push(CLOSE);
            self.ledger.closing(data);
        } else {
            script.truncate(self.rng.usize(1..=script.len()));
        }
        script.iter().for_each(|call| actor.start(call));
        let most = 1 << self.rng.u32(4..13);
        thread::sleep(Duration::from_micros(self.rng.u64(..most)));
        actor.kill(if self.rng.bool() { Signal::SIGKILL } else { Signal::SIGTERM });
    }

    pub fn rename_into_place(mut self, actor: &mut Actor) {
        let data = self.new_version();
        let from = format!("temporary-{}", data.seed);
        let access = if self.rng.bool() { O_WRONLY } else { O_RDWR };
        actor.does(&Call::open(0, &from, access | O_CREAT | O_EXCL));
        actor.does(&Call::Pwrite { slot: 0, offset: 0, data });
        actor.does(&CLOSE);
        self.ledger.closing(data);
        actor.does(&Call::Rename { from, to: self.ledger.name.clone() });
        self.ledger.closed(data);
    }

    pub fn remove(self, actor: &mut Actor) {
        self.look(actor, &Call::Unlink { name: self.ledger.name.clone() });
        thread::sleep(Duration::from_micros(self.rng.u64(..10_000)));
    }

    /// Looks at the name, and reads it twice in any two ways.
    pub fn read(mut self, actor: &mut Actor) {
        let (ledger, name) = (self.ledger, &self.ledger.name);
        if let Some((look, reply)) = self.look(actor, &Call::Stat { name: name.clone() }) {
            let size = self.size_in(reply);
            let verdict = ledger.judge_size(look, size);
            verdict.unwrap_or_else(|why| panic!("stat of {name} gave {size} bytes, but {why}"));
        }
        let Some((look, _)) = self.look(actor, &Call::open(0, name, O_RDONLY)) else { return };
        let size = self.size_in(actor.does(&Call::Fstat { slot: 0 }));
        let (way, bytes) = self.read_somehow(actor, size);
        let verdict = ledger.judge_bytes(look, &bytes);
        verdict
            .unwrap_or_else(|why| panic!("{way} of {name} gave {} bytes, but {why}", bytes.len()));
        assert_eq!(size, bytes.len(), "fstat and {way} of {name} disagree");

        thread::sleep(Duration::from_micros(self.rng.u64(..2000)));
        let (way, again) = self.read_somehow(actor, size);
        assert!(again == bytes, "{way} of {name} gave {} other bytes after {size}", again.len());
        assert_eq!(self.size_in(actor.does(&Call::Fstat { slot: 0 })), size, "fstat of {name}");
        actor.does(&CLOSE);
    }

    fn new_version(&mut self) -> Data {
        let empty = self.ledger.company == Company::Emptiers && self.rng.u32(..4) == 0;
        self.ledger.opening(if empty { 0 } else { (self.lengths)(self.rng).max(HEAD) })
    }

    /// The calls that write a version, in any mode that makes them a rewrite, up to the `close`.
    fn script(&mut self, data: Data) -> Vec<Call> {
        let may_create = self.ledger.company == Company::Removers;
        let may_read = self.kind == Kind::Cache || (self.kind != Kind::NewBucket && !may_create);
        let access =
            if may_read && !self.write_only && self.rng.bool() { O_RDWR } else { O_WRONLY };
        let create = if may_create || self.rng.bool() { O_CREAT } else { 0 };
        let mut script = vec![Call::open(0, &self.ledger.name, access | create | O_TRUNC)];
        let length = data.length;
        if access == O_RDWR && length > 0 && self.rng.bool() {
            script.push(Call::Ftruncate { slot: 0, length });
            script.push(Call::Map { slot: 0, into: 1, length });
            script.push(Call::Store { slot: 1, offset: 0, data, then: Then::Munmap });
        } else if length > 0 {
            let cut = self.rng.usize(1..length);
            let mut parts =
                [Data { length: cut, ..data }, Data { skip: cut, length: length - cut, ..data }];
            self.rng.shuffle(&mut parts);
            script.extend(parts.map(|data| Call::Pwrite { slot: 0, offset: data.skip, data }));
        }
        script
    }

    /// Makes a call by name, which may fail only where someone removes the name.
    fn look(&self, actor: &mut Actor, call: &Call) -> Option<(Look, Reply)> {
        let start = Instant::now();
        match actor.call(call) {
            Reply::Failed(ENOENT) if self.ledger.company == Company::Removers => None,
            reply @ Reply::Failed(_) => panic!("{call:?} gave {reply}"),
            reply => Some((Look { start, end: Instant::now() }, reply)),
        }
    }

    fn size_in(&self, reply: Reply) -> usize {
        let Reply::Status { number, size } = reply else { panic!("{reply} is no status") };
        self.ledger
            .judge_number(number)
            .unwrap_or_else(|why| panic!("{}: {why}", self.ledger.name));
        size
    }

    /// A mapping that would give SIGBUS comes back short.
    fn read_somehow(&mut self, actor: &mut Actor, size: usize) -> (String, Vec<u8>) {
        let call = if size > 0 && self.rng.u32(..4) == 0 {
            actor.does(&Call::Map { slot: 0, into: 1, length: size });
            Call::Load { slot: 1 }
        } else {
            let way = [Way::Pread, Way::Sendfile, Way::Splice][self.rng.usize(..3)];
            Call::Read { slot: 0, way, offset: 0, length: size + 30_000 }
        };
        let Reply::Bytes(bytes) = actor.does(&call) else { panic!("{call:?} gave no bytes") };
        if let Call::Load { slot } = call {
            actor.does(&Call::Close { slot });
        }
        (format!("{call:?}"), bytes)
    }
}
