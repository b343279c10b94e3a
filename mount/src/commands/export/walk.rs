//! Goes through a tree, depth first, holding one row for each folder that it is in.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use keelfs_fs::engine::{At, Cookie, Engine, Flags, InodeId, Kind, Name, Stat, escape};

use super::contents::{Contents, Reader};
use super::omissions::{Omission, Omissions};
use crate::failure::{Context, Result};

/// One name in the tree.
pub struct Entry<'a> {
    /// From the top folder, whose own is empty.
    pub path: &'a [u8],
    pub stat: Stat,
    /// With the ACLs.
    pub xattrs: Vec<(Name, Arc<[u8]>)>,
}

impl Entry<'_> {
    pub fn name(&self) -> &[u8] {
        &self.path[self.path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1)..]
    }

    pub fn has_other_names(&self) -> bool {
        self.stat.links > 1
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.iter().find(|(other, _)| **other == *name).map(|(_, value)| &**value)
    }
}

pub fn show_path(path: &[u8]) -> String {
    if path.is_empty() { "the top folder".to_owned() } else { escape(path) }
}

/// Where an export goes. Each entry is in the folder that was last entered and is not yet left.
pub trait Target {
    fn enter(&mut self, folder: &Entry) -> io::Result<()>;
    fn leave(&mut self, folder: &Entry) -> io::Result<()>;
    fn file(&mut self, file: &Entry, contents: &mut Contents) -> io::Result<()>;
    /// False if the target has no such thing.
    fn symlink(&mut self, link: &Entry, text: &[u8]) -> io::Result<bool>;
    /// A FIFO, a socket or a device. False if the target has no such thing.
    fn special(&mut self, entry: &Entry) -> io::Result<bool>;
    /// Another name for what was exported as `first`. False if the target needs a copy instead.
    fn hard_link(&mut self, entry: &Entry, first: &[u8]) -> io::Result<bool>;
    fn omissions(&mut self) -> &mut Omissions;
    /// Called once the top folder is left.
    fn finish(self) -> Result<Omissions>;
}

#[derive(Clone, Copy, Default)]
pub struct Totals {
    /// The names of all but folders.
    pub files: u64,
    /// Below the top.
    pub folders: u64,
}

/// A folder that the walk is in.
struct Level {
    stat: Stat,
    path_len: usize,
    listed_to: Cookie,
}

/// A file of which some names are exported, and some are still to come.
struct Linked {
    first: Box<[u8]>,
    names_left: u32,
}

struct Walk<'a, 'e, T> {
    engine: &'e Engine,
    top: At,
    reader: &'a mut Reader<'e>,
    target: T,
    linked: HashMap<InodeId, Linked>,
    totals: Totals,
}

pub fn walk<'e>(
    engine: &'e Engine,
    top: At,
    reader: &mut Reader<'e>,
    target: impl Target,
) -> Result<(Totals, Omissions)> {
    let (linked, totals) = Default::default();
    let (mut walk, mut path) = (Walk { engine, top, reader, target, linked, totals }, Vec::new());
    walk.visit_all(&mut path).context(|| format!("the export stopped at {}", show_path(&path)))?;
    Ok((walk.totals, walk.target.finish()?))
}

impl<T: Target> Walk<'_, '_, T> {
    /// After an error, `path` says where.
    fn visit_all(&mut self, path: &mut Vec<u8>) -> io::Result<()> {
        let mut levels = Vec::from_iter(self.visit(path, self.engine.stat(self.top)?)?);
        while let Some(level) = levels.last_mut() {
            path.truncate(level.path_len);
            let folder = self.top.beside(level.stat.inode);
            match self.engine.next_name(folder, level.listed_to)? {
                Some((cookie, name, stat)) => {
                    level.listed_to = cookie;
                    path.extend((!path.is_empty()).then_some(b'/'));
                    path.extend_from_slice(&name);
                    levels.extend(self.visit(path, stat)?);
                }
                None => {
                    self.target.leave(&self.entry(path, level.stat)?)?;
                    levels.pop();
                }
            }
        }
        Ok(())
    }

    /// Returns a level if it has entered a folder.
    fn visit(&mut self, path: &[u8], stat: Stat) -> io::Result<Option<Level>> {
        let entry = self.entry(path, stat)?;
        if stat.attributes.flags.without(Flags::OWN) != Flags::default() {
            self.target.omissions().add(Omission::Flags, &entry, "an export does not carry them");
        }
        if stat.kind != Kind::Folder {
            self.totals.files += u64::from(self.link(&entry)? || self.copy(&entry)?);
            return Ok(None);
        }
        self.target.enter(&entry)?;
        self.totals.folders += u64::from(!path.is_empty());
        Ok(Some(Level { stat, path_len: path.len(), listed_to: Cookie(0) }))
    }

    /// False if the entry must be copied.
    fn link(&mut self, entry: &Entry) -> io::Result<bool> {
        let Some(linked) = self.linked.get_mut(&entry.stat.inode) else { return Ok(false) };
        let is_linked = self.target.hard_link(entry, &linked.first)?;
        linked.names_left -= 1;
        if linked.names_left == 0 && is_linked {
            self.linked.remove(&entry.stat.inode);
        }
        Ok(is_linked)
    }

    /// False if the target has left it out.
    fn copy(&mut self, entry: &Entry) -> io::Result<bool> {
        let Stat { inode, kind, links, .. } = entry.stat;
        let at = self.top.beside(inode);
        let is_copied = match kind {
            Kind::File => {
                let mut contents = self.reader.open(at, entry);
                self.target.file(entry, &mut contents)?;
                contents.finish();
                true
            }
            Kind::Symlink => self.target.symlink(entry, &self.engine.read_link(at)?)?,
            _ => self.target.special(entry)?,
        };
        if is_copied && entry.has_other_names() {
            let linked = || Linked { first: entry.path.into(), names_left: links - 1 };
            self.linked.entry(inode).or_insert_with(linked);
        }
        Ok(is_copied)
    }

    fn entry<'p>(&self, path: &'p [u8], stat: Stat) -> io::Result<Entry<'p>> {
        let at = self.top.beside(stat.inode);
        let with_value = |name: Name| self.engine.xattr(at, &name).map(|value| (name, value));
        let xattrs = self.engine.xattr_names(at)?.into_iter().map(with_value);
        Ok(Entry { path, stat, xattrs: xattrs.collect::<std::result::Result<_, _>>()? })
    }
}
