//! Exports as a tar stream in the PAX format, with the records that GNU tar has for holes, extended
//! attributes and ACLs.
//!
//! The stream is framed here and not by `tar::Builder`, which takes only UTF-8 for the name of an
//! attribute, and would mark the end of an archive that an error has cut short.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;

use keelfs_fs::engine::{Attributes, Kind, Time};
use tar::{EntryType, Header};

use super::acl;
use super::contents::Contents;
use super::omissions::{Omission, Omissions};
use super::walk::{Entry, Target};
use crate::failure::{Context, Result, fail};

const BLOCK_BYTES: u64 = 512;
const BUFFER_BYTES: usize = 256 << 10;
/// The most that a header's octal fields hold.
const MAX_ID: u64 = 0o7_777_777;
const MAX_SIZE: u64 = 0o77_777_777_777;

pub fn require_no_terminal() -> Result {
    if io::stdout().is_terminal() {
        fail!("a tar stream is not for a terminal; redirect it, or name a folder in place of -");
    }
    Ok(())
}

pub struct Archive {
    out: BufWriter<File>,
    omissions: Omissions,
}

impl Archive {
    pub fn to_stdout() -> Result<Self> {
        // `Stdout` would look through every byte for the ends of lines.
        let out =
            io::stdout().as_fd().try_clone_to_owned().context(|| "cannot write the output")?;
        let out = BufWriter::with_capacity(BUFFER_BYTES, File::from(out));
        Ok(Self { out, omissions: Omissions::default() })
    }

    /// Writes all of a member but its data.
    fn begin(&mut self, Member { mut header, records }: Member) -> io::Result<()> {
        let mut extension = Header::new_ustar();
        extension.set_path("PaxHeader")?;
        extension.set_entry_type(EntryType::XHeader);
        extension.set_mode(0o644);
        extension.set_size(records.len() as u64);
        extension.set_cksum();
        self.out.write_all(extension.as_bytes())?;
        self.out.write_all(&records)?;
        self.pad(records.len() as u64)?;
        header.set_cksum();
        self.out.write_all(header.as_bytes())
    }

    /// Fills the last block of something of that size.
    fn pad(&mut self, bytes: u64) -> io::Result<()> {
        let missing = bytes.next_multiple_of(BLOCK_BYTES) - bytes;
        self.out.write_all(&[0; BLOCK_BYTES as usize][..missing as usize])
    }

    /// In GNU's sparse format 1.0 the data starts with a map, of a number on each line: how many
    /// regions there are, and then the offset and the length of each.
    fn begin_sparse(&mut self, file: &Entry, contents: &Contents, map: Map) -> io::Result<()> {
        // An empty region at the end gives the file its size.
        let (first_line, last_lines) =
            (format!("{}\n", map.regions + 1), Map::lines(file.stat.size, 0));
        let map_bytes = (first_line.len() + last_lines.len()) as u64 + map.text_bytes;

        // A reader that does not know the format extracts the map and the data under this name.
        let mut stand_in = [b"./GNUSparseFile.0/", file.name()].concat();
        stand_in.truncate(Header::new_old().as_old().name.len());
        let mut member = Member::new(EntryType::Regular, &stand_in, file);
        member.record(b"GNU.sparse.major", "1");
        member.record(b"GNU.sparse.minor", "0");
        member.record(b"GNU.sparse.name", member_path(file.path));
        member.record(b"GNU.sparse.realsize", file.stat.size.to_string());
        // Some readers take a `size` record for the real size, so a large one is left in base 256.
        member.header.set_size(map_bytes.next_multiple_of(BLOCK_BYTES) + map.data_bytes);
        self.begin(member)?;

        self.out.write_all(first_line.as_bytes())?;
        for region in contents.regions() {
            let region = region?;
            self.out.write_all(Map::lines(region.start, region.end - region.start).as_bytes())?;
        }
        self.out.write_all(last_lines.as_bytes())?;
        self.pad(map_bytes)
    }

    fn end(&mut self) -> io::Result<()> {
        self.out.write_all(&[0; 2 * BLOCK_BYTES as usize])?;
        self.out.flush()?;
        let out = self.out.get_ref();
        if out.metadata()?.is_file() { out.sync_all() } else { Ok(()) }
    }
}

impl Target for Archive {
    fn enter(&mut self, folder: &Entry) -> io::Result<()> {
        let mut path = member_path(folder.path);
        path.extend((!folder.path.is_empty()).then_some(b'/'));
        self.begin(Member::new(EntryType::Directory, &path, folder))
    }

    fn leave(&mut self, _: &Entry) -> io::Result<()> {
        Ok(())
    }

    fn file(&mut self, file: &Entry, contents: &mut Contents) -> io::Result<()> {
        let (map, size) = (Map::measure(contents)?, file.stat.size);
        if map.data_bytes < size {
            self.begin_sparse(file, contents, map)?;
        } else {
            let mut member = Member::of(EntryType::Regular, file);
            member.header.set_size(size);
            member.record_if_over(b"size", size, MAX_SIZE);
            self.begin(member)?;
        }
        contents.copy(|_, bytes| self.out.write_all(bytes))?;
        self.pad(map.data_bytes)
    }

    fn symlink(&mut self, link: &Entry, text: &[u8]) -> io::Result<bool> {
        self.begin(Member::of(EntryType::Symlink, link).linked_to(text)).map(|()| true)
    }

