//! How history gives way.

use keelfs_tests::{Format, Image, MIB, Need, Run, TestStore, need, noise, wait_until};

use super::{out, place_of, texts, versions};

#[test]
fn history_gives_way_oldest_first_before_a_write_finds_the_disk_full() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let image = Image::new(Format::Ext4, 256);
        let mut store =
            TestStore::at_path(image.root().join("store"), &["--history=1h", "--history-size=1T"]);
        store.mount();
        (0..60).for_each(|seed| store.put("f", noise(seed, 10 * MIB)));
        let kept = versions(&store, "f");
        assert!((3..26).contains(&kept.len()), "{}", kept.len());
        for (version, seed) in kept.iter().rev().zip((0..59).rev()) {
            assert!(std::fs::read(place_of(version)).unwrap() == noise(seed, 10 * MIB));
        }
        store.put("large", noise(1, 120 * MIB));
        image.crowd();
        out(&store, "rm large");
        store.put("next", noise(2, 100 * MIB));
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn history_keeps_to_its_size_its_entries_and_its_time_and_ends_with_off() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--history=1h", "--history-size=5M", "--catalog-memory=16M"]);
        let figure = |store: &TestStore, name: &str| store.status()["history"][name].as_u64().unwrap();
        (0..20).for_each(|seed| store.put("f", noise(seed, MIB)));
        wait_until("it is within its size", || figure(&store, "bytes") <= 5 * MIB as u64);
        assert!(versions(&store, "f").len() >= 3);
        out(&store, "for round in 1 2 3 4 5 6; do seq 3000 | xargs mkdir; seq 3000 | xargs rmdir; done; echo 1 >g; rm g");
        wait_until("it is within its entries", || figure(&store, "entries") < 11_000);
        assert_eq!(texts(&store, "g"), ["1"]);
        store.flags = vec!["--history=2s".into()];
        store.remount();
        store.on_mount(&["status"]).succeeds().says("keeps 2s");
        out(&store, "echo 2 >g; rm g");
        wait_until("its time is over", || figure(&store, "entries") == 0);
        for flag in ["--history=1h", "--history=off"] {
            store.flags = vec![flag.into()];
            store.remount();
            store.put("f", noise(30, 8 * MIB));
        }
        assert!(store.status()["history"].is_null());
        out(&store, "rm f; keelfs vacuum .");
        assert!(store.disk_use("data") < MIB as u64);
    });
}

#[test]
fn a_command_that_has_no_room_costs_no_history() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--history=1h", "--catalog-memory=4M"]);
        out(&store, "mkdir d many; (cd d; seq 1000 | xargs mkdir); rm -r d; cd many; seq 16000 | xargs mkdir");
        store.sh("keelfs clone many copy").fails().says("No space left");
        assert_eq!(store.status()["history"]["entries"], 1001);
    });
}

#[test]
fn a_run_counts_only_what_it_changes_and_an_undo_keeps_what_history_cannot() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--history=1h", "--history-size=4M"]);
        out(&store, "mkdir -p d/sub; echo 1 >d/note; echo small >f");
        ["d/sub/large", "f"].into_iter().for_each(|name| store.put(name, noise(1, 8 * MIB)));
        out(&store, "keelfs run d -- sh -c 'echo 2 >note'");
        assert_eq!(store.status()["history"]["bytes"], 8);
        store
            .sh("keelfs undo f; cmp .snapshots/before-undo-*/f d/sub/large")
            .succeeds()
            .says("in the snapshot");
    });
}
