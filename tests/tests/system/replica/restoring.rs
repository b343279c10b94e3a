//! Losing a store, and getting it back.

use std::fs;
use std::time::{Duration, Instant};

use keelfs_tests::{
    KIB, MIB, Need, Provider, Run, S3_SECRET, TestStore, errno, files_under, folder, locate, need,
    noise, put, wait_until,
};
use nix::errno::Errno;

use super::{MINIO, Site, replica_status, requests, ship};

const LISTING: &str = "find . .snapshots/* -path ./cache -prune -o -type f -printf '%p %i %n %m %U %s %T@ ' -exec md5sum {} ';' \
                       -o -printf '%p %i %y %m %l\\n' | sort; getfattr -d d/f; keelfs bucket list --json . | grep -e name -e size";

fn fill(store: &TestStore) {
    store.put("large", noise(1, 40 * MIB));
    let script = "mkdir d; echo small >d/f; ln d/f hard; ln -s d/f soft; chmod 640 d/f; setfattr -n user.a -v b d/f
        truncate -s 1G d/sparse; truncate -s 9 d/sparse; for n in $(seq 100); do echo $n >d/$n; done
        keelfs bucket create . models --size 1G; echo kept >models/m
        keelfs bucket create . cache --policy cache --size 8M; echo only-in-the-cache >cache/c
        keelfs snapshot create . monday; echo later >>d/f; keelfs clone d copy; rm d/7; keelfs vacuum .";
    store.sh(script).succeeds();
}

fn lose_and_take_over(site: &Site) {
    let mut old = site.owner(&[]);
    old.put("early", "before a crash");
    old.crash();
    fill(&old);
    ship(&old);
    let listing = old.sh(LISTING).succeeds().stdout;

    let mut new = site.restored(&["--take-over"]);
    assert_eq!(new.sh(LISTING).succeeds().stdout, listing);
    new.lacks("cache/c");
    new.put("by", "the new owner");
    new.unmount();

    old.put("by", "the old owner");
    old.on_mount(&["sync", "--replica"]).fails().says("another store has taken it over");
    assert!(old.status()["reason"].as_str().unwrap().contains("taken it over"));
    assert_eq!(errno(put(old.at("more"), "")), Errno::EROFS);
    old.on_mount(&["unmount"]).fails();
    old.mount_command().fails().says("--replica off");
    old.flags = vec!["--replica=off".into()];
    old.mount();
    old.holds("by", "the old owner");
    site.restored(&[]).holds("by", "the new owner");
}

#[test]
fn a_store_comes_back_from_a_folder_and_its_old_self_is_shut_out() {
    need(&[Need::Tool("setfattr")]).run(|| {
        let site = Site::in_folder();
        lose_and_take_over(&site);
        assert!(locate(site.folder(), b"only-in-the-cache").is_none());
    });
}

#[test]
fn so_it_does_from_minio() {
    need(&[MINIO, Need::Tool("setfattr")]).run(|| lose_and_take_over(&Site::on(Provider::Minio)));
}

#[test]
fn and_from_a_server_that_ignores_conditions_which_status_tells() {
    need(&[Need::Tool("garage"), Need::Tool("setfattr")]).run(|| {
        let mut site = Site::on(Provider::Garage);
        lose_and_take_over(&site);
        site.url += "-second";
        let store = site.owner(&[]);
        ship(&store);
        assert_eq!(replica_status(&store)["fence"], false);
        store.on_mount(&["status"]).succeeds().says("no create-only PUT");
    });
}

#[test]
fn what_a_close_called_safe_survives_the_loss_of_the_store() {
    need(&[MINIO]).run(|| {
        let site = Site::on(Provider::Minio);
        let mut store = site.owner(&["--durability", "replica"]);
        ship(&store);
        let before = requests(&store);
        std::thread::scope(|scope| {
            for writer in 0..16 {
                let store = &store;
                scope.spawn(move || {
                    (0..20).for_each(|n| {
                        store.put(&format!("{writer}-{n}"), noise(writer * 20 + n, 4 * KIB))
                    })
                });
            }
        });
        assert!(requests(&store) - before < 320 / 2, "the closes did not share shipments");
        let open = store.begin("synced", "and still open");
        open.sync_all().unwrap();
        store.kill();
        let restored = site.restored(&[]);
        (0..320).for_each(|n| restored.holds(&format!("{}-{}", n / 20, n % 20), noise(n, 4 * KIB)));
        restored.holds("synced", "and still open");
        assert!(replica_status(&restored).is_null());
    });
}

#[test]
fn a_change_ships_by_itself_and_an_idle_store_sends_nothing() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let store = site.owner(&[]);
        store.sh("keelfs bucket create . cache --policy cache --size 8M").succeeds();
        store.put("file", "unasked");
        wait_until("it has shipped", || replica_status(&store)["behind"] == false);
        site.restored(&[]).holds("file", "unasked");

        let (before, start) = (requests(&store), Instant::now());
        while start.elapsed() < Duration::from_millis(2500) {
            store.put("cache/entry", "left out");
            store.holds("file", "unasked");
        }
        assert_eq!(requests(&store), before);
        assert_eq!(store.metric("replica_lag_seconds"), 0.0);
        store
            .on_mount(&["top", "-n1", "-i10ms"])
            .succeeds()
            .says("replica: 0.0 s and 0 B behind")
            .says("PUT/s");
    });
}

