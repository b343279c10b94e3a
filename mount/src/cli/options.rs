//! Merges `-o` options with the flags into one request for a mount.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use nix::mount::MsFlags;

use super::mount::{Durability, HelperArgs, MountArgs, MountFlags, WholeFiles};
use super::{replica, values};
use crate::failure::{Exit, Failure, Result};
use crate::host::kernel_mount::{KernelOptions, NO_SYMFOLLOW};
use crate::output::show;

#[derive(Debug, Default)]
pub struct MountRequest {
    pub store: PathBuf,
    pub mount_point: PathBuf,
    pub flags: MountFlags,
    pub kernel: KernelOptions,
    /// Whether a store or a mount point that is absent is created.
    pub create: bool,
    pub nonempty: bool,
    pub remount: bool,
}

/// Each option of the kernel's: its name, the flags that it sets, and those that it clears.
const KERNEL_FLAGS: &[(&str, MsFlags, MsFlags)] = {
    const NONE: MsFlags = MsFlags::empty();
    const ATIME: MsFlags =
        MsFlags::MS_NOATIME.union(MsFlags::MS_RELATIME).union(MsFlags::MS_STRICTATIME);
    &[
        ("ro", MsFlags::MS_RDONLY, NONE),
        ("rw", NONE, MsFlags::MS_RDONLY),
        ("nosuid", MsFlags::MS_NOSUID, NONE),
        ("suid", NONE, MsFlags::MS_NOSUID),
        ("nodev", MsFlags::MS_NODEV, NONE),
        ("dev", NONE, MsFlags::MS_NODEV),
        ("noexec", MsFlags::MS_NOEXEC, NONE),
        ("exec", NONE, MsFlags::MS_NOEXEC),
        ("sync", MsFlags::MS_SYNCHRONOUS, NONE),
        ("async", NONE, MsFlags::MS_SYNCHRONOUS),
        ("dirsync", MsFlags::MS_DIRSYNC, NONE),
        ("noatime", MsFlags::MS_NOATIME, ATIME),
        ("atime", NONE, MsFlags::MS_NOATIME),
        ("relatime", MsFlags::MS_RELATIME, ATIME),
        ("norelatime", NONE, MsFlags::MS_RELATIME),
        ("strictatime", MsFlags::MS_STRICTATIME, ATIME),
        ("nostrictatime", NONE, MsFlags::MS_STRICTATIME),
        ("nodiratime", MsFlags::MS_NODIRATIME, NONE),
        ("diratime", NONE, MsFlags::MS_NODIRATIME),
        ("lazytime", MsFlags::MS_LAZYTIME, NONE),
        ("nolazytime", NONE, MsFlags::MS_LAZYTIME),
        ("nosymfollow", NO_SYMFOLLOW, NONE),
        ("symfollow", NONE, NO_SYMFOLLOW),
        ("silent", MsFlags::MS_SILENT, NONE),
        ("loud", NONE, MsFlags::MS_SILENT),
    ]
};

/// Options that speak to mount(8) or systemd, or that ask for what keelfs always does.
const WITHOUT_EFFECT: &str = "defaults auto noauto nofail _netdev user nouser users owner group \
                              comment nomand noiversion default_permissions acl user_xattr";

impl MountRequest {
    pub fn from_command(args: MountArgs) -> Result<Self> {
        let MountArgs { store, mount_point, flags, options } = args;
        Self { store, mount_point, flags, create: true, ..Self::default() }.with(&options, false)
    }

    pub fn from_helper(args: HelperArgs) -> Result<Self> {
        let HelperArgs { store, mount_point, options, sloppy, .. } = args;
        Self { store, mount_point, ..Self::default() }.with(&options, sloppy)
    }

    fn with(mut self, lists: &[OsString], sloppy: bool) -> Result<Self> {
        if let Some(url) = [&self.store, &self.mount_point].into_iter().find(|path| is_url(path)) {
            let problem = format!(
                "{} is a URL; a store and a mount point are folders on this machine, and a replica is given by --replica",
                show(url)
            );
            return Err(Failure::new(problem).with_exit(Exit::Usage));
        }
        for option in lists.iter().flat_map(|list| split(list)) {
            let mut parts = option.as_bytes().splitn(2, |&byte| byte == b'=');
            let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
            let problem = match self.apply(&name, parts.next().map(OsStr::from_bytes)) {
                Ok(known) if known || sloppy => continue,
                Ok(_) => format!(
                    "unknown mount option '{}'; `keelfs mount --help` lists the options",
                    show(&option)
                ),
                // A mistaken URL may hold a key.
                Err(reason) if matches!(&*name, "replica" | "follow") => {
                    format!("bad mount option '{name}': {reason}")
                }
                Err(reason) => format!("bad mount option '{}': {reason}", show(&option)),
            };
            return Err(Failure::new(problem).with_exit(Exit::Usage));
        }
        // mount(8) always passes `rw` or `ro`, so a bare `rw` must not undo `read-only`.
        self.flags.read_only |= self.kernel.flags.contains(MsFlags::MS_RDONLY);
        self.kernel.flags.set(MsFlags::MS_RDONLY, self.flags.read_only);
        self.kernel.allow_other = self.flags.allow_other;
        if self.kernel.flags.intersects(MsFlags::MS_SYNCHRONOUS | MsFlags::MS_DIRSYNC) {
            self.flags.durability.get_or_insert(Durability::Sync);
        }
        Ok(self)
    }

