//! A store and its replica, both simulated. The crash campaign and the duel have the random cases.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use keelfs_fs::engine::{
    self, Address, BucketSettings, Engine, Moment, Options, Phase, Progress, Rebuilt, Restoration,
    StoreError, Task,
};
use keelfs_remote::sim::{SimObjects, Weather};
use keelfs_remote::{Objects as _, Sizes};
use keelfs_wal::sim::SimDisk;

use crate::rig::*;

const SIZES: Sizes =
    Sizes { object_bytes: 100_000, inline_bytes: 8000, checkpoint_bytes: 120_000, transfers: 1 };

fn address() -> Address {
    Address::parse("s3://simulated").unwrap()
}

fn reaching(server: &SimObjects) -> Options {
    Options { objects: Some((Arc::new(server.clone()), SIZES)), ..tiny() }
}

/// A store that has shipped its first checkpoint.
fn owner(keep_seconds: u64) -> (Rig, SimObjects) {
    let server = SimObjects::new(1, Weather::default());
    let rig = Rig::new(&Options {
        replica: Some(Some(address())),
        keep_seconds: Some(keep_seconds),
        ..reaching(&server)
    });
    ship(&rig);
    (rig, server)
}

fn ship(rig: &Rig) {
    rig.engine.sync_replica(&Progress::default()).unwrap();
}

fn work(rig: &Rig) {
    Task::ALL.repeat(10).into_iter().for_each(|task| rig.engine.step(task));
}

fn restore_onto(
    disk: &SimDisk,
    server: &SimObjects,
    takes_over: bool,
) -> Result<Rebuilt, StoreError> {
    engine::restore(
        at(disk),
        &Restoration { from: address(), when: Moment::Newest.into(), takes_over, is_lazy: false },
        &reaching(server),
    )
}

fn restored(server: &SimObjects, takes_over: bool) -> Rig {
    let disk = SimDisk::new(2);
    assert!(restore_onto(&disk, server, takes_over).unwrap().damaged.is_empty());
    assert!(check(&disk, &tiny()).is_sound());
    Rig::open(&disk, &reaching(server))
}

fn names(server: &SimObjects, folder: &str) -> Vec<String> {
    server.with_objects(|all| all.keys().filter(|name| name.starts_with(folder)).cloned().collect())
}

fn stored_bytes(server: &SimObjects) -> usize {
    server.with_objects(|all| all.values().map(|it| it.len()).sum())
}

#[test]
fn the_collector_spares_the_fence_so_an_owner_that_has_slept_is_still_shut_out() {
    let (sleeper, server) = owner(8);
    let new = restored(&server, true);
    for round in 0..10 {
        new.fill(&format!("{}/", round % 2), 10);
        work(&new);
    }
    assert!(server.requests().delete > 10 && names(&server, "epochs").len() == 3);
    sleeper.store.put("late", "never safe").unwrap();
    assert!(sleeper.engine.sync_replica(&Progress::default()).is_err());
    assert!(matches!(sleeper.engine.status().phase, Phase::ReadOnly { .. }));
    ship(&new);
    assert!(objects(&restored(&server, false).store) == objects(&new.store));
}

#[test]
fn a_create_whose_reply_was_lost_is_no_lost_race() {
    let (rig, server) = owner(1000);
    server.set_trouble(50);
    for round in 0..30 {
        rig.store.put("file", bytes(round, 100)).unwrap();
        rig.engine.wait_for(|reply| rig.engine.when_shipped(reply)).unwrap();
    }
    assert_eq!(rig.engine.status().phase, Phase::Serving);
    assert!(objects(&restored(&server.still(), false).store) == objects(&rig.store));
}

#[test]
fn a_restore_that_the_collector_overtakes_plans_again() {
    let (rig, server) = owner(8);
    rig.fill("", 10);
    ship(&rig);
    let (reader, store, has_raced) =
        (server.client(), Mutex::new(rig), Arc::new(AtomicBool::new(false)));
    let flag = has_raced.clone();
    reader.set_hook(move |name| {
        if name.starts_with("data/") && !flag.swap(true, Relaxed) {
            let rig = store.lock().unwrap();
            for round in 0..10 {
                (0..10)
                    .for_each(|file| rig.store.put(file.to_string(), bytes(round, 9000)).unwrap());
                ship(&rig);
                work(&rig);
            }
        }
    });
    assert!(
        restored(&reader, false).store.get("4").unwrap() == Some(bytes(9, 9000))
            && has_raced.load(Relaxed)
    );
}

