//! Restores from what a crash leaves in the replica, and decides whether that keeps the promises.

use std::sync::Arc;

use fastrand::Rng;
use keelfs_fs::engine::{
    self, Address, At, Durability, Engine, InodeId, Options, Progress, Restoration, StoreError,
    Task,
};
use keelfs_remote::sim::{SimObjects, Weather};
use keelfs_remote::{Objects, Sizes};
use keelfs_wal::Disk;
use keelfs_wal::sim::SimDisk;

use super::boot::World;
use super::endings::{list_history, pair, read_versions};
use super::image::Machine;
use super::judge::{Crash, Judge};
use super::model::{CACHE_BUCKET, Moment};
use super::setup::{KIB, Trouble, tiny_options};
use super::tree::{Tree, below, differences, read_tree};

pub fn replica_address() -> Address {
    Address::parse("s3://simulated").unwrap()
}

/// `options` with `objects` for their replica, in sizes so small that a few files call for a checkpoint.
pub fn with_replica(options: &Options, objects: &SimObjects) -> Options {
    let sizes = Sizes {
        object_bytes: 24 * KIB,
        inline_bytes: 4 * KIB,
        checkpoint_bytes: 12 * KIB,
        transfers: 1,
    };
    let objects: Arc<dyn Objects> = Arc::new(objects.clone());
    Options {
        replica: Some(Some(replica_address())),
        objects: Some((objects, sizes)),
        ..options.clone()
    }
}

/// A new store, detached and open. Of `options` it takes the key.
pub fn restore_from(
    objects: &SimObjects,
    moment: engine::Moment,
    options: &Options,
) -> Result<Engine, StoreError> {
    let (disk, options): (Arc<dyn Disk>, _) =
        (Arc::new(SimDisk::new(1)), Options { key: options.key, ..tiny_options() });
    let wanted = Restoration {
        from: replica_address(),
        when: moment.into(),
        takes_over: false,
        is_lazy: false,
    };
    let made = engine::restore(disk.clone(), &wanted, &with_replica(&options, objects))?;
    assert!(
        made.damaged.is_empty(),
        "after a restore of {moment:?}, {:?} are damaged",
        made.damaged
    );
    Engine::open_on(disk, options)
}

pub(super) fn draw_objects(rng: &mut Rng, trouble: Trouble) -> Option<SimObjects> {
    let lie = if let Trouble::Lied(lie) = trouble { Some(lie) } else { None };
    trouble.has_replica().then(|| {
        let weather = Weather {
            trouble_percent: [0, 5, 15][rng.usize(..3)],
            // A read of cold data that fails would hide whether the data is there.
            spares_reads: trouble.has_cold_data(),
            ignores_conditions: rng.u8(..3) == 0,
            lie,
        };
        SimObjects::new(rng.u64(..), weather)
    })
}

fn without_caches(tree: &Tree) -> Tree {
    let is_kept = |path: &str| below(path, CACHE_BUCKET).is_none_or(str::is_empty);
    tree.iter()
        .filter(|(path, _)| is_kept(path))
        .map(|(path, node)| (path.clone(), node.clone()))
        .collect()
}

impl Machine {
    /// A new replica has to be reached, so a mount that meets a failed request is tried again.
    pub fn open(&self, options: &Options) -> Result<Engine, StoreError> {
        let options = self.objects.as_ref().map_or(options.clone(), |it| with_replica(options, it));
        loop {
            match Engine::open_on(Arc::new(self.disk.clone()), options.clone()) {
                Err(error) if error.to_string().contains(SimObjects::FAILURE) => {}
                opened => return opened,
            }
        }
    }
}

/// The states of the boots before this one that lead to it.
#[derive(Default)]
pub(super) struct Lineage {
    states: Vec<Moment>,
    safe: Option<usize>,
}

impl Lineage {
    /// Adds a boot's `history`, up to the state that was `recovered` after `crash`.
    pub fn extend(&mut self, history: &[Moment], crash: &Crash, recovered: &Tree) {
        let last = history[..crash.states.end]
            .iter()
            .rposition(|it| it.tree == *recovered)
            .expect("it was recovered");
        self.safe = crash.safe.map(|safe| self.states.len() + safe).or(self.safe);
        self.states.extend_from_slice(&history[..=last]);
    }
}

impl World {
    /// Whether a close or an fsync of `inode` waits for the replica.
    pub fn awaits_replica(&self, inode: InodeId) -> bool {
        self.setup.options.durability == Durability::Replica && !self.is_in_cache(inode)
    }

    pub fn await_shipment(&mut self) -> Option<()> {
        let (ticket, reply) = self.ticket("await-shipment".into());
        self.engine.when_shipped(reply);
        self.tickets[ticket].awaits_replica = true;
        self.promise(ticket, true);
        Some(())
    }
}