    /// Returns whether the option is known.
    fn apply(&mut self, name: &str, value: Option<&OsStr>) -> std::result::Result<bool, String> {
        let switch = || value.map_or(Ok(true), |_| Err("it takes no value".to_owned()));
        let given = || value.filter(|value| !value.is_empty()).ok_or("it needs a value");
        let text = || given().map(OsStr::to_string_lossy);
        if let Some(&(_, set, clear)) = KERNEL_FLAGS.iter().find(|flag| flag.0 == name) {
            self.kernel.flags = self.kernel.flags.difference(clear).union(set);
            return switch();
        }
        let flags = &mut self.flags;
        match name.replace('_', "-").as_str() {
            "foreground" => flags.foreground = switch()?,
            "allow-other" => flags.allow_other = switch()?,
            "read-only" => flags.read_only = switch()?,
            "durability" => flags.durability = Some(choice(&text()?)?),
            "verify" => flags.verify = Some(choice(&text()?)?),
            "strict" => flags.strict = switch()?,
            "memory" => flags.memory = Some(values::size(&text()?)?),
            "catalog-memory" => flags.catalog_memory = Some(values::size(&text()?)?),
            "on-damage" => flags.on_damage = Some(choice(&text()?)?),
            "entry-depth" => flags.entry_depth = Some(values::depth(&text()?)?),
            "whole-files" if value.is_none() => flags.whole_files = Some(WholeFiles::On),
            "whole-files" => flags.whole_files = Some(choice(&text()?)?),
            "cache" => flags.cache = Some(values::size(&text()?)?),
            "history" => flags.history = Some(values::duration_or_off(&text()?)?),
            "history-size" => flags.history_size = Some(values::size_or_off(&text()?)?),
            "replica" => flags.replica = Some(replica::url_or_off(&text()?)?),
            "keep" => flags.keep = Some(values::duration_or_off(&text()?)?),
            "local-size" => flags.local_size = Some(values::size_or_off(&text()?)?),
            "follow" => flags.follow = Some(replica::url_or_off(&text()?)?),
            "compress" => flags.compress = Some(choice(&text()?)?),
            "key-file" => flags.key_file = Some(given()?.into()),
            "feed-size" => flags.feed_size = Some(values::size(&text()?)?),
            "buffered-io" => flags.buffered_io = switch()?,
            "no-poll" => flags.no_poll = switch()?,
            "metrics-listen" => flags.metrics_listen = Some(values::address(&text()?)?),
            "log-file" => flags.log_file = Some(given()?.into()),
            "create" => self.create = switch()?,
            "nonempty" => self.nonempty = switch()?,
            "remount" => self.remount = switch()?,
            "fsname" => self.kernel.source = Some(given()?.to_owned()),
            "subtype" => self.kernel.subtype = subtype(value.unwrap_or_default())?,
            // On a remount, mount(8) hands back what the kernel shows of the mount.
            "user-id" | "group-id" | "seclabel" => {}
            "context" | "fscontext" | "defcontext" | "rootcontext" => match text()? {
                label if label.contains('"') => {
                    return Err("a label holds no quotation mark".into());
                }
                label => self.kernel.labels.push(format!("{name}=\"{label}\"")),
            },
            _ => {
                let for_others = name.starts_with("x-") || name.starts_with("X-");
                return Ok(for_others || WITHOUT_EFFECT.split(' ').any(|known| known == name));
            }
        }
        Ok(true)
    }
}

fn is_url(path: &Path) -> bool {
    let is_scheme =
        |text: &str| text.chars().all(|it| it.is_ascii_alphanumeric() || "+-".contains(it));
    path.to_string_lossy().split_once("://").is_some_and(|(scheme, _)| is_scheme(scheme))
}

