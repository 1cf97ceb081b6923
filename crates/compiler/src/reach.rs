//! Follows headers down the pipeline, and warns of what none of them reaches.
//!
//! Each layer was examined alone when it was compiled. It is examined again only if some head of it
//! never arrives or it reads the previous layer's registers, and that result is remembered.
//!
//! The headers said to arrive at a layer include all that really can, so a layer called unreached
//! truly is. For example, if the only branch that names `ipv6` is dead, a later layer whose only
//! head is `ipv6` gets a warning too.

use std::sync::Arc;

use p3_tables::Digest;
use p3_tables::model::{Cell, Target};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Code;
use crate::codec::encode;
use crate::compiled::BuiltLayer;
use crate::finding::{Finding, Origin, Site};
use crate::prove::context::{self, Arrival};
use crate::prove::examine::{Examined, ReadRegister};
use crate::report::{Hints, Report};
use crate::spec::Spec;
use crate::syntax::ast::{Name, Span};

/// The most layers that are examined together.
const CHAIN: usize = 4;

/// Examined layers, by the hash of all that went into them.
pub(crate) type Contexts = FxHashMap<Digest, Arc<Examined>>;

/// Reports dead branches, unreached layers, unwritten registers and decisions past a layer's end,
/// for a spec whose layers all have tables. `known` brings the last build's results, and is left
/// with those that this build used.
pub(crate) fn warn(
    spec: &Spec<'_>,
    layers: &[BuiltLayer],
    known: &mut Contexts,
    report: &mut Report<'_>,
) {
    let before = std::mem::take(known);
    // The headers on their way, each with the first layer that may take it and its sender.
    let mut pending: FxHashMap<Name, Vec<(usize, Option<usize>)>> = FxHashMap::default();
    let start = layers.iter().find_map(|layer| layer.heads().next());
    pending.extend(start.map(|protocol| (protocol.into(), vec![(0, None)])));
    let mut arrivals: Vec<Vec<Arrival>> = Vec::new();
    let mut shared = ProtocolFindings::default();
    for (place, layer) in layers.iter().enumerate() {
        let arrival = |protocol: &str| {
            let ways = pending.get_mut(protocol).into_iter();
            let ways = ways.flat_map(|ways| ways.extract_if(.., |(from, _)| *from <= place));
            ways.fold(Arrival::default(), |all, (_, sender)| match sender {
                Some(sender) if sender + 1 == place => Arrival { direct: true, ..all },
                _ => Arrival { otherwise: true, ..all },
            })
        };
        arrivals.push(layer.heads().map(arrival).collect());
        if !arrivals[place].iter().any(|arrival| arrival.any()) {
            unreached(spec, place, report);
            continue;
        }
        let behind = in_context(&layers[..=place], &arrivals, &before, known);
        let examined = behind.as_deref().unwrap_or(&layer.compiled.summary.examined);
        for (next, bypass) in examined.exits.iter().flatten() {
            let way = bypass.resume(place).map(|from| (from, Some(place)));
            pending.entry(next.clone()).or_default().extend(way);
        }
        for (protocol, _) in layer.heads().zip(&arrivals[place]).filter(|(_, way)| way.any()) {
            *shared.uses.entry(protocol).or_default() += 1;
        }
        for finding in findings(spec, place, layer, examined) {
            shared.add(spec, place, layer, finding, report);
        }
    }
    shared.report(report);
}

/// Examines the last of `layers` given the heads that arrive and the layers whose registers it
/// reads. The result comes from `before` if it is there, and is added to `used`. `None` if that can
/// tell no more than examining the layer alone did, or a typed tree is missing.
fn in_context(
    layers: &[BuiltLayer],
    arrivals: &[Vec<Arrival>],
    before: &Contexts,
    used: &mut Contexts,
) -> Option<Arc<Examined>> {
    let reading = layers[1..].iter().rev().take(CHAIN - 1);
    let behind = reading.take_while(|layer| layer.compiled.summary.examined.reads_previous).count();
    if behind == 0 && arrivals.last()?.iter().all(|arrival| arrival.any()) {
        return None;
    }
    let first = layers.len() - 1 - behind;
    let (layers, arrivals) = (&layers[first..], &arrivals[first..]);
    let keys: Vec<Digest> = layers.iter().map(|layer| layer.compiled.key).collect();
    let key = Digest::of(&encode(&(keys, arrivals)));
    let examined = match before.get(&key) {
        Some(examined) => examined.clone(),
        None => {
            let typed = layers.iter().map(|layer| layer.compiled.typed());
            let typed = typed.collect::<Option<Vec<_>>>()?;
            let chain: Vec<_> = typed.iter().zip(arrivals.iter().map(Vec::as_slice)).collect();
            Arc::new(context::examine(&chain))
        }
    };
    used.insert(key, examined.clone());
    Some(examined)
}

