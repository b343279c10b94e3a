//! Reads the key of an encrypted store.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::failure::{Context, Result, fail};
use crate::output::{note, show};

pub type Key = [u8; 32];

/// More than any key takes, so that `--key-file /dev/zero` is refused instead of read for ever.
const READ_LIMIT_BYTES: u64 = 256;

pub fn read_if_given(path: Option<&Path>) -> Result<Option<Key>> {
    path.map(read).transpose()
}

pub fn read(path: &Path) -> Result<Key> {
    let reading = || format!("cannot read the key file {}", show(path));
    let file = File::open(path).context(reading)?;
    let metadata = file.metadata().context(reading)?;
    let mut contents = Vec::new();
    file.take(READ_LIMIT_BYTES).read_to_end(&mut contents).context(reading)?;
    let Some(key) = decode(&contents) else {
        fail!(
            "{} is not a key: it must hold 32 bytes, raw or as 64 hex digits; \
             `head -c 32 /dev/urandom` makes one",
            show(path)
        );
    };
    if metadata.is_file() && metadata.mode() & 0o044 != 0 {
        note(format_args!(
            "warning: other users can read the key file {}; `chmod 600` it",
            show(path)
        ));
    }
    Ok(key)
}

fn decode(contents: &[u8]) -> Option<Key> {
    if let Ok(raw) = Key::try_from(contents) {
        return Some(raw);
    }
    if let Some(raw) = contents.strip_suffix(b"\n").and_then(|line| Key::try_from(line).ok()) {
        // A line of 32 hex digits is a 128-bit key made by mistake, not 32 random bytes.
        return (!raw.iter().all(u8::is_ascii_hexdigit)).then_some(raw);
    }
    let digits = contents.trim_ascii().iter().map(|&digit| char::from(digit).to_digit(16));
    let digits: [u32; 64] = digits.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    Some(std::array::from_fn(|at| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_raw_or_hex_with_or_without_a_newline() {
        let hex = "aB".repeat(32);
        for text in [hex.clone(), format!("{hex}\n"), format!("{hex}\r\n")] {
            assert_eq!(decode(text.as_bytes()), Some([0xab; 32]));
        }
        assert_eq!(decode(&[0xab; 32]), Some([0xab; 32]));
        assert_eq!(decode(&[&[0xab; 32][..], b"\n"].concat()), Some([0xab; 32]));
    }

    #[test]
    fn a_raw_key_may_end_in_a_newline_byte() {
        assert_eq!(decode(&[b'\n'; 32]), Some([b'\n'; 32]));
    }

    #[test]
    fn anything_else_is_no_key() {
        let half = format!("{}\n", "ab".repeat(16));
        for text in [String::new(), "a".repeat(63), "a".repeat(65), "g".repeat(64), half] {
            assert_eq!(decode(text.as_bytes()), None, "{text:?}");
        }
    }
}
