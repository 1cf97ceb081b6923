//! A leader's writes.
//!
//! A call that gets no answer may have been made, may never be, or may still be on its way. So each
//! transaction also writes its own name to the key `mark`, and holds only if `mark` is as the one before
//! left it. It can then be sent any number of times, and is made at most once:
//!
//! ```text
//! send "7.42, if mark is still 7.41"    no answer
//! send it again                         refused: mark has changed
//! read mark                             it is 7.42, so the first was made
//! ```

use std::fmt;

use crate::client::{ATTEMPT, PAUSE};
use crate::wire::kv_client::KvClient;
use crate::{Etcd, EtcdError, Lead, Revision, Write, wire};

const MARK: &str = "mark";

/// The most writes in one transaction. etcd takes 128 unless it is told otherwise, and one is the mark.
pub const MOST_WRITES: usize = 127;

/// Counts the leaders that a cluster has had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TermNumber(pub u64);

impl fmt::Display for TermNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Makes one term's transactions, one at a time.
pub struct Journal {
    etcd: Etcd,
    lead: Lead,
    term: TermNumber,
    /// How many have been tried.
    count: u64,
    /// When the mark was last written.
    marked: Revision,
}

impl Journal {
    /// Begins the next term. From here on, nobody else can write while `lead` lasts.
    pub async fn begin(etcd: Etcd, lead: Lead) -> Result<Self, EtcdError> {
        let mark = etcd.get(MARK).await?;
        let last = match &mark {
            None => 0,
            Some(mark) => String::from_utf8_lossy(&mark.value)
                .split_once('.')
                .and_then(|(term, _)| term.parse::<u32>().ok())
                .ok_or_else(|| {
                    EtcdError::Setup("the cluster's key `mark` is damaged".to_owned())
                })?,
        };
        let (term, marked) =
            (u64::from(last) + 1, mark.map(|mark| mark.revision).unwrap_or_default());
        let mut journal = Self { etcd, lead, term: TermNumber(term), count: 0, marked };
        journal.write(Vec::new()).await?;
        Ok(journal)
    }

    /// This term's number.
    pub fn term(&self) -> TermNumber {
        self.term
    }

    /// Makes up to [`MOST_WRITES`] writes to different keys, all or none. It tries for as long as the
    /// lead lasts. Any error but [`EtcdError::InDoubt`] means none.
    pub async fn write(&mut self, mut writes: Vec<Write>) -> Result<Revision, EtcdError> {
        let (etcd, lead) = (&self.etcd, &self.lead);
        if lead.ended.is_cancelled() {
            return Err(EtcdError::Deposed);
        }
        self.count += 1;
        let name = format!("{}.{}", self.term, self.count).into_bytes();
        writes.push(Write::Put(MARK.to_owned(), name.clone()));
        let transaction = wire::Transaction {
            conditions: vec![
                etcd.unchanged(&lead.key, lead.revision),
                etcd.unchanged(MARK, self.marked),
            ],
            then: writes.into_iter().map(|write| etcd.operation(write, 0)).collect(),
        };
        let outcome = lead.ended.run_until_cancelled(self.settle(&transaction, &name)).await;
        let outcome = outcome.unwrap_or(Err(EtcdError::InDoubt));
        match outcome {
            Ok(revision) => self.marked = revision,
            // The next leader reads the ledger afresh, and so finds out.
            Err(EtcdError::InDoubt | EtcdError::Deposed) => lead.ended.cancel(),
            Err(_) => {}
        }
        outcome
    }

    /// Sends `transaction` until it is known what became of it.
    async fn settle(
        &self,
        transaction: &wire::Transaction,
        name: &[u8],
    ) -> Result<Revision, EtcdError> {
        let send = |member| async move { KvClient::new(member).txn(transaction.clone()).await };
        let (began, mut was_lost) = (tokio::time::Instant::now(), false);
        let refusal = loop {
            match self.etcd.attempt(ATTEMPT.max(began.elapsed() / 2), send).await {
                Ok(done) if done.held => {
                    return Ok(Revision(done.header.unwrap_or_default().revision));
                }
                Ok(_) => break EtcdError::Deposed,
                Err(EtcdError::Unreachable(why)) => {
                    if !std::mem::replace(&mut was_lost, true) {
                        tracing::warn!(why, "a write to etcd got no answer, and is sent again");
                    }
                    tokio::time::sleep(PAUSE).await;
                }
                Err(refusal) => break refusal,
            }
        };
        // Even a first try may have been made: etcd applies the one that fills it, and then says no.
        loop {
            match self.etcd.get(MARK).await {
                Ok(Some(mark)) if mark.value == name => return Ok(mark.revision),
                Ok(_) if !was_lost => return Err(refusal),
                Err(EtcdError::Unreachable(_)) => {}
                Ok(_) | Err(_) => return Err(EtcdError::InDoubt),
            }
        }
    }
}
