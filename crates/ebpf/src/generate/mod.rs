//! Makes a program from the engine's plan of a release.
//!
//! | module | writes |
//! | --- | --- |
//! | [`xdp`], [`dissector`] | what comes before and after the parse at each hook |
//! | [`stations`] | the parse: one block for each head of each layer |
//! | [`decide`], [`values`] | a block's decision graphs, and its reads and writes |
//! | [`flow`] | what finds the innermost flow |
//! | [`memory`] | nothing; it says where everything is kept |
//!
//! **The verifier** follows every path through a program, and skips a block only if it has been there
//! before with no more knowledge than it has now. A parser has too many paths for that, as each
//! gives the offset another range. So each block first makes the verifier forget: it stores the
//! offset where the verifier does not track values, and loads it again. Every block is then
//! verified once, and the cost is linear in the size of the tables.

mod decide;
mod dissector;
mod flow;
mod memory;
mod stations;
mod values;
mod xdp;

use std::sync::Arc;

use p3_engine::{Parser, SelectError};
use p3_tables::{Bytes, Release, Setup, Status};

pub(crate) use self::memory::Counters;
pub use self::memory::Counts;
pub(crate) use self::xdp::{SAMPLE_BYTES, SAMPLE_HEADER};
use crate::{Code, Layout, Unfit};

/// Where a program runs, and what it does with a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hook {
    /// It gives Linux the packet's flow.
    FlowDissector,
    /// It drops the packets that end with one of the statuses `drop`, and sends the others `onward`.
    Xdp { drop: Vec<Status>, onward: Onward },
}

/// Where XDP sends a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Onward {
    /// Up the stack.
    Pass,
    /// To one of these CPUs, by its flow. They are in rising order.
    Spread(Vec<u32>),
    /// To the user's program that is pinned here.
    Program(std::path::PathBuf),
}

/// All that a program depends on, besides its release.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Job {
    pub hook: Hook,
    /// The registers that make a flow. None stands for the 5-tuple.
    pub flow: Vec<String>,
    /// The input registers of live packets. Those that do not suit a release are left out.
    pub inputs: Vec<(String, p3_tables::RegisterValue)>,
}

/// A program, and what its maps hold.
#[derive(Debug)]
pub struct Generated {
    pub code: Code,
    /// Only XDP has results.
    pub layout: Option<Layout>,
    /// The size of a value of [`MapName::Counters`](crate::MapName::Counters).
    pub counters: Bytes,
    pub(crate) parser: Parser,
}

impl Job {
    /// The program that does this job with `release`.
    pub fn generate(&self, release: &Arc<Release>) -> Result<Generated, Unfit> {
        let parser = Parser::new(release.clone());
        let mut setup = Setup::default();
        for input in &self.inputs {
            setup.inputs.push(input.clone());
            if parser.start(&setup).is_err() {
                setup.inputs.pop();
            }
        }
        match &self.hook {
            Hook::FlowDissector => dissector::generate(parser, setup, &self.flow),
            Hook::Xdp { drop, onward } => xdp::generate(parser, setup, &self.flow, (drop, onward)),
        }
    }

    /// A program that does nothing at this job's hook, for when no release is active.
    pub(crate) fn idle(&self) -> Code {
        let mut asm = crate::asm::Assembler::default();
        // Loading it then shows whether our programs can be used with the user's.
        if let Hook::Xdp { onward: Onward::Program(_), .. } = self.hook {
            asm.refer(memory::VALUE, crate::Reference::Map(crate::MapName::Onward));
        }
        asm.exit(match self.hook {
            Hook::FlowDissector => dissector::CONTINUE,
            Hook::Xdp { .. } => xdp::PASS,
        });
        asm.finish()
    }
}

impl Generated {
    pub fn release(&self) -> &Arc<Release> {
        self.parser.release()
    }
}

impl From<SelectError> for Unfit {
    fn from(error: SelectError) -> Self {
        match error {
            SelectError::Setup(error) => error.into(),
            other => Self::Plan(other.to_string()),
        }
    }
}
