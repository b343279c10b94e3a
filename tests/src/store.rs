//! A store and its mount point, driven only through the `keelfs` program.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::command::{Outcome, Run, keelfs, sh};
use crate::content::noise;
use crate::sandbox::folder;
use crate::user::User;
use crate::wait::{has_ended, wait_until};

pub struct TestStore {
    /// The STORE of the command line.
    pub path: PathBuf,
    pub mountpoint: PathBuf,
    /// The flags of the next `keelfs mount`.
    pub flags: Vec<String>,
    /// What is added to the environment of its commands.
    pub environment: Vec<(String, String)>,
    user: Option<User>,
    daemon: Option<Pid>,
    log_file: Option<PathBuf>,
}

impl TestStore {
    /// A store that does not exist yet.
    pub fn new(flags: &[&str]) -> Self {
        Self::at_path(folder("host").join("store"), flags)
    }

    /// A new store, mounted.
    #[track_caller]
    pub fn mounted(flags: &[&str]) -> Self {
        let mut store = Self::new(flags);
        store.mount();
        store
    }

    /// A new store, mounted, that compresses and has a replica in a folder and the least local size.
    #[track_caller]
    pub fn mostly_cold() -> Self {
        let replica = format!("file://{}", folder("replica").display());
        Self::mounted(&["--replica", &replica, "--keep=8s", "--local-size=16M", "--compress=zstd"])
    }

    /// Has all that the store holds leave a disk of that size, by writing ten times as much.
    #[track_caller]
    pub fn push_out(&self) {
        (0..20).for_each(|seed| self.put(&format!("ballast{seed}"), noise(seed, 8 << 20)));
        assert!(self.figure("cold_bytes") > 128 << 20);
    }

    /// The store at `path`, which may exist or not, with a mount point of its own.
    pub fn at_path(path: impl Into<PathBuf>, flags: &[&str]) -> Self {
        Self {
            path: path.into(),
            mountpoint: folder("mnt"),
            flags: flags.iter().map(|&flag| flag.to_owned()).collect(),
            environment: Vec::new(),
            user: None,
            daemon: None,
            log_file: None,
        }
    }

    /// A store that does not exist yet, whose every command `user` runs.
    /// Call [`open_fuse_to_users`](crate::open_fuse_to_users) before mounting it.
    pub fn of_user(user: &User, flags: &[&str]) -> Self {
        let mut store = Self::at_path(user.home.join("store"), flags);
        user.give(&store.mountpoint);
        store.user = Some(user.clone());
        store
    }

    /// A path inside the mount.
    pub fn at(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(relative)
    }

    /// `keelfs WORDS MOUNTPOINT`, ready for more arguments.
    pub fn on_mount(&self, words: &[&str]) -> Command {
        let mut command = self.as_owner(keelfs(words));
        command.arg(&self.mountpoint);
        command
    }

    /// `keelfs WORDS STORE`, ready for more arguments.
    pub fn on_store(&self, words: &[&str]) -> Command {
        let mut command = self.as_owner(keelfs(words));
        command.arg(&self.path);
        command
    }

    /// `keelfs WORDS`, ready for more arguments.
    pub fn keelfs(&self, words: &[&str]) -> Command {
        self.as_owner(keelfs(words))
    }

    /// A shell script that starts in the mount's top folder.
    pub fn sh(&self, script: &str) -> Command {
        let mut command = self.as_owner(sh(script));
        command.current_dir(&self.mountpoint);
        command
    }

    /// `keelfs mount FLAGS STORE MOUNTPOINT`, for a test that runs it in its own way.
    pub fn mount_command(&self) -> Command {
        let mut command = self.as_owner(keelfs(["mount"]));
        command.args(&self.flags).arg(&self.path).arg(&self.mountpoint);
        command
    }

    /// Mounts the store, with the daemon in the background.
    #[track_caller]
    pub fn mount(&mut self) -> Outcome {
        let outcome = self.mount_command().succeeds();
        let status = self.status();
        let pid = status["pid"].as_i64().unwrap_or_else(|| panic!("no pid in {status}"));
        assert!(pid > 1, "no daemon has the pid in {status}");
        self.daemon = Some(Pid::from_raw(pid.try_into().unwrap()));
        self.log_file = status["log_file"].as_str().map(PathBuf::from);
        outcome
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        self.on_mount(&["unmount"]).succeeds();
        self.daemon = None;
    }

    /// A clean unmount and a new mount.
    #[track_caller]
    pub fn remount(&mut self) -> Outcome {
        self.unmount();
        self.mount()
    }

    /// The daemon that [`mount`](Self::mount) started.
    #[track_caller]
    pub fn pid(&self) -> Pid {
        self.daemon.expect("the store is not mounted")
    }

    /// `kill -9` of the daemon. The dead mount stays, as it would for a user.
    #[track_caller]
    pub fn kill(&mut self) {
        self.stop_with(Signal::SIGKILL);
    }

    /// Signals the daemon and waits until it has ended.
    #[track_caller]
    pub fn stop_with(&mut self, signal: Signal) {
        let pid = self.pid();
        kill(pid, signal).expect("the daemon had already ended");
        wait_until("the daemon has ended", || has_ended(pid));
        self.daemon = None;
    }

    /// `kill -9` of the daemon and a new mount, with no clean-up in between.
    #[track_caller]
    pub fn crash(&mut self) -> Outcome {
        self.kill();
        self.mount()
    }

    /// `keelfs status --json MOUNTPOINT`.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.on_mount(&["status", "--json"]).succeeds().json()
    }

    /// One number of [`status`](Self::status).
    #[track_caller]
    pub fn figure(&self, name: &str) -> u64 {
        let status = self.status();
        status[name].as_u64().unwrap_or_else(|| panic!("no number {name} in {status}"))
    }

    /// One series of `keelfs metrics`, by its name after `keelfs_` and its labels.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (text, start) =
            (self.on_mount(&["metrics"]).succeeds().stdout, format!("keelfs_{series} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok());
        value.unwrap_or_else(|| panic!("no {series} in {text}"))
    }

    /// What the daemon has written to the log file that `status` names.
    pub fn daemon_log(&self) -> String {
        let bytes = self.log_file.as_ref().and_then(|path| fs::read(path).ok());
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }

    fn as_owner(&self, mut command: Command) -> Command {
        if let Some(user) = &self.user {
            user.runs(&mut command);
        }
        command.envs(self.environment.clone());
        command
    }
}

impl Drop for TestStore {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- daemon log of {}\n{}", self.path.display(), self.daemon_log());
        }
    }
}
