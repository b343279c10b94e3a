//! Runs the benchmark in mount, pid and network namespaces of its own, so that no mount or daemon can
//! outlive it, and no client can reach more than its own servers.

use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal};

const FOLDER_VARIABLE: &str = "KEELFS_BENCH_FOLDER";
const PROGRAM_VARIABLE: &str = "KEELFS_BENCH_PROGRAM";

/// What the outer process hands to the one inside the namespaces.
pub struct Inside {
    pub folder: PathBuf,
    pub keelfs: PathBuf,
}

impl Inside {
    pub fn detect() -> Option<Self> {
        Some(Self {
            folder: env::var_os(FOLDER_VARIABLE)?.into(),
            keelfs: env::var_os(PROGRAM_VARIABLE)?.into(),
        })
    }
}

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the tests package lies inside the workspace")
}

/// Repeats this command line inside the namespaces, and removes its folder afterwards. Returns whether it succeeded.
pub fn run_again_inside(keelfs: Option<PathBuf>, parent: &Path) -> Result<bool> {
    let keelfs = keelfs.map_or_else(build_release, Ok)?;
    let keelfs =
        keelfs.canonicalize().with_context(|| format!("cannot find {}", keelfs.display()))?;
    fs::create_dir_all(parent).with_context(|| format!("cannot create {}", parent.display()))?;
    let folder = tempfile::Builder::new().prefix("run-").tempdir_in(parent.canonicalize()?)?;

    let mut unshare = Command::new("unshare");
    if !nix::unistd::geteuid().is_root() {
        unshare.arg("--map-root-user");
    }
    unshare.args(["--mount", "--pid", "--net", "--fork", "--kill-child", "--mount-proc"]);
    unshare.arg(env::current_exe()?).args(env::args_os().skip(1));
    unshare.env(FOLDER_VARIABLE, folder.path()).env(PROGRAM_VARIABLE, keelfs);
    wait_or_interrupt(unshare.spawn().context("cannot run unshare; install util-linux")?)
}

fn build_release() -> Result<PathBuf> {
    let target =
        env::var_os("CARGO_TARGET_DIR").map_or_else(|| workspace().join("target"), PathBuf::from);
    let status = Command::new(env!("CARGO"))
        .args(["build", "--release", "--locked", "--bin", "keelfs", "--target-dir"])
        .arg(&target)
        .current_dir(workspace())
        .status()?;
    ensure!(status.success(), "keelfs does not build");
    Ok(workspace().join(target).join("release/keelfs"))
}

/// Ctrl-C ends the child rather than this process, which still has gigabytes to remove.
fn wait_or_interrupt(mut child: Child) -> Result<bool> {
    let signals =
        SigSet::from_iter([Signal::SIGCHLD, Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status.success());
        }
        if signals.wait()? != Signal::SIGCHLD {
            child.kill()?;
        }
    }
}
