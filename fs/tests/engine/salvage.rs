use std::ops::Range;
use std::path::Path;

use keelfs_fs::engine::{self, Creator, Engine, InodeId, OpenMode, Options, StoreError, WriteMode};
use keelfs_wal::sim::SimDisk;

use crate::rig::*;

const LEN: usize = 70_000;
/// A blob of 32 KiB takes nine blocks with its trailer.
const STORED_BLOB: u64 = 9 * BLOCK as u64;

/// Damages the one data file of a large object, mounts, and returns what salvage says is lost.
fn lost_after(options: &Options, damage: impl Fn(&SimDisk, &str)) -> Vec<Range<u64>> {
    let rig = Rig::new(options);
    rig.store.put("deep/large", bytes(1, LEN)).unwrap();
    let (disk, _) = rig.close();
    let [path] = &files_in(&disk, "data")[..] else { panic!("there is not one data file") };
    damage(&disk, path);
    let rig = Rig::open(&disk, options);
    assert_eq!(rig.store.dropped_at_open(), [b"deep/large"]);
    rig.vacuum();

    let folder = tempfile::tempdir().unwrap();
    let mut salvage = engine::salvage(at(&disk), options, folder.path()).unwrap();
    let file = salvage.files.pop().unwrap();
    assert!(salvage.files.is_empty() && salvage.skipped.is_empty());
    let mut expected = bytes(1, LEN);
    file.damaged.iter().for_each(|lost| expected[lost.start as usize..lost.end as usize].fill(0));
    assert!(std::fs::read(folder.path().join("deep/large")).unwrap() == expected);
    file.damaged
}

#[test]
fn sound_blocks_are_kept_and_the_others_are_listed() {
    for options in plain_and_encrypted() {
        let flipped = lost_after(&options, |disk, path| {
            for offset in [5000, 9000, 2 * STORED_BLOB + 4100] {
                disk.flip_bit(path, offset, 0).unwrap();
            }
        });
        assert_eq!(flipped, [4096..12_288, 69_632..70_000]);
        let cut = lost_after(&options, |disk, path| {
            disk.write_file(path, &disk.read_file(path).unwrap()[..STORED_BLOB as usize]).unwrap();
        });
        assert_eq!(cut, vec![Range { start: 32_768, end: 70_000 }]);
        assert_eq!(lost_after(&options, remove), vec![Range { start: 0, end: 70_000 }]);
    }
}

#[test]
fn rot_in_a_checksum_costs_no_data() {
    let rig = Rig::new(&tiny());
    rig.store.put("large", bytes(1, LEN)).unwrap();
    let (disk, objects) = rig.close();
    disk.flip_bit(&files_in(&disk, "data")[0], 32_770, 0).unwrap();
    let rig = Rig::open(&disk, &tiny());
    assert_eq!(rig.engine.recovery().damaged_blobs, 1);
    assert!(rig.close().1 == objects);
}

#[test]
fn another_blobs_bytes_are_never_taken_for_the_files() {
    for options in plain_and_encrypted() {
        let lost = lost_after(&options, |disk, path| {
            let mut stored = disk.read_file(path).unwrap();
            stored.copy_within(..STORED_BLOB as usize, STORED_BLOB as usize);
            disk.write_file(path, &stored).unwrap();
        });
        assert_eq!(lost, vec![Range { start: 32_768, end: 65_536 }]);
    }
}

/// Closes the store while "half" is being written, which puts that file into quarantine.
fn leave_half_written(engine: &Engine, bytes: &[u8]) {
    let (place, mode) =
        ((InodeId::ROOT, Some(&b"half"[..])), OpenMode { write: true, ..OpenMode::default() });
    let (_, opened) =
        engine.wait_for(|done| engine.create_file(place, Creator::default(), mode, done)).unwrap();
    engine
        .wait_for(|done| engine.write(opened.handle, 0, bytes, WriteMode::default(), done))
        .unwrap();
    engine.close().unwrap();
}

#[test]
fn a_mounted_store_is_salvaged_over_no_file_and_then_emptied() {
    let scratch = tempfile::tempdir().unwrap();
    let (path, out) = (scratch.path().join("store"), scratch.path().join("out"));
    leave_half_written(&Engine::open(&path, tiny()).unwrap(), b"first");
    leave_half_written(&Engine::open(&path, tiny()).unwrap(), b"second");
    std::fs::create_dir(&out).unwrap();
    std::fs::write(out.join("half"), "mine").unwrap();

    let open = Engine::open(&path, tiny()).unwrap();
    let salvage = engine::salvage(&path, &tiny(), &out).unwrap();
    let copies: Vec<_> = salvage.files.iter().map(|file| file.copy.as_path()).collect();
    assert_eq!(copies, ["half.~1~", "half.~2~"].map(Path::new));
    for (name, bytes) in [("half", "mine"), ("half.~1~", "first"), ("half.~2~", "second")] {
        assert_eq!(std::fs::read_to_string(out.join(name)).unwrap(), bytes);
    }
    let inside = engine::salvage(&path, &tiny(), &path.join("data/new/out"));
    assert!(matches!(inside, Err(StoreError::Refused { .. })));

    let size = engine::quarantine_bytes(&path).unwrap();
    assert!(size > 0 && open.quarantine_bytes().unwrap() == size);
    assert_eq!(open.empty_quarantine().unwrap(), size);
    assert_eq!(std::fs::read_dir(path.join("quarantine")).unwrap().count(), 0);
    open.close().unwrap();
}

#[test]
fn a_damaged_manifest_does_not_hide_the_other_incidents() {
    let disk = SimDisk::new(1);
    let options = Options { key: Some(KEY), ..tiny() };
    leave_half_written(&Rig::open(&disk, &options).engine, b"first");
    leave_half_written(&Rig::open(&disk, &options).engine, b"second");
    disk.flip_bit("quarantine/000001/manifest", 100, 0).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let salvage = engine::salvage(at(&disk), &options, folder.path()).unwrap();
    assert_eq!((salvage.files.len(), salvage.skipped.len()), (1, 1));
    assert_eq!(std::fs::read(folder.path().join("half")).unwrap(), b"second");

    let read_only = Rig::open(&disk, &Options { read_only: true, ..options });
    assert!(read_only.engine.empty_quarantine().is_err());
    assert!(engine::empty_quarantine(at(&disk)).unwrap() > 0);
    assert!(files_in(&disk.crash(1), "quarantine").is_empty());
}
