//! One mount's workload: users' operations and the engine's tasks, in an order that a seed decides.

use std::sync::{Arc, Mutex, OnceLock};

use fastrand::Rng;
use keelfs_fs::engine::{Engine, Errno, Event, InodeId, Phase, Progress, Task, Time};
use keelfs_wal::sim::{Call, Op};

use super::Tally;
use super::drafts::Drafts;
use super::faults::Injections;
use super::history::Sightings;
use super::image::{Image, Machine};
use super::judge::Crash;
use super::model::Model;
use super::runs::Running;
use super::setup::Setup;
use super::watch::{Edit, Pending, Promise};

/// More steps than any wait needs. A write that waits for room gives up after 400 rounds of the
/// collector, which at its slowest pace has one step in 70.
const PATIENCE: usize = 100_000;

/// What happens inside a call to the engine, kept in order for when it has returned.
pub(super) enum News {
    Answer(usize),
    Event(Event),
    Step(Image),
}

pub(super) type Inbox = Arc<Mutex<Vec<News>>>;

/// A call that takes a reply.
pub(super) struct Ticket {
    pub what: String,
    pub result: Arc<OnceLock<Result<(), Errno>>>,
    pub promise: Option<Promise>,
    /// Whether a size limit may refuse it.
    pub is_limited: bool,
    /// Whether the rule says that it fails, or lets it.
    pub must_fail: bool,
    pub may_fail: bool,
    /// Whether its success says that the replica has the change.
    pub awaits_replica: bool,
    /// The model's last change before it.
    pub change: u64,
}

/// Work of the engine that runs while the workload is free to interrupt it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Job {
    Task(Task),
    Vacuum,
}

/// Such a task takes the collector's lock, and the shipper's.
fn may_offload(task: Task) -> bool {
    matches!(task, Task::Offload | Task::Fetch | Task::RemoteRead)
}

pub(super) struct World {
    pub engine: Engine,
    pub setup: Setup,
    pub rng: Rng,
    pub model: Model,
    pub drafts: Drafts,
    pub inbox: Inbox,
    pub tickets: Vec<Ticket>,
    /// A change that was asked for and has not happened yet. No other is made meanwhile.
    pub pending: Option<Pending>,
    pub edit: Option<Edit>,
    /// The state up to which all has been acknowledged as durable.
    pub floor: usize,
    /// The same for the replica, once anything has been in this boot.
    pub safe: Option<usize>,
    pub crashes: Vec<Crash>,
    /// The latest mtime that the engine has given out.
    pub latest: Time,
    pub fsynced: Vec<InodeId>,
    pub holds: Vec<InodeId>,
    pub running: Option<Running>,
    pub sightings: Sightings,
    pub injections: Injections,
    pub tally: Tally,
    job: Option<Job>,
    job_met_reserve: bool,
}

impl World {
    pub fn new(engine: Engine, setup: Setup, rng: Rng, model: Model, latest: Time) -> Self {
        let inbox = Inbox::default();
        let events = inbox.clone();
        engine.subscribe(move |event| events.lock().unwrap().push(News::Event(event.clone())));
        let (drafts, tickets, pending, edit, floor, crashes) = Default::default();
        let (fsynced, holds, injections, tally, job) = Default::default();
        Self {
            engine,
            setup,
            rng,
            model,
            drafts,
            inbox,
            tickets,
            pending,
            edit,
            floor,
            safe: None,
            crashes,
            latest,
            fsynced,
            holds,
            running: None,
            sightings: Sightings::default(),
            injections,
            tally,
            job,
            job_met_reserve: false,
        }
    }

    /// A ticket's number, and the reply that answers it.
    pub fn ticket<T>(&mut self, what: String) -> (usize, impl FnOnce(Result<T, Errno>) + use<T>) {
        log::debug!("{what}");
        self.tally.add(what.split(' ').next().unwrap_or_default(), 1);
        let (number, result) = (self.tickets.len(), Arc::new(OnceLock::new()));
        self.tickets.push(Ticket {
            what,
            result: result.clone(),
            promise: None,
            is_limited: false,
            must_fail: false,
            may_fail: false,
            awaits_replica: false,
            change: self.model.changes,
        });
        let inbox = self.inbox.clone();
        let reply = move |answer: Result<T, Errno>| {
            result.get_or_init(|| answer.map(drop));
            inbox.lock().unwrap().push(News::Answer(number));
        };
        (number, reply)
    }

    pub fn answer(&self, ticket: usize) -> Option<Result<(), Errno>> {
        self.tickets[ticket].result.get().copied()
    }

