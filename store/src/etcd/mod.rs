//! The ledger's [`Backend`] in etcd, for one leader's term. `docs/formats.md` lists the keys.
//!
//! Nobody else can write during a term. So the records are read once as it begins, and a mirror in
//! memory answers from then on. Only blobs are fetched when they are wanted.

mod mirror;
mod values;
mod writer;

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use p3_etcd::{Etcd, EtcdError, Journal, Lead, TermNumber, Write};
use tokio::sync::{mpsc, oneshot};

use self::mirror::Mirror;
use self::values::{Packer, Pieces};
use self::writer::{Step, Writer};
use crate::backend::{Backend, Revision, Transaction, Visitor};
use crate::{LEDGER_FORMAT, Ledger, StoreError};

const FORMAT: &str = "format";
/// Stands in place of the format until a restore has finished.
const RESTORING: &[u8] = b"restoring";

/// A cluster's ledger, as its leader sees it.
pub struct EtcdBackend {
    etcd: Etcd,
    lead: Lead,
    packer: Packer,
    mirror: Arc<Mirror>,
    writer: mpsc::UnboundedSender<Vec<Step>>,
}

impl EtcdBackend {
    /// The most bytes of rollouts to keep. Every new leader reads them all before it serves.
    pub const HISTORY_BYTES: usize = 64 << 20;

    /// Whether the cluster has a ledger. One that this version cannot use is an error.
    pub async fn exists(etcd: &Etcd) -> Result<bool, StoreError> {
        let Some(format) = etcd.get(FORMAT).await? else { return Ok(false) };
        let what = format!("the ledger of the cluster {}", etcd.cluster());
        match String::from_utf8_lossy(&format.value).parse() {
            Ok(format) if format > LEDGER_FORMAT => Err(StoreError::Newer(what, format)),
            Ok(_) => Ok(true),
            Err(_) if format.value == RESTORING => {
                Err(StoreError::Restoring(etcd.cluster().into()))
            }
            Err(_) => Err(StoreError::Damaged(format!("the format of {what}"))),
        }
    }

    /// Begins a term with the cluster's ledger, or with a new one.
    pub async fn open(etcd: &Etcd, lead: Lead) -> Result<Self, StoreError> {
        let format = (!Self::exists(etcd).await?).then(write_format);
        Self::begin(etcd, lead, format.into_iter().collect()).await
    }

    /// Makes the cluster's ledger from what [`Ledger::backup`] gave. It must have none, or only part of
    /// one from a restore that was cut short.
    pub async fn restore(etcd: &Etcd, lead: Lead, backup: &[u8]) -> Result<(), StoreError> {
        let records = Ledger::restored(backup, SystemTime::now())?;
        match Self::exists(etcd).await {
            Ok(false) | Err(StoreError::Restoring(_)) => {}
            Ok(true) => return Err(StoreError::ClusterInUse(etcd.cluster().to_owned())),
            Err(error) => return Err(error),
        }
        let clear = Write::DeleteBelow(values::RECORDS.to_owned());
        let backend =
            Self::begin(etcd, lead, vec![Write::Put(FORMAT.into(), RESTORING.into()), clear])
                .await?;
        backend.commit(records).await?;
        backend.send(vec![Step::of(write_format())]).await.map(drop)
    }

    async fn begin(etcd: &Etcd, lead: Lead, first: Vec<Write>) -> Result<Self, StoreError> {
        let mut journal = Journal::begin(etcd.clone(), lead.clone()).await?;
        if !first.is_empty() {
            journal.write(first).await?;
        }
        let (mirror, strays) = Mirror::load(etcd).await?;
        // That this holds shows that the pages were all of this term.
        journal.write(Vec::new()).await?;
        let (mirror, packer) = (Arc::new(mirror), Packer::new(journal.term()));
        let (writer, queue) = mpsc::unbounded_channel();
        etcd.spawn(Writer::new(journal, mirror.clone(), strays).run(queue));
        Ok(Self { etcd: etcd.clone(), lead, packer, mirror, writer })
    }

    fn fetch(&self, pieces: Arc<Pieces>) -> Result<Vec<u8>, EtcdError> {
        let (etcd, ended) = (self.etcd.clone(), self.lead.ended.clone());
        self.etcd.wait(async move {
            let fetched = ended.run_until_cancelled(values::fetch(&etcd, &pieces)).await;
            fetched.unwrap_or(Err(EtcdError::Deposed))
        })
    }

    /// Has `steps` made in order, and gives the outcome of the last.
    fn send(&self, mut steps: Vec<Step>) -> BoxFuture<'_, Result<Revision, StoreError>> {
        let (reply, outcome) = oneshot::channel();
        if let Some(last) = steps.last_mut() {
            last.reply = Some(reply);
        }
        let _ = self.writer.send(steps);
        Box::pin(async { outcome.await.unwrap_or(Err(EtcdError::InDoubt.into())) })
    }
}

fn write_format() -> Write {
    Write::Put(FORMAT.to_owned(), LEDGER_FORMAT.to_string().into_bytes())
}

impl Backend for EtcdBackend {
    fn scan(&self, first: &str, last: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        for (key, record) in self.mirror.range(first, last) {
            let value = match (record.value, record.pieces) {
                (Some(value), _) => value,
                (None, Some(pieces)) => values::unpack(&key, &self.fetch(pieces)?)?.into(),
                (None, None) => Arc::default(),
            };
            if visit(&key, record.revision, &value).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn keys(&self, first: &str, last: &str) -> Result<Vec<String>, StoreError> {
        Ok(self.mirror.range(first, last).into_iter().map(|(key, _)| key.to_string()).collect())
    }

    fn term(&self) -> Option<TermNumber> {
        Some(self.packer.term)
    }

    fn commit(&self, transaction: Transaction) -> BoxFuture<'_, Result<Revision, StoreError>> {
        match Step::all_of(transaction, &self.packer) {
            Ok(steps) => self.send(steps),
            Err(error) => Box::pin(std::future::ready(Err(error))),
        }
    }
}
