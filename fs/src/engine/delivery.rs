//! Taking the state's lock, and doing what was put off until its release. This is the only place
//! where replies and listeners run.

use std::ops::{Deref, DerefMut};
use std::sync::mpsc;

use super::Engine;
use crate::error::{Errno, Reply, Result};
use crate::event::Event;
use crate::state::{Errand, Hold, Mail, State, Wait};
use crate::tasks::Task;

pub(super) type Listener = Box<dyn Fn(&Event) + Send + Sync>;

/// A [`Hold`] that delivers its mail when it is dropped.
pub(crate) struct Locked<'a> {
    engine: &'a Engine,
    hold: Option<Hold<'a>>,
}

impl Engine {
    pub(crate) fn lock(&self) -> Locked<'_> {
        self.adopt(self.state.hold())
    }

    pub(super) fn adopt<'a>(&'a self, hold: Hold<'a>) -> Locked<'a> {
        Locked { engine: self, hold: Some(hold) }
    }

    pub(super) fn deliver(&self, Mail { lines, events, errands }: Mail) {
        lines.into_iter().for_each(|(level, line)| log::log!(level, "{line}"));
        let announce =
            |event| self.listeners.read_recursive().iter().for_each(|listener| listener(event));
        // A listener may wait on these for a request whose reply is among the errands.
        let comes_last =
            |event: &&Event| matches!(event, Event::Replaced { .. } | Event::RolledBack(_));
        events.iter().filter(|event| !comes_last(event)).for_each(announce);
        for errand in errands {
            match errand {
                Errand::Reply(reply) => reply(),
                Errand::Advance(inode) => self.lock().advance(inode),
                Errand::ResumeTurn(inode, draft) => self.lock().resume_turn(inode, draft),
                Errand::Encode(job) => self.commit_here_if_quicker(self.sync_and_log(job)),
                Errand::RelieveMemory => self.lock().relieve_memory(),
            }
        }
        events.iter().filter(comes_last).for_each(announce);
    }

    /// Calls `listener` for each event, with no lock of the state or of a worker held.
    pub fn subscribe(&self, listener: impl Fn(&Event) + Send + Sync + 'static) {
        self.listeners.write().push(Box::new(listener));
    }

    /// Has each thread call `announce` before it waits for the disk. Only the first call counts.
    pub fn call_before_waits(&self, announce: fn()) {
        self.folder.watch.before_waits.get_or_init(|| announce);
    }

    /// Runs a change under the lock, and answers when the [`Wait`] that it returns says so.
    pub(crate) fn change<T: Send + 'static>(
        &self,
        reply: impl Reply<T>,
        change: impl FnOnce(&mut State) -> Result<(T, Wait)>,
    ) {
        self.wait_for_the_log_to_shrink();
        self.lock().change(reply, |state| self.require_caller().and_then(|()| change(state)));
    }

    /// Makes a call that takes a reply, and waits for it.
    pub fn wait_for<T: Send + 'static>(&self, call: impl FnOnce(Box<dyn Reply<T>>)) -> Result<T> {
        self.wait_for_tasks(&Task::ALL, call)
    }

    /// The same, where a manual engine has to run only `tasks` for it.
    pub(super) fn wait_for_tasks<T: Send + 'static>(
        &self,
        tasks: &[Task],
        call: impl FnOnce(Box<dyn Reply<T>>),
    ) -> Result<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        call(Box::new(move |result| drop(sender.send(result))));
        if !self.options().manual {
            self.folder.watch.announce_wait();
            return receiver.recv().unwrap_or(Err(Errno::IO));
        }
        // No task runs once the answer is there: the caller may be in the middle of a later one.
        let mut tasks = tasks.iter().copied().cycle();
        loop {
            match receiver.try_recv() {
                Err(mpsc::TryRecvError::Empty) => self.step(tasks.next().expect("it is a cycle")),
                answer => return answer.unwrap_or(Err(Errno::IO)),
            }
        }
    }

    /// Turns the store read-only for good, and fails everyone who waits.
    pub(super) fn fail(&self, why: String) {
        self.context.latch.trip(why);
        drop(self.lock());
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.hold.as_ref().expect("the lock is held until drop")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.hold.as_mut().expect("the lock is held until drop")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if let Some(hold) = self.hold.take() {
            self.engine.deliver(hold.release());
        }
    }
}
