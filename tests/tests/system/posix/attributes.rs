//! Extended attributes.

use std::fs;
use std::path::Path;

use keelfs_tests::{Need, Run, TestStore, User, need};
use rustix::fs::{XattrFlags, getxattr, listxattr, lsetxattr, removexattr, setxattr};
use rustix::io::Errno;

pub fn value(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut buffer = vec![0; 1 << 16];
    let length = rustix::fs::lgetxattr(path, name, &mut buffer[..])?;
    buffer.truncate(length);
    Ok(buffer)
}

/// Sorted.
pub fn attribute_names(path: &Path) -> Result<Vec<String>, Errno> {
    let mut buffer = vec![0; 1 << 16];
    let length = rustix::fs::llistxattr(path, &mut buffer[..])?;
    let mut names: Vec<_> =
        String::from_utf8_lossy(&buffer[..length]).split_terminator('\0').map(Into::into).collect();
    names.sort();
    Ok(names)
}

#[test]
fn attributes_are_set_replaced_listed_and_removed_for_good() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let path = store.at("a");
        fs::write(&path, "bytes").unwrap();
        assert_eq!(setxattr(&path, "user.one", b"1", XattrFlags::REPLACE), Err(Errno::NODATA));
        setxattr(&path, "user.one", b"1", XattrFlags::CREATE).unwrap();
        assert_eq!(setxattr(&path, "user.one", b"1", XattrFlags::CREATE), Err(Errno::EXIST));
        setxattr(&path, "user.one", b"\0\xff", XattrFlags::REPLACE).unwrap();
        setxattr(&path, "user.empty", b"", XattrFlags::empty()).unwrap();
        setxattr(&path, "user.gone", b"x", XattrFlags::empty()).unwrap();
        removexattr(&path, "user.gone").unwrap();
        assert_eq!(removexattr(&path, "user.gone"), Err(Errno::NODATA));
        fs::write(&path, "other bytes").unwrap();
        store.remount();
        assert_eq!(attribute_names(&path).unwrap(), ["user.empty", "user.one"]);
        assert_eq!(
            [value(&path, "user.one"), value(&path, "user.empty")],
            [Ok(vec![0, 255]), Ok(vec![])]
        );
    });
}

#[test]
fn an_empty_buffer_asks_for_the_length_and_a_short_one_gives_erange() {
    need(&[Need::Tool("getfattr")]).run(|| {
        let store = TestStore::mounted(&[]);
        let path = &store.mountpoint;
        setxattr(path, "user.a", b"12345", XattrFlags::empty()).unwrap();
        // getfattr asks for each length before it asks for the bytes.
        store.sh("getfattr -d .").succeeds().says(r#"user.a="12345""#);
        assert_eq!(getxattr(path, "user.a", &mut [0_u8; 4]), Err(Errno::RANGE));
        assert_eq!(listxattr(path, &mut [0_u8; 6]), Err(Errno::RANGE));
    });
}

#[test]
fn only_the_usual_namespaces_are_taken() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let set = |name| setxattr(&store.mountpoint, name, b"x", XattrFlags::empty());
        assert_eq!(["other.a", "system.a", "user"].map(set), [Err(Errno::OPNOTSUPP); 3]);
        assert_eq!(set("user."), Err(Errno::INVAL));
    });
}

#[test]
fn trusted_attributes_go_on_any_inode_and_only_root_sees_them() {
    need(&[Need::Root, Need::Tool("getfattr")]).run(|| {
        let store = TestStore::mounted(&["--allow-other"]);
        store.sh("ln -s nowhere link").succeeds();
        let link = store.at("link");
        lsetxattr(&link, "trusted.a", b"x", XattrFlags::empty()).unwrap();
        assert_eq!(lsetxattr(&link, "user.a", b"x", XattrFlags::empty()), Err(Errno::PERM));
        assert_eq!(attribute_names(&link).unwrap(), ["trusted.a"]);
        let mut list = store.sh("getfattr -h -m - link");
        assert_eq!(User::named("nobody").runs(&mut list).succeeds().text(), "");
    });
}
