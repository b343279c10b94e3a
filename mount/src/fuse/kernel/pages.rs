//! The queue of work on the kernel's page cache, and how long a reply waits for it.
//!
//! A write through the page cache can keep a page locked until it is answered, and nothing tells the
//! daemon so. A notice for that page waits for the write, so the write's wait must end by itself. So that
//! its own notices are out by then, work that is held up in the queue goes to a spare courier, and
//! runs beside the rest. Only if all of those are stuck too is a request answered without them.

use std::cell::LazyCell;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use fuser::INodeNo;
use parking_lot::Mutex;

use super::courier::{Courier, CourierId};
use super::device::Message;
use super::{Jobs, start};

const SHORT_WAIT: Duration = Duration::from_millis(50);
const LONG_WAIT: Duration = Duration::from_secs(2);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(10);
const MOST_SPARES: usize = 16;

/// How long a reply waits for a courier that is stuck on a lock. One that is only slow is always
/// awaited. The wait for a spare courier, which may follow, is a short one.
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

type Work = Box<dyn FnOnce(&Pages) + Send>;

struct Job {
    /// Taken by the first lane that comes to it.
    work: Option<Work>,
    then: Option<Box<dyn FnOnce() + Send>>,
    /// The courier that has begun it, and when.
    begun: Option<(Arc<CourierId>, Instant)>,
}

/// A thread and its courier.
struct Lane {
    jobs: Jobs<Pages>,
    courier: Arc<CourierId>,
    unfinished: Arc<AtomicUsize>,
}

impl Lane {
    fn start(device: Arc<OwnedFd>) -> io::Result<Self> {
        let courier = Arc::<CourierId>::default();
        let id = courier.clone();
        let jobs = start("keelfs-pages", || Pages(Courier::new(device, id)))?;
        Ok(Self { jobs, courier, unfinished: Arc::default() })
    }

    fn is_idle(&self) -> bool {
        self.unfinished.load(SeqCst) == 0
    }

    fn add(&self, job: Arc<Mutex<Job>>) {
        let (courier, unfinished) = (self.courier.clone(), self.unfinished.clone());
        unfinished.fetch_add(1, SeqCst);
        let _ended = self.jobs.send(Box::new(move |pages| {
            let work = {
                let mut job = job.lock();
                job.work.take().inspect(|_| job.begun = Some((courier, Instant::now())))
            };
            let has_done_it = work.map(|work| work(pages)).is_some();
            unfinished.fetch_sub(1, SeqCst);
            if has_done_it {
                finish(&job);
            }
        }));
    }
}

fn finish(job: &Mutex<Job>) {
    let then = job.lock().then.take();
    then.into_iter().for_each(|then| then());
}

pub struct PageQueue {
    usual: Lane,
    watched: mpsc::Sender<Watched>,
    /// The jobs whose work is not done, on whichever lane.
    unfinished: Arc<AtomicUsize>,
}

impl PageQueue {
    pub fn start(device: &Arc<OwnedFd>) -> io::Result<Self> {
        let (usual, (watched, arrivals)) = (Lane::start(device.clone())?, mpsc::channel());
        let (device, overdue) = (device.clone(), start("keelfs-overdue", || ())?);
        let watch = Watch { device, usual: usual.courier.clone(), spares: vec![], overdue };
        let thread = std::thread::Builder::new().name("keelfs-deadline".into());
        thread.spawn(move || watch.run(&arrivals))?;
        Ok(Self { usual, watched, unfinished: Arc::default() })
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
        let job = Job { work: Some(Box::new(work)), then: Some(Box::new(then)), begun: None };
        let shared = Arc::new(Mutex::new(job));
        let job = Arc::downgrade(&shared);
        self.usual.add(shared);
        let wait = match patience {
            Patience::Short => SHORT_WAIT,
            Patience::Long => LONG_WAIT,
            Patience::Endless => return,
        };
        let _ended =
            self.watched.send(Watched { job, patience, wait, queued: Some(Instant::now()) });
    }
}

struct Watched {
    job: Weak<Mutex<Job>>,
    patience: Patience,
    wait: Duration,
    /// When it was queued. Absent once a spare has been given it.
    queued: Option<Instant>,
}

/// The thread that ends the waits.
struct Watch {
    device: Arc<OwnedFd>,
    usual: Arc<CourierId>,
    spares: Vec<Lane>,
    /// Runs what follows a long wait, which may need the disk.
    overdue: Jobs<()>,
}

impl Watch {
    fn run(mut self, arrivals: &mpsc::Receiver<Watched>) {
        while let Ok(first) = arrivals.recv() {
            let mut all = vec![first];
            while !all.is_empty() {
                std::thread::sleep(LOOK_AGAIN_AFTER);
                all.extend(arrivals.try_iter());
                let usual = self.usual.clone();
                let usual_stuck_for = LazyCell::new(|| usual.stuck_for());
                all.retain_mut(|it| self.keeps_waiting(it, || *usual_stuck_for));
            }
        }
    }

    fn keeps_waiting(&mut self, it: &mut Watched, usual_stuck_for: impl Fn() -> Duration) -> bool {
        let Some(shared) = it.job.upgrade() else { return false };
        let job = shared.lock();
        let is_over = match (&job.begun, it.queued) {
            _ if job.then.is_none() => return false,
            (Some((courier, since)), _) => since.elapsed().min(courier.stuck_for()) >= it.wait,
            (None, Some(since)) if since.elapsed().min(usual_stuck_for()) >= it.wait => {
                match self.idle_spare() {
                    Some(spare) => {
                        spare.add(shared.clone());
                        (it.queued, it.wait) = (None, SHORT_WAIT);
                        false
                    }
                    None => self.spares.iter().all(|it| it.courier.stuck_for() >= LONG_WAIT),
                }
            }
            (None, _) => false,
        };
        drop(job);
        match it.patience {
            _ if !is_over => {}
            Patience::Short => finish(&shared),
            _ => drop(self.overdue.send(Box::new(move |()| finish(&shared)))),
        }
        !is_over
    }

    fn idle_spare(&mut self) -> Option<&Lane> {
        if self.spares.len() < MOST_SPARES && !self.spares.iter().any(Lane::is_idle) {
            let started = Lane::start(self.device.clone());
            self.spares
                .extend(started.inspect_err(|it| log::error!("cannot start a courier: {it}")));
        }
        self.spares.iter().find(|it| it.is_idle())
    }
}
