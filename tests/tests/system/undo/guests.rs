//! What an ordinary user can do by a command on a mount that root shares.

use std::process::Command;

use keelfs_tests::{Need, Run, TestStore, User, need, sh};

use super::{out, place_of, versions};

fn shared(test: impl FnOnce(&TestStore, &dyn Fn(&str) -> Command)) {
    need(&[Need::Root, Need::Tool("setfacl")]).run(|| {
        let (store, user) =
            (TestStore::mounted(&["--allow-other", "--history=1h"]), User::named("nobody"));
        out(&store, "mkdir home; chown nobody home; mkdir -m 700 closed; mkdir -m 1777 tmp");
        test(&store, &|script| {
            let mut command = store.sh(script);
            user.runs(&mut command);
            command
        });
    });
}

#[test]
fn a_guest_clones_runs_and_undoes_what_is_theirs_and_their_copies_are_theirs() {
    shared(|store, guest| {
        out(store, "mkdir public; echo tool >public/tool; chmod 4755 public/tool");
        let script = "cd home; umask 027; keelfs run d -- sh -c 'echo 1 >f'; echo 2 >d/f; keelfs history d/f; keelfs undo d/f
            keelfs clone d e; rm -r d; keelfs undo d; keelfs clone --replace ../public e; keelfs history --purge d";
        guest(script).succeeds().says("rewritten");
        assert_eq!(
            out(store, "cat home/d/f; stat -c '%U %a' home/d home/e/tool"),
            "1 nobody 750 nobody 755"
        );
        assert!(versions(store, "home/d/f").is_empty());
    });
}

