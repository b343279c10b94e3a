//! What /proc tells of the process behind a request. The pid in a request is a thread's id, or 0
//! for a process in another pid namespace.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

use crate::fuse::kernel::Kernel;

/// A thread's id is not given to another for far longer than this.
const REMEMBER_FOR: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 4096;
/// Older kernels hold a lock on /proc/PID/stat during exec, which closes files and so waits for us.
const PROBE_TIME_OUT: Duration = Duration::from_millis(500);
const MAX_PROBERS: usize = 64;
const PF_EXITING: u64 = 0x4;
const PF_DUMPCORE: u64 = 0x200;
const PF_SIGNALED: u64 = 0x400;
/// By default these are ignored, stop a process, or dump core once a thread has taken them.
const NOT_FATAL_WHEN_SENT: [i32; 18] = {
    use libc::*;
    [
        SIGCHLD, SIGCONT, SIGURG, SIGWINCH, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGQUIT, SIGILL,
        SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGXCPU, SIGXFSZ, SIGSYS,
    ]
};
const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Running, or exiting of its own will.
    Unharmed,
    Killed,
    /// It may not be traced, or is in another pid namespace, and is not known to be killed.
    Unseen,
}

type Verdict = Arc<Mutex<Option<Box<dyn FnOnce(Fate) + Send>>>>;

#[derive(Default)]
struct Probes {
    waiting: VecDeque<(u32, Verdict)>,
    /// Those that have started, in the order of their deadlines.
    deadlines: VecDeque<(Instant, u32, Verdict)>,
    idle_probers: usize,
    probers: usize,
}

struct Prober {
    kernel: Kernel,
    probes: Mutex<Probes>,
    has_probe: Condvar,
    has_deadline: Condvar,
}

pub struct Processes {
    /// False if /proc belongs to another pid namespace than the daemon's.
    is_visible: bool,
    groups: Mutex<HashMap<u32, (u32, Instant)>>,
    prober: Arc<Prober>,
}

/// A process may call itself anything, so the text need not be UTF-8.
fn read_proc(pid: impl std::fmt::Display, file: &str) -> Option<String> {
    Some(String::from_utf8_lossy(&std::fs::read(format!("/proc/{pid}/{file}")).ok()?).into_owned())
}

fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
}

fn has_capability(status: &str, capability: u32) -> bool {
    let effective = field(status, "CapEff").and_then(|bits| u64::from_str_radix(bits, 16).ok());
    effective.is_some_and(|bits| bits & 1 << capability != 0)
}

/// The kernel's flags for a thread, and its exit code, which is 0 to those who may not trace it.
fn flags_and_exit_code(stat: &str) -> Option<(u64, u64)> {
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split_whitespace().collect();
    let number = |field: usize| fields.get(field - 3)?.parse::<u64>().ok();
    Some((number(9)?, number(52)?))
}

/// The signalled flag alone would also mark the other threads of a process that calls `exit`.
fn fate_in(stat: &str) -> Option<Fate> {
    let (flags, exit_code) = flags_and_exit_code(stat)?;
    let is_killed = flags & PF_EXITING != 0 && exit_code & 0x7f != 0;
    Some(if is_killed { Fate::Killed } else { Fate::Unharmed })
}

/// Whether what anyone may read of a thread proves that it was killed.
///
/// A signal that ends a process as it is sent is never taken off its queue, and one that dumps
/// core leaves a flag. `exit` leaves neither: it ends the other threads with a SIGKILL in their
/// own queues, and signals that come later are dropped.
fn is_plainly_killed(stat: &str, status: &str) -> Option<bool> {
    let (flags, _) = flags_and_exit_code(stat)?;
    let signals = |name| u64::from_str_radix(field(status, name)?, 16).ok();
    let pending = signals("ShdPnd")? | signals("SigPnd")? & !signal_set(&[libc::SIGKILL]);
    let harmless = signals("SigBlk")? | signals("SigIgn")? | signals("SigCgt")?;
    let has_fatal_signal = pending & !harmless & !signal_set(&NOT_FATAL_WHEN_SENT) != 0;
    let is_dying = flags & PF_EXITING != 0 && flags & PF_SIGNALED != 0;
    Some(is_dying && (has_fatal_signal || flags & PF_DUMPCORE != 0))
}

fn signal_set(signals: &[i32]) -> u64 {
    signals.iter().map(|signal| 1 << (signal - 1)).sum()
}

/// The same uid is not enough: the thread may have another gid or more capabilities, or not be
/// dumpable. The kernel guards this link by the same check as the exit code.
fn may_trace(thread: u32) -> bool {
    let link = std::fs::read_link(format!("/proc/{thread}/cwd"));
    !link.is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
}

