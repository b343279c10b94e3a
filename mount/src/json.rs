//! JSON for other programs to read: without loss, and safe to show on a terminal.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use serde::Serialize;
use serde_json::Value;

/// `report` as an object, with those of its fields that are `names` put in by [`insert_name`].
pub fn object(report: &impl Serialize, names: &[(&str, Option<&OsString>)]) -> Value {
    let mut object = serde_json::json!(report);
    for (key, name) in names {
        if let Some(name) = name {
            insert_name(&mut object, key, name.as_bytes());
        }
    }
    object
}

/// Sets `key` to a name or path. JSON strings are Unicode, so bytes that are not UTF-8 give an
/// escaped `key` for people and an exact `key_hex` for programs.
pub fn insert_name(object: &mut Value, key: &str, name: &[u8]) {
    object[key] = match std::str::from_utf8(name) {
        Ok(text) => text.into(),
        Err(_) => {
            let hex: String = name.iter().map(|byte| format!("{byte:02x}")).collect();
            object[format!("{key}_hex")] = hex.into();
            keelfs_fs::engine::escape(name).into()
        }
    };
}

pub fn line(value: &Value) -> String {
    escape_the_rest(&value.to_string())
}

pub fn pretty(value: &Value) -> String {
    escape_the_rest(&format!("{value:#}"))
}

/// JSON lets through the C1 controls, which terminals obey, the Unicode line separators, at which
/// some readers split, and the marks that reorder text. Outside strings there is only ASCII.
fn escape_the_rest(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        match character {
            '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                write!(escaped, "\\u{:04x}", character as u32).expect("a String takes any text");
            }
            _ => escaped.push(character),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(name: &[u8]) -> String {
        let mut object = Value::Null;
        insert_name(&mut object, "path", name);
        line(&object)
    }

    #[test]
    fn a_name_with_controls_is_exact_and_stays_text() {
        let name = "é\"\\\n\x1b[2J\x7f\u{9b}\u{2028}";
        let printed = printed(name.as_bytes());
        assert_eq!(printed, r#"{"path":"é\"\\\n\u001b[2J\u007f\u009b\u2028"}"#);
        assert_eq!(serde_json::from_str::<Value>(&printed).unwrap()["path"], name);
    }

    #[test]
    fn a_name_that_is_not_utf8_comes_in_hex_too() {
        let object: Value = serde_json::from_str(&printed(b"a\xff")).unwrap();
        assert_eq!(object["path_hex"], "61ff");
    }
}