/// Warns that no packet reaches the layer at `place`.
fn unreached(spec: &Spec<'_>, place: usize, report: &mut Report<'_>) {
    let layer = &spec.layers[place];
    // Heads that nothing names have had a warning each.
    if layer.has_named_head
        && let Some((at, body)) = layer.body
    {
        let message = format!("no packet reaches the layer `{}`", layer.name);
        let help = "earlier layers take its headers, bypass it, or never get to name them";
        let finding = Finding::new(Code::DeadLayer, body.name.span, message).help(help);
        report.add(at, &finding, &Hints::default());
    }
}

/// The warnings for what `examined` found in the layer at `place`, less those that another
/// explains.
fn findings(
    spec: &Spec<'_>,
    place: usize,
    layer: &BuiltLayer,
    examined: &Examined,
) -> Vec<Finding> {
    // A comparison that cannot vary has had its warning, and the branch is only its effect.
    let explained = |whole: &Site| {
        layer.compiled.summary.findings.iter().any(|Finding { code, site, .. }| {
            *code == Code::FixedComparison
                && site.origin == whole.origin
                && (whole.span.first..=whole.span.last).contains(&site.span.first)
        })
    };
    let previous = |bits: &Target| {
        let at =
            |cell: Cell, own: Target| cell.base(spec.register_file) + own.offset == bits.offset;
        spec.previous(place).into_iter().find_map(|(cell, file)| {
            let found = file.declared.iter().find(|(_, own)| own.is_some_and(|own| at(cell, own)));
            found.map(|(name, _)| name)
        })
    };
    let unwritten = examined.unwritten.iter().filter_map(|(site, register)| {
        let (name, help) = match register {
            ReadRegister::Own(name) => {
                (name, "a layer's registers start as 0; write it above this line")
            }
            ReadRegister::Previous(bits) => {
                (previous(bits)?, "the layer before has not run, or has not written it, so it is 0")
            }
        };
        let message = format!("`{name}` is read where no path has written it");
        Some(Finding::new(Code::Unwritten, *site, message).help(help))
    });
    let dead = examined.dead.iter().take(crate::limits::DIAGNOSTICS + 1);
    let dead = dead.filter(|(_, whole)| !explained(whole)).map(|(finding, _)| finding);
    dead.chain(&examined.past_end).cloned().chain(unwritten).collect()
}

/// Findings in protocols, which stand only if every layer that takes the protocol has them.
#[derive(Default)]
struct ProtocolFindings<'a> {
    /// For each protocol, the number of layers at which it arrives as a head.
    uses: FxHashMap<&'a str, usize>,
    /// For each finding in a protocol, the layers that have it.
    counts: FxHashMap<(&'a str, Span, Code), FxHashSet<usize>>,
    found: Vec<(&'a str, &'a BuiltLayer, Finding)>,
}

impl<'a> ProtocolFindings<'a> {
    /// Holds `finding` back if it needs every layer that takes its protocol to agree, and otherwise
    /// reports it at once.
    fn add(
        &mut self,
        spec: &'a Spec<'_>,
        place: usize,
        layer: &'a BuiltLayer,
        finding: Finding,
        report: &mut Report<'_>,
    ) {
        match (finding.site.origin, spec.layers[place].body) {
            (Origin::Protocol(line), Some((_, body))) if finding.code != Code::PastEnd => {
                let protocol = body.instances[line as usize].protocol.name.as_str();
                self.counts
                    .entry((protocol, finding.site.span, finding.code))
                    .or_default()
                    .insert(place);
                self.found.push((protocol, layer, finding));
            }
            _ => layer.add(&finding, &Hints::default(), report),
        }
    }

    fn report(self, report: &mut Report<'_>) {
        for (protocol, layer, finding) in &self.found {
            let layers = &self.counts[&(*protocol, finding.site.span, finding.code)];
            if self.uses.get(protocol) == Some(&layers.len()) {
                layer.add(finding, &Hints::default(), report);
            }
        }
    }
}
