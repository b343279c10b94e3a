//! A write that was closed vanishes only by a later truncation or overwrite.

use std::io::Write;
use std::time::Duration;
use std::{fs, thread};

use keelfs_tests::actor::{Actor, Call, Data, Reply};
use keelfs_tests::{KIB, MIB, Run, TestStore, need, noise};
use libc::{EDQUOT, O_CREAT, O_DIRECT, O_RDWR, O_TRUNC, O_WRONLY};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;

use super::arena::{Arena, CLOSE, FOLDER, Kind, REWRITE};
use super::race::{Company, Role, race};

#[test]
fn appends_beside_a_closed_truncation_give_what_ext4_gives() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let script =
            "echo old >log; exec 3>log 4>>log 3>&-; echo one >>log; echo two >&4; exec 4>&-";
        arena.sh(script).succeeds();
        arena.holds("log", "one\ntwo\n");
    });
}

#[test]
fn a_command_that_rewrites_and_appends_to_one_file_loses_neither_stream() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        for _ in ["new", "existing"] {
            arena.sh("sh -c 'echo out; echo error >&2' >f 2>>f").succeeds();
            arena.holds("f", "out\nerror\n");
        }
    });
}

#[test]
fn a_bare_truncation_never_undoes_what_was_written_after_it() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        for _ in ["new", "existing"] {
            arena.sh("sh -c 'echo out' >f 2>f").succeeds();
            arena.holds("f", "out\n");
        }
        arena.sh("exec 3>f 4>f; echo data >&3; exec 3>&-; echo more >>f").succeeds();
        arena.holds("f", "data\nmore\n");
    });
}

#[test]
fn a_rewrite_of_a_removed_file_reaches_those_who_hold_it() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        arena.sh("exec 3<>f; rm f; echo data >/dev/fd/3; cat /dev/fd/3 >copy").succeeds();
        arena.holds("copy", "data\n");
    });
}

#[test]
fn a_failed_allocation_keeps_the_old_version_unless_writes_follow() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::NewBucket);
        arena.store.on_mount(&["bucket", "set"]).args([FOLDER, "--size", "10M"]).succeeds();
        arena.put("f", "the last good one");
        for (written, expected) in [("", "the last good one"), ("new", "new")] {
            let mut file = fs::File::create(arena.at("f")).unwrap();
            let refused = fallocate(&file, FallocateFlags::empty(), 0, 20 << 20);
            assert_eq!(refused, Err(Errno::EDQUOT));
            file.write_all(written.as_bytes()).unwrap();
            drop(file);
            arena.holds("f", expected);
        }
    });
}

#[test]
fn four_creators_of_one_name_that_do_not_truncate_keep_all_their_ranges() {
    need(&[]).run(|| {
        let mut arena = Arena::new(Kind::WholeFiles);
        let whole = Data::new(1, 4 * 5000);
        let mut actors = [(); 4].map(|()| arena.stage.actor());
        for actor in &mut actors {
            actor.does(&Call::open(0, "f", O_WRONLY | O_CREAT));
        }
        for (actor, skip) in actors.iter_mut().zip((0..).step_by(5000)) {
            let data = Data { skip, length: 5000, ..whole };
            actor.does(&Call::Pwrite { slot: 0, offset: skip, data });
        }
        for actor in &mut actors {
            actor.does(&CLOSE);
        }
        arena.holds("f", whole.bytes());
        arena.store.crash();
        arena.holds("f", whole.bytes());
    });
}

#[test]
fn rewriters_that_are_killed_at_any_moment_never_empty_the_file() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let versions = [Data::new(1, 5000), Data::new(2, 9000)];
        arena.put("f", versions[0].bytes());
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..800 {
            let mut writers = versions.map(|data| (arena.stage.actor(), data));
            for _ in 0..30 {
                for &mut (ref mut writer, data) in &mut writers {
                    writer.start(&Call::open(0, "f", REWRITE));
                    writer.start(&Call::Pwrite { slot: 0, offset: 0, data });
                    writer.start(&CLOSE);
                }
            }
            thread::sleep(Duration::from_micros(rng.u64(..10_000)));
            Actor::kill_together(writers.map(|(writer, _)| writer), Signal::SIGKILL);
            let found = fs::read(arena.at("f")).unwrap();
            let whole = versions.iter().any(|data| data.bytes() == found);
            assert!(whole, "round {round} left {} bytes", found.len());
        }
    });
}

#[test]
fn creators_that_are_killed_at_any_moment_leave_no_empty_cache_entry() {
    let [victim, reader] = [Role::Victim, Role::Reader].map(|role| role(Company::Removers));
    race(Kind::Cache, &[victim, victim, reader, Role::Remover], |_| 5000);
}

#[test]
fn a_killed_creators_file_is_not_found_while_a_reader_holds_it() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::Cache);
        let writer = arena.writer("f", O_RDWR | O_CREAT, Data::new(1, 5000));
        let _reader = fs::File::open(arena.at("f")).unwrap();
        writer.kill(Signal::SIGKILL);
        assert_eq!(fs::read(arena.at("f")).unwrap_err().kind(), std::io::ErrorKind::NotFound);
    });
}

