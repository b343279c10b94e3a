//! The work that goes on behind the callers' backs. Each task is a step that threads run when it is
//! raised, or that a test runs in an order of its own.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Makes the waiting records durable.
    Commit,
    /// Writes or syncs one large object's data.
    Stream,
    /// Makes the next pack and the next segment, and refills the reserve.
    Prepare,
    /// Does what is due after a while: records that no one waits for, the witness, open drafts.
    Tick,
    Checkpoint,
    Evict,
    Collect,
    /// Puts discarded drafts into the quarantine.
    Quarantine,
    /// Takes one step of a change that is too long for one hold of the state's lock.
    LongChange,
    /// Sends changes to the replica.
    Ship,
    /// Writes the replica's checkpoints, and deletes there what is past its time.
    Tend,
    /// Serves a read that needs the replica, for cold data or for damage.
    RemoteRead,
    /// Fetches blobs that are likely to be read next, and writes those that have come.
    Fetch,
    /// Has data that the replica has leave the disk.
    Offload,
    /// Brings a follower up to date.
    Follow,
    /// Deletes the history that is past its bounds, and takes and thins scheduled snapshots.
    Calendar,
    /// Runs the replies that a worker has left, since it may run none itself.
    Deliver,
}

impl Task {
    pub const ALL: [Self; 17] = [
        Self::Commit,
        Self::Stream,
        Self::Prepare,
        Self::Tick,
        Self::Checkpoint,
        Self::Evict,
        Self::Collect,
        Self::Quarantine,
        Self::LongChange,
        Self::Ship,
        Self::Tend,
        Self::RemoteRead,
        Self::Fetch,
        Self::Offload,
        Self::Follow,
        Self::Calendar,
        Self::Deliver,
    ];

    pub(crate) fn threads(self) -> usize {
        match self {
            // One writes a batch's packs while the other writes the last batch's log.
            Self::Commit => 2,
            Self::Stream | Self::Fetch => 8,
            Self::RemoteRead => 16,
            _ => 1,
        }
    }
}

#[derive(Default)]
struct Signal {
    due: Mutex<Option<Instant>>,
    changed: Condvar,
}

#[derive(Default)]
pub(crate) struct Tasks {
    signals: [Signal; Task::ALL.len()],
    threads: Mutex<Vec<JoinHandle<()>>>,
    stopping: AtomicBool,
}

impl Tasks {
    pub(crate) fn raise(&self, task: Task) {
        self.raise_in(task, Duration::ZERO);
    }

    /// Has `task` run after `delay`, or sooner if it is raised for sooner.
    pub(crate) fn raise_in(&self, task: Task, delay: Duration) {
        let (signal, at) = (&self.signals[task as usize], Instant::now() + delay);
        let mut due = signal.due.lock();
        if due.is_none_or(|due| at < due) {
            *due = Some(at);
            drop(due);
            signal.changed.notify_one();
        }
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Waits until `task` is due. False once the threads are to end.
    pub(crate) fn wait(&self, task: Task) -> bool {
        let signal = &self.signals[task as usize];
        let mut due = signal.due.lock();
        while !self.is_stopping() {
            match *due {
                Some(at) if at <= Instant::now() => return due.take().is_some(),
                Some(at) => _ = signal.changed.wait_until(&mut due, at),
                None => signal.changed.wait(&mut due),
            }
        }
        false
    }

    /// Starts a thread for `task`, which [`Tasks::stop`] waits for.
    pub(crate) fn spawn(
        &self,
        task: Task,
        run: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<()> {
        let name = format!("keelfs-{task:?}").to_lowercase();
        self.threads.lock().push(std::thread::Builder::new().name(name).spawn(run)?);
        Ok(())
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Relaxed);
        for signal in &self.signals {
            let _due = signal.due.lock();
            signal.changed.notify_all();
        }
        for thread in std::mem::take(&mut *self.threads.lock()) {
            // A panic has tripped the latch already, which is what `close` reports.
            let _panicked = thread.join();
        }
    }
}
