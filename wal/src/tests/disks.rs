//! What the host's disk and the simulated one must both do.

use std::os::unix::fs::PermissionsExt;

use super::*;

fn on_each_disk(test: impl Fn(Arc<dyn Disk>)) {
    test(Arc::new(SimDisk::new(1)));
    for direct in [true, false] {
        let folder = tempfile::tempdir().unwrap();
        test(Arc::new(HostDisk::open(folder.path(), direct).unwrap()));
    }
}

#[test]
fn names_come_and_go_with_the_usual_errnos() {
    on_each_disk(|disk| {
        disk.create_folder("d").unwrap();
        disk.open("d/b", Access::Create).unwrap().set_len(5).unwrap();
        disk.link("d/b", "d/a").unwrap();
        assert_eq!(disk.list("d").unwrap(), ["a", "b"]);
        assert_eq!(errno(disk.open("d/a", Access::Create)), Some(libc::EEXIST));
        assert_eq!(errno(disk.link("d/a", "d/b")), Some(libc::EEXIST));
        assert_eq!(errno(disk.create_folder("d")), Some(libc::EEXIST));
        assert_eq!(errno(disk.open("d/c", Access::Write)), Some(libc::ENOENT));
        assert_eq!(errno(disk.list("d/a")), Some(libc::ENOTDIR));
        assert_eq!(errno(disk.remove("d")), Some(libc::EISDIR));
        assert_eq!(errno(disk.remove_folder("d")), Some(libc::ENOTEMPTY));
        disk.open("c", Access::Create).unwrap();
        disk.rename("d/a", "c").unwrap();
        disk.remove("d/b").unwrap();
        disk.remove_folder("d").unwrap();
        disk.sync_folder("").unwrap();
        assert_eq!(
            (disk.list("").unwrap(), disk.file_len("c").unwrap()),
            (vec!["c".to_string()], 5)
        );
    });
}

#[test]
fn a_read_fills_its_buffer_unless_the_file_ends() {
    on_each_disk(|disk| {
        let (file, bytes) = (disk.open("f", Access::Create).unwrap(), noise(1, 2 * BLOCK_BYTES));
        file.write_at(&AlignedBuf::from(&bytes[..]), 0).unwrap();
        file.set_len(5000).unwrap();
        let mut buf = AlignedBuf::zeroed(3 * BLOCK_BYTES);
        for (access, offset) in
            [(Access::Read, 7), (Access::ReadDirect, BLOCK_BYTES), (Access::Write, 0)]
        {
            let handle = disk.open("f", access).unwrap();
            let count = handle.read_at(&mut buf, offset as u64).unwrap();
            assert!(buf[..count] == bytes[offset..5000]);
            assert_eq!(handle.read_at(&mut buf, 2 * BLOCK).unwrap(), 0);
            handle.sync().unwrap();
            handle.evict(0, 0);
        }
        assert_eq!(
            errno(disk.open("f", Access::ReadDirect).unwrap().write_at(&buf, 0)),
            Some(libc::EBADF)
        );
    });
}

#[test]
fn allocation_grows_a_file_with_zeros_and_never_shrinks_it() {
    on_each_disk(|disk| {
        let file = disk.open("f", Access::Create).unwrap();
        file.write_at(&AlignedBuf::from(&[1; BLOCK_BYTES][..]), 0).unwrap();
        [0, 3 * BLOCK, BLOCK].into_iter().for_each(|len| file.allocate(len).unwrap());
        let mut buf = AlignedBuf::zeroed(4 * BLOCK_BYTES);
        assert_eq!(file.read_at(&mut buf, 0).unwrap(), 3 * BLOCK_BYTES);
        assert_eq!(buf.iter().position(|&byte| byte == 0), Some(BLOCK_BYTES));
        fill_with_zeros(&*file, (1 << 20) + BLOCK).unwrap();
        file.read_at(&mut buf, 0).unwrap();
        assert_eq!((buf.iter().max(), disk.file_len("f").unwrap()), (Some(&0), (1 << 20) + BLOCK));
        let space = disk.space().unwrap();
        assert!(0 < space.free_bytes && space.free_bytes <= space.total_bytes);
    });
}

#[test]
fn a_log_rolls_and_reads_back() {
    on_each_disk(|disk| {
        let config = LogConfig { identity: identity(true), segment_bytes: SMALL_SEGMENT };
        disk.create_folder("wal").unwrap();
        let start = create_log(&*disk, &config).unwrap();
        for round in 0..3 {
            settle_log(&*disk, start).unwrap();
            let mut reader = Reader::new(disk.clone(), &config, start);
            assert_eq!(lsns(&drain(&mut reader).unwrap()), (1..=5 * round).collect::<Vec<_>>());
            let mut log =
                Log::resume(disk.clone(), &config, reader.verdict(Lsn(0)).unwrap()).unwrap();
            log.append(&group(&[[1; 15_000]; 5])).unwrap();
        }
    });
}

#[test]
fn the_host_disk_makes_private_files_and_follows_its_folder_when_moved() {
    let parent = tempfile::tempdir().unwrap();
    let (old, new) = (parent.path().join("old"), parent.path().join("new"));
    std::fs::create_dir(&old).unwrap();
    let disk = HostDisk::open(&old, true).unwrap();
    std::fs::rename(&old, &new).unwrap();
    disk.create_folder("d").unwrap();
    disk.open("d/f", Access::Create).unwrap();
    let mode = |path| std::fs::metadata(new.join(path)).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("d"), mode("d/f")), (0o700, 0o600));
}
