//! The *shuffle form* of a plan, which has no branch on what an ordinary packet holds.
//!
//! On mixed traffic the branching form spends most of its time on mispredicted branches. Here every
//! station runs the same instructions, and differs only in a record of control vectors. A batch
//! goes through in *passes*, each of which takes every unfinished packet one station on:
//!
//! 1. Load 16 bytes. One shuffle, mask and compare evaluates up to 16 *probes*, such as "bytes 12
//!    and 13 are 0x0800". A length field is probed bit by bit.
//! 2. The results, a bit each, index a table that gives the step and the layer's length.
//! 3. The step's *copies* each shuffle 16 bytes of the packet into two words of the row.
//!
//! For IPv4, with the probes `next == 6`, `next == 17` and the four bits of `ihl`:
//!
//! ```text
//! next == 6  next == 17  ihl     step                        length
//! 1          0           0101    copy addresses, on to tcp   20
//! 0          1           0110    copy addresses, on to udp   24
//! 1          0           0011    odd
//! ```
//!
//! A packet is *odd* if it is short, if it stops the parse, if the probes do not settle its step,
//! or if that step does something that copies cannot. So any plan has a shuffle form, which takes
//! as many of its packets as it can.
//!
//! Invariant: a packet is either reported as odd, or has the row that a walk of the plan gives.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`probes`] | picks a station's probes, and tells what their results imply |
//! | [`copies`] | turns a step's fills into copies |
//! | [`build`] | puts those together for each station |
//! | [`control`] | holds the records, and checks that they stay inside packet and row |
//! | [`run`] | runs them, and is the only one with `unsafe` |
#![deny(unsafe_code)]

mod build;
mod control;
mod copies;
mod probes;
mod run;

pub(crate) use run::Shuffler;
