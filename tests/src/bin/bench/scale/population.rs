//! Stores full of small files with 20-byte names.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::files::{self, Payload};
use crate::target::{Instance, Lab, Target};
use crate::{disk, program, threads};

const FILE_BYTES: usize = 100;
const FILES_IN_A_FOLDER: usize = 1000;
pub const THREADS: usize = 4;

#[derive(Clone, Copy)]
pub enum Layout {
    Spread,
    Flat,
}

impl Layout {
    fn folder(self, root: &Path, file: usize) -> PathBuf {
        match self {
            Self::Spread => root.join(format!("folder-{}", file / FILES_IN_A_FOLDER)),
            Self::Flat => root.join("folder"),
        }
    }

    /// Names are scrambled, as a cache's are: rising names would flatter a sorted index.
    pub fn path(self, root: &Path, file: usize) -> PathBuf {
        self.folder(root, file)
            .join(format!("{:016x}.dat", (file as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
    }

    /// Returns the files created each second.
    pub fn create(self, root: &Path, numbers: Range<usize>) -> Result<f64> {
        for file in numbers.clone().step_by(FILES_IN_A_FOLDER).chain([numbers.end - 1]) {
            fs::create_dir_all(self.folder(root, file))?;
        }
        let payload = Payload::new(FILE_BYTES);
        let (_, elapsed) = threads::timed(THREADS, |thread| {
            let share = |thread| numbers.start + numbers.len() * thread / THREADS;
            (share(thread)..share(thread + 1))
                .try_for_each(|file| files::put(&self.path(root, file), payload.bytes()).map(drop))
        })?;
        Ok(numbers.len() as f64 / elapsed.as_secs_f64())
    }
}

/// A store of spread-out files that is filled once, and copied for each check that needs one.
pub struct Template<'a> {
    lab: &'a Lab,
    files: usize,
    filled: Option<Instance<'a>>,
}

impl<'a> Template<'a> {
    pub fn new(lab: &'a Lab, files: usize) -> Self {
        Self { lab, files, filled: None }
    }

    /// An unmounted copy.
    pub fn copy(&mut self) -> Result<Instance<'a>> {
        let filled = match &mut self.filled {
            Some(filled) => filled,
            empty => {
                let mut store = Instance::mounted(self.lab, Target::KeelfsAsync, &[])?;
                Layout::Spread.create(&store.root, 0..self.files)?;
                store.unmount()?;
                empty.insert(store)
            }
        };
        let copy = Instance::unmounted(self.lab, Target::Keelfs, &[])?;
        program::run(
            Command::new("cp")
                .args(["-a", "--sparse=never"])
                .arg(&filled.backing)
                .arg(&copy.backing),
        )?;
        disk::settle(&copy.backing)?;
        Ok(copy)
    }
}
