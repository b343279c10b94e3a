//! Each stated limit can be reached, and the next step gives the usual errno.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use keelfs_tests::{TestStore, errno, need, noise};
use nix::errno::Errno;
use rustix::fs::{FallocateFlags, XattrFlags, fallocate, removexattr, setxattr};

use super::attributes::{attribute_names, value};

fn set(store: &TestStore, name: &str, value: &[u8]) -> std::io::Result<()> {
    Ok(setxattr(&store.mountpoint, name, value, XattrFlags::empty())?)
}

#[test]
fn a_name_has_at_most_255_bytes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let (longest, too_long) = (store.at("n".repeat(255)), store.at("n".repeat(256)));
        fs::write(&longest, "x").unwrap();
        let attempts = [
            fs::write(&too_long, ""),
            fs::create_dir(&too_long),
            fs::rename(&longest, &too_long),
            fs::hard_link(&longest, &too_long),
            fs::metadata(&too_long).map(drop),
        ];
        assert_eq!(attempts.map(errno), [Errno::ENAMETOOLONG; 5]);
        assert_eq!(rustix::fs::statvfs(&store.mountpoint).unwrap().f_namemax, 255);
        store.remount();
        assert_eq!(fs::read(longest).unwrap(), b"x");
    });
}

#[test]
fn a_link_target_has_at_most_4095_bytes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        symlink("t".repeat(4095), store.at("a")).unwrap();
        assert_eq!(errno(symlink("t".repeat(4096), store.at("b"))), Errno::ENAMETOOLONG);
        store.remount();
        assert_eq!(fs::read_link(store.at("a")).unwrap().as_os_str(), &*"t".repeat(4095));
    });
}

#[test]
fn an_attribute_has_a_name_of_255_bytes_and_a_value_of_64_kib() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let (name, bytes) = (format!("user.{}", "n".repeat(250)), noise(1, 65_536));
        set(&store, &name, &bytes).unwrap();
        assert_eq!(errno(set(&store, &format!("{name}n"), b"")), Errno::ERANGE);
        assert_eq!(errno(set(&store, &name, &noise(2, 65_537))), Errno::E2BIG);
        store.remount();
        assert!(value(&store.mountpoint, &name).unwrap() == bytes);
    });
}

#[test]
fn an_inodes_attribute_values_fill_a_mebibyte() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for number in 0..16 {
            set(&store, &format!("user.{number}"), &noise(number, 65_536)).unwrap();
        }
        assert_eq!(errno(set(&store, "user.more", b"x")), Errno::ENOSPC);
        set(&store, "user.0", &noise(99, 65_536)).unwrap();
        removexattr(&store.mountpoint, "user.1").unwrap();
        set(&store, "user.more", b"x").unwrap();
        store.remount();
        assert_eq!(attribute_names(&store.mountpoint).unwrap().len(), 16);
    });
}

#[test]
fn an_inodes_attribute_names_fill_the_64_kib_that_can_be_listed() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        for number in 0..256 {
            set(&store, &format!("user.{number:0250}"), b"").unwrap();
        }
        assert_eq!(errno(set(&store, "user.more", b"")), Errno::ENOSPC);
        assert_eq!(attribute_names(&store.mountpoint).unwrap().len(), 256);
    });
}

#[test]
fn a_file_has_at_most_65000_links() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let path = store.at("a");
        fs::write(&path, "x").unwrap();
        for number in 1..65_000 {
            fs::hard_link(&path, store.at(number.to_string())).unwrap();
        }
        assert_eq!(errno(fs::hard_link(&path, store.at("more"))), Errno::EMLINK);
        store.remount();
        assert_eq!(fs::metadata(path).unwrap().nlink(), 65_000);
    });
}

#[test]
fn a_file_ends_at_the_greatest_offset_that_linux_has() {
    need(&[]).run(|| {
        const END: u64 = i64::MAX as u64;
        let mut store = TestStore::mounted(&[]);
        let file = File::create(store.at("a")).unwrap();
        file.write_all_at(b"z", END - 1).unwrap();
        assert_eq!(fallocate(&file, FallocateFlags::empty(), END, 1), Err(rustix::io::Errno::FBIG));
        drop(file);
        assert_eq!(
            errno(File::options().append(true).open(store.at("a")).unwrap().write_at(b"z", 0)),
            Errno::EFBIG
        );
        store.remount();
        assert_eq!(fs::metadata(store.at("a")).unwrap().len(), END);
    });
}
