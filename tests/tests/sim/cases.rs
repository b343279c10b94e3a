//! Small cases that a random workload needs many seeds to meet.

use keelfs_fs::engine::{
    At, BucketSettings, Creator, Errno, InodeId, OpenMode, Options, Through, WindowId,
};
use keelfs_tests::noise;
use keelfs_tests::sim::{read_tree, tiny_options};
use keelfs_wal::Disk;
use keelfs_wal::sim::{Fault, Op};

use crate::desk::{Desk, EDIT, READ, REPLACE};

#[test]
fn a_folder_that_was_removed_and_still_held_does_not_stop_recovery() {
    let desk = Desk::new(tiny_options());
    desk.make_folder("gone");
    let engine = &desk.engine;
    engine.wait_for(|reply| engine.remove_folder(InodeId::ROOT, b"gone", reply)).unwrap();
    engine.sync().unwrap();
    assert_eq!(read_tree(&desk.crashed().engine), Default::default());
}

#[test]
fn a_file_opened_while_its_replacement_is_being_published_is_no_mixture() {
    let desk = Desk::new(Options { whole_files: true, ..tiny_options() });
    desk.put("a", b"old").unwrap();
    let replacer = desk.open("a", REPLACE).unwrap();
    desk.write(replacer, 0, &noise(1, 30_000)).unwrap();
    desk.engine.close_file(replacer, drop);
    desk.engine.release(replacer);

    let editor = desk.open("a", EDIT).unwrap();
    desk.engine.sync().unwrap();
    desk.write(editor, 0, b"c").unwrap();
    desk.close(editor).unwrap();
    assert_eq!(desk.get("a").unwrap(), [b"c", &noise(1, 30_000)[1..]].concat());
}

#[test]
fn a_reader_of_an_unlinked_file_keeps_what_its_last_writer_wrote() {
    let desk = Desk::new(tiny_options());
    let (writer, reader) = (desk.open("a", EDIT).unwrap(), desk.open("a", READ).unwrap());
    desk.unlink("a").unwrap();
    desk.write(writer, 0, b"a here-document").unwrap();
    desk.close(writer).unwrap();
    assert_eq!(desk.read(reader).unwrap(), b"a here-document");
    desk.engine.release(reader);
    assert_eq!(desk.engine.status().drafts, 0);
}

#[test]
fn the_reserve_survives_a_power_cut() {
    let desk = Desk::new(tiny_options());
    let held_bytes = desk.disk.file_len("reserve").unwrap();
    assert!(held_bytes > 0);
    for seed in 0..20 {
        assert_eq!(desk.disk.crash(seed).file_len("reserve").ok(), Some(held_bytes));
    }
}

#[test]
fn sync_succeeds_while_a_file_is_open_in_a_deleted_bucket() {
    let Desk { engine, .. } = Desk::new(tiny_options());
    engine.create_bucket(b"b", BucketSettings::default()).unwrap();
    let at = (engine.lookup(At::Live(InodeId::ROOT), b"b").unwrap().inode, Some(&b"a"[..]));
    engine.wait_for(|reply| engine.create_file(at, Creator::default(), EDIT, reply)).unwrap();
    engine.delete_bucket(b"b", true).unwrap();
    assert_eq!(engine.sync(), Ok(()));
}

#[test]
fn half_of_a_group_is_not_called_durable() {
    let desk = Desk::new(tiny_options());
    desk.put("a", b"old").unwrap();
    // So many pieces that their records do not fit in one segment.
    let editor = desk.open("a", EDIT).unwrap();
    (0..1500).for_each(|piece| desk.write(editor, 2 * piece, b"x").unwrap());
    let durable = desk.engine.status().durable_lsn;

    let mut batches = 0;
    desk.disk.fail_when(move |call| {
        batches += u32::from(call.op == Op::Write && call.path.ends_with(".log"));
        (batches > 1).then_some(Fault::Io)
    });
    assert_eq!(desk.close(editor), Err(Errno::IO));
    assert_eq!(desk.engine.status().durable_lsn, durable);
    assert_eq!(desk.crashed().get("a").unwrap(), b"old");
}

#[test]
fn a_deleted_cache_shares_no_blob_with_a_file_that_is_kept() {
    let desk = Desk::new(tiny_options());
    let (engine, limit_bytes) = (&desk.engine, Some(Some(1 << 20)));
    let cache = BucketSettings { cache: Some(true), limit_bytes, ..BucketSettings::default() };
    engine.create_bucket(b"b", cache).unwrap();
    let at = (engine.lookup(At::Live(InodeId::ROOT), b"b").unwrap().inode, Some(&b"a"[..]));
    let (entry, writer) = engine
        .wait_for(|reply| engine.create_file(at, Creator::default(), REPLACE, reply))
        .unwrap();
    desk.write(writer.handle, 0, b"cached").unwrap();
    desk.close(writer.handle).unwrap();
    let reader = engine.open_file(entry.inode, READ).unwrap().handle;
    let through = Through { window: WindowId(1), expecting: None };
    desk.close(engine.open_file(entry.inode, OpenMode { through, ..REPLACE }).unwrap().handle)
        .unwrap();
    engine.delete_bucket(b"b", false).unwrap();
    assert_eq!(engine.read(At::Handle(reader), 0, &mut [0; 10]), Ok(6));

    let (from, to) = ((At::Handle(reader), 0), (desk.open("kept", EDIT).unwrap(), 0));
    let copied = engine.wait_for(|reply| engine.copy_range(from, to, 6, reply));
    assert_eq!(copied, Err(Errno(libc::EXDEV)));
}