#[test]
fn a_restore_goes_on_after_a_crash_at_any_step_and_fetches_only_what_it_lacks() {
    let (rig, server) = owner(1000);
    rig.fill("", 40);
    ship(&rig);
    let fetches = |disk: &SimDisk| {
        let (client, count) = (server.client(), Arc::new(Mutex::new(0)));
        let counter = count.clone();
        client.set_hook(move |name| {
            *counter.lock().unwrap() += usize::from(name.starts_with("data/"))
        });
        restore_onto(disk, &client, false).unwrap();
        *count.lock().unwrap()
    };
    let (disk, mut all) = (SimDisk::new(2), 0);
    let (images, mut fewest) = (crash_images(&disk, || all = fetches(&disk)), usize::MAX);
    for image in images {
        if !image.files().contains(&"header".into()) {
            let refusal =
                Engine::open_on(Arc::new(image.fork()), tiny()).err().map(|it| it.to_string());
            assert!(
                image.files().is_empty() || refusal.unwrap().contains("run `keelfs restore` again")
            );
            fewest = fewest.min(fetches(&image));
        }
        assert!(objects(&Rig::open(&image, &tiny()).store) == objects(&rig.store));
    }
    assert!(all >= 4 && fewest == 0, "{all} {fewest}");
}

#[test]
fn a_backlog_past_its_bound_is_let_go_and_the_replica_goes_on_from_a_checkpoint() {
    let (rig, server) = owner(1_000_000);
    server.set_trouble(100);
    for round in 0..1000 {
        rig.store.put("file", bytes(round, 3000)).unwrap();
        rig.engine.step(Task::ALL[round as usize % Task::ALL.len()]);
    }
    rig.vacuum();
    assert!(rig.engine.status().dead_bytes < 200_000);
    assert!(rig.engine.shipping().unwrap().error.is_some());
    server.set_trouble(0);
    ship(&rig);
    assert!(stored_bytes(&server) < 20_000 && rig.engine.shipping().unwrap().error.is_none());
    assert!(objects(&restored(&server, false).store) == objects(&rig.store));
}

#[test]
fn neither_the_collectors_moves_nor_a_clean_remount_send_data_again() {
    let (rig, server) = owner(1_000_000);
    (0..200).for_each(|file| rig.store.put(file.to_string(), bytes(file, 2000)).unwrap());
    (0..200)
        .filter(|file| file % 4 > 0)
        .for_each(|file| _ = rig.store.delete(file.to_string()).unwrap());
    ship(&rig);
    work(&rig);
    let before = (stored_bytes(&server), names(&server, "checkpoints"));
    rig.vacuum();
    assert!(rig.engine.counters().collector_moved_bytes.get() > 50_000);
    let rig = Rig::open(&rig.close().0, &reaching(&server));
    ship(&rig);
    assert_eq!(names(&server, "checkpoints"), before.1);
    assert!(
        stored_bytes(&server) < before.0 + 10_000,
        "{} after {}",
        stored_bytes(&server),
        before.0
    );
    assert!(objects(&restored(&server, false).store) == objects(&rig.store));
}

#[test]
fn a_cache_that_comes_to_keep_its_files_is_shipped_from_then_on() {
    let (rig, server) = owner(1000);
    let policy = |cache| BucketSettings {
        cache: Some(cache),
        limit_bytes: Some(Some(8 << 20)),
        ..BucketSettings::default()
    };
    rig.engine.create_bucket(b"bucket", policy(true)).unwrap();
    rig.fill("bucket/", 10);
    ship(&rig);
    assert!(objects(&restored(&server, false).store).is_empty() && stored_bytes(&server) < 20_000);
    rig.engine.set_bucket(b"bucket", policy(false)).unwrap();
    ship(&rig);
    assert!(objects(&restored(&server, false).store) == objects(&rig.store));
}

#[test]
fn a_store_whose_repair_has_cut_what_the_replica_has_does_not_overwrite_that() {
    let (rig, server) = owner(1000);
    rig.fill("early/", 3);
    let lsn = rig.engine.status().durable_lsn.0 + 1;
    rig.fill("late/", 3);
    let (disk, all) = rig.close();
    rot_record(&disk, lsn);
    engine::repair(at(&disk), &reaching(&server), |_| ()).unwrap();
    let refusal = Engine::open_on(Arc::new(disk), reaching(&server)).err().unwrap();
    assert!(refusal.to_string().contains("has lost changes"), "{refusal}");
    assert!(objects(&restored(&server, false).store) == all);
}

#[test]
fn a_mount_that_is_mending_can_crash_at_any_step() {
    let (rig, server) = owner(1000);
    rig.fill("", 10);
    let (disk, all) = rig.close();
    rot(&disk, "data", &all["1"]);
    remove(&disk, &find(&disk, "data", &all["4"][..32]).0);
    for image in crash_images(&disk, || drop(Rig::open(&disk, &reaching(&server.fork())))) {
        let engine = Engine::open_on(Arc::new(image), reaching(&server.fork())).unwrap();
        assert!(engine.recovery().dropped.is_empty() && objects(&engine.into_store()) == all);
    }
}