    pub fn is_refused(&self, ticket: usize) -> bool {
        matches!(self.answer(ticket), Some(Err(_)))
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self.engine.status().phase, Phase::ReadOnly { .. })
    }

    pub fn has_met_fault(&self) -> bool {
        self.injections.lock().unwrap().first.is_some()
    }

    /// Fails the run unless the disk's trouble accounts for an error.
    pub fn excuse(&mut self, what: &str, errno: Errno) {
        let is_full = self.setup.trouble.is_full() && errno == Errno::NO_SPACE;
        assert!(is_full || self.has_met_fault(), "{what}: {errno}");
        self.tally.add(if is_full { "refused by a full disk" } else { "failed by a fault" }, 1);
    }

    pub fn pick<T>(&mut self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<T> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.rng.usize(..choices.len())))
    }

    pub fn operate(&mut self) {
        let _skipped = match self.rng.u8(..100) {
            0..58 => self.use_a_handle(),
            58..65 => self.replace_or_undo(),
            65 => self.pass_time(),
            66..80 => self.open_a_file(),
            80..94 => self.change_a_name(),
            94 if self.setup.trouble.has_replica() && self.rng.bool() => self.await_shipment(),
            94 => self.sync(),
            _ => self.run_a_command(),
        };
    }

    /// Does what another thread could do while `job` waits for `call`.
    fn interrupt(&mut self, job: Job, call: &Call) {
        self.catch_up();
        // Only at these calls does a job hold no lock but its own. With a troubled disk, anything
        // that finds it full would wait for the collector, and so for the job.
        let in_data = call.path.starts_with("data/") && !call.path.starts_with("data/id");
        let is_free = !self.setup.is_troubled()
            && match call.op {
                Op::Allocate | Op::Remove if in_data => true,
                Op::Write | Op::Sync if in_data => job == Job::Task(Task::Stream),
                _ => call.path.starts_with("checkpoints"),
            };
        let makes_data_file = call.path == "data" || in_data && call.op == Op::Create;
        // A change that must enlarge the reserve would wait for the job, which is on this very thread.
        // On a full disk the job keeps the reserve while it tries its call again.
        // And a change that finds the disk full has the quarantine give way, and the collector make a file.
        let may_hold_reserve = call.path == "reserve"
            || self.setup.trouble.is_full()
                && (job == Job::Task(Task::Quarantine) || makes_data_file)
            || self.job_met_reserve && self.setup.is_troubled();
        for _ in 0..self.rng.u8(..if is_free { 12 } else { 4 }) {
            self.tally.add("interruptions", 1);
            let task = Task::ALL[self.rng.usize(..Task::ALL.len())];
            // The quarantine would wait for a blob that the job is writing.
            let is_running = job == Job::Task(task)
                || job == Job::Task(Task::Stream) && task == Task::Quarantine
                || job == Job::Vacuum && matches!(task, Task::Collect | Task::Checkpoint)
                || may_offload(task) && job != Job::Task(Task::Stream)
                || matches!(job, Job::Task(it) if may_offload(it))
                    && matches!(task, Task::Collect | Task::Quarantine);
            match self.rng.u8(..8) {
                0..3 if is_free && !is_running => self.engine.step(task),
                _ if self.pending.is_some() || self.setup.is_library || may_hold_reserve => {}
                3 if is_free => drop(self.run_any_command()),
                4 if !self.setup.is_troubled() => {
                    let _skipped = self.change_a_name();
                }
                _ => drop(self.use_a_handle()),
            }
            self.catch_up();
        }
    }

    /// Does what other threads could do while `job` waits for the replica. Around a shipment it holds
    /// a lock that the replica's other job would wait for, and some calls run that.
    fn interrupt_request(&mut self, job: Job, name: &str) {
        self.catch_up();
        let is_free = ["data/", "checkpoints/"].iter().any(|folder| name.starts_with(folder));
        for _ in 0..self.rng.u8(..12) {
            self.tally.add("interruptions of a request", 1);
            let task = Task::ALL[self.rng.usize(..Task::ALL.len())];
            let is_blocked = job == Job::Task(task)
                || !is_free && (matches!(task, Task::Ship | Task::Tend) || may_offload(task));
            match self.rng.u8(..8) {
                0..4 if !is_blocked => self.engine.step(task),
                _ if !is_free || self.pending.is_some() || self.setup.is_library => {}
                4 => drop(self.run_any_command()),
                5 => drop(self.change_a_name()),
                _ => drop(self.use_a_handle()),
            }
            self.catch_up();
        }
    }
}

pub(super) struct Boot {
    pub world: Arc<Mutex<World>>,
    engine: Engine,
    machine: Machine,
}

