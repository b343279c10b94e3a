//! `keelfs export`, to a folder and as a tar stream.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::{Command, Stdio};

use keelfs_tests::{
    KIB, MIB, Need, Outcome, Run, TestStore, User, close, files_under, fingerprint, folder, names,
    need, noise, prose, sh,
};

const TOOLS: [Need; 5] = [
    Need::Root,
    Need::Tool("tar"),
    Need::Tool("setfacl"),
    Need::Tool("setfattr"),
    Need::Tool("python3"),
];

const EVERY_KIND: &str = r#"
    long=$(printf 'n%.0s' $(seq 200)) odd=$(printf 'caf\351 \n=')
    keelfs bucket create . bucket; echo kept > bucket/file
    mkdir -p "a/$long/$long" closed inherits empty
    head -c 3000001 /dev/urandom > a/large; : > a/nothing
    echo odd > "$odd"; echo deep > "a/$long/$long/$odd"; ln "a/$long/$long/$odd" second; ln second third
    ln -s "a/$long/$odd" symlink; ln -P symlink symlink2; setfattr -h -n trusted.on -v link symlink
    mkfifo fifo; mknod char c 1 3; mknod block b 259 70000
    truncate -s 9M hole "a/$long/$odd"
    for at in 5 1000 70001 4000003; do
        printf data | dd of="a/$long/$odd" bs=1 seek=$at conv=notrunc status=none
    done
    printf end | dd of=tail bs=1 seek=5000001 status=none
    echo run > setuid; chown 3000000:4000000 setuid; chmod 6751 setuid; chown -h 7:8 symlink
    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 setuid
    setfattr -n 'user.a=b%3D' -v 0x000aff a/large; setfattr -n "$(printf 'user.\351')" a
    for size in $(seq 70 80); do setfattr -n user.s$size -v "$(printf %${size}s x)" second; done
    echo before > inherits/before; setfacl -m u:7:rw,g:8:r a/large fifo; setfacl -dm u:9:rx inherits
    echo after > inherits/after; echo shut > closed/file; chmod 400 closed/file; chmod 500 closed
    touch -d '1960-01-01 00:00:00.25' a/nothing; touch -d '2300-01-01 00:00:00.000000001' tail
    chmod 1751 ."#;

/// All that a copy of a tree must have in common with it.
fn describe(top: impl AsRef<Path>) -> String {
    let script = r#"
import hashlib, os, stat, sys
os.chdir(sys.argv[1])
first, paths = {}, [b"."]
for above, folders, files in os.walk(b"."):
    paths += [above + b"/" + name for name in folders + files]
for path in sorted(paths):
    it, own = os.lstat(path), {"follow_symlinks": False}
    row = [path, oct(it.st_mode), it.st_uid, it.st_gid, it.st_mtime_ns, it.st_rdev]
    row += sorted((name, os.getxattr(path, name, **own)) for name in os.listxattr(path, **own))
    if not stat.S_ISDIR(it.st_mode):
        row += [it.st_nlink, first.setdefault(it.st_ino, path)]
    if stat.S_ISLNK(it.st_mode):
        row += [os.readlink(path)]
    if stat.S_ISREG(it.st_mode):
        row += [hashlib.sha256(open(path, "rb").read()).hexdigest(), it.st_blocks * 1024 < it.st_size]
    print(ascii(row))"#;
    Command::new("python3").args(["-c", script]).arg(top.as_ref()).succeeds().stdout
}

#[track_caller]
fn assert_same(found: &str, expected: &str) {
    found.lines().zip(expected.lines()).for_each(|(found, expected)| assert_eq!(found, expected));
    assert_eq!(found.lines().count(), expected.lines().count());
}

fn export(store: &TestStore, flags: &[&str], target: impl AsRef<Path>) -> Command {
    let mut command = store.on_store(&[&["export"], flags].concat());
    command.arg(target.as_ref());
    command
}

/// Exports as a tar stream, and has GNU tar unpack that into a new folder without a warning.
#[track_caller]
fn export_through_tar(store: &TestStore, flags: &[&str], target: &str) -> Outcome {
    let outcome = export(store, flags, "-").stdout(File::create("out.tar").unwrap()).outcome();
    let unpack = "mkdir $1; tar --xattrs --xattrs-include='*' --acls --warning=no-timestamp -xpf out.tar -C $1";
    assert_eq!(sh(unpack).arg(target).succeeds().stderr, "");
    outcome
}

