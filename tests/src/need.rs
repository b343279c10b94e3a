//! What a test asks of the machine.

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::geteuid;

use crate::command::Run;
use crate::image::Format;
use crate::sandbox::Sandbox;

#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// Real root, to act as other users or to mount more than FUSE.
    Root,
    /// Root, loop devices and the format's `mkfs`.
    Loop(Format),
    /// A program on `PATH`.
    Tool(&'static str),
    /// A module that `python3` can import.
    Python(&'static str),
    /// A file or folder of the machine's.
    Path(&'static str),
    /// A filesystem that the kernel has loaded.
    Filesystem(&'static str),
    /// This version of Linux or a later one.
    Kernel(u32, u32),
    /// The released `keelfs`, or the history to build it from.
    Release,
}

/// Starts a test that needs /dev/fuse and `needs`. Where one is missing the test says so on the
/// terminal and does not run; under `CI=true` it fails.
pub fn need(needs: &[Need]) -> Sandbox {
    Sandbox::new(needs.to_vec())
}

/// The first thing that this machine lacks.
pub(crate) fn lacking(needs: &[Need]) -> Option<String> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        return Some(format!("/dev/fuse ({error})"));
    }
    needs.iter().find_map(|need| need.lacking())
}

/// `PATH`, with the folders of `mkfs` and the like.
pub(crate) fn search_path() -> Vec<PathBuf> {
    let mut path = env::var_os("PATH").unwrap_or_default();
    path.push(OsString::from(":/usr/sbin:/sbin"));
    env::split_paths(&path).collect()
}

impl Need {
    fn lacking(self) -> Option<String> {
        match self {
            Self::Root => (!geteuid().is_root()).then(|| "root".into()),
            Self::Loop(format) => {
                [Self::Root, Self::Path("/dev/loop-control"), Self::Tool(format.mkfs())]
                    .into_iter()
                    .find_map(Self::lacking)
            }
            Self::Tool(name) => {
                let found = search_path().iter().any(|folder| folder.join(name).is_file());
                (!found).then(|| format!("the program {name}"))
            }
            Self::Python(module) => Self::Tool("python3").lacking().or_else(|| {
                let import = format!("import {module}");
                let found = Command::new("python3").args(["-c", &import]).outcome().status;
                (!found.success()).then(|| format!("the Python module {module}"))
            }),
            Self::Path(path) => (!Path::new(path).exists()).then(|| path.into()),
            Self::Filesystem(name) => {
                let known = std::fs::read_to_string("/proc/filesystems").unwrap();
                (!known.split_whitespace().any(|it| it == name))
                    .then(|| format!("a kernel with {name}"))
            }
            Self::Kernel(major, minor) => {
                let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
                let numbers = release
                    .split(|it: char| !it.is_ascii_digit())
                    .map_while(|it| it.parse::<u32>().ok());
                numbers.lt([major, minor]).then(|| format!("Linux {major}.{minor}"))
            }
            Self::Release => crate::release::provide(),
        }
    }
}
