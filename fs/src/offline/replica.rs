//! Reading a replica with no store at hand. Nothing here writes to it.

use keelfs_catalog::Name;
use keelfs_remote::{Address, Error, Findings, Moment, Stand};

use crate::error::StoreError;
use crate::options::Options;
use crate::replica::{Link, failed};

/// What can be restored.
#[derive(Clone, Debug)]
pub struct ReplicaContents {
    pub oldest: Stand,
    pub newest: Stand,
    /// Why there is no later state than `newest`, if there should be.
    pub damage: Option<String>,
    pub epoch: u32,
    pub encrypted: bool,
    /// These three are of the newest state. The snapshots are oldest first.
    pub objects: u64,
    pub live_bytes: u64,
    pub snapshots: Vec<(Name, Stand)>,
}

pub fn list_replica(address: &Address, options: &Options) -> Result<ReplicaContents, StoreError> {
    let (Link { replica, .. }, _, identity) = Link::open(address, options)?;
    let (state, damage) = match replica.newest_state() {
        Err(damage @ Error::Damaged { last_whole: Some(lsn), .. }) => {
            (replica.state(Moment::Lsn(lsn)).and_then(|it| it.ok_or(damage.clone())), Some(damage))
        }
        newest => (newest, None),
    };
    let state = state.map_err(failed(address))?;
    let window = replica.window().map_err(failed(address))?;
    let snapshots = state.catalog.snapshots().iter();
    Ok(ReplicaContents {
        oldest: window.oldest,
        newest: state.stand,
        damage: damage.map(|it| it.to_string()),
        epoch: window.epoch,
        encrypted: identity.key.is_some(),
        objects: state.catalog.live().objects(),
        live_bytes: state.catalog.blobs().total().stored_bytes,
        snapshots: snapshots
            .map(|it| (it.name.clone(), Stand { lsn: it.lsn, time: it.time }))
            .collect(),
    })
}

#[derive(Clone, Debug)]
pub struct ReplicaFindings {
    pub objects: u64,
    pub bytes: u64,
    /// Each is a sentence that names an object or a file.
    pub problems: Vec<String>,
    /// Whether the owner has sent again what the newest state had lost.
    pub has_sent_again: bool,
    /// Whether that state can now be restored whole. If so, any problem that is left is of earlier ones.
    pub is_newest_whole: bool,
}

impl From<Findings> for ReplicaFindings {
    fn from(Findings { objects, bytes, problems, harms_newest, .. }: Findings) -> Self {
        Self { objects, bytes, problems, has_sent_again: false, is_newest_whole: !harms_newest }
    }
}

/// Reads all that any kept state needs.
pub fn verify_replica(address: &Address, options: &Options) -> Result<ReplicaFindings, StoreError> {
    let (Link { replica, .. }, ..) = Link::open(address, options)?;
    replica
        .verify(&|more, done| options.progress.report(more, done))
        .map(Into::into)
        .map_err(failed(address))
}
