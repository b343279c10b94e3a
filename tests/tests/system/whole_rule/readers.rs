//! What readers get beside writers: one version, with the file's own number and locks.

use std::fs::{self, File};
use std::io::{Write, read_to_string};
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::{Duration, Instant};

use keelfs_tests::actor::{Actor, Call, Data, Lock, Reply, Way};
use keelfs_tests::{Mapping, Need, Run, TestStore, close, need, noise};
use libc::{ESTALE, O_APPEND, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};
use nix::sys::signal::Signal;

use super::arena::{Arena, CLOSE, FOLDER, Kind, REWRITE};
use super::race::{Company, Role, race};

#[test]
fn readers_of_alternating_small_and_large_versions_get_one_of_them() {
    let roles = [Role::Rewriter, Role::Reader, Role::Reader].map(|role| role(Company::Nobody));
    race(Kind::WholeFiles, &roles, |rng| if rng.bool() { 100 } else { 20_000 });
}

#[test]
fn a_reader_keeps_a_version_of_any_size_by_every_way_of_reading() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        for (length, next) in [(100, 20_000), (20_000, 100), (128, 129), (129, 128), (1, 4096)] {
            let open = |bytes: Vec<u8>| {
                let mut reader = arena.stage.actor();
                reader.does(&Call::open(0, "f", O_RDONLY));
                reader.does(&Call::Map { slot: 0, into: 1, length: bytes.len() });
                (reader, bytes)
            };
            let (old, new) = (noise(1, length), Data::new(2, next));
            arena.put("f", &old);
            let mut readers = vec![open(old.clone())];
            let mut writer = arena.writer("f", REWRITE, new);
            readers.push(open(old));
            assert_each_reads_its_own(&mut readers);
            writer.does(&CLOSE);
            readers.insert(0, open(new.bytes()));
            assert_each_reads_its_own(&mut readers);
            readers.into_iter().for_each(|(reader, _)| reader.exit());
        }
    });
}

/// Each has a descriptor in slot 0 and a mapping in slot 1. They take turns at every call, so that
/// any pages or size that they shared would show.
fn assert_each_reads_its_own(readers: &mut [(Actor, Vec<u8>)]) {
    let reads = [Way::Pread, Way::Sendfile, Way::Splice].map(|way| Call::Read {
        slot: 0,
        way,
        offset: 0,
        length: 30_000,
    });
    for call in reads.iter().chain(&[Call::Load { slot: 1 }, Call::Fstat { slot: 0 }]) {
        for (reader, bytes) in &mut *readers {
            let found = reader.does(call);
            let kept = match &found {
                Reply::Status { size, .. } => *size == bytes.len(),
                found => *found == Reply::Bytes(bytes.clone()),
            };
            assert!(kept, "{call:?} gave {found}, and not its own {} bytes", bytes.len());
        }
    }
}

#[test]
fn readers_do_not_see_half_of_a_read_write_rewrite() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        let data = Data::new(1, 5000);
        let mut writer = arena.writer("f", O_RDWR | O_TRUNC, data);
        arena.holds("f", "old");
        writer.does(&CLOSE);
        arena.holds("f", data.bytes());
    });
}

#[test]
fn two_read_write_rewriters_do_not_publish_a_mixture() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        let versions = [Data::new(1, 9000), Data::new(2, 5000)];
        let [mut first, mut second] =
            versions.map(|data| arena.writer("f", O_RDWR | O_TRUNC, data));
        let rest = Data { skip: 9000, length: 100, seed: 1 };
        first.does(&Call::Pwrite { slot: 0, offset: 9000, data: rest });
        second.does(&CLOSE);
        arena.holds("f", versions[1].bytes());
        first.does(&CLOSE);
        arena.holds("f", Data::new(1, 9100).bytes());
    });
}

#[test]
fn a_rewriters_flock_excludes_a_reader_of_the_old_version() {
    need(&[Need::Tool("flock")]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let script = "head -c 129 /dev/zero >f; exec 9>f; flock 9
            flock -n f echo both || echo excluded
            exec 9>&-; flock f echo free";
        assert_eq!(arena.sh(script).succeeds().stdout, "excluded\nfree\n");
    });
}

