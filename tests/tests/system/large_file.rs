//! A file far larger than the daemon's memory.

use std::fs::{self, File};
use std::io::{self, Read, Write};

use keelfs_tests::{MIB, TestStore, close, need, noise};

#[test]
fn a_file_of_4_gib_passes_through_a_daemon_of_under_256_mib() {
    need(&[]).within(600).run(|| {
        let mut chunk = noise(1, MIB);
        // Every 4 KiB block differs from all the others, so a misplaced one is noticed.
        let stamp = |chunk: &mut [u8], number: u32| {
            for block in chunk.chunks_mut(4096) {
                block[..4].copy_from_slice(&number.to_le_bytes());
            }
        };
        let peak_mib = |store: &TestStore| -> u64 {
            let status = fs::read_to_string(format!("/proc/{}/status", store.pid())).unwrap();
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
            line.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024
        };
        let mut store = TestStore::mounted(&[]);
        let mut file = File::create(store.at("large")).unwrap();
        for number in 0..4096 {
            stamp(&mut chunk, number);
            file.write_all(&chunk).unwrap();
        }
        close(file).unwrap();
        let writing = peak_mib(&store);
        store.crash();

        let mut file = File::open(store.at("large")).unwrap();
        let mut found = vec![0; MIB];
        for number in 0..4096 {
            stamp(&mut chunk, number);
            file.read_exact(&mut found).unwrap();
            assert!(found == chunk, "MiB {number} differs");
        }
        assert_eq!(io::copy(&mut file, &mut io::sink()).unwrap(), 0);
        let reading = peak_mib(&store);
        println!("peak memory: {writing} MiB writing, {reading} MiB verifying and reading");
        assert!(writing.max(reading) < 256);
    });
}
