//! A damaged log is refused, or reads as a prefix of what was written and can be appended to.
//! Damage whose checksums have been made to fit may read as anything, but never causes a panic.

#![no_main]

use std::sync::Arc;

use keelfs_fuzz::Input;
use keelfs_wal::sim::SimDisk;
use keelfs_wal::{
    BLOCK_BYTES, Disk, Entries, Identity, Key, Log, LogConfig, LogEnd, Lsn, Position, Reader,
    ScanError, crc32c, create_log,
};

type Group = Vec<Vec<u8>>;

struct Scene {
    disk: SimDisk,
    config: LogConfig,
    start: Position,
}

impl Scene {
    fn new(encrypted: bool) -> Self {
        let key = encrypted.then(|| Arc::new(Key::new(&[1; 32])));
        let identity = Identity { store_id: [2; 16], key };
        let (disk, config) = (SimDisk::new(0), LogConfig { identity, segment_bytes: 32 << 10 });
        ["wal", "quarantine"].iter().for_each(|folder| disk.create_folder(folder).unwrap());
        Self { start: create_log(&disk, &config).unwrap(), disk, config }
    }

    fn scan(&self) -> Result<(Vec<Group>, LogEnd), ScanError> {
        let mut reader = Reader::new(Arc::new(self.disk.clone()), &self.config, self.start);
        let mut groups = Vec::new();
        while let Some(group) = reader.next_group()? {
            groups.push(group.into_iter().map(|(_, record)| record).collect());
        }
        Ok((groups, reader.verdict(Lsn(0))?))
    }

    fn resume(&self, end: LogEnd) -> std::io::Result<Log> {
        Log::resume(Arc::new(self.disk.clone()), &self.config, end)
    }

    /// True if it forged checksums.
    fn damage(&self, input: &mut Input) -> bool {
        let files = self.disk.files();
        let Some(path) = files.get(input.below(files.len().max(1))) else { return false };
        let mut bytes = self.disk.read_file(path).unwrap();
        let [at, from] = [(); 2].map(|()| input.below(8) * BLOCK_BYTES);
        let how = input.below(8);
        match (how, bytes.get_mut(at..)) {
            (0, _) => return self.disk.remove(path).is_err(),
            (1, _) => bytes.truncate(input.below(1 << 16)),
            (2, _) => input.damage(&mut bytes),
            (3, Some(rest)) => rest.iter_mut().take(input.below(1 << 14)).for_each(|b| *b = 0),
            (4, Some(rest)) => {
                let source = self.disk.read_file(&files[input.below(files.len())]).unwrap();
                let block = source.iter().skip(from).take(BLOCK_BYTES);
                rest.iter_mut().zip(block).for_each(|(byte, copied)| *byte = *copied);
            }
            (5.., Some(rest)) if rest.len() >= BLOCK_BYTES => {
                input.damage(&mut rest[..128]);
                if how > 5 {
                    forge(rest, at == 0);
                }
            }
            _ => {}
        }
        self.disk.write_file(path, &bytes).unwrap();
        how > 5
    }
}

/// Makes the checksums of a segment's header or of a batch fit, as docs/format-log.md has them.
fn forge(bytes: &mut [u8], is_segment: bool) {
    let len = u32::from_le_bytes(bytes[48..52].try_into().unwrap()) as usize;
    if !is_segment && let Some(crc) = bytes[108..].get(..len).map(crc32c) {
        bytes[100..104].copy_from_slice(&crc.to_le_bytes());
    }
    let (header, rest) = bytes.split_at_mut(if is_segment { 76 } else { 104 });
    rest[..4].copy_from_slice(&crc32c(header).to_le_bytes());
}

fn entries_of(group: &Group) -> Entries {
    let mut entries = Entries::default();
    for (at, record) in group.iter().enumerate() {
        entries.push(record, at == 0, at + 1 == group.len());
    }
    entries
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let scene = Scene::new(input.flag());
    let (mut log, mut written) = (scene.resume(scene.scan().unwrap().1).unwrap(), Vec::new());
    for serial in 0..input.below(12) as u8 {
        let records = (0..=input.below(3)).map(|_| vec![serial + 1; input.below(9000)]);
        written.push(records.collect());
        log.append(&entries_of(&written[usize::from(serial)])).unwrap();
        match input.below(4) {
            0 => log.witness().unwrap(),
            1 => log.segments().prepare_spare().unwrap(),
            _ => {}
        }
    }
    drop(log);
    assert!(scene.scan().unwrap().0 == written, "an intact log reads as written");

    let is_forged = (0..=input.below(4)).fold(false, |so_far, _| scene.damage(&mut input) | so_far);
    let Ok((mut read, end)) = scene.scan() else { return };
    if is_forged {
        let _failed = scene.resume(end).and_then(|mut log| log.witness());
        return;
    }
    assert!(written.starts_with(&read), "what was read is no prefix");
    read.push(vec![b"after the damage".to_vec()]);
    scene.resume(end).unwrap().append(&entries_of(&read[read.len() - 1])).unwrap();
    assert!(scene.scan().unwrap().0 == read, "an append after recovery was lost");
});
