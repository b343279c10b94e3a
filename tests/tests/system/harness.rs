//! The harness does what the other tests take for granted.

use std::fs::{self, File};
use std::io::Write;

use keelfs_tests::{Format, Image, Need, Run, User, need, open_fuse_to_users, sh};

fn a_cut_keeps_only_what_was_synced(format: Format) {
    need(&[Need::Loop(format)]).run(|| {
        let disk = Image::new(format, 320);
        let (synced, unsynced) = (disk.root().join("synced"), disk.root().join("unsynced"));
        let mut file = File::create(&synced).unwrap();
        file.write_all(b"kept").unwrap();
        file.sync_all().unwrap();
        drop(file);
        fs::write(&unsynced, "lost").unwrap();
        disk.cut_power();
        disk.reboot();
        assert_eq!(fs::read(synced).unwrap(), b"kept");
        assert_ne!(fs::read(unsynced).unwrap_or_default(), b"lost");
    });
}

#[test]
fn a_cut_of_ext4_keeps_only_what_was_synced() {
    a_cut_keeps_only_what_was_synced(Format::Ext4);
}

#[test]
fn a_cut_of_xfs_keeps_only_what_was_synced() {
    a_cut_keeps_only_what_was_synced(Format::Xfs);
}

#[test]
fn an_ordinary_user_reaches_fuse_and_the_program() {
    need(&[Need::Root]).run(|| {
        let user = User::named("nobody");
        open_fuse_to_users();
        let script = r#": <>/dev/fuse; test -x "$(command -v keelfs)"; id -un"#;
        assert_eq!(user.runs(&mut sh(script)).succeeds().stdout, "nobody\n");
    });
}