#[test]
fn both_kinds_of_export_match_the_mount_and_leave_the_store_alone() {
    need(&TOOLS).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.sh(EVERY_KIND).succeeds();
        let expected = describe(&store.mountpoint);
        assert!(expected.contains("bucket/file") && expected.contains("True"), "{expected}");
        store.unmount();
        let before = fingerprint(&store.path);

        sh("mkdir around; setfacl -dm u:5:rwx around").succeeds();
        let outcome = export(&store, &[], "around/new/copy").succeeds();
        assert!(outcome.stdout.starts_with("Exported 19 files and 7 folders"), "{outcome}");
        assert_eq!(outcome.stderr, "");
        assert_same(&describe("around/new/copy"), &expected);

        let outcome = export_through_tar(&store, &[], "unpacked");
        assert!(outcome.says("exported 19 files and 7 folders").status.success());
        assert_same(&describe("unpacked"), &expected);
        assert!(fs::metadata("out.tar").unwrap().len() < 4 * MIB as u64);
        assert_eq!(fingerprint(&store.path), before);
    });
}

#[test]
fn a_snapshot_of_an_encrypted_and_compressed_store_is_exported_as_it_was() {
    need(&TOOLS).run(|| {
        fs::write("key", [7; 32]).unwrap();
        let mut store = TestStore::mounted(&["--key-file=key", "--compress=zstd"]);
        store.put("text", prose(1, 3 * MIB));
        store.sh("ln text link; keelfs snapshot create . then").succeeds();
        let expected = describe(&store.mountpoint);
        store.sh("rm link; echo new > text; echo new > later; keelfs vacuum .").succeeds();
        store.unmount();

        let flags = ["--key-file=key", "--snapshot=then"];
        export(&store, &flags[1..], "copy").fails().says("--key-file");
        export(&store, &[flags[0], "--snapshot=x"], "copy")
            .fails()
            .says("no snapshot x; it has then");
        assert!(!Path::new("copy").exists());
        export(&store, &flags, "copy").succeeds();
        assert_same(&describe("copy"), &expected);
        assert!(export_through_tar(&store, &flags, "unpacked").status.success());
        assert_same(&describe("unpacked"), &expected);
        export(&store, &flags[..1], "live").succeeds();
        assert_eq!(names("live"), ["later", "text"]);
    });
}

#[test]
fn cold_data_comes_from_the_replica_and_is_named_if_that_is_gone() {
    need(&[]).run(|| {
        let replica = folder("replica");
        let url = format!("--replica=file://{}", replica.display());
        let mut store = TestStore::mounted(&[&url, "--local-size=16M"]);
        store.push_out();
        store.unmount();
        let before = (fingerprint(&store.path), fingerprint(&replica));
        export(&store, &[], "copy").succeeds();
        for seed in 0..20 {
            assert!(fs::read(format!("copy/ballast{seed}")).unwrap() == noise(seed, 8 * MIB));
        }
        assert_eq!((fingerprint(&store.path), fingerprint(&replica)), before);

        fs::rename(&replica, "elsewhere").unwrap();
        let outcome = export(&store, &[], "-").stdout(Stdio::null()).fails();
        outcome.says("ballast0: bytes 0..8388608 are unreadable").says("exported 20 files");
        assert_eq!(outcome.status.code(), Some(3));
    });
}

#[test]
fn damage_costs_only_its_block_in_a_store_and_in_a_cache() {
    need(&[Need::Tool("tar")]).run(|| {
        for (name, flags) in [("store", &[][..]), ("cache", &["--cache=64M"])] {
            let (mut store, bytes) = (TestStore::mounted(flags), noise(1, 64 * KIB));
            // Its blocks then do not line up with those of its blob.
            let file = store.begin("hurt", "");
            file.write_all_at(&bytes, 10_000).unwrap();
            close(file).unwrap();
            store.put("sound", "sound");
            store.unmount();
            store.rot(&bytes[8 * KIB..]);
            let before = fingerprint(&store.path);

            let lost = 10_000 + 8 * KIB..10_000 + 12 * KIB;
            let mut expected = [vec![0; 10_000], bytes].concat();
            expected[lost.clone()].fill(0);
            let (copy, unpacked) = (format!("{name}-copy"), format!("{name}-unpacked"));
            for (outcome, top) in [
                (export(&store, &[], &copy).outcome(), copy),
                (export_through_tar(&store, &[], &unpacked), unpacked),
            ] {
                assert_eq!(outcome.status.code(), Some(3), "{outcome}");
                outcome.says(&format!("hurt: bytes {lost:?} are damaged"));
                assert!(fs::read(format!("{top}/hurt")).unwrap() == expected);
                assert_eq!(fs::read(format!("{top}/sound")).unwrap(), b"sound");
            }
            assert_eq!(fingerprint(&store.path), before);
        }
    });
}

#[test]
fn a_missing_data_file_is_one_lost_range_or_in_a_cache_one_file_left_out() {
    need(&[]).run(|| {
        for (flags, told) in [
            (&[][..], "large: bytes 0..12582912 are damaged"),
            (&["--cache=256M"], "large is left out, as its data file is missing"),
        ] {
            let mut store = TestStore::mounted(flags);
            store.put("large", noise(1, 12 * MIB));
            store.put("sound", "sound");
            store.unmount();
            let files = files_under(store.path.join("data")).into_iter();
            fs::remove_file(files.max_by_key(|it| it.metadata().unwrap().len()).unwrap()).unwrap();
            let copy = folder("copy");
            assert_eq!(export(&store, &[], &copy).fails().says(told).status.code(), Some(3));
            assert_eq!(fs::read(copy.join("sound")).unwrap(), b"sound");
        }
    });
}

