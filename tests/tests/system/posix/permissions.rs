//! Who gets in, and the setuid, setgid and sticky bits.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, chown};
use std::path::Path;

use keelfs_tests::{Need, Run, TestStore, User, errno, need, sh};
use nix::errno::Errno;
use rustix::fs::{FallocateFlags, XattrFlags, fallocate, setxattr};

use super::acting::{COLLEAGUE, OWNER, ROOT, STRANGER, acting_as};
use super::attributes::attribute_names;

type Change = fn(&Path);

const CHANGES: [(&str, Change); 5] = [
    ("write", |path| writer(path).write_all(b"x").unwrap()),
    ("ftruncate", |path| writer(path).set_len(1).unwrap()),
    ("O_TRUNC", |path| drop(File::create(path).unwrap())),
    ("fallocate", |path| fallocate(writer(path), FallocateFlags::empty(), 0, 9000).unwrap()),
    ("copy_file_range", |path| {
        rustix::fs::copy_file_range(
            File::open(path).unwrap(),
            None,
            writer(path),
            Some(&mut 100),
            1,
        )
        .unwrap();
    }),
];

fn writer(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

/// Asks for the mode alone, as `stat -c %a` does, which the kernel may answer from its cache.
fn mode(path: &Path) -> u16 {
    let flags = rustix::fs::AtFlags::empty();
    rustix::fs::statx(rustix::fs::CWD, path, flags, rustix::fs::StatxFlags::MODE).unwrap().stx_mode
        & 0o7777
}

fn make(path: &Path, mode: u32) {
    fs::write(path, "program").unwrap();
    chown(path, Some(OWNER.0), Some(OWNER.1)).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn other_users_get_in_only_with_allow_other_and_then_modes_hold() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store
            .sh("printf open >public; printf shut >private; chmod 755 .; chmod 600 private")
            .succeeds();
        let nobody = User::named("nobody");
        let run =
            |store: &TestStore, script| nobody.runs(sh(script).arg(&store.mountpoint)).outcome();
        run(&store, "cat $1/public").says("Permission denied");
        store.flags.push("--allow-other".into());
        store.remount();
        assert_eq!(run(&store, "cat $1/public").stdout, "open");
        for script in ["cat $1/private", ": >$1/new", "rm -f $1/public", ": >>$1/public"] {
            run(&store, script).says("Permission denied");
        }
    });
}

#[test]
fn setuid_programs_and_devices_work_only_when_asked_for() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&["--allow-other"]);
        store
            .sh(r#"chmod 755 .; install -m 4755 "$(command -v id)" id; mknod null c 1 3"#)
            .succeeds();
        let nobody = User::named("nobody");
        let runs_as = |store: &TestStore| nobody.runs(&mut store.sh("./id -un")).succeeds().stdout;
        assert_eq!(runs_as(&store), "nobody\n");
        assert_eq!(errno(File::open(store.at("null"))), Errno::EACCES);
        store.flags.extend(["-o".into(), "suid,dev".into()]);
        store.remount();
        assert_eq!(runs_as(&store), "root\n");
        assert_eq!(fs::read(store.at("null")).unwrap(), b"");
    });
}

#[test]
fn in_a_sticky_folder_only_the_owner_removes_or_renames() {
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&["--allow-other"]);
        store.sh("chmod 1777 .").succeeds();
        acting_as(OWNER, || fs::write(store.at("a"), "mine")).unwrap();
        assert_eq!(errno(acting_as(COLLEAGUE, || fs::remove_file(store.at("a")))), Errno::EPERM);
        assert_eq!(
            errno(acting_as(COLLEAGUE, || fs::rename(store.at("a"), store.at("b")))),
            Errno::EPERM
        );
        acting_as(OWNER, || fs::remove_file(store.at("a"))).unwrap();
    });
}

#[test]
fn a_setgid_folder_hands_down_its_group_and_to_folders_its_bit() {
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&["--allow-other"]);
        store.sh(&format!("chgrp {} .; chmod 2777 .", OWNER.1)).succeeds();
        let create = |name| {
            File::options().write(true).create_new(true).mode(0o2755).open(store.at(name)).unwrap()
        };
        acting_as(STRANGER, || (fs::create_dir(store.at("folder")).unwrap(), create("outsider")));
        acting_as(COLLEAGUE, || create("member"));
        let seen = ["folder", "outsider", "member"]
            .map(|name| (store.at(name).metadata().unwrap().gid(), mode(&store.at(name))));
        assert_eq!(seen, [(OWNER.1, 0o2755), (OWNER.1, 0o755), (OWNER.1, 0o2755)]);
    });
}

#[test]
fn a_change_by_anyone_but_root_clears_setuid_and_setgid() {
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&["--allow-other"]);
        let path = store.at("a");
        // Without group execute, setgid stays for a member of the group.
        let cases = [
            (ROOT, 0o6777, 0o6777),
            (OWNER, 0o6777, 0o777),
            (COLLEAGUE, 0o6766, 0o2766),
            (STRANGER, 0o6766, 0o766),
        ];
        for (name, change) in CHANGES {
            for (identity, before, after) in cases {
                make(&path, before);
                acting_as(identity, || change(&path));
                assert_eq!(mode(&path), after, "{name} by {identity:?} of mode {before:o}");
            }
        }
    });
}

#[test]
fn chown_clears_setuid_and_setgid_of_a_file_and_not_of_a_folder() {
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh(": >a; : >b; mkdir d; chmod 6755 a d; chmod 6745 b; chown 7 a b d").succeeds();
        assert_eq!(["a", "b", "d"].map(|name| mode(&store.at(name))), [0o755, 0o2745, 0o6755]);
    });
}

#[test]
fn a_chown_that_changes_nothing_takes_setuid_only_from_the_callers_own_file() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&["--allow-other"]);
        let path = store.at("a");
        make(&path, 0o6755);
        // Until its release has come, the file counts as open for writing.
        store.remount();
        assert_eq!(errno(acting_as(STRANGER, || chown(&path, None, None))), Errno::EPERM);
        assert_eq!(mode(&path), 0o6755);
        acting_as(OWNER, || chown(&path, None, None)).unwrap();
        assert_eq!(mode(&path), 0o755);
    });
}

#[test]
fn any_change_or_chown_drops_a_files_capabilities() {
    // Revision 2, with CAP_NET_RAW permitted.
    const CAPABILITY: [u8; 20] = [0, 0, 0, 2, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&[]);
        let path = store.at("a");
        let give_away: Change = |path| chown(path, Some(7), None).unwrap();
        for (name, change) in CHANGES.into_iter().chain([("chown", give_away)]) {
            make(&path, 0o755);
            setxattr(&path, "security.capability", &CAPABILITY, XattrFlags::empty()).unwrap();
            change(&path);
            assert_eq!(attribute_names(&path).unwrap(), [""; 0], "after {name}");
        }
    });
}

#[test]
fn a_user_writes_to_the_file_that_they_created_with_mode_0444() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&["--allow-other"]);
        store.sh("chmod 777 .").succeeds();
        acting_as(OWNER, || {
            let mut file = File::options()
                .write(true)
                .create_new(true)
                .mode(0o444)
                .open(store.at("a"))
                .unwrap();
            file.write_all(b"read-only!").unwrap();
            file.set_len(9).unwrap();
            nix::unistd::close(file).unwrap();
            assert_eq!(errno(File::options().write(true).open(store.at("a"))), Errno::EACCES);
        });
        store.crash();
        assert_eq!(
            (fs::read(store.at("a")).unwrap(), mode(&store.at("a"))),
            (b"read-only".to_vec(), 0o444)
        );
    });
}
