//! Records that have a fair chance to apply, and the catalogs that they make.

use std::io;

use keelfs_catalog::{
    Attributes, Blob, BlobId, Catalog, Change, Content, FileId, InodeId, Kind, Name, NewInode,
    Place, Policy, Record, Reservation, Time,
};

use crate::Input;

const HASH_KEY: [u8; 16] = [7; 16];

pub fn empty_catalog() -> Catalog {
    let mut catalog = Catalog::new(HASH_KEY, 0, Attributes::default(), Policy::default());
    let range = Reservation { first: BlobId(1), end: BlobId(200), salt: [0; 32] };
    catalog.apply(&Record::Reserve { range }).expect("no id is reserved yet");
    catalog
}

pub fn checkpoint_of(catalog: &Catalog) -> Vec<u8> {
    let mut bytes = Vec::new();
    catalog.freeze().write_to(&mut bytes).expect("memory takes any write");
    bytes
}

pub fn load(checkpoint: &[u8]) -> io::Result<Catalog> {
    Catalog::read_from(checkpoint, HASH_KEY, 0)
}

fn name(input: &mut Input) -> Name {
    Name::new(&[b'a' + input.byte() % 16]).expect("one letter is a name")
}

fn place(input: &mut Input) -> Place {
    Place::new(FileId(input.below(4) as u64), input.below(200) as u64 * 512)
}

fn changes(input: &mut Input) -> Vec<Change> {
    let change = |input: &mut Input| {
        let content = match input.byte() {
            0..16 => Content::Hole,
            16..32 => Content::Zeros,
            id => {
                let blob = Blob::plain(place(input), u32::from(id) * 64, id.into());
                Content::Data { id: BlobId(id.into()), blob, skip: input.number() as u32 }
            }
        };
        Change { offset: input.number(), len: input.number(), content }
    };
    (0..input.below(4)).map(|_| change(input)).collect()
}

fn policy(input: &mut Input) -> Policy {
    let limit_bytes = input.flag().then(|| input.number());
    Policy { cache: input.flag(), limit_bytes, ..Policy::default() }
}

pub fn draw_record(input: &mut Input, catalog: &Catalog) -> Record {
    let trees = catalog.live().volumes().map(|(_, volume)| &volume.tree);
    let inodes: Vec<InodeId> = trees.flat_map(|tree| tree.inodes()).map(|(id, _)| id).collect();
    let [inode, folder] = [(); 2].map(|()| inodes[input.below(inodes.len())]);
    let (time, attributes, volume) = (Time::default(), Attributes::default(), inode.volume());
    let (other, name) = (name(input), name(input));
    match input.below(26) {
        0 | 1 => {
            let kind = [Kind::File, Kind::Folder, Kind::Symlink, Kind::CharDevice][input.below(4)];
            let target = if kind == Kind::Symlink { other[..].into() } else { [].into() };
            let new = NewInode { kind, attributes, device: 0, target };
            let at = (input.byte() < 200).then_some((folder, name));
            Record::Create { inode: catalog.next_inode(folder.volume()), at, new }
        }
        2 => Record::Link { inode, folder, name, time },
        3 => Record::Unlink { folder, name, time },
        4 => Record::Drop { inode },
        5 => Record::Rename {
            from: (folder, name),
            to: (inode, other),
            exchange: input.flag(),
            time,
        },
        6 => Record::SetAttributes { inode, attributes },
        7 => Record::SetXattr { inode, name, value: input.flag().then(|| other[..].into()), time },
        8 => {
            let size = input.number();
            Record::Commit { inode, size, mtime: time, ctime: time, changes: changes(input) }
        }
        9 => Record::Repack { inode, changes: changes(input) },
        10 => Record::Move { moves: vec![(BlobId(input.byte().into()), place(input))] },
        11 => Record::Purge { snapshot: input.flag().then_some(name), inode },
        12 => Record::Evict { inode },
        // Each clone can double the tree, so their number is bounded by its size.
        13 if inodes.len() < 300 => {
            let snapshot = input.flag().then_some(other);
            Record::Clone { snapshot, source: inode, folder, name, time }
        }
        14 => Record::Snapshot { name, lsn: input.number(), time },
        15 if input.flag() => Record::DeleteSnapshot { name },
        15 => Record::Rollback { name },
        16 => {
            let (volume, policy) = (catalog.next_volume(), policy(input));
            Record::CreateBucket { volume, name, policy, attributes }
        }
        17 => Record::SetPolicy { volume, policy: policy(input) },
        18 if inodes.len() < 300 => {
            let snapshot = input.flag().then_some(other);
            Record::BeginClone { snapshot, source: inode, volume: folder.volume(), time }
        }
        19 => Record::ContinueClone { rows: input.byte().into() },
        20 => Record::FinishClone { folder, name, time },
        21 => {
            let (is_first, size) = (input.flag(), input.number());
            Record::Stage { inode, is_first, size, changes: changes(input) }
        }
        22 => Record::CommitStaged { inode, mtime: time, ctime: time },
        23 => Record::Abandon { rows: input.byte().into() },
        24 => {
            let snapshot = input.flag().then_some(other);
            Record::Copy { snapshot, source: inode, folder, name, time }
        }
        _ => Record::DeleteBucket { volume, time },
    }
}
