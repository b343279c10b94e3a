//! One seed: a store's boots, each starting from a crash of the one before.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use fastrand::Rng;
use keelfs_fs::engine::{Engine, Errno, InodeId, Kind, NewKind, Time};
use keelfs_wal::Disk;
use keelfs_wal::sim::SimDisk;

use super::Tally;
use super::boot::{Boot, World};
use super::faults::{Injections, inject};
use super::files::CREATOR;
use super::image::{Image, Machine};
use super::judge::{Crash, Judge, assert_quarantine_survives, quarantined};
use super::library::Library;
use super::model::{Model, Moment};
use super::replica::{Lineage, draw_objects};
use super::setup::{KIB, Setup, Trouble};
use super::tree::{differences, read_tree};

const BOOTS: usize = 3;

/// Runs a seed, and panics at the first promise that is broken.
pub fn run(seed: u64, trouble: Trouble) -> Tally {
    let (mut rng, mut tally) = (Rng::with_seed(seed), Tally::default());
    let mut setup = Setup::draw(&mut rng, trouble);
    let machine = Machine { disk: SimDisk::new(seed), objects: draw_objects(&mut rng, trouble) };
    let (image, mut lineage) = (Image { machine, when: "nothing".into() }, Lineage::default());
    if trouble.is_full() {
        image.machine.disk.set_capacity(rng.u64(520..900) * KIB);
    }
    let mut crash = Crash { image, states: 0..1, safe: None, given_way: 0, may_be_damaged: false };
    let (mut history, mut latest) = (vec![Moment::default()], Time::default());
    for number in 0..BOOTS {
        setup.remount(&mut rng);
        let options = &setup.options;
        let cipher = if options.key.is_some() { "encrypted" } else { "plain" };
        tally.add(&format!("boots: {:?}, {cipher}", options.durability).to_lowercase(), 1);
        log::debug!("boot {number} follows {}: {:?}", crash.image.when, options.durability);
        let mut judge = Judge { setup: &setup, rng: &mut rng, tally: &mut tally };
        if trouble == Trouble::Errors {
            crash.image.machine.disk = fail_to_mount(&crash.image.machine.disk, &mut judge);
        }
        let machine = crash.image.machine.clone();
        let states = &history[crash.states.clone()];
        let (engine, shown) =
            judge.recover(&machine, &crash, states, true).expect("it is undamaged");
        if trouble.has_replica() {
            lineage.extend(&history, &crash, &shown.tree);
        }

        // The clock of a manual engine starts over at each mount, and mtimes must not repeat.
        engine.skip_time((latest.seconds() + 1 - engine.skip_time(0).seconds()).max(0) as u32);
        let model = Model::of(shown, setup.keeps_history());
        let world = World::new(engine, setup.clone(), judge.rng.fork(), model, latest);
        let mut world = live(world, &machine, &mut judge);
        (history, latest) = (std::mem::take(&mut world.model.history), world.clock());
        world.crashes.iter().for_each(|crash| judge.try_crash(crash, &history));
        if trouble.has_replica() {
            judge.try_restores(&world.crashes, &history, &lineage);
            judge.follow(&world.crashes);
        }

        // The later crashes have more to lose. The last is the one that follows a shutdown.
        let sound: Vec<_> = world.crashes.into_iter().filter(|c| !c.may_be_damaged).collect();
        let Some(last) = sound.len().checked_sub(1) else { break };
        crash = sound[if rng.u8(..4) == 0 { last } else { rng.usize(last / 2..=last) }].clone();
    }
    tally
}

/// Mounts with a call that fails, and returns what that leaves for the next mount.
fn fail_to_mount(disk: &SimDisk, judge: &mut Judge) -> SimDisk {
    let (disk, mut calls_left) = (disk.fork(), judge.rng.u32(..80));
    let fault = [keelfs_wal::sim::Fault::LostSync, keelfs_wal::sim::Fault::ShortWrite];
    let fault = fault[judge.rng.usize(..2)];
    disk.fail_when(move |_| {
        calls_left = calls_left.wrapping_sub(1);
        (calls_left == 0).then_some(fault)
    });
    let opened = Engine::open_on(Arc::new(disk.clone()), judge.setup.options.clone());
    judge.tally.add("mounts failed by a fault", opened.is_err().into());
    disk.fork()
}

