//! Time stamps.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use keelfs_tests::{Need, Run, TestStore, need, wait_until};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

const LONG_AGO: i64 = 1_000_000_000;

pub fn set_times(path: &Path, tv_sec: i64, tv_nsec: i64) -> rustix::io::Result<()> {
    let time = Timespec { tv_sec, tv_nsec };
    utimensat(
        CWD,
        path,
        &Timestamps { last_access: time, last_modification: time },
        AtFlags::SYMLINK_NOFOLLOW,
    )
}

fn mtime(path: &Path) -> (i64, i64) {
    let metadata = fs::symlink_metadata(path).unwrap();
    (metadata.mtime(), metadata.mtime_nsec())
}

fn ctime(path: &Path) -> (i64, i64) {
    let metadata = fs::symlink_metadata(path).unwrap();
    (metadata.ctime(), metadata.ctime_nsec())
}

/// Longer than a tick of the coarsest kernel clock.
fn let_the_clock_move() {
    std::thread::sleep(Duration::from_millis(20));
}

#[test]
fn times_before_1970_and_after_2038_are_kept_to_the_nanosecond() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let times = [
            (-2_000_000_000, 1),
            (-1, 999_999_999),
            (0, 0),
            (1 << 31, 5),
            (15_000_000_000, 123_456_789),
        ];
        for time in times {
            let path = store.at(time.0.to_string());
            fs::write(&path, "x").unwrap();
            set_times(&path, time.0, time.1).unwrap();
            assert_eq!(mtime(&path), time);
        }
        store.remount();
        for time in times {
            let metadata = fs::metadata(store.at(time.0.to_string())).unwrap();
            assert_eq!(
                [
                    (metadata.mtime(), metadata.mtime_nsec()),
                    (metadata.atime(), metadata.atime_nsec())
                ],
                [time; 2]
            );
        }
    });
}

#[test]
fn times_beyond_1901_and_2446_are_clamped() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let (least, greatest) = (-(1 << 31), (1 << 34) - (1 << 31) - 1);
        for (asked, kept) in
            [(i64::MIN, least), (least - 1, least), (greatest + 1, greatest), (i64::MAX, greatest)]
        {
            set_times(&store.mountpoint, asked, 0).unwrap();
            assert_eq!(mtime(&store.mountpoint), (kept, 0));
        }
    });
}

#[test]
fn statx_gives_a_birth_time_that_never_changes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let before = SystemTime::now();
        let_the_clock_move();
        fs::write(store.at("a"), "first").unwrap();
        let born = fs::metadata(store.at("a")).unwrap().created().unwrap();
        assert!(before <= born && born <= SystemTime::now());
        let_the_clock_move();
        store.sh("printf second >a; touch -d 2001-01-01 a; mv a b").succeeds();
        store.remount();
        assert_eq!(fs::metadata(store.at("b")).unwrap().created().unwrap(), born);
    });
}

#[test]
fn each_call_moves_the_times_that_it_should() {
    // The script, whose times are watched, and whether mtime and ctime move.
    const CASES: [(&str, &str, [bool; 2]); 14] = [
        ("printf x >>d/a", "d/a", [true, true]),
        (": >d/a", "d/a", [true, true]),
        ("truncate -s 9 d/a", "d/a", [true, true]),
        ("fallocate -p -l 1 d/a", "d/a", [true, true]),
        ("chmod 600 d/a", "d/a", [false, true]),
        ("setfattr -n user.a d/a", "d/a", [false, true]),
        ("ln d/a d/b", "d/a", [false, true]),
        ("mv d/a d/b; mv d/b d/a", "d/a", [false, true]),
        ("cat d/a; : >>d/a; sync d/a", "d/a", [false, false]),
        (": >d/b", "d", [true, true]),
        ("rm d/a", "d", [true, true]),
        ("mv d/a d/b", "d", [true, true]),
        ("mkdir d/b", "d", [true, true]),
        ("printf x >d/a; ls d", "d", [false, false]),
    ];
    need(&[Need::Tool("setfattr")]).run(|| {
        let store = TestStore::mounted(&[]);
        for (script, watched, moves) in CASES {
            store.sh("rm -rf d; mkdir d; printf bytes >d/a").succeeds();
            let path = store.at(watched);
            let before = (mtime(&path), ctime(&path));
            let_the_clock_move();
            store.sh(script).succeeds();
            assert_eq!([mtime(&path) > before.0, ctime(&path) > before.1], moves, "{script}");
        }
    });
}