#[test]
fn what_the_replica_has_lost_is_named_and_the_rest_is_restored() {
    let (rig, server) = owner(1000);
    rig.fill("", 10);
    let (_, mut all) = rig.close();
    let lost = all.remove("4").unwrap();
    server.with_objects(|objects| {
        for object in objects.values_mut() {
            if let Some(at) = object.windows(32).position(|it| it == &lost[..32]) {
                *object = [&object[..at], &[!lost[0]], &object[at + 1..]].concat().into();
            }
        }
    });
    let disk = SimDisk::new(2);
    let damaged = restore_onto(&disk, &server, false).unwrap().damaged;
    assert_eq!(Vec::from_iter(damaged.iter().map(|it| text(&it.path))), ["4"]);
    assert!(objects(&Rig::open(&disk, &tiny()).store) == all);
}

fn flip_in(server: &SimObjects, name: &str, from_end: usize) {
    server.with_objects(|all| {
        let mut bytes = all[name].to_vec();
        *bytes.iter_mut().nth_back(from_end).unwrap() ^= 1;
        all.insert(name.into(), bytes.into());
    });
}

#[test]
fn a_restore_and_a_mending_mount_get_past_any_damaged_part_of_the_newest_checkpoint() {
    let (rig, server) = owner(1_000_000);
    let first = names(&server, "checkpoints");
    while names(&server, "checkpoints") == first {
        rig.fill("", 10);
        ship(&rig);
        work(&rig);
    }
    let (disk, all) = rig.close();
    rot(&disk, "data", &all["4"]);
    for part in names(&server, "checkpoints").iter().filter(|it| !first.contains(it)) {
        let server = server.fork();
        flip_in(&server, part, 70);
        assert!(objects(&restored(&server, false).store) == all);
        assert!(!engine::verify_replica(&address(), &reaching(&server)).unwrap().is_newest_whole);
        assert!(objects(&Rig::open(&disk.fork(), &reaching(&server)).store) == all);
    }
}

#[test]
fn a_repair_does_not_make_an_old_copy_look_new() {
    let (rig, server) = owner(1000);
    rig.fill("", 50);
    ship(&rig);
    let copy = rig.disk.fork();
    rig.store.put("precious", "only the original has it").unwrap();
    let (_, all) = rig.close();
    all.values().filter(|it| it.len() > 32).for_each(|bytes| rot(&copy, "data", bytes));
    engine::repair(at(&copy), &reaching(&server), |_| ()).unwrap();
    let refusal = Engine::open_on(Arc::new(copy), reaching(&server)).err().unwrap();
    assert!(refusal.to_string().contains("an old copy"), "{refusal}");
}

#[test]
fn what_was_shipped_damaged_is_told_of_and_goes_again_once_it_is_sound() {
    let (rig, server) = owner(1000);
    server.set_trouble(100);
    rig.fill("", 5);
    let (disk, all) = rig.close();
    server.set_trouble(0);
    let (path, offset) = find(&disk, "data", &all["4"][..32]);
    for is_sound in [false, true] {
        disk.flip_bit(&path, offset, 0).unwrap();
        let rig = Rig::open(
            &disk,
            &Options { on_damage: Some(engine::OnDamage::Keep), ..reaching(&server) },
        );
        ship(&rig);
        assert_eq!(rig.engine.shipping().unwrap().error.is_none(), is_sound);
    }
    assert!(objects(&restored(&server, false).store) == all);
}

#[test]
fn a_store_can_take_turns_between_two_replicas() {
    let (disk, servers) =
        (SimDisk::new(1), [1, 2].map(|seed| SimObjects::new(seed, Weather::default())));
    for turn in [0, 0, 1, 1, 1, 0, 1] {
        let replica = Some(Address::parse(&format!("s3://disk-{turn}")).ok());
        let rig = Rig::open(&disk, &Options { replica, ..reaching(&servers[turn]) });
        rig.store.put(rig.engine.status().durable_lsn.to_string(), "new").unwrap();
        let (_, all) = rig.close();
        assert!(objects(&restored(&servers[turn], false).store) == all);
    }
}

#[test]
fn a_replica_that_is_rolled_back_under_its_owner_is_found_out_and_made_whole() {
    let (rig, server) = owner(1_000_000);
    let old = server.with_objects(|all| all.clone());
    rig.fill("lost/", 5);
    rig.engine.wait_for(|reply| rig.engine.when_shipped(reply)).unwrap();
    server.with_objects(|all| *all = old);
    rig.fill("later/", 5);
    ship(&rig);
    assert!(objects(&restored(&server, false).store) == objects(&rig.store));
}

