//! Letting go of callers that are killed while they wait.
//!
//! The kernel waits for the answer to a request that the daemon has read, whatever signal comes. Its
//! INTERRUPT is no help: it comes once, for any signal, and never for the closes of a dying process. So
//! one thread looks at the callers of old requests, and answers those that have been killed. A change
//! that has been made by then stays, and one that has not is never made.

use std::sync::Arc;
use std::time::Duration;

use keelfs_fs::engine::{Engine, InodeId, Status};

use crate::fuse::common::Common;
use crate::fuse::kernel::{Kernel, Patience};
use crate::fuse::processes::Processes;
use crate::fuse::tables::waits::{Subject, Waits};

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// A process that has just been let go is about to close its next file.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(2);

pub struct KilledCallers {
    engine: Engine,
    kernel: Kernel,
    waits: Arc<Waits>,
    processes: Arc<Processes>,
}

impl KilledCallers {
    pub fn start(common: &Common) {
        let Common { engine, kernel, waits, processes, .. } = common.clone();
        let this = Self { engine, kernel, waits, processes };
        let thread = std::thread::Builder::new().name("keelfs-killed".into());
        thread.spawn(move || this.watch()).expect("a mount can start a thread");
    }

    fn watch(&self) {
        let mut pause = LOOK_EVERY;
        loop {
            self.waits.await_requests();
            std::thread::sleep(pause);
            pause = if self.let_go() { LOOK_AGAIN_AFTER } else { LOOK_EVERY };
        }
    }

    /// On a disk that answers, a killed writer's close is seen through like any other.
    fn let_go(&self) -> bool {
        let least =
            if self.engine.is_disk_silent() { LOOK_AGAIN_AFTER / 2 } else { Status::SILENCE };
        let mut has_let_go = false;
        for (number, thread) in self.waits.older_than(least) {
            if self.processes.is_killed(thread)
                && let Some(subject) = self.waits.give_up(number, || self.kernel.interrupt(number))
            {
                log::info!("thread {thread} was killed while it waited, and has been let go");
                self.tell_kernel(subject);
                has_let_go = true;
            }
        }
        has_let_go
    }

    fn tell_kernel(&self, subject: Subject) {
        match subject {
            Subject::Nothing => {}
            Subject::Node(node) => {
                self.kernel.drop_attributes(node);
                self.kernel.on_pages(
                    move |pages| pages.drop(node, 0..u64::MAX),
                    Patience::Endless,
                    || (),
                );
            }
            Subject::Names(names) => {
                for (folder, name) in names.into_iter().flatten() {
                    self.kernel.drop_name_soon(InodeId(folder.0), name);
                }
            }
        }
    }
}
