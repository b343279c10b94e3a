//! Ordinary tools do real work in a mount, and it checks out again after `kill -9` of the daemon.

use std::fs::File;
use std::process::Command;

use keelfs_tests::{Need, Peer, Run, TestStore, need, sh};
use nix::sys::signal::Signal;

const TREE: &str = "/usr/include";

#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Default,
    /// With compression, and a local size that is a tenth of the data.
    MostlyCold,
}

impl Setting {
    fn mount(self) -> TestStore {
        if self == Self::Default { TestStore::mounted(&[]) } else { TestStore::mostly_cold() }
    }

    fn cool(self, store: &TestStore) {
        if self == Self::MostlyCold {
            store.push_out();
        }
    }

    fn crash(self, store: &mut TestStore) {
        store.crash();
        self.cool(store);
    }
}

macro_rules! in_each_setting {
    ($($test:ident,)*) => {$(
        mod $test {
            #[test]
            fn by_default() {
                super::$test(super::Setting::Default);
            }

            #[test]
            fn mostly_cold() {
                super::$test(super::Setting::MostlyCold);
            }
        }
    )*};
}

in_each_setting! {
    cp_copies_a_tree,
    tar_unpacks_a_tree,
    rsync_copies_a_tree,
    git_clones_commits_and_collects,
    cargo_builds_a_program_that_runs_from_the_mount,
    sqlite_keeps_every_commit_with_a_rollback_journal,
    sqlite_keeps_every_commit_in_wal_mode,
}

/// Every entry's kind, mode, time in seconds and link target. Owners cannot be kept by a user.
fn listing(root: impl AsRef<std::path::Path>) -> String {
    let script = r"find . -printf '%p %y %m %Ts %l\n' | sort";
    sh(script).current_dir(root).succeeds().stdout
}

/// `script` copies `$1` to `include` in the mount.
fn a_copied_tree_survives(setting: Setting, tool: &'static str, script: &str) {
    need(&[Need::Path(TREE), Need::Tool(tool)]).run(|| {
        let mut store = setting.mount();
        store.sh(script).arg(TREE).succeeds();
        // The times of folders and links are set after the last close.
        File::open(&store.mountpoint).unwrap().sync_all().unwrap();
        setting.crash(&mut store);
        store.sh(r#"diff -r --no-dereference "$1" include"#).arg(TREE).succeeds();
        let (copy, original) = (listing(store.at("include")), listing(TREE));
        for (copy, original) in copy.lines().zip(original.lines()) {
            assert_eq!(copy, original);
        }
    });
}

fn cp_copies_a_tree(setting: Setting) {
    a_copied_tree_survives(setting, "cp", r#"cp -a --no-preserve=ownership "$1" include"#);
}

fn tar_unpacks_a_tree(setting: Setting) {
    let script = r#"tar -C "$1/.." -cf tree.tar include; tar --no-same-owner -xpf tree.tar"#;
    a_copied_tree_survives(setting, "tar", script);
}

fn rsync_copies_a_tree(setting: Setting) {
    a_copied_tree_survives(setting, "rsync", r#"rsync -a --no-owner --no-group "$1" ."#);
}

fn git_clones_commits_and_collects(setting: Setting) {
    need(&[Need::Tool("git"), Need::Path("/usr/include/linux")]).run(|| {
        let git = |mut script: Command| {
            script.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
            for role in ["AUTHOR", "COMMITTER"] {
                script.env(format!("GIT_{role}_NAME"), "test");
                script.env(format!("GIT_{role}_EMAIL"), "test@example.invalid");
            }
            script.succeeds().stdout
        };
        git(sh("cp -rL /usr/include/linux origin; cd origin
                git init -q; git add .; git commit -qm first"));
        let mut store = setting.mount();
        let head = git(store.sh("git clone -q --no-local ../origin work; cd work
            for round in 1 2 3; do
                for file in a*.h; do echo \"/* $round */\" >> \"$file\"; done
                git commit -qam \"round $round\"
            done
            git gc -q --prune=now; git fsck --strict; git rev-parse HEAD; sync ."));
        setting.crash(&mut store);
        let after = "cd work; git fsck --strict --full; git status --porcelain; git rev-parse HEAD";
        assert_eq!(git(store.sh(after)), head);
    });
}

fn cargo_builds_a_program_that_runs_from_the_mount(setting: Setting) {
    need(&[Need::Tool("cargo")]).run(|| {
        let mut store = setting.mount();
        let build = "cd hello; cargo build --offline --target-dir target; sync .";
        store.sh("cargo new -q --vcs none hello").succeeds();
        store.sh(build).succeeds().says("Compiling hello");
        let hello = store.at("hello/target/debug/hello");
        assert_eq!(Command::new(&hello).succeeds().stdout, "Hello, world!\n");
        setting.crash(&mut store);
        assert_eq!(Command::new(&hello).succeeds().stdout, "Hello, world!\n");
        let again = store.sh(build).succeeds();
        assert!(!again.stderr.contains("Compiling"), "times changed in the crash: {again}");
    });
}

/// Crashes under a stream of transactions, each of which SQLite reports once it has committed it.
fn sqlite_keeps_every_commit(setting: Setting, journal_mode: &str) {
    need(&[Need::Tool("sqlite3")]).within(600).run(|| {
        let mut store = setting.mount();
        let query = |store: &TestStore, sql: &str| {
            Command::new("sqlite3").arg(store.at("db")).arg(sql).succeeds().stdout
        };
        let create = format!("pragma journal_mode = {journal_mode}; create table t(batch, bytes)");
        assert_eq!(query(&store, &create).trim(), journal_mode);
        let transaction = "begin;
            insert into t select (select count(*) / 10 from t), randomblob(3000)
                from generate_series(1, 10);
            update t set bytes = randomblob(3000) where rowid % 97 = 0;
            commit; select count(*) from t;";
        for commits in [7, 110, 20] {
            let script = r#"yes "$1" | stdbuf -oL sqlite3 -bail -cmd "$2" db 2> /dev/null"#;
            let mut writer =
                Peer::start(store.sh(script).args([transaction, "pragma synchronous = full"]));
            let mut committed = String::new();
            for _ in 0..commits {
                committed = writer.line().expect("SQLite stopped");
            }
            store.kill();
            while let Some(line) = writer.line() {
                committed = line;
            }
            writer.stop_with(Signal::SIGKILL);
            store.mount();
            setting.cool(&store);
            assert_eq!(query(&store, "pragma integrity_check"), "ok\n");
            let rows: u64 = query(&store, "select count(*) from t").trim().parse().unwrap();
            let committed: u64 = committed.parse().unwrap();
            assert!(rows == committed || rows == committed + 10, "{rows} after {committed}");
        }
    });
}

fn sqlite_keeps_every_commit_with_a_rollback_journal(setting: Setting) {
    sqlite_keeps_every_commit(setting, "delete");
}

fn sqlite_keeps_every_commit_in_wal_mode(setting: Setting) {
    sqlite_keeps_every_commit(setting, "wal");
}
