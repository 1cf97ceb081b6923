//! Who may change which devices. Rollouts that share a device take turns.
//!
//! A turn is granted for all its devices at once, so nobody holds some while waiting for others. It
//! is granted in the order asked, except that going back comes before going on.

use std::collections::{HashSet, VecDeque};
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use crate::lock;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    Ordinary,
    /// Goes to the front of the queue.
    Urgent,
}

#[derive(Clone, Default)]
pub(crate) struct Turns(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    held: HashSet<String>,
    queue: VecDeque<(Vec<String>, oneshot::Sender<Turn>)>,
}

/// The right to call some devices and to change their records, until it is dropped.
pub(crate) struct Turn {
    turns: Turns,
    names: Vec<String>,
}

impl Turns {
    /// Joins the queue now, and resolves when the devices with these names are free.
    pub fn take(
        &self,
        names: Vec<String>,
        priority: Priority,
    ) -> impl Future<Output = Turn> + use<> {
        let (grant, granted) = oneshot::channel();
        self.change(|table| match priority {
            Priority::Ordinary => table.queue.push_back((names, grant)),
            Priority::Urgent => table.queue.push_front((names, grant)),
        });
        let turns = self.clone();
        async move {
            let _keeps_the_queue = turns;
            granted.await.expect("a waiter leaves the queue only with its turn")
        }
    }

    pub fn is_held(&self, name: &str) -> bool {
        lock(&self.0).held.contains(name)
    }

    /// Makes `change`, and then grants each turn whose devices nobody holds or waits for first.
    fn change(&self, change: impl FnOnce(&mut Table)) {
        let (mut table, mut wanted, mut granted) = (lock(&self.0), HashSet::new(), Vec::new());
        change(&mut table);
        for (names, grant) in std::mem::take(&mut table.queue) {
            if grant.is_closed() {
                continue;
            }
            if names.iter().any(|name| table.held.contains(name) || wanted.contains(name)) {
                wanted.extend(names.iter().cloned());
                table.queue.push_back((names, grant));
            } else {
                table.held.extend(names.iter().cloned());
                granted.push((grant, Turn { turns: self.clone(), names }));
            }
        }
        // A turn that nobody waits for any more is dropped, which takes the lock again.
        drop(table);
        granted.into_iter().for_each(|(grant, turn)| drop(grant.send(turn)));
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.turns.change(|table| self.names.iter().for_each(|name| _ = table.held.remove(name)));
    }
}
