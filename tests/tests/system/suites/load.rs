//! stress-ng and fio: no hang, no leak and no mismatch under load.

use std::process::Command;

use keelfs_tests::{Need, Run, TestStore, names, need, wait_until};

use super::setting;

/// stress-ng's filesystem class, less those that act on the machine or on no file (bind-mount, binderfs, dup, eventfd,
/// fanotify, fstat, getdent, handle, io, iomix, procfs) and those that need an ioctl that FUSE lacks (fiemap, verity).
const STRESSORS: [&[&str]; 4] = [
    &["access", "chdir", "chmod", "chown", "dentry", "dir", "dirdeep", "dirmany", "filename"],
    &["copy-file", "fallocate", "fpunch", "fsize", "hdd", "ioprio", "sync-file", "file-ioctl"],
    &["dnotify", "fcntl", "flock", "inotify", "lease", "locka", "lockf", "lockofd"],
    &[
        "chattr",
        "inode-flags",
        "link",
        "mknod",
        "open",
        "rename",
        "symlink",
        "touch",
        "utime",
        "xattr",
    ],
];

/// Keeps the stressors' files, and so the time that they take to clean up, small.
const BOUNDS: &str = "--chdir-dirs 64 --dentries 256 --dir-dirs 256 --dirdeep-inodes 500 --open-max 256 \
    --copy-file-bytes 128M --fallocate-bytes 16M --hdd-bytes 16M --sync-file-bytes 16M";

fn seconds() -> u64 {
    setting("KEELFS_LOAD_SECONDS", 1)
}

/// Once its files are deleted, the store must hold no draft, object or live byte, and be sound.
fn assert_nothing_leaked(mut store: TestStore) {
    // A stressor that is stopped may leave a file immutable.
    store.sh("chattr -R -f -ia . || true; find . -mindepth 1 -delete").succeeds();
    assert_eq!(names(&store.mountpoint), [""; 0]);
    wait_until("the store is empty", || {
        store.on_mount(&["vacuum"]).succeeds();
        ["drafts", "objects", "live_bytes"].map(|name| store.figure(name)) == [0; 3]
    });
    assert_eq!(store.status()["state"], "serving");
    store.unmount();
    store.on_store(&["check"]).succeeds();
}

#[test]
fn the_filesystem_stressors_of_stress_ng_find_nothing() {
    need(&[Need::Root, Need::Tool("stress-ng"), Need::Tool("chattr")])
        .within(600 + 20 * seconds())
        .run(|| {
            let store = TestStore::mounted(&["--allow-other"]);
            for group in STRESSORS {
                let mut stress = Command::new("stress-ng");
                stress
                    .args(["--verify", "--timeout", &seconds().to_string(), "--temp-path"])
                    .arg(&store.mountpoint);
                stress.args(BOUNDS.split_whitespace());
                for stressor in group {
                    stress.args([&format!("--{stressor}"), "1"]);
                }
                let outcome = stress.succeeds();
                assert!(!outcome.says(" successful run").text().contains("fail:"), "{outcome}");
            }
            assert_nothing_leaked(store);
        });
}

#[test]
fn fio_verifies_what_it_wrote_also_after_a_remount() {
    const JOBS: [&str; 5] = [
        "--name=streams --rw=write --bs=1m --numjobs=2",
        "--name=unaligned --rw=randwrite --bsrange=1k-63k --fdatasync=64",
        "--name=direct --rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=16",
        "--name=mapped --rw=randwrite --bs=4k --ioengine=mmap",
        "--name=small --rw=write --bs=4k --nrfiles=128 --openfiles=8",
    ];
    need(&[Need::Tool("fio")]).within(300 + 20 * seconds()).run(|| {
        // A small budget, so that drafts spill.
        let mut store = TestStore::mounted(&["--memory", "32M"]);
        let fio = |store: &TestStore, phase: &str| {
            let mut fio = Command::new("fio");
            fio.arg("--directory")
                .arg(&store.mountpoint)
                .arg(format!("--size={}m", 16 * seconds().min(32)));
            fio.args(["--verify=crc32c", "--verify_fatal=1", "--randseed=1", phase]);
            fio.args(JOBS.iter().flat_map(|job| job.split(' '))).succeeds().says("READ:");
        };
        fio(&store, "--do_verify=1");
        store.remount();
        fio(&store, "--verify_only");
        assert_nothing_leaked(store);
    });
}
