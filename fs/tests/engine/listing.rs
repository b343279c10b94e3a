use std::ops::ControlFlow;

use keelfs_fs::engine::{self, Options, StoreError};
use keelfs_wal::sim::SimDisk;

use crate::rig::*;

fn lines(disk: &SimDisk, options: &Options) -> (Vec<String>, Result<bool, StoreError>) {
    let mut lines = Vec::new();
    let end = engine::read_log(at(disk), options, |line| {
        lines.push(line.to_string());
        ControlFlow::Continue(())
    });
    (lines, end)
}

#[test]
fn each_record_is_one_line_with_names_escaped() {
    for options in plain_and_encrypted() {
        let rig = Rig::new(&options);
        rig.store.put(b"a\n\x1b[2J\"\xff", "hello").unwrap();
        let (lines, torn) = lines(&rig.disk, &options);
        assert!(!torn.unwrap());
        assert!(lines[2].starts_with("3  Commit inode=2 size=5 [0+5 blob 1 at data/"), "{lines:?}");
        assert_eq!(
            lines[3],
            r#"4  Link inode=2 1/"a\x0a\x1b[2J\"\xff"  # write "a\x0a\x1b[2J\"\xff""#
        );
    }
}

#[test]
fn damage_is_an_error_after_the_records_before_it_and_a_torn_tail_is_not() {
    let rig = Rig::new(&tiny());
    rig.fill("file", 3);
    let (disk, all) = (rig.disk.fork(), lines(&rig.disk, &tiny()).0);
    rot_record(&disk, u64::MAX);
    assert!(lines(&disk, &tiny()).1.unwrap());
    rot_record(&disk, 5);
    let (before, end) = lines(&disk, &tiny());
    assert!(matches!(end, Err(StoreError::Damaged { .. })));
    assert_eq!(before, all[..4]);
}
