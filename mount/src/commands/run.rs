//! `keelfs run`. The daemon keeps the clone for as long as this process keeps its connection.

#![allow(unsafe_code)]

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Pid;
use rustix::process::{WaitId, WaitIdOptions, waitid};

use crate::cli::undo::RunArgs;
use crate::control::client::{Target, locate};
use crate::control::history::SetAside;
use crate::control::protocol::Request;
use crate::failure::{Context, Result, cause, fail};
use crate::host::{paths, start_thread};
use crate::output::{note, show};

const PASSED_ON: [Signal; 7] = {
    use Signal::*;
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM]
};

enum End {
    Exited(u8),
    Killed(i32),
}

pub fn run(RunArgs { folder, command }: &RunArgs) -> Result<ExitCode> {
    let (resolved, shown) = (paths::resolve(folder)?, show(folder));
    let (mount, path) = locate(folder, &resolved, "")?;
    if resolved == mount.point {
        fail!("cannot run in {shown}: it is a mount point; name a folder in it");
    }
    let (mut daemon, mask) = (Target::of_mount(&mount)?.daemon()?, umask(Mode::empty()));
    umask(mask);
    let name: OsString = daemon.call(&Request::BeginRun { path, umask: mask.bits() as u16 })?;
    let end = supervise(command, &resolved.with_file_name(name));
    if let Ok(End::Exited(0)) = end {
        let finished = daemon.call(&Request::FinishRun);
        finished.as_ref().err().inspect(|_| {
            note(format_args!("{shown} is whole, but may or may not have been replaced"))
        });
        return match finished? {
            None => Ok(ExitCode::SUCCESS),
            Some(SetAside { name, why }) => {
                fail!(
                    "{shown} was not replaced, since {why}; the result is kept as {}",
                    show(resolved.with_file_name(name))
                )
            }
        };
    }
    // If the daemon has gone, the next mount clears the clone away.
    let _ = daemon.call::<()>(&Request::AbandonRun);
    let end = end?;
    note(format_args!("the command did not succeed, so {shown} is as it was"));
    Ok(ExitCode::from(match end {
        End::Exited(code) => code,
        End::Killed(signal) => {
            // A shell leaves its loop only if Ctrl-C has ended the program that it waits for.
            if signal == libc::SIGINT {
                let _ = SigSet::from(Signal::SIGINT)
                    .thread_unblock()
                    .and_then(|()| raise(Signal::SIGINT));
            }
            128 + signal as u8
        }
    }))
}

/// Runs the command in `clone` until it ends, and hands it the signals that this process gets.
fn supervise(command: &[OsString], clone: &Path) -> Result<End> {
    let (signals, doing) = (SigSet::from_iter(PASSED_ON), || "cannot watch the command");
    let mask = signals.thread_swap_mask(SigmaskHow::SIG_BLOCK).context(doing)?;
    let received = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC).context(doing)?;
    let child = match start(command, clone, mask) {
        Ok(child) => child,
        Err(error) => {
            let hint = if command[0].as_bytes().starts_with(b".") {
                "; a relative path starts in the folder's clone"
            } else {
                ""
            };
            note(format_args!("cannot run {}: {}{hint}", show(&command[0]), cause(&error)));
            return Ok(End::Exited(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }));
        }
    };
    let pid = Pid::from_raw(child.id() as i32);
    start_thread("signals", move || {
        while let Ok(Some(it)) = received.read_signal() {
            // The terminal sends these to the command too.
            let is_typed = it.ssi_code == libc::SI_KERNEL
                && [libc::SIGINT, libc::SIGQUIT].contains(&(it.ssi_signo as i32));
            let _has_ended =
                kill(pid, Signal::try_from(it.ssi_signo as i32).ok().filter(|_| !is_typed));
        }
    })?;
    // It is never reaped, so no other process can get its id and a late signal.
    let (child, options) = (
        WaitId::Pid(rustix::process::Pid::from_child(&child)),
        WaitIdOptions::EXITED | WaitIdOptions::NOWAIT,
    );
    let status = waitid(child, options).context(doing)?.expect("it has waited");
    Ok(status.exit_status().map_or_else(
        || End::Killed(status.terminating_signal().unwrap_or(0)),
        |code| End::Exited(code as u8),
    ))
}

fn start(words: &[OsString], clone: &Path, mask: SigSet) -> io::Result<std::process::Child> {
    let mut command = Command::new(with_path(&words[0], clone));
    command
        .args(words[1..].iter().map(|word| with_path(word, clone)))
        .current_dir(clone)
        .env("PWD", clone);
    // SAFETY: both are plain system calls, which take no lock and allocate nothing.
    unsafe {
        command.pre_exec(move || {
            Ok(set_pdeathsig(Signal::SIGKILL).and_then(|()| mask.thread_set_mask())?)
        })
    };
    command.spawn()
}

/// Only a `{}` that begins a path counts, so a program's text or JSON keeps its braces.
fn with_path(word: &OsStr, clone: &Path) -> OsString {
    let word = word.as_bytes();
    let is_option = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    let value_at = word
        .iter()
        .position(|it| !is_option(it))
        .filter(|at| word[*at] == b'=')
        .map_or(0, |at| at + 1);
    OsString::from_vec(match word[value_at..].strip_prefix(b"{}") {
        Some(rest @ ([] | [b'/', ..])) => {
            [&word[..value_at], clone.as_os_str().as_bytes(), rest].concat()
        }
        _ => word.to_vec(),
    })
}

#[test]
fn braces_stand_for_the_clone_only_at_the_start_of_a_path() {
    let filled = |word: &str| with_path(word.as_ref(), "/c".as_ref()).into_string().unwrap();
    assert_eq!(
        ["{}", "{}/a=b", "--out={}", "of={}/x"].map(filled),
        ["/c", "/c/a=b", "--out=/c", "of=/c/x"]
    );
    for word in ["", "d = {}", "{}x", r#"{"a":{}}"#, "print('{}')", "a b={}"] {
        assert_eq!(filled(word), word);
    }
}
