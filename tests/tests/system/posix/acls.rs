//! POSIX access control lists.

use std::fs;

use keelfs_tests::{Need, Run, TestStore, errno, need};
use nix::errno::Errno;

use super::acting::{OWNER, STRANGER, acting_as};
use super::attributes::attribute_names;

const NEEDS: &[Need] = &[Need::Root, Need::Tool("setfacl")];

fn acl(store: &TestStore, name: &str) -> String {
    let listing = store.sh("getfacl -cnE $1").arg(name).succeeds().stdout;
    listing.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn an_acl_admits_the_named_user_up_to_the_mask() {
    need(NEEDS).run(|| {
        let mut store = TestStore::mounted(&["--allow-other"]);
        store
            .sh(&format!("printf secret >a; chmod 600 a; setfacl -m u:{}:r a", OWNER.0))
            .succeeds();
        store.remount();
        let read = |identity| acting_as(identity, || fs::read(store.at("a")));
        assert_eq!(read(OWNER).unwrap(), b"secret");
        assert_eq!(errno(read(STRANGER)), Errno::EACCES);
        store.sh("chmod g= a").succeeds();
        assert_eq!(acl(&store, "a"), "user::rw- user:1001:r-- group::--- mask::--- other::---");
        assert_eq!(errno(read(OWNER)), Errno::EACCES);
    });
}

#[test]
fn an_acl_sets_the_mode_and_is_not_kept_if_the_mode_says_it_all() {
    need(NEEDS).run(|| {
        let store = TestStore::mounted(&[]);
        let mode_after =
            |acl| store.sh("touch a; setfacl --set $1 a; stat -c %a a").arg(acl).succeeds().stdout;
        assert_eq!(mode_after("u::rwx,u:7:rw,g::r,m::rw,o::-"), "760\n");
        assert_eq!(mode_after("u::r,g::w,o::x"), "421\n");
        assert_eq!(attribute_names(&store.at("a")).unwrap(), [""; 0]);
    });
}

#[test]
fn a_default_acl_is_inherited_and_takes_the_place_of_the_umask() {
    need(NEEDS).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.sh("mkdir d; setfacl -d --set u::rwx,u:7:rwx,g::rx,o::r d").succeeds();
        store
            .sh("umask 077; : >d/file; mkfifo d/fifo; mkdir d/folder; ln -s x d/link; : >plain")
            .succeeds();
        store.remount();
        for name in ["d/file", "d/fifo"] {
            assert_eq!(acl(&store, name), "user::rw- user:7:rwx group::r-x mask::rw- other::r--");
        }
        let entries = ["user::rwx", "user:7:rwx", "group::r-x", "mask::rwx", "other::r--"];
        let defaults = entries.map(|entry| format!("default:{entry}"));
        assert_eq!(
            acl(&store, "d/folder"),
            format!("{} {}", entries.join(" "), defaults.join(" "))
        );
        assert_eq!(attribute_names(&store.at("d/link")).unwrap(), [""; 0]);
        assert_eq!(
            store.sh("stat -c %a d/file d/folder plain").succeeds().stdout,
            "664\n774\n600\n"
        );
    });
}
