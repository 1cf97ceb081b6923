//! The daemon as a whole: its status, its events and its backup.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use p3_compiler::Code;
use p3_proto::v1;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tonic::codegen::BoxStream;

use super::Service;
use crate::convert::{self, store_error};
use crate::spec::file_error;

const MOST_LISTENERS: usize = 256;
const BACKUP_PIECE: usize = 1 << 20;
/// While a backup is being read, the ledger cannot reuse the space that later writes free.
const BACKUP_PATIENCE: Duration = Duration::from_secs(60);

impl Service {
    pub(super) async fn status(&self) -> Result<v1::GetStatusResponse, Status> {
        let cluster = match &self.shared.daemon.cluster {
            Some(cluster) => Some(cluster.describe(&self.term).await),
            None => None,
        };
        let (mut specs, heads) =
            (self.shared.builder.board.specs(), self.term.ledger.heads().map_err(store_error)?);
        for name in heads.iter().filter(|head| !head.watched).map(|head| &head.version.spec) {
            specs.entry(name.clone()).or_insert_with(|| v1::Spec {
                name: name.clone(),
                ok: true,
                ..Default::default()
            });
        }
        for name in self.term.specs_in_use() {
            let missing = file_error(
                Code::Unreadable,
                &name,
                "devices use this spec, and the watched directories have no such spec".to_owned(),
            );
            specs.entry(name.clone()).or_insert_with(|| v1::Spec {
                name,
                diagnostics: vec![missing],
                ..Default::default()
            });
        }
        for head in heads {
            specs
                .entry(head.version.spec)
                .and_modify(|spec| spec.release = head.version.release.to_string());
        }
        Ok(v1::GetStatusResponse {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            directories: self
                .shared
                .builder
                .directories
                .iter()
                .map(|directory| directory.display().to_string())
                .collect(),
            specs: specs.into_values().collect(),
            warnings: self.shared.builder.board.warnings(),
            build_budget: Some(v1::Effort {
                time: Some(p3_proto::duration_to(self.shared.daemon.build_budget.time)),
                bytes: self.shared.daemon.build_budget.memory.bytes(),
            }),
            cluster,
            devices: self.devices("")?,
            rollouts: self.term.fleet.unfinished().iter().map(convert::rollout).collect(),
        })
    }

    /// Ends an endless stream when the daemon stops, so that stopping need not wait for its reader.
    pub(super) fn until_stopped<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> BoxStream<T> {
        Box::pin(items.take_until(self.shared.daemon.stop.clone().cancelled_owned()))
    }

    pub(super) fn events(&self) -> Result<BoxStream<v1::Event>, Status> {
        if self.shared.daemon.events.listeners() >= MOST_LISTENERS {
            return Err(Status::resource_exhausted(format!(
                "there are {MOST_LISTENERS} listeners already, which is the limit"
            )));
        }
        Ok(self.until_stopped(self.shared.daemon.events.listen().map(Ok)))
    }

    /// Sends the ledger as it is read, so that only a few pieces are in memory at a time.
    pub(super) fn back_up(&self) -> BoxStream<v1::BackupPiece> {
        let (ledger, (caller, pieces)) = (self.term.ledger.clone(), mpsc::channel(2));
        tokio::task::spawn_blocking(move || {
            let out = BufWriter::with_capacity(BACKUP_PIECE, Pieces(caller.clone()));
            if let Err(error) = ledger.backup(out) {
                let _ = caller.blocking_send(Err(store_error(error)));
            }
        });
        Box::pin(ReceiverStream::new(pieces))
    }
}

/// Sends what is written to it, from a thread that may block.
struct Pieces(mpsc::Sender<Result<v1::BackupPiece, Status>>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let data = bytes[..bytes.len().min(BACKUP_PIECE)].to_vec();
        let length = data.len();
        let sent = self.0.send_timeout(Ok(v1::BackupPiece { data }), BACKUP_PATIENCE);
        let sent = tokio::runtime::Handle::current().block_on(sent);
        sent.map(|()| length).map_err(|_| io::Error::other("the caller stopped reading the backup"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
