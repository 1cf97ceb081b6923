//! A program's flags, from its command line and from a file.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs, process};

use clap::error::ErrorKind;
use clap::parser::ValueSource;

use crate::manuals;

/// Parses the command line, taking each flag that it lacks from the file that `--config` names.
/// Wrong usage ends the process with status 2, and asking for a manual with 0.
pub fn parse_flags<T: clap::Parser>() -> T {
    let command = || manuals::with_flags(T::command());
    let given = command().ignore_errors(true).get_matches();
    match manuals::write(command(), &given) {
        Some(Err(error)) if error.kind() != io::ErrorKind::BrokenPipe => {
            let _ = writeln!(io::stderr(), "error: cannot write the manual: {error}");
            process::exit(1)
        }
        Some(_) => process::exit(0),
        None => {}
    }
    let mut words: Vec<OsString> = env::args_os().collect();
    if let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") {
        match flags_in(path, &T::command(), &given) {
            Ok(flags) => words.extend(flags),
            Err(why) => T::command()
                .error(ErrorKind::InvalidValue, format!("cannot use {path:?}: {why}"))
                .exit(),
        }
    }
    T::from_arg_matches(&command().get_matches_from(words)).unwrap_or_else(|error| error.exit())
}

fn flags_in(
    path: &Path,
    command: &clap::Command,
    given: &clap::ArgMatches,
) -> Result<Vec<OsString>, String> {
    let text = p3_text::decode(&fs::read(path).map_err(|error| error.to_string())?).0;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| error.to_string())?;
    let flags = || {
        command
            .get_arguments()
            .filter_map(|flag| Some((flag.get_long().filter(|long| *long != "config")?, flag)))
    };
    let mut words = Vec::new();
    for (key, value) in table {
        let Some((long, flag)) = flags().find(|(long, _)| *long == key.replace('_', "-")) else {
            let known: Vec<_> = flags().map(|(long, _)| long).collect();
            return Err(format!("there is no setting {key:?}; there are: {}", known.join(", ")));
        };
        if given
            .value_source(flag.get_id().as_str())
            .is_some_and(|source| source != ValueSource::DefaultValue)
        {
            continue;
        }
        let is_path = flag
            .get_value_names()
            .is_some_and(|names| names.iter().any(|name| name == "FILE" || name == "DIR"));
        for value in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            let text: OsString = match value {
                toml::Value::Boolean(on) if !flag.get_action().takes_values() => {
                    words.extend(on.then(|| format!("--{long}").into()));
                    continue;
                }
                // A relative path counts from the file, wherever the program was started.
                toml::Value::String(text) if is_path && text != "-" => {
                    path.with_file_name("").join(text).into()
                }
                toml::Value::String(text) => text.into(),
                toml::Value::Integer(number) => number.to_string().into(),
                other => return Err(format!("{key:?} cannot be a {}", other.type_str())),
            };
            words.push([format!("--{long}=").into(), text].into_iter().collect());
        }
    }
    Ok(words)
}
