//! Sizes, durations, owners, modes and addresses, as people type them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZero;
use std::time::Duration;

use nix::unistd::{Group, Uid, User};
use serde::{Deserialize, Serialize};

use crate::daemon::is_the_daemon;
use crate::output::{self, count};

type Parsed<T> = Result<T, String>;

/// Tells how a number with no unit was read. A daemon reads its arguments a second time.
fn say_back(text: &str, meaning: &str, example: &str) {
    if !is_the_daemon() {
        output::note(format_args!(
            "read {text} as {meaning}; a unit, as in {text}{example}, says otherwise"
        ));
    }
}

/// As in coreutils, `M` and `MiB` are 2^20 and `MB` is 10^6. Case does not matter.
pub fn size(text: &str) -> Parsed<u64> {
    let malformed = || "write a size like 200M, 1.5GiB or 10g".to_owned();
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let multiplier: u128 = match unit.as_bytes() {
        [] | [b'b'] => 1,
        [prefix, rest @ ..] => {
            let power = b"kmgtpe".iter().position(|known| known == prefix).ok_or_else(malformed)?;
            match rest {
                b"" | b"i" | b"ib" => 1024u128.pow(power as u32 + 1),
                b"b" => 1000u128.pow(power as u32 + 1),
                _ => return Err(malformed()),
            }
        }
    };
    let (whole, fraction) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
        return Err(malformed());
    }
    let bytes = || {
        let scaled = digits.parse::<u128>().ok()?.checked_mul(multiplier)?;
        u64::try_from(scaled / 10u128.checked_pow(fraction.len() as u32)?).ok()
    };
    let bytes = bytes().ok_or("a size must be under 16 EiB")?;
    if unit.is_empty() && bytes > 0 {
        say_back(&text, &count(bytes, "byte"), "M");
    }
    Ok(bytes)
}

/// A bare number is seconds. Case does not matter, but for a lone `M`, which is months.
pub fn duration(text: &str) -> Parsed<Duration> {
    let text = text.trim();
    if let Ok(seconds @ 1..) = text.parse() {
        say_back(text, &count(seconds, "second"), "d");
        return Ok(Duration::from_secs(seconds));
    }
    let parsed = humantime::parse_duration(text)
        .or_else(|_| humantime::parse_duration(&text.to_lowercase()));
    match parsed {
        Ok(Duration::ZERO) => Err("a duration must be more than zero".to_owned()),
        Ok(duration) => Ok(duration),
        Err(_) => Err("write a duration like 90s, 15m, 12h or 7d".to_owned()),
    }
}

pub fn whole_seconds(duration: Duration) -> u64 {
    duration.as_secs_f64().ceil() as u64
}

/// A limit that the word `none` lifts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Limit<T> {
    Lifted,
    Of(T),
}

impl<T> Limit<T> {
    pub fn value(self) -> Option<T> {
        match self {
            Self::Lifted => None,
            Self::Of(value) => Some(value),
        }
    }
}

pub fn size_limit(text: &str) -> Parsed<Limit<u64>> {
    match limit(text, size)? {
        Limit::Of(0) => Err("a size must be more than zero; `none` lifts the limit".to_owned()),
        limit => Ok(limit),
    }
}

pub fn time_limit(text: &str) -> Parsed<Limit<Duration>> {
    limit(text, duration)
}

pub fn depth(text: &str) -> Parsed<Limit<NonZero<u8>>> {
    match text.trim().to_ascii_lowercase().as_str() {
        "off" | "none" => Ok(Limit::Lifted),
        number => number
            .parse()
            .map(Limit::Of)
            .map_err(|_| "write a depth from 1 to 255, or `off`".into()),
    }
}

pub fn periods(text: &str) -> Parsed<u16> {
    let number = unless_off(text, |it| it.trim().parse().map_err(|_| String::new()));
    let number = number.ok().map(|it| it.value().unwrap_or(0)).filter(|it| *it <= 1000);
    number.ok_or_else(|| "write a number up to 1000, or `off`".into())
}

pub fn duration_or_off(text: &str) -> Parsed<Limit<Duration>> {
    unless_off(text, duration)
}

pub fn size_or_off(text: &str) -> Parsed<Limit<u64>> {
    unless_off(text, size)
}

pub fn unless_off<T>(text: &str, parse: fn(&str) -> Parsed<T>) -> Parsed<Limit<T>> {
    if text.trim().eq_ignore_ascii_case("off") {
        Ok(Limit::Lifted)
    } else {
        parse(text).map(Limit::Of)
    }
}

