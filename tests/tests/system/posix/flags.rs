//! The immutable and append-only flags of chattr.

use keelfs_tests::{Need, Run, TestStore, User, need};

const NEEDS: &[Need] = &[Need::Root, Need::Tool("chattr"), Need::Tool("setfattr")];

/// What neither flag allows to be done to the file `a`.
const CHANGES: [&str; 13] = [
    ": >a",
    ": 1<>a",
    "truncate -s 1 a",
    "fallocate -p -l 1 a",
    "rm -f a",
    "mv a b",
    "mv other a",
    "ln a b",
    "chmod 600 a",
    "chown 7 a",
    "touch -d 2001-01-01 a",
    "setfattr -n user.b a",
    "setfattr -x user.a a",
];

fn flagged(script: &str) -> TestStore {
    let mut store = TestStore::mounted(&["--allow-other"]);
    store.sh("printf kept >a; setfattr -n user.a a; : >other; mkdir d; : >d/old").succeeds();
    store.sh(script).succeeds();
    store.remount();
    store
}

fn refuses(store: &TestStore, scripts: &[&str]) {
    for script in scripts {
        store.sh(script).fails().says("Operation not permitted");
    }
}

#[test]
fn an_immutable_file_refuses_every_change_until_the_flag_is_lifted() {
    need(NEEDS).run(|| {
        let store = flagged("chattr +i a");
        refuses(&store, &CHANGES);
        refuses(&store, &[": >>a", "touch a"]);
        assert_eq!(store.sh("cat a").succeeds().stdout, "kept");
        store.sh("lsattr -l a").succeeds().says("Immutable");
        store.sh("chattr -i a; rm a").succeeds();
    });
}

#[test]
fn an_append_only_file_takes_appends_and_nothing_else() {
    need(NEEDS).run(|| {
        let store = flagged("chattr +a a");
        refuses(&store, &CHANGES);
        assert_eq!(store.sh("printf ' on' >>a; cat a").succeeds().stdout, "kept on");
    });
}

#[test]
fn an_immutable_folder_keeps_its_names_and_an_append_only_one_only_gains() {
    need(NEEDS).run(|| {
        let removals = ["rm d/old", "mv d/old b", "mv d/old d/b", "mv other d/old", "mv d e"];
        let store = flagged("chattr +i d");
        refuses(&store, &removals);
        refuses(
            &store,
            &[
                ": >d/new",
                "mkdir d/new",
                "ln -s a d/new",
                "ln a d/new",
                "mv a d/new",
                "mkfifo d/new",
            ],
        );
        store.sh("printf changed >d/old; chattr -i +a d; : >d/new; mv a d/moved").succeeds();
        refuses(&store, &removals);
    });
}

#[test]
fn a_file_that_turns_immutable_refuses_writes_through_an_older_descriptor() {
    need(NEEDS).run(|| {
        let store = flagged("true");
        refuses(&store, &["exec 3>>a; chattr +i a; cat a other >b; cat b >&3"]);
        assert_eq!(store.sh("cat a").succeeds().stdout, "kept");
    });
}

#[test]
fn an_owner_who_is_not_root_cannot_set_or_lift_the_flags() {
    need(NEEDS).run(|| {
        let store = flagged("chown nobody a other; chattr +i a");
        let nobody = User::named("nobody");
        for script in ["chattr -i a", "chattr +i other", "chattr +a other"] {
            nobody.runs(&mut store.sh(script)).fails().says("Operation not permitted");
        }
    });
}
