//! The filesystems under measurement, and how each is created, mounted and taken down.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::files::MIB;
use crate::image::{Format, Image};
use crate::{disk, program};

const DAEMON_TIMEOUT: Duration = Duration::from_secs(900);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Target {
    Host,
    Keelfs,
    KeelfsEncrypted,
    KeelfsAsync,
    KeelfsNoPoll,
    /// The program given with --other-keelfs
    KeelfsOther,
    Bindfs,
    Gocryptfs,
    Juicefs,
    /// Only with --loop-images
    Btrfs,
}

impl Target {
    pub const FUSE_PEERS: [Self; 3] = [Self::Bindfs, Self::Gocryptfs, Self::Juicefs];

    pub fn name(self) -> String {
        self.to_possible_value().expect("no target is hidden").get_name().to_owned()
    }

    pub fn is_keelfs(self) -> bool {
        self.has_daemon() && !Self::FUSE_PEERS.contains(&self)
    }

    fn has_daemon(self) -> bool {
        !matches!(self, Self::Host | Self::Btrfs)
    }

    pub fn close_is_durable(self) -> bool {
        self.is_keelfs() && self != Self::KeelfsAsync
    }
}

/// Where this run works, and with which programs.
pub struct Lab {
    pub folder: PathBuf,
    pub keelfs: PathBuf,
    pub other_keelfs: Option<PathBuf>,
    pub mount_flags: Vec<String>,
    /// Whether each instance lies on a loop image of its own.
    pub loop_images: bool,
}

/// One new, empty filesystem. Dropping it removes all its files, unless it was retired.
pub struct Instance<'a> {
    pub target: Target,
    /// Where programs see its files.
    pub root: PathBuf,
    /// Where its bytes lie on the host.
    pub backing: PathBuf,
    /// Further flags for its daemon, from the next mount on.
    pub flags: Vec<String>,
    lab: &'a Lab,
    daemon: Option<Child>,
    /// Mounted inside `folder`, and so dropped before it.
    image: Option<Image>,
    folder: TempDir,
}

impl<'a> Instance<'a> {
    pub fn unmounted(lab: &'a Lab, target: Target, flags: &[&str]) -> Result<Self> {
        let folder = tempfile::tempdir_in(&lab.folder)?;
        let format = if target == Target::Btrfs { Format::Btrfs } else { Format::Ext4 };
        let image = lab.loop_images.then(|| Image::new(folder.path(), format)).transpose()?;
        let backing = image.as_ref().map_or(folder.path(), |image| &image.root).join("backing");
        let root = if target.has_daemon() { folder.path().join("mount") } else { backing.clone() };
        fs::create_dir_all(&root)?;
        let flags = flags.iter().map(ToString::to_string).collect();
        let instance = Self { target, root, backing, flags, lab, daemon: None, image, folder };
        instance.format()?;
        Ok(instance)
    }

    pub fn mounted(lab: &'a Lab, target: Target, flags: &[&str]) -> Result<Self> {
        let mut instance = Self::unmounted(lab, target, flags)?;
        instance.mount()?;
        Ok(instance)
    }

    fn format(&self) -> Result<()> {
        let mut key =
            File::options().write(true).create_new(true).mode(0o600).open(self.key_file())?;
        write!(key, "{:032x}{:032x}", fastrand::u128(..), fastrand::u128(..))?;
        if !self.target.is_keelfs() {
            fs::create_dir_all(&self.backing)?;
        }
        if self.target == Target::Gocryptfs {
            let flags = ["-init", "-q", "-scryptn", "10", "-passfile"];
            program::run(
                Command::new("gocryptfs").args(flags).arg(self.key_file()).arg(&self.backing),
            )?;
        } else if self.target == Target::Juicefs {
            let flags =
                ["format", "--no-agent", "--trash-days", "0", "--storage", "file", "--bucket"];
            let objects = self.backing.join("objects");
            program::run(
                Command::new("juicefs")
                    .args(flags)
                    .arg(objects)
                    .arg(self.juicefs_metadata())
                    .arg("bench"),
            )?;
        }
        Ok(())
    }

    /// The command that serves this filesystem in the foreground. The kernel's own need none.
    fn daemon_command(&self) -> Result<Option<Command>> {
        let mut command = Command::new(match self.target {
            Target::Host | Target::Btrfs => return Ok(None),
            target if target.is_keelfs() => self.keelfs_program()?.to_owned(),
            peer => peer.name().into(),
        });
        if self.target.is_keelfs() {
            command.args(["mount", "--foreground"]).args(&self.lab.mount_flags);
        }
        command.args(&self.flags);
        match self.target {
            Target::KeelfsEncrypted => {
                command.arg("--key-file").arg(self.key_file()).arg(&self.backing)
            }
            Target::KeelfsAsync => command.args(["--durability", "async"]).arg(&self.backing),
            Target::KeelfsNoPoll => command.arg("--no-poll").arg(&self.backing),
            Target::Bindfs => command
                .args(["-f", "--no-allow-other", "-o", "big_writes,kernel_cache"])
                .arg(&self.backing),
            Target::Gocryptfs => {
                command.args(["-fg", "-q", "-passfile"]).arg(self.key_file()).arg(&self.backing)
            }
            Target::Juicefs => command
                .args(["mount", "--no-agent", "--no-usage-report", "--cache-size", "0"])
                .arg(self.juicefs_metadata()),
            Target::Host | Target::Btrfs | Target::Keelfs | Target::KeelfsOther => {
                command.arg(&self.backing)
            }
        };
        command.arg(&self.root);
        Ok(Some(command))
    }

