//! A second process that a test leads step by step, through lines on its standard streams.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::OnceLock;

use nix::sys::signal::{Signal, kill};

use crate::command::pid_of;

use crate::command::Run;

pub struct Peer {
    child: Child,
    output: BufReader<ChildStdout>,
}

/// A Python script with unbuffered output. Further arguments become `sys.argv[1:]`.
pub fn python(script: &str) -> Command {
    // A version manager's shim takes far longer to start than Python does, so it runs only once.
    static PYTHON: OnceLock<String> = OnceLock::new();
    let program = PYTHON.get_or_init(|| {
        let ask = "import sys; print(sys.executable, end='')";
        Command::new("python3").args(["-c", ask]).succeeds().stdout
    });
    let mut command = Command::new(program);
    command.args(["-u", "-c", script]);
    command
}

/// A script for [`sh`](crate::sh) that writes "half" to the file `$1`, prints "ready" and waits.
/// A subshell prints, since the writer's own redirection would close the file and so publish it.
pub const HALF_WRITE: &str = r#"exec 3>&1 > "$1"; printf half; (echo ready >&3); read -r _"#;

impl Peer {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Self { child, output }
    }

    /// The next line that the process prints, or `None` once it has closed its output.
    pub fn line(&mut self) -> Option<String> {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line.strip_suffix('\n').map(str::to_owned)
    }

    /// Waits for the next line and asserts that it is `expected`.
    #[track_caller]
    pub fn says(&mut self, expected: &str) {
        assert_eq!(self.line().as_deref(), Some(expected));
    }

    /// Sends an empty line, for the process's `read` or `input()`.
    pub fn proceed(&mut self) {
        self.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    /// Lets the process go on, and asserts that it ends well.
    #[track_caller]
    pub fn finish(mut self) {
        self.proceed();
        let status = self.child.wait().unwrap();
        assert!(status.success(), "the peer ended with {status}");
    }

    pub fn signal(&self, signal: Signal) {
        kill(pid_of(&self.child), signal).unwrap();
    }

    /// Signals the process and waits until it has ended, and so has closed its files.
    pub fn stop_with(mut self, signal: Signal) -> ExitStatus {
        // `wait` would close the input, and the process could end of that before the signal lands.
        let _input = self.child.stdin.take();
        self.signal(signal);
        self.child.wait().unwrap()
    }
}
