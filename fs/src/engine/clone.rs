//! Copying a file or a tree without its data.

use keelfs_catalog::{Record, Refusal};

use super::Engine;
use crate::error::StoreError;
use crate::event::Event;
use crate::paths::{SNAPSHOTS_FOLDER, components};
use crate::text::escape;

impl Engine {
    /// Copies a published file or tree, sharing its data. Both paths start at the top folder, and
    /// `source` may lie in a snapshot.
    pub fn clone_tree(&self, source: &[u8], target: &[u8]) -> Result<(), StoreError> {
        let has_room = self.require_room_for_names();
        self.command(format!("clone {} to {}", escape(source), escape(target)), |state| {
            has_room?;
            let mut from = components(source);
            let snapshot = match from.as_slice() {
                [SNAPSHOTS_FOLDER] => return Err("name one snapshot, or a path in it".into()),
                [SNAPSHOTS_FOLDER, name, ..] => {
                    Some(state.catalog.snapshot(name).ok_or("there is no such snapshot")?)
                }
                _ => None,
            };
            from.drain(..if snapshot.is_some() { 2 } else { 0 });
            let view = snapshot.map_or(state.catalog.live(), |snapshot| &snapshot.view);
            let source = view.resolve(&from.join(&b'/')).ok_or("the source does not exist")?;

            let mut to = components(target);
            if to.first() == Some(&SNAPSHOTS_FOLDER) {
                return Err("snapshots are read-only".into());
            }
            let name = to.pop().ok_or(Refusal::Exists)?;
            let folder = state
                .catalog
                .live()
                .resolve(&to.join(&b'/'))
                .ok_or("the target's folder does not exist")?;
            let name = state.new_name(folder, name)?;
            if let Some(tree) =
                view.tree(source).filter(|_| state.policy(folder.volume()).limit_bytes.is_some())
            {
                let files = tree.walk(source).filter_map(|(id, _)| tree.inode(id));
                let bytes = files.map(|inode| inode.covered_bytes()).fold(0, u64::saturating_add);
                if state.exceeds_limit(folder.volume(), bytes) {
                    return Err("the copy would pass the size limit".into());
                }
            }
            let (snapshot, time) =
                (snapshot.map(|snapshot| snapshot.name.clone()), self.context.clock.now());
            state.log(Record::Clone { snapshot, source, folder, name: name.clone(), time })?;
            state.outbox.announce(Event::Replaced { folder, name });
            Ok(())
        })
    }
}