#[test]
fn a_first_copy_gets_further_with_each_short_mount() {
    let (disk, all) = seasoned(&tiny());
    let server = SimObjects::new(1, Weather::default());
    let is_finished_by = |_: &u32| {
        let (client, puts) = (server.client(), Mutex::new(0));
        let (breaker, options) =
            (server.clone(), Options { replica: Some(Some(address())), ..reaching(&client) });
        client.set_hook(move |name| {
            *puts.lock().unwrap() += u32::from(name.starts_with("data/"));
            breaker.set_trouble(if *puts.lock().unwrap() > 3 { 100 } else { 0 });
        });
        let engine = Engine::open_on(Arc::new(disk.clone()), options).unwrap();
        engine.close().unwrap();
        !engine.shipping().unwrap().is_behind
    };
    assert!((0..10).find(is_finished_by).is_some_and(|mounts| mounts > 1));
    assert!(objects(&restored(&server.still(), false).store) == all);
}

#[test]
fn a_copy_of_the_replica_that_lacks_its_data_is_filled_up() {
    let (rig, server) = owner(1000);
    rig.fill("", 10);
    let (disk, all) = rig.close();
    server.with_objects(|all| all.retain(|name, _| !name.starts_with("data/")));
    let replica = Some(Address::parse("s3://moved").ok());
    ship(&Rig::open(&disk, &Options { replica, ..reaching(&server) }));
    assert!(objects(&restored(&server, false).store) == all);
}

#[test]
fn a_take_over_needs_room_first_and_fails_if_another_has_overtaken_it() {
    let (rig, server) = owner(1000);
    rig.fill("", 20);
    ship(&rig);
    let small = SimDisk::new(2);
    small.set_capacity(200_000);
    assert!(
        restore_onto(&small, &server, true)
            .unwrap_err()
            .to_string()
            .contains("--lazy needs no room")
    );
    ship(&rig);

    let (slow, has_raced) = (server.client(), AtomicBool::new(false));
    slow.set_hook(move |name| {
        if name.starts_with("data/") && !has_raced.swap(true, Relaxed) {
            restore_onto(&SimDisk::new(3), &server, true).unwrap();
        }
    });
    let refusal = restore_onto(&SimDisk::new(2), &slow, true).unwrap_err().to_string();
    assert!(
        refusal.contains("another store has taken it over")
            && refusal.contains("shut out all the same")
    );
}

#[test]
fn a_listing_gives_the_state_before_a_damaged_shipment() {
    let (rig, server) = owner(1_000_000);
    for name in ["whole", "lost", "later"] {
        rig.store.put(name, name).unwrap();
        ship(&rig);
    }
    flip_in(&server, &names(&server, "log")[1], 70);
    let found = engine::list_replica(&address(), &reaching(&server)).unwrap();
    assert!(found.objects == 1 && found.damage.unwrap().contains("fails its checksum"));
}

#[test]
fn a_lazy_step_back_collects_nothing_until_the_replica_has_that_state_again() {
    let (rig, server) = owner(400);
    rig.fill("", 10);
    let (lsn, early) = (rig.engine.status().durable_lsn.0, objects(&rig.store));
    ship(&rig);
    let first = names(&server, "checkpoints");
    while names(&server, "checkpoints").len() < first.len() + 6 {
        (0..10).for_each(|file| rig.store.put(file.to_string(), bytes(99, 20_000)).unwrap());
        ship(&rig);
        work(&rig);
    }
    let wanted = Restoration {
        from: address(),
        when: Moment::Lsn(lsn).into(),
        takes_over: true,
        is_lazy: true,
    };
    let (disk, client, breaker) = (SimDisk::new(2), server.client(), server.clone());
    engine::restore(at(&disk), &wanted, &reaching(&server)).unwrap();
    let heir = Rig::open(&disk, &reaching(&client));
    client
        .set_hook(move |name| breaker.set_trouble(if name.starts_with("data/") { 100 } else { 0 }));
    for _ in 0..3000 {
        heir.engine.note_read(engine::At::Live(engine::InodeId::ROOT));
        [Task::Ship, Task::Tend].into_iter().for_each(|task| heir.engine.step(task));
    }
    client.clear_hook();
    server.set_trouble(0);
    ship(&heir);
    assert!(objects(&heir.store) == early && objects(&restored(&server, false).store) == early);
}

#[test]
fn data_stays_on_the_disk_until_its_lost_object_has_been_sent_again() {
    let (rig, server) = owner(1_000_000);
    rig.fill("", 20);
    let (disk, all) = rig.close();
    server.with_objects(|all| all.retain(|name, _| !name.starts_with("data/")));
    let rig = Rig::open(&disk, &Options { local_bytes: Some(Some(50_000)), ..reaching(&server) });
    ship(&rig);
    work(&rig);
    assert!(rig.engine.status().cold_bytes > 200_000 && objects(&rig.store) == all);
}
