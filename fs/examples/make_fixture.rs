//! Writes the two small stores that the tests keep of each format, into a new folder:
//!
//! `cargo run -p keelfs-fs --example make_fixture -- fs/tests/format-N`

use std::error::Error;
use std::path::{Path, PathBuf};

use keelfs_fs::engine::{
    At, AttributeChange, BucketSettings, Creator, Durability, Engine, Geometry, InodeId, Kind,
    NewKind, OpenMode, Options, Progress, RenameMode, Time, WriteMode, XattrMode,
};

const KEY: [u8; 32] = *b"the key of the format 1 fixture.";
const ROOT: InodeId = InodeId::ROOT;
const CREATOR: Creator = Creator { uid: 0, gid: 0, mode: 0o644, umask: 0 };

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn lines(label: &str, count: usize) -> Vec<u8> {
    (0..count).flat_map(|line| format!("{label} {line:05}\n").into_bytes()).collect()
}

fn find(engine: &Engine, path: &str) -> Result<InodeId> {
    let step = |folder, name: &str| Ok(engine.lookup(At::Live(folder), name.as_bytes())?.inode);
    path.split('/').try_fold(ROOT, step)
}

fn limited_to(bytes: u64) -> BucketSettings {
    BucketSettings { limit_bytes: Some(Some(bytes)), ..BucketSettings::default() }
}

fn before_the_checkpoint(engine: &Engine, store: &keelfs_fs::Store) -> Result {
    engine.create_bucket(b"bucket", limited_to(1 << 20))?;
    let mut transaction = store.transaction();
    transaction.put("folder/small", lines("small", 10))?;
    transaction.put("bucket/inside", lines("inside", 20))?;
    transaction.put("gone", lines("gone", 10))?;
    transaction.put("empty", "")?;
    transaction.put("large", lines("large", 2000))?;
    transaction.commit()?;
    let small = find(engine, "folder/small")?;
    let (name, value) = (b"user.colour", Some(&b"green"[..]));
    engine.wait_for(|done| engine.set_xattr(small, name, value, XattrMode::default(), done))?;
    let device = NewKind::Node(Kind::CharDevice, 0x103);
    engine.wait_for(|done| engine.make(ROOT, b"device", device, CREATOR, done))?;
    engine.create_snapshot(b"early")?;
    Ok(engine.vacuum(&Progress::default()).map(drop)?)
}

fn after_the_checkpoint(engine: &Engine, store: &keelfs_fs::Store) -> Result {
    let (writing, plainly) =
        (OpenMode { write: true, ..OpenMode::default() }, WriteMode::default());
    store.put("tail", lines("tail", 30))?;
    let (from, to) = ((ROOT, &b"tail"[..]), (ROOT, &b"renamed"[..]));
    engine.wait_for(|done| engine.rename(from, to, RenameMode::default(), done))?;
    store.delete("gone")?;

    let large = engine.open_file(find(engine, "large")?, writing)?.handle;
    engine.wait_for(|done| engine.write(large, 5000, b"patched", plainly, done))?;
    let grow = AttributeChange { size: Some(40_000), ..AttributeChange::default() };
    engine.wait_for(|done| engine.set_attributes(At::Handle(large), grow, done))?;
    engine.wait_for(|done| engine.close_file(large, done))?;
    engine.release(large);

    engine.clone_tree(b"folder", b"clone")?;
    let small = find(engine, "folder/small")?;
    engine.wait_for(|done| engine.link((small, None), ROOT, b"link", done))?;
    let mtime = Some(Some(Time::new(1_234_567_890, 123_456_789)));
    let change =
        AttributeChange { mode: Some(0o640), uid: Some(1000), mtime, ..Default::default() };
    engine.wait_for(|done| engine.set_attributes(At::Live(small), change, done))?;
    let symlink = NewKind::Symlink(b"folder/small");
    engine.wait_for(|done| engine.make(ROOT, b"symlink", symlink, CREATOR, done))?;

    engine.set_bucket(b"bucket", limited_to(2 << 20))?;
    engine.create_bucket(b"brief", BucketSettings::default())?;
    engine.delete_bucket(b"brief", false)?;
    engine.create_snapshot(b"brief")?;
    engine.delete_snapshot(b"brief")?;

    // Closing the store puts this one into quarantine.
    let place = (ROOT, Some(&b"half"[..]));
    let (_, half) = engine.wait_for(|done| engine.create_file(place, CREATOR, writing, done))?;
    engine.wait_for(|done| engine.write(half.handle, 0, &lines("half", 10), plainly, done))?;
    Ok(())
}

fn make(path: &Path, key: Option<[u8; 32]>) -> Result {
    let geometry = Some(Geometry {
        segment_bytes: 32 << 10,
        pack_bytes: 16 << 10,
        small_bytes: 4 << 10,
        blob_bytes: 8 << 10,
        file_bytes: 16 << 10,
        record_items: 2,
    });
    // Few batches and no log for the feed keep the files small.
    let small = Options {
        durability: Durability::Async,
        feed_bytes: Some(0),
        geometry,
        ..Options::default()
    };
    let options = Options { create: true, manual: true, key, ..small };
    let engine = Engine::open(path, options)?;
    let store = engine.clone().into_store();
    before_the_checkpoint(&engine, &store)?;
    after_the_checkpoint(&engine, &store)?;
    store.close()?;
    // It holds only free space, and the next mount makes it again.
    Ok(std::fs::remove_file(path.join("reserve"))?)
}

fn main() -> Result {
    let folder = PathBuf::from(std::env::args_os().nth(1).ok_or("name a new folder")?);
    std::fs::create_dir(&folder)?;
    make(&folder.join("plain"), None)?;
    make(&folder.join("encrypted"), Some(KEY))
}