fn limit<T>(text: &str, parse: fn(&str) -> Parsed<T>) -> Parsed<Limit<T>> {
    if text.eq_ignore_ascii_case("none") { Ok(Limit::Lifted) } else { parse(text).map(Limit::Of) }
}

pub fn mode(text: &str) -> Parsed<u16> {
    let mode = u16::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8).ok();
    mode.filter(|&mode| mode <= 0o7777).ok_or_else(|| "write a mode in octal, like 2775".to_owned())
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

/// `USER`, `USER:GROUP`, `USER:` (the user's own group) or `:GROUP`, as chown reads them.
pub fn owner(text: &str) -> Parsed<Owner> {
    let number = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    let uid = |name: &str| {
        let known = User::from_name(name).ok().flatten().map(|user| user.uid.as_raw());
        known.or(number(name)).ok_or_else(|| format!("there is no user {name:?}"))
    };
    let gid = |name: &str| {
        let known = Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
        known.or(number(name)).ok_or_else(|| format!("there is no group {name:?}"))
    };
    Ok(match text.split_once(':') {
        None => Owner { uid: Some(uid(text)?), gid: None },
        Some(("", group)) => Owner { uid: None, gid: Some(gid(group)?) },
        Some((user, "")) => {
            let account = User::from_uid(Uid::from_raw(uid(user)?)).ok().flatten();
            let account = account.ok_or_else(|| format!("user {user} has no group of its own"))?;
            Owner { uid: Some(account.uid.as_raw()), gid: Some(account.gid.as_raw()) }
        }
        Some((user, group)) => Owner { uid: Some(uid(user)?), gid: Some(gid(group)?) },
    })
}

/// A port alone means loopback: nothing is offered to the network unless it is asked for.
pub fn address(text: &str) -> Parsed<SocketAddr> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let first = text.to_socket_addrs().ok().and_then(|mut found| found.next());
    first.ok_or_else(|| "write an address like 127.0.0.1:9567, [::1]:9567 or 9567".to_owned())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for (text, bytes) in [
            ("4096", 4096),
            ("200M", 200 << 20),
            ("1.5GiB", 3 << 29),
            ("10g", 10 << 30),
            (" 2 Ti ", 2 << 40),
            (".5k", 512),
            ("3MB", 3_000_000),
            ("18446744073709551615B", u64::MAX),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in ["", "M", ".", "-1G", "+1G", "1.2.3", "1,5G", "10 gigs", "1e3", "16E", "５M"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_take_units_or_are_seconds() {
        for (text, seconds) in [
            ("90", 90),
            ("15m", 900),
            ("1h 30m", 5400),
            ("7days", 604_800),
            ("30D", 2_592_000),
            ("1H30M", 5400),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        assert!(duration("0").is_err() && duration("soon").is_err());
        assert_eq!(time_limit("none"), Ok(Limit::Lifted));
    }

    #[test]
    fn owners_read_as_chown_reads_them() {
        assert_eq!(owner("root"), Ok(Owner { uid: Some(0), gid: None }));
        assert_eq!(owner("root:"), Ok(Owner { uid: Some(0), gid: Some(0) }));
        assert_eq!(owner(":77"), Ok(Owner { uid: None, gid: Some(77) }));
        assert_eq!(owner("4242:root"), Ok(Owner { uid: Some(4242), gid: Some(0) }));
        assert!(owner("no such user").is_err() && owner(":").is_err());
    }

    #[test]
    fn a_mode_is_octal_and_has_no_file_type() {
        assert_eq!(mode("2775"), Ok(0o2775));
        assert!(mode("778").is_err() && mode("40755").is_err());
    }

    #[test]
    fn a_port_alone_listens_on_loopback() {
        for text in ["9567", ":9567", "127.0.0.1:9567"] {
            assert_eq!(address(text), Ok(SocketAddr::from(([127, 0, 0, 1], 9567))));
        }
        assert!(address("99999").is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_size_is_exact_or_refused(number in any::<u64>(), shift in 0..64u32, power in 1..=6usize) {
            let number: u64 = number >> shift;
            let text = format!("{number}{}", &"KMGTPE"[power - 1..power]);
            prop_assert_eq!(size(&text).ok(), number.checked_mul(1 << (10 * power)));
        }
    }
}
