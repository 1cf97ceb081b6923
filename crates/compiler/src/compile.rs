//! Takes one layer through the passes: check, lower, then shrink and prove in turn.

use std::sync::Arc;

use p3_tables::{Digest, Layer};

use crate::codec::encode;
use crate::compiled::{Compiled, Summary};
use crate::finding::{Finding, Trails};
use crate::input::{LayerInput, Reads};
use crate::prove::Proof;
use crate::prove::examine::Examined;
use crate::syntax::ast::Span;
use crate::{check, lower, show, typed};

/// Compiles the layer that `input` describes and `key` names. Errors are findings in the result.
pub(crate) fn compile(key: Digest, input: &LayerInput<'_>) -> Compiled {
    let (typed, findings) = check::layer::check(input);
    compile_checked((key, &input.reads), typed.as_ref(), findings, input.body.name.span)
}

/// Takes a layer on from its typed tree, which it lacks if checking it gave an error among `findings`.
/// An error about the layer as a whole points at `name`.
pub(crate) fn compile_checked(
    (key, reads): (Digest, &Reads),
    typed: Option<&typed::Layer>,
    mut findings: Vec<Finding>,
    name: Span,
) -> Compiled {
    let proved = typed.and_then(|typed| {
        let lowered = lower::lower(typed, name, &mut findings)?;
        shrink_and_prove(typed, lowered, name).map_err(|finding| findings.push(*finding)).ok()
    });
    let (tables, trails, examined) = match proved {
        Some((tables, trails, examined)) => (Some(tables), Some(trails), examined),
        None => Default::default(),
    };
    let models = typed.map(show::models).unwrap_or_default();
    Compiled {
        key,
        summary: Summary { reads: reads.clone(), findings, examined, models },
        tables: tables.map(Arc::new),
        typed: typed.map(encode).unwrap_or_default(),
        trails: trails.as_ref().map(encode).unwrap_or_default(),
    }
}

/// Shrinks the tables that lowering gave, and proves that they do what `typed` says.
///
/// The prover says which rows can match, and shrinking drops the others. That may let more rows
/// merge, so the two take turns until nothing changes. Only the final tables are proved.
pub(crate) fn shrink_and_prove(
    typed: &typed::Layer,
    (mut layer, mut trails): (Layer, Trails),
    name: Span,
) -> Result<(Layer, Trails, Examined), Box<Finding>> {
    let mut proof = Proof::new(typed);
    loop {
        let runs = proof.run(layer.extended_tables());
        let Some(smaller) =
            lower::shrink(layer.extended_tables(), &mut trails, &proof.live_rows(&runs))
        else {
            proof.validate(&runs, name)?;
            return Ok((layer, trails, proof.examine_alone()));
        };
        layer = lower::checked(smaller, name)?;
    }
}
