//! Which request thread listens to the kernel.
//!
//! Waking a thread costs more than serving most requests, and the kernel wakes one that sleeps in
//! `read` for each request. So only one thread listens, and the others are *spares* that sleep on a
//! bell. When the listener is held up, or cannot keep up, it hooks the bell to the device: a request that
//! is queued then, or comes before it is back, brings in a spare.
//!
//! fuser owns the threads and their `read`. A thread is ours only within a callback, so it does its
//! waiting as that ends.

mod cores;
mod polling;
#[cfg(test)]
mod tests;

use std::cell::{Cell, OnceCell};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use parking_lot::{Condvar, Mutex};

use self::cores::Cores;
use self::polling::Polling;

/// The longest that the requests of others wait behind a hold-up that was not announced.
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// When so many requests in a row have left others in the queue, a spare is called if it can have a core.
const BACKLOG: u32 = 8;

struct Roster {
    /// The threads that are in fuser's `read`, or on their way there.
    listeners: usize,
    /// Those that have yet to serve a request. Their end would go unseen, so none rests until then.
    newcomers: usize,
    is_bell_hooked: bool,
    /// Whether a request has come since the lookout last looked.
    is_busy: bool,
}

pub struct Crew {
    device: OwnedFd,
    bell: Epoll,
    cores: Cores,
    polling: Option<Polling>,
    roster: Mutex<Roster>,
    has_become_busy: Condvar,
    /// The requests whose shifts have begun, and that have not been [noted](note_arrival).
    unnoted: AtomicUsize,
}

/// A request thread.
struct Member {
    crew: Arc<Crew>,
    is_serving: Cell<bool>,
    is_unnoted: Cell<bool>,
    /// How many of its requests in a row have left others in the queue.
    backlog: Cell<u32>,
}

thread_local! {
    static MEMBER: OnceCell<Member> = const { OnceCell::new() };
}

/// A thread ends when the device has died. That rings the bell, so the spares end one by one.
impl Drop for Member {
    fn drop(&mut self) {
        let mut roster = self.crew.roster.lock();
        roster.listeners -= 1;
        self.crew.hook_bell(&mut roster);
    }
}

fn with_member<T>(work: impl FnOnce(&Member) -> T) -> Option<T> {
    MEMBER.with(|member| member.get().map(work))
}

/// Lets a spare take the next request, if the caller is serving one.
pub fn expect_a_wait() {
    with_member(|Member { crew, is_serving, .. }| {
        is_serving.get().then(|| crew.hook_bell(&mut crew.roster.lock()))
    });
}

/// Says that the caller's request has been entered among the arrivals.
pub fn note_arrival() {
    with_member(|it| it.is_unnoted.take().then(|| it.crew.unnoted.fetch_sub(1, SeqCst)));
}

/// Whether every request that the kernel has handed out so far has been noted.
pub fn have_all_arrived() -> bool {
    let ask = |Member { crew, .. }: &Member| {
        let roster = crew.roster.lock();
        roster.listeners == 0 && crew.unnoted.load(SeqCst) == 0
    };
    with_member(ask) == Some(true)
}

/// The serving of one request. Its end blocks until the thread is to listen again.
#[must_use]
pub struct Shift<'a> {
    crew: &'a Crew,
    may_rest: bool,
}

impl Shift<'_> {
    /// fuser passes on an interrupt that came early only once the callback has returned. So after a
    /// request that can be interrupted, the thread goes back even if another listens.
    pub fn rest_unless(mut self, can_be_interrupted: bool) -> Self {
        self.may_rest = !can_be_interrupted;
        self
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        let crew = self.crew;
        note_arrival();
        with_member(|it| it.is_serving.set(false));
        while !crew.become_listener(self.may_rest) {
            let _interrupted = crew.bell.wait(&mut [EpollEvent::empty()], EpollTimeout::NONE);
        }
        let is_queued = crew.has_request();
        with_member(|it| it.backlog.set(if is_queued { it.backlog.get() + 1 } else { 0 }));
        if let Some(polling) = crew.polling.as_ref().filter(|_| !is_queued) {
            polling.await_request(&crew.cores, || crew.has_request());
        }
    }
}

impl Crew {
    /// For so many `threads`, which all begin by listening.
    pub fn start(device: OwnedFd, threads: usize, polls: bool) -> io::Result<Arc<Self>> {
        let crew = Arc::new(Self {
            device,
            bell: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            cores: Cores::new(),
            polling: polls.then(Polling::default),
            roster: Roster {
                listeners: threads,
                newcomers: threads,
                is_bell_hooked: false,
                is_busy: false,
            }
            .into(),
            has_become_busy: Condvar::new(),
            unnoted: 0.into(),
        });
        let lookout = crew.clone();
        std::thread::Builder::new()
            .name("keelfs-lookout".into())
            .spawn(move || lookout.look_out())?;
        Ok(crew)
    }

    /// Every callback holds one of these from its first line to its last.
    pub fn begin_shift(self: &Arc<Self>) -> Shift<'_> {
        let join = || {
            self.roster.lock().newcomers -= 1;
            let (is_serving, is_unnoted, backlog) = Default::default();
            Member { crew: self.clone(), is_serving, is_unnoted, backlog }
        };
        let is_behind = MEMBER.with(|member| {
            let Member { is_serving, is_unnoted, backlog, .. } = member.get_or_init(join);
            is_serving.set(true);
            is_unnoted.set(true);
            backlog.get() >= BACKLOG && backlog.take() > 0
        });
        self.unnoted.fetch_add(1, SeqCst);
        let wants_help = is_behind && self.cores.has_one_for_a_spare();
        let mut roster = self.roster.lock();
        roster.listeners -= 1;
        if wants_help {
            self.hook_bell(&mut roster);
        }
        if !std::mem::replace(&mut roster.is_busy, true) {
            self.has_become_busy.notify_one();
        }
        Shift { crew: self, may_rest: true }
    }

    /// Also true once the device has died.
    fn has_request(&self) -> bool {
        poll(&mut [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }

    /// False if the thread is to rest, as another listens.
    fn become_listener(&self, may_rest: bool) -> bool {
        let mut roster = self.roster.lock();
        if may_rest && roster.listeners > 0 && roster.newcomers == 0 {
            return false;
        }
        roster.listeners += 1;
        // /dev/fuse wakes all who watch it, whichever events they ask for, so the watch itself must go.
        if std::mem::take(&mut roster.is_bell_hooked) {
            self.bell.delete(&self.device).expect("the bell is hooked to the device");
        }
        true
    }

    /// Does nothing while a thread listens.
    fn hook_bell(&self, roster: &mut Roster) {
        if roster.listeners == 0 && !roster.is_bell_hooked {
            let once = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT, 0);
            // The kernel can lack the memory for it. The lookout then tries again.
            roster.is_bell_hooked = self.bell.add(&self.device, once).is_ok();
            if !roster.is_bell_hooked {
                roster.is_busy = true;
                self.has_become_busy.notify_one();
            }
        }
    }

    /// Hooks the bell for a thread that is held up and has not said so. It sleeps for as long as no request comes.
    fn look_out(&self) {
        loop {
            let mut roster = self.roster.lock();
            self.has_become_busy.wait_while(&mut roster, |roster| !roster.is_busy);
            roster.is_busy = false;
            drop(roster);
            std::thread::sleep(LOOK_EVERY);
            self.hook_bell(&mut self.roster.lock());
        }
    }
}
