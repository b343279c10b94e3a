//! Drafts that no close of their writer publishes.

use keelfs_fs::engine::{At, Errno, InodeId, OpenMode, Task, WriteMode};
use keelfs_tests::noise;
use keelfs_tests::sim::tiny_options;
use keelfs_wal::sim::{Fault, Op};

use crate::desk::{Desk, EDIT, READ, REPLACE};

#[test]
fn an_appended_log_is_still_published_after_someone_truncates_it() {
    let desk = Desk::new(tiny_options());
    desk.put("log", b"yesterday").unwrap();
    let engine = &desk.engine;
    let server = desk.open("log", OpenMode { append: true, truncate: false, ..REPLACE }).unwrap();
    engine.release(desk.open("log", REPLACE).unwrap());
    let mode = WriteMode { append: true, ..WriteMode::default() };
    engine.wait_for(|reply| engine.write(server, 0, b"today", mode, reply)).unwrap();
    (0..5).for_each(|_| [Task::Tick, Task::Commit].into_iter().for_each(|task| engine.step(task)));
    assert_eq!(desk.crashed().get("log").unwrap(), b"today");
}

#[test]
fn fsync_on_another_handle_reports_a_draft_that_was_lost() {
    for by_command in [false, true] {
        let desk = Desk::new(tiny_options());
        desk.put("a", b"old").unwrap();
        let (engine, writer) = (&desk.engine, desk.open("a", EDIT).unwrap());
        desk.write(writer, 0, &noise(1, 10_000)).unwrap();
        desk.disk.fail_when(|call| (call.op == Op::Write).then_some(Fault::Io));
        engine.step(Task::Stream);
        desk.disk.clear_faults();

        let reader = desk.open("a", READ).unwrap();
        let sync = || match by_command {
            true => engine.sync(),
            false => engine.wait_for(|reply| engine.sync_file(reader, reply)),
        };
        assert_eq!([sync(), sync()], [Err(Errno::IO), Ok(())]);
        assert_eq!(desk.close(writer), Err(Errno::IO));
        assert_eq!(desk.get("a").unwrap(), b"old");
    }
}

#[test]
fn a_nameless_file_keeps_its_bytes_while_it_is_only_held() {
    let desk = Desk::new(tiny_options());
    let (engine, writer) = (&desk.engine, desk.open("a", EDIT).unwrap());
    let inode = engine.lookup(At::Live(InodeId::ROOT), b"a").unwrap().inode;
    desk.unlink("a").unwrap();
    desk.write(writer, 0, b"kept").unwrap();
    desk.close(writer).unwrap();
    let reader = engine.open_file(inode, READ).unwrap().handle;
    assert_eq!(desk.read(reader).unwrap(), b"kept");
    engine.release(reader);
    engine.forget([(inode, 1)]);
    assert_eq!(engine.stat(At::Live(inode)).err(), Some(Errno::STALE));
}

#[test]
fn a_full_disk_does_not_start_a_copy_that_it_has_no_room_for() {
    let mut options = tiny_options();
    options.geometry.as_mut().unwrap().file_bytes = 1 << 20;
    let desk = Desk::new(options);
    desk.put("large", &noise(1, 900_000)).unwrap();
    let editor = desk.open("large", EDIT).unwrap();
    desk.write(editor, 0, &noise(2, 200_000)).unwrap();
    desk.close(editor).unwrap();
    desk.disk.set_capacity(desk.disk.used_bytes());

    assert_eq!(desk.put("more", &noise(3, 50_000)), Err(Errno::NO_SPACE));
    assert!(desk.engine.counters().collector_moved_bytes.get() < 32 << 10);
    desk.unlink("large").unwrap();
    desk.put("more", &noise(3, 50_000)).unwrap();
}

#[test]
fn sync_does_not_empty_a_whole_file_whose_writer_has_yet_to_write() {
    let desk = Desk::new(keelfs_fs::engine::Options { whole_files: true, ..tiny_options() });
    desk.put("a", b"good").unwrap();
    desk.engine.note_close(desk.open("a", REPLACE).unwrap());
    desk.engine.sync().unwrap();
    assert_eq!(desk.crashed().get("a").unwrap(), b"good");
}

#[test]
fn vacuum_frees_a_file_that_only_a_queued_write_pins() {
    let desk = Desk::new(tiny_options());
    let (engine, writer) = (&desk.engine, desk.open("a", EDIT).unwrap());
    desk.unlink("a").unwrap();
    engine.write(writer, 0, &noise(1, 20_000), WriteMode::default(), drop);
    engine.step(Task::Stream);
    engine.release(writer);
    engine.vacuum(&Default::default()).unwrap();
    assert_eq!(engine.status().dead_bytes, 0);
}
