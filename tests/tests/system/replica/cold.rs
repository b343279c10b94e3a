//! A store that is larger than its local size.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use keelfs_tests::{
    Format, Image, KIB, MIB, Need, Peer, Provider, Run, TestStore, close, errno, files_under, flip,
    keelfs, locate, need, noise, python, wait_until,
};
use nix::errno::Errno;
use nix::sys::signal::Signal;

use super::{MINIO, Site, requests, ship};

const LOCAL: &str = "--local-size=16M";

fn peak_memory_bytes(store: &TestStore) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", store.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * KIB
}

/// A remounted store whose file `cold` is only in the replica, and whose file `local` is not.
fn with_cold_file(site: &Site) -> TestStore {
    let mut store = site.owner(&[LOCAL]);
    store.put("cold", noise(100, MIB));
    (0..5).for_each(|seed| store.put(&format!("ballast{seed}"), noise(seed, 8 * MIB)));
    store.put("local", "on the disk");
    store.flags.clear();
    store.remount();
    assert!(locate(store.path.join("data"), &noise(100, 32)).is_none());
    store
}

#[test]
fn a_disk_holds_many_times_its_size_in_flat_memory() {
    need(&[MINIO, Need::Loop(Format::Ext4)]).run(|| {
        let (site, disk) = (Site::on(Provider::Minio), Image::new(Format::Ext4, 96));
        let mut store = site.store(&["--replica", &site.url, "--local-size=32M", "--memory=16M"]);
        store.path = disk.root().join("store");
        store.mount();
        let mut large = File::create(store.at("large")).unwrap();
        for seed in 0..320 {
            large.write_all(&noise(seed, MIB)).unwrap();
            (0..4).for_each(|nth| {
                store.put(&format!("{seed}-{nth}"), noise(seed << 8 | nth, 20 * KIB))
            });
            assert!(store.disk_use("data") < 48 * MIB as u64);
        }
        close(large).unwrap();
        assert!(peak_memory_bytes(&store) < 120 * MIB);
        store.crash();
        store.holds("large", Vec::from_iter((0..320).map(|seed| noise(seed, MIB))).concat());
        (0..320).for_each(|seed| store.holds(&format!("{seed}-3"), noise(seed << 8 | 3, 20 * KIB)));
        assert!(
            peak_memory_bytes(&store) < 120 * MIB
                && store.status()["hit_rate"].as_f64().unwrap() < 1.0
        );
        wait_until("it is within its size", || store.figure("local_bytes") <= 32 * MIB as u64);
    });
}

#[test]
fn what_is_read_stays_and_warm_fetches_ahead() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = with_cold_file(&site);
        keelfs(["warm"]).arg(store.at("cold")).succeeds().says("Fetched 1.00 MiB");
        store.on_mount(&["warm"]).fails().says("three quarters of the local size");
        for seed in 10..30 {
            store.put("churn", noise(seed, 2 * MIB));
            store
                .sh("cp churn kept$1; dd if=cold of=/dev/null iflag=direct bs=1M")
                .arg(seed.to_string())
                .succeeds();
            // What the replica lacks cannot leave, and would push out what was read after it.
            ship(&store);
        }
        store.remount();
        store.holds("cold", noise(100, MIB));
        assert_eq!(store.status()["hit_rate"], 1.0);
        store.on_mount(&["status"]).succeeds().says("only in the replica; the disk had 100.0%");
    });
}

#[test]
fn snapshots_clones_and_upkeep_fetch_nothing() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = with_cold_file(&site);
        let script = "keelfs snapshot create . s; keelfs clone cold twin; cp --reflink=auto cold copy; rm cold
            keelfs vacuum .; keelfs scrub .; keelfs snapshot rollback . s; keelfs clone .snapshots/s/cold twin";
        store.sh(script).succeeds();
        assert_eq!(store.metric("fetched_bytes_total"), 0.0);
        store.unmount();
        let away = site.folder().with_extension("away");
        fs::rename(site.folder(), &away).unwrap();
        store.on_store(&["check"]).succeeds();
        fs::rename(&away, site.folder()).unwrap();
        store.mount();
        ["cold", "twin", ".snapshots/s/cold"].iter().for_each(|name| store.holds(name, noise(100, MIB)));
    });
}

