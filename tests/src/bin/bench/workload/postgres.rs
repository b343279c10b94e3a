//! A PostgreSQL cluster of the run's own, which is reached only through a Unix socket.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::program;

const START_TIMEOUT: Duration = Duration::from_secs(60);

const SETTINGS: [&str; 5] = [
    "listen_addresses=",
    "unix_socket_permissions=0700",
    // The default is files in /dev/shm, which a killed server would leave behind.
    "dynamic_shared_memory_type=sysv",
    // These two are advised for keelfs, and hold on every target alike.
    "wal_init_zero=off",
    "wal_recycle=off",
];

pub struct Cluster {
    programs: PathBuf,
    data: PathBuf,
    /// Holds the socket and the server's log.
    host_folder: TempDir,
    server: Option<Child>,
}

impl Cluster {
    /// Syncs nothing, and starts no server.
    pub fn create(data: &Path, host: &Path) -> Result<Self> {
        let programs = find_programs().context("this workload needs PostgreSQL's server")?;
        let host_folder = tempfile::tempdir_in(host)?;
        let cluster = Self { programs, data: data.to_owned(), host_folder, server: None };
        program::run(cluster.command("initdb").args(["--no-sync", "--no-locale", "--auth=trust"]))?;
        Ok(cluster)
    }

    /// One of PostgreSQL's programs, aimed at this cluster whatever the caller's environment names.
    ///
    /// PostgreSQL refuses to run as root, so a user namespace shows it another id. To a FUSE mount it is
    /// still the user who mounted. The IPC namespace frees the shared memory of a server that is killed.
    pub fn command(&self, name: &str) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-user=65534", "--map-group=65534", "--ipc"]);
        command.arg(self.programs.join(name)).current_dir(&self.host_folder);
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.env("PGDATA", &self.data).env("PGHOST", self.host_folder.path());
        command.env("PGDATABASE", "postgres");
        command
    }

    /// Returns once the server takes connections.
    pub fn start(&mut self) -> Result<()> {
        let log_file = self.host_folder.path().join("log");
        let log = File::create(&log_file)?;
        let (mut postgres, mut is_ready) = (self.command("postgres"), self.command("pg_isready"));
        postgres.arg("-k").arg(self.host_folder.path());
        postgres.args(SETTINGS.into_iter().flat_map(|setting| ["-c", setting]));
        postgres.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let (server, start) = (self.server.insert(postgres.spawn()?), Instant::now());
        while !is_ready.output()?.status.success() {
            ensure!(
                server.try_wait()?.is_none() && start.elapsed() < START_TIMEOUT,
                "PostgreSQL did not start: {}",
                fs::read_to_string(&log_file)?.trim()
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    pub fn stop_with_checkpoint(&mut self) -> Result<()> {
        self.stop(Signal::SIGINT)
    }

    pub fn stop_at_once(&mut self) -> Result<()> {
        self.stop(Signal::SIGQUIT)
    }

    /// The server waits for its processes and this waits for the server, so that their
    /// processor time is then counted as that of this program's children.
    fn stop(&mut self, signal: Signal) -> Result<()> {
        let Some(mut server) = self.server.take() else { return Ok(()) };
        if server.try_wait()?.is_none() {
            kill(Pid::from_raw(server.id().try_into()?), signal)?;
        }
        let status = server.wait()?;
        ensure!(status.success(), "PostgreSQL ended with {status}");
        Ok(())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.stop_at_once();
    }
}

/// `pg_config` also comes with the client library alone.
fn find_programs() -> Result<PathBuf> {
    let folder = PathBuf::from(program::run(Command::new("pg_config").arg("--bindir"))?.trim());
    for name in ["initdb", "postgres", "pg_isready", "pgbench"] {
        program::require(folder.join(name))?;
    }
    Ok(folder)
}
