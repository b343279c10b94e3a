//! Sets the process up as a daemon: signals, panics and limits.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};

use crate::failure::{Context, Result};
use crate::host::{own_mask, start_thread};

/// Calls `handler` for each signal that asks the daemon to end. Threads inherit the mask that
/// keeps these signals from killing the process, so this must come before any other starts.
pub fn on_signal(handler: impl Fn(Signal) + Send + 'static) -> Result {
    let mut signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    // A blocked signal is delivered even if it is ignored, which would undo nohup.
    let ignored = own_mask("SigIgn").unwrap_or(0);
    if ignored & 1 << (libc::SIGHUP - 1) == 0 {
        signals.add(Signal::SIGHUP);
    }
    signals.thread_block().context(|| "cannot take over signals")?;
    let wait = move || {
        while let Ok(signal) = signals.wait() {
            handler(signal);
        }
    };
    start_thread("signals", wait)
}

/// With one thread gone, callers would wait for its answers for ever. With the process gone, the
/// kernel fails their calls, and the next mount recovers as after any crash.
pub fn end_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        log::error!("the daemon ends: {panic}");
        std::process::abort();
    }));
}

pub fn raise_descriptor_limit() {
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(errno) = raised {
        log::warn!("cannot raise the limit on open files: {errno}");
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;
    use std::thread;

    use super::*;

    #[test]
    fn a_panic_in_any_thread_ends_the_process() {
        const IN_CHILD: &str = "KEELFS_TEST_PANIC";
        if std::env::var_os(IN_CHILD).is_some() {
            setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
            end_on_panic();
            let _ = thread::spawn(|| panic!("on purpose")).join();
            return;
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", thread::current().name().unwrap()]).env(IN_CHILD, "1");
        assert_eq!(child.output().unwrap().status.signal(), Some(libc::SIGABRT));
    }
}