#[test]
fn the_replica_cannot_be_left_while_it_has_the_only_copy() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = with_cold_file(&site);
        store.unmount();
        for (url, why) in
            [("off", "the only copy"), (&Site::in_folder().url, "only the present replica has")]
        {
            store.flags = vec!["--replica".into(), url.into()];
            store.mount_command().fails().says(why);
        }
        store.flags = vec!["--local-size=off".into()];
        store.mount();
        store.on_mount(&["warm"]).succeeds();
        store.flags = vec!["--replica=off".into()];
        store.remount();
        store.holds("cold", noise(100, MIB));
        TestStore::new(&[LOCAL]).mount_command().fails().says("has no replica");
    });
}

#[test]
fn in_an_outage_only_cold_reads_fail_and_they_hold_up_no_one() {
    need(&[MINIO, Need::Tool("python3")]).run(|| {
        let mut site = Site::on(Provider::Minio);
        let mut store = with_cold_file(&site);
        ship(&store);
        site.server().kill();
        let script = "import mmap, os, sys; f = os.open(sys.argv[1], os.O_DIRECT); print('reading', flush=True)
os.readv(f, [mmap.mmap(-1, 4096)])";
        let readers = Vec::from_iter((0..40).map(|_| Peer::start(python(script).arg(store.at("cold")))));
        let readers = Vec::from_iter(readers.into_iter().map(|mut reader| {
            reader.says("reading");
            reader
        }));
        store.holds("local", "on the disk");
        (0..4).for_each(|seed| store.put(&format!("more{seed}"), noise(seed, 8 * MIB)));
        let start = Instant::now();
        readers.into_iter().for_each(|reader| _ = reader.stop_with(Signal::SIGKILL));
        assert!(start.elapsed() < Duration::from_secs(15), "the kills waited for the reads to fail");
        assert_eq!(errno(fs::read(store.at("cold"))), Errno::EIO);

        store.crash();
        assert_eq!((store.figure("damaged_files"), store.figure("quarantined_damaged_files")), (0, 0));
        site.server().start();
        wait_until("the last failure is forgotten", || fs::read(store.at("cold")).is_ok());
        store.holds("cold", noise(100, MIB));
        wait_until("it is within its size again", || store.figure("local_bytes") <= 16 * MIB as u64);
    });
}

#[test]
fn wrong_or_missing_bytes_in_the_replica_give_eio_and_name_the_file() {
    need(&[]).run(|| {
        for is_missing in [false, true] {
            let site = Site::in_folder();
            let mut store = with_cold_file(&site);
            let (object, at) = locate(site.folder(), &noise(100, 32)).unwrap();
            let sound = fs::read(&object).unwrap();
            if is_missing {
                fs::remove_file(&object).unwrap()
            } else {
                flip(&object, at)
            }
            assert_eq!(errno(fs::read(store.at("cold"))), Errno::EIO);
            assert!(
                store.daemon_log().contains("cold is damaged")
                    && store.figure("damaged_files") == 1
            );
            store.remount();
            fs::write(&object, sound).unwrap();
            store.holds("cold", noise(100, MIB));
        }
    });
}

#[test]
fn a_reader_gets_nothing_past_an_end_that_is_still_being_fetched() {
    need(&[]).run(|| {
        let mut store = with_cold_file(&Site::in_folder());
        store.flags.push("--whole-files".into());
        store.remount();
        let reader = File::open(store.at("cold")).unwrap();
        let writer = File::options().write(true).open(store.at("cold")).unwrap();
        // The kernel reads the old size in several requests at once, and only the first needs the replica.
        let expected = &noise(100, MIB)[..200_000];
        writer.set_len(4 * MIB as u64).unwrap();
        writer.set_len(expected.len() as u64).unwrap();
        let mut bytes = vec![0; 3 * MIB];
        let len = reader.read_at(&mut bytes, 0).unwrap();
        assert!(bytes[..len] == *expected, "{len} bytes");
    });
}

