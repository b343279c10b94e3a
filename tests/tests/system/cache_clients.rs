//! Real cache clients keep their hits across `kill -9` of the daemon, set up as docs/caches.md says.

use std::path::Path;
use std::thread;

use keelfs_tests::{
    MIB, Need, Run, TestStore, User, c_project, fingerprint, need, noise, python, sh,
};

/// Compiles each C file of the project at `$2` through the wrapper `$1`, into the folder `$3`.
const BUILD: &str = r#"cd "$2"; mkdir "$3"
    while read -r source; do
        "$1" cc -Iinclude -Ipregenerated -c "$source" -o "$3/$(echo "$source" | tr / _).o"
    done < sources"#;

#[test]
fn ccache_is_shared_by_two_users_while_eviction_runs() {
    need(&[Need::Root, Need::Tool("ccache"), Need::Tool("cc")]).run(|| {
        let project = c_project();
        let mut store = TestStore::mounted(&["--cache", "64M", "--allow-other"]);
        store.sh("mkdir -m 777 ccache").succeeds();
        let users = ["nobody", "daemon"].map(User::named);
        let cache = store.at("ccache");
        // Returns the hits, by ccache's own log.
        let build = |user: &User, output: &str| {
            let output = user.home.join(output);
            let log = output.with_extension("log");
            let mut build = sh(BUILD);
            build.arg("ccache").arg(&project.root).arg(&output).env("CCACHE_STATSLOG", &log);
            build.env("CCACHE_DIR", &cache).env("CCACHE_UMASK", "000").env("CCACHE_MAXSIZE", "0");
            user.runs(&mut build).succeeds();
            std::fs::read_to_string(log).unwrap().matches("_cache_hit").count()
        };
        let churn = |store: &TestStore, numbers: std::ops::Range<u64>| {
            numbers.for_each(|number| store.put(&format!("filler{number}"), noise(number, MIB)));
        };

        churn(&store, 0..64);
        thread::scope(|scope| {
            for user in &users {
                scope.spawn(|| build(user, "first"));
            }
            churn(&store, 64..96);
        });
        store.lacks("filler20");
        store.barrier();
        store.crash();
        for user in &users {
            assert_eq!(build(user, "second"), project.sources);
            assert_eq!(fingerprint(user.home.join("second")), fingerprint(user.home.join("first")));
        }
    });
}

#[test]
fn sccache_keeps_its_hits() {
    need(&[Need::Tool("sccache"), Need::Tool("cc")]).run(|| {
        let project = c_project();
        let mut store = TestStore::mounted(&["--cache", "64M"]);
        let cache = store.at("sccache");
        // The server listens on the sandbox's own loopback.
        let build = |output: &Path| {
            let script = format!(
                "sccache --start-server > /dev/null; {BUILD}
                sccache --show-stats --stats-format json; sccache --stop-server > /dev/null"
            );
            let mut build = sh(&script);
            build.arg("sccache").arg(&project.root).arg(output);
            build.env("SCCACHE_DIR", &cache).env("SCCACHE_CACHE_SIZE", "1T");
            let report = build.env("SCCACHE_CONF", "no-such.toml").succeeds().json();
            assert_eq!(report["stats"]["cache_write_errors"], 0);
            report["stats"]["cache_hits"]["counts"]["C/C++"].as_u64().unwrap_or(0)
        };
        let [first, second] = ["first", "second"].map(|name| keelfs_tests::scratch().join(name));
        assert_eq!(build(&first), 0);
        store.barrier();
        store.crash();
        assert_eq!(build(&second), project.sources as u64);
        assert_eq!(fingerprint(second), fingerprint(first));
    });
}

#[test]
fn diskcache_keeps_every_entry_that_it_had_stored() {
    need(&[Need::Python("diskcache")]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.on_mount(&["bucket", "create"]).args(["python", "--size", "1G"]).succeeds();
        // Small values live in its SQLite index and large ones in files of their own.
        let prelude = "import diskcache, multiprocessing, random, sys
def value(key):
    return random.Random(key).randbytes([100, 200_000][key % 2])
def cache():
    return diskcache.Cache(sys.argv[1], sqlite_synchronous=2)
";
        let fill = "def fill(first):
    with cache() as entries:
        for key in range(first, first + 100):
            entries[key] = value(key)
cache().close()
with multiprocessing.get_context('fork').Pool(2) as pool:
    pool.map(fill, [0, 100])";
        let count = "with cache() as entries:
    print(sum(entries.get(key) == value(key) for key in range(200)), entries.check())";
        python(&[prelude, fill].concat()).arg(store.at("python")).succeeds();
        store.crash();
        let found = python(&[prelude, count].concat()).arg(store.at("python")).succeeds();
        assert_eq!(found.stdout, "200 []\n");
    });
}
