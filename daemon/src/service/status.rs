//! The daemon as a whole: its status, its events and its backup.

use std::collections::BTreeSet;

use futures_util::{Stream, StreamExt, stream};
use p3_compiler::Code;
use p3_proto::v1;
use tonic::Status;
use tonic::codegen::BoxStream;

use super::Service;
use crate::Daemon;
use crate::convert::{self, store_error};
use crate::spec::file_error;

const MOST_LISTENERS: usize = 256;
const BACKUP_PIECE: usize = 1 << 20;

impl Daemon {
    /// The specs that devices follow or are to run.
    pub fn specs_in_use(&self) -> BTreeSet<String> {
        let records = self.fleet.devices(None).into_iter().map(|device| device.record);
        records
            .flat_map(|record| {
                record.follows.into_iter().chain(record.target.map(|target| target.version.spec))
            })
            .collect()
    }
}

impl Service {
    pub(super) fn status(&self) -> Result<v1::GetStatusResponse, Status> {
        let (mut specs, heads) =
            (self.builder.board.specs(), self.daemon.ledger.heads().map_err(store_error)?);
        for name in heads.iter().filter(|head| !head.watched).map(|head| &head.version.spec) {
            specs.entry(name.clone()).or_insert_with(|| v1::Spec {
                name: name.clone(),
                ok: true,
                ..Default::default()
            });
        }
        for name in self.daemon.specs_in_use() {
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
                .builder
                .directories
                .iter()
                .map(|directory| directory.display().to_string())
                .collect(),
            specs: specs.into_values().collect(),
            devices: self.devices("")?,
            rollouts: self.daemon.fleet.unfinished().iter().map(convert::rollout).collect(),
        })
    }

    /// Ends an endless stream when the daemon stops, so that stopping need not wait for its reader.
    pub(super) fn until_stopped<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> BoxStream<T> {
        Box::pin(items.take_until(self.daemon.stop.clone().cancelled_owned()))
    }

    pub(super) fn events(&self) -> Result<BoxStream<v1::Event>, Status> {
        if self.daemon.events.listeners() >= MOST_LISTENERS {
            return Err(Status::resource_exhausted(format!(
                "there are {MOST_LISTENERS} listeners already, which is the limit"
            )));
        }
        Ok(self.until_stopped(self.daemon.events.listen().map(Ok)))
    }

    pub(super) async fn back_up(&self) -> Result<BoxStream<v1::BackupPiece>, Status> {
        let ledger = self.daemon.ledger.clone();
        let backup = tokio::task::spawn_blocking(move || ledger.backup()).await;
        let backup =
            backup.map_err(|error| Status::internal(error.to_string()))?.map_err(store_error)?;
        let pieces = stream::iter((0..backup.len()).step_by(BACKUP_PIECE));
        Ok(Box::pin(pieces.map(move |start| {
            Ok(v1::BackupPiece {
                data: backup[start..backup.len().min(start + BACKUP_PIECE)].to_vec(),
            })
        })))
    }
}
