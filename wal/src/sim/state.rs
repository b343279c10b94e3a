//! The simulated disk's tree of folders and files.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use fastrand::Rng;

use super::file::{File, Luck};
use crate::aligned::BLOCK;

pub(super) type FileId = u64;
type FolderId = u64;
const ROOT: FolderId = 0;

pub(super) fn errno<T>(code: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(code))
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    File(FileId),
    Folder(FolderId),
}

type Names = BTreeMap<String, Node>;

/// One atomic change to a folder. A rename has both parts.
#[derive(Clone)]
struct NameChange {
    remove: Option<String>,
    add: Option<(String, Node)>,
}

impl NameChange {
    fn apply(&self, names: &mut Arc<Names>) {
        let names = Arc::make_mut(names);
        if let Some(name) = &self.remove {
            names.remove(name);
        }
        names.extend(self.add.clone());
    }
}

#[derive(Clone, Default)]
struct Folder {
    durable: Arc<Names>,
    unsynced: Vec<NameChange>,
    visible: Arc<Names>,
}

/// A path's last name, its folder, and what it names now.
struct Place<'a> {
    folder: FolderId,
    name: &'a str,
    node: Option<Node>,
}

#[derive(Clone)]
pub(super) struct State {
    /// These two also hold what has no name now but could have one after a crash.
    folders: BTreeMap<FolderId, Folder>,
    files: BTreeMap<FileId, File>,
    last_id: u64,
    pub capacity: u64,
    pub rng: Rng,
}

impl State {
    pub fn new(seed: u64) -> State {
        let folders = BTreeMap::from([(ROOT, Folder::default())]);
        State {
            folders,
            files: BTreeMap::new(),
            last_id: ROOT,
            capacity: 1 << 40,
            rng: Rng::with_seed(seed),
        }
    }

    pub fn crash(&self, seed: u64) -> State {
        // Mixed with this disk's own stream, so that the image repeats none of the salts drawn here.
        let rng =
            Rng::with_seed(Rng::with_seed(seed).u64(..) ^ self.rng.get_seed().rotate_left(32));
        let mut image = State { folders: BTreeMap::new(), files: BTreeMap::new(), rng, ..*self };
        let mut waiting = vec![ROOT];
        while let Some(id) = waiting.pop() {
            let folder = &self.folders[&id];
            let luck = Luck::draw(&mut image.rng);
            let mut names = folder.durable.clone();
            for change in folder.unsynced.iter().filter(|_| luck.keeps(&mut image.rng)) {
                change.apply(&mut names);
            }
            for &node in names.values() {
                match node {
                    Node::Folder(id) => waiting.push(id),
                    Node::File(id) => {
                        image
                            .files
                            .entry(id)
                            .or_insert_with(|| self.files[&id].crash(&mut image.rng))
                            .names += 1;
                    }
                }
            }
            image.folders.insert(
                id,
                Folder { durable: names.clone(), unsynced: Vec::new(), visible: names },
            );
        }
        image
    }

    pub fn fork(&self) -> State {
        let mut copy = self.clone();
        copy.rng = copy.rng.fork();
        copy.files.values_mut().for_each(|file| file.handles = 0);
        copy
    }

    pub fn used_bytes(&self) -> u64 {
        let in_use = self.files.values().filter(|file| file.names + file.handles > 0);
        in_use.map(|file| file.visible().len.next_multiple_of(BLOCK)).sum()
    }

    pub fn free_bytes(&self) -> u64 {
        self.capacity.saturating_sub(self.used_bytes())
    }

    pub fn file(&mut self, id: FileId) -> &mut File {
        self.files.get_mut(&id).expect("a file is kept while anything refers to it")
    }

    pub fn file_at(&mut self, path: &str) -> io::Result<&mut File> {
        let id = self.place(path)?.file()?;
        Ok(self.file(id))
    }

    /// The file, if the disk has room for it to be `len` bytes long.
    pub fn with_room(&mut self, id: FileId, len: u64) -> io::Result<&mut File> {
        let new_blocks =
            len.div_ceil(BLOCK).saturating_sub(self.file(id).visible().len.div_ceil(BLOCK));
        if new_blocks > 0 && new_blocks > self.free_bytes() / BLOCK {
            errno(libc::ENOSPC)
        } else {
            Ok(self.file(id))
        }
    }

    /// Every path, sorted, with its file unless it is a folder.
    pub fn walk(&self) -> BTreeMap<String, Option<&File>> {
        let mut found = BTreeMap::new();
        let mut waiting = vec![(String::new(), ROOT)];
        while let Some((prefix, id)) = waiting.pop() {
            for (name, &node) in self.folders[&id].visible.iter() {
                let file = match node {
                    Node::File(id) => Some(&self.files[&id]),
                    Node::Folder(id) => {
                        waiting.push((format!("{prefix}{name}/"), id));
                        None
                    }
                };
                found.insert(format!("{prefix}{name}"), file);
            }
        }
        found
    }

    pub fn open(&mut self, path: &str, create: bool) -> io::Result<FileId> {
        let id = if create { self.create(path)? } else { self.place(path)?.file()? };
        self.file(id).handles += 1;
        Ok(id)
    }