#[test]
fn a_guest_reads_nothing_through_a_command_that_they_could_not_read() {
    shared(|store, guest| {
        let script = "mkdir open acl; setfacl -m u:nobody:- acl
            for f in closed/f open/private acl/f; do echo secret >$f; echo secret >$f; done; chmod 600 open/private
            echo secret >open/private; keelfs snapshot create . s; echo secret >closed/gone; rm closed/gone
            mkdir -m 700 home/was; echo secret >home/was/f; rm -r home/was";
        out(store, script);
        let hidden = ["closed/f", "closed/gone", "acl/f", "home/was/f", "open/private"]
            .map(|path| versions(store, path).pop().unwrap());
        // Opening a folder later does not open what was deleted in it.
        out(
            store,
            "chmod 755 closed; mv closed opened; mkdir -m 700 closed; echo secret >closed/f",
        );
        for version in &hidden {
            guest(r#"cat "$1""#).arg(place_of(version)).fails().says("Permission denied");
        }
        let listed = guest("keelfs history .; keelfs history opened; keelfs history opened/gone")
            .succeeds()
            .stdout;
        assert!(!listed.contains("gone") && !listed.contains("was/f"), "{listed}");
        for source in [
            "closed/f",
            "closed",
            "open",
            "open/private",
            "acl/f",
            ".snapshots/s/closed/f",
            ".snapshots/s",
        ] {
            guest(&format!("keelfs clone {source} home/copy")).fails().says("permission denied");
        }
        for command in
            ["history closed/f", "history acl/f", "undo home/was", "undo home/was/f", "undo home"]
        {
            guest(&format!("keelfs {command}")).fails().says("permission denied");
        }
        assert_eq!(out(store, "ls -A home"), "");
    });
}

#[test]
fn a_guest_changes_nothing_through_a_command_that_they_could_not_change() {
    shared(|store, guest| {
        let script = "mkdir -p d home/d/roots; for f in f d/f tmp/f home/d/roots/f home/fixed; do echo 1 >$f; echo 2 >$f; done
            chattr +i home/fixed; keelfs snapshot create . s; rm d/f";
        out(store, script);
        guest("echo mine >home/mine").succeeds();
        let state = || out(store, "grep -r . . | sort; keelfs history f; keelfs snapshot list .");
        let before = state();
        let changes = "undo f|undo d|undo tmp/f|undo --to s .|undo home/d/roots/f|run d -- true|run new -- true|run home/d -- true|\
            clone home/mine new|clone --replace home/mine tmp/f|clone --replace home/mine home/d";
        let others = "status .|sync .|vacuum .|watch .|diff . s|snapshot create . x|snapshot delete . s|snapshot rollback -y . s|\
            snapshot schedule . --daily 1|bucket create . b|quarantine list .|unmount .";
        for command in changes.split('|').chain(others.split('|')) {
            guest(&format!("keelfs {command}")).fails().says("permission denied");
        }
        guest("keelfs undo home/fixed").fails().says("immutable");
        guest("keelfs history --purge .").succeeds().says("0 versions");
        assert_eq!(state(), before);
    });
}

#[test]
fn a_guest_needs_a_shared_mount_that_they_can_reach_and_write_through() {
    shared(|store, guest| {
        guest("echo 1 >home/f; echo 2 >home/f").succeeds();
        let script = r#"mkdir -p ro sub private/m; mount --bind -o ro "$1" ro; mount --bind "$1/home" sub; mount --bind "$1" private/m; chmod 700 private"#;
        sh(script).arg(&store.mountpoint).succeeds();
        guest("keelfs history ../ro/home/f").succeeds().says("rewritten");
        guest("keelfs undo ../ro/home/f").fails().says("read-only");
        guest("keelfs undo ../sub/f").fails().says("top folder");
        guest("keelfs undo ../private/m/home/f").fails().says("Permission denied");
        let unshared = TestStore::mounted(&["--history=1h"]);
        guest(r#"keelfs history "$1""#).arg(unshared.at("f")).fails().says("answers only root");
        store.holds("home/f", "2\n");
    });
}

#[test]
fn a_supplementary_group_counts_for_a_guest_and_against_one() {
    shared(|store, _| {
        out(
            store,
            "mkdir -m 770 for; mkdir -m 707 against; chgrp 77 for against; for f in for/f against/f; do echo 1 >$f; echo 2 >$f; done",
        );
        let member =
            |script: &str| store.sh(&format!("setpriv --reuid 78 --regid 78 --groups 77 {script}"));
        member("cat \"$1\"").arg(place_of(&versions(store, "for/f")[0])).succeeds().says("1");
        member("cat \"$1\"")
            .arg(place_of(&versions(store, "against/f")[0]))
            .fails()
            .says("Permission denied");
        member("keelfs undo for/f").succeeds();
        member("keelfs undo against/f").fails().says("permission denied");
        assert_eq!(out(store, "cat for/f against/f"), "1 2");
    });
}

#[test]
fn a_version_keeps_the_readers_that_it_had_when_it_was_emptied() {
    shared(|store, guest| {
        let script = "echo public >public; for f in a b closed/c; do echo secret >$f; done; chmod 600 a b
            cp -p public a; { chmod 644 b; rm b; } 3>b; { mv closed/c c; echo public >&3; } 3>closed/c";
        store.keelfs(&["bucket", "create"]).arg(&store.mountpoint).arg("whole").succeeds();
        for folder in [".", "whole"] {
            out(store, &format!("cd {folder}; mkdir -p -m 700 closed; {script}"));
            let kept = ["a", "b", "c", "closed/c"]
                .into_iter()
                .flat_map(|name| versions(store, &format!("{folder}/{name}")));
            let secrets = Vec::from_iter(kept.filter(|it| {
                it["size"] == 7 && std::fs::read(place_of(it)).unwrap() == b"secret\n"
            }));
            assert!(secrets.len() >= 3);
            for version in secrets {
                guest(r#"cat "$1""#).arg(place_of(&version)).fails().says("Permission denied");
            }
        }
        assert_eq!(out(store, "keelfs undo a >/dev/null; stat -c %a a; cat a"), "600 secret");
    });
}

#[test]
fn a_guests_run_does_not_replace_a_folder_that_has_been_closed_to_them_meanwhile() {
    shared(|store, guest| {
        guest("keelfs run home/d -- sh -c 'touch f; chmod 555 ..'")
            .fails()
            .says("permission denied")
            .says("d.result-1");
        store.lacks("home/d");
    });
}

#[test]
fn in_a_sticky_folder_a_guests_undo_takes_back_their_own_deletion() {
    shared(|store, guest| {
        guest("echo 1 >tmp/mine; rm tmp/mine").succeeds();
        out(store, "echo 1 >tmp/roots; rm tmp/roots");
        assert!(guest("keelfs undo tmp; ls tmp").succeeds().stdout.ends_with("object\nmine\n"));
    });
}
