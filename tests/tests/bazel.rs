//! Bazel's disk cache on keelfs. Bazel and its Java runtime are too heavy to ask of every machine,
//! so this runs only by name: `cargo test -p keelfs-tests --test bazel`.

use std::fs;
use std::process::Command;

use keelfs_tests::{Need, Run, TestStore, c_project, fingerprint, need, scratch};

/// One action for each C file. Plain genrules need nothing from the network.
const BUILD: &str = r#"
[genrule(
    name = source.replace("/", "_"),
    srcs = glob(["crypto/**", "include/**", "pregenerated/**/*.h", "third_party/**"]),
    outs = [source.replace("/", "_") + ".o"],
    cmd = "cc -Iinclude -Ipregenerated -c %s -o $@" % source,
) for source in glob(["crypto/**/*.c"])]
"#;

#[test]
fn bazel_keeps_its_hits_across_a_kill() {
    need(&[Need::Tool("bazel"), Need::Tool("cc")]).within(900).run(|| {
        let project = c_project();
        fs::write(project.root.join("WORKSPACE"), "").unwrap();
        fs::write(project.root.join("BUILD"), BUILD).unwrap();
        let mut store = TestStore::mounted(&["--cache", "256M"]);
        let cache = store.at("bazel");
        let build = |output_base: &str| {
            let mut bazel = Command::new("bazel");
            bazel.current_dir(&project.root).args(["--batch", "--nohome_rc"]);
            bazel.arg("--output_user_root").arg(scratch().join("bazel"));
            bazel.arg("--output_base").arg(scratch().join(output_base));
            bazel.args(["build", "//:all", "--spawn_strategy=local", "--disk_cache"]).arg(&cache);
            (bazel.succeeds(), fingerprint(project.root.join("bazel-bin")))
        };
        let (first, built) = build("first");
        first.says(&format!("{} local", project.sources));
        store.barrier();
        store.crash();
        let (second, fetched) = build("second");
        let hits = ["disk", "remote"].map(|kind| format!("{} {kind} cache hit", project.sources));
        assert!(hits.iter().any(|words| second.stderr.contains(words)), "{second}");
        assert_eq!((fetched.len(), fetched), (project.sources, built));
    });
}
