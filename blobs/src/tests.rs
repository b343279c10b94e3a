//! Blobs on a simulated disk, with no engine.

use std::cell::RefCell;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, FileId, Reservation};
use keelfs_wal::sim::SimDisk;
use keelfs_wal::{
    AlignedBuf, Disk, Entries, Identity, Key, Log, LogConfig, Lsn, Reader, TAG_BYTES, create_log,
};

use crate::*;

const KIB: usize = 1024;
const IDS: Reservation = Reservation { first: BlobId(1), end: BlobId(1000), salt: [5; 32] };

struct Rig {
    disk: SimDisk,
    identity: Identity,
    memory: Arc<Memory>,
    reader: Arc<BlobReader>,
    writer: BlobWriter,
    placement: Placement,
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn reader_of(disk: &SimDisk, identity: &Identity) -> BlobReader {
    BlobReader::new(Arc::new(disk.clone()), DATA_FOLDER, Codec::new(identity, &[IDS]))
}

fn plain_and_encrypted() -> [Rig; 2] {
    [None, Some(Arc::new(Key::new(&[3; 32])))].map(|key| {
        let disk = SimDisk::new(1);
        disk.create_folder(DATA_FOLDER).unwrap();
        disk.sync_folder("").unwrap();
        let tag_bytes = if key.is_some() { TAG_BYTES as u32 } else { 0 };
        let (identity, memory) = (Identity { store_id: [1; 16], key }, Arc::<Memory>::default());
        let reader = Arc::new(reader_of(&disk, &identity));
        let writer = BlobWriter::new(reader.clone(), memory.clone(), FileId(1), 2);
        let mut placement = Placement::new(&Inventory::default(), FileId(1), tag_bytes, 1 << 20);
        placement.add_ids(IDS.first..IDS.end);
        Rig { disk, identity, memory, reader, writer, placement }
    })
}

impl Rig {
    fn slices(&self, bytes: &[u8]) -> Vec<Slice> {
        bytes.chunks(7001).map(|part| Slice::new(part.to_vec(), &self.memory)).collect()
    }

    fn stream(&mut self, bytes: &[u8]) -> Arc<PinnedBlob> {
        let slices = self.slices(bytes);
        self.placement.place_in_stream(&mut None, slices)
    }

    fn pack(&mut self, bytes: &[u8]) -> Arc<PinnedBlob> {
        if !self.placement.make_room_in_pack(bytes.len() as u32) {
            let stream = self.placement.new_stream();
            self.placement.grow(&stream, 64 << 10);
            let zeroed = self.writer.fill_pack(&stream).unwrap();
            self.placement.packs_mut().add_spare(stream, zeroed);
            assert!(self.placement.make_room_in_pack(bytes.len() as u32));
        }
        let slices = self.slices(bytes);
        self.placement.place_in_pack(slices)
    }

    fn write_packs(&mut self) {
        for write in self.placement.packs_mut().take_queue() {
            self.writer.write_pack(&write, &mut AlignedBuf::default()).unwrap();
        }
    }

    /// A blob that is durable, and that no one pins.
    fn durable(&mut self, bytes: &[u8]) -> (BlobId, Blob) {
        let blob = self.stream(bytes);
        self.writer.sync(std::slice::from_ref(&blob)).unwrap();
        (blob.id(), blob.describe().unwrap())
    }

    #[track_caller]
    fn assert_reads(&self, blob: &PinnedBlob, bytes: &[u8]) {
        for wanted in [0..bytes.len(), bytes.len() / 3..bytes.len() - 1, 1..2] {
            let mut out = vec![0; wanted.len()];
            self.reader.read(blob, wanted.start, &mut out).unwrap();
            assert!(out == bytes[wanted.clone()]);
            let mut lent = Vec::new();
            self.reader.lend(blob, wanted, |read| lent = read.unwrap().to_vec());
            assert!(lent == out);
        }
    }

