//! Typed tree to tables, by running each cell on symbols.
//!
//! Every register bit is tracked back to the input bit or the constant that it holds
//! ([`symbolic`]). An `if` splits the run into paths, each guarded by a [`cube`] of input bits
//! ([`decide`]). Paths stay in order and the first that matches wins, so "not" and "else" cost
//! only row order. At the cell's end each path is a row, and its registers are an entry ([`emit`]).
//!
//! The invariant is that every input matches some path, and the first that it matches holds what
//! the statements do with that input. Nothing here is trusted: `prove` checks the finished tables.
//!
//! For example, `if (eth.type == 0x0800) next_header = ipv4; endif` becomes two rows. The first
//! tests the 16 bits of `type` and names `ipv4`. The second tests nothing and names no header.

mod cube;
mod decide;
mod emit;
mod linear;
mod run;
mod shrink;
mod symbolic;

use p3_tables::Layer;
use p3_tables::extension::ExtendedTables;
use p3_tables::model::{Cell, Head, HeadIndex, Pin};

use self::decide::Style;
use self::emit::Emitter;
use self::run::{Path, Run};
pub(crate) use self::shrink::shrink;
use crate::Code;
use crate::finding::{Finding, Trails};
use crate::syntax::ast::Span;
use crate::typed::{self, Instance};

type Lowered<T> = Result<T, Box<Finding>>;

/// Makes the tables of `layer`, and for each row the branches that lead to it. If tables cannot
/// hold the layer or it exceeds a limit, returns `None` and adds the reasons to `findings`. An
/// error about the layer as a whole points at `name`, the place of its name in the source.
pub(crate) fn lower(
    layer: &typed::Layer,
    name: Span,
    findings: &mut Vec<Finding>,
) -> Option<(Layer, Trails)> {
    let before = findings.len();
    let mut emitter = Emitter::new(layer, name);
    for index in (0..layer.heads.len() as u16).map(HeadIndex) {
        let mut head_length = None;
        for cell in Cell::ALL {
            let mut run = Run::new(layer, index, cell, head_length.clone());
            let paths = fewest_rows(&mut run);
            if cell == Cell::A {
                head_length = paths.as_ref().ok().and_then(|paths| run::common_head_length(paths));
            }
            let emitted = paths.and_then(|paths| emitter.rows(&run, paths));
            findings.extend(run.refusals.into_iter().chain(emitted.err().map(|finding| *finding)));
        }
    }
    if findings.len() > before {
        return None;
    }
    let (tables, trails) = emitter.finish(layer, heads(layer));
    Some((checked(tables, name).map_err(|finding| findings.push(*finding)).ok()?, trails))
}

/// Runs the validity check on `tables`. A failure is reported as an exceeded limit, at `name`.
pub(crate) fn checked(tables: ExtendedTables, name: Span) -> Lowered<Layer> {
    Layer::extended(tables)
        .map_err(|error| Box::new(Finding::new(Code::Limit, name, error.to_string())))
}

/// Runs a cell and returns its paths. Neither [`Style`] gives fewer rows for every cell, so where
/// they can differ both are tried. Fails if both need too many rows.
fn fewest_rows<'a>(run: &mut Run<'a>) -> Lowered<Vec<Path<'a>>> {
    let first = run.cell(Style::Taken);
    if first.is_ok() && !run.style_matters {
        return first;
    }
    match (first, run.cell(Style::Fewest)) {
        (Ok(first), Ok(second)) if second.len() < first.len() => Ok(second),
        (Err(_), Ok(second)) => Ok(second),
        (first, _) => first,
    }
}

/// Groups the layer's instances into heads, each with the instances that lie behind it.
fn heads(layer: &typed::Layer) -> Vec<Head> {
    let pin = |i: &Instance| Pin { name: i.name.to_string(), offset: i.offset, size: i.size };
    let mut heads: Vec<Head> = Vec::new();
    // A head is declared before all that lies after it.
    for instance in &layer.instances {
        match heads.get_mut(instance.head.get()) {
            Some(head) => head.followers.push(pin(instance)),
            None => {
                let protocol = instance.protocol.to_string();
                heads.push(Head { protocol, instance: pin(instance), followers: Vec::new() });
            }
        }
    }
    heads
}
