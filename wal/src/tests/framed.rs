//! Framed files.

use std::io::{Read, Write};

use proptest::prelude::*;

use super::*;
use crate::fields::put_checksum;
use crate::framed::{FRAME_BYTES, HEADER_BYTES};
use crate::sim::{Fault, Op};

const FULL: usize = FRAME_BYTES - HEADER_BYTES;

fn write(disk: &SimDisk, path: &str, identity: &Identity, bytes: &[u8]) -> io::Result<u64> {
    let mut writer = FramedWriter::create(disk, path, identity, "test")?;
    writer.write_all(bytes)?;
    writer.finish()
}

fn read(disk: &SimDisk, identity: &Identity, purpose: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    FramedReader::open(disk, "f", identity, purpose)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn is_damage(result: io::Result<Vec<u8>>) -> bool {
    result.is_err_and(|error| error.kind() == io::ErrorKind::InvalidData)
}

#[test]
fn streams_that_end_around_a_frame_boundary_are_durable_and_read_back() {
    for encrypted in [false, true] {
        for (len, file_len) in
            [(0, 4096), (FULL - 1, 1 << 20), (FULL, 1 << 20), (FULL + 1, (1 << 20) + 4096)]
        {
            let (disk, identity, bytes) = (SimDisk::new(1), identity(encrypted), noise(1, len));
            assert_eq!(write(&disk, "f", &identity, &bytes).unwrap(), file_len);
            disk.sync_folder("").unwrap();
            assert!(
                (0..4).all(|seed| read(&disk.crash(seed), &identity, "test").unwrap() == bytes)
            );
        }
    }
}

#[test]
fn any_flipped_byte_is_damage() {
    for encrypted in [false, true] {
        let (disk, identity) = (SimDisk::new(1), identity(encrypted));
        for offset in 0..write(&disk, "f", &identity, &noise(1, 500)).unwrap() {
            let copy = disk.fork();
            copy.flip_bit("f", offset, offset as u8 % 8).unwrap();
            assert!(is_damage(read(&copy, &identity, "test")), "byte {offset}");
        }
    }
}

#[test]
fn frames_that_are_missing_added_moved_or_borrowed_are_damage() {
    let (disk, identity, bytes) = (SimDisk::new(1), identity(false), noise(1, 3 * FULL));
    let [own, other] = ["f", "g"].map(|path| {
        write(&disk, path, &identity, &bytes).unwrap();
        disk.read_file(path).unwrap()
    });
    let frames: Vec<&[u8]> = own.chunks(FRAME_BYTES).collect();
    let cases: [&[&[u8]]; 7] = [
        &[],
        &frames[..2],
        &[&own[..own.len() - 1]],
        &[&own[..own.len() - BLOCK_BYTES]],
        &[&own, &[0; BLOCK_BYTES]],
        &[frames[1], frames[0], frames[2]],
        &[frames[0], &other[FRAME_BYTES..]],
    ];
    for (index, parts) in cases.iter().enumerate() {
        disk.write_file("f", &parts.concat()).unwrap();
        assert!(is_damage(read(&disk, &identity, "test")), "case {index}");
    }
}

#[test]
fn another_store_purpose_or_key_is_refused() {
    let (disk, own) = (SimDisk::new(1), identity(true));
    write(&disk, "f", &own, b"a secret").unwrap();
    assert!(!disk.read_file("f").unwrap().windows(6).any(|window| window == b"secret"));
    assert!(is_damage(read(&disk, &own, "other")));
    assert!(is_damage(read(&disk, &Identity { store_id: [0; 16], ..own.clone() }, "test")));
    assert!(is_damage(read(
        &disk,
        &Identity { key: Some(Arc::new(Key::new(&[1; 32]))), ..own },
        "test"
    )));
    assert!(is_damage(read(&disk, &identity(false), "test")));
}

#[test]
fn a_forged_last_mark_fails_the_tag() {
    let (disk, identity) = (SimDisk::new(1), identity(true));
    write(&disk, "f", &identity, &noise(1, FULL + 1)).unwrap();
    let mut first = disk.read_file("f").unwrap()[..FRAME_BYTES].to_vec();
    first[6] = 1;
    put_checksum(&mut first[..HEADER_BYTES]);
    disk.write_file("f", &first).unwrap();
    assert!(read(&disk, &identity, "test").unwrap_err().to_string().contains("altered"));
}

#[test]
fn host_errors_keep_their_errno_and_a_failed_writer_cannot_finish() {
    let (disk, identity) = (SimDisk::new(1), identity(true));
    assert_eq!(errno(read(&disk, &identity, "test")), Some(libc::ENOENT));
    let mut writer = FramedWriter::create(&disk, "f", &identity, "test").unwrap();
    disk.fail_when(|call| (call.op == Op::Allocate).then_some(Fault::NoSpace));
    assert_eq!(errno(writer.write_all(&vec![1; FRAME_BYTES])), Some(libc::ENOSPC));
    disk.fail_when(|call| (call.op == Op::Read).then_some(Fault::Io));
    assert!(writer.finish().is_err());
    disk.remove("f").unwrap();
    write(&disk, "f", &identity, b"x").unwrap();
    assert_eq!(errno(read(&disk, &identity, "test")), Some(libc::EIO));
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn any_stream_reads_back_however_it_was_written(len in 0..3 * FULL, piece in 1..FULL * 2, encrypted: bool) {
        let (disk, identity, bytes) = (SimDisk::new(1), identity(encrypted), noise(1, len));
        let mut writer = FramedWriter::create(&disk, "f", &identity, "test").unwrap();
        bytes.chunks(piece).for_each(|piece| writer.write_all(piece).unwrap());
        writer.finish().unwrap();
        prop_assert!(read(&disk, &identity, "test").unwrap() == bytes);
    }
}
