//! Stands in for the native engine where no machine code can be made.
//!
//! Its types have no values and `new` always returns `None`, so the table engine serves every head.
#![allow(unsafe_code, reason = "it has the real module's signatures")]

use crate::Batch;
use crate::parser::Stage;
use crate::prepare::Prepared;
use crate::rows::plan::{Entrance, Next, Plan};
use crate::rows::traffic::{Odd, Sample};

#[derive(Debug)]
pub(crate) enum Code {}

pub(crate) fn prefetch(_: &[u8]) {}

#[derive(Debug)]
pub(crate) enum Pipeline {}

impl Pipeline {
    pub fn new(_: &Plan) -> Option<Self> {
        None
    }

    pub fn enter(&self, _: &Entrance) -> impl Fn(&[u8], &mut [u64]) -> bool {
        |_, _| match *self {}
    }
}

impl Code {
    pub fn new(_: &Prepared) -> Option<Self> {
        None
    }

    pub fn heads(&self) -> usize {
        match *self {}
    }

    pub unsafe fn station(&self, _: &Stage, _: usize, _: u64, _: &mut Batch) -> u64 {
        match *self {}
    }
}

#[derive(Debug)]
pub(crate) enum Shuffler {}

impl Shuffler {
    pub fn new(_: &Plan) -> Option<Self> {
        None
    }

    pub fn run<P>(&self, _: Next, _: &[P], _: &[P], _: &mut [u64], _: Option<&mut Sample>) -> Odd {
        match *self {}
    }
}
