//! What holds for every command: help, paths as people type them, closed pipes, and who may ask.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::Path;

use keelfs_tests::{
    Need, Run, TestStore, User, binary, flip, keelfs, locate, mounts, need, noise,
    open_fuse_to_users, scratch, sh,
};

/// The words of every command below `words`, found in the help itself.
fn commands(words: &[String]) -> Vec<Vec<String>> {
    let help = keelfs(words).arg("--help").succeeds().stdout;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let below = names.filter(|name| *name != "help").map(|name| [words, &[name.into()]].concat());
    [words.to_vec()].into_iter().chain(below.flat_map(|words| commands(&words))).collect()
}

#[test]
fn every_command_has_help_and_a_man_page_with_an_example_and_exit_codes() {
    let pages = tempfile::tempdir().unwrap();
    keelfs(["manual"]).arg(pages.path()).succeeds();
    let commands = commands(&[]);
    assert!(commands.contains(&vec!["bucket".into(), "set".into()]));
    for words in commands {
        let help = keelfs(&words).arg("--help").succeeds();
        let example = help.says("Exit codes:").stdout.split_once("Example:").unwrap().1;
        assert!(example.contains(&format!("keelfs {}", words.join(" "))), "{help}");
        let page = [&["keelfs".to_owned()], &words[..]].concat().join("-") + ".1";
        let page = fs::read_to_string(pages.path().join(page)).unwrap();
        assert!(page.contains(".SH \"EXAMPLE\"") && page.contains(".SH \"EXIT CODES\""));
    }
}

#[test]
fn help_states_the_codes_of_the_mount_helper_and_each_code_beyond_the_usual() {
    keelfs(["/srv/store", "/mnt/data", "--help"]).succeeds().says("Example:").says("2 bad usage");
    for (command, code) in [("check", 3), ("scrub", 3), ("salvage", 3), ("demo", 3), ("watch", 4)] {
        keelfs([command, "--help"]).succeeds().says(&format!("2 bad usage, {code} "));
    }
}

#[test]
fn a_mistyped_command_gets_a_suggestion() {
    let outcome = keelfs(["stauts", "files"]).fails();
    assert_eq!(outcome.says("'status'").status.code(), Some(2));
}

#[test]
fn bash_completes_a_command() {
    need(&[Need::Tool("bash")]).run(|| {
        let script = r#"source <(keelfs completions bash)
            COMP_WORDS=(keelfs sna); COMP_CWORD=1; _keelfs keelfs sna keelfs; echo "$COMPREPLY""#;
        assert_eq!(sh(r#"bash -c "$1""#).arg(script).succeeds().stdout, "snapshot\n");
    });
}

#[test]
fn every_command_survives_a_closed_pipe_and_keeps_its_exit_code() {
    need(&[]).run(|| {
        let unread = |words: &str, path: &Path| {
            let (reader, writer) = io::pipe().unwrap();
            drop(reader);
            let mut command = keelfs(words.split(' '));
            command.arg(path).stderr(writer.try_clone().unwrap()).stdout(writer);
            command.status().unwrap().code()
        };
        let store = TestStore::new(&[]);
        let mount = format!("mount {}", store.path.display());
        assert_eq!(unread(&mount, &store.mountpoint), Some(0));
        let bytes = noise(1, 5000);
        fs::write(store.at("file"), &bytes).unwrap();
        let commands = "status,status --json,metrics,top,watch,watch --no-follow,snapshot list,\
                        bucket list,scrub,vacuum,sync,quarantine list,quarantine empty,\
                        mount --help,unmount";
        for words in commands.split(',') {
            assert_eq!(unread(words, &store.mountpoint), Some(0), "{words}");
        }
        for words in ["log", "check", "status"] {
            assert_eq!(unread(words, &store.path), Some(0), "{words}");
        }
        let (file, offset) = locate(store.path.join("data"), &bytes).unwrap();
        flip(file, offset);
        assert_eq!(unread("check", &store.path), Some(3));
    });
}

#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    keelfs(["completions", "bash"]).stdout(full).fails().says("No space left");
}

const ODD_PATHS: &str = r#"
    mkdir 'a, b' && ln -s 'a, b' link
    keelfs mount 'link/my\store,ro/' './link/../link/my files/'
    echo whole >'a, b/my files/file'
    mkdir 'link/my files/inner'
    (cd 'link/my files/inner' && keelfs sync . && keelfs sync ../file && keelfs clone ../file copy)
    keelfs status 'a, b/my\store,ro' | grep -q serving
    findmnt -no SOURCE,FSTYPE 'a, b/my files'
    keelfs unmount 'link/my files/inner/'
    keelfs check 'link/my\store,ro/' >/dev/null
    keelfs 'link/my\store,ro' 'link/my files' -o ro
    cat 'link/my files/inner/copy'
    keelfs unmount 'link/my\store,ro'
"#;

#[test]
fn paths_may_be_relative_and_hold_spaces_commas_links_and_trailing_slashes() {
    need(&[]).run(|| {
        let expected = format!("{}/a, b/my\\store,ro fuse.keelfs\nwhole\n", scratch().display());
        assert_eq!(sh(ODD_PATHS).succeeds().stdout, expected);
    });
}

#[test]
fn an_ordinary_user_mounts_the_same_paths_through_fusermount() {
    need(&[Need::Root, Need::Tool("fusermount3")]).run(|| {
        let user = User::named("nobody");
        open_fuse_to_users();
        let expected = format!("{}/a, b/my\\store,ro fuse.keelfs\nwhole\n", user.home.display());
        assert_eq!(user.runs(sh(ODD_PATHS).current_dir(&user.home)).succeeds().stdout, expected);
    });
}

#[test]
fn a_dead_mount_is_cleared_through_a_link_with_a_trailing_slash() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        symlink(&store.mountpoint, "link").unwrap();
        store.kill();
        store.on_store(&["mount"]).arg("link/").succeeds();
        assert_eq!(mounts(&store.mountpoint).len(), 1);
        fs::write(store.at("file"), "whole").unwrap();
    });
}