    fn special(&mut self, entry: &Entry) -> io::Result<bool> {
        let kind = match entry.stat.kind {
            Kind::Fifo => EntryType::Fifo,
            Kind::CharDevice => EntryType::Char,
            Kind::BlockDevice => EntryType::Block,
            _ => {
                self.omissions.add(Omission::Socket, entry, "tar has none");
                return Ok(false);
            }
        };
        let (mut member, device) = (Member::of(kind, entry), entry.stat.device.into());
        member.header.set_device_major(rustix::fs::major(device))?;
        member.header.set_device_minor(rustix::fs::minor(device))?;
        self.begin(member).map(|()| true)
    }

    fn hard_link(&mut self, entry: &Entry, first: &[u8]) -> io::Result<bool> {
        self.begin(Member::of(EntryType::Link, entry).linked_to(&member_path(first))).map(|()| true)
    }

    fn omissions(&mut self) -> &mut Omissions {
        &mut self.omissions
    }

    fn finish(mut self) -> Result<Omissions> {
        self.end().context(|| "cannot write the end of the tar stream")?;
        Ok(self.omissions)
    }
}

fn member_path(path: &[u8]) -> Vec<u8> {
    [b"./", path].concat()
}

/// The size of a file's regions, which must be known before the first is written.
#[derive(Clone, Copy, Default)]
struct Map {
    regions: u64,
    text_bytes: u64,
    data_bytes: u64,
}

impl Map {
    fn measure(contents: &Contents) -> io::Result<Self> {
        let mut map = Self::default();
        for region in contents.regions() {
            let region = region?;
            map.regions += 1;
            map.text_bytes += Self::lines(region.start, region.end - region.start).len() as u64;
            map.data_bytes += region.end - region.start;
        }
        Ok(map)
    }

    fn lines(offset: u64, len: u64) -> String {
        format!("{offset}\n{len}\n")
    }
}

/// A header, and the PAX records for what does not fit in it.
struct Member {
    header: Header,
    records: Vec<u8>,
}

impl Member {
    fn of(kind: EntryType, entry: &Entry) -> Self {
        Self::new(kind, &member_path(entry.path), entry)
    }

    fn new(kind: EntryType, path: &[u8], entry: &Entry) -> Self {
        let Attributes { mode, uid, gid, atime, mtime, .. } = entry.stat.attributes;
        let mut header = Header::new_ustar();
        header.set_entry_type(kind);
        header.set_size(0);
        header.set_mode(mode.into());
        header.set_uid(uid.into());
        header.set_gid(gid.into());
        header.set_mtime(mtime.seconds().clamp(0, MAX_SIZE as i64) as u64);
        let mut member = Self { header, records: Vec::new() };
        if !fill(&mut member.header.as_old_mut().name, path) {
            member.record(b"path", path);
        }
        member.record_if_over(b"uid", uid.into(), MAX_ID);
        member.record_if_over(b"gid", gid.into(), MAX_ID);
        member.record(b"mtime", decimal(mtime));
        member.record(b"atime", decimal(atime));
        // A hard link shares those of its first name.
        for (name, value) in entry.xattrs.iter().filter(|_| kind != EntryType::Link) {
            match &**name {
                acl::ACCESS => member.record(b"SCHILY.acl.access", acl::text(value)),
                acl::DEFAULT => member.record(b"SCHILY.acl.default", acl::text(value)),
                name => member.record(&xattr_key(name), value),
            }
        }
        member
    }

    fn linked_to(mut self, target: &[u8]) -> Self {
        if !fill(&mut self.header.as_old_mut().linkname, target) {
            self.record(b"linkpath", target);
        }
        self
    }

    /// `LENGTH KEY=VALUE` and a newline, where the length counts its own digits too.
    fn record(&mut self, key: &[u8], value: impl AsRef<[u8]>) {
        let rest = [b" ", key, b"=", value.as_ref(), b"\n"].concat();
        let digits = |number: usize| number.ilog10() as usize + 1;
        let len = rest.len() + digits(rest.len() + digits(rest.len()));
        self.records.extend(len.to_string().bytes().chain(rest));
    }

    fn record_if_over(&mut self, key: &[u8], number: u64, most: u64) {
        if number > most {
            self.record(key, number.to_string());
        }
    }
}

/// Puts as much of `text` into a header's field as fits. False if that is not all.
fn fill(field: &mut [u8], text: &[u8]) -> bool {
    let len = text.len().min(field.len());
    field[..len].copy_from_slice(&text[..len]);
    len == text.len()
}

/// An `=` would end the key, so it is escaped as GNU tar does.
fn xattr_key(name: &[u8]) -> Vec<u8> {
    let mut key = b"SCHILY.xattr.".to_vec();
    for &byte in name {
        match byte {
            b'=' => key.extend(b"%3D"),
            b'%' => key.extend(b"%25"),
            _ => key.push(byte),
        }
    }
    key
}

/// Seconds since 1970. Before that, the fraction counts backwards too.
fn decimal(time: Time) -> String {
    const SECOND: u128 = 1_000_000_000;
    let nanos = i128::from(time.seconds()) * SECOND as i128 + i128::from(time.nanos());
    let (sign, nanos) = (if nanos < 0 { "-" } else { "" }, nanos.unsigned_abs());
    format!("{sign}{}.{:09}", nanos / SECOND, nanos % SECOND)
}
