//! Mounts that follow a replica.

use std::fs::{self, File};
use std::io::Read;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_tests::{
    MIB, Peer, Provider, Run, TestStore, errno, fingerprint, names, need, noise, put, wait_until,
};
use nix::errno::Errno;

use super::{MINIO, Site, replica_status, ship};

impl Site {
    #[track_caller]
    fn follower(&self, flags: &[&str]) -> TestStore {
        let mut store = self.store(&[flags, &["--follow", &self.url]].concat());
        store.mount();
        store.flags.truncate(flags.len());
        store
    }
}

/// Returns once the follower shows all that the owner has.
#[track_caller]
fn catch_up(owner: &TestStore, follower: &TestStore) {
    ship(owner);
    let lsn = |store| replica_status(store)["lsn"].as_u64();
    let shipped = lsn(owner);
    wait_until("the follower has caught up", || lsn(follower) >= shipped);
}

fn listing(store: &TestStore) -> String {
    let script = r"find . .snapshots -mindepth 1 -printf '%p %y %m %n %l' \( -type f -printf ' %s %T@ ' -exec cksum {} \; -o -printf '\n' \) | sort";
    store.sh(script).succeeds().stdout
}

#[test]
fn a_follower_shows_each_kind_of_change_though_the_kernel_has_cached_the_old_state() {
    need(&[MINIO]).run(|| {
        let site = Site::on(Provider::Minio);
        let owner = site.owner(&[]);
        ship(&owner);
        let follower = site.follower(&[]);
        for change in [
            "mkdir -p d/e; echo one >d/f; ln d/f hard; ln -s d/f soft; seq 400000 >large",
            "echo more >>d/f; chmod 600 large; printf x | dd of=large conv=notrunc; keelfs snapshot create . s",
            "echo 2 >d/f; mv d/e moved; mv large d/; truncate -s 100 d/large",
            "keelfs bucket create . b; echo in >b/f; keelfs clone d twin; echo new >t; mv t d/f; rm soft",
            "keelfs snapshot rollback . s",
            "keelfs snapshot delete . s; rm -r d; keelfs vacuum .",
        ] {
            owner.sh(change).succeeds();
            catch_up(&owner, &follower);
            assert_eq!(listing(&follower), listing(&owner), "after {change}");
        }
        assert_eq!(errno(put(follower.at("new"), "")), Errno::EROFS);
        follower.on_mount(&["snapshot", "create"]).arg("s").fails().says("it follows a replica");
        assert_eq!(replica_status(&follower)["requests"]["put"], 0);
    });
}

#[test]
fn it_shows_only_whole_versions_in_the_order_that_they_were_published() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let owner = site.owner(&["--durability=replica"]);
        let version = |number: usize| vec![number as u8; [100, 20_000, 2 * MIB][number % 3]];
        let publish =
            |number| ["data", "marker"].iter().for_each(|name| owner.put(name, version(number)));
        owner.sh("keelfs sync .").succeeds();
        publish(0);
        let (follower, is_done) = (site.follower(&[]), AtomicBool::new(false));
        let read = |name| {
            let bytes = fs::read(follower.at(name)).unwrap();
            assert!(bytes == version(bytes[0].into()), "{name} is a mixture");
            bytes[0]
        };
        let watch = || {
            let mut last = 0;
            while last < 60 && !is_done.load(Relaxed) {
                let (marker, data) = (read("marker"), read("data"));
                assert!(last <= marker && marker <= data, "{last}, then {marker}, then {data}");
                last = marker;
            }
        };
        std::thread::scope(|scope| {
            let readers = [scope.spawn(watch), scope.spawn(watch)];
            for number in 1..=60 {
                publish(number);
                std::thread::sleep(std::time::Duration::from_millis(80));
            }
            catch_up(&owner, &follower);
            is_done.store(true, Relaxed);
            readers.into_iter().for_each(|reader| reader.join().unwrap());
        });
        assert_eq!(read("data"), 60);
    });
}