#[test]
fn a_path_with_escape_codes_is_printed_as_text() {
    need(&[]).run(|| {
        let (store, point) = ("store\x1b[2J\n", "point\x1b[2J\n");
        let outcomes = [
            keelfs(["mount", store, point]).succeeds(),
            keelfs(["mount", store, "other"]).fails(),
            keelfs(["status", point]).succeeds(),
            keelfs(["status", "--json", point]).succeeds(),
        ];
        for outcome in &outcomes {
            assert!(!outcome.says("[2J").text().contains('\x1b'), "{outcome}");
        }
        assert_eq!(outcomes[3].json()["store"], scratch().join(store).to_str().unwrap());
    });
}

#[test]
fn the_daemon_answers_only_its_user_and_root() {
    need(&[Need::Root, Need::Tool("fusermount3")]).run(|| {
        let (owner, stranger) = (User::named("nobody"), User::named("daemon"));
        open_fuse_to_users();
        let mut store = TestStore::of_user(&owner, &[]);
        store.mount();
        for path in [&store.mountpoint, &store.path] {
            for command in ["status", "vacuum", "unmount"] {
                stranger.runs(keelfs([command]).arg(path)).fails().says("permission denied");
            }
            keelfs(["status"]).arg(path).succeeds().says("serving");
        }
        keelfs(["unmount"]).arg(&store.mountpoint).succeeds();
        assert!(mounts(&store.mountpoint).is_empty());
    });
}

#[test]
fn a_strangers_socket_is_neither_believed_nor_in_the_way() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.unmount();
        let folder = fs::metadata(&store.path).unwrap();
        let name = format!("keelfs/store/{}:{}/0", folder.dev(), folder.ino());
        // A socket belongs to whoever made it listen. This one would never greet.
        let stranger = nix::unistd::Uid::from_raw(User::named("nobody").uid);
        nix::unistd::seteuid(stranger).unwrap();
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap());
        nix::unistd::seteuid(0.into()).unwrap();
        let listener = listener.unwrap();

        store.on_store(&["status"]).succeeds().says("unmounted");
        listener.set_nonblocking(true).unwrap();
        let looked_at = listener.accept().err().is_none_or(|it| it.kind() != ErrorKind::WouldBlock);
        assert!(looked_at, "the test's socket no longer has a name that commands look for");
        store.mount();
        store.on_store(&["status"]).succeeds().says("serving");
    });
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors_or_folders() {
    need(&[Need::Tool("bash")]).run(|| {
        let script = r#"mkdir memory; mount -t tmpfs tmpfs memory
            (cd memory; exec 9>lock; flock 9
             "$0" mount --key-file <(printf %064d 7) ../store ../point </dev/null)
            flock -n memory/lock true
            umount memory"#;
        sh(r#"bash -euc "$1" "$2""#).arg(script).arg(binary()).succeeds();
    });
}
