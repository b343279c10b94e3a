//! Small cases that a random workload needs many seeds to meet.

use keelfs_fs::engine::{At, BucketSettings, Creator, InodeId, Options};
use keelfs_tests::noise;
use keelfs_tests::sim::{read_tree, tiny_options};
use keelfs_wal::Disk;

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
    desk.engine.release(replacer);

    let editor = desk.open("a", EDIT).unwrap();
    desk.engine.sync().unwrap();
    desk.write(editor, 0, b"c").unwrap();
    desk.close(editor).unwrap();
    assert_eq!(desk.get("a").unwrap(), b"cld");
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
    engine.wait_for(|reply| engine.create_file(at, Creator::default(), EDIT, true, reply)).unwrap();
    engine.delete_bucket(b"b", true).unwrap();
    assert_eq!(engine.sync(), Ok(()));
}
