//! What a cache does with folders: entries that go whole, and clutter.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use keelfs_tests::{
    KIB, MIB, Run, TestStore, errno, files_under, names, need, noise, put, wait_until,
};
use nix::errno::Errno;

const FILES: usize = 8;

/// An entry of 256 KiB, with a folder, an empty folder and a link in it.
fn add_entry(store: &TestStore, path: &str, seed: u64) {
    fs::create_dir_all(store.at(format!("{path}/lib/empty"))).unwrap();
    symlink("nowhere", store.at(format!("{path}/link"))).unwrap();
    for number in 0..FILES {
        store.put(&format!("{path}/lib/{number}"), noise(seed * 100 + number as u64, 32 * KIB));
    }
}

/// The entries below `folder`, each of which must be whole.
#[track_caller]
fn whole_entries(store: &TestStore, folder: &str) -> Vec<String> {
    let entries = names(store.at(folder));
    for entry in entries.iter().map(|name| store.at(folder).join(name)) {
        assert_eq!(files_under(&entry).len(), FILES, "{entry:?}");
        assert!(entry.join("lib/empty").is_dir() && entry.join("link").is_symlink());
    }
    entries
}

fn settle(store: &TestStore, size: usize) {
    wait_until("eviction has stopped", || store.figure("live_bytes") < (size / 100 * 90) as u64);
}

#[test]
fn an_entry_is_used_when_anything_in_it_is_and_goes_whole() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--cache", "4M", "--entry-depth", "2"]);
        store.flags.clear();
        store.remount();
        assert_eq!(store.figure("entry_depth"), 2);
        ["used", "open", "listed"]
            .into_iter()
            .for_each(|name| add_entry(&store, &format!("all/{name}"), 0));
        store.put("all/loose", "a file above the depth is evicted by itself");
        let open = File::open(store.at("all/open/lib/3")).unwrap();
        for number in 1..40 {
            add_entry(&store, &format!("all/{number}"), number);
            fs::read(store.at("all/used/lib/0")).unwrap();
            files_under(store.at("all/listed"));
        }
        drop(open);
        store.barrier();
        store.crash();
        settle(&store, 4 * MIB);
        let left = whole_entries(&store, "all");
        assert!(
            ["used", "39"].iter().all(|name| left.contains(&name.to_string())) && left.len() > 10,
            "{left:?}"
        );
        ["all/listed", "all/1", "all/loose"].into_iter().for_each(|name| store.lacks(name));
        store.flags = ["--entry-depth", "off"].map(String::from).into();
        store.remount();
        assert!(store.status()["entry_depth"].is_null());
    });
}

#[test]
fn an_open_file_keeps_its_entry_and_a_hard_link_tears_none() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let settings = ["c", "--policy", "cache", "--size", "4M", "--entry-depth", "2"];
        store.on_mount(&["bucket", "create"]).args(settings).succeeds();
        ["open", "other"]
            .into_iter()
            .for_each(|name| add_entry(&store, &format!("c/all/{name}"), 0));
        store.sh("cd c; ln all/open/lib/0 loose; ln -f all/open/lib/1 all/other/lib/1").succeeds();
        let _open = File::open(store.at("c/all/open/lib/3")).unwrap();
        (1..40).for_each(|number| add_entry(&store, &format!("c/new/{number}"), number));
        assert_eq!(whole_entries(&store, "c/all"), ["open"]);
        store.lacks("c/loose");
    });
}

#[test]
fn an_entry_that_outgrows_the_cache_gets_enospc_and_is_not_evicted_under_its_writer() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--cache", "2M", "--entry-depth", "1"]);
        fs::create_dir(store.at("large")).unwrap();
        let written = (0..100)
            .map(|number| put(store.at(format!("large/{number}")), noise(number, 64 * KIB)));
        let (count, refusal) = written.enumerate().find(|(_, it)| it.is_err()).unwrap();
        assert_eq!((errno(refusal), files_under(store.at("large")).len()), (Errno::ENOSPC, count));
        add_entry(&store, "next", 1);
        wait_until("the kernel has been told", || !store.at("large").exists());
    });
}