#[test]
fn at_gives_a_time_an_lsn_or_a_snapshot_and_a_take_over_keeps_the_branch_that_it_leaves() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = site.owner(&[]);
        ship(&store);
        store.put("file", "first");
        let time = store.sh("date -u +%Y-%m-%dT%H:%M:%S.%NZ").succeeds().stdout;
        store.put("file", "second");
        store.on_mount(&["snapshot", "create"]).arg("14:00").succeeds();
        store.put("file", "third");
        let third = store.figure("durable_lsn").to_string();
        store.put("file", "fourth");
        let fourth = store.figure("durable_lsn");
        store.unmount();
        let list = store.keelfs(&["replica", "list", "--json", &site.url]).succeeds().json();
        assert!(
            list["newest"]["lsn"] == fourth && list["snapshots"][0]["name"] == "14:00",
            "{list}"
        );
        store
            .keelfs(&["replica", "list", &site.url])
            .succeeds()
            .says("oldest")
            .says("snapshot  14:00");

        for (when, text) in
            [(&*time, "first"), ("14:00", "second"), (&third, "third"), ("0s ago", "fourth")]
        {
            site.restored(&["--at", when]).holds("file", text);
        }
        let refused = site.store(&[]);
        refused
            .on_store(&["restore", "--at", "1h ago", "--take-over", &site.url])
            .fails()
            .says("no state that early");
        refused
            .on_store(&["restore", "--at", "tuesday", &site.url])
            .fails()
            .says("no snapshot tuesday");
        assert!(!refused.path.exists());

        let mut new = site.restored(&["--at", &time, "--take-over"]);
        assert!(new.figure("durable_lsn") > fourth);
        new.put("other", "new branch");
        new.unmount();
        let newest = site.restored(&[]);
        newest.holds("file", "first");
        newest.holds("other", "new branch");
        site.restored(&["--at", &fourth.to_string()]).holds("file", "fourth");
    });
}

#[test]
fn a_short_keep_lets_the_replica_shrink_while_the_store_is_idle() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let store = site.owner(&["--keep", "1s"]);
        for seed in 0..10 {
            store.put("file", noise(seed, 2 * MIB));
            ship(&store);
        }
        let bytes = || {
            files_under(site.folder())
                .iter()
                .filter_map(|it| it.metadata().ok())
                .map(|it| it.len())
                .sum::<u64>()
        };
        wait_until("the replica has shrunk", || bytes() < 3 * MIB as u64);
        site.restored(&[]).holds("file", noise(9, 2 * MIB));
    });
}

#[test]
fn an_encrypted_store_sends_only_ciphertext_and_rekey_changes_both_keys_or_neither() {
    need(&[]).run(|| {
        let keys = [1, 2].map(|byte| {
            folder("key").join("key").into_os_string().into_string().unwrap() + &byte.to_string()
        });
        keys.iter().zip([1, 2]).for_each(|(path, byte)| fs::write(path, [byte; 32]).unwrap());
        let (site, [old, new]) =
            (Site::in_folder(), keys.each_ref().map(|key| ["--key-file", key]));
        let mut store = site.owner(&old);
        let secrets = ["a-secret-name", "secret contents"];
        for name in ["in-a-checkpoint", "in-a-shipment"] {
            store.put(&format!("{}-{name}", secrets[0]), secrets[1].repeat(100_000));
            store.put(name, secrets[1]);
            ship(&store);
            store.crash();
        }
        store.unmount();
        assert!(secrets.iter().all(|it| locate(site.folder(), it.as_bytes()).is_none()));
        site.store(&[]).on_store(&["restore", &site.url]).fails().says("give its key");

        let rekey = || store.on_store(&["rekey", old[0], old[1], "--new-key-file", new[1]]);
        let away = site.folder().with_extension("away");
        fs::rename(site.folder(), &away).unwrap();
        rekey().fails().says("the key was not changed");
        fs::rename(&away, site.folder()).unwrap();
        rekey().succeeds();
        site.store(&[])
            .on_store(&["restore", old[0], old[1], &site.url])
            .fails()
            .says("not the store's key");
        site.restored(&new).holds("in-a-shipment", secrets[1]);
    });
}

#[test]
fn keys_come_from_the_aws_file_and_are_written_nowhere() {
    need(&[MINIO]).run(|| {
        let mut site = Site::on(Provider::Minio);
        let mut store = site.owner(&[]);
        store.unmount();

        // As from fstab: the store knows its server, and there is no environment.
        let home = folder("home");
        fs::create_dir(home.join(".aws")).unwrap();
        let file = |secret: &str| {
            format!(
                "[default]\naws_access_key_id = {}\naws_secret_access_key = {secret}\n",
                keelfs_tests::S3_KEY
            )
        };
        fs::write(home.join(".aws/credentials"), file("wrong-and-secret")).unwrap();
        store
            .environment
            .iter_mut()
            .filter(|(name, _)| name != "NO_PROXY")
            .for_each(|(_, value)| value.clear());
        store.environment.push(("HOME".into(), home.to_str().unwrap().into()));
        let mut said = store.mount().says("secret access key is wrong").text();
        store.put("file", "waits for the right key");
        wait_until("status has the error", || replica_status(&store)["last_error"].is_string());
        said += &(store.status().to_string() + &store.on_mount(&["metrics"]).succeeds().stdout);
        fs::write(home.join(".aws/credentials"), file(S3_SECRET)).unwrap();
        ship(&store);
        said += &(store.status().to_string() + &store.daemon_log());
        store.unmount();
        for secret in [S3_SECRET, "wrong-and-secret", keelfs_tests::S3_KEY] {
            assert!(!said.contains(secret), "{said}");
            assert!(
                [store.path.clone(), site.server().objects()].iter().all(|it| locate(
                    it,
                    secret.as_bytes()
                )
                .is_none())
            );
        }
    });
}
