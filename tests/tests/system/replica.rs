//! Replicas, in a folder and on real S3 servers.

mod cold;
mod followers;
mod healing;
mod outages;
mod refusals;
mod restoring;

use keelfs_tests::{Need, Provider, Run, S3_BUCKET, S3Server, TestStore, folder};
use serde_json::Value;

const MINIO: Need = Need::Tool("minio");

/// Where a replica is.
struct Site {
    url: String,
    server: Option<S3Server>,
}

impl Site {
    fn in_folder() -> Self {
        Self::at(&folder("other-disk").join("replica"))
    }

    fn at(folder: &std::path::Path) -> Self {
        Self { url: format!("file://{}", folder.display()), server: None }
    }

    fn on(provider: Provider) -> Self {
        Self {
            url: format!("s3://{S3_BUCKET}/my prefix/é"),
            server: Some(S3Server::new(provider, &folder("s3"))),
        }
    }

    fn server(&mut self) -> &mut S3Server {
        self.server.as_mut().unwrap()
    }

    fn folder(&self) -> &std::path::Path {
        self.url.strip_prefix("file://").unwrap().as_ref()
    }

    /// A store that does not exist yet, whose commands can reach the replica.
    fn store(&self, flags: &[&str]) -> TestStore {
        let mut store = TestStore::new(flags);
        store.environment.extend(self.server.iter().flat_map(S3Server::environment));
        store
    }

    /// A new store, mounted. Later mounts do not name the replica.
    #[track_caller]
    fn owner(&self, flags: &[&str]) -> TestStore {
        let mut store = self.store(&[flags, &["--replica", &self.url]].concat());
        store.mount();
        store.flags.truncate(flags.len());
        store
    }

    /// A restored store, mounted.
    #[track_caller]
    fn restored(&self, flags: &[&str]) -> TestStore {
        let key = flags
            .iter()
            .position(|it| *it == "--key-file")
            .map_or(&[][..], |at| &flags[at..at + 2]);
        let mut store = self.store(key);
        store.on_store(&[&["restore"], flags, &[&self.url]].concat()).succeeds();
        store.on_store(&["check"]).args(key).succeeds();
        store.mount();
        store
    }
}

#[track_caller]
fn ship(store: &TestStore) {
    store.on_mount(&["sync", "--replica"]).succeeds();
}

fn replica_status(store: &TestStore) -> Value {
    store.status()["replica"].clone()
}

fn requests(store: &TestStore) -> u64 {
    replica_status(store)["requests"]
        .as_object()
        .unwrap()
        .values()
        .map(|it| it.as_u64().unwrap())
        .sum()
}
