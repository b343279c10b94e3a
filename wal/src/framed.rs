//! Framed files: a stream of any length, written once, in which every change or truncation is found.

use std::io::{self, BufRead, Read, Write};
use std::ops::Range;
use std::sync::Arc;

use crate::aligned::{AlignedBuf, BLOCK, BLOCK_BYTES, is_zero};
use crate::cipher::{Cipher, Identity, SALT_BYTES, TAG_BYTES};
use crate::disk::{Access, Disk, DiskFile};
use crate::fields::{Fields, crc32c, join, put_checksum};

const MAGIC: &[u8; 4] = b"KLFR";
const VERSION: u16 = 1;
/// Every frame but the last is exactly this long, header included.
pub(crate) const FRAME_BYTES: usize = 1 << 20;
pub(crate) const HEADER_BYTES: usize = 96;
/// The part of the header before the tag, which the tag covers.
const BOUND_BYTES: usize = 72;

/// What all the frames of one file share.
struct Binding {
    store_id: [u8; 16],
    purpose_crc: u32,
    /// Random in plain files too, so that a frame of another file never fits.
    salt: [u8; SALT_BYTES],
    cipher: Option<Cipher>,
}

impl Binding {
    fn new(identity: &Identity, purpose: &str, salt: [u8; SALT_BYTES]) -> Binding {
        let cipher =
            identity.key.as_ref().map(|key| key.derive(&format!("framed {purpose}"), &salt));
        Binding {
            store_id: identity.store_id,
            purpose_crc: crc32c(purpose.as_bytes()),
            salt,
            cipher,
        }
    }

    fn bound_fields(&self, index: u64, payload_bytes: u32, last: bool) -> [u8; BOUND_BYTES] {
        join(&[
            MAGIC,
            &VERSION.to_le_bytes(),
            &[last.into(), self.cipher.is_some().into()],
            &payload_bytes.to_le_bytes(),
            &self.purpose_crc.to_le_bytes(),
            &index.to_le_bytes(),
            &self.store_id,
            &self.salt,
        ])
    }

    /// Fills in the header at the start of `frame`, and encrypts the rest.
    fn seal(&self, frame: &mut [u8], index: u64, last: bool) {
        let (header, payload) = frame.split_at_mut(HEADER_BYTES);
        let bound = self.bound_fields(index, payload.len() as u32, last);
        let tag = self
            .cipher
            .as_ref()
            .map_or([0; TAG_BYTES], |cipher| cipher.seal(nonce(index), &bound, payload));
        header.copy_from_slice(&join::<HEADER_BYTES>(&[
            &bound,
            &tag,
            &crc32c(payload).to_le_bytes(),
            &[0; 4],
        ]));
        put_checksum(header);
    }

    /// Checks and decrypts `frame`, which the file's length says is or is not the last, and finds its payload.
    fn open(&self, frame: &mut [u8], index: u64, last: bool) -> Result<Range<usize>, &'static str> {
        let mut fields =
            Fields::checked(frame, MAGIC, HEADER_BYTES).ok_or("its header fails its checksum")?;
        let (version, marked_last, _sealed, payload_bytes) =
            (fields.u16(), fields.u8(), fields.u8(), fields.u32());
        let mut fields = Fields(&frame[BOUND_BYTES..]);
        let (tag, payload_crc) = (fields.bytes(), fields.u32());
        let bound = self.bound_fields(index, payload_bytes, marked_last != 0);
        if version != VERSION {
            return Err("its format is not one that this keelfs knows");
        }
        if frame[..BOUND_BYTES] != bound {
            return Err("it belongs to another store, file or place");
        }
        let room = frame.len() - HEADER_BYTES;
        let padding = room.checked_sub(payload_bytes as usize).ok_or("the file is cut short")?;
        if last && marked_last == 0 {
            return Err("the file is cut short");
        }
        if !last && marked_last != 0 || padding >= BLOCK_BYTES {
            return Err("the file goes on past its end");
        }
        let (payload, padding) = frame[HEADER_BYTES..].split_at_mut(room - padding);
        if crc32c(payload) != payload_crc || !is_zero(padding) {
            return Err("its contents fail their checksum");
        }
        if self
            .cipher
            .as_ref()
            .is_some_and(|cipher| !cipher.open(nonce(index), &bound, payload, &tag))
        {
            return Err("it was altered, or sealed under another key");
        }
        Ok(HEADER_BYTES..HEADER_BYTES + payload.len())
    }
}

/// The key is this file's alone, so the frame's index is enough.
fn nonce(index: u64) -> [u8; 12] {
    join(&[&index.to_le_bytes(), &[0; 4]])
}

/// Writes a framed file. Until [`FramedWriter::finish`] succeeds, readers refuse the file.
pub struct FramedWriter {
    file: Arc<dyn DiskFile>,
    binding: Binding,
    /// Room for a header, then the payload so far.
    frame: AlignedBuf,
    written_bytes: u64,
    /// A frame is encrypted in place, so one that failed to be written cannot be sealed again.
    failed: bool,
}

