//! The queue of work on the kernel's page cache, and how long a reply waits for it.
//!
//! A write through the page cache can keep a page locked until it is answered, and nothing tells the
//! daemon so. A notice for that page waits for the write, so the write's wait must end by itself. So that
//! its own notices are out by then, work that is held up in the queue goes to a spare courier, and
//! runs beside the rest. Only if that one is stuck too is a request answered without them.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fuser::INodeNo;
use parking_lot::Mutex;

use super::courier::{Courier, CourierId};
use super::device::Message;
use super::{Jobs, start};

const SHORT_WAIT: Duration = Duration::from_millis(50);
const LONG_WAIT: Duration = Duration::from_secs(2);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(10);

/// How long a reply waits for a courier that is stuck on a lock. One that is only slow is always
/// awaited. The wait for the spare courier, which may follow, is a short one.
#[derive(Clone, Copy)]
pub enum Patience {
    /// For a write through the page cache, which often does hold a page.
    Short,
    Long,
    /// For a request that is known to hold none.
    Endless,
}

/// The kernel's page cache, for a thread that may wait on it.
pub struct Pages(Courier);

impl Pages {
    /// Also drops the node's attributes.
    pub fn drop(&self, node: INodeNo, range: Range<u64>) {
        self.0.send_all(Self::notice_to_drop(node, range));
    }

    /// Does nothing to a node that is as long already. It waits for the last page, and can leave it unread.
    pub fn raise_size(&self, node: INodeNo, size: u64) {
        self.0.send_all(Message::raise_size(node, size));
    }

    /// Both at once, so that the kernel has each even if they wait for that page.
    pub fn raise_size_and_drop(&self, node: INodeNo, size: u64, last_page: Range<u64>) {
        let drop = Self::notice_to_drop(node, last_page);
        self.0.send_all(Message::raise_size(node, size).into_iter().chain(drop));
    }

    fn notice_to_drop(node: INodeNo, range: Range<u64>) -> Option<Message> {
        let start = i64::try_from(range.start).ok().filter(|_| !range.is_empty())?;
        let len = i64::try_from(range.end).map_or(0, |end| end - start);
        Some(Message::drop_pages(node, start, len))
    }
}

/// A thread and its courier.
#[derive(Clone)]
struct Lane {
    jobs: Jobs<Pages>,
    courier: Arc<CourierId>,
}

type Work = Box<dyn FnOnce(&Pages) + Send>;

struct Job {
    /// Taken by the first lane that comes to it.
    work: Option<Work>,
    then: Option<Box<dyn FnOnce() + Send>>,
    /// The courier that it waits for, and since when.
    waits_for: (Arc<CourierId>, Instant),
}

impl Lane {
    fn start(name: &str, device: Arc<OwnedFd>) -> Self {
        let courier = Arc::<CourierId>::default();
        let id = courier.clone();
        Self { jobs: start(name, || Pages(Courier::new(device, id))), courier }
    }

    fn add(&self, job: Arc<Mutex<Job>>) {
        let courier = self.courier.clone();
        let _ended = self.jobs.send(Box::new(move |pages| {
            let mut begun = job.lock();
            let Some(work) = begun.work.take() else { return };
            begun.waits_for = (courier, Instant::now());
            drop(begun);
            work(pages);
            let then = job.lock().then.take();
            then.into_iter().for_each(|then| then());
        }));
    }
}

pub struct PageQueue {
    usual: Lane,
    spare: Lane,
    /// One for each [`Patience`] that ends, so that each has its deadlines in order.
    deadlines: [Jobs<()>; 2],
    unfinished: Arc<AtomicUsize>,
}

impl PageQueue {
    pub fn start(device: &Arc<OwnedFd>) -> Self {
        Self {
            usual: Lane::start("keelfs-pages", device.clone()),
            spare: Lane::start("keelfs-pages-2", device.clone()),
            deadlines: [(); 2].map(|()| start("keelfs-deadline", || ())),
            unfinished: Arc::default(),
        }
    }

    pub fn is_busy(&self) -> bool {
        self.unfinished.load(SeqCst) > 0
    }

    pub fn add(
        &self,
        work: impl FnOnce(&Pages) + Send + 'static,
        patience: Patience,
        then: impl FnOnce() + Send + 'static,
    ) {
        let unfinished = self.unfinished.clone();
        unfinished.fetch_add(1, SeqCst);
        let work = move |pages: &Pages| {
            work(pages);
            unfinished.fetch_sub(1, SeqCst);
        };
        let job = Arc::new(Mutex::new(Job {
            work: Some(Box::new(work)),
            then: Some(Box::new(then)),
            waits_for: (self.usual.courier.clone(), Instant::now()),
        }));
        let (watched, spare) = (Arc::downgrade(&job), self.spare.clone());
        self.usual.add(job);
        let wait = match patience {
            Patience::Short => SHORT_WAIT,
            Patience::Long => LONG_WAIT,
            Patience::Endless => return,
        };
        let watch = move |(): &()| watch(&watched, wait, spare);
        let _ended = self.deadlines[patience as usize].send(Box::new(watch));
    }
}

/// Returns once the job's `then` has been run, by its lane or from here.
fn watch(watched: &Weak<Mutex<Job>>, mut wait: Duration, spare: Lane) {
    let mut spare = Some(spare);
    while let Some(shared) = watched.upgrade() {
        let mut job = shared.lock();
        if job.then.is_none() {
            return;
        }
        let (courier, since) = &job.waits_for;
        // As a rule a job is done before /proc is first asked.
        let waited = since.elapsed();
        if waited < LOOK_AGAIN_AFTER || waited.min(courier.stuck_for()) < wait {
            drop(job);
            std::thread::sleep(LOOK_AGAIN_AFTER);
        } else if let Some(spare) = spare.take().filter(|_| job.work.is_some()) {
            (job.waits_for, wait) = ((spare.courier.clone(), Instant::now()), SHORT_WAIT);
            spare.add(shared.clone());
        } else {
            let then = job.then.take();
            drop(job);
            return then.into_iter().for_each(|then| then());
        }
    }
}