fn deliver(verdict: &Verdict, fate: Fate) {
    let then = verdict.lock().take();
    then.into_iter().for_each(|then| then(fate));
}

impl Prober {
    fn probe_for_ever(&self) {
        loop {
            let mut probes = self.probes.lock();
            probes.idle_probers += 1;
            self.has_probe.wait_while(&mut probes, |probes| probes.waiting.is_empty());
            probes.idle_probers -= 1;
            let Some((pid, verdict)) = probes.waiting.pop_front() else { continue };
            probes.deadlines.push_back((Instant::now() + PROBE_TIME_OUT, pid, verdict.clone()));
            drop(probes);
            self.has_deadline.notify_one();
            deliver(&verdict, self.fate_of(pid));
        }
    }

    fn fate_of(&self, thread: u32) -> Fate {
        let stat = read_proc(thread, "stat").unwrap_or_default();
        if let Some(fate) = fate_in(&stat).filter(|_| may_trace(thread)) {
            return fate;
        }
        self.kernel.note_unseen_writer();
        match read_proc(thread, "status").and_then(|status| is_plainly_killed(&stat, &status)) {
            Some(true) => Fate::Killed,
            _ => Fate::Unseen,
        }
    }

    /// A process that is stuck in exec is alive. One that is exiting has given up its memory and
    /// holds no such lock, so its probe is only slow, and is waited for.
    fn time_out_for_ever(&self) {
        loop {
            let mut probes = self.probes.lock();
            self.has_deadline.wait_while(&mut probes, |probes| probes.deadlines.is_empty());
            let Some((deadline, pid, verdict)) = probes.deadlines.pop_front() else { continue };
            drop(probes);
            std::thread::sleep(deadline.saturating_duration_since(Instant::now()));
            let has_memory = |status: String| field(&status, "VmSize").is_some();
            if verdict.lock().is_some() && read_proc(pid, "status").is_some_and(has_memory) {
                deliver(&verdict, Fate::Unharmed);
            }
        }
    }
}

impl Processes {
    pub fn new(kernel: Kernel) -> Self {
        let status = read_proc("self", "status").unwrap_or_default();
        Self {
            // A /proc from further out lists the daemon's pid in each namespace down to its own.
            is_visible: field(&status, "NSpid").or(field(&status, "Pid"))
                == Some(&std::process::id().to_string()),
            groups: Mutex::default(),
            prober: Arc::new(Prober {
                kernel,
                probes: Mutex::default(),
                has_probe: Condvar::new(),
                has_deadline: Condvar::new(),
            }),
        }
    }

    fn status(&self, thread: u32) -> Option<String> {
        (self.is_visible && thread != 0).then(|| read_proc(thread, "status"))?
    }

    /// The process that a thread belongs to.
    pub fn process_of(&self, thread: u32) -> Option<u32> {
        let known = self.groups.lock().get(&thread).copied();
        if let Some((process, _)) = known.filter(|(_, at)| at.elapsed() < REMEMBER_FOR) {
            return Some(process);
        }
        let process = field(&self.status(thread)?, "Tgid")?.parse().ok()?;
        let mut groups = self.groups.lock();
        if groups.len() >= MAX_REMEMBERED {
            groups.clear();
        }
        groups.insert(thread, (process, Instant::now()));
        Some(process)
    }

    /// A thread's supplementary groups.
    pub fn groups_of(&self, thread: u32) -> Option<Vec<u32>> {
        field(&self.status(thread)?, "Groups")?
            .split_whitespace()
            .map(|it| it.parse().ok())
            .collect()
    }

    /// Whether a thread may keep the setgid bit of a file in the group `gid`.
    pub fn may_keep_setgid(&self, thread: u32, gid: u32) -> Option<bool> {
        let status = self.status(thread)?;
        let is_member =
            field(&status, "Groups")?.split_whitespace().any(|group| group.parse() == Ok(gid));
        Some(is_member || has_capability(&status, CAP_FSETID))
    }

    /// Whether a thread is seen to have `CAP_SYS_ADMIN` in the daemon's user namespace. Anyone can
    /// have it in a namespace of their own.
    pub fn is_administrator(&self, thread: u32) -> bool {
        let namespace = |pid: &str| std::fs::read_link(format!("/proc/{pid}/ns/user")).ok();
        self.status(thread).is_some_and(|status| has_capability(&status, CAP_SYS_ADMIN))
            && namespace(&thread.to_string()) == namespace("self")
    }

