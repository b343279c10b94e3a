//! Has a follower see the replica in some of the states that a boot has taken it through.

use std::sync::Arc;

use keelfs_fs::engine::{
    At, Engine, HandleId, Kind, Moment, OpenMode, Options, Task, Through, WindowId,
};
use keelfs_remote::Objects;
use keelfs_remote::sim::{SimObjects, Weather};
use keelfs_wal::sim::SimDisk;

use super::judge::{Crash, Judge};
use super::replica::{replica_address, restore_from, with_replica};
use super::setup::{KIB, tiny_options};
use super::tree::{SNAPSHOTS, Tree, differences, read_bytes, read_tree};

/// A follower lists the shipments at every fifth step, and takes two to begin again.
const STEPS_TO_CATCH_UP: usize = 8;

impl Judge<'_> {
    /// It must show what a restore gives, and its readers must keep their versions.
    pub fn follow(&mut self, crashes: &[Crash]) {
        let (view, one_in) = (SimObjects::new(1, Weather::default()), self.rng.usize(1..40));
        let (key, local_bytes) = (self.setup.options.key, Some(Some(self.rng.u64(16..200) * KIB)));
        let options =
            Options { key, local_bytes, follow: Some(Some(replica_address())), ..tiny_options() };
        let options = Options { replica: None, ..with_replica(&options, &view) };
        let (mut follower, mut readers) = (None, Vec::<(HandleId, Arc<[u8]>)>::new());
        let changes = |crash: &Crash| crash.image.machine.objects.as_ref().map(SimObjects::changes);
        for Crash { image, .. } in
            crashes.chunk_by(|a, b| changes(a) == changes(b)).map(|alike| &alike[0])
        {
            if self.rng.usize(..one_in) > 1 {
                continue;
            }
            let (objects, when) =
                (image.machine.objects.as_ref().expect("it has a replica"), &image.when);
            view.with_objects(|all| *all = objects.with_objects(|all| all.clone()));
            let Ok(restored) = restore_from(&view, Moment::Newest, &options) else { continue };
            let open = || Engine::open_on(Arc::new(SimDisk::new(1)), options.clone()).unwrap();
            let engine: &Engine = follower.get_or_insert_with(open);
            Task::ALL.repeat(STEPS_TO_CATCH_UP).into_iter().for_each(|task| engine.step(task));

            let ((tree, unreadable), expected) = (read_tree(engine), read_tree(&restored).0);
            assert!(unreadable.is_empty(), "after {when}, a follower cannot read {unreadable:?}");
            assert!(
                tree == expected,
                "after {when}, a follower differs:\n{}",
                differences(&tree, &expected).join("\n")
            );
            assert_eq!(engine.shipping().unwrap().error, None, "after {when}");
            for (handle, bytes) in &readers {
                match read_bytes(engine, At::Handle(*handle)) {
                    Ok(read) => assert!(
                        read == *bytes,
                        "after {when}, a follower's reader has another version"
                    ),
                    Err(errno) => assert!(
                        objects.requests().delete > 0,
                        "after {when}, a follower's reader gets {errno}"
                    ),
                }
            }
            readers.retain(|(handle, _)| {
                self.rng.u8(..4) > 0 || {
                    engine.release(*handle);
                    false
                }
            });
            readers.extend(self.open_any(engine, &tree));
            self.tally.add("states followed", 1);
        }
        assert_eq!(view.changes(), 0, "a follower wrote to the replica");
    }

    fn open_any(&mut self, engine: &Engine, tree: &Tree) -> Option<(HandleId, Arc<[u8]>)> {
        let files = tree
            .iter()
            .filter(|(path, node)| node.kind == Kind::File && !path.starts_with(SNAPSHOTS));
        let (_, node) = self.rng.choice(Vec::from_iter(files))?;
        let through = Through { window: WindowId(self.rng.u64(..)), expecting: None };
        let opened =
            engine.open_file(node.inode, OpenMode { read: true, through, ..OpenMode::default() });
        Some((opened.unwrap().handle, node.version.bytes.clone()))
    }
}
