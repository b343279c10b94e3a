//! The flags of rename, files without a name, special files, link counts and inode numbers.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use keelfs_tests::{Need, Run, TestStore, names, need};
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, RenameFlags, linkat, makedev, mknodat, renameat_with,
};
use rustix::io::Errno;

fn rename(store: &TestStore, from: &str, to: &str, flags: RenameFlags) -> Result<(), Errno> {
    renameat_with(CWD, store.at(from), CWD, store.at(to), flags)
}

fn links(path: impl AsRef<Path>) -> u64 {
    fs::symlink_metadata(path).unwrap().nlink()
}

fn unnamed_file(store: &TestStore, flags: i32) -> File {
    File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_TMPFILE | flags)
        .open(&store.mountpoint)
        .unwrap()
}

fn give_name(file: &File, path: &Path) -> Result<(), Errno> {
    linkat(CWD, format!("/proc/self/fd/{}", file.as_raw_fd()), CWD, path, AtFlags::SYMLINK_FOLLOW)
}

#[test]
fn rename_with_noreplace_moves_only_to_a_free_name() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("printf 1 >a; printf 2 >b").succeeds();
        assert_eq!(rename(&store, "a", "b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
        rename(&store, "a", "c", RenameFlags::NOREPLACE).unwrap();
        assert_eq!(store.sh("ls; cat b c").succeeds().stdout, "b\nc\n21");
    });
}

#[test]
fn rename_with_exchange_swaps_a_file_and_a_folder_and_their_parents_links() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.sh("mkdir -p left/x right; printf inner >left/x/f; printf file >right/y").succeeds();
        assert_eq!(rename(&store, "left/x", "right/z", RenameFlags::EXCHANGE), Err(Errno::NOENT));
        rename(&store, "left/x", "right/y", RenameFlags::EXCHANGE).unwrap();
        for _ in 0..2 {
            assert_eq!(store.sh("cat left/x right/y/f").succeeds().stdout, "fileinner");
            assert_eq!((links(store.at("left")), links(store.at("right"))), (2, 3));
            store.remount();
        }
    });
}

#[test]
fn rename_with_whiteout_leaves_device_zero_behind() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::write(store.at("a"), "moved").unwrap();
        rename(&store, "a", "b", RenameFlags::WHITEOUT).unwrap();
        for _ in 0..2 {
            let whiteout = fs::metadata(store.at("a")).unwrap();
            assert_eq!((whiteout.mode(), whiteout.rdev(), whiteout.nlink()), (libc::S_IFCHR, 0, 1));
            assert_eq!(fs::read(store.at("b")).unwrap(), b"moved");
            store.remount();
        }
    });
}

#[test]
fn an_o_tmpfile_has_no_name_until_it_is_linked() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let mut file = unnamed_file(&store, 0);
        file.write_all(b"before").unwrap();
        assert_eq!((file.metadata().unwrap().nlink(), names(&store.mountpoint).len()), (0, 0));
        give_name(&file, &store.at("a")).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 1);
        file.write_all(b" and after").unwrap();
        drop(file);
        store.crash();
        assert_eq!(fs::read(store.at("a")).unwrap(), b"before and after");
    });
}

#[test]
fn an_o_tmpfile_that_is_never_linked_leaves_nothing() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let mut file = unnamed_file(&store, libc::O_EXCL);
        file.write_all(&[7; 100_000]).unwrap();
        file.sync_all().unwrap();
        assert_eq!(give_name(&file, &store.at("a")), Err(Errno::NOENT));
        store.kill();
        drop(file);
        store.mount();
        assert_eq!((store.figure("objects"), store.figure("live_bytes")), (0, 0));
    });
}

#[test]
fn an_unlinked_file_stays_usable_through_its_descriptor() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        fs::write(store.at("a"), "published").unwrap();
        let file = File::options().read(true).write(true).open(store.at("a")).unwrap();
        fs::remove_file(store.at("a")).unwrap();
        file.write_all_at(b"P", 0).unwrap();
        file.set_len(3).unwrap();
        file.sync_all().unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        assert_eq!(fs::read(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap(), b"Pub");
    });
}

#[test]
fn a_removed_folder_or_fifo_still_answers_through_its_descriptor() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("mkdir folder; mkfifo fifo; : >file").succeeds();
        let open = |name, flags| {
            File::options().read(true).custom_flags(flags).open(store.at(name)).unwrap()
        };
        let held = [open("folder", 0), open("fifo", libc::O_NONBLOCK), open("file", libc::O_PATH)];
        store.sh("rm -r folder fifo file").succeeds();
        assert_eq!(held.each_ref().map(|file| file.metadata().unwrap().nlink()), [0; 3]);
        assert_eq!(rustix::fs::mkdirat(&held[0], "a", Mode::RWXU), Err(Errno::NOENT));
        held[0].sync_all().unwrap();
    });
}

#[test]
fn fifos_and_sockets_carry_bytes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        assert_eq!(
            store.sh("mkfifo fifo; printf through >fifo & cat fifo; wait").succeeds().stdout,
            "through"
        );
        let listener = UnixListener::bind(store.at("socket")).unwrap();
        UnixStream::connect(store.at("socket")).unwrap().write_all(b"hello").unwrap();
        let mut heard = String::new();
        listener.accept().unwrap().0.read_to_string(&mut heard).unwrap();
        assert_eq!(heard, "hello");
        drop(listener);
        store.remount();
        assert!(fs::metadata(store.at("fifo")).unwrap().file_type().is_fifo());
        assert!(fs::metadata(store.at("socket")).unwrap().file_type().is_socket());
    });
}

#[test]
fn device_nodes_keep_their_numbers() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let nodes = [
            ("c", FileType::CharacterDevice, makedev(1, 3)),
            ("b", FileType::BlockDevice, makedev(4095, 1_048_575)),
        ];
        for (name, kind, device) in nodes {
            mknodat(CWD, store.at(name), kind, Mode::RUSR, device).unwrap();
        }
        store.remount();
        for (name, kind, device) in nodes {
            let node = fs::metadata(store.at(name)).unwrap();
            assert_eq!((FileType::from_raw_mode(node.mode()), node.rdev()), (kind, device));
        }
    });
}

#[test]
fn link_counts_follow_links_renames_and_removals() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("mkdir d d/x d/y e; : >f; ln f g; ln f h; : >other").succeeds();
        assert_eq!(["d", "e", "f"].map(|name| links(store.at(name))), [4, 2, 3]);
        store.sh("mv d/x e; rmdir d/y; rm g; mv other h").succeeds();
        assert_eq!(["d", "e", "f"].map(|name| links(store.at(name))), [2, 3, 1]);
    });
}

#[test]
fn inode_numbers_survive_rename_and_remount_and_are_never_reused() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let numbers = |store: &TestStore, paths: &str| {
            store.sh(&format!("stat -c %i {paths}")).succeeds().stdout
        };
        store.sh("mkdir d; printf 1 >d/f; ln -s f d/l; : >gone").succeeds();
        let (before, gone) = (numbers(&store, "d d/f d/l"), numbers(&store, "gone"));
        store.sh("mv d e; mv e/f g; printf 2 >g; rm gone").succeeds();
        assert_eq!(numbers(&store, "e g e/l"), before);
        store.remount();
        assert_eq!(numbers(&store, "e g e/l"), before);
        store.sh(": >new").succeeds();
        assert_ne!(numbers(&store, "new"), gone);
    });
}
