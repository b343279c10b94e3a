//! Users' names in messages.

use std::fmt::Write;

/// `bytes` as one line that is safe to print and loses nothing: a backslash is doubled, and each
/// byte of a control character or of what is not UTF-8 becomes `\xNN`.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let hex = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| write!(text, "\\x{byte:02x}").expect("a String has room"));
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            // These move the text around them, or break its line.
            let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match character {
                '\\' => text.push_str("\\\\"),
                _ if character.is_control() || reorders => {
                    hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(character),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

pub(crate) fn date(time: keelfs_catalog::Time) -> String {
    humantime::format_rfc3339_seconds(std::time::SystemTime::from(time).max(std::time::UNIX_EPOCH))
        .to_string()
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_codes_and_stray_bytes_become_text_and_the_rest_stays() {
        assert_eq!(super::escape("caf\u{e9} \"x\"".as_bytes()), "caf\u{e9} \"x\"");
        assert_eq!(super::escape(b"a\n\x1b[2J\xff\\x41"), r"a\x0a\x1b[2J\xff\\x41");
    }
}