#[test]
fn st_ino_stays_when_a_file_is_rewritten_under_a_reader() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", noise(0, 5000));
        let number = fs::metadata(arena.at("f")).unwrap().ino();
        let mut readers = Vec::new();
        for seed in 1..4 {
            readers.push(File::open(arena.at("f")).unwrap());
            arena.put("f", noise(seed, 5000));
            assert_eq!(fs::metadata(arena.at("f")).unwrap().ino(), number);
            readers.iter().for_each(|reader| assert_eq!(reader.metadata().unwrap().ino(), number));
        }
    });
}

#[test]
fn open_never_gives_estale_when_a_rewriter_races_a_renamer() {
    let [writer, reader] = [Role::Rewriter, Role::Reader].map(|role| role(Company::Renamers));
    race(Kind::WholeFiles, &[writer, writer, reader, reader, Role::Renamer], |_| 5000);
}

#[test]
fn an_earlier_appender_follows_a_rewrite_and_an_earlier_reader_does_not() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "the old version\n");
        let mut appender = File::options().append(true).open(arena.at("f")).unwrap();
        let earlier = File::open(arena.at("f")).unwrap();
        arena.sh("echo new >f").succeeds();
        let later = File::open(arena.at("f")).unwrap();
        appender.write_all(b"more\n").unwrap();
        assert_eq!(read_to_string(earlier).unwrap(), "the old version\n");
        assert_eq!(read_to_string(later).unwrap(), "new\nmore\n");
        close(appender).unwrap();
        arena.holds("f", "new\nmore\n");
    });
}

#[test]
fn a_reader_sees_the_stores_of_a_live_mapping_at_once() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let mut bytes = noise(1, 9000);
        arena.put("f", &bytes);
        let mut readers = [(); 2].map(|()| arena.stage.actor());
        readers[0].does(&Call::open(0, "f", O_RDONLY));
        let mut mapping = Mapping::new(&arena.store.edit(&format!("{FOLDER}/f")));
        readers[1].does(&Call::open(0, "f", O_RDONLY));
        for reader in &mut readers {
            reader.does(&Call::Map { slot: 0, into: 1, length: 9000 });
        }
        for offset in [0, 4094, 8000] {
            mapping.write(offset, b"stored");
            bytes[offset..][..6].copy_from_slice(b"stored");
            let read = Call::Read { slot: 0, way: Way::Pread, offset: 0, length: 10_000 };
            for reader in &mut readers {
                assert!(reader.does(&Call::Load { slot: 1 }) == Reply::Bytes(bytes.clone()));
                assert!(reader.does(&read) == Reply::Bytes(bytes.clone()));
            }
            arena.holds("f", &bytes);
        }
    });
}

#[test]
fn a_reader_gets_the_whole_file_back_when_one_who_emptied_it_in_place_is_killed() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        for (name, access) in [("f", O_WRONLY), ("g", O_RDWR)] {
            let bytes = noise(1, 9000);
            arena.put(name, &bytes);
            let [mut reader, mut writer] = [(); 2].map(|()| arena.stage.actor());
            reader.does(&Call::open(0, name, O_RDONLY));
            reader.does(&Call::Map { slot: 0, into: 1, length: bytes.len() });
            writer.does(&Call::open(0, name, access));
            writer.does(&Call::Ftruncate { slot: 0, length: 0 });
            reader.does(&Call::Fstat { slot: 0 });
            writer.kill(Signal::SIGKILL);
            assert!(reader.does(&Call::Load { slot: 1 }) == Reply::Bytes(bytes.clone()));
            assert_each_reads_its_own(&mut [(reader, bytes)]);
        }
    });
}

#[test]
fn a_reader_does_not_see_a_write_that_was_refused() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        let data = Data::new(1, 20_000);
        // What a process opens beside its own `O_RDWR` rewrite shares the rewrite's pages.
        let mut first = arena.writer("f", O_RDWR | O_TRUNC, Data::new(2, 100));
        first.does(&Call::open(1, "f", O_RDWR));
        first.does(&Call::open(2, "f", O_RDONLY));
        let _second = arena.writer("f", REWRITE, data);
        first.does(&Call::Pwrite { slot: 1, offset: 0, data: Data::new(1, 10) });
        let read = Call::Read { slot: 2, way: Way::Sendfile, offset: 0, length: 30_000 };
        assert!(first.does(&read) == Reply::Bytes(data.bytes()));
        let refused = Call::Pwrite { slot: 0, offset: 0, data: Data::new(3, 10_000) };
        assert_eq!(first.call(&refused), Reply::Failed(ESTALE));
        assert!(first.does(&read) == Reply::Bytes(data.bytes()));
    });
}

