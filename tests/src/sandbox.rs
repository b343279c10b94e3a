//! Runs one test again in a child with mount, pid and network namespaces of its own. When the child
//! ends or runs out of time, the kernel ends whatever it started and takes its mounts away.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::unistd::geteuid;

use crate::binary::{self, binary};
use crate::kernel;
use crate::need::{Need, lacking, search_path};

/// Set only in the child, to the test's own folder.
const SCRATCH: &str = "KEELFS_TEST_SCRATCH";
/// The child makes this file last of all, so a filter that matched no test cannot pass.
const FINISHED: &str = "finished";

/// A test that is about to run. [`need`](crate::need) makes one.
#[must_use = "call `run` with the test's body"]
pub struct Sandbox {
    needs: Vec<Need>,
    limit: Duration,
}

impl Sandbox {
    pub(crate) fn new(needs: Vec<Need>) -> Self {
        Self { needs, limit: Duration::from_secs(180) }
    }

    /// Changes the time after which the test counts as hung.
    pub fn within(self, seconds: u64) -> Self {
        Self { limit: Duration::from_secs(seconds), ..self }
    }

    /// Runs `body` in the sandbox, with [`scratch`] as its working folder. Call it once in a test,
    /// and first: what comes before it runs twice.
    pub fn run(self, body: impl FnOnce()) {
        if env::var_os(SCRATCH).is_some() {
            kernel::raise_loopback().expect("cannot bring up the sandbox's loopback");
            body();
            File::create(scratch().join(FINISHED)).unwrap();
            return;
        }
        let test = thread::current().name().expect("not on a test's thread").to_owned();
        match lacking(&self.needs).or_else(lacking_namespaces) {
            None => self.supervise(&test),
            Some(what) if env::var("CI").is_ok_and(|value| value == "true") => {
                panic!("this test needs {what}")
            }
            // Straight to the stream: libtest hides what `eprintln!` prints in a test that passes.
            Some(what) => {
                let line = format!("\nNOT RUN: {test} needs {what}\n");
                io::stderr().write_all(line.as_bytes()).unwrap();
            }
        }
    }

    fn supervise(&self, test: &str) {
        // /tmp is often memory, where O_DIRECT and gigabytes do not belong.
        let parent = env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
        let home = tempfile::Builder::new().prefix("keelfs-").tempdir_in(parent).unwrap();
        let scratch = home.path().canonicalize().unwrap();
        open_to_all(&scratch);
        let bin = scratch.join("bin");
        fs::create_dir(&bin).unwrap();
        open_to_all(&bin);
        let output = File::create(scratch.join("output")).unwrap();

        // The shell is the namespace's init and reaps daemons. It also makes the copy, since a file
        // that this process wrote could still be open in another test's fork, and so not executable.
        let init = r#"umask 022 && install "$0" bin/keelfs && "$@"; exit $?"#;
        let mut child = unshare()
            .args(["sh", "-c", init])
            .arg(binary())
            .arg(env::current_exe().unwrap())
            .args(["--exact", test, "--nocapture", "--quiet"])
            .current_dir(&scratch)
            .env(SCRATCH, &scratch)
            .env(binary::VARIABLE, bin.join("keelfs"))
            .env("PATH", env::join_paths([bin].into_iter().chain(search_path())).unwrap())
            .env("LC_ALL", "C")
            .env("XDG_STATE_HOME", &scratch)
            .env("XDG_RUNTIME_DIR", &scratch)
            .stdin(Stdio::null())
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn()
            .unwrap();

        let start = Instant::now();
        while child.try_wait().unwrap().is_none() && start.elapsed() < self.limit {
            thread::sleep(Duration::from_millis(5));
        }
        let hung = child.try_wait().unwrap().is_none();
        if hung {
            child.kill().unwrap();
        }
        let status = child.wait().unwrap();
        print!("{}", String::from_utf8_lossy(&fs::read(scratch.join("output")).unwrap()));
        assert!(!hung, "still running after {:?}", self.limit);
        assert!(status.success(), "the sandbox ended with {status}");
        assert!(scratch.join(FINISHED).exists(), "the sandbox did not run the test");
    }
}

/// An ordinary user gets the namespaces inside a user namespace, as its root.
fn unshare() -> Command {
    // The first signal ends the sandbox if this process dies; the second passes that on to its init.
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", "unshare", "--kill-child"]);
    if !geteuid().is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--mount", "--pid", "--net", "--mount-proc"]);
    command
}

fn lacking_namespaces() -> Option<String> {
    let cause = match unshare().arg("true").output() {
        Ok(output) if output.status.success() => return None,
        Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
        Err(error) => format!("setpriv: {error}"),
    };
    Some(format!("root or user namespaces, and util-linux ({cause})"))
}

fn open_to_all(folder: &Path) {
    fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
}

/// The running test's own folder, which every user can enter. It is deleted afterwards.
pub fn scratch() -> PathBuf {
    env::var_os(SCRATCH).expect("only a test inside `need(..).run(..)` may do this").into()
}

/// A new empty folder in [`scratch`], named `stem` and a number.
pub fn folder(stem: &str) -> PathBuf {
    let mut candidates = (1..u32::MAX).map(|number| scratch().join(format!("{stem}{number}")));
    let made = candidates.find(|path| match fs::create_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
        result => result.map(|()| true).unwrap(),
    });
    made.unwrap()
}

/// The lines of /proc/self/mounts for a mount point, lowest first. A dead mount counts.
pub fn mounts(mountpoint: &Path) -> Vec<String> {
    let escaped = mountpoint.to_string_lossy().replace('\\', "\\134").replace(' ', "\\040");
    let table = fs::read("/proc/self/mounts").unwrap();
    String::from_utf8_lossy(&table)
        .lines()
        .filter(|line| line.split(' ').nth(1) == Some(&escaped))
        .map(str::to_owned)
        .collect()
}
