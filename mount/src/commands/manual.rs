//! Man pages and shell completions, made from the same definitions as `--help`.

use std::fs;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;
use crate::failure::{Context, Result};
use crate::output::{print, show};

pub fn completions(shell: Shell) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "keelfs", &mut script);
    print(String::from_utf8_lossy(&script).trim_end())
}

pub fn write_pages(folder: &Path) -> Result {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    fs::create_dir_all(folder)
        .and_then(|()| write_page_and_those_below(&command, folder))
        .context(|| format!("cannot write the man pages into {}", show(folder)))
}

fn write_page_and_those_below(command: &clap::Command, folder: &Path) -> std::io::Result<()> {
    let source = concat!("keelfs ", env!("CARGO_PKG_VERSION"));
    let page = clap_mangen::Man::new(command.clone().after_help(None::<&str>)).source(source);
    let mut text = Vec::new();
    page.render(&mut text)?;
    // The example and the exit codes become sections, with their lines kept as they are.
    for line in command.get_after_help().map(ToString::to_string).unwrap_or_default().lines() {
        let roff = match line.strip_suffix(':') {
            Some(heading) => format!(".SH \"{}\"\n.nf\n", heading.to_uppercase()),
            None if line.is_empty() => continue,
            None => format!("{}\n", line.trim_start().replace('-', r"\-")),
        };
        text.extend(roff.bytes());
    }
    fs::write(folder.join(page.get_filename()), text)?;
    command.get_subcommands().try_for_each(|below| write_page_and_those_below(below, folder))
}
