//! Holds every state that the rule allows after what has been seen, and refuses what none explains.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use keelfs_tests::actor::{Reply, Slot};

use super::arena::Kind;
use super::model::{Expected, Holding, Id, Model, Step};

/// What came of a step.
pub enum Seen {
    Reply(Reply),
    Tree(BTreeMap<String, Vec<u8>>),
}

pub struct Judge {
    /// Never empty. All agree on which processes there are and what they hold.
    states: Vec<Model>,
}

impl Judge {
    pub fn new(kind: Kind) -> Self {
        Self { states: vec![Model::new(kind)] }
    }

    /// Moves on by one step, or stays and says what the rule allows instead.
    pub fn accept(&mut self, step: &Step, seen: &Seen) -> Result<(), String> {
        let mut states = BTreeMap::<_, Vec<Model>>::new();
        let mut allowed = BTreeSet::new();
        for (expected, mut state) in self.states.iter().flat_map(|state| state.outcomes(step)) {
            if !explains(&expected, seen, &mut state) {
                allowed.insert(contrast(&expected, seen));
                continue;
            }
            let alike = states.entry(state.sharing_of_pages()).or_default();
            if !alike.contains(&state) {
                alike.push(state);
            }
        }
        if states.is_empty() {
            return Err(Vec::from_iter(allowed).join(", or "));
        }
        self.states = states.into_values().flatten().collect();
        Ok(())
    }

    pub fn may_lag(&self, step: &Step) -> bool {
        self.states.iter().any(|state| state.may_lag(step))
    }

    pub fn processes(&self) -> Vec<Id> {
        self.states[0].processes()
    }

    pub fn holdings(&self, process: Id) -> Vec<Holding> {
        self.states[0].holdings(process)
    }

    /// A size that what is in this slot has at least, in every state.
    pub fn least_size(&self, process: Id, slot: Slot) -> usize {
        let holdings = self.states.iter().flat_map(|state| state.holdings(process));
        let sizes = holdings.filter(|holding| holding.slot == slot).map(|holding| holding.size);
        sizes.min().flatten().unwrap_or(0)
    }
}

fn explains(expected: &Expected, seen: &Seen, state: &mut Model) -> bool {
    let reply = match (expected, seen) {
        (Expected::Tree(tree), Seen::Tree(found)) => {
            return tree.iter().map(|(name, bytes)| (name, &**bytes)).eq(found);
        }
        (_, Seen::Tree(_)) => return false,
        (_, Seen::Reply(reply)) => reply,
    };
    match (expected, reply) {
        (Expected::Done, Reply::Done)
        | (Expected::SomeFailure, Reply::Failed(_))
        | (Expected::Unspecified, Reply::Failed(_) | Reply::Bytes(_)) => true,
        (Expected::Failure(errno), Reply::Failed(found)) => *errno as i32 == *found,
        (Expected::Bytes(bytes), Reply::Bytes(found)) => bytes == found,
        (Expected::Mapped(bytes), Reply::Bytes(found)) => {
            found.strip_prefix(&bytes[..]).is_some_and(|rest| rest.iter().all(|&byte| byte == 0))
        }
        (Expected::Names(names), Reply::Names(found)) => names == found,
        (&Expected::Status { file, size }, &Reply::Status { number, size: found }) => {
            size.is_none_or(|size| size == found) && state.accepts_number(file, number)
        }
        _ => false,
    }
}

fn contrast(expected: &Expected, seen: &Seen) -> String {
    let describe = |bytes: &[u8], found: Option<&Vec<u8>>| match found {
        Some(found) if found != bytes => {
            let same = bytes.iter().zip(found).take_while(|(a, b)| a == b).count();
            format!("{} bytes that differ from byte {same} on", bytes.len())
        }
        _ => format!("{} bytes", bytes.len()),
    };
    match (expected, seen) {
        (Expected::Done, _) => "success".into(),
        (Expected::Failure(errno), _) => format!("{errno:?}"),
        (Expected::SomeFailure, _) => "an error".into(),
        (Expected::Unspecified, _) => "any bytes or an error".into(),
        (Expected::Bytes(bytes) | Expected::Mapped(bytes), Seen::Reply(Reply::Bytes(found))) => {
            describe(bytes, Some(found))
        }
        (Expected::Bytes(bytes) | Expected::Mapped(bytes), _) => describe(bytes, None),
        (Expected::Status { file, size }, _) => {
            format!("size {size:?} and the number of the file made in step {file}")
        }
        (Expected::Names(names), _) => format!("{names:?}"),
        (Expected::Tree(tree), _) => {
            let found = |name| if let Seen::Tree(found) = seen { found.get(name) } else { None };
            let files = tree.iter().map(|(name, bytes)| (name, describe(bytes, found(name))));
            format!("{:?}", BTreeMap::from_iter(files))
        }
    }
}

impl fmt::Display for Seen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reply(reply) => reply.fmt(f),
            Self::Tree(tree) => {
                f.debug_map().entries(tree.iter().map(|(name, bytes)| (name, bytes.len()))).finish()
            }
        }
    }
}

#[test]
fn the_judge_refuses_a_draft_a_killed_version_and_a_changed_number() {
    use keelfs_tests::actor::{Call, Data, Way};

    let mut judge = Judge::new(Kind::WholeFiles);
    let mut accepts = |step, reply| judge.accept(&step, &Seen::Reply(reply)).is_ok();
    let (writer, reader) = (1, 2);
    let (old, new) = (Data::new(1, 100), Data::new(2, 200));
    let open = Call::open(0, "f", super::arena::REWRITE);
    let write = |data| Call::Pwrite { slot: 0, offset: 0, data };
    let read = Call::Read { slot: 0, way: Way::Pread, offset: 0, length: 300 };
    let stat = || Step::Call(reader, Call::Stat { name: "f".into() });

    assert!(accepts(Step::Start(None), Reply::Done) && accepts(Step::Start(None), Reply::Done));
    for call in [open.clone(), write(old), Call::Close { slot: 0 }, open, write(new)] {
        assert!(accepts(Step::Call(writer, call), Reply::Done));
    }
    assert!(accepts(Step::Call(reader, Call::open(0, "f", libc::O_RDONLY)), Reply::Done));
    assert!(!accepts(Step::Call(reader, read.clone()), Reply::Bytes(new.bytes())));
    assert!(accepts(Step::Call(reader, read), Reply::Bytes(old.bytes())));
    assert!(accepts(Step::End(writer, Some(nix::sys::signal::Signal::SIGKILL)), Reply::Done));
    assert!(!accepts(stat(), Reply::Status { number: 7, size: 200 }));
    assert!(accepts(stat(), Reply::Status { number: 7, size: 100 }));
    assert!(!accepts(stat(), Reply::Status { number: 8, size: 100 }));
}
