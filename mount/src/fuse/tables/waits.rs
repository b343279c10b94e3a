//! The requests that may be waiting for the disk, with who sent each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use fuser::{INodeNo, Request};
use keelfs_fs::engine::Name;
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
    /// Of requests that were given up, and have begun or ended since the kernel was last told.
    outdated: Vec<Subject>,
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
        let mut table = self.0.table.lock();
        let given_up = table.by_number.remove(&self.1).filter(|it| it.is_given_up);
        if let Some(Waiting { subject, .. }) = given_up {
            table.outdated.push(subject);
            self.0.has_work.notify_one();
        }
    }
}

impl Wait {
    /// Whether the kernel had an error for it, and so did not take the reply that has just been sent.
    pub fn was_given_up(&self) -> bool {
        let Listed(waits, number) = &*self.0;
        waits.table.lock().by_number.get(number).is_some_and(|it| it.is_given_up)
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
        if table.by_number.is_empty() && table.outdated.is_empty() {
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

    /// `fail` answers the request, and says whether the kernel took that.
    pub fn give_up(&self, number: u64, fail: impl FnOnce() -> bool) -> bool {
        let table = &mut *self.table.lock();
        let Some(waiting) = table.by_number.get_mut(&number) else { return false };
        waiting.is_given_up = fail();
        table.outdated.extend(waiting.is_given_up.then(|| waiting.subject.clone()));
        waiting.is_given_up
    }

    pub fn take_outdated(&self) -> Vec<Subject> {
        std::mem::take(&mut self.table.lock().outdated)
    }
}

#[test]
fn the_kernel_is_told_of_a_request_when_it_is_given_up_and_again_when_it_ends() {
    let waits = Arc::new(Waits::default());
    let [answered, killed] = [2, 4].map(|number| waits.begin_numbered(number, 7, Subject::Nothing));
    assert!(!waits.give_up(2, || false) && waits.give_up(4, || true));
    assert!(!answered.was_given_up() && killed.was_given_up());
    assert_eq!((waits.older_than(Duration::ZERO), waits.take_outdated().len()), (vec![(2, 7)], 1));
    drop((answered, killed));
    assert_eq!((waits.older_than(Duration::ZERO), waits.take_outdated().len()), (vec![], 1));
}
