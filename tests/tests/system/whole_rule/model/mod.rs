//! The rule of whole files as a plain program, in which a file is a vector of bytes.
//!
//! Wherever the rule allows two outcomes the code asks [`Choices`], and a step yields both.

mod changing;
mod choices;
mod closing;
mod locks;
mod naming;
mod opening;
mod publishing;
mod reading;
mod state;

use std::collections::BTreeMap;
use std::mem;

use keelfs_tests::actor::{Access, Call, Mode, Slot};
use nix::errno::Errno;
use nix::sys::signal::Signal;

use super::arena::Kind;
use changing::Change;
use choices::Choices;
pub use state::{Bytes, Id};
use state::{Description, File, Held};

#[derive(Clone, Debug)]
pub enum Step {
    Call(Id, Call),
    /// A new process, with copies of what the given one holds.
    Start(Option<Id>),
    /// The process is killed by this signal, or else exits without closing.
    End(Id, Option<Signal>),
    Sync,
    /// Takes a snapshot and reads all its files.
    Snapshot,
    /// A process that holds nothing reads all files.
    Survey,
    /// `kill -9` of the daemon and of all processes, a new mount, and a survey.
    Crash,
}

pub enum Expected {
    Done,
    Failure(Errno),
    SomeFailure,
    Bytes(Vec<u8>),
    /// These bytes. Where a file has shrunk, the kernel may go on with zeros in place of SIGBUS.
    Mapped(Vec<u8>),
    /// Any bytes, or an error.
    Unspecified,
    Status {
        file: Id,
        size: Option<usize>,
    },
    Names(Vec<String>),
    Tree(BTreeMap<String, Bytes>),
}

/// `Err` is a call's failure, so that `?` can end the call.
type Outcome<T = Expected> = Result<T, Expected>;

