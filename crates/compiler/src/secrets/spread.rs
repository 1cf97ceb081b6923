//! Which bits of the packet are secret, as each head of each layer sees them.
//!
//! A layer may end before its secret field does, which leaves the field to the next header; and it
//! may look ahead into a later header's secret. Where its length varies, every length between the
//! least and the greatest counts.
//!
//! So the result may have too many bits, but never too few. If bytes 2 and 3 of a header are secret
//! and its layer's `length` is 2, then bytes 0 and 1 of the next header are secret. Headers only
//! move to later layers, so one pass forwards and one backwards find everything.

use p3_tables::model::{Cell, Head, HeadIndex, LayerTables, Length, Target, Term};
use p3_tables::{Bits, Bytes, limits};

use super::{SecretPath, Secrets};
use crate::compiled::BuiltLayer;
use crate::spec::Spec;

/// A layer's place in `lset`, and the place of one of its heads.
type LayerHead = (usize, usize);

/// A way from one head to another, which starts between `least` and `most` later.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Hop {
    from: LayerHead,
    to: LayerHead,
    least: Bits,
    most: Bits,
}

/// The secret packet bits, counted from the layer's start, for each head of each layer. A layer
/// without tables has no heads here.
pub(super) fn secret_bits(spec: &Spec<'_>, layers: &[BuiltLayer]) -> Vec<Vec<Secrets>> {
    let tables: Vec<_> =
        layers.iter().map(|l| l.compiled.tables.as_ref().map(|t| t.tables())).collect();
    let heads = |place: usize| tables[place].map_or(&[][..], |tables| &tables.heads);
    let own: Vec<Vec<Secrets>> = (0..layers.len())
        .map(|place| heads(place).iter().map(|head| declared(spec, place, head)).collect())
        .collect();
    if own.iter().flatten().all(Vec::is_empty) {
        return own;
    }
    let (hops, sights) = (hops(&tables), sights(spec, &tables));
    let (mut left_over, mut ahead) = (own.clone(), own);
    for Hop { from, to, least, most } in &hops {
        let moved = left_over[from.0][from.1].iter().map(|(bits, path)| {
            let note = || {
                format!("the bytes that layer `{}` leaves to the next", spec.layers[from.0].name)
            };
            (bits.offset - *most, bits.end() - *least, path.then(note))
        });
        let moved: Vec<_> = moved.collect();
        add(&mut left_over[to.0][to.1], moved);
    }
    for Hop { from, to, least, most } in hops.iter().rev() {
        // Looking further than any layer does would only make the lists long.
        let moved = ahead[to.0][to.1].iter().map(|(bits, path)| {
            let note = || format!("the bytes that layer `{}` sees ahead", spec.layers[from.0].name);
            (bits.offset + *least, bits.end() + *most, path.then(note))
        });
        let moved: Vec<_> = moved.filter(|(start, ..)| *start < sights[from.0]).collect();
        add(&mut ahead[from.0][from.1], moved);
    }
    for (secrets, more) in left_over.iter_mut().flatten().zip(ahead.into_iter().flatten()) {
        secrets.extend(more);
    }
    left_over
}

/// For each layer, a distance past which neither it nor an earlier layer reads.
fn sights(spec: &Spec<'_>, layers: &[Option<&LayerTables>]) -> Vec<Bits> {
    let options =
        spec.protocols.values().map(|protocol| protocol.layout.reach() - protocol.layout.size);
    let (options, mut furthest) = (options.max().unwrap_or_default(), Bits(0));
    let sight = |tables: &Option<&LayerTables>| {
        let pins = tables.iter().flat_map(|tables| &tables.heads).flat_map(Head::pins);
        furthest =
            pins.map(|pin| (pin.offset + pin.size + options).bits()).fold(furthest, Bits::max);
        furthest
    };
    layers.iter().map(sight).collect()
}

/// Adds runs, given by start and end, that are neither empty nor there already.
fn add(secrets: &mut Secrets, runs: Vec<(Bits, Bits, std::rc::Rc<SecretPath>)>) {
    for (offset, end, path) in runs.into_iter().filter(|(start, end, _)| start < end) {
        if !secrets.iter().any(|(bits, _)| bits.offset <= offset && end <= bits.end()) {
            secrets.push((Target { offset, width: end - offset }, path));
        }
    }
}

/// The secret fields of `head` and of what lies after it.
fn declared(spec: &Spec<'_>, place: usize, head: &Head) -> Secrets {
    let lines = spec.layers[place].body.map_or(&[][..], |(_, body)| &body.instances);
    let mut secrets = Secrets::new();
    for line in lines {
        let Some(protocol) = spec.protocols.get(&line.protocol.name) else { continue };
        let marked =
            || protocol.body.all_fields().filter(|field| field.secret).map(|field| &field.name);
        if marked().next().is_none() {
            continue;
        }
        for pin in head.pins().filter(|pin| line.names.iter().any(|name| name.name == pin.name)) {
            secrets.extend(marked().filter_map(|field| {
                let bits = (*protocol.layout.fields.get(&field.name)?)?;
                let at = protocol.at.place(field.span);
                let step =
                    format!("secret `{}.{}` ({}:{})", pin.name, field.name, at.file, at.line);
                Some((
                    Target { offset: pin.offset.bits() + bits.offset, ..bits },
                    SecretPath::start(step),
                ))
            }));
        }
    }
    secrets
}

/// Every way from head to head, in order of layer.
fn hops(layers: &[Option<&LayerTables>]) -> Vec<Hop> {
    let mut hops = Vec::new();
    for (place, tables) in layers.iter().enumerate().filter_map(|(n, t)| Some((n, (*t)?))) {
        let cell = tables.cell(Cell::A);
        let ways = cell.rows.iter().filter_map(|row| {
            let entry = &cell.entries[row.entry.get()];
            let (mut least, most) = bounds(&entry.length);
            // A head below its fixed size ends the parse.
            if let Some(more) =
                entry.head_length.as_ref().and_then(|head| surplus(&entry.length, head))
            {
                let size = i64::from(tables.heads[row.head.get()].size().0);
                least =
                    least.max(Bytes((size + more).clamp(0, limits::REACH.0.into()) as u32).bits());
            }
            Some((row.head, row.next?, row.bypass.resume(place)?, least, most))
        });
        let mut ways: Vec<(HeadIndex, _, _, _, _)> = ways.collect();
        ways.sort_unstable();
        ways.dedup();
        hops.extend(ways.into_iter().filter_map(|(head, next, from, least, most)| {
            let takes = |head: &Head| head.protocol == tables.next_headers[next.get()];
            let taker = |place: usize| Some((place, layers[place]?.heads.iter().position(takes)?));
            let to = (from..layers.len()).find_map(taker)?;
            Some(Hop { from: (place, head.get()), to, least, most })
        }));
    }
    hops
}

/// `layer - head`, if that is the same for every packet.
fn surplus(layer: &Length, head: &Length) -> Option<i64> {
    let [ours, theirs] = [layer, head].map(|length| {
        length.0.iter().partition::<Vec<&Term>, _>(|term| term.source.is_none() && term.scale == 0)
    });
    let sum = |terms: &[&Term]| terms.iter().map(|term| term.factor).sum::<i64>();
    (ours.1 == theirs.1).then(|| sum(&ours.0) - sum(&theirs.0))
}

/// The least and the greatest value of `length`, in bits, capped at how far a layer can reach.
fn bounds(length: &Length) -> (Bits, Bits) {
    let (least, most) = length.bounds();
    (least.min(limits::REACH).bits(), most.min(limits::REACH).bits())
}
