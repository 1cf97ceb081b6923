//! `p3ctl backup` saves the running daemon's ledger in a file.

use std::path::PathBuf;

use p3_client::{Client, v1};
use serde_json::json;

use crate::failure::Done;
use crate::output::{Output, count, write_file};

/// Save the running daemon's ledger, for `p3d --restore`
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl backup p3d.backup")]
pub struct Args {
    /// Where to write it
    file: PathBuf,
}

pub async fn run(Args { file }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let (mut pieces, mut backup) =
        (daemon.backup(v1::BackupRequest {}).await?.into_inner(), Vec::new());
    while let Some(piece) = pieces.message().await? {
        backup.extend(piece.data);
    }
    write_file(&file, &backup)?;
    if out.is_json {
        return out.json(&json!({ "file": file.to_string_lossy(), "bytes": backup.len() }));
    }
    out.line(format!("{}: {}", file.display(), count(backup.len(), "byte")))
}
