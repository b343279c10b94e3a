//! Buckets: folders at the top with a size limit and a policy of their own.

use std::num::NonZero;

use keelfs_catalog::{Attributes, Cookie, InodeId, Name, Policy, Record, VolumeId};

use crate::engine::Engine;
use crate::engine::snapshot::VOLUME_BYTES;
use crate::error::StoreError;
use crate::error::Why;
use crate::event::Event;
use crate::folder::{Feature, new_top_folder};
use crate::state::{Growth, State};
use crate::tasks::Task;
use crate::text::escape;

/// What is absent keeps its value, or in a new bucket takes the top folder's or none.
#[derive(Clone, Copy, Debug, Default)]
pub struct BucketSettings {
    pub cache: Option<bool>,
    /// `Some(None)` removes the limit.
    pub limit_bytes: Option<Option<u64>>,
    pub ttl_seconds: Option<Option<u64>>,
    pub whole_files: Option<bool>,
    pub entry_depth: Option<Option<NonZero<u8>>>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mode: Option<u16>,
}

#[derive(Clone, Debug)]
pub struct BucketInfo {
    pub name: Name,
    pub policy: Policy,
    pub attributes: Attributes,
    pub used_bytes: u64,
    pub objects: u64,
    pub evictions: u64,
}

impl BucketSettings {
    fn policy(&self, old: Policy) -> Result<Policy, Why> {
        let cache = self.cache.unwrap_or(old.cache);
        let policy = Policy {
            cache,
            limit_bytes: self.limit_bytes.unwrap_or(old.limit_bytes),
            ttl_seconds: self.ttl_seconds.unwrap_or(old.ttl_seconds.filter(|_| cache)),
            whole_files_off: self.whole_files.map_or(old.whole_files_off, |on| !on),
            entry_depth: self.entry_depth.unwrap_or(old.entry_depth.filter(|_| cache)),
        };
        match policy {
            Policy { cache: true, whole_files_off: true, .. } => {
                Err("a cache always has whole files".into())
            }
            Policy { cache: false, ttl_seconds: Some(_), .. } => {
                Err("only a cache has a time to live".into())
            }
            Policy { cache: false, entry_depth: Some(_), .. } => {
                Err("only a cache has an entry depth".into())
            }
            Policy { cache: true, limit_bytes: None, ttl_seconds: None, .. } => {
                Err("a cache needs a size or a time to live".into())
            }
            Policy { limit_bytes: Some(0), .. } | Policy { ttl_seconds: Some(0), .. } => {
                Err("its size and its time to live must be above zero".into())
            }
            _ => Ok(policy),
        }
    }

    fn attributes(&self, old: Attributes) -> Attributes {
        let (uid, gid) = (self.uid.unwrap_or(old.uid), self.gid.unwrap_or(old.gid));
        Attributes { uid, gid, mode: self.mode.unwrap_or(old.mode), ..old }
    }
}

impl State {
    fn bucket(&self, name: &[u8]) -> Result<VolumeId, Why> {
        Ok(self.catalog.live().bucket(name).ok_or("there is no such bucket")?)
    }

    fn plan_bucket(&self, name: &[u8], settings: &BucketSettings) -> Result<(Name, Policy), Why> {
        if self.is_cache(VolumeId::MAIN) {
            return Err("the whole store is one cache; buckets need an ordinary store".into());
        }
        let (name, policy) =
            (self.new_name(InodeId::ROOT, name)?, settings.policy(Policy::default())?);
        self.catalog.live().require_vacant(InodeId::ROOT, &name)?;
        Ok((name, policy))
    }

    fn plan_policy(
        &self,
        name: &[u8],
        settings: &BucketSettings,
    ) -> Result<(VolumeId, Policy), Why> {
        let volume = self.bucket(name)?;
        if settings.cache == Some(true) && !self.is_cache(volume) {
            return Err("a bucket that keeps its files never becomes a cache".into());
        }
        Ok((volume, settings.policy(self.policy(volume))?))
    }
}

