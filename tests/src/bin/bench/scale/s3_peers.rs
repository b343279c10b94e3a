//! MinIO, and the other programs that keep files there.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use keelfs_tests::{Provider, S3_BUCKET, S3_KEY, S3_SECRET, S3Server};
use tempfile::TempDir;

use crate::target::{Instance, Lab};
use crate::{disk, program};

pub struct Minio {
    pub server: S3Server,
    /// Where clients go: to the server, or to a relay before it.
    pub endpoint: String,
    /// Holds the server's files, so it is dropped after it.
    pub folder: TempDir,
}

pub fn timed(command: &mut Command) -> Result<f64> {
    let start = Instant::now();
    program::run(command).map(|_| start.elapsed().as_secs_f64())
}

impl Minio {
    pub fn start(lab: &Lab) -> Result<Self> {
        program::require("minio")?;
        let folder = tempfile::tempdir_in(&lab.folder)?;
        let server = S3Server::new(Provider::Minio, folder.path());
        Ok(Self { endpoint: server.endpoint(), server, folder })
    }

    pub fn url(prefix: &str) -> String {
        format!("s3://{S3_BUCKET}/{prefix}")
    }

    pub fn processor_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(self.server.pid())?.now()?.into())
    }

    fn environment(&self) -> Vec<(String, String)> {
        [self.server.environment(), vec![("AWS_ENDPOINT_URL".into(), self.endpoint.clone())]]
            .concat()
    }

    /// A program that knows of this server, and of nothing else in the environment.
    pub fn client(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        let given = self.environment().into_iter().filter(|(_, value)| !value.is_empty());
        command.env_clear().envs(given).env("HOME", self.folder.path());
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
    }

    pub fn mount(&self, store: &mut Instance, prefix: &str, flags: &[&str]) -> Result<Duration> {
        self.mount_with(store, &[&["--replica", &Self::url(prefix)], flags].concat())
    }

    pub fn mount_with(&self, store: &mut Instance, flags: &[&str]) -> Result<Duration> {
        store.flags = flags.iter().map(ToString::to_string).collect();
        let variables = Vec::from_iter(
            self.environment().iter().map(|(name, value)| format!("{name}={value}")),
        );
        store.mount_under(&Vec::from_iter(variables.iter().map(String::as_str)))
    }

    pub fn restic(&self, words: &[&str]) -> Command {
        let mut command = self.client("restic");
        command.env("RESTIC_PASSWORD", "bench").args(["--quiet", "--no-cache", "--repo"]);
        command.arg(format!("s3:{}/{S3_BUCKET}/restic", self.server.endpoint())).args(words);
        command
    }

    /// The seconds that curl takes to put `count` copies of a file, to get them and throw them away, and
    /// to get them onto the disk, with `transfers` requests at once.
    pub fn raw_seconds(&self, file: &Path, count: usize, transfers: u8) -> Result<[f64; 3]> {
        let curl = || {
            let mut command = self.client("curl");
            command.args([
                "--silent",
                "--show-error",
                "--fail",
                "--parallel",
                "--parallel-immediate",
                "--parallel-max",
                &transfers.to_string(),
            ]);
            command.args([
                "--aws-sigv4",
                "aws:amz:us-east-1:s3",
                "--user",
                &format!("{S3_KEY}:{S3_SECRET}"),
            ]);
            command.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
            command
        };
        let (mut put, mut get, mut save) = (curl(), curl(), curl());
        let saved = tempfile::tempdir_in(self.folder.path())?;
        save.arg("--output-dir").arg(saved.path());
        for url in (0..count).map(|number| format!("{}/{S3_BUCKET}/raw/{number}", self.endpoint)) {
            put.arg("--upload-file").arg(file).arg(&url);
            get.args(["--output", "/dev/null", &url]);
            save.args(["--remote-name", &url]);
        }
        let put_seconds = timed(&mut put)?;
        disk::evict(&self.server.objects())?;
        let get_seconds = timed(&mut get)?;
        disk::evict(&self.server.objects())?;
        let start = Instant::now();
        program::run(&mut save)?;
        disk::settle(saved.path())?;
        Ok([put_seconds, get_seconds, start.elapsed().as_secs_f64()])
    }
}

/// A filesystem on the bucket whose close waits for the upload.
pub struct PeerMount {
    pub root: PathBuf,
    daemon: Child,
}

impl PeerMount {
    pub const NAMES: [&str; 2] = ["rclone", "s3fs"];

    pub fn new(minio: &Minio, name: &str) -> Result<Self> {
        program::require(name)?;
        let (root, endpoint) = (minio.folder.path().join(name), &minio.endpoint);
        fs::create_dir_all(&root)?;
        let host = fs::metadata(&root)?.dev();
        let mut command = minio.client(name);
        match name {
            "rclone" => command
                // With a cache it uploads after the close has returned, even under `--vfs-write-back 0`.
                .args(["mount", "--quiet", "--vfs-cache-mode", "off", "--s3-no-check-bucket"])
                .args([
                    "--s3-provider",
                    "Minio",
                    "--s3-env-auth",
                    "--s3-endpoint",
                    endpoint,
                    &format!(":s3:{S3_BUCKET}"),
                ]),
            _ => command.args([
                "-f",
                "-o",
                &format!("url={endpoint},use_path_request_style,logfile=/dev/null"),
                S3_BUCKET,
            ]),
        };
        let mut mount = Self { daemon: command.arg(&root).spawn()?, root };
        while fs::metadata(&mount.root)?.dev() == host {
            ensure!(mount.daemon.try_wait()?.is_none(), "{name} did not mount");
            std::thread::sleep(Duration::from_millis(10));
        }
        let probe = format!("probe-{}", fastrand::u64(..));
        fs::write(mount.root.join(&probe), "probe")?;
        let is_there = minio.server.objects().join(probe).exists();
        ensure!(is_there, "{name} does not wait for the server at a close");
        Ok(mount)
    }
}

impl Drop for PeerMount {
    fn drop(&mut self) {
        // Its files are about to be deleted, so nothing is lost by haste.
        let _ = nix::mount::umount2(&self.root, nix::mount::MntFlags::MNT_DETACH);
        let _ = self.daemon.kill().and_then(|()| self.daemon.wait());
    }
}
