//! What /proc tells of the process behind a request. The pid in a request is a thread's id, or 0
//! for a process in another pid namespace.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

/// A thread's id is not given to another for far longer than this.
const REMEMBER_FOR: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 4096;
/// Older kernels hold a lock on /proc/PID/stat during exec, which closes files and so waits for us.
const PROBE_TIME_OUT: Duration = Duration::from_millis(500);
const MAX_PROBERS: usize = 64;
const PF_EXITING: u64 = 0x4;
const CAP_FSETID: u32 = 4;
const CAP_SYS_PTRACE: u32 = 19;
const CAP_SYS_ADMIN: u32 = 21;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// Running, or exiting of its own will.
    Unharmed,
    Killed,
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

#[derive(Default)]
struct Prober {
    probes: Mutex<Probes>,
    has_probe: Condvar,
    has_deadline: Condvar,
}

pub(super) struct Processes {
    /// False if /proc belongs to another pid namespace than the daemon's.
    is_visible: bool,
    may_trace: bool,
    uid: u32,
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

/// The signalled flag alone would also mark the other threads of a process that calls `exit`.
fn fate_in(stat: &str) -> Option<Fate> {
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split_whitespace().collect();
    let number = |field: usize| fields.get(field - 3)?.parse::<u64>().ok();
    let is_killed = number(9)? & PF_EXITING != 0 && number(52)? & 0x7f != 0;
    Some(if is_killed { Fate::Killed } else { Fate::Unharmed })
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
            let fate = read_proc(pid, "stat").and_then(|stat| fate_in(&stat));
            deliver(&verdict, fate.unwrap_or(Fate::Unseen));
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
    pub(super) fn new() -> Self {
        let status = read_proc("self", "status").unwrap_or_default();
        Self {
            // A /proc from further out lists the daemon's pid in each namespace down to its own.
            is_visible: field(&status, "NSpid").or(field(&status, "Pid"))
                == Some(&std::process::id().to_string()),
            may_trace: has_capability(&status, CAP_SYS_PTRACE),
            uid: nix::unistd::geteuid().as_raw(),
            groups: Mutex::default(),
            prober: Arc::default(),
        }
    }

    fn status(&self, thread: u32) -> Option<String> {
        (self.is_visible && thread != 0).then(|| read_proc(thread, "status"))?
    }

    /// The process that a thread belongs to.
    pub(super) fn process_of(&self, thread: u32) -> Option<u32> {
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

    /// Whether a thread may keep the setgid bit of a file in the group `gid`.
    pub(super) fn may_keep_setgid(&self, thread: u32, gid: u32) -> Option<bool> {
        let status = self.status(thread)?;
        let is_member =
            field(&status, "Groups")?.split_whitespace().any(|group| group.parse() == Ok(gid));
        Some(is_member || has_capability(&status, CAP_FSETID))
    }

    /// Whether a thread is seen to have `CAP_SYS_ADMIN` in the daemon's user namespace. Anyone can
    /// have it in a namespace of their own.
    pub(super) fn is_administrator(&self, thread: u32) -> bool {
        let namespace = |pid: &str| std::fs::read_link(format!("/proc/{pid}/ns/user")).ok();
        self.status(thread).is_some_and(|status| has_capability(&status, CAP_SYS_ADMIN))
            && namespace(&thread.to_string()) == namespace("self")
    }

    /// Finds out, on another thread, whether a thread of the user `uid` is dying of a signal.
    pub(super) fn probe(
        &self,
        thread: u32,
        uid: Option<u32>,
        then: impl FnOnce(Fate) + Send + 'static,
    ) {
        if !self.is_visible || thread == 0 || !(self.may_trace || uid == Some(self.uid)) {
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
}