    pub fn write_file(&mut self, path: &str, bytes: &[u8]) -> io::Result<()> {
        let place = self.place(path)?;
        let id = if place.node.is_some() { place.file()? } else { self.create(path)? };
        let file = self.file(id);
        file.set_len(0);
        file.write(bytes, 0);
        file.sync();
        self.sync_folder(split(path).0)
    }

    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        Ok(self.folders[&self.folder_id(folder)?].visible.keys().cloned().collect())
    }

    pub fn create_folder(&mut self, path: &str) -> io::Result<()> {
        let place = self.place(path)?.vacant()?;
        self.last_id += 1;
        self.folders.insert(self.last_id, Folder::default());
        self.change(place.folder, None, Some((place.name, Node::Folder(self.last_id))));
        Ok(())
    }

    pub fn remove(&mut self, path: &str) -> io::Result<()> {
        let place = self.place(path)?;
        place.file()?;
        self.change(place.folder, Some(place.name), None);
        Ok(())
    }

    pub fn remove_folder(&mut self, path: &str) -> io::Result<()> {
        if !self.list(path)?.is_empty() {
            return errno(libc::ENOTEMPTY);
        }
        let place = self.place(path)?;
        self.change(place.folder, Some(place.name), None);
        Ok(())
    }

    pub fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.place(from)?, self.place(to)?);
        let Some(node) = from.node else { return errno(libc::ENOENT) };
        match (node, to.node) {
            _ if to.node == Some(node) => {}
            (Node::File(_), Some(Node::Folder(_))) => return errno(libc::EISDIR),
            (Node::Folder(_), Some(Node::File(_))) => return errno(libc::ENOTDIR),
            (_, Some(Node::Folder(id))) if !self.folders[&id].visible.is_empty() => {
                return errno(libc::ENOTEMPTY);
            }
            _ if from.folder == to.folder => {
                self.change(to.folder, Some(from.name), Some((to.name, node)))
            }
            // With the halves of such moves lost separately, a crash could put a folder inside itself.
            (Node::Folder(_), _) => return errno(libc::EXDEV),
            (Node::File(_), _) => {
                self.change(to.folder, None, Some((to.name, node)));
                self.change(from.folder, Some(from.name), None);
            }
        }
        Ok(())
    }

    pub fn link(&mut self, from: &str, to: &str) -> io::Result<()> {
        let (id, to) = (self.place(from)?.file()?, self.place(to)?.vacant()?);
        self.change(to.folder, None, Some((to.name, Node::File(id))));
        Ok(())
    }

    pub fn sync_folder(&mut self, path: &str) -> io::Result<()> {
        let folder = self.folder(self.folder_id(path)?);
        folder.durable = folder.visible.clone();
        folder.unsynced.clear();
        self.forget_unreachable();
        Ok(())
    }

    fn forget_unreachable(&mut self) {
        let mut reachable = BTreeSet::from([Node::Folder(ROOT)]);
        let mut waiting = vec![ROOT];
        while let Some(id) = waiting.pop() {
            let folder = &self.folders[&id];
            let added = folder
                .unsynced
                .iter()
                .filter_map(|change| change.add.as_ref().map(|(_, node)| node));
            for &node in folder.durable.values().chain(added) {
                if let (true, Node::Folder(id)) = (reachable.insert(node), node) {
                    waiting.push(id);
                }
            }
        }
        self.folders.retain(|&id, _| reachable.contains(&Node::Folder(id)));
        self.files.retain(|&id, file| file.handles > 0 || reachable.contains(&Node::File(id)));
    }

    fn create(&mut self, path: &str) -> io::Result<FileId> {
        let place = self.place(path)?.vacant()?;
        self.last_id += 1;
        self.files.insert(self.last_id, File::default());
        self.change(place.folder, None, Some((place.name, Node::File(self.last_id))));
        Ok(self.last_id)
    }

    fn change(&mut self, folder: FolderId, remove: Option<&str>, add: Option<(&str, Node)>) {
        for name in remove.into_iter().chain(add.map(|(name, _)| name)) {
            if let Some(&Node::File(id)) = self.folders[&folder].visible.get(name) {
                self.file(id).names -= 1;
            }
        }
        if let Some((_, Node::File(id))) = add {
            self.file(id).names += 1;
        }
        let change = NameChange {
            remove: remove.map(Into::into),
            add: add.map(|(name, node)| (name.into(), node)),
        };
        let folder = self.folder(folder);
        change.apply(&mut folder.visible);
        folder.unsynced.push(change);
    }

    fn folder(&mut self, id: FolderId) -> &mut Folder {
        self.folders.get_mut(&id).expect("a folder is kept while anything refers to it")
    }

    fn folder_id(&self, path: &str) -> io::Result<FolderId> {
        path.split('/').filter(|name| !name.is_empty()).try_fold(ROOT, |id, name| {
            match self.folders[&id].visible.get(name) {
                Some(&Node::Folder(id)) => Ok(id),
                Some(Node::File(_)) => errno(libc::ENOTDIR),
                None => errno(libc::ENOENT),
            }
        })
    }

    fn place<'a>(&self, path: &'a str) -> io::Result<Place<'a>> {
        let (folder, name) = split(path);
        if name.is_empty() {
            return errno(libc::ENOENT);
        }
        let folder = self.folder_id(folder)?;
        Ok(Place { folder, name, node: self.folders[&folder].visible.get(name).copied() })
    }
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

impl Place<'_> {
    fn file(&self) -> io::Result<FileId> {
        match self.node {
            Some(Node::File(id)) => Ok(id),
            Some(Node::Folder(_)) => errno(libc::EISDIR),
            None => errno(libc::ENOENT),
        }
    }

    fn vacant(self) -> io::Result<Self> {
        if self.node.is_none() { Ok(self) } else { errno(libc::EEXIST) }
    }
}