impl Engine {
    pub fn buckets(&self) -> Vec<BucketInfo> {
        let state = self.lock();
        let buckets = state.catalog.live().buckets().map(|(id, bucket)| BucketInfo {
            name: bucket.name.clone(),
            policy: bucket.policy,
            attributes: state.inode(id.root()).map(|top| top.attributes()).unwrap_or_default(),
            used_bytes: state.used_bytes(id),
            objects: bucket.tree.objects(),
            evictions: bucket.evictions,
        });
        buckets.collect()
    }

    /// Marks the store if `settings` need a feature, unless `plan` shows that they will be refused.
    fn prepare_for<T>(
        &self,
        settings: &BucketSettings,
        doing: &str,
        plan: impl Fn(&State) -> Result<T, Why>,
    ) -> Result<(), StoreError> {
        let needs = [
            (settings.whole_files == Some(false), Feature::BucketWholeFiles),
            (settings.entry_depth.flatten().is_some(), Feature::EntryDepth),
        ];
        for (_, feature) in needs.into_iter().filter(|(is_needed, _)| *is_needed) {
            self.command(doing.into(), |state| plan(state))?;
            self.folder.add_feature(feature).map_err(self.folder.failed(doing))?;
        }
        Ok(())
    }

    pub fn create_bucket(&self, name: &[u8], settings: BucketSettings) -> Result<(), StoreError> {
        let doing = format!("create bucket {}", escape(name));
        self.prepare_for(&settings, &doing, |state| state.plan_bucket(name, &settings))?;
        let growth = |_: &State| Growth::of_command(VOLUME_BYTES);
        self.part_of_command(&self.commands.lock(), doing, growth, |state| {
            let (name, policy) = state.plan_bucket(name, &settings)?;
            let (Attributes { uid, gid, .. }, now) =
                (state.inode(InodeId::ROOT)?.attributes(), self.context.clock.now());
            let attributes = settings.attributes(new_top_folder((uid, gid), now));
            let volume = state.catalog.next_volume();
            state.log(Record::CreateBucket { volume, name: name.clone(), policy, attributes })?;
            state.outbox.announce(Event::Replaced { folder: InodeId::ROOT, name });
            state.outbox.raise(Task::Evict);
            Ok(())
        })
    }

    pub fn set_bucket(&self, name: &[u8], settings: BucketSettings) -> Result<(), StoreError> {
        let doing = format!("change bucket {}", escape(name));
        self.prepare_for(&settings, &doing, |state| state.plan_policy(name, &settings))?;
        self.command(doing, |state| {
            let (volume, policy) = state.plan_policy(name, &settings)?;
            let (inode, old) = (volume.root(), state.inode(volume.root())?.attributes());
            state.log(Record::SetPolicy { volume, policy })?;
            let attributes =
                Attributes { ctime: self.context.clock.now(), ..settings.attributes(old) };
            state.log(Record::SetAttributes { inode, attributes })?;
            state.outbox.announce(Event::AttributesChanged { inode });
            state.outbox.raise(Task::Evict);
            Ok(())
        })
    }

    /// One record hides the bucket, however large it is, and the collector frees it.
    pub fn delete_bucket(&self, name: &[u8], force: bool) -> Result<(), StoreError> {
        self.command(format!("delete bucket {}", escape(name)), |state| {
            let volume = state.bucket(name)?;
            let is_empty = state.catalog.live().list(volume.root(), Cookie(0)).next().is_none();
            if !(is_empty || force || state.is_cache(volume)) {
                return Err(
                    "it keeps its files and is not empty; add --force to delete them".into()
                );
            }
            state.log(Record::DeleteBucket { volume, time: self.context.clock.now() })?;
            state.outbox.announce(Event::FolderRemoved { folder: volume.root() });
            state
                .outbox
                .announce(Event::Replaced { folder: InodeId::ROOT, name: Name::new(name)? });
            state.wake_collector();
            Ok(())
        })
    }
}