impl Boot {
    pub fn begin(mut world: World, machine: &Machine) -> Self {
        let (engine, inbox, seed) = (world.engine.clone(), world.inbox.clone(), world.rng.u64(..));
        let world = Arc::new(Mutex::new(world));
        let weak = Arc::downgrade(&world);
        if let Some(objects) = &machine.objects {
            let (machine, inbox, weak) = (machine.clone(), inbox.clone(), weak.clone());
            objects.set_hook(move |name| {
                let image = Image::of(
                    &machine,
                    seed ^ machine.disk.steps(),
                    format!("before a request for {name}"),
                );
                inbox.lock().unwrap().push(News::Step(image));
                if let Some(world) = weak.upgrade()
                    && let Ok(mut world) = world.try_lock()
                    && let Some(job @ Job::Task(Task::Ship | Task::Tend)) = world.job
                    && world.rng.u8(..3) == 0
                {
                    world.interrupt_request(job, name);
                }
            });
        }
        let (last_write, objects) = (Mutex::new(0..0), machine.objects.clone());
        machine.disk.set_hook(move |disk, call| {
            let machine = &Machine { disk: disk.clone(), objects: objects.clone() };
            inbox.lock().unwrap().push(News::Step(Image::before(call, machine, seed)));
            if call.path.ends_with(".log") {
                let range = call.offset as usize..(call.offset + call.len) as usize;
                let batch = std::mem::replace(&mut *last_write.lock().unwrap(), range);
                inbox
                    .lock()
                    .unwrap()
                    .extend(Image::tearing(batch, call, machine, seed).map(News::Step));
            }
            // The world is locked unless a job of the engine's own is making the call.
            if let Some(world) = weak.upgrade()
                && let Ok(mut world) = world.try_lock()
                && let Some(job) = world.job
            {
                world.job_met_reserve |= call.path == "reserve";
                if world.rng.u8(..6) == 0 {
                    world.interrupt(job, call);
                }
            }
        });
        Self { world, engine, machine: machine.clone() }
    }

    pub fn with<T>(&self, act: impl FnOnce(&mut World) -> T) -> T {
        act(&mut self.world.lock().unwrap())
    }

    fn run(&self, job: Job, is_interruptible: bool) {
        log::trace!("{job:?}");
        self.with(|world| world.job = is_interruptible.then_some(job));
        let mut vacuumed = Ok(0);
        match job {
            Job::Task(task) => self.engine.step(task),
            Job::Vacuum => vacuumed = self.engine.vacuum(&Progress::default()),
        }
        self.with(|world| {
            (world.job, world.job_met_reserve) = (None, false);
            world.tally.add("vacuum", (job == Job::Vacuum).into());
            if let Err(error) = vacuumed {
                assert!(world.setup.is_troubled(), "{error}");
            }
            world.catch_up();
        });
    }

    /// Runs the workload until it has had its turns, or the store has turned read-only.
    pub fn play(&self, turns: usize, mut operate: impl FnMut(&mut World)) {
        // Each boot has a pace of its own for each task, so that any of them can fall far behind.
        let paces = Task::ALL.map(|_| self.with(|world| [1, 4, 8][world.rng.usize(..3)]));
        // But no checkpoint trims the log during a long change, so on a full disk that keeps up.
        let is_full = self.with(|world| world.setup.trouble.is_full());
        let pace_of = |task, pace| if is_full && task == Task::LongChange { 32 } else { pace };
        let tasks =
            Task::ALL.iter().zip(paces).flat_map(|(task, pace)| vec![*task; pace_of(*task, pace)]);
        let (tasks, mut waited) = (tasks.collect::<Vec<_>>(), 0);
        let busy_percent = self.with(|world| world.rng.u8(15..60));
        let mut turns_left = turns;
        while turns_left > 0 && !self.with(|world| world.is_read_only()) {
            let job = self.with(|world| {
                let is_waiting = world.pending.is_some();
                waited = if is_waiting { waited + 1 } else { 0 };
                assert!(waited < PATIENCE, "{} hangs", world.unanswered().join(", "));
                if is_waiting || world.rng.u8(..100) < busy_percent {
                    return Some(match world.rng.u8(..100) {
                        0 => Job::Vacuum,
                        _ => Job::Task(tasks[world.rng.usize(..tasks.len())]),
                    });
                }
                turns_left -= 1;
                operate(world);
                world.catch_up();
                None
            });
            job.inspect(|job| self.run(*job, true));
        }
    }

    /// Runs the tasks until every call has its answer, and then until what is logged is durable.
    pub fn drain(&self) {
        let mut tasks = Task::ALL.iter().cycle().take(PATIENCE);
        while let unanswered @ [_, ..] = &self.with(|world| world.unanswered())[..] {
            let task = tasks.next().unwrap_or_else(|| panic!("{} hangs", unanswered.join(", ")));
            self.run(Job::Task(*task), false);
        }
        let logged = self.with(|world| world.model.now());
        self.run(Job::Task(Task::Tick), false);
        self.run(Job::Task(Task::Commit), false);
        self.with(|world| {
            if !world.is_read_only() {
                world.floor = logged;
            }
        });
    }

    /// Adds an image of the disk as it is now, and leaves the disk alone from here on.
    pub fn end(&self) {
        self.machine.clear_hooks();
        self.with(|world| {
            let image = Image::of(&self.machine, world.rng.u64(..), "at the end".into());
            world.inbox.lock().unwrap().push(News::Step(image));
            world.file_news();
        });
    }
}