#[test]
fn damage_or_age_takes_the_whole_entry() {
    need(&[]).run(|| {
        for finder in ["mount", "repair", "read"] {
            let mut store = TestStore::mounted(&["--cache", "8M", "--entry-depth", "1"]);
            [("rots", 1), ("sound", 2)]
                .into_iter()
                .for_each(|(name, seed)| add_entry(&store, name, seed));
            store.unmount();
            store.rot(&noise(103, 32));
            match finder {
                "repair" => drop(store.on_store(&["check", "--repair"]).succeeds()),
                "read" => store.flags.extend(["--verify", "read"].map(String::from)),
                _ => {}
            }
            store.mount();
            assert_eq!(errno(fs::read(store.at("rots/lib/3"))), Errno::ENOENT, "{finder}");
            assert_eq!(whole_entries(&store, ""), ["sound"], "{finder}");
            store.unmount();
            store.on_store(&["check"]).succeeds();
        }
        let store = TestStore::mounted(&[]);
        store
            .on_mount(&["bucket", "create"])
            .args(["c", "--policy", "cache", "--ttl", "1h", "--entry-depth", "1"])
            .succeeds();
        add_entry(&store, "c/old", 1);
        store.on_mount(&["bucket", "set"]).args(["c", "--ttl", "1s"]).succeeds();
        wait_until("the entry has expired", || names(store.at("c")).is_empty());
    });
}

#[test]
fn only_a_cache_takes_an_entry_depth() {
    need(&[]).run(|| {
        let mut store = TestStore::new(&["--entry-depth", "1"]);
        store.mount_command().fails().says("only a cache");
        assert!(!store.path.exists());
        store.flags.clear();
        store.mount();
        store
            .on_mount(&["bucket", "create"])
            .args(["b", "--entry-depth", "1"])
            .fails()
            .says("only a cache");
        store
            .on_mount(&["bucket", "create"])
            .args(["b", "--entry-depth", "0"])
            .fails()
            .says("1 to 255");
        assert_eq!(store.status()["format_features"].as_array().unwrap().len(), 0);
    });
}

#[test]
fn old_empty_folders_and_dangling_links_go_once_they_pass_their_share() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--cache", "4M", "--durability", "async"]);
        store
            .sh("mkdir -p shards kept; cd shards; seq 256 | xargs mkdir; ln -s kept/file ../link")
            .succeeds();
        let churn = |range: std::ops::Range<u64>| {
            range.for_each(|number| store.put(&format!("filler{number}"), noise(number, 64 * KIB)));
        };
        churn(0..200);
        assert_eq!(names(store.at("shards")).len(), 256);

        store.put("kept/file", "in use");
        let _open = File::open(store.at("kept/file")).unwrap();
        for number in 0..20_000 {
            fs::create_dir_all(store.at(format!("{number}/inner"))).unwrap();
            symlink(
                ["nowhere", &format!("link{number}"), "/absolute"][number % 3],
                store.at(format!("link{number}")),
            )
            .unwrap();
        }
        let count = || {
            store
                .sh("find . ! -type f 2>&- | wc -l")
                .succeeds()
                .stdout
                .trim()
                .parse::<usize>()
                .unwrap()
        };
        wait_until("the clutter is within its share", || count() < 4 * MIB / 6 / 256);
        assert!(store.at("19999/inner").is_dir() && !store.at("0").exists());
        store.holds("link", "in use");
        churn(200..240);
        store.holds("filler200", noise(200, 64 * KIB));
    });
}

#[test]
fn fifos_cannot_fill_a_cache() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--cache", "2M", "--durability", "async"]);
        store.sh("mkfifo 0").succeeds();
        let in_use = store.edit("0");
        store.sh("seq 10000 | xargs mkfifo").succeeds();
        store.put("file", noise(1, MIB));
        assert!(store.at("10000").exists() && !store.at("1").exists());
        in_use.metadata().unwrap();
    });
}

#[test]
fn entries_that_are_filled_together_stay_whole_while_they_fit_below_the_low_mark() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--cache", "20M", "--entry-depth", "1"]);
        (0..70).for_each(|number| add_entry(&store, &format!("old{number}"), number));
        store.sh("mkdir a b").succeeds();
        for number in 0..66 {
            for entry in ["a", "b"] {
                store.put(&format!("{entry}/{number}"), noise(number, 128 * KIB));
            }
        }
        assert_eq!(["a", "b"].map(|entry| names(store.at(entry)).len()), [66, 66]);
    });
}
