//! The requests that may be waiting for the disk, with who sent each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use fuser::{INodeNo, Request};
use keelfs_fs::engine::{Caller, Name};
use parking_lot::{Condvar, Mutex};

/// What a request changes. If it is given up, the kernel believes that it has not.
#[derive(Clone)]
pub enum Subject {
    Nothing,
    Node(INodeNo),
    Names([Option<(INodeNo, Name)>; 2]),
}

impl Subject {
    pub fn of_name(folder: INodeNo, name: &[u8]) -> Self {
        Self::Names([Name::new(name).ok().map(|name| (folder, name)), None])
    }

    pub fn of_names(names: [(INodeNo, &[u8]); 2]) -> Self {
        Self::Names(names.map(|(folder, name)| Some((folder, Name::new(name).ok()?))))
    }
}

struct Waiting {
    thread: u32,
    since: Instant,
    subject: Subject,
    is_given_up: bool,
}

#[derive(Default)]
struct Table {
    by_number: HashMap<u64, Waiting>,
    has_had_requests: bool,
}

#[derive(Default)]
pub struct Waits {
    table: Mutex<Table>,
    has_work: Condvar,
}

struct Listed(Arc<Waits>, u64);

/// A request stays in the table until the last clone of this is dropped.
#[derive(Clone)]
pub struct Wait(Arc<Listed>);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.table.lock().by_number.remove(&self.1);
    }
}

impl Caller for Listed {
    fn has_gone(&self) -> bool {
        self.0.table.lock().by_number.get(&self.1).is_some_and(|it| it.is_given_up)
    }
}

impl Wait {
    /// Whether the kernel had an error for it, and so did not take the reply that has just been sent.
    pub fn was_given_up(&self) -> bool {
        self.0.has_gone()
    }

    pub fn caller(&self) -> Arc<dyn Caller> {
        self.0.clone()
    }
}

impl Waits {
    pub fn begin(self: &Arc<Self>, request: &Request, subject: Subject) -> Wait {
        self.begin_numbered(request.request_id().0, request.pid(), subject)
    }

    fn begin_numbered(self: &Arc<Self>, number: u64, thread: u32, subject: Subject) -> Wait {
        let mut table = self.table.lock();
        table
            .by_number
            .insert(number, Waiting { thread, since: Instant::now(), subject, is_given_up: false });
        if !std::mem::replace(&mut table.has_had_requests, true) {
            self.has_work.notify_one();
        }
        Wait(Arc::new(Listed(self.clone(), number)))
    }

    /// Blocks while the mount is idle.
    pub fn await_requests(&self) {
        let mut table = self.table.lock();
        if table.by_number.is_empty() {
            table.has_had_requests = false;
            self.has_work.wait(&mut table);
        }
    }

    /// The number and the thread of each request that has waited for `least` or longer.
    pub fn older_than(&self, least: Duration) -> Vec<(u64, u32)> {
        let table = self.table.lock();
        let old =
            table.by_number.iter().filter(|(_, it)| !it.is_given_up && it.since.elapsed() >= least);
        old.map(|(number, it)| (*number, it.thread)).collect()
    }

    /// `fail` answers the request, and says whether the kernel took that. From then on the engine
    /// makes no change for it.
    pub fn give_up(&self, number: u64, fail: impl FnOnce() -> bool) -> Option<Subject> {
        let mut table = self.table.lock();
        let waiting = table.by_number.get_mut(&number)?;
        waiting.is_given_up = fail();
        waiting.is_given_up.then(|| waiting.subject.clone())
    }
}

#[test]
fn a_request_is_given_up_once_and_only_if_the_kernel_takes_the_error() {
    let waits = Arc::new(Waits::default());
    let [answered, killed] = [2, 4].map(|number| waits.begin_numbered(number, 7, Subject::Nothing));
    assert!(waits.give_up(2, || false).is_none() && waits.give_up(4, || true).is_some());
    assert!(!answered.was_given_up() && killed.caller().has_gone());
    assert_eq!(waits.older_than(Duration::ZERO), [(2, 7)]);
    drop(answered);
    assert_eq!(waits.older_than(Duration::ZERO), []);
}
