//! `--key-file` and `rekey`: nothing in the clear, and no mistake with a key costs a file.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use keelfs_tests::{
    KIB, MIB, Need, Run, TestStore, files_under, fingerprint, flip, folder, locate, need, noise, sh,
};

/// Writes a key file in the working folder that only its owner can read.
fn key_file(name: &str, bytes: impl AsRef<[u8]>) {
    fs::write(name, bytes).unwrap();
    fs::set_permissions(name, Permissions::from_mode(0o600)).unwrap();
}

fn use_key(store: &mut TestStore, name: &str) {
    store.flags = vec!["--key-file".into(), name.into()];
}

/// A mounted store under the key file `key`, with one file. `other` holds another key.
fn encrypted_store() -> TestStore {
    key_file("key", noise(100, 32));
    key_file("other", noise(101, 32));
    let store = TestStore::mounted(&["--key-file", "key"]);
    store.put("secret-name", noise(1, 2 * MIB));
    store
}

#[test]
fn no_name_attribute_or_content_is_in_the_clear() {
    need(&[Need::Tool("setfattr")]).run(|| {
        let script = "mkdir secret-folder; echo secret-content > secret-folder/small
            ln -s secret-target link; setfattr -n user.secret-key -v secret-value secret-folder
            keelfs snapshot create . secret-snapshot; keelfs bucket create . secret-bucket
            keelfs vacuum .; echo secret-content > secret-after-the-checkpoint";
        let mut store = encrypted_store();
        store.sh(script).succeeds();
        // Shutdown puts this one in the quarantine, and names it in the daemon's log.
        let _open = store.begin("secret-unfinished", "secret-content");
        store.stop_with(nix::sys::signal::Signal::SIGTERM);
        for secret in [&b"secret-"[..], &noise(1, 2 * MIB)[8 * KIB..], &noise(100, 32)] {
            assert_eq!(locate(&store.path, secret), None);
        }
        store.mount();
        store.holds("secret-name", noise(1, 2 * MIB));
        store.holds(".snapshots/secret-snapshot/secret-folder/small", "secret-content\n");
        store.crash();
        store.holds("secret-after-the-checkpoint", "secret-content\n");
    });
}

#[test]
fn a_key_may_be_raw_or_hex_with_or_without_a_newline() {
    need(&[]).run(|| {
        let mut store = encrypted_store();
        let hex: String = noise(100, 32).iter().map(|byte| format!("{byte:02x}")).collect();
        for text in [hex.clone(), format!("{hex}\n"), format!("{}\n", hex.to_uppercase())] {
            key_file("key", text);
            store.remount();
            store.holds("secret-name", noise(1, 2 * MIB));
        }
    });
}

#[test]
fn a_wrong_missing_or_malformed_key_refuses_the_mount_and_drops_nothing() {
    need(&[]).run(|| {
        let mut store = encrypted_store();
        store.unmount();
        let before = fingerprint(&store.path);
        key_file("short", noise(100, 31));
        for name in ["other", "short", "absent"] {
            use_key(&mut store, name);
            store.mount_command().fails().says("key");
            store.on_store(&["check", "--repair", "--key-file", name]).fails().says("key");
        }
        store.flags.clear();
        store.mount_command().fails().says("--key-file");
        assert_eq!(fingerprint(&store.path), before);
    });
}

#[test]
fn a_plain_store_refuses_a_key_rather_than_seem_encrypted() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.unmount();
        key_file("key", noise(100, 32));
        use_key(&mut store, "key");
        store.mount_command().fails().says("encrypted");
    });
}

#[test]
fn a_key_file_that_others_can_read_draws_a_warning() {
    need(&[]).run(|| {
        let mut store = encrypted_store();
        assert!(!store.remount().text().contains("chmod"));
        fs::set_permissions("key", Permissions::from_mode(0o644)).unwrap();
        store.remount().says("chmod");
    });
}

#[test]
fn rekey_changes_the_key_and_rewrites_no_data() {
    need(&[]).run(|| {
        let mut store = encrypted_store();
        let rekey = |store: &TestStore, old| {
            store.on_store(&["rekey", "--key-file", old, "--new-key-file", "other"])
        };
        store.unmount();
        let data = fingerprint(store.path.join("data"));
        rekey(&store, "other").fails();
        rekey(&store, "key").succeeds();
        assert_eq!(fingerprint(store.path.join("data")), data);
        store.mount_command().fails().says("key");
        use_key(&mut store, "other");
        store.mount();
        store.holds("secret-name", noise(1, 2 * MIB));
    });
}

#[test]
fn tampering_is_found_like_rot_and_check_log_and_salvage_take_the_key() {
    need(&[]).run(|| {
        let mut store = encrypted_store();
        store.kill();
        store.on_store(&["log"]).fails().says("--key-file");
        store.on_store(&["log", "--key-file", "key"]).succeeds().says("secret-name");
        store.on_store(&["check", "--key-file", "key"]).succeeds();
        // Packs are written ahead with zeros; the file's own data is all ciphertext.
        let is_written = |file: &_| {
            fs::read(file).unwrap().get(MIB..MIB + 32).is_some_and(|bytes| bytes != [0; 32])
        };
        flip(files_under(store.path.join("data")).into_iter().find(is_written).unwrap(), 100_000);

        store.on_store(&["check", "--key-file", "key"]).fails().says("secret-name");
        store.mount().says("secret-name");
        store.lacks("secret-name");
        store.unmount();
        assert_eq!(locate(&store.path, b"secret-name"), None);
        let target = folder("salvaged");
        store.on_store(&["salvage", "--key-file", "key"]).arg(&target).outcome();
        let salvaged = fs::read(target.join("secret-name")).unwrap();
        let original = noise(1, 2 * MIB);
        let blocks = salvaged.chunks(4 * KIB).zip(original.chunks(4 * KIB));
        assert_eq!(blocks.filter(|(salvaged, original)| salvaged == original).count(), 511);
    });
}

/// Both copies hand out the same ids, LSNs and offsets, so equal ciphertext would mean a nonce reused.
#[test]
fn two_copies_of_a_store_encrypt_the_same_bytes_differently() {
    need(&[]).run(|| {
        let mut first = encrypted_store();
        first.unmount();
        let mut second = TestStore::new(&["--key-file", "key"]);
        sh(r#"cp -a "$1" "$2""#).arg(&first.path).arg(&second.path).succeeds();
        let shared = fingerprint(first.path.join("data"));
        let [first, second] = [&mut first, &mut second].map(|store| {
            store.mount();
            store.put("large", vec![7; 2 * MIB]);
            store.put("small", vec![7; 8 * KIB]);
            store.unmount();
            let data = store.path.join("data");
            let is_new =
                |file: &std::path::PathBuf| !shared.contains_key(file.strip_prefix(&data).unwrap());
            let mut pieces = std::collections::HashSet::new();
            for file in files_under(&data).into_iter().filter(is_new) {
                let bytes = fs::read(file).unwrap();
                let random = |piece: &&[u8]| piece.iter().filter(|&&byte| byte == 0).count() < 8;
                pieces.extend(bytes.chunks_exact(64).filter(random).map(<[u8]>::to_vec));
            }
            pieces
        });
        assert!(first.len() >= 2 * MIB / 64, "equal blocks gave equal ciphertext");
        assert_eq!(first.intersection(&second).count(), 0);
    });
}