#[test]
fn publishing_moves_no_time() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let path = store.at("a");
        let mut file = File::create(&path).unwrap();
        file.write_all(b"bytes").unwrap();
        let written = (mtime(&path), ctime(&path));
        let_the_clock_move();
        drop(file);
        store.remount();
        assert_eq!((mtime(&path), ctime(&path)), written);
    });
}

#[test]
fn an_mtime_set_before_close_outlives_the_publish() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::write(store.at("truncated"), "old").unwrap();
        // The last two are published only by the release that follows their close.
        let files = [("written", &b"bytes"[..]), ("empty", b""), ("truncated", b"")];
        for (name, bytes) in files {
            let mut file = File::create(store.at(name)).unwrap();
            file.write_all(bytes).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::new(LONG_AGO as u64, 7)).unwrap();
        }
        wait_until("all are published", || store.figure("drafts") == 0);
        for _ in 0..2 {
            assert_eq!(files.map(|(name, _)| mtime(&store.at(name))), [(LONG_AGO, 7); 3]);
            store.remount();
        }
    });
}

#[test]
fn relatime_notes_the_first_read_after_a_change_and_no_later_one() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.sh("printf x >file; mkdir folder; ln -s file link").succeeds();
        for (name, read) in
            [("file", "cat file"), ("folder", "ls folder"), ("link", "readlink link")]
        {
            let path = store.at(name);
            let atime = || fs::symlink_metadata(&path).unwrap().accessed().unwrap();
            set_times(&path, LONG_AGO, 0).unwrap();
            let (old, changed) = (atime(), ctime(&path));
            // A read that the kernel answers from its cache never reaches the daemon.
            store.remount();
            let_the_clock_move();
            store.sh(read).succeeds();
            let first = atime();
            assert!(first > old, "{read}");
            store.remount();
            store.sh(read).succeeds();
            assert_eq!((atime(), ctime(&path)), (first, changed), "{read}");
        }
    });
}

#[test]
fn an_open_for_reading_and_writing_refreshes_only_an_atime_that_is_a_day_old() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let path = store.at("a");
        fs::write(&path, "x").unwrap();
        let mut moves_the_atime = || {
            let atime = || fs::metadata(&path).unwrap().accessed().unwrap();
            let before = atime();
            let_the_clock_move();
            File::options().read(true).write(true).open(&path).unwrap();
            store.remount();
            atime() != before
        };
        assert!(!moves_the_atime());
        set_times(&path, LONG_AGO, 0).unwrap();
        assert!(moves_the_atime());
    });
}

#[test]
fn strictatime_notes_a_read_that_the_kernel_answers_from_its_cache() {
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&["-o", "strictatime"]);
        fs::write(store.at("a"), "x").unwrap();
        fs::create_dir(store.at("d")).unwrap();
        for read in ["cat a; stat -c %x a", "ls d; stat -c %x d"] {
            let atime_after_a_read = || {
                let_the_clock_move();
                store.sh(read).succeeds().stdout
            };
            assert_ne!(atime_after_a_read(), atime_after_a_read(), "{read}");
        }
    });
}

#[test]
fn noatime_notes_no_read() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["-o", "noatime"]);
        fs::write(store.at("a"), "x").unwrap();
        set_times(&store.at("a"), LONG_AGO, 0).unwrap();
        store.remount();
        fs::read(store.at("a")).unwrap();
        store.remount();
        assert_eq!(fs::metadata(store.at("a")).unwrap().atime(), LONG_AGO);
    });
}
