//! A replica that is down, silent, full or unplugged costs a writer nothing, and catches up.

use std::fs;
use std::time::{Duration, Instant};

use keelfs_tests::{
    Format, Image, MIB, Need, Peer, Provider, Run, errno, need, noise, put, python, wait_until,
};
use nix::errno::Errno;
use nix::sys::signal::Signal;

use super::{MINIO, Site, replica_status, ship};

#[test]
fn closes_go_on_in_an_outage_and_its_error_ends_with_it() {
    need(&[MINIO]).run(|| {
        let mut site = Site::on(Provider::Minio);
        let mut store = site.owner(&[]);
        ship(&store);
        site.server().kill();
        store.put("first", noise(1, 3 * MIB));
        wait_until("status has the error", || replica_status(&store)["last_error"].is_string());
        assert!(
            store.metric("replica_lag_bytes") >= 3.0 * MIB as f64
                && store.metric("replica_lag_seconds") > 0.0
        );
        store.on_mount(&["status"]).succeeds().says("cannot connect to");
        store
            .on_mount(&["top", "-n1", "-i10ms"])
            .succeeds()
            .says("replica error: cannot connect to");

        let unmount = store.on_mount(&["unmount"]).fails();
        assert_eq!(unmount.says("its replica lacks the last changes").status.code(), Some(5));
        store.mount().says("cannot connect to");
        store.put("second", "written while it was down");
        site.server().start();
        wait_until("it has caught up", || replica_status(&store)["behind"] == false);
        assert!(
            replica_status(&store)["last_error"].is_null()
                && store.metric("replica_failing") == 0.0
        );
        let restored = site.restored(&[]);
        restored.holds("first", noise(1, 3 * MIB));
        restored.holds("second", "written while it was down");
    });
}

#[test]
fn a_server_that_never_answers_holds_up_neither_closes_nor_a_mount_nor_for_long_an_unmount() {
    need(&[MINIO]).run(|| {
        let mut site = Site::on(Provider::Minio);
        let mut store = site.owner(&[]);
        ship(&store);
        site.server().signal(Signal::SIGSTOP);
        store.crash().says("did not answer in time");
        (0..50).for_each(|seed| store.put("file", noise(seed, MIB)));
        store.on_mount(&["unmount"]).fails().says("lacks the last changes");
        site.server().signal(Signal::SIGCONT);
        store.mount();
        store.unmount();
        site.restored(&[]).holds("file", noise(49, MIB));
    });
}

#[test]
fn a_close_that_waits_for_the_replica_can_be_killed_and_fails_in_the_end() {
    need(&[MINIO, Need::Tool("python3")]).run(|| {
        let mut site = Site::on(Provider::Minio);
        let store = site.owner(&["--durability", "replica"]);
        store.sh("keelfs bucket create . cache --policy cache --size 8M").succeeds();
        ship(&store);
        site.server().kill();
        store.put("cache/entry", "waits for no replica");

        let script = "import sys; f = open(sys.argv[1], 'w'); f.write('killed'); print('closing', flush=True); f.close()";
        let mut writer = Peer::start(python(script).arg(store.at("killed")));
        writer.says("closing");
        wait_until("its close waits", || replica_status(&store)["last_error"].is_string());
        let start = Instant::now();
        writer.stop_with(Signal::SIGKILL);
        assert!(start.elapsed() < Duration::from_secs(15), "the kill waited for the close to fail");

        assert_eq!(errno(put(store.at("failed"), "kept here all the same")), Errno::EIO);
        site.server().start();
        store.put("later", "safe");
        site.restored(&[]).holds("failed", "kept here all the same");
    });
}

#[test]
fn what_waits_for_an_unplugged_replica_never_fills_the_disk() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let (site, disk) = (Site::in_folder(), Image::new(Format::Ext4, 96));
        let mut store = site.store(&["--replica", &site.url]);
        store.path = disk.root().join("store");
        store.mount();
        ship(&store);
        let away = site.folder().with_extension("away");
        fs::rename(site.folder(), &away).unwrap();
        (0..40).for_each(|seed| store.put("file", noise(seed, 10 * MIB)));
        wait_until("the dead data is gone", || store.disk_use("data") < 25 * MIB as u64);
        store.crash().says("is its disk mounted?");
        assert!(!site.folder().exists());
        fs::rename(&away, site.folder()).unwrap();
        ship(&store);
        site.restored(&[]).holds("file", noise(39, 10 * MIB));
    });
}

#[test]
fn a_full_replica_fails_no_close_and_keeps_what_it_had() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 64);
        let site = Site::at(&disk.root().join("replica"));
        let store = site.owner(&[]);
        store.put("before", "shipped");
        ship(&store);
        disk.crowd();
        store.put("after", noise(1, 8 * MIB));
        wait_until("status has the error", || {
            replica_status(&store)["last_error"].as_str().is_some_and(|it| it.contains("is full"))
        });
        site.restored(&[]).holds("before", "shipped");
        fs::remove_file(disk.root().join("crowd")).unwrap();
        ship(&store);
        site.restored(&[]).holds("after", noise(1, 8 * MIB));
    });
}

#[test]
fn a_folder_has_what_was_called_safe_after_a_power_cut() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 64);
        let site = Site::at(&disk.root().join("deep/replica"));
        let mut store = site.owner(&["--durability", "replica"]);
        store.put("small", "in a shipment");
        store.put("large", noise(1, 3 * MIB));
        disk.cut_power();
        store.kill();
        disk.reboot();
        let restored = site.restored(&[]);
        restored.holds("small", "in a shipment");
        restored.holds("large", noise(1, 3 * MIB));
    });
}

#[test]
fn a_full_replica_makes_room_by_itself() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 48);
        let site = Site::at(&disk.root().join("replica"));
        let store = site.owner(&["--keep=2s"]);
        ship(&store);
        store.put("too large", noise(1, 60 * MIB));
        wait_until("status has the error", || replica_status(&store)["last_error"].is_string());
        fs::remove_file(store.at("too large")).unwrap();
        for seed in 0..3 {
            store.put("file", noise(seed, 15 * MIB));
            wait_until("it has caught up", || replica_status(&store)["behind"] == false);
        }
        site.restored(&[]).holds("file", noise(2, 15 * MIB));
    });
}

#[test]
fn a_replica_that_is_emptied_under_its_owner_is_not_called_healthy() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let store = site.owner(&[]);
        store.put("file", "shipped");
        ship(&store);
        keelfs_tests::files_under(site.folder()).iter().for_each(|it| fs::remove_file(it).unwrap());
        store.on_mount(&["sync", "--replica"]).fails().says("it was emptied");
        wait_until("status has the error", || replica_status(&store)["last_error"].is_string());
        assert_eq!(store.on_mount(&["unmount"]).fails().status.code(), Some(5));
    });
}

#[test]
fn each_provider_deletes_what_is_past_its_time() {
    need(&[MINIO, Need::Tool("garage")]).run(|| {
        for provider in [Provider::Minio, Provider::Garage] {
            let site = Site::on(provider);
            let store = site.owner(&["--keep=1s"]);
            wait_until("objects have been deleted", || {
                store.put("file", noise(1, 1000));
                ship(&store);
                replica_status(&store)["requests"]["delete"].as_u64() > Some(3)
            });
            assert!(
                replica_status(&store)["last_error"].is_null()
                    && !store.daemon_log().contains("cannot tidy")
            );
        }
    });
}