#[test]
fn a_rewriter_whose_draft_was_shared_reads_the_newest_version_under_a_lock() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        let mut writer = arena.writer("f", O_RDWR | O_TRUNC, Data::new(1, 100));
        writer.does(&Call::Fsync { slot: 0 });
        arena.sh("echo more >>f").succeeds();
        let _reader = File::open(arena.at("f")).unwrap();
        arena.put("f", "newest");
        writer.does(&Call::Flock { slot: 0, lock: Lock::Exclusive, wait: false });
        let read = Call::Read { slot: 0, way: Way::Pread, offset: 0, length: 200 };
        assert!(writer.does(&read) == Reply::Bytes(b"newest".into()));
    });
}

#[test]
fn an_append_from_an_old_version_has_reached_the_new_ones_readers_when_it_returns() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let mut actor = arena.stage.actor();
        let data = Data::new(1, 100);
        for round in 0..40 {
            let name = format!("f{round}");
            arena.put(&name, "old");
            let mut appender =
                File::options().read(true).append(true).open(arena.at(&name)).unwrap();
            let _earlier = File::open(arena.at(&name)).unwrap();
            arena.put(&name, "new");
            actor.does(&Call::open(0, &name, O_RDWR | O_APPEND));
            appender.write_all(&data.bytes()).unwrap();
            let read = Call::Read { slot: 0, way: Way::Splice, offset: 3, length: 200 };
            assert!(actor.does(&read) == Reply::Bytes(data.bytes()), "round {round}");
            actor.does(&CLOSE);
        }
    });
}

#[test]
fn readers_that_open_together_as_a_rewrite_is_published_get_their_own_versions_size() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let version = |mark: u8| vec![mark; 1000 + usize::from(mark) * 77];
        let (path, end) = (&arena.at("f"), Instant::now() + Duration::from_secs(4));
        fs::write(path, version(0)).unwrap();
        let marks = move || (0..=u8::MAX).cycle().take_while(move |_| Instant::now() < end);
        thread::scope(|scope| {
            for step in [1, 3, 5] {
                let write = move |mark| fs::write(path, version(mark)).unwrap();
                scope.spawn(move || marks().step_by(step).for_each(write));
            }
            for _ in 0..5 {
                scope.spawn(move || {
                    for found in marks().map(|_| fs::read(path).unwrap()) {
                        assert!(
                            found == version(found[0]),
                            "{} bytes of {}",
                            found.len(),
                            found[0]
                        );
                    }
                });
            }
        });
    });
}

#[test]
fn a_discarded_rewrite_cannot_start_over_in_pages_that_have_gone_to_the_file() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        let data = Data::new(1, 5000);
        let mut first = arena.writer("f", O_RDWR | O_TRUNC, Data::new(2, 100));
        first.does(&Call::open(1, "f", O_RDWR));
        let _second = arena.writer("f", REWRITE, data);
        first.does(&Call::Pwrite { slot: 1, offset: 0, data });
        let reader = File::open(arena.at("f")).unwrap();
        assert_eq!(first.call(&Call::Ftruncate { slot: 0, length: 0 }), Reply::Failed(ESTALE));
        assert_eq!(reader.metadata().unwrap().len(), 5000);
        arena.holds("f", data.bytes());
    });
}

/// While a CREATE is being answered, a cached absence would lead others to the hidden file.
#[test]
fn the_kernel_remembers_a_missing_name_only_where_files_are_not_whole() {
    need(&[]).run(|| {
        for (options, expected) in [(&[][..], 0.0), (&["--whole-files"], 1.0)] {
            let store = TestStore::mounted(options);
            let lookups = || {
                assert!(!store.at("missing").exists());
                store.metric(r#"operations_total{operation="lookup"}"#)
            };
            let before = lookups();
            assert_eq!(lookups() - before, expected, "with {options:?}");
        }
    });
}