/// What the generator may know of a descriptor or mapping.
pub struct Holding {
    pub slot: Slot,
    pub mode: Mode,
    pub mapped: Option<usize>,
    pub size: Option<usize>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Model {
    kind: Kind,
    now: Id,
    names: BTreeMap<String, Id>,
    files: BTreeMap<Id, File>,
    descriptions: BTreeMap<Id, Description>,
    processes: BTreeMap<Id, BTreeMap<Slot, Held>>,
    choices: Choices,
}

impl Model {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            now: 0,
            names: BTreeMap::new(),
            files: BTreeMap::new(),
            descriptions: BTreeMap::new(),
            processes: BTreeMap::new(),
            choices: Choices::default(),
        }
    }

    /// Each result that the rule allows for `step`, with the state that goes with it.
    pub fn outcomes(&self, step: &Step) -> Vec<(Expected, Self)> {
        let mut outcomes = Vec::new();
        let mut next = Some(Choices::default());
        while let Some(choices) = next {
            let mut model = Self { choices, now: self.now + 1, ..self.clone() };
            let (Ok(expected) | Err(expected)) = model.take(step);
            model.settle();
            next = mem::take(&mut model.choices).next_run();
            outcomes.push((expected, model));
        }
        outcomes
    }

    /// Notes a file's `st_ino`. False if it had another, or another file has this one.
    pub fn accepts_number(&mut self, file: Id, number: u64) -> bool {
        let taken =
            self.files.iter().any(|(&id, other)| id != file && other.number == Some(number));
        !taken && *self.file(file).number.get_or_insert(number) == number
    }

    /// Whether `step` may see something a moment late: a store that no `msync` has waited for or,
    /// through an `O_RDWR` descriptor, the effect of another descriptor's last close.
    pub fn may_lag(&self, step: &Step) -> bool {
        match step {
            Step::Survey => self.files.values().any(|file| file.has_late_store),
            Step::Call(
                process,
                Call::Read { slot, .. } | Call::Fstat { slot } | Call::Load { slot },
            ) => {
                let description = &self.descriptions[&self.processes[process][slot].description];
                self.files[&description.file].has_late_store
                    || description.mode.access() == Access::Both && description.outlived_another
            }
            _ => false,
        }
    }

    /// States differ chiefly in this, and it is far quicker to compare than their bytes.
    pub fn sharing_of_pages(&self) -> Vec<Id> {
        self.descriptions.values().map(|open| open.pages).collect()
    }

    pub fn processes(&self) -> Vec<Id> {
        self.processes.keys().copied().collect()
    }

    pub fn holdings(&self, process: Id) -> Vec<Holding> {
        let holding = |(&slot, held): (&Slot, &Held)| Holding {
            slot,
            mode: self.descriptions[&held.description].mode,
            mapped: held.mapped,
            size: self.seen_by(held.description).map(|bytes| bytes.len()),
        };
        self.processes[&process].iter().map(holding).collect()
    }

    fn take(&mut self, step: &Step) -> Outcome {
        match *step {
            Step::Call(process, ref call) => return self.call(process, call),
            Step::Start(parent) => {
                let copies = parent.map(|parent| self.processes[&parent].clone());
                self.processes.insert(self.now, copies.unwrap_or_default());
            }
            Step::End(process, signal) => self.end_process(process, signal.is_some()),
            Step::Sync => self.files.values_mut().for_each(File::publish),
            Step::Snapshot => return Ok(self.published_tree()),
            Step::Survey => return Ok(self.visible_tree()),
            Step::Crash => return Ok(self.crash()),
        }
        Ok(Expected::Done)
    }

    fn call(&mut self, process: Id, call: &Call) -> Outcome {
        let slots = self.processes[&process].clone();
        let id = |slot: Slot| slots[&slot].description;
        match *call {
            Call::Open { slot, ref name, mode } => {
                self.open(process, name, mode)?;
                self.hold(process, slot, self.now, None);
            }
            Call::Dup { slot, into } => self.hold(process, into, id(slot), None),
            Call::Map { slot, into, length } => {
                require(self.description(id(slot)).mode.reads(), Errno::EACCES)?;
                self.hold(process, into, id(slot), Some(length));
                self.description(id(slot)).was_mapped = true;
            }
            Call::Close { slot } => self.close(process, slot)?,
            Call::Read { slot, offset, length, .. } => return self.read(id(slot), offset, length),
            Call::Load { slot } => return Ok(self.load(slots[&slot])),
            Call::Fstat { slot } => return Ok(self.fstat(process, id(slot))),
            Call::Pwrite { slot, offset, data } | Call::Submit { slot, offset, data } => {
                self.change(process, id(slot), &Change::Write(offset, data.bytes()))?;
            }
            Call::Append { slot, data } => {
                self.change(process, id(slot), &Change::Append(data.bytes()))?;
            }
            Call::Ftruncate { slot, length } => {
                require(self.description(id(slot)).mode.writes(), Errno::EINVAL)?;
                self.change(process, id(slot), &Change::Resize(length))?;
            }
            Call::Store { slot, offset, data, then } => {
                self.store(process, slot, offset, &data.bytes(), then)?;
            }
            Call::Fsync { slot } => self.fsync(process, id(slot))?,
            Call::Flock { slot, lock, .. } => self.flock(id(slot), lock)?,
            Call::Fcntl { slot, lock, start, length, .. } => {
                self.lock_bytes(process, id(slot), lock, start..start + length)?;
            }
            Call::Stat { ref name } => return self.stat(process, name),
            Call::Truncate { ref name, length } => {
                let file = self.look_up(process, name)?;
                self.change_in_place(file, None, &Change::Resize(length));
            }
            Call::Rename { ref from, ref to } => self.rename(process, from, to)?,
            Call::Link { ref from, ref to } => self.link(process, from, to)?,
            Call::Unlink { ref name } => {
                self.look_up(process, name)?;
                self.names.remove(name);
            }
            Call::List => return Ok(self.list()),
            Call::Fork | Call::Exit => unreachable!("these are steps of their own"),
        }
        Ok(Expected::Done)
    }

    fn hold(&mut self, process: Id, slot: Slot, description: Id, mapped: Option<usize>) {
        self.processes.get_mut(&process).unwrap().insert(slot, Held { description, mapped });
    }

    fn file(&mut self, id: Id) -> &mut File {
        self.files.get_mut(&id).unwrap()
    }

    fn description(&mut self, id: Id) -> &mut Description {
        self.descriptions.get_mut(&id).unwrap()
    }

    fn rewrite(&mut self, id: Id) -> &mut state::Rewrite {
        self.description(id).rewrite.as_mut().unwrap()
    }

    /// The descriptions of a file that pass `test`, oldest first.
    fn open_on(&self, file: Id, test: impl Fn(&Description) -> bool) -> Vec<Id> {
        let found = self.descriptions.iter().filter(|(_, open)| open.file == file && test(open));
        found.map(|(&id, _)| id).collect()
    }
}

fn require(condition: bool, otherwise: Errno) -> Outcome<()> {
    if condition { Ok(()) } else { Err(Expected::Failure(otherwise)) }
}
