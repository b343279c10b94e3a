//! A kernel filesystem on a sparse loop image of its own.
//!
//! The image loses its name once it is mounted, and the kernel frees the loop device when its last user is
//! gone. So neither outlives the run's namespaces, however the run ends.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags};

use crate::{disk, program};

/// Larger than the cache that a workload asks of keelfs.
const SIZE_BYTES: u64 = 32 << 30;

#[derive(Clone, Copy)]
pub enum Format {
    Ext4,
    Btrfs,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Btrfs => "btrfs",
        }
    }

    fn mkfs(self) -> Command {
        let mut mkfs = Command::new(format!("mkfs.{}", self.name()));
        if let Self::Ext4 = self {
            // Or a kernel thread would fill the inode tables while the clock runs.
            mkfs.args(["-E", "lazy_itable_init=0,lazy_journal_init=0"]);
        }
        mkfs
    }
}

pub struct Image {
    pub root: PathBuf,
    /// Whether the loop device bypasses the host's page cache.
    pub direct_io: bool,
    format: Format,
    file: File,
    device: PathBuf,
    /// Keeps the device attached between an unmount and the next mount.
    _open_device: File,
}

impl Image {
    /// Mounts a new image on a new folder inside `folder`.
    pub fn new(folder: &Path, format: Format) -> Result<Self> {
        let (file, name) = tempfile::NamedTempFile::new_in(folder)?.into_parts();
        file.set_len(SIZE_BYTES)?;
        program::run(format.mkfs().arg(&name))?;
        file.sync_all()?;
        let root = folder.join("image");
        fs::create_dir(&root)?;
        // Unlike losetup, mount attaches a device with autoclear.
        let mut mount = Command::new("mount");
        program::run(mount.args(["-o", "loop", "-t", format.name()]).arg(&name).arg(&root))
            .context("--loop-images needs root and loop devices")?;
        name.close()?;
        let device = program::run(Command::new("findmnt").args(["-n", "-o", "SOURCE"]).arg(&root))?;
        let device = PathBuf::from(device.trim());
        program::require("losetup")?;
        let direct_io =
            program::run(Command::new("losetup").arg("--direct-io=on").arg(&device)).is_ok();
        Ok(Self { root, direct_io, format, file, _open_device: File::open(&device)?, device })
    }

    pub fn unmount(&self) -> Result<()> {
        nix::mount::umount(&self.root)
            .with_context(|| format!("cannot unmount {}", self.root.display()))
    }

    /// Drops the filesystem's metadata from memory too, where btrfs keeps its checksums and small files.
    pub fn remount(&self) -> Result<()> {
        self.unmount()?;
        let kind = Some(self.format.name());
        nix::mount::mount(Some(&self.device), &self.root, kind, MsFlags::empty(), None::<&str>)
            .with_context(|| format!("cannot mount {} again", self.device.display()))
    }

    /// Drops the host's pages of the image, which without direct I/O are a second copy of every file.
    pub fn evict(&self) -> Result<()> {
        self.file.sync_all()?;
        Ok(disk::drop_pages(&self.file)?)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = nix::mount::umount2(&self.root, MntFlags::MNT_DETACH);
    }
}