#[test]
fn a_reader_keeps_its_version_an_unfinished_file_is_absent_and_watch_works() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let owner = site.owner(&[]);
        ["rewritten", "removed"].iter().for_each(|name| owner.put(name, noise(1, 3 * MIB)));
        ship(&owner);
        let follower = site.follower(&["--local-size=16M"]);
        let since = follower.figure("durable_lsn").to_string();
        let mut watcher = Peer::start(&mut follower.on_mount(&["watch", "--since", &since]));
        let readers = ["rewritten", "removed"].map(|name| File::open(follower.at(name)).unwrap());
        let _unfinished = owner.begin("unfinished", "half");
        owner.put("rewritten", "new");
        fs::remove_file(owner.at("removed")).unwrap();
        (0..8).for_each(|seed| owner.put(&format!("large{seed}"), noise(seed, 8 * MIB)));
        owner.barrier();
        wait_until("the follower has it all", || follower.at("barrier").exists());

        (0..8).for_each(|seed| follower.holds(&format!("large{seed}"), noise(seed, 8 * MIB)));
        follower.holds("rewritten", "new");
        ["removed", "unfinished"].iter().for_each(|name| follower.lacks(name));
        for mut reader in readers {
            let mut bytes = Vec::new();
            reader.read_to_end(&mut bytes).unwrap();
            assert!(bytes == noise(1, 3 * MIB));
        }
        wait_until("it is within its size", || follower.disk_use("data") <= 16 * MIB as u64);
        for expected in ["\"rewritten\"", "\"unlink\"", "\"large0\""] {
            let line = watcher.line().unwrap();
            assert!(line.contains(expected), "{line}");
        }
    });
}

#[test]
fn it_survives_a_take_over_a_step_back_and_an_outage_and_says_how_far_behind_it_is() {
    need(&[MINIO, keelfs_tests::Need::Tool("garage")]).run(|| {
        for provider in [Provider::Minio, Provider::Garage] {
            let mut site = Site::on(provider);
            let owner = site.owner(&[]);
            owner
                .sh("echo first >file; keelfs snapshot create . s; echo second >file; touch late")
                .succeeds();
            ship(&owner);
            let mut follower = site.follower(&[]);
            follower.holds("file", "second\n");
            let mut reader = File::open(follower.at("file")).unwrap();
            let heir = site.restored(&["--take-over", "--at=s"]);
            heir.put("new", "by the heir");
            catch_up(&heir, &follower);
            assert_eq!(names(&follower.mountpoint), ["file", "new"]);
            follower.holds("file", "first\n");
            assert_eq!(std::io::read_to_string(&mut reader).unwrap(), "second\n");
            drop(reader);

            site.server().kill();
            wait_until("it says so", || follower.metric("replica_lag_seconds") > 3.0);
            assert!(replica_status(&follower)["last_error"].is_string());
            follower.holds("file", "first\n");
            site.server().start();
            heir.put("file", "third");
            catch_up(&heir, &follower);
            follower.holds("file", "third");
            follower.crash();
            follower.holds("new", "by the heir");
        }
    });
}

#[test]
fn no_store_is_ever_made_a_followers_folder() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut owner = site.owner(&[]);
        owner.put("file", "kept");
        owner.unmount();
        let before = (fingerprint(&owner.path), fingerprint(site.folder()));
        owner.flags = vec!["--follow".into(), site.url.clone()];
        owner.mount_command().fails().says("it is not empty");
        site.store(&["--follow", &site.url, "--compress=zstd"])
            .mount_command()
            .fails()
            .says("its owner's settings");
        let mut follower = site.follower(&[]);
        follower.holds("file", "kept");
        follower.flags = vec!["--follow=off".into()];
        follower.remount();
        follower.lacks("file");
        assert_eq!((fingerprint(&owner.path), fingerprint(site.folder())), before);
    });
}
