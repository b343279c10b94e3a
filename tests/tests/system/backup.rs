//! The ways to back a store up and to move it that docs/operations.md gives.

use std::fs;
use std::path::Path;

use keelfs_tests::{MIB, Need, Run, TestStore, files_under, fingerprint, folder, need, noise, sh};

const TOOLS: [Need; 3] = [Need::Tool("rsync"), Need::Tool("setfattr"), Need::Tool("setfacl")];

/// One of each thing that a careless copy loses.
fn furnished() -> TestStore {
    let store = TestStore::mounted(&[]);
    store.put("large", noise(1, 2 * MIB));
    let script = "mkdir folder; echo small >small; ln small folder/link; ln -s small symlink
        mkfifo fifo; truncate -s 8M sparse; echo end >>sparse; chmod 751 large
        setfattr -n user.colour -v blue small; setfacl -m u:$(id -u):r large
        keelfs bucket create . kept; echo kept >kept/file";
    store.sh(script).succeeds();
    store
}

/// Names, kinds, modes, link counts, times, attributes, ACLs and contents. rsync leaves a folder's
/// time alone if the second is right.
fn describe(top: &Path) -> String {
    let script = r"find . -mindepth 1 -printf '%p %y %m %n %Ts %l\n' | sort
        find . | sort | xargs getfattr -h -d -m '^user|^system'";
    format!("{}{:?}", sh(script).current_dir(top).succeeds().stdout, fingerprint(top))
}

#[test]
fn a_snapshot_copied_by_rsync_or_tar_restores_into_a_new_store() {
    need(&TOOLS).run(|| {
        let store = furnished();
        let expected = describe(&store.mountpoint);
        store.on_mount(&["snapshot", "create"]).arg("backup").succeeds();
        store.put("small", "written during the backup");
        for copy in [
            r#"rsync -aHAXS "$1/" "$2/""#,
            r#"tar -C "$1" --acls --xattrs -Sc . | tar -C "$2" --acls --xattrs -xp"#,
        ] {
            let (backup, mut restored) = (folder("backup"), TestStore::mounted(&[]));
            sh(copy).arg(store.at(".snapshots/backup")).arg(&backup).succeeds();
            sh(copy).arg(&backup).arg(&restored.mountpoint).succeeds();
            restored.remount();
            assert_eq!(describe(&restored.mountpoint), expected, "{copy}");
        }
    });
}

#[test]
fn a_copy_of_the_folder_is_the_same_store_with_its_snapshots_and_buckets() {
    need(&TOOLS).run(|| {
        let mut store = furnished();
        let expected = describe(&store.mountpoint);
        store.on_mount(&["snapshot", "create"]).arg("monday").succeeds();
        store.unmount();
        for how in [
            r#"cp -a "$1" "$2""#,
            r#"rsync -aHS --exclude /reserve "$1/" "$2/""#,
            r#"mv "$1" "$2""#,
        ] {
            let mut copy = TestStore::new(&[]);
            sh(how).arg(&store.path).arg(&copy.path).succeeds();
            copy.on_store(&["check"]).succeeds();
            copy.mount();
            assert_eq!(describe(&copy.mountpoint), expected, "{how}");
            assert_eq!(describe(&copy.at(".snapshots/monday")), expected, "{how}");
            copy.on_mount(&["bucket", "list"]).succeeds().says("kept");
            copy.put("new", "whole");
        }
    });
}

#[test]
fn check_tells_a_copy_that_lacks_one_data_file_and_leaves_it_fit_to_be_finished() {
    need(&[Need::Tool("rsync")]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("large", noise(1, 2 * MIB));
        store.unmount();
        let mut copy = TestStore::new(&[]);
        let mut rsync = sh(r#"rsync -aH "$1/" "$2/""#);
        rsync.arg(&store.path).arg(&copy.path).succeeds();
        let data = files_under(copy.path.join("data"));
        fs::remove_file(data.iter().max_by_key(|file| file.metadata().unwrap().len()).unwrap())
            .unwrap();
        assert_eq!(copy.on_store(&["check"]).fails().says("large").status.code(), Some(3));

        rsync.succeeds();
        copy.on_store(&["check"]).succeeds();
        copy.mount();
        copy.holds("large", noise(1, 2 * MIB));
    });
}
