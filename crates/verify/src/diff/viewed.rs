//! Compares two releases that were made from P4, by what their programs can observe.
//!
//! The [walk](crate::walk) does that. It takes no assumption, so with one the items become parts of the
//! result for the circuit of all layers to compare, which is slower.

use p3_logic::Effort;
use p3_query::names::Meaning;
use p3_tables::Release;
use p3_tables::contrast::{Aspect, either_name};
use p3_tables::view::ItemKind;

use super::DiffError;
use super::describe::About;
use super::findings::{Findings, Sample};
use super::only::{NamedValue, ResultPart};
use crate::walk::{Compared, Lead, Pair, Then, Walk};

/// Walks both releases, and compares the parts in `only`, or all if that is empty.
pub(super) fn compare(
    releases: [&Release; 2],
    only: &[ResultPart],
    effort: Effort,
    findings: &mut Findings<'_>,
) -> Result<(), DiffError> {
    let [Some(old), Some(new)] = releases.map(Release::view) else { return Ok(()) };
    let pair = |part: &ResultPart| match part {
        ResultPart::Value([ours, theirs]) => {
            Pair::named([old, new], [&ours.to_string(), &theirs.to_string()])
        }
        _ => None,
    };
    let compared = match only {
        [] => Compared::everything([old, new]),
        _ => Compared {
            pairs: only.iter().filter_map(pair).collect(),
            ending: only.contains(&ResultPart::Status),
            offset: only.contains(&ResultPart::AcceptedOffset),
        },
    };
    let (Some(mut walk), mut failure) = (Walk::new(releases, &compared, effort), Ok(())) else {
        return Ok(());
    };
    let walked = walk.run(&mut |Lead { aspect, packet, inputs }| {
        if findings.stops_here() {
            return Then::Stop;
        }
        let sample = Sample { packet, link_type: None, starts: [None; 2], inputs };
        match (findings.confirm(0, About::Way(aspect), sample), aspect) {
            (Ok(true), _) => Then::Others,
            (Ok(false), _) => Then::Again,
            // Not every value has bits for the solver: the packet's length has none, for one.
            (Err(DiffError::Unconfirmed(_)), Aspect::Value(names)) => {
                findings.unfinished = Some(format!(
                    "{} may differ, but no packet was found that shows it",
                    either_name(names)
                ));
                Then::Again
            }
            (Err(error), _) => {
                failure = Err(error);
                Then::Stop
            }
        }
    });
    if walked.is_err() {
        findings.give_up(effort);
    }
    failure
}

/// All that the walk would compare, as parts; none unless both releases have views.
pub(super) fn all_parts(releases: [&Release; 2]) -> Vec<ResultPart> {
    let [Some(old), Some(new)] = releases.map(Release::view) else { return Vec::new() };
    let part = |Pair { names, kind, .. }: &Pair| {
        ResultPart::Value([0, 1].map(|side| {
            let absent = || NamedValue::Item {
                name: names[side].clone(),
                kind: *kind,
                meaning: Some(Meaning::NOTHING),
            };
            NamedValue::new(&names[side], releases[side]).unwrap_or_else(absent)
        }))
    };
    let mut pairs = Compared::everything([old, new]).pairs;
    pairs.sort_by_key(|pair| pair.kind != ItemKind::Header);
    [ResultPart::Status, ResultPart::AcceptedOffset]
        .into_iter()
        .chain(pairs.iter().map(part))
        .collect()
}

/// Why the circuit of all layers cannot prove `parts` the same, if it cannot.
pub(super) fn why_incomplete(parts: &[ResultPart]) -> Option<String> {
    let mut values = parts
        .iter()
        .flat_map(|part| if let ResultPart::Value(sides) = part { &sides[..] } else { &[] });
    let varbit = values.find(|value| matches!(value, NamedValue::Item { meaning: None, .. }))?;
    Some(format!(
        "the `varbit` `{varbit}` is compared only between two P4 programs, with no assumption; `--only` can leave it out"
    ))
}
