//! A file shrinks through one node, and is read through another, for which the kernel has the old size.

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use keelfs_tests::actor::{Call, Data, Reply, Way};
use keelfs_tests::{MIB, need, noise};
use libc::{O_RDONLY, O_RDWR};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::arena::{Arena, CLOSE, Kind, REWRITE};

const SHRUNK: Data = Data { seed: 1, skip: 0, length: 4098 };
const ADDED: Data = Data { seed: 1, skip: SHRUNK.length, length: 67 };

#[test]
fn a_reader_gets_nothing_past_the_end_of_a_file_that_another_descriptor_has_cut() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let mut reader = arena.stage.actor();
        for round in 0..100 {
            arena.put("f", noise(round, 5000));
            reader.does(&Call::open(0, "f", O_RDONLY));
            let writer = File::options().write(true).open(arena.at("f")).unwrap();
            writer.set_len(3 << 20).unwrap();
            writer.set_len(4500).unwrap();
            reader.does(&Call::Map { slot: 0, into: 1, length: 4500 });
            reader.does(&Call::Load { slot: 1 });
            let read =
                reader.does(&Call::Read { slot: 0, way: Way::Pread, offset: 0, length: 9000 });
            assert!(
                read == Reply::Bytes(noise(round, 5000)[..4500].to_vec()),
                "{read} in round {round}"
            );
            reader.does(&Call::Close { slot: 1 });
            reader.does(&CLOSE);
        }
    });
}

#[test]
fn a_writer_gets_nothing_past_the_end_after_it_extends_a_file_that_was_rewritten_shorter() {
    extend_and_read_after(200, |arena, name| arena.put(name, SHRUNK.bytes()));
}

#[test]
fn a_writer_gets_nothing_past_the_end_when_its_own_write_takes_it_to_the_shorter_version() {
    extend_and_read_after(48, |arena, name| {
        let reader = File::open(arena.at(name)).unwrap();
        arena.put(name, SHRUNK.bytes());
        reader
    });
}

#[test]
fn a_writer_gets_nothing_past_the_end_after_it_extends_a_draft_that_it_shares() {
    extend_and_read_after(48, |arena, name| arena.writer(name, REWRITE, SHRUNK));
}

/// An `O_RDWR` descriptor of a file that was `old` bytes long, and has been rewritten as `new`.
fn following(arena: &Arena, name: &str, old: usize, new: &[u8]) -> File {
    arena.put(name, noise(0, old));
    let writer = File::options().read(true).write(true).open(arena.at(name)).unwrap();
    arena.put(name, new);
    writer
}

fn read_at_most(file: &File, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let len = file.read_at(&mut bytes, 0).unwrap();
    bytes[..len].to_vec()
}

#[test]
fn a_writer_gets_nothing_past_the_end_after_the_kernel_has_evicted_what_it_read_ahead() {
    need(&[]).run(|| {
        let (arena, whole) = (Arena::new(Kind::WholeFiles), noise(1, 4118));
        for round in 0..40 {
            let writer = following(&arena, &format!("f{round}"), 200_000, &whole[..4098]);
            writer.write_all_at(&whole[4098..4108], 4098).unwrap();
            assert_eq!(read_at_most(&writer, 10), whole[..10]);
            posix_fadvise(&writer, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
            writer.write_all_at(&whole[4108..], 4108).unwrap();
            let read = read_at_most(&writer, 100_000);
            assert!(read == whole, "{} bytes in round {round}", read.len());
        }
    });
}

#[test]
fn a_writer_gets_nothing_past_the_end_after_a_write_while_the_kernel_reads_ahead() {
    need(&[]).run(|| {
        let (arena, new) = (Arena::new(Kind::WholeFiles), noise(1, 100_000));
        for round in 0..120 {
            // The old end lies far past the new one, or in the same page.
            let old = [MIB, new.len() + 900][round % 2];
            let writer = following(&arena, &format!("f{round}"), old, &new);
            (0..5).for_each(|page| writer.read_exact_at(&mut [0; 4096], page * 4096).unwrap());
            writer.write_all_at(&new[..1], 0).unwrap();
            let read = read_at_most(&writer, old - 1);
            assert!(read == new, "{} bytes in round {round}", read.len());
        }
    });
}

#[test]
fn a_read_that_starts_past_the_new_end_gets_nothing_however_the_kernel_splits_it() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        for round in 0..100 {
            // A request is of 1 MiB at most, so this leaves one page for a second.
            let writer = following(&arena, "f", 2 * MIB, b"new");
            assert_eq!(writer.read_at(&mut vec![0; MIB], 10_000).unwrap(), 0, "round {round}");
        }
    });
}

#[test]
fn appends_after_a_shorter_rewrite_end_where_the_file_does() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        for round in 0..36 {
            let (name, old) = (format!("f{round}"), [100_000, 3000][round % 2]);
            arena.put(&name, noise(0, old));
            let mut log = File::options().read(true).append(true).open(arena.at(&name)).unwrap();
            let line = [5, 300, 6000][round / 2 % 3];
            let whole = noise(1, 4 + 8 * line);
            arena.put(&name, &whole[..4]);
            whole[4..].chunks(line).for_each(|line| log.write_all(line).unwrap());
            if round / 6 % 2 == 0 {
                assert_eq!(
                    log.seek(SeekFrom::End(0)).unwrap(),
                    whole.len() as u64,
                    "round {round}"
                );
            }
            let read = read_at_most(&log, old.max(whole.len()));
            assert!(read == whole, "{} bytes in round {round}", read.len());
        }
    });
}

/// One descriptor stays open while its file grows and shrinks again and again. What `shrink` returns
/// is kept until the file has been read.
fn extend_and_read_after<T>(rounds: usize, shrink: impl Fn(&Arena, &str) -> T) {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let mut writer = arena.stage.actor();
        let whole = Data::new(1, SHRUNK.length + ADDED.length).bytes();
        for round in 0..rounds {
            // The old size reaches one page past the new end, or many.
            let (name, old_size) = (format!("f{}", round / 4), [9000, 200_000][round / 8 % 2]);
            if round % 4 == 0 {
                arena.put(&name, "new");
                writer.does(&Call::open(0, &name, O_RDWR));
            }
            writer.does(&Call::Pwrite { slot: 0, offset: 0, data: Data::new(0, old_size) });
            writer.does(&Call::Fsync { slot: 0 });
            let _kept = shrink(&arena, &name);
            writer.does(&Call::Pwrite { slot: 0, offset: SHRUNK.length, data: ADDED });
            let way = [Way::Pread, Way::Sendfile][round % 2];
            let mut read =
                |offset, length| writer.does(&Call::Read { slot: 0, way, offset, length });
            if round % 3 == 0 {
                let past_the_end = read(old_size - 800, 500);
                assert!(
                    past_the_end == Reply::Bytes(Vec::new()),
                    "{past_the_end} in round {round}"
                );
            }
            // A read that passed the old size would have the kernel ask for the new one.
            let all = read(0, old_size - 1);
            assert!(all == Reply::Bytes(whole.clone()), "{all} in round {round}");
            if round % 4 == 3 {
                writer.does(&CLOSE);
            }
        }
    });
}
