//! `p3ctl backup` saves the running daemon's ledger in a file.

use std::path::PathBuf;

use p3_client::v1;
use serde_json::json;

use crate::daemon::Client;
use crate::failure::Done;
use crate::files::{Draft, Readers, spare};
use crate::output::{Output, count};

/// Save the running daemon's ledger, for `p3d --restore`
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl backup p3d.backup")]
pub struct Args {
    /// Where to write it
    file: PathBuf,
}

pub async fn run(Args { file }: Args, mut daemon: Client, out: &mut Output) -> Done {
    spare(&file, None::<&str>)?;
    let mut pieces = daemon.backup(v1::BackupRequest {}).await?.into_inner();
    let (mut draft, mut bytes) = (Draft::new(&file, Readers::Owner)?, 0);
    while let Some(piece) = pieces.message().await? {
        draft.write(&piece.data)?;
        bytes += piece.data.len();
    }
    draft.finish()?;
    if out.is_json {
        return out.json(&json!({ "file": file.to_string_lossy(), "bytes": bytes }));
    }
    out.line(format!("{}: {}", file.display(), count(bytes, "byte")))
}
