//! `p3ctl library` lists, prints or copies the protocol library that is built in.

use std::path::PathBuf;

use p3_compiler::library::{self, FILES, FOLDER};
use p3_compiler::{SourceFile, SymbolKind, outline};
use serde_json::json;

use crate::failure::{Done, Failure};
use crate::files::write_new;
use crate::output::{Output, count};

/// List or print the protocol library that `import library` reads
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl library
  p3ctl library layers.p3
  p3ctl library --copy specs/lib")]
pub struct Args {
    /// Print this file
    file: Option<String>,
    /// Write every file to this directory, for a spec to import by path
    #[arg(long, value_name = "DIR", conflicts_with = "file")]
    copy: Option<PathBuf>,
}

pub fn run(Args { file, copy }: &Args, out: &mut Output) -> Done {
    if let Some(directory) = copy {
        let paths = write_new(directory, FILES)?;
        if out.is_json {
            return out.json(&json!({ "files": paths }));
        }
        return out.line(format!(
            "{} has the library's {}",
            directory.display(),
            count(paths.len(), "file")
        ));
    }
    let Some(name) = file else { return list(out) };
    let text =
        library::read(&format!("{FOLDER}{name}")).map_err(|why| Failure::file(name, why))?.text();
    if out.is_json { out.json(&json!({ "text": text })) } else { out.bytes(text.as_bytes()) }
}

/// Prints each file with the protocols and the layers that it declares.
fn list(out: &mut Output) -> Done {
    let imports: String =
        FILES.iter().map(|(name, _)| format!("import library \"{name}\";")).collect();
    let symbols = outline(&[SourceFile::new("all", imports)]);
    let declared = |file: &str, is_wanted: fn(&SymbolKind) -> bool| -> Vec<&str> {
        let own =
            symbols.iter().filter(|symbol| symbol.place.file.strip_prefix(FOLDER) == Some(file));
        own.filter(|symbol| is_wanted(&symbol.kind)).map(|symbol| symbol.name.as_str()).collect()
    };
    let files = FILES.iter().map(|&(file, _)| {
        let protocols = declared(file, |kind| matches!(kind, SymbolKind::Protocol { .. }));
        (file, protocols, declared(file, |kind| matches!(kind, SymbolKind::Layer(_))))
    });
    if out.is_json {
        let entry = |(file, protocols, layers)| json!({ "file": file, "protocols": protocols, "layers": layers });
        return files.map(entry).try_for_each(|entry| out.json(&entry));
    }
    let rows = files.flat_map(|(file, protocols, layers)| {
        let kinds = [("protocols", protocols), ("layers", layers)];
        let kinds = kinds.into_iter().filter(|(_, names)| !names.is_empty());
        kinds.map(move |(kind, names)| [file.to_owned(), kind.to_owned(), names.join(", ")])
    });
    out.table(["FILE", "DECLARES", "NAMES"], rows)
}
