//! Typed tree to tables, by running each cell on symbols.
//!
//! Every register bit is tracked back to the input bit or the constant that it holds
//! ([`symbolic`]). An `if` splits the run into paths, each guarded by a [`cube`] of input bits
//! ([`decide`]). Paths stay in order and the first that matches wins, so "not" and "else" cost
//! only row order. At the cell's end each path is a row, and its registers are an entry ([`emit`]).

mod cube;
mod decide;
mod emit;
mod linear;
mod run;
mod shrink;
mod symbolic;

use p3_tables::Layer;
use p3_tables::model::{Cell, Head, HeadIndex, LayerTables, Pin};

use self::decide::Style;
use self::emit::Emitter;
use self::run::{Path, Run};
pub(crate) use self::shrink::shrink;
use crate::Code;
use crate::finding::{Finding, Trails};
use crate::syntax::ast::Span;
use crate::typed::{self, Instance};

type Lowered<T> = Result<T, Box<Finding>>;

/// Gives the tables, or adds to `findings` why there are none. `name` is the layer's.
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
    let (next_headers, cells, trails) = emitter.finish();
    let tables = LayerTables {
        register_file: layer.register_file,
        heads: heads(layer),
        next_headers,
        cells,
    };
    Some((checked(tables, name).map_err(|finding| findings.push(*finding)).ok()?, trails))
}

/// `name` is the layer's.
pub(crate) fn checked(tables: LayerTables, name: Span) -> Lowered<Layer> {
    Layer::new(tables).map_err(|error| Box::new(Finding::new(Code::Limit, name, error.to_string())))
}

/// Neither style gives the fewer rows for every cell, so where they can differ both are tried.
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