    /// Whether each of several power cuts leaves the blob as it was written.
    fn survives(&self, (id, blob): (BlobId, Blob), bytes: &[u8]) -> bool {
        (0..30).all(|seed| {
            let (reader, mut out) =
                (reader_of(&self.disk.crash(seed), &self.identity), vec![0; bytes.len()]);
            reader.read_written(id, &blob, 0, &mut out).is_ok() && out == bytes
        })
    }

    /// A log of three records, which no later batch vouches for yet.
    fn log(&self) -> Log {
        let config = LogConfig { identity: self.identity.clone(), segment_bytes: 64 << 10 };
        let disk = Arc::new(self.disk.clone());
        disk.create_folder("wal").unwrap();
        let start = create_log(&*disk, &config).unwrap();
        let end = Reader::new(disk.clone(), &config, start).verdict(Lsn(0)).unwrap();
        let (mut log, mut entries) = (Log::resume(disk, &config, end).unwrap(), Entries::default());
        (0..3).for_each(|_| entries.push(b"record", true, true));
        log.append(&entries).unwrap();
        log
    }
}

#[test]
fn a_streamed_blob_reads_at_every_stage_and_is_durable_only_once_it_is_synced() {
    for mut rig in plain_and_encrypted() {
        let bytes = noise(1, 900 * KIB + 5);
        let blob = rig.stream(&bytes);
        rig.assert_reads(&blob, &bytes);
        assert!(blob.describe().is_none() && Synced::already([&blob]).is_none());

        rig.writer.write(&blob).unwrap();
        rig.assert_reads(&blob, &bytes);
        assert!(rig.memory.used_bytes() == 0 && Synced::already([&blob]).is_none());
        let described = (blob.id(), blob.describe().unwrap());
        assert!(!rig.survives(described, &bytes));

        rig.writer.sync(&[blob]).unwrap();
        assert!(rig.survives(described, &bytes));
    }
}

#[test]
fn a_packed_blob_reads_at_every_stage_and_is_durable_once_the_queue_is_written() {
    for mut rig in plain_and_encrypted() {
        let (first, second) = (noise(1, 9000), noise(2, 100));
        let (blob, unencoded) = (rig.pack(&first), rig.pack(&second));
        rig.assert_reads(&blob, &first);
        assert!(Synced::already([&blob]).is_none());

        let before = rig.disk.digest();
        rig.writer.sync(std::slice::from_ref(&blob)).unwrap();
        assert!(Synced::already([&blob]).is_some() && rig.disk.digest() == before);
        let described = blob.describe().unwrap();
        rig.assert_reads(&rig.placement.pin(blob.id(), described).unwrap(), &first);

        rig.write_packs();
        rig.assert_reads(&blob, &first);
        assert!(rig.survives((blob.id(), described), &first) && rig.memory.used_bytes() == 0);
        assert!(rig.survives((unencoded.id(), unencoded.describe().unwrap()), &second));
    }
}

#[test]
fn a_block_of_a_pack_that_has_been_synced_is_not_written_again() {
    let [mut rig, _] = plain_and_encrypted();
    let offsets = [100, 100].map(|len| {
        let blob = rig.pack(&noise(1, len));
        rig.write_packs();
        blob.describe().unwrap().place.offset()
    });
    assert_eq!(offsets, [0, 4096]);
}

#[test]
fn every_way_of_reading_finds_a_flipped_bit_and_a_remnant_loses_only_its_block() {
    for mut rig in plain_and_encrypted() {
        let bytes = noise(1, 400 * KIB);
        let (id, blob) = rig.durable(&bytes);
        rig.disk.flip_bit(&data_file_path(blob.place.file()), 5000, 0).unwrap();
        let (reader, pinned) = (&rig.reader, rig.placement.pin(id, blob).unwrap());
        for len in [8 * KIB, 300 * KIB] {
            assert!(matches!(reader.read(&pinned, 0, &mut vec![0; len]), Err(Fault::Wrong)));
            reader.lend(&pinned, 0..len, |read| assert!(matches!(read, Err(Fault::Wrong))));
        }
        assert!(matches!(reader.read_stored(id, &blob, &mut Vec::new()), Ok(false)));
        let mut blobs = [(id, blob)];
        let run = Run::cut(reader.codec(), &mut blobs)[0];
        let faults = reader.verify(run, &mut AlignedBuf::default()).unwrap();
        assert!(matches!(faults[&id], Fault::Wrong));

        let Remnant { bytes: left, sound } = reader.read_remnant(id, &blob).unwrap();
        assert_eq!(Vec::from_iter((0..100).filter(|&block| !sound[block])), [1]);
        assert!(left[8192..] == bytes[8192..]);
    }
}

#[test]
fn a_file_that_is_short_or_missing_is_told_from_one_that_is_wrong() {
    let [mut rig, _] = plain_and_encrypted();
    let (id, blob) = rig.durable(&noise(1, 20_000));
    let path = data_file_path(blob.place.file());
    let faults = || {
        let inventory = Inventory::of(&rig.disk, &rig.disk.list(DATA_FOLDER).unwrap()).unwrap();
        let mut blobs = [(id, blob)];
        let run = Run::cut(rig.reader.codec(), &mut blobs)[0];
        let read = rig.reader.verify(run, &mut AlignedBuf::default()).unwrap().remove(&id);
        [inventory.fault_of(rig.reader.codec(), &blob), read]
    };
    assert!(matches!(faults(), [None, None]));
    rig.disk.write_file(&path, &rig.disk.read_file(&path).unwrap()[..8192]).unwrap();
    assert!(matches!(faults(), [Some(Fault::Short), Some(Fault::Short)]));
    rig.disk.remove(&path).unwrap();
    assert!(matches!(faults(), [Some(Fault::Missing), Some(Fault::Missing)]));
}

#[test]
fn a_file_is_condemned_only_once_no_pin_holds_it() {
    let [mut rig, _] = plain_and_encrypted();
    let (id, blob) = rig.durable(&noise(1, 20_000));
    let (file, pinned) = (blob.place.file(), rig.placement.pin(id, blob));
    assert!(rig.placement.condemn(file, Lsn(2)).is_none());
    drop(pinned);
    let condemned = rig.placement.condemn(file, Lsn(3)).unwrap();
    assert!(rig.placement.pin(id, blob).is_none());

    let mut log = rig.log();
    log.witness().unwrap();
    rig.writer.delete(condemned, log.witnessed()).unwrap();
    assert!(rig.disk.file_len(&data_file_path(file)).is_err());
}

#[test]
#[should_panic(expected = "a tombstone is witnessed before its bytes go")]
fn a_file_is_not_deleted_while_its_tombstone_is_only_durable() {
    let [mut rig, _] = plain_and_encrypted();
    let (_, blob) = rig.durable(&noise(1, 20_000));
    let condemned = rig.placement.condemn(blob.place.file(), Lsn(3)).unwrap();
    let _ = rig.writer.delete(condemned, rig.log().witnessed());
}

#[test]
fn copies_are_durable_and_pinned_until_the_copier_is_dropped() {
    for mut rig in plain_and_encrypted() {
        let (old, new) = (noise(1, 50_000), noise(2, 70_000));
        let (id, blob) = rig.durable(&old);
        let placement = RefCell::new(&mut rig.placement);
        let lend = |work: &mut dyn FnMut(&mut Placement)| work(&mut placement.borrow_mut());
        let sizes = CopySizes { write_bytes: 16 << 10, file_bytes: 32 << 10 };
        let mut copier = Copier::new(&rig.writer, &rig.disk, &lend, sizes);
        let mut stored = Vec::new();
        rig.reader.read_stored(id, &blob, &mut stored).unwrap();
        let moved = Blob { place: copier.add_stored(&stored).unwrap(), ..blob };
        let added = copier.add_new(&mut new.clone()).unwrap();
        copier.finish().unwrap();
        assert_ne!(moved.place.file(), added.1.place.file());
        assert!(placement.borrow_mut().condemn(moved.place.file(), Lsn(1)).is_none());
        drop(copier);
        assert!(rig.survives((id, moved), &old) && rig.survives(added, &new));
    }
}
