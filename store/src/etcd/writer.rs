//! Fits the ledger's transactions into etcd's.
//!
//! Each becomes a list of [`Step`]s, of which only the last makes it count. Steps that queue up while
//! etcd is busy share its next transaction, as far as they fit. So a small release takes one
//! transaction, a large one takes several, and a thousand devices that report at once take a few.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use p3_etcd::{Journal, MOST_WRITES, Write};
use tokio::sync::{mpsc, oneshot};

use super::mirror::{Change, Mirror};
use super::values::{Packer, Pieces, RECORDS};
use crate::StoreError;
use crate::backend::{Revision, Transaction};

/// Steps share a transaction up to this size. etcd takes 1.5 MiB unless it is told otherwise.
const MOST_BYTES: usize = 1 << 20;

/// Writes that must be in one of etcd's transactions.
#[derive(Default)]
pub(super) struct Step {
    expect: Vec<(String, Option<Revision>)>,
    writes: Vec<Write>,
    /// What they do to the mirror.
    changes: Vec<Change>,
    pub reply: Option<oneshot::Sender<Result<Revision, StoreError>>>,
}

impl Step {
    pub fn of(write: Write) -> Self {
        Self { writes: vec![write], ..Self::default() }
    }

    pub fn all_of(transaction: Transaction, packer: &Packer) -> Result<Vec<Self>, StoreError> {
        let mut steps = Vec::new();
        for (key, value) in transaction.ahead {
            let mut step = Self::default();
            step.add(key, Some(value), packer, &mut steps)?;
            steps.push(step);
        }
        let mut last = Self { expect: transaction.expect, ..Self::default() };
        // etcd refuses two writes to one key.
        for (key, value) in BTreeMap::from_iter(transaction.write) {
            last.add(key, value, packer, &mut steps)?;
        }
        steps.push(last);
        Ok(steps)
    }

    /// Adds a write. Any pieces that it needs go to the steps `before`.
    fn add(
        &mut self,
        key: String,
        value: Option<Vec<u8>>,
        packer: &Packer,
        before: &mut Vec<Self>,
    ) -> Result<(), StoreError> {
        let (write, record) = match value.map(|value| packer.pack(&key, value)).transpose()? {
            Some(packed) => {
                before.extend(packed.pieces.into_iter().map(Self::of));
                (packed.own, Some(packed.record))
            }
            None => (Write::Delete(format!("{RECORDS}{key}")), None),
        };
        self.writes.push(write);
        self.changes.push((key.into(), record));
        Ok(())
    }

    fn bytes(&self) -> usize {
        let size = |write: &Write| match write {
            Write::Put(key, value) => key.len() + value.len(),
            Write::Delete(key) | Write::DeleteBelow(key) => key.len(),
        };
        self.writes.iter().map(size).sum()
    }
}

pub(super) struct Writer {
    journal: Journal,
    mirror: Arc<Mirror>,
    /// Pieces that no record points to. They go once no scan holds them either.
    retired: Vec<Arc<Pieces>>,
}

impl Writer {
    pub fn new(journal: Journal, mirror: Arc<Mirror>, retired: Vec<Arc<Pieces>>) -> Self {
        Self { journal, mirror, retired }
    }

    /// Ends when the back end is dropped.
    pub async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Vec<Step>>) {
        let mut transactions = Vec::new();
        while queue.recv_many(&mut transactions, usize::MAX).await > 0 {
            let mut steps: VecDeque<_> = transactions.drain(..).flatten().collect();
            while !steps.is_empty() {
                let mut group = self.next_group(&mut steps);
                if let Err(error) = self.write(&mut group).await {
                    // A later step must not be made without an earlier one.
                    group
                        .into_iter()
                        .chain(steps.drain(..))
                        .for_each(|step| self.fail(step, &error));
                }
            }
        }
    }

    /// Takes the steps that fit in one transaction, and fails those whose expectations do not hold.
    fn next_group(&mut self, steps: &mut VecDeque<Step>) -> Vec<Step> {
        let (mut group, mut keys) = (Vec::new(), HashSet::<Arc<str>>::new());
        let (mut writes, mut bytes) = (0, 0);
        while let Some(step) = steps.pop_front() {
            (writes, bytes) = (writes + step.writes.len(), bytes + step.bytes());
            let expected = step.expect.iter().map(|(key, _)| key.as_str());
            let mut touched = expected.chain(step.changes.iter().map(|(key, _)| &**key));
            let clashes = touched.any(|key| keys.contains(key));
            if !group.is_empty() && (clashes || writes > MOST_WRITES || bytes > MOST_BYTES) {
                steps.push_front(step);
                break;
            }
            match step.expect.iter().find(|(key, expected)| self.mirror.revision(key) != *expected)
            {
                Some((key, _)) => {
                    let conflict = StoreError::Conflict(key.clone());
                    self.fail(step, &conflict);
                }
                None => {
                    keys.extend(step.changes.iter().map(|(key, _)| key.clone()));
                    group.push(step);
                }
            }
        }
        group
    }

    async fn write(&mut self, group: &mut Vec<Step>) -> Result<(), StoreError> {
        let mut writes: Vec<_> = group.iter_mut().flat_map(|step| step.writes.drain(..)).collect();
        // Retired pieces take any room that is left, so they cost no transaction of their own.
        let unread = self.retired.extract_if(.., |pieces| Arc::strong_count(pieces) == 1);
        let leaving: Vec<_> = unread.take(MOST_WRITES.saturating_sub(writes.len())).collect();
        writes.extend(leaving.iter().map(|pieces| Write::DeleteBelow(pieces.prefix.clone())));
        let written =
            self.journal.write(writes).await.inspect_err(|_| self.retired.extend(leaving))?;
        let revision = Revision(written.0.unsigned_abs());
        for step in group.drain(..) {
            self.retired.extend(self.mirror.apply(step.changes, revision));
            step.reply.into_iter().for_each(|reply| drop(reply.send(Ok(revision))));
        }
        Ok(())
    }

    fn fail(&mut self, step: Step, error: &StoreError) {
        self.retired.extend(step.changes.into_iter().filter_map(|(_, record)| record?.pieces));
        step.reply.into_iter().for_each(|reply| drop(reply.send(Err(error.clone()))));
    }
}
