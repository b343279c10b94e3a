//! All that grows the catalog is admitted against the disk, the bound on memory, and its volume's size.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, symlink};

use keelfs_tests::{
    Format, Image, KIB, MIB, Need, Run, TestStore, close, errno, keelfs, names, need, put, python,
};
use nix::errno::Errno;

/// Calls `add` until it is refused, and returns how often it was not.
#[track_caller]
fn until_refused(with: Errno, most: usize, mut add: impl FnMut(usize) -> io::Result<()>) -> usize {
    let (count, refusal) = (0..most)
        .map(|number| (number, add(number)))
        .find(|(_, it)| it.is_err())
        .expect("nothing was refused");
    assert_eq!(errno(refusal), with);
    count
}

/// Makes files of 60,000 bytes of attributes until that is refused. Prints their number and why.
fn fill_with_attributes(store: &TestStore, folder: &str) -> (u64, String) {
    let script = "import errno, os
try:
    for number in range(10_000):
        open(f'x{number}', 'w').close()
        os.setxattr(f'x{number}', 'user.large', bytes(60_000))
except OSError as error:
    print(number, errno.errorcode[error.errno], end='')";
    let said = python(script).current_dir(store.at(folder)).succeeds().stdout;
    said.split_once(' ')
        .map(|(count, why)| (count.parse().unwrap(), why.into()))
        .expect("nothing was refused")
}

#[test]
fn clones_stop_while_a_small_disk_can_still_delete_them() {
    need(&[Need::Loop(Format::Ext4)]).within(600).run(|| {
        for has_snapshot in [false, true] {
            let disk = Image::new(Format::Ext4, 64);
            let mut store = TestStore::at_path(disk.root().join("store"), &[]);
            store.mount();
            store.sh("mkdir -p top/0; cd top/0; seq 5000 | xargs touch").succeeds();
            if has_snapshot {
                store.on_mount(&["snapshot", "create"]).arg("first").succeeds();
            }
            let clone = |number: u32| {
                keelfs(["clone"])
                    .args(["top/0".into(), format!("top/{number}")].map(|it| store.at(it)))
                    .outcome()
            };
            let refusal = (1..100)
                .map(clone)
                .find(|it| !it.status.success())
                .expect("half a million files fitted");
            refusal.says("No space left");
            assert!(store.figure("objects") >= 50_000);
            until_refused(Errno::ENOSPC, 100_000, |number| {
                fs::create_dir(store.at(format!("top/d{number}")))
            });
            store.on_mount(&["snapshot", "create"]).arg("full").outcome();

            disk.crowd();
            store.crash();
            store.sh("rm -rf top").succeeds();
            assert_eq!(store.status()["state"], "serving");
            store.crash();
            for name in names(store.at(".snapshots")) {
                store.on_mount(&["snapshot", "delete"]).arg(name).succeeds();
            }
            store.put("after", vec![1; 8 * MIB]);
            store.unmount();
            store.on_store(&["check"]).succeeds();
        }
    });
}

#[test]
fn attributes_stop_while_a_small_disk_can_still_mount_and_delete() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 64);
        let mut store = TestStore::at_path(disk.root().join("store"), &[]);
        store.mount();
        let (count, why) = fill_with_attributes(&store, "");
        assert!(count > 100 && why == "ENOSPC", "{count} {why}");
        disk.crowd();
        store.crash();
        store.sh("rm x*").succeeds();
        store.put("after", vec![1; 8 * MIB]);
    });
}

#[test]
fn nothing_takes_the_catalog_past_its_bound_and_deleting_makes_room() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--catalog-memory", "1M", "--durability", "async"]);
        let at = |number: usize| store.at(format!("d/{number}"));
        store.put("file", "file");
        let kinds: [&dyn Fn(usize) -> io::Result<()>; 4] = [
            &|number| put(at(number), "small"),
            &|number| fs::create_dir(at(number)),
            &|number| symlink("t".repeat(4000), at(number)),
            &|number| fs::hard_link(store.at("file"), at(number)),
        ];
        for add in kinds {
            fs::create_dir(store.at("d")).unwrap();
            assert!(until_refused(Errno::ENOSPC, 50_000, add) > 200);
            assert!(store.figure("catalog_bytes") <= (MIB + KIB) as u64);
            keelfs(["clone"])
                .args(["d", "copy"].map(|it| store.at(it)))
                .fails()
                .says("--catalog-memory");
            store.on_mount(&["snapshot", "create"]).arg("full").fails().says("--catalog-memory");
            store.sh("rm -r d").succeeds();
            store.on_mount(&["vacuum"]).succeeds();
        }
        assert_eq!(fill_with_attributes(&store, "").1, "ENOSPC");
        store.sh("rm x*").succeeds();

        let file = store.edit("file");
        assert!(
            until_refused(Errno::ENOSPC, 50_000, |number| file
                .write_all_at(b"x", 2 * number as u64))
                > 2000
        );
        close(file).unwrap();
        assert!(store.figure("catalog_bytes") <= MIB as u64);
    });
}