/// Runs one boot to its end.
fn live(mut world: World, machine: &Machine, judge: &mut Judge) -> World {
    let (engine, disk, injections) = (world.engine.clone(), &machine.disk, Injections::default());
    match judge.setup.trouble {
        Trouble::None
        | Trouble::Full
        | Trouble::Replica
        | Trouble::FullWithReplica
        | Trouble::Cold
        | Trouble::FullWithCold
        | Trouble::Lied(_) => {}
        Trouble::Errors => inject(disk, judge.rng, false, injections.clone()),
        Trouble::Misdirect => inject(disk, judge.rng, true, injections.clone()),
        Trouble::Ignored(sync) => sync.ignore_on(disk),
    }
    world.injections = injections.clone();
    world.follow_history();
    let boot = Boot::begin(world, machine);
    // Dropping the store closes the engine, which must wait until the end, and not follow a panic.
    let (turns, store) = (judge.rng.usize(20..300), ManuallyDrop::new(engine.clone().into_store()));
    if judge.setup.is_library {
        let mut library = Library::new(&store);
        boot.play(turns / 2, |world| library.operate(world));
    } else {
        boot.play(turns, World::operate);
    }
    let ending = judge.rng.u8(..3);
    if ending > 0 || judge.setup.is_troubled() {
        boot.drain();
    }
    let is_read_only = boot.with(|world| world.is_read_only());
    if is_read_only {
        judge.tally.add("stores turned read-only", 1);
        let folder = NewKind::Node(Kind::Folder, 0);
        let made =
            engine.wait_for(|reply| engine.make(InodeId::ROOT, b"z", folder, CREATOR, reply));
        assert_eq!(made.map(drop), Err(Errno::READ_ONLY));
    } else if ending == 1 {
        let older = quarantined(disk);
        if boot.with(World::shut_down).is_some() && !judge.setup.is_troubled() {
            assert_quarantine_survives(disk, &disk.crash(judge.rng.u64(..)), &older);
        }
    } else if ending == 2 {
        close_all(&boot);
    }
    boot.end();
    disk.clear_faults();

    let mut world = Arc::into_inner(boot.world).expect("the hook is gone").into_inner().unwrap();
    let counters = engine.counters();
    for (name, counter) in [
        ("checkpoints", &counters.checkpoints),
        ("evictions", &counters.evictions),
        ("waits for memory", &counters.memory_waits),
        ("waits for room", &counters.space_waits),
        ("bytes moved by the collector", &counters.collector_moved_bytes),
        ("bytes that left the disk", &counters.offloaded_bytes),
        ("bytes that came back", &counters.fetched_bytes),
        ("waits for the upload", &counters.upload_waits),
    ] {
        judge.tally.add(name, counter.get());
    }
    judge.tally.add("bytes saved by compression", engine.status().saved_bytes);
    let has_rolled = !disk.list("wal").unwrap().contains(&keelfs_wal::segment_path(1)[4..].into());
    judge.tally.add("boots that had trimmed the log", has_rolled.into());
    let has_steps = engine.status().features.iter().any(|name| name == "changes-in-steps");
    judge.tally.add("boots with changes in steps", has_steps.into());
    if let Some((fault, ..)) = &injections.lock().unwrap().first {
        judge.tally.add(&format!("faults: {fault:?}"), 1);
    } else if ending == 2 {
        // A pin that is never let go of would be gone after a remount, so this engine is searched.
        let (found, mut expected) = (read_tree(&engine).0, world.model.live());
        expected.extend(world.model.snapshots.clone());
        assert!(found == expected, "at the end:\n{}", differences(&found, &expected).join("\n"));
        judge.look_for_leaks(&engine, disk);
    }
    world.drop_run();
    drop(ManuallyDrop::into_inner(store));
    judge.tally.merge(std::mem::take(&mut world.tally));
    world
}

/// Releases every handle and hold, and checks that what was left in the drafts is published.
fn close_all(boot: &Boot) {
    for round in 0.. {
        assert!(round < 200, "a draft is never published");
        boot.drain();
        let is_done = boot.with(|world| {
            world.drop_run();
            world.engine.forget(world.holds.drain(..).map(|inode| (inode, 1)));
            if let Some(open) = world.pick(world.drafts.opens.clone()) {
                world.release(open);
            }
            world.catch_up();
            for task in keelfs_fs::engine::Task::ALL {
                world.engine.step(task);
                world.catch_up();
            }
            world.drafts.opens.is_empty() && world.drafts.by_key.is_empty() || world.is_read_only()
        });
        if is_done {
            return;
        }
    }
}