fn choice<T: ValueEnum>(text: &str) -> std::result::Result<T, String> {
    T::from_str(text, true).map_err(|_| {
        let choices = T::value_variants().iter().filter_map(T::to_possible_value);
        let names: Vec<_> = choices.map(|choice| choice.get_name().to_owned()).collect();
        format!("choose one of {}", names.join(", "))
    })
}

fn subtype(value: &OsStr) -> std::result::Result<String, String> {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    let subtype = value.to_str().filter(|text| text.as_bytes().iter().all(plain));
    subtype.map(str::to_owned).ok_or_else(|| "use letters, digits, '-', '_' and '.'".to_owned())
}

/// Splits at commas, except one in double quotes (as mount(8) writes it) or after a backslash (as
/// FUSE does).
fn split(list: &OsStr) -> Vec<OsString> {
    let (mut options, mut option) = (Vec::new(), Vec::new());
    let mut quoted = false;
    let mut bytes = list.as_bytes().iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => option.push(bytes.next_if(|next| b",\"\\".contains(next)).unwrap_or(byte)),
            b'"' => quoted = !quoted,
            b',' if !quoted => options.push(std::mem::take(&mut option)),
            b' ' if option.is_empty() => {}
            _ => option.push(byte),
        }
    }
    options.push(option);
    options.into_iter().filter(|option| !option.is_empty()).map(OsString::from_vec).collect()
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};

    use super::*;

    fn parse(options: &str) -> Result<MountRequest> {
        MountRequest::default().with(&[options.into()], false)
    }

    #[test]
    fn every_flag_has_an_option_that_means_the_same() {
        let command = MountFlags::augment_args(Command::new("mount"));
        for flag in command.get_arguments() {
            let mut option = flag.get_long().unwrap().to_owned();
            if flag.get_action().takes_values() {
                let choices = flag.get_possible_values();
                let typed =
                    if matches!(&*option, "replica" | "follow") { "s3://bucket" } else { "64" };
                option += &format!("={}", choices.first().map_or(typed, |first| first.get_name()));
            }
            let matches = command.clone().get_matches_from(["mount", &format!("--{option}")]);
            let expected = MountFlags::from_arg_matches(&matches).unwrap();
            assert_ne!(expected, MountFlags::default());
            assert_eq!(parse(&option).unwrap().flags, expected);
            assert_eq!(parse(&option.replace('-', "_")).unwrap().flags, expected);
        }
    }

    #[test]
    fn nosuid_and_nodev_hold_until_they_are_lifted() {
        assert_eq!(parse("defaults").unwrap().kernel.flags, MsFlags::MS_NOSUID | MsFlags::MS_NODEV);
        assert_eq!(parse("dev,suid").unwrap().kernel.flags, MsFlags::empty());
    }

    #[test]
    fn the_last_of_two_opposed_options_wins() {
        let request = parse("dev,suid,ro,noatime,rw,strictatime").unwrap();
        assert_eq!(request.kernel.flags, MsFlags::MS_STRICTATIME);
        assert!(!request.flags.read_only);
    }

    #[test]
    fn the_rw_that_mount_adds_does_not_undo_read_only() {
        assert!(parse("read-only,rw").unwrap().kernel.flags.contains(MsFlags::MS_RDONLY));
    }

    #[test]
    fn options_meant_for_others_are_taken() {
        let request = parse("nofail,_netdev,x-systemd.requires=a.mount,user=ann,,").unwrap();
        assert_eq!(request.flags, MountFlags::default());
    }

    #[test]
    fn a_value_may_hold_a_comma() {
        for options in [r"key-file=a\,b=c, strict", r#"key-file="a,b=c",strict"#] {
            let flags = parse(options).unwrap().flags;
            assert_eq!((flags.key_file, flags.strict), (Some("a,b=c".into()), true));
        }
    }

    #[test]
    fn selinux_labels_keep_their_commas() {
        let labels = parse(r#"seclabel,context="a:b:c:s0:c1,c2",rootcontext=a:b:d:s0"#)
            .unwrap()
            .kernel
            .labels;
        assert_eq!(labels, [r#"context="a:b:c:s0:c1,c2""#, r#"rootcontext="a:b:d:s0""#]);
    }

    #[test]
    fn a_bad_option_is_named() {
        for option in ["alow_other", "verify=never", "memory", "strict=no", "ro=0", "subtype=a/b"] {
            let failure = parse(&format!("rw,{option}")).unwrap_err();
            assert!(failure.message.contains(&format!("'{option}'")), "{failure}");
            assert_eq!(failure.exit, Exit::Usage);
        }
    }
}
