//! Host filesystems on loop images, which a test may fill or cut the power of.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;

use crate::command::Run;
use crate::sandbox::{folder, scratch};
use crate::wait::wait_until;
use crate::{KIB, MIB, kernel};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Ext4,
    /// Needs an image of at least 300 MiB.
    Xfs,
    Btrfs,
    /// Through its FUSE driver, which needs nothing of the kernel.
    Exfat,
}

/// A mounted loop image. The kernel frees its device when the sandbox ends.
pub struct Image {
    file: PathBuf,
    root: PathBuf,
    format: Format,
}

impl Image {
    /// Formats and mounts a sparse image. Needs [`Need::Loop`](crate::Need::Loop).
    pub fn new(format: Format, size_mib: u64) -> Self {
        let root = folder("disk");
        let file = root.with_extension("img");
        File::create(&file).unwrap().set_len(size_mib << 20).unwrap();
        let mut mkfs = Command::new(format.mkfs());
        if format == Format::Ext4 {
            // No blocks kept back for root, and the block size of a real disk however small the image.
            mkfs.args(["-m", "0", "-b", "4096"]);
        }
        mkfs.arg(&file).succeeds();
        let image = Self { file, root, format };
        image.mount();
        image
    }

    /// Where the image is mounted.
    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn crowd(&self) {
        crowd(&self.root);
    }

    /// Stops the filesystem dead: what it has not synced is lost, and every later call fails.
    pub fn cut_power(&self) {
        let root = File::open(&self.root).unwrap();
        let outside = scratch().metadata().unwrap().dev();
        assert_ne!(root.metadata().unwrap().dev(), outside, "the image is not mounted");
        kernel::shut_down(&root).unwrap();
    }

    /// Mounts the image afresh, as a reboot would. Whatever used it must have been ended.
    pub fn reboot(&self) {
        wait_until("the image is idle", || match nix::mount::umount(&self.root) {
            Err(Errno::EBUSY) => false,
            result => result.map(|()| true).unwrap(),
        });
        self.mount();
    }

    fn mount(&self) {
        let kind = if self.format == Format::Exfat { "exfat-fuse" } else { "auto" };
        Command::new("mount")
            .args(["-o", "loop", "-t", kind])
            .arg(&self.file)
            .arg(&self.root)
            .succeeds();
    }
}

/// Takes what is left of a host's room, as another program would.
pub fn crowd(host: &Path) {
    let mut file = File::options().append(true).create(true).open(host.join("crowd")).unwrap();
    // Some hosts find more room once they have written the rest.
    for size in [MIB, 4 * KIB, 4 * KIB] {
        let block = vec![1; size];
        while file.write_all(&block).is_ok() {}
        let _full = file.sync_all();
    }
}

impl Format {
    pub(crate) fn mkfs(self) -> &'static str {
        match self {
            Self::Ext4 => "mkfs.ext4",
            Self::Xfs => "mkfs.xfs",
            Self::Btrfs => "mkfs.btrfs",
            Self::Exfat => "mkfs.exfat",
        }
    }
}