    /// Whether a thread that waits for an answer has been killed, or is closing its files after that.
    pub fn is_killed(&self, thread: u32) -> bool {
        let Some(status) = self.status(thread) else { return false };
        // Only now may `stat` be read, as a thread with no memory left cannot be in exec.
        if field(&status, "VmSize").is_none() {
            let stat = read_proc(thread, "stat").unwrap_or_default();
            return fate_in(&stat) == Some(Fate::Killed)
                || is_plainly_killed(&stat, &status) == Some(true);
        }
        // The kernel turns each signal that ends a process at once into a SIGKILL for every thread.
        let pending = field(&status, "SigPnd").and_then(|set| u64::from_str_radix(set, 16).ok());
        pending.is_some_and(|set| set & signal_set(&[libc::SIGKILL]) != 0)
    }

    /// Finds out, on another thread, whether a closer is dying of a signal. One that cannot be
    /// fully seen is noted as an unseen writer.
    pub fn probe(&self, thread: u32, then: impl FnOnce(Fate) + Send + 'static) {
        if !self.is_visible || thread == 0 {
            self.prober.kernel.note_unseen_writer();
            return then(Fate::Unseen);
        }
        let mut probes = self.prober.probes.lock();
        probes.waiting.push_back((thread, Arc::new(Mutex::new(Some(Box::new(then))))));
        let spawn = |work: fn(&Prober)| {
            let prober = self.prober.clone();
            std::thread::Builder::new().name("keelfs-probe".into()).spawn(move || work(&prober))
        };
        if probes.probers == 0 {
            spawn(Prober::time_out_for_ever).expect("a mount can start a thread");
        }
        if probes.idle_probers < probes.waiting.len() && probes.probers < MAX_PROBERS {
            spawn(Prober::probe_for_ever).expect("a mount can start a thread");
            probes.probers += 1;
        }
        drop(probes);
        self.prober.has_probe.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stat(name: &str, flags: u64, exit_code: u32) -> String {
        format!("7 ({name}) S 1 1 1 0 -1 {flags} {}{exit_code}\n", "0 ".repeat(42))
    }

    #[test]
    fn only_a_process_that_exits_on_a_signal_is_killed_whatever_it_calls_itself() {
        for name in ["cp", "a) S 1 (b", "two\nlines"] {
            assert_eq!(fate_in(&stat(name, 0x404, 9)), Some(Fate::Killed));
            assert_eq!(fate_in(&stat(name, 0x404, 1 << 8)), Some(Fate::Unharmed));
            assert_eq!(fate_in(&stat(name, 0, 19)), Some(Fate::Unharmed));
        }
        assert_eq!(fate_in(&read_proc("self", "stat").unwrap()), Some(Fate::Unharmed));
    }

    /// An exiting thread that has these signals in each set, and no others.
    fn is_killed_with(flags: u64, sets: &[(&str, i32)]) -> bool {
        let line = |name: &str| {
            let signals: Vec<i32> =
                sets.iter().filter(|set| set.0 == name).map(|set| set.1).collect();
            format!("{name}:\t{:016x}\n", signal_set(&signals))
        };
        let status = ["SigPnd", "ShdPnd", "SigBlk", "SigIgn", "SigCgt"].map(line).concat();
        is_plainly_killed(&stat("cp", flags, 0), &status).unwrap()
    }

    const DYING: u64 = PF_EXITING | PF_SIGNALED;

    #[test]
    fn a_fatal_signal_left_in_a_queue_or_a_core_dump_proves_a_kill() {
        for signal in [libc::SIGKILL, libc::SIGTERM, libc::SIGHUP, 64] {
            assert!(is_killed_with(DYING, &[("ShdPnd", signal)]));
        }
        assert!(is_killed_with(DYING, &[("SigPnd", libc::SIGPIPE)]));
        assert!(is_killed_with(DYING | PF_DUMPCORE, &[]));
    }

    #[test]
    fn a_thread_that_anothers_exit_ends_is_not_taken_for_killed_whatever_is_pending() {
        assert!(!is_killed_with(DYING, &[]));
        assert!(!is_killed_with(DYING, &[("SigPnd", libc::SIGKILL)]));
        for signal in [libc::SIGCHLD, libc::SIGTSTP, libc::SIGQUIT] {
            assert!(!is_killed_with(DYING, &[("ShdPnd", signal)]));
        }
        for set in ["SigBlk", "SigIgn", "SigCgt"] {
            assert!(!is_killed_with(DYING, &[("ShdPnd", libc::SIGTERM), (set, libc::SIGTERM)]));
        }
    }

    #[test]
    fn a_close_that_began_before_the_signal_is_not_a_killed_ones() {
        for flags in [0, PF_EXITING] {
            assert!(!is_killed_with(flags, &[("ShdPnd", libc::SIGKILL)]));
        }
    }
}
