//! Leaves the daemon in the background, once it serves.
//!
//! The program starts itself again. Until the mount is ready the copy shares the caller's standard
//! error and process group, so its progress, its errors and Ctrl-C need no relay.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{close, dup2_stderr, dup2_stdin, dup2_stdout, getppid, setsid};

use crate::failure::{Context, Result, fail};

/// Holds the pid of the command that waits, so no grandchild can mistake itself for the daemon.
const STARTED_BY: &str = "KEELFS_STARTED_BY";
const READY: &[u8] = b"ready\n";

pub fn is_the_daemon() -> bool {
    env::var_os(STARTED_BY).is_some_and(|pid| pid == *getppid().to_string())
}

/// Starts the daemon and waits until it serves or has ended.
pub fn start() -> Result<ExitCode> {
    let starting = || "cannot start the daemon";
    let mut arguments = env::args_os();
    let mut daemon = Command::new(env::current_exe().context(starting)?)
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments)
        .env(STARTED_BY, std::process::id().to_string())
        .stdout(Stdio::piped())
        .spawn()
        .context(starting)?;
    let mut said = Vec::new();
    daemon.stdout.take().expect("it was piped").read_to_end(&mut said).context(starting)?;
    if said == READY {
        return Ok(ExitCode::SUCCESS);
    }
    let status = daemon.wait().context(starting)?;
    match status.code().and_then(|code| u8::try_from(code).ok()) {
        // It has said why.
        Some(code @ 1..) => Ok(ExitCode::from(code)),
        _ => fail!("the daemon ended before the store was mounted ({status})"),
    }
}

/// Ends the daemon with the command that waits for it, until [`leave`].
pub fn follow_the_caller() -> Result {
    set_pdeathsig(Signal::SIGTERM).context(|| "cannot watch the calling process")
}

/// A daemon must not keep its caller's locks and pipes. Call this while the process has opened
/// nothing of its own, and after reading a key that may have come as /dev/fd/N.
pub fn close_inherited_descriptors() {
    let entries = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<i32> = entries.filter_map(|fd| fd.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // One of them was the listing's own, and is closed already.
        let _ = close(descriptor);
    }
}

/// Lets the waiting command return, and lets go of its terminal.
pub fn leave() -> Result {
    let leave = || -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        set_pdeathsig(None)?;
        setsid()?;
        dup2_stdin(&null)?;
        dup2_stderr(&null)?;
        io::stdout().write_all(READY)?;
        Ok(dup2_stdout(&null)?)
    };
    leave().context(|| "cannot move into the background")
}
