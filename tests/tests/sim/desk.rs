//! An engine on a simulated disk, with calls that wait for their answers.

use std::sync::Arc;

use keelfs_fs::engine::{
    At, Creator, Engine, HandleId, InodeId, Kind, NewKind, OpenMode, Options, Result, Through,
    WindowId, WriteMode,
};
use keelfs_wal::sim::SimDisk;

pub const READ: OpenMode = mode(true, false, false);
pub const EDIT: OpenMode = mode(true, true, false);
pub const REPLACE: OpenMode = mode(false, true, true);
const CREATOR: Creator = Creator { uid: 0, gid: 0, mode: 0o644, umask: 0 };

const fn mode(read: bool, write: bool, truncate: bool) -> OpenMode {
    OpenMode { read, write, truncate, ..OpenMode::NONE }
}

/// All its files are in the top folder.
pub struct Desk {
    pub disk: SimDisk,
    pub engine: Engine,
}

impl Desk {
    pub fn new(options: Options) -> Self {
        Self::on(SimDisk::new(1), options)
    }

    pub fn on(disk: SimDisk, options: Options) -> Self {
        Self { engine: Engine::open_on(Arc::new(disk.clone()), options).unwrap(), disk }
    }

    /// Mounts what a power cut would leave now.
    pub fn crashed(&self) -> Self {
        Self::on(self.disk.crash(1), self.engine.options().clone())
    }

    /// The folder stays held, as the kernel would hold it.
    pub fn make_folder(&self, name: &str) -> InodeId {
        let (engine, kind) = (&self.engine, NewKind::Node(Kind::Folder, 0));
        let made = engine
            .wait_for(|reply| engine.make(InodeId::ROOT, name.as_bytes(), kind, CREATOR, reply));
        made.unwrap().inode
    }

    /// Makes the file too, if `mode` writes. Each handle has a window to itself.
    pub fn open(&self, name: &str, mode: OpenMode) -> Result<HandleId> {
        let (engine, name) = (&self.engine, name.as_bytes());
        let through = Through { window: WindowId(fastrand::u64(..)), expecting: None };
        let mode = OpenMode { through, ..mode };
        let (inode, opened) = match engine.lookup(At::Live(InodeId::ROOT), name) {
            Err(_) if mode.write => {
                let at = (InodeId::ROOT, Some(name));
                let created = engine.wait_for(|reply| engine.create_file(at, CREATOR, mode, reply));
                created.map(|(stat, opened)| (stat.inode, Ok(opened)))?
            }
            found => found.map(|stat| (stat.inode, engine.open_file(stat.inode, mode)))?,
        };
        engine.forget([(inode, 1)]);
        Ok(opened?.handle)
    }

    pub fn write(&self, handle: HandleId, offset: usize, bytes: &[u8]) -> Result<()> {
        let (engine, mode) = (&self.engine, WriteMode::default());
        engine.wait_for(|reply| engine.write(handle, offset as u64, bytes, mode, reply)).map(drop)
    }

    pub fn read(&self, handle: HandleId) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.engine.stat(At::Handle(handle))?.size as usize];
        let len = self.engine.read(At::Handle(handle), 0, &mut bytes)?;
        bytes.truncate(len);
        Ok(bytes)
    }

    pub fn close(&self, handle: HandleId) -> Result<()> {
        let closed = self.engine.wait_for(|reply| self.engine.close_file(handle, reply));
        self.engine.release(handle);
        closed
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let handle = self.open(name, REPLACE)?;
        let written = self.write(handle, 0, bytes);
        written.and(self.close(handle))
    }

    pub fn get(&self, name: &str) -> Result<Vec<u8>> {
        let handle = self.open(name, READ)?;
        let bytes = self.read(handle);
        self.engine.release(handle);
        bytes
    }

    pub fn unlink(&self, name: &str) -> Result<()> {
        self.engine.wait_for(|reply| self.engine.unlink(InodeId::ROOT, name.as_bytes(), reply))
    }
}
