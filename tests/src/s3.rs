//! S3 servers on loopback, for a process that has a network namespace of its own.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};

use crate::command::{Run, pid_of};
use crate::wait::wait_until;

pub const S3_BUCKET: &str = "bucket";
/// In the forms that Garage asks for.
pub const S3_KEY: &str = "GK0123456789abcdef01234567";
pub const S3_SECRET: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    Minio,
    /// It ignores the condition of a create-only PUT.
    Garage,
}

/// It has the bucket [`S3_BUCKET`].
pub struct S3Server {
    provider: Provider,
    folder: PathBuf,
    port: u16,
    process: Option<Child>,
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl S3Server {
    /// Keeps all its files in `folder`.
    pub fn new(provider: Provider, folder: &Path) -> Self {
        let mut server =
            Self { provider, folder: folder.to_owned(), port: free_port(), process: None };
        fs::create_dir_all(server.objects()).unwrap();
        if provider == Provider::Garage {
            let (port, rpc) = (server.port, free_port());
            let settings = format!(
                "metadata_dir = 'meta'\ndata_dir = 'blocks'\nreplication_factor = 1\ndb_engine = 'sqlite'\n\
                 rpc_bind_addr = '127.0.0.1:{rpc}'\nrpc_public_addr = '127.0.0.1:{rpc}'\nrpc_secret = '{S3_SECRET}'\n\
                 [s3_api]\ns3_region = 'us-east-1'\napi_bind_addr = '127.0.0.1:{port}'\n"
            );
            fs::write(folder.join("garage.toml"), settings).unwrap();
        }
        server.start();
        if provider == Provider::Garage {
            server.set_up_garage();
        }
        server
    }

    fn program(&self, arguments: &str) -> Command {
        let mut command =
            Command::new(if self.provider == Provider::Minio { "minio" } else { "garage" });
        command
            .args(arguments.split(' '))
            .current_dir(&self.folder)
            .env("GARAGE_CONFIG_FILE", "garage.toml");
        command
    }

    fn set_up_garage(&self) {
        let node = self.program("node id -q").succeeds().stdout;
        for step in [
            format!("layout assign -z here -c 1G {}", &node[..16]),
            "layout apply --version 1".into(),
            format!("key import --yes {S3_KEY} {S3_SECRET}"),
            format!("bucket create {S3_BUCKET}"),
            format!("bucket allow --read --write --key {S3_KEY} {S3_BUCKET}"),
        ] {
            self.program(&step).succeeds();
        }
    }

    /// Returns once it answers.
    pub fn start(&mut self) {
        let (mut command, ready) = match self.provider {
            Provider::Garage => (self.program("server"), "HTTP/1"),
            Provider::Minio => {
                let port = self.port;
                (
                    self.program(&format!(
                        "server --quiet --address 127.0.0.1:{port} --certs-dir certs data"
                    )),
                    "HTTP/1.0 200",
                )
            }
        };
        let log = File::create(self.folder.join("log")).unwrap();
        command.envs([("MINIO_ROOT_USER", S3_KEY), ("MINIO_ROOT_PASSWORD", S3_SECRET)]);
        command.envs(
            ["MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"].map(|name| (name, "off")),
        );
        self.process = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
        wait_until("the S3 server answers", || {
            let (Ok(mut stream), mut answer) =
                (TcpStream::connect(("127.0.0.1", self.port)), String::new())
            else {
                return false;
            };
            let asked =
                stream.write_all(b"GET /minio/health/cluster HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n");
            asked.and_then(|()| stream.read_to_string(&mut answer)).is_ok()
                && answer.starts_with(ready)
        });
    }

    /// Its port then refuses connections.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    pub fn pid(&self) -> nix::unistd::Pid {
        pid_of(self.process.as_ref().expect("the server is running"))
    }

    /// Where MinIO keeps the bucket.
    pub fn objects(&self) -> PathBuf {
        self.folder.join("data").join(S3_BUCKET)
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// What a client needs to reach it, and nothing else.
    pub fn environment(&self) -> Vec<(String, String)> {
        let given = [
            ("AWS_ENDPOINT_URL", &*self.endpoint()),
            ("AWS_ENDPOINT_URL_S3", ""),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ACCESS_KEY_ID", S3_KEY),
            ("AWS_SECRET_ACCESS_KEY", S3_SECRET),
            ("AWS_SESSION_TOKEN", ""),
            ("AWS_PROFILE", ""),
            ("AWS_CONFIG_FILE", "/dev/null"),
            ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
            ("KEELFS_INSTANCE_CREDENTIALS", ""),
            ("NO_PROXY", "127.0.0.1"),
        ]
        .map(|(name, value)| (name.to_owned(), value.to_owned()));
        given.into()
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        self.kill();
    }
}
