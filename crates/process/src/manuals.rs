//! Shell completions and man pages, made from a program's own flags.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;

/// Adds `--completions` and `--man-pages`.
pub(crate) fn with_flags(command: Command) -> Command {
    let flag =
        |name: &'static str| Arg::new(name).long(name).exclusive(true).help_heading("Manuals");
    let completions = flag("completions").value_name("SHELL").value_parser(value_parser!(Shell));
    let pages = flag("man-pages").value_name("DIR").value_parser(value_parser!(PathBuf));
    command
        .arg(completions.help("Print completions for a shell, and exit"))
        .arg(pages.help("Write man pages into a folder, and exit"))
}

/// Does what one of those flags asks, if one was given.
pub(crate) fn write(mut command: Command, given: &ArgMatches) -> Option<io::Result<()>> {
    if let Some(shell) = given.get_one::<Shell>("completions") {
        let (name, mut script) = (command.get_name().to_owned(), Vec::new());
        clap_complete::generate(*shell, &mut command, name, &mut script);
        return Some(io::stdout().write_all(&script));
    }
    let folder: &Path = given.get_one::<PathBuf>("man-pages")?;
    Some(std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder)))
}
