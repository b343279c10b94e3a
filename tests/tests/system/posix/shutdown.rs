//! The shutdown ioctl stops a mount as a crash would.

use std::fs::{self, File};
use std::process::Command;

use keelfs_tests::{Mapping, Need, Run, TestStore, close, errno, need, shut_down};
use nix::errno::Errno;

#[test]
fn a_shutdown_keeps_every_finished_change_and_no_draft() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&["--durability", "async"]);
        store.put("file", "the old version");
        let rewrite = store.begin("file", "draft");
        fs::create_dir(store.at("folder")).unwrap();
        shut_down(&File::open(store.at("")).unwrap()).unwrap();
        shut_down(&rewrite).expect("a second shutdown is no error");

        assert_eq!(errno(close(rewrite)), Errno::EIO);
        assert_eq!(errno(File::create(store.at("later"))), Errno::EROFS);
        store.on_mount(&["status"]).outcome().says("shutdown ioctl");
        store.on_mount(&["unmount"]).outcome();
        store.mount();
        store.holds("file", "the old version");
        assert!(store.at("folder").is_dir());
        store.put("later", "works");
    });
}

#[test]
fn mapped_pages_that_a_shutdown_strands_give_eio() {
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&[]);
        store.put("file", "the old version");
        let file = File::options().read(true).write(true).open(store.at("file")).unwrap();
        let mut mapping = Mapping::new(&file);
        shut_down(&file).unwrap();
        mapping.write(4, b"new");
        assert_eq!(errno(file.sync_all()), Errno::EIO);
    });
}

#[test]
fn a_shutdown_needs_the_capability_in_the_daemons_user_namespace() {
    need(&[Need::Root, Need::Tool("xfs_io")]).run(|| {
        let store = TestStore::mounted(&["--allow-other"]);
        let callers: [&[&str]; 3] = [
            &["setpriv", "--reuid=65534"],
            &["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin"],
            &["unshare", "--map-root-user"],
        ];
        for caller in callers {
            let mut command = Command::new(caller[0]);
            command.args(&caller[1..]).args(["xfs_io", "-xrc", "shutdown"]).arg(store.at(""));
            command.outcome().says("Operation not permitted");
            store.put("file", "still writable");
        }
    });
}
