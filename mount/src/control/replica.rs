//! What the daemon's answers say of its replica. The field names are those of `--json` output.

use keelfs_fs::engine::{self, Address};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub struct Replica {
    pub url: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub profile: Option<String>,
    pub keep_seconds: u64,
    /// Whether the mount follows it, so that the lag is the mount's.
    pub followed: bool,
    /// Known while the store is mounted for writing.
    #[serde(flatten)]
    pub shipping: Option<Shipping>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Shipping {
    /// Absent until the replica has been reached.
    pub lsn: Option<u64>,
    pub behind: bool,
    pub lag_seconds: f64,
    pub lag_bytes: u64,
    pub last_error: Option<String>,
    pub epoch: Option<u32>,
    pub fence: Option<bool>,
    pub requests: Requests,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Requests {
    pub put: u64,
    pub get: u64,
    pub list: u64,
    pub delete: u64,
}

impl Replica {
    pub fn of(status: &engine::ReplicaStatus) -> Self {
        let [endpoint, region, profile] = status.address.server();
        let shipping = status.shipping.as_ref().map(|it| {
            let engine::Requests { put, get, list, delete } = it.requests;
            Shipping {
                lsn: it.epoch.map(|_| it.lsn.0),
                behind: it.is_behind,
                lag_seconds: it.lag.as_secs_f64(),
                lag_bytes: it.lag_bytes,
                last_error: it.error.clone(),
                epoch: it.epoch,
                fence: it.has_fence,
                requests: Requests { put, get, list, delete },
            }
        });
        Self {
            url: status.address.to_string(),
            endpoint,
            region,
            profile,
            keep_seconds: status.keep_seconds,
            followed: status.is_followed,
            shipping,
        }
    }

    pub fn address(&self) -> Option<Address> {
        let server = [&self.endpoint, &self.region, &self.profile].map(Clone::clone);
        Some(Address::parse(&self.url).ok()?.on_server(server))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Findings {
    pub objects: u64,
    pub bytes: u64,
    pub problems: Vec<String>,
    pub has_sent_again: bool,
    pub is_newest_whole: bool,
}

impl From<engine::ReplicaFindings> for Findings {
    fn from(found: engine::ReplicaFindings) -> Self {
        let engine::ReplicaFindings { objects, bytes, problems, has_sent_again, is_newest_whole } =
            found;
        Self { objects, bytes, problems, has_sent_again, is_newest_whole }
    }
}
