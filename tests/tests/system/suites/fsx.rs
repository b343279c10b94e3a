//! fsx 0.3.2, with every operation on: `cargo install fsx --version 0.3.2`.

use std::fs;
use std::process::Command;

use keelfs_tests::{Need, Run, TestStore, folder, need};

use super::setting;

const OPERATIONS_FOR_A_SEED: u64 = 4200;

/// The greatest file and the greatest operation. The first stays in packs, the second crosses to a data file of its
/// own and back, and the last spans several blobs.
const SHAPES: [(u32, u32); 4] =
    [(40_000, 9000), (1 << 20, 65_536), (200_000, 20_000), (10 << 20, 200_000)];

const WEIGHTS: &str = "
[weights]
read = 12
write = 12
mapread = 8
mapwrite = 8
truncate = 3
copy_file_range = 3
punch_hole = 3
posix_fallocate = 2
posix_fadvise = 2
sendfile = 2
close_open = 2
invalidate = 1
fsync = 1
fdatasync = 1
";

/// `KEELFS_FSX_OPERATIONS` is for each mode. The three together do over 50,000 by default.
fn reads_back_what_it_wrote(durability: &'static str, first_seed: u64) {
    let seeds = setting("KEELFS_FSX_OPERATIONS", 16_800).div_ceil(OPERATIONS_FOR_A_SEED);
    need(&[Need::Tool("fsx")]).within(150 * seeds).run(|| {
        let mut store = TestStore::mounted(&["--durability", durability]);
        let (file, artifacts) = (store.at("file"), folder("artifacts"));
        for (seed, (length, operation)) in
            (first_seed..first_seed + seeds).zip(SHAPES.iter().cycle())
        {
            // Without msync, mapped pages reach the daemon whenever the kernel likes.
            let no_msync = seed % 3 != 0;
            // fsx takes the EINVAL of an empty fallocate for a failure, so no size is 0.
            let settings = format!(
                "flen = {length}\nnomsyncafterwrite = {no_msync}\n[opsize]\nmin = 1\nmax = {operation}\n"
            );
            println!("seed {seed}: {settings:?}");
            fs::write("fsx.toml", settings + WEIGHTS).unwrap();
            let mut fsx = Command::new("fsx");
            fsx.args([
                "-f",
                "fsx.toml",
                "-N",
                &OPERATIONS_FOR_A_SEED.to_string(),
                "-S",
                &seed.to_string(),
                "-P",
            ]);
            fsx.arg(&artifacts).arg(&file).succeeds().says("A-OK");

            // fsx reads mostly from the kernel's pages. This shows that the store has the same bytes.
            let seen = fs::read(&file).unwrap();
            store.remount();
            assert!(
                fs::read(&file).unwrap() == seen,
                "the file of seed {seed} changed across a remount"
            );
        }
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn fsx_reads_back_what_it_wrote_under_sync() {
    reads_back_what_it_wrote("sync", 1_000_000);
}

#[test]
fn fsx_reads_back_what_it_wrote_under_close() {
    reads_back_what_it_wrote("close", 2_000_000);
}

#[test]
fn fsx_reads_back_what_it_wrote_under_async() {
    reads_back_what_it_wrote("async", 3_000_000);
}

#[test]
fn fsx_reads_back_what_it_wrote_in_a_file_of_ten_times_the_local_size_with_compression() {
    let operations = setting("KEELFS_FSX_OPERATIONS", 4200);
    need(&[Need::Tool("fsx")]).within(operations / 10).run(|| {
        let mut store = TestStore::mostly_cold();
        let settings =
            "flen = 400000000\nnomsyncafterwrite = true\n[opsize]\nmin = 1\nmax = 1000000\n";
        // Truncations would keep the file small.
        fs::write(
            "fsx.toml",
            settings.to_owned() + &WEIGHTS.replace("truncate = 3", "truncate = 0"),
        )
        .unwrap();
        let mut fsx = Command::new("fsx");
        fsx.args(["-f", "fsx.toml", "-N", &operations.to_string(), "-S", "1", "-P"]);
        fsx.arg(folder("artifacts")).arg(store.at("file")).succeeds().says("A-OK");
        let seen = store.sh("cksum file").succeeds().stdout;
        assert!(store.figure("live_bytes") + store.figure("saved_bytes") > 160 << 20);
        assert!(store.metric("fetched_bytes_total") > 0.0);
        store.remount();
        assert_eq!(store.sh("cksum file").succeeds().stdout, seen);
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}
