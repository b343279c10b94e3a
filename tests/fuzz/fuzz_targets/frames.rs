//! A compressed blob whose CRCs hold, and whose frames are anything, unpacks to its own length or fails.

#![no_main]

use keelfs_blobs::{Codec, Remnant};
use keelfs_catalog::{Blob, BlobId, Compression, Place};
use keelfs_fuzz::Input;
use keelfs_wal::{Identity, crc32c};

const FRAME_BYTES: usize = 64 << 10;
const ID: BlobId = BlobId(1);

/// The start of a zstd frame that holds one run of `len` equal bytes, for the fuzzer to vary.
fn run_of(len: usize) -> Vec<u8> {
    [&[0x28, 0xb5, 0x2f, 0xfd, 0, 0x38][..], &((len as u32) << 3 | 3).to_le_bytes()[..3], &[7]]
        .concat()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut input, codec) =
        (Input(bytes), Codec::new(&Identity { store_id: [1; 16], key: None }, &[]));
    let len = 1 + input.below(FRAME_BYTES) + FRAME_BYTES * input.below(3);
    let (mut table, mut frames) = (Vec::new(), Vec::new());
    for start in (0..len).step_by(FRAME_BYTES) {
        let mut frame = run_of((len - start).min(FRAME_BYTES));
        (0..input.below(4)).for_each(|_| input.damage(&mut frame));
        frame.extend((0..input.below(256)).map(|_| input.byte()));
        let claimed = if input.byte() >= 240 { input.number() as u32 } else { frame.len() as u32 };
        table.extend([claimed, crc32c(&frame)].map(u32::to_le_bytes).as_flattened());
        frames.extend(frame);
    }
    let covered =
        [&[1; 16][..], &ID.0.to_le_bytes(), &(len as u32).to_le_bytes(), &[0; 4], &table].concat();
    let mut stored = [&table[..], &crc32c(&covered).to_le_bytes(), &frames].concat();
    let Some(compression) = Compression::of(len as u32, stored.len() - input.below(2)) else {
        return;
    };
    let blob = Blob { compression, ..Blob::plain(Place::COLD, len as u32, 0) };
    stored.resize(codec.stored_bytes(&blob) as usize, 0);

    let mut whole = vec![0; len];
    let is_read = codec.read_from(ID, &blob, &stored, 0, &mut whole).is_ok();
    assert!(!is_read || codec.is_intact(ID, &blob, &stored));
    let Remnant { bytes, sound } = Remnant::of(&codec, ID, &blob, stored);
    assert!(
        bytes.len() == len && is_read != sound.contains(&false) && (!is_read || bytes == whole)
    );
});