#[test]
fn a_cache_at_the_bound_evicts_to_stay_there() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[
            "--cache",
            "1G",
            "--catalog-memory",
            "1M",
            "--durability",
            "async",
        ]);
        (0..12_000).for_each(|number| store.put(&number.to_string(), "hit"));
        assert!((3000..6000).contains(&store.figure("objects")), "{}", store.status());
        store.holds("11999", "hit");

        store.sh("mkdir all; mv [0-9]* all").succeeds();
        let before = store.figure("objects");
        keelfs(["clone"])
            .args(["all", "copy"].map(|it| store.at(it)))
            .fails()
            .says("--catalog-memory");
        assert_eq!(store.figure("objects"), before);
    });
}

#[test]
fn a_cache_that_fills_the_catalog_gives_way_to_other_buckets_and_to_kept_files() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--catalog-memory", "1M", "--durability", "async"]);
        for name in ["full", "new"] {
            store
                .on_mount(&["bucket", "create"])
                .args([name, "--policy", "cache", "--size", "1G"])
                .succeeds();
        }
        (0..7000).for_each(|number| store.put(&format!("full/{number}"), "hit"));
        assert!(!store.at("full/0").exists());
        for number in 0..300 {
            store.put(&format!("new/{number}"), "hit");
            store.put(&format!("kept{number}"), "kept");
        }
        assert_eq!(keelfs_tests::names(store.at("new")).len(), 300);
    });
}

#[test]
fn a_buckets_size_counts_folders_links_and_attributes_and_bounds_its_empty_files() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--durability", "async"]);
        let used = || {
            store.on_mount(&["bucket", "list", "--json"]).succeeds().json()[0]["used_bytes"]
                .as_u64()
                .unwrap()
        };
        let at = |number: usize| store.at(format!("b/{number}"));
        let anew = || {
            store.on_mount(&["bucket", "delete"]).args(["b", "--force"]).outcome();
            store.on_mount(&["bucket", "create"]).args(["b", "--size", "1M"]).succeeds();
        };
        anew();
        assert_eq!(fill_with_attributes(&store, "b"), (17, "EDQUOT".into()));
        store.sh("rm b/*").succeeds();
        assert_eq!(used(), 0);
        anew();
        assert_eq!(until_refused(Errno::EDQUOT, 5000, |number| fs::create_dir(at(number))), 4096);
        assert_eq!(used(), MIB as u64);
        anew();
        assert!(
            until_refused(Errno::EDQUOT, 5000, |number| symlink("t".repeat(4000), at(number)))
                < 256
        );
        anew();
        assert_eq!(
            until_refused(Errno::EDQUOT, 5000, |number| File::create_new(at(number)).map(drop)),
            4096
        );
        store.sh("mkdir many; cd many; seq 4097 | xargs mkdir").succeeds();
        anew();
        keelfs(["clone"])
            .args(["many", "b/copy"].map(|it| store.at(it)))
            .fails()
            .says("size limit");
    });
}

#[test]
fn a_bare_number_is_said_back_and_a_unit_may_be_a_capital() {
    need(&[]).run(|| {
        let mut store = TestStore::new(&["--memory", "4000000"]);
        assert_eq!(store.mount().stderr.matches("read 4000000 as 4,000,000 bytes").count(), 1);
        let bucket = |verb, ttl| {
            store
                .on_mount(&["bucket", verb])
                .args(["c", "--policy", "cache", "--ttl", ttl])
                .succeeds()
        };
        bucket("create", "30").says("read 30 as 30 seconds");
        assert_eq!(bucket("set", "30D").text(), "");
        let list = store.on_mount(&["bucket", "list", "--json"]).succeeds().json();
        assert_eq!(list[0]["ttl_seconds"], 30 * 86_400);
    });
}
