//! Runs programs, and says all there is to know when one ends the wrong way.

use std::ffi::OsStr;
use std::fmt;
use std::process::{Child, Command, ExitStatus};

use nix::unistd::Pid;

use crate::binary::binary;

/// `keelfs ARGUMENTS`, ready for more arguments.
pub fn keelfs<S: AsRef<OsStr>>(arguments: impl IntoIterator<Item = S>) -> Command {
    let mut command = Command::new(binary());
    command.args(arguments);
    command
}

/// A script for `sh -eu`. Further arguments become `$1`, `$2` and so on.
pub fn sh(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-euc", script, "sh"]);
    command
}

pub fn pid_of(child: &Child) -> Pid {
    Pid::from_raw(child.id().try_into().unwrap())
}

/// How a program ended and what it printed.
pub struct Outcome {
    pub command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Both streams, for claims that hold on either.
    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    /// Asserts that the program printed `words` on either stream.
    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.text().contains(words), "expected {words:?} from {self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {self}"))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, status, stdout, stderr } = self;
        write!(f, "{command}\n{status}\n--- stdout\n{stdout}--- stderr\n{stderr}")
    }
}

/// Runs a command to its end.
pub trait Run {
    fn outcome(&mut self) -> Outcome;

    /// Asserts exit code 0.
    #[track_caller]
    fn succeeds(&mut self) -> Outcome {
        let outcome = self.outcome();
        assert!(outcome.status.success(), "expected success from {outcome}");
        outcome
    }

    /// Asserts a refusal: an exit code other than 0, and neither a signal nor a panic.
    #[track_caller]
    fn fails(&mut self) -> Outcome {
        let outcome = self.outcome();
        let refused = outcome.status.code().is_some_and(|code| code != 0);
        assert!(
            refused && !outcome.stderr.contains("panicked at"),
            "expected a refusal from {outcome}"
        );
        outcome
    }
}

impl Run for Command {
    #[track_caller]
    fn outcome(&mut self) -> Outcome {
        let command = format!("{self:?}");
        let output = self.output().unwrap_or_else(|error| panic!("cannot run {command}: {error}"));
        Outcome {
            command,
            status: output.status,
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}
