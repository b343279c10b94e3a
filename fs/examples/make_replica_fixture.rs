//! Writes the two small replicas that the tests keep of each format, into a new folder:
//!
//! `cargo run -p keelfs-fs --example make_replica_fixture -- fs/tests/replica-N`

use std::error::Error;
use std::path::{Path, PathBuf};

use keelfs_fs::engine::{Address, BucketSettings, Engine, Options, Progress};
use keelfs_remote::Sizes;

const KEY: [u8; 32] = *b"the key of the replica's fixture";

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn lines(label: &str, count: usize) -> Vec<u8> {
    (0..count).flat_map(|line| format!("{label} {line:05}\n").into_bytes()).collect()
}

fn make(path: &Path, key: Option<[u8; 32]>) -> Result {
    let (scratch, progress) = (tempfile::tempdir()?, Progress::default());
    let objects =
        Address::parse(&format!("file://{}", std::path::absolute(path)?.display()))?.connect()?;
    let sizes = Sizes {
        object_bytes: 16 << 10,
        inline_bytes: 2 << 10,
        checkpoint_bytes: 1 << 20,
        transfers: 1,
    };
    // The store remembers this address, and not the folder's.
    let replica = Some(Some(Address::parse("s3://fixture")?));
    let options = Options {
        create: true,
        manual: true,
        key,
        replica,
        objects: Some((objects, sizes)),
        ..Options::default()
    };

    // The first epoch: a checkpoint, and a shipment with a blob of its own and one in a data object.
    let engine = Engine::open(scratch.path(), options.clone())?;
    let store = engine.clone().into_store();
    store.put("in-the-checkpoint", lines("first", 10))?;
    let cache = BucketSettings {
        cache: Some(true),
        limit_bytes: Some(Some(8 << 20)),
        ..BucketSettings::default()
    };
    engine.create_bucket(b"cache", cache)?;
    engine.sync_replica(&progress)?;
    store.put("cache/left-out", "only its numbers are shipped")?;
    store.put("small", lines("early", 10))?;
    engine.create_snapshot(b"early")?;
    engine.sync_replica(&progress)?;
    store.put("large", lines("large", 1000))?;
    store.close()?;

    // The second, behind its fence, with a blob of two compressed frames.
    let engine = Engine::open(scratch.path(), Options { compress: Some(true), ..options })?;
    let store = engine.clone().into_store();
    store.put("small", lines("late", 10))?;
    store.put("compressed", lines("compressed", 5000))?;
    engine.sync_replica(&progress)?;
    Ok(store.close()?)
}

fn main() -> Result {
    let folder = PathBuf::from(std::env::args_os().nth(1).ok_or("name a new folder")?);
    std::fs::create_dir(&folder)?;
    make(&folder.join("plain"), None)?;
    make(&folder.join("encrypted"), Some(KEY))
}