    /// Returns how long it took until the first request was answered.
    pub fn mount(&mut self) -> Result<Duration> {
        self.mount_under(&[])
    }

    /// Mounts with the daemon started by a program that sets something up and then executes it, such as prlimit.
    pub fn mount_under(&mut self, launcher: &[&str]) -> Result<Duration> {
        let Some(daemon) = self.daemon_command()? else { return Ok(Duration::ZERO) };
        let log = File::options().append(true).create(true).open(self.log_file())?;
        let host_device = fs::metadata(self.folder.path())?.dev();
        let mut command = Command::new("env");
        command.args(launcher).arg(daemon.get_program()).args(daemon.get_args());
        let start = Instant::now();
        let daemon = self
            .daemon
            .insert(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?);
        while !fs::metadata(&self.root).is_ok_and(|root| root.dev() != host_device) {
            if daemon.try_wait()?.is_some() || start.elapsed() > DAEMON_TIMEOUT {
                bail!("{} did not mount: {}", self.target.name(), self.log());
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(start.elapsed())
    }

    pub fn unmount(&mut self) -> Result<()> {
        let Some(daemon) = &mut self.daemon else { return Ok(()) };
        let start = Instant::now();
        // Read-ahead and releases that are still in flight keep a mount busy for a moment.
        while let Err(error) = nix::mount::umount(&self.root) {
            ensure!(
                start.elapsed() < Duration::from_secs(10),
                "cannot unmount {}: {error}",
                self.target.name()
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        while daemon.try_wait()?.is_none() {
            ensure!(
                start.elapsed() < DAEMON_TIMEOUT,
                "{} does not end after its unmount",
                self.target.name()
            );
            std::thread::sleep(Duration::from_millis(2));
        }
        let status = daemon.wait()?;
        self.daemon = None;
        ensure!(status.success(), "{} ended with {status}: {}", self.target.name(), self.log());
        Ok(())
    }

    /// Unmounts, and frees the space of large files but no inode. ext4 without a journal steps over
    /// each inode that was freed in the last minute, which would halve its rate in the next round.
    /// A loop image goes as a whole.
    pub fn retire(mut self) -> Result<()> {
        self.unmount()?;
        if let Some(image) = &self.image {
            return image.unmount();
        }
        for path in disk::files_below(&self.backing)? {
            if fs::metadata(&path)?.len() >= MIB as u64 {
                File::create(path)?;
            }
        }
        self.folder.disable_cleanup(true);
        Ok(())
    }

    /// Leaves none of the files' bytes in memory. Eviction comes last, because mounting keelfs reads them all.
    pub fn make_cold(&mut self) -> Result<()> {
        self.unmount()?;
        self.image.iter().try_for_each(Image::remount)?;
        self.mount()?;
        // After a remount the others have nothing to drop, and the walk would warm their inodes.
        if self.image.is_none() || self.target.is_keelfs() {
            disk::evict(&self.backing)?;
        }
        self.image.iter().try_for_each(Image::evict)
    }

    /// Runs `keelfs BEFORE MOUNTPOINT AFTER` and returns how long it took.
    pub fn keelfs(&self, before: &[&str], after: &[&str]) -> Result<Duration> {
        let start = Instant::now();
        program::run(
            Command::new(self.keelfs_program()?).args(before).arg(&self.root).args(after),
        )?;
        Ok(start.elapsed())
    }

    pub fn daemon_id(&self) -> Result<u32> {
        Ok(self.daemon.as_ref().context("no daemon is running")?.id())
    }

    /// Of all its daemon's threads, those that have ended too. The host has none.
    pub fn processor_time(&self) -> Result<Duration> {
        let Some(daemon) = &self.daemon else { return Ok(Duration::ZERO) };
        let daemon = nix::unistd::Pid::from_raw(daemon.id().try_into()?);
        Ok(nix::time::clock_getcpuclockid(daemon)?.now()?.into())
    }

    /// The last lines that the daemon printed.
    pub fn log(&self) -> String {
        let log = fs::read_to_string(self.log_file()).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }

    fn keelfs_program(&self) -> Result<&Path> {
        if self.target == Target::KeelfsOther {
            self.lab.other_keelfs.as_deref().context("keelfs-other needs --other-keelfs PATH")
        } else {
            Ok(&self.lab.keelfs)
        }
    }

    fn log_file(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    fn key_file(&self) -> PathBuf {
        self.folder.path().join("key")
    }

    fn juicefs_metadata(&self) -> String {
        format!("sqlite3://{}/metadata.db", self.backing.display())
    }
}

impl Drop for Instance<'_> {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            // The files are about to be deleted, so nothing is lost by haste.
            let _ = nix::mount::umount2(&self.root, nix::mount::MntFlags::MNT_DETACH);
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}
