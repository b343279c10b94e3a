//! Real cache clients under eviction and across `kill -9` of the daemon, set up as docs/caches.md says.

use std::path::Path;
use std::process::Command;
use std::thread;

use keelfs_tests::{
    MIB, Need, Peer, Run, TestStore, User, c_project, fingerprint, folder, names, need, noise,
    python, sh,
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

/// Writes a wheel of 40 modules of 8 KiB for each package from `p0` up to `p{argv[1]}`.
const MAKE_WHEELS: &str = "import random, sys, zipfile
for number in range(int(sys.argv[1])):
    name, info = f'p{number}', f'p{number}-1.dist-info'
    files = {f'{name}/m{it}.py': '#' + random.randbytes(4096).hex() for it in range(40)}
    files[f'{info}/METADATA'] = f'Metadata-Version: 2.1\\nName: {name}\\nVersion: 1\\n'
    files[f'{info}/WHEEL'] = 'Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n'
    files[f'{info}/RECORD'] = ''.join(f'{path},,\\n' for path in [*files, f'{info}/RECORD'])
    with zipfile.ZipFile(f'{name}-1-py3-none-any.whl', 'w') as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)";

/// Serves a folder on the sandbox's loopback.
fn serve(folder: &Path, handler: &str) -> Peer {
    let script = format!(
        "import http.server, hashlib, json, os
class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(*_): pass
{handler}
server = http.server.ThreadingHTTPServer(('127.0.0.1', 8000), Handler)
print('ready')
server.serve_forever()"
    );
    let mut server = Peer::start(python(&script).current_dir(folder));
    server.says("ready");
    server
}

#[test]
fn uv_installs_every_module_of_a_package_while_its_cache_evicts() {
    need(&[Need::Tool("uv")]).run(|| {
        let (store, wheels) =
            (TestStore::mounted(&["--cache", "3M", "--entry-depth", "2"]), folder("wheels"));
        python(MAKE_WHEELS).arg("12").current_dir(&wheels).succeeds();
        let _server = serve(&wheels, "");
        // Twelve packages take more than the cache. Going back meets entries of every age.
        for number in (0..12).chain((0..12).rev()).chain(0..12) {
            let (mut uv, target) = (Command::new("uv"), folder("site"));
            uv.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", &target);
            uv.args([
                "pip",
                "install",
                "--no-config",
                "--no-index",
                "--link-mode=copy",
                "--python",
            ]);
            uv.arg(python("").get_program()).args(["--find-links", "http://127.0.0.1:8000/"]);
            uv.arg(format!("p{number}"))
                .arg("--target")
                .arg(&target)
                .env("UV_CACHE_DIR", &store.mountpoint)
                .succeeds();
            assert_eq!(names(target.join(format!("p{number}"))).len(), 40);
        }
        // Whether uv notices a torn package depends on which of its files are left.
        store.on_mount(&["vacuum"]).succeeds();
        let count = "for it in archive-v*/*/; do find $it -type f | wc -l; done | sort -u";
        assert_eq!(store.sh(count).succeeds().stdout, "43\n");
        assert!(store.metric("evictions_total") > 200.0);
    });
}

/// As much of the Hub as a download asks of it. Each folder is a model.
const HUB: &str = "    def answer(self, has_body):
        parts = self.path.split('?')[0].strip('/').split('/')
        if parts[0] == 'api':
            names = os.listdir(parts[3])
            files = [{'type': 'file', 'path': it, 'oid': '0' * 40, 'size': 1} for it in names]
            model = {'id': parts[3], 'sha': 'a' * 40, 'siblings': [{'rfilename': it} for it in names]}
            body = json.dumps(files if 'tree' in parts else model).encode()
        else:
            body = open(f'{parts[1]}/{parts[4]}', 'rb').read()
        self.send_response(200)
        for header in [('Content-Length', len(body)), ('X-Repo-Commit', 'a' * 40), ('ETag', hashlib.sha1(body).hexdigest())]:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body if has_body else b'')
    def do_GET(self): self.answer(True)
    def do_HEAD(self): self.answer(False)";

#[test]
fn a_hugging_face_model_is_whole_or_absent_while_its_cache_evicts() {
    need(&[Need::Python("huggingface_hub")]).run(|| {
        let (store, hub) = (TestStore::mounted(&["--cache", "4M", "--entry-depth", "1"]), folder("hub"));
        for (model, shard) in (0..8).flat_map(|model| (0..6).map(move |shard| (model, shard))) {
            std::fs::create_dir_all(hub.join(format!("m{model}"))).unwrap();
            std::fs::write(hub.join(format!("m{model}/shard{shard}")), noise(model * 10 + shard, 150_000)).unwrap();
        }
        let _server = serve(&hub, HUB);
        let script = "import filecmp, huggingface_hub as hub, os, sys
def check(model, **how):
    folder = hub.snapshot_download(f'org/m{model}', **how)
    assert len(filecmp.cmpfiles(folder, f'm{model}', os.listdir(f'm{model}'), shallow=False)[0]) == 6
misses = 0
for model in [*range(8), *range(8)]:
    check(model)
    for other in range(8):
        try:
            check(other, local_files_only=True)
        except hub.errors.LocalEntryNotFoundError:
            misses += 1
print(misses > 50)";
        let mut client = python(script);
        client.env_clear().env("HOME", folder("home")).env("HF_HUB_CACHE", &store.mountpoint);
        client.env("HF_ENDPOINT", "http://127.0.0.1:8000").env("HF_HUB_DISABLE_TELEMETRY", "1");
        assert_eq!(client.current_dir(&hub).succeeds().stdout, "True\n");
        assert!(store.metric("evictions_total") > 40.0);
    });
}