impl FramedWriter {
    /// Creates the file `path`, which only a reader with the same `identity` and `purpose` will accept.
    pub fn create(
        disk: &dyn Disk,
        path: &str,
        identity: &Identity,
        purpose: &str,
    ) -> io::Result<Self> {
        let mut salt = [0; SALT_BYTES];
        disk.random(&mut salt);
        Ok(FramedWriter {
            file: disk.open(path, Access::Create)?,
            binding: Binding::new(identity, purpose, salt),
            frame: AlignedBuf::zeroed(HEADER_BYTES),
            written_bytes: 0,
            failed: false,
        })
    }

    /// Writes the last frame, syncs the file (not its folder), and returns its length.
    pub fn finish(mut self) -> io::Result<u64> {
        self.refuse_if_failed()?;
        self.write_frame(true)?;
        self.file.sync()?;
        Ok(self.written_bytes)
    }

    fn refuse_if_failed(&self) -> io::Result<()> {
        if self.failed {
            Err(io::Error::other("an earlier write to this file failed"))
        } else {
            Ok(())
        }
    }

    fn write_frame(&mut self, last: bool) -> io::Result<()> {
        self.failed = true;
        self.binding.seal(&mut self.frame, self.written_bytes / FRAME_BYTES as u64, last);
        self.frame.pad_to_block();
        let end = self.written_bytes + self.frame.len() as u64;
        self.file.allocate(end)?;
        self.file.write_at(&self.frame, self.written_bytes)?;
        self.written_bytes = end;
        self.frame.resize(HEADER_BYTES);
        self.failed = false;
        Ok(())
    }
}

impl Write for FramedWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.refuse_if_failed()?;
        // A full frame waits for one more byte. The last frame thus holds the stream's last byte, and a reader
        // that stops there has still seen the mark.
        if self.frame.len() == FRAME_BYTES && !bytes.is_empty() {
            self.write_frame(false)?;
        }
        let count = bytes.len().min(FRAME_BYTES - self.frame.len());
        self.frame.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    /// Does nothing: frames are written when they are full, and by [`FramedWriter::finish`].
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads a framed file, and yields only checked bytes. Damage is [`io::ErrorKind::InvalidData`].
pub struct FramedReader {
    file: Arc<dyn DiskFile>,
    file_bytes: u64,
    binding: Binding,
    frame: AlignedBuf,
    unread: Range<usize>,
    next_offset: u64,
}

impl FramedReader {
    /// Opens `path` and checks its first frame.
    pub fn open(
        disk: &dyn Disk,
        path: &str,
        identity: &Identity,
        purpose: &str,
    ) -> io::Result<Self> {
        let file = disk.open(path, Access::ReadDirect)?;
        let file_bytes = disk.file_len(path)?;
        if file_bytes == 0 || !file_bytes.is_multiple_of(BLOCK) {
            return Err(damage(file_bytes, "the file is cut short"));
        }
        let mut frame = AlignedBuf::default();
        read_frame(&*file, file_bytes, 0, &mut frame)?;
        // Not yet checked, but a wrong salt fails the header's CRC before anything depends on it.
        let salt = Fields(&frame[BOUND_BYTES - SALT_BYTES..]).bytes();
        let binding = Binding::new(identity, purpose, salt);
        let mut reader =
            FramedReader { file, file_bytes, binding, frame, unread: 0..0, next_offset: 0 };
        reader.open_frame()?;
        Ok(reader)
    }

    fn open_frame(&mut self) -> io::Result<()> {
        let offset = self.next_offset;
        let end = offset + self.frame.len() as u64;
        let opened =
            self.binding.open(&mut self.frame, offset / FRAME_BYTES as u64, end == self.file_bytes);
        self.unread = opened.map_err(|why| damage(offset, why))?;
        self.next_offset = end;
        Ok(())
    }
}

fn read_frame(
    file: &dyn DiskFile,
    file_bytes: u64,
    offset: u64,
    frame: &mut AlignedBuf,
) -> io::Result<()> {
    frame.resize((file_bytes - offset).min(FRAME_BYTES as u64) as usize);
    if file.read_at(frame, offset)? < frame.len() {
        Err(damage(offset, "the file is cut short"))
    } else {
        Ok(())
    }
}

fn damage(offset: u64, why: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("the frame at byte {offset} is damaged: {why}"),
    )
}

impl BufRead for FramedReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread.is_empty() && self.next_offset < self.file_bytes {
            read_frame(&*self.file, self.file_bytes, self.next_offset, &mut self.frame)?;
            self.open_frame()?;
        }
        Ok(&self.frame[self.unread.clone()])
    }

    fn consume(&mut self, count: usize) {
        self.unread.start += count.min(self.unread.len());
    }
}

impl Read for FramedReader {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buf)?;
        self.consume(count);
        Ok(count)
    }
}
