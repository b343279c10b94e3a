//! Finding blobs with no index, as each object lists its own. That takes a request for each.

use std::collections::BTreeMap;

use keelfs_catalog::wire::Wire;

use crate::history::shipment_id;
use crate::index::Placed;
use crate::names::Kind;
use crate::shipment::Shipment;
use crate::{Index, ObjectId, Replica, Result, envelope};

/// One request gets a payload of about this size.
const TAIL_BYTES: u64 = 64 << 10;

impl Replica {
    /// With their sizes.
    pub(crate) fn objects_with_blobs(&self) -> Result<BTreeMap<ObjectId, u64>> {
        let mut listed = BTreeMap::new();
        for kind in [Kind::Shipment, Kind::Data] {
            listed.extend(self.objects.list(kind.folder(), usize::MAX)?.iter().filter_map(|it| {
                let id = if kind == Kind::Shipment {
                    shipment_id(it)
                } else {
                    ObjectId::parse(&it.name)
                };
                Some((id?, it.bytes))
            }));
        }
        Ok(listed)
    }

    /// Takes out of `index` what lies in objects that are not there.
    pub fn forget_missing(&self, index: &mut Index) -> Result<()> {
        index.forget_objects(
            &(&index.objects() - &self.objects_with_blobs()?.into_keys().collect()),
        );
        Ok(())
    }

    /// Every blob that an object has, even one that is about to be collected.
    pub fn search(&self) -> Result<Index> {
        let listed = Vec::from_iter(self.objects_with_blobs()?);
        let found = self.transfer(&listed, |&(id, bytes)| self.own_blobs(id, bytes))?;
        let (mut sound, mut all) = (Index::default(), Index::default());
        for mut placed in found.into_iter().flatten() {
            all.add(&placed);
            placed.entries.retain(|entry| !entry.is_damaged);
            sound.add(&placed);
        }
        sound.fill_from(all);
        Ok(sound)
    }

    /// Absent if the object has none, or its list is damaged.
    fn own_blobs(&self, id: ObjectId, bytes: u64) -> Result<Option<Placed>> {
        let name = id.to_string();
        let tail = |len: u64| -> Result<_> {
            Ok(self
                .objects
                .get(&name, Some(bytes.saturating_sub(len)..bytes.max(1)))?
                .unwrap_or_default())
        };
        let mut end = tail(TAIL_BYTES)?;
        if let Some(len) =
            envelope::sealed_bytes(&end).filter(|len| (TAIL_BYTES + 1..=bytes).contains(len))
        {
            end = tail(len)?;
        }
        Ok(envelope::open(&self.identity, &name, &end).and_then(|payload| match id.kind {
            Kind::Shipment => {
                Shipment::from_bytes(&payload).ok()?.placed.into_iter().find(|it| it.object == id)
            }
            _ => Placed::from_bytes(&payload).ok(),
        }))
    }
}
