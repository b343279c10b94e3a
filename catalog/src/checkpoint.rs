//! The catalog as a stream of bytes. Checksums and encryption belong to the file around it.

use std::io::{self, Read, Write};
use std::sync::Arc;

use crate::catalog::Counters;
use crate::inode::Link;
use crate::table_wire::{Items, Loaded, Written};
use crate::tree::IndexKey;
use crate::weight::Scale;
use crate::wire::{Wire, ensure};
use crate::{
    Catalog, Entry, Extent, Frozen, Inode, InodeId, Name, Policy, Snapshot, Time, Tree, View,
    Volume, VolumeId, wire_struct,
};

struct Head {
    next: Counters,
    feed_bytes: u64,
    reservations: u32,
    snapshots: u32,
}

wire_struct!(Head { next, feed_bytes, reservations, snapshots });

struct SnapshotHead {
    name: Name,
    lsn: u64,
    time: Time,
}

wire_struct!(SnapshotHead { name, lsn, time });

struct VolumeHead {
    id: VolumeId,
    name: Name,
    policy: Policy,
    evictions: u64,
    files: u64,
    covered_bytes: u64,
}

wire_struct!(VolumeHead { id, name, policy, evictions, files, covered_bytes });

impl Frozen {
    pub fn write_to(&self, stream: impl Write) -> io::Result<()> {
        if self.has_steps {
            return Err(io::Error::other("a change in steps is half done"));
        }
        let items = &mut Items::new(stream);
        let head = Head {
            next: self.next,
            feed_bytes: self.feed_bytes,
            reservations: self.reservations.len() as u32,
            snapshots: self.snapshots.len() as u32,
        };
        items.write(|out| head.put(out))?;
        for range in &self.reservations {
            items.write(|out| range.put(out))?;
        }
        Written::default().write(&self.blobs, items)?;
        let mut written = <[Written; 6]>::default();
        write_view(&self.live, &mut written, items)?;
        for snapshot in &self.snapshots {
            let Snapshot { name, lsn, time, view } = &**snapshot;
            items.write(|out| {
                SnapshotHead { name: name.clone(), lsn: *lsn, time: *time }.put(out)
            })?;
            write_view(view, &mut written, items)?;
        }
        Ok(())
    }
}

fn write_view(
    view: &View,
    written: &mut [Written; 6],
    to: &mut Items<impl Write>,
) -> io::Result<()> {
    to.write(|out| (view.volumes.len() as u32).put(out))?;
    for (id, Volume { name, policy, evictions, tree }) in view.volumes() {
        let (name, policy, evictions) = (name.clone(), *policy, *evictions);
        let Tree { files, covered_bytes, .. } = *tree;
        to.write(|out| VolumeHead { id, name, policy, evictions, files, covered_bytes }.put(out))?;
        written[0].write(&tree.inodes, to)?;
        written[1].write(&tree.entries, to)?;
        written[2].write(&tree.index, to)?;
        written[3].write(&tree.more_links, to)?;
        written[4].write(&tree.extents, to)?;
        written[5].write(&tree.values, to)?;
    }
    Ok(())
}

struct Chunks {
    scale: Scale,
    inodes: Loaded<InodeId, Inode>,
    entries: Loaded<Link, Entry>,
    index: Loaded<IndexKey, ()>,
    more_links: Loaded<(InodeId, Link), ()>,
    extents: Loaded<(InodeId, u64), Extent>,
    values: Loaded<(InodeId, Name), Arc<[u8]>>,
}

impl Chunks {
    fn on(scale: &Scale) -> Self {
        Self {
            scale: scale.clone(),
            inodes: Loaded::on(scale),
            entries: Loaded::on(scale),
            index: Loaded::on(scale),
            more_links: Loaded::on(scale),
            extents: Loaded::on(scale),
            values: Loaded::on(scale),
        }
    }

    fn read_view(&mut self, hash_key: [u8; 16], from: &mut Items<impl Read>) -> io::Result<View> {
        let mut view = View::default();
        for _ in 0..from.read_as::<u32>()? {
            let VolumeHead { id, name, policy, evictions, files, covered_bytes } =
                from.read_as()?;
            let tree = Tree {
                inodes: self.inodes.read(from)?,
                entries: self.entries.read(from)?,
                index: self.index.read(from)?,
                more_links: self.more_links.read(from)?,
                extents: self.extents.read(from)?,
                values: self.values.read(from)?,
                files,
                covered_bytes,
                ..Tree::new(hash_key, &self.scale)
            };
            let twin = view.volumes.insert(id, Volume { name, policy, evictions, tree });
            ensure(twin.is_none(), "a bucket is there twice")?;
        }
        Ok(view)
    }
}

impl Catalog {
    /// Reads what [`Frozen::write_to`] wrote. Contents that make no sense are `InvalidData`.
    pub fn read_from(stream: impl Read, hash_key: [u8; 16], tag_bytes: u32) -> io::Result<Self> {
        let items = &mut Items::new(stream);
        let head: Head = items.read_as()?;
        let mut catalog = Self::bare(hash_key, tag_bytes, head.next);
        catalog.feed_bytes = head.feed_bytes;
        for _ in 0..head.reservations {
            catalog.reservations.push(items.read_as()?);
        }
        catalog.blobs.table = Loaded::on(&catalog.scale).read(items)?;
        let mut chunks = Chunks::on(&catalog.scale);
        catalog.live = chunks.read_view(hash_key, items)?;
        for _ in 0..head.snapshots {
            let SnapshotHead { name, lsn, time } = items.read_as()?;
            let view = chunks.read_view(hash_key, items)?;
            catalog.snapshots.push(Arc::new(Snapshot { name, lsn, time, view }));
            catalog.blobs.snapshot_mark = catalog.blobs.highest();
        }
        ensure(items.stream.read(&mut [0])? == 0, "bytes follow its end")?;
        drop(chunks);

        catalog.validate()?;
        for Volume { tree, .. } in catalog.live.volumes.values_mut() {
            for (id, _) in tree.inodes.iter().filter(|(_, inode)| inode.is_provisional()) {
                tree.provisional.insert(*id, ());
            }
        }
        catalog.recount();
        Ok(catalog)
    }
}