impl Judge<'_> {
    /// Restores from each state that the replica was in. `history` is that of the crashes' boot.
    pub fn try_restores(&mut self, crashes: &[Crash], history: &[Moment], lineage: &Lineage) {
        let states =
            Vec::from_iter(lineage.states.iter().chain(history).map(|it| without_caches(&it.tree)));
        let changes = |crash: &Crash| crash.image.machine.objects.as_ref().map(SimObjects::changes);
        // Of the crashes that saw one state of the replica, the last was promised the most.
        for alike in crashes.chunk_by(|a, b| changes(a) == changes(b)) {
            let crash = &alike[alike.len() - 1];
            let Some(objects) = crash.image.machine.objects.as_ref().map(SimObjects::still) else {
                return;
            };
            let safe = crash.safe.map(|safe| lineage.states.len() + safe).or(lineage.safe);
            let (when, states) =
                (&crash.image.when, &states[..lineage.states.len() + crash.states.end]);
            self.tally.add("restores", 1);
            match restore_from(&objects, engine::Moment::Newest, &self.setup.options) {
                Ok(engine) => assert_among(&engine, &states[safe.unwrap_or(0)..], when),
                Err(error) if safe.is_none() && is_unfinished(&error) => continue,
                Err(error) => panic!("after {when}, a restore fails: {error}"),
            }
            match self.rng.u8(..8) {
                0..2 => self.restore_the_past(&objects, states, when),
                2 => self.take_over_lazily(&objects, &states[safe.unwrap_or(0)..], when),
                _ => {}
            }
        }
    }

    /// The new owner has no data, so its checkpoints and its collector must keep all that is there.
    fn take_over_lazily(&mut self, objects: &SimObjects, states: &[Tree], when: &str) {
        let (disk, objects): (Arc<dyn Disk>, _) = (Arc::new(SimDisk::new(1)), objects.fork());
        let options =
            Options { key: self.setup.options.key, keep_seconds: Some(1), ..tiny_options() };
        let options = with_replica(&options, &objects);
        let wanted = Restoration {
            from: replica_address(),
            when: engine::Moment::Newest.into(),
            takes_over: true,
            is_lazy: true,
        };
        engine::restore(disk.clone(), &wanted, &options).unwrap();
        let engine = Engine::open_on(disk, options.clone()).unwrap();
        for _ in 0..8 {
            engine.note_read(At::Live(InodeId::ROOT));
            Task::ALL.into_iter().for_each(|task| engine.step(task));
        }
        engine.sync_replica(&Progress::default()).unwrap();
        assert_among(&engine, states, when);
        assert_among(
            &restore_from(&objects, engine::Moment::Newest, &options).unwrap(),
            states,
            when,
        );
        self.tally.add("lazy take-overs", 1);
    }

    fn restore_the_past(&mut self, objects: &SimObjects, states: &[Tree], when: &str) {
        let options = with_replica(&self.setup.options, objects);
        let found = engine::list_replica(&replica_address(), &options).unwrap();
        let (oldest, newest) = (found.oldest, found.newest);
        let moment = match self.rng.bool() {
            true => engine::Moment::Lsn(self.rng.u64(oldest.lsn..=newest.lsn)),
            false => {
                let seconds = (newest.time.seconds() - oldest.time.seconds()).max(0) as u64;
                engine::Moment::Time(oldest.time.plus_seconds(self.rng.u64(..=seconds)))
            }
        };
        let restored = restore_from(objects, moment, &options);
        assert_among(
            &restored.unwrap_or_else(|error| panic!("after {when}, {moment:?}: {error}")),
            states,
            when,
        );
        let problems = engine::verify_replica(&replica_address(), &options).unwrap().problems;
        assert!(problems.is_empty(), "after {when}, the replica has {problems:?}");
        self.tally.add("restores of the past", 1);
        self.tally.add("replicas whose collector had run", (objects.requests().delete > 0).into());
    }

    /// A store that has recovered as `tree` must still own its replica, and bring it up to date.
    pub fn catch_up_and_restore(
        &mut self,
        engine: &Engine,
        machine: &Machine,
        (crash, Moment { tree, endings }): (&Crash, &Moment),
    ) {
        let (when, objects) =
            (&crash.image.when, machine.objects.as_ref().expect("it has a replica"));
        let shipped = engine.wait_for(|reply| engine.when_shipped(reply));
        assert!(shipped.is_ok(), "after {when}, the store cannot ship: {:?}", engine.status());
        let restored = restore_from(&objects.still(), engine::Moment::Newest, &self.setup.options);
        let restored = restored.unwrap_or_else(|error| panic!("after {when} and a mount: {error}"));
        assert_among(&restored, &[without_caches(tree)], when);
        if self.setup.keeps_history() {
            let mut found = list_history(&restored, endings, []);
            let unreadable = read_versions(&restored, &mut found);
            assert!(unreadable.is_empty(), "after {when}, a restore lacks old {unreadable:?}");
            pair(endings, &found).unwrap_or_else(|why| panic!("after {when} and a restore, {why}"));
            // The owner's may have given way since.
            assert!(
                found.len() >= list_history(engine, endings, []).len(),
                "after {when}, a restore lacks history"
            );
            self.tally.add("versions read from a restore", found.len() as u64);
        }
        self.tally.add("replicas caught up after a crash", 1);
    }
}

fn is_unfinished(error: &StoreError) -> bool {
    ["there is no replica there", "was never finished"]
        .iter()
        .any(|words| error.to_string().contains(words))
}

fn assert_among(engine: &Engine, states: &[Tree], when: &str) {
    let ((tree, unreadable), recovery) = (read_tree(engine), engine.recovery());
    assert!(
        unreadable.is_empty() && recovery.damaged_blobs == 0,
        "after {when}, a restore is damaged: {recovery:?}"
    );
    if !states.contains(&tree) {
        let nearest = states.iter().map(|state| differences(&tree, state)).min_by_key(Vec::len);
        panic!(
            "after {when}, a restore is in no state that it may be in:\n{}",
            nearest.unwrap_or_default().join("\n")
        );
    }
}
