//! What `p3d` needs of etcd. This crate knows nothing of what is stored there.
//!
//! | type | job |
//! | --- | --- |
//! | [`Etcd`] | calls whichever member answers |
//! | [`Election`] | keeps a daemon in the queue for the lead, and says how it stands |
//! | [`Journal`] | makes a leader's writes, each once, and only while it leads |
//!
//! The programs share this library; it is no part of the promised interface.

#![doc(hidden)]

mod client;
mod election;
mod error;
mod journal;
mod options;

mod wire {
    tonic::include_proto!("etcdserverpb");
}

pub use client::{Entry, Etcd, Revision, Write};
pub use election::{Candidate, Election, Lead, Standing};
pub use error::EtcdError;
pub use journal::{Journal, MOST_WRITES, TermNumber};
pub use options::EtcdOptions;