#[test]
fn a_tree_deeper_than_any_path_is_exported_with_few_descriptors() {
    need(&[Need::Tool("python3")]).run(|| {
        let descend = |top: &Path, each: &str, last: &str| {
            let script = format!(
                "import os\ntop = os.open('.', 0)\nfor _ in range(600): {each}; os.chdir('n' * 20)\n{last}"
            );
            Command::new("python3").args(["-c", &script]).current_dir(top).succeeds().stdout
        };
        let mut store = TestStore::mounted(&[]);
        let link = "open('f', 'w').write('deep'); os.link('f', 'link', dst_dir_fd=top)";
        descend(&store.mountpoint, "os.mkdir('n' * 20)", link);
        store.unmount();
        sh("ulimit -n 64; keelfs export $1 copy").arg(&store.path).succeeds();
        let found = descend(Path::new("copy"), "pass", "print(open('f').read(), os.stat('f').st_ino)");
        assert_eq!(found, format!("deep {}\n", fs::metadata("copy/link").unwrap().ino()));
    });
}

#[test]
fn what_a_user_or_a_target_cannot_have_is_named_once() {
    need(&[&TOOLS[..], &[Need::Tool("chattr")]].concat()).run(|| {
        let (mut store, user) = (TestStore::mounted(&[]), User::named("nobody"));
        let script =
            "mkdir closed; echo a > closed/a; ln closed/a link; setfattr -n user.a -v 1 link
            chmod 400 link; chmod 0 closed; echo b > setuid; chmod 4755 setuid; chattr +d setuid
            echo c > acl; chmod 600 acl; setfacl -m u:7:rw acl; mknod one c 1 3; mknod two c 1 5
            python3 -c 'import os; os.mknod(\"socket\", 0o140600)'";
        store.sh(script).succeeds();
        store.unmount();
        export_through_tar(&store, &[], "unpacked").says("1 socket (socket: tar has none)");

        sh("mkdir plain; mount -t ramfs none plain").succeeds();
        export(&store, &[], "plain")
            .succeeds()
            .says("extended attributes of 1 file")
            .says("the ACL of 1");
        assert_eq!(fs::metadata("plain/acl").unwrap().mode() & 0o777, 0o600);

        sh("mv $1 $2; chown -R nobody $2").arg(&store.path).arg(&user.home).succeeds();
        let copy = user.home.join("copy");
        let outcome = export(&TestStore::of_user(&user, &[]), &[], &copy).succeeds();
        outcome.says("2 devices (such as one").says("the owner of 6 files");
        outcome.says("setuid or setgid bit of 1 file").says("chattr flags of 1 file");
        assert_eq!(outcome.stderr.lines().count(), 4, "{outcome}");
        assert_eq!(names(&copy), ["acl", "closed", "link", "setuid", "socket"]);
        let stat = |name| fs::metadata(copy.join(name)).unwrap();
        let modes = ["closed", "link", "setuid"].map(|name| stat(name).mode() & 0o7777);
        assert_eq!((modes, stat("link").nlink()), ([0, 0o400, 0o755], 2));
    });
}

#[test]
fn an_unfit_store_or_target_is_refused_and_a_failed_write_is_a_failure() {
    need(&[Need::Root, Need::Tool("script")]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("large", noise(1, 4 * MIB));
        export(&store, &[], "copy").fails().says("is in use");
        store.unmount();
        sh("mkdir used small; : > used/own; ln -s $1 alias; mount -t tmpfs -o size=1m none small")
            .arg(&store.path)
            .succeeds();
        export(&store, &[], "used").fails().says("is not empty");
        export(&store, &[], "used/own").fails().says("Not a directory");
        export(&store, &[], "alias/new").fails().says("is inside the store");
        assert!(!Path::new("copy").exists() && !store.path.join("new").exists());
        sh("script -qec 'keelfs export alias -' /dev/null").fails().says("not for a terminal");
        export(&store, &[], "small").fails().says("stopped at large: No space left");

        let mut command = export(&store, &[], "-");
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 512]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains("Broken pipe"));
    });
}

#[test]
fn a_followers_folder_is_refused_and_unchanged() {
    need(&[]).run(|| {
        let url = format!("file://{}", folder("replica").display());
        let mut owner = TestStore::mounted(&["--replica", &url]);
        owner.put("file", "bytes");
        owner.unmount();
        let mut follower = TestStore::mounted(&["--follow", &url]);
        follower.unmount();
        let before = fingerprint(&follower.path);
        export(&follower, &[], "copy").fails().says("only follows a replica");
        assert_eq!(fingerprint(&follower.path), before);
    });
}
