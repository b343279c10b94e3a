//! Stores on hosts that lack what ext4 and XFS have.

use std::fs;
use std::path::Path;

use keelfs_tests::{
    Format, Image, MIB, Need, Run, TestStore, folder, keelfs, names, need, noise, scratch, sh,
};

fn works_across_a_crash_and_damage(host: &Path) {
    let mut store = TestStore::at_path(host.join("store"), &[]);
    store.mount();
    let files =
        [("small", noise(1, 10_000)), ("large", noise(2, 3 * MIB)), ("rots", noise(3, 10_000))];
    files.iter().for_each(|(name, bytes)| store.put(name, bytes));
    store.crash();
    store.on_mount(&["vacuum"]).succeeds();
    store.unmount();
    store.rot(&files[2].1);
    store.mount().says("dropped 1 damaged file");
    store.on_mount(&["quarantine", "restore"]).arg("rots").succeeds().says("bytes 0..4096");
    store.holds("rots", [&[0; 4096], &files[2].1[4096..]].concat());
    store.unmount();

    store.rot(&files[1].1);
    store.on_store(&["check", "--repair"]).succeeds().says("Repaired 1 problem");
    store.mount();
    store.holds("small", &files[0].1);
    store.lacks("large");
    store.unmount();
    store.on_store(&["check"]).succeeds();
}

#[test]
fn exfat_has_no_hard_links_and_its_quarantine_gets_copies() {
    need(&[Need::Loop(Format::Exfat), Need::Tool("mount.exfat-fuse")]).run(|| {
        works_across_a_crash_and_damage(Image::new(Format::Exfat, 256).root());
    });
}

#[test]
fn overlayfs_over_ramfs_takes_o_direct_and_then_refuses_it() {
    need(&[Need::Root, Need::Filesystem("overlay")]).run(|| {
        let script = "mount -t ramfs ramfs .; cd \"$PWD\"; mkdir lower upper work both
            mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay both";
        let host = folder("ram");
        sh(script).current_dir(&host).succeeds();
        works_across_a_crash_and_damage(&host.join("both"));
    });
}

#[test]
fn a_disk_with_sectors_of_16_kib_refuses_direct_writes_of_4_kib() {
    need(&[Need::Loop(Format::Xfs), Need::Kernel(6, 15)]).run(|| {
        let (host, image) = (folder("disk"), scratch().join("image"));
        // Detaching a device that is in use has the kernel free it when the sandbox ends.
        let script = r#"truncate -s 400M "$1"; device=$(losetup --show -f -b 16384 "$1")
            trap 'losetup -d "$device"' EXIT
            mkfs.xfs -q -b size=16384 -s size=16384 "$device"; mount "$device" "$2""#;
        sh(script).arg(&image).arg(&host).succeeds();
        works_across_a_crash_and_damage(&host);
    });
}

#[test]
fn a_btrfs_that_another_program_filled_mounts_and_can_be_emptied() {
    need(&[Need::Loop(Format::Btrfs), Need::Filesystem("btrfs")]).run(|| {
        for flags in [&[][..], &["--buffered-io"]] {
            let disk = Image::new(Format::Btrfs, 300);
            let mut store = TestStore::at_path(disk.root().join("store"), flags);
            store.mount();
            (0..20).for_each(|number| store.put(&format!("file{number}"), noise(number, 2 * MIB)));
            store.unmount();
            disk.crowd();
            store.mount();
            disk.crowd();
            store.crash();
            store.holds("file7", noise(7, 2 * MIB));
            (0..20).for_each(|number| fs::remove_file(store.at(format!("file{number}"))).unwrap());
            store.on_mount(&["vacuum"]).succeeds();
            store.put("after", noise(1, MIB));
            store.crash();
            store.holds("after", noise(1, MIB));
            store.unmount();
        }
    });
}

#[test]
fn selinux_options_are_taken_and_a_url_is_no_store() {
    need(&[]).run(|| {
        let mut store = TestStore::new(&["-o", r#"context="system_u:object_r:fusefs_t:s0:c1,c2""#]);
        store.mount();
        store.put("file", "served");

        let here = folder("here");
        let refusal = keelfs(["mount", "s3://bucket/x", "m"]).current_dir(&here).fails();
        assert_eq!(refusal.says("s3://bucket/x is a URL").status.code(), Some(2));
        assert_eq!(names(&here), Vec::<String>::new());
    });
}