#[test]
fn a_lazy_restore_fetches_only_what_is_read() {
    need(&[MINIO]).run(|| {
        let site = Site::on(Provider::Minio);
        let old = site.owner(&[]);
        (0..2000).for_each(|seed| old.put(&format!("small{seed}"), noise(seed, 4 * KIB)));
        old.put("large", noise(1, 40 * MIB));
        ship(&old);
        let new = site.restored(&["--lazy", "--take-over"]);
        assert!(
            new.figure("cold_bytes") > 47 * MIB as u64
                && files_under(new.path.join("data")).len() < 40
        );
        ship(&new);
        let before = requests(&new);
        (0..2000).for_each(|seed| new.holds(&format!("small{seed}"), noise(seed, 4 * KIB)));
        assert!(requests(&new) < before + 100, "{} requests", requests(&new) - before);
        new.holds("large", noise(1, 40 * MIB));
        site.store(&[]).on_store(&["restore", "--lazy", &site.url]).fails().says("--take-over");
    });
}

#[test]
fn the_replica_keeps_what_only_a_reader_or_the_quarantine_needs() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = site.owner(&[LOCAL, "--keep=1s", "--whole-files"]);
        store.put("read", noise(101, MIB));
        let unfinished = store.begin("unfinished", noise(102, 40 * MIB));
        store.kill();
        drop(unfinished);
        store.mount();
        let reader = File::open(store.at("read")).unwrap();
        store.put("read", "a later version");
        let deletes = || store.metric("replica_requests_total{kind=\"delete\"}");
        wait_until("the replica's collector has run for a while", || {
            store.put("churn", noise(1, 2 * MIB));
            ship(&store);
            deletes() > 12.0
        });
        let mut bytes = vec![0; MIB];
        reader.read_exact_at(&mut bytes, 0).unwrap();
        assert!(bytes == noise(101, MIB));
        store.on_mount(&["quarantine", "restore"]).arg("unfinished").succeeds();
        let restored = fs::read(store.at("unfinished")).unwrap();
        assert!(restored.len() > 8 * MIB && restored == noise(102, 40 * MIB)[..restored.len()]);
    });
}

#[test]
fn an_object_that_is_put_back_after_a_verify_is_kept_and_restored() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = with_cold_file(&site);
        store.flags = vec!["--keep=1s".into()];
        store.remount();
        let (object, _) = locate(site.folder(), &noise(100, 32)).unwrap();
        fs::rename(&object, "saved").unwrap();
        store.on_mount(&["replica", "verify"]).fails().says("cold has data with no sound copy");
        fs::rename("saved", &object).unwrap();
        wait_until("the replica's collector has run for a while", || {
            store.put("churn", noise(1, 2 * MIB));
            ship(&store);
            store.metric("replica_requests_total{kind=\"delete\"}") > 12.0
        });
        site.restored(&[]).holds("cold", noise(100, MIB));
        store.on_mount(&["replica", "verify"]).succeeds();
        assert!(store.status()["replica"]["last_error"].is_null());
        store.holds("cold", noise(100, MIB));
    });
}

#[test]
fn nothing_is_shipped_to_an_old_copy_of_the_replica_that_lacks_cold_data() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let (mut store, shell) =
            (site.owner(&[LOCAL]), |script| keelfs_tests::sh(script).arg(site.folder()).succeeds());
        store.unmount();
        shell(r#"cp -a "$1" old"#);
        store.mount();
        store.put("first", noise(1, 30 * MIB));
        store.unmount();
        shell(r#"mv "$1" right; mv old "$1""#);
        store.mount();
        store.put("second", noise(2, 30 * MIB));
        store.on_mount(&["unmount"]).fails().says("lacks the data of first");
        shell(r#"rm -r "$1"; mv right "$1""#);
        store.mount();
        ship(&store);
        let restored = site.restored(&[]);
        [("first", 1), ("second", 2)]
            .into_iter()
            .for_each(|(name, seed)| restored.holds(name, noise(seed, 30 * MIB)));
    });
}