#[test]
fn keelfs_sync_does_not_publish_half_of_a_read_write_rewrite() {
    need(&[]).run(|| {
        let mut arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "the last good one");
        let writer = arena.writer("f", O_RDWR | O_CREAT | O_TRUNC, Data::new(1, 5000));
        arena.store.on_mount(&["sync"]).succeeds();
        writer.kill(Signal::SIGKILL);
        arena.holds("f", "the last good one");
        arena.store.crash();
        arena.holds("f", "the last good one");
    });
}

fn a_failed_write_in_a_full_bucket_keeps_the_old_version(write: fn(Data) -> Call) {
    need(&[]).run(|| {
        let mut arena = Arena::new(Kind::NewBucket);
        arena.store.on_mount(&["bucket", "set"]).args([FOLDER, "--size", "10M"]).succeeds();
        arena.put("f", "the last good one");
        arena.put("filler", noise(1, 10 * MIB - 64 * KIB));
        for access in [O_WRONLY, O_RDWR] {
            let mut writer = arena.stage.actor();
            writer.does(&Call::open(0, "f", access | O_TRUNC | O_DIRECT));
            assert_eq!(writer.call(&write(Data::new(2, 4 * MIB))), Reply::Failed(EDQUOT));
            assert_eq!(writer.call(&CLOSE), Reply::Failed(EDQUOT));
            arena.holds("f", "the last good one");
        }
        fs::remove_file(arena.at("filler")).unwrap();
        arena.store.crash();
        arena.holds("f", "the last good one");
    });
}

#[test]
fn a_failed_direct_write_fails_the_close_and_keeps_the_old_version() {
    a_failed_write_in_a_full_bucket_keeps_the_old_version(|data| Call::Pwrite {
        slot: 0,
        offset: 0,
        data,
    });
}

#[test]
fn a_failed_asynchronous_write_fails_the_close_and_keeps_the_old_version() {
    a_failed_write_in_a_full_bucket_keeps_the_old_version(|data| Call::Submit {
        slot: 0,
        offset: 0,
        data,
    });
}

#[test]
fn a_lock_descriptor_that_wrote_nothing_does_not_empty_a_later_rewrite() {
    need(&[]).run(|| {
        let mut arena = Arena::new(Kind::WholeFiles);
        for _ in ["new", "existing"] {
            arena.sh("exec 9>f; echo data >f; exec 9>&-").succeeds();
            arena.holds("f", "data\n");
        }
        arena.store.barrier();
        arena.store.crash();
        arena.holds("f", "data\n");
    });
}

#[test]
fn a_visible_new_file_stays_when_its_creator_closes_it_after_a_child_was_killed() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::Cache);
        let mut creator = arena.stage.actor();
        creator.does(&Call::open(0, "lock", O_RDWR | O_CREAT));
        arena.stage.fork(&mut creator).kill(Signal::SIGKILL);
        creator.does(&CLOSE);
        arena.holds("lock", "");
    });
}

#[test]
fn a_long_write_that_shares_a_draft_keeps_the_byte_at_which_the_draft_ended() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        let (draft, data) = (Data::new(1, 40_000), Data::new(2, 200_000));
        let expected = [&draft.bytes()[..100], &data.bytes()].concat();
        for round in 0..40 {
            let name = format!("f{round}");
            arena.put(&name, "old");
            let mut sharer = arena.stage.actor();
            sharer.does(&Call::open(0, &name, O_RDWR));
            let rewriter = arena.writer(&name, REWRITE, draft);
            // The kernel sends the first page alone, and the rest while it is told the draft's size.
            sharer.does(&Call::Pwrite { slot: 0, offset: 100, data });
            [sharer, rewriter].into_iter().for_each(Actor::exit);
            arena.holds(&name, &expected);
        }
    });
}

#[test]
fn the_kill_of_an_earlier_writer_does_not_undo_a_rewrite_that_has_become_the_file() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        let earlier = arena.writer("f", O_WRONLY, Data::new(1, 100));
        let [mut rewriter, mut other] = [(); 2].map(|()| arena.stage.actor());
        rewriter.does(&Call::open(0, "f", REWRITE));
        other.does(&Call::Truncate { name: "f".into(), length: 5000 });
        rewriter.does(&CLOSE);
        arena.store.barrier();
        earlier.kill(Signal::SIGKILL);
        arena.store.barrier();
        arena.holds("f", [0; 5000]);
    });
}

#[test]
fn the_kill_of_one_who_only_opened_a_file_does_not_undo_a_truncation_by_path() {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("f", "old");
        let [mut holder, mut other] = [(); 2].map(|()| arena.stage.actor());
        holder.does(&Call::open(0, "f", O_RDWR));
        other.does(&Call::Truncate { name: "f".into(), length: 0 });
        holder.kill(Signal::SIGKILL);
        arena.store.barrier();
        arena.holds("f", "");
    });
}

/// The rewrite that wrote nothing is published at its release, which `close` does not wait for.
#[test]
fn the_last_close_wins_straight_after_a_rewrite_that_wrote_nothing() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--whole-files", "--durability", "async"]);
        store.put("f", "old");
        for round in 0..2000 {
            let mut writer = fs::File::create(store.at("f")).unwrap();
            writer.write_all(b"data").unwrap();
            drop(fs::File::create(store.at("f")).unwrap());
            if round % 2 == 0 {
                writer.sync_all().unwrap();
            }
            drop(writer);
            store.holds("f", "data");
        }
    });
}
