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
use crate::finding::{Finding, Site};
use crate::load::Located;
use crate::prove::context::{self, Arrival};
use crate::prove::examine::{Examined, ReadRegister};
use crate::report::{Hints, Report};
use crate::spec::Spec;
use crate::syntax::ast::{Declaration, Name, Span};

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
    let starts = start.into_iter().chain(spec.links.values().map(|protocol| protocol.as_str()));
    pending.extend(starts.map(|protocol| (protocol.into(), vec![(0, None)])));
    let mut arrivals: Vec<Vec<Arrival>> = Vec::new();
    let mut shared = SharedFindings::default();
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
        let arriving = layer.heads().zip(&arrivals[place]).filter(|(_, way)| way.any());
        let protocols = arriving.filter_map(|(name, _)| spec.protocols.get(&Name::from(name)));
        let declarations =
            protocols.map(|protocol| protocol.at).chain(&layer.at).chain(&layer.definitions);
        shared.add(layer, declarations, findings(spec, place, layer, examined));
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
    let examined = match before.get(&key).or(used.get(&key)) {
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
    let Some((at, body)) = layer.body else { return };
    let is_written_out = at.file.is_root && body.name.name == layer.name;
    // Then each of its heads has had a warning that nothing names it.
    if is_written_out && !layer.has_named_head || body.instances.is_empty() {
        return;
    }
    let (at, span) = if is_written_out { (at, body.name.span) } else { layer.listed };
    let message = format!("no packet reaches the layer `{}`", layer.name);
    let help = "earlier layers take its headers, bypass it, or never get to name them";
    report.add(at, &Finding::new(Code::DeadLayer, span, message).help(help), &Hints::default());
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

/// A declaration, told from others by its address.
type DeclarationId = *const Declaration;

/// Findings that wait for all the layers. A protocol, a definition or a layer's body can be part
/// of many layers, and what is said of its text stands only if each of them has the finding.
#[derive(Default)]
struct SharedFindings<'a> {
    /// For each declaration, the number of layers that run it.
    uses: FxHashMap<DeclarationId, usize>,
    /// For each finding, the number of layers that have it.
    counts: FxHashMap<(DeclarationId, Span, Code), usize>,
    found: Vec<(&'a Located, Finding)>,
}

impl<'a> SharedFindings<'a> {
    /// Takes in the `findings` of a layer that runs `declarations`.
    fn add(
        &mut self,
        layer: &'a BuiltLayer,
        declarations: impl Iterator<Item = &'a Located>,
        findings: Vec<Finding>,
    ) {
        declarations.for_each(|at| *self.uses.entry(at.declaration()).or_default() += 1);
        let mut seen = FxHashSet::default();
        for finding in findings {
            let Some(at) = layer.origin(finding.site) else { continue };
            let key = (std::ptr::from_ref(at.declaration()), finding.site.span, finding.code);
            *self.counts.entry(key).or_default() += usize::from(seen.insert(key));
            self.found.push((at, finding));
        }
    }

    fn report(self, report: &mut Report<'_>) {
        for (at, finding) in &self.found {
            let id = std::ptr::from_ref(at.declaration());
            let is_unanimous =
                self.uses.get(&id) == self.counts.get(&(id, finding.site.span, finding.code));
            // That one says what can happen, so one layer is enough.
            if is_unanimous || finding.code == Code::PastEnd {
                report.add(at, finding, &Hints::default());
            }
        }
    }
}
