//! Stands in for the native engine where no machine code can be made.
//!
//! Its types have no values and `new` always returns `None`, so the table engine serves every head.
#![allow(unsafe_code, reason = "it has the real module's signatures")]

use crate::Batch;
use crate::parser::Stage;
use crate::prepare::Prepared;

#[derive(Debug)]
pub(crate) enum Code {}

pub(crate) fn prefetch(_: &[u8]) {}

#[derive(Debug)]
pub(crate) enum Pipeline {}

impl Pipeline {
    pub fn new(_: &crate::Parser, _: &[crate::extract::Word]) -> Option<Self> {
        None
    }

    pub fn run(&self, _: &[u8], _: &mut [u64]) -> bool {
        match *self {}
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
