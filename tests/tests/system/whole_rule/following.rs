//! A write keeps a page locked while the kernel is to drop the version that its descriptor leaves.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::thread;

use keelfs_tests::{MIB, Mapping, need, noise};

use super::arena::{Arena, Kind};

const SIZE: usize = 8 * MIB;
const ROUNDS: usize = 6;

/// An `O_RDWR` descriptor of a file that has been rewritten, and the reader that keeps it on the old version.
fn held_back(arena: &Arena, name: &str) -> (File, File) {
    arena.put(name, noise(1, SIZE));
    let writer = File::options().read(true).write(true).open(arena.at(name)).unwrap();
    let reader = File::open(arena.at(name)).unwrap();
    arena.put(name, noise(2, SIZE));
    // The first page stays out of the kernel's cache, so a write to a part of it keeps it locked.
    writer.read_exact_at(&mut vec![0; SIZE - MIB], MIB as u64).unwrap();
    (writer, reader)
}

/// Writes a byte at the start, and at once reads the end.
fn write_and_read(writer: &File) -> Vec<u8> {
    let mut end = vec![0; 100];
    writer.write_all_at(b"x", 0).unwrap();
    writer.read_exact_at(&mut end, SIZE as u64 - 100).unwrap();
    end
}

#[test]
fn a_writer_reads_the_new_version_after_a_write_that_comes_as_the_last_reader_closes() {
    need(&[]).run(|| {
        let (arena, new) = (Arena::new(Kind::WholeFiles), noise(2, SIZE));
        for round in 0..ROUNDS {
            let (writer, reader) = held_back(&arena, &format!("f{round}"));
            drop(reader);
            assert!(new.ends_with(&write_and_read(&writer)), "round {round}");
        }
    });
}

#[test]
fn a_write_waits_for_as_long_as_the_kernel_writes_a_mapping_back() {
    need(&[]).run(|| {
        let (arena, new) = (Arena::new(Kind::WholeFiles), noise(2, SIZE));
        for round in 0..ROUNDS {
            let (writer, _reader) = held_back(&arena, &format!("f{round}"));
            let mut mapping = Mapping::new(&writer);
            (0..SIZE - MIB / 16).step_by(4096).for_each(|offset| mapping.write(offset, b"y"));
            assert!(new.ends_with(&write_and_read(&writer)), "round {round}");
        }
    });
}

#[test]
fn an_open_during_the_long_write_that_moves_a_descriptor_on_gets_all_of_the_new_version() {
    need(&[]).run(|| {
        let (arena, new, added) = (Arena::new(Kind::WholeFiles), noise(2, 8192), vec![1; 64 * MIB]);
        for name in ["a", "b", "c"] {
            arena.put(name, "old");
            let writer = File::options().read(true).write(true).open(arena.at(name)).unwrap();
            let _reader = File::open(arena.at(name)).unwrap();
            arena.put(name, &new);
            thread::scope(|scope| {
                let write = scope.spawn(|| writer.write_all_at(&added, 8192).unwrap());
                while !write.is_finished() {
                    let mut start = [0; 8192];
                    let len = File::open(arena.at(name)).unwrap().read_at(&mut start, 0).unwrap();
                    assert!(start[..len] == new, "{len} bytes of {name}");
                }
            });
        }
    });
}

#[test]
fn writers_of_several_files_that_move_on_together_each_read_the_new_version() {
    need(&[]).run(|| {
        let (arena, new) = (Arena::new(Kind::WholeFiles), &noise(2, SIZE));
        for round in 0..ROUNDS {
            let files =
                ["a", "b", "c", "d", "e"].map(|name| held_back(&arena, &format!("{name}{round}")));
            let start = &Barrier::new(files.len());
            thread::scope(|scope| {
                for (writer, _) in &files {
                    scope.spawn(move || {
                        start.wait();
                        // Each further write takes the page again, which keeps a courier waiting.
                        for _ in 0..8 {
                            assert!(new.ends_with(&write_and_read(writer)), "round {round}");
                        }
                    });
                }
            });
        }
    });
}
