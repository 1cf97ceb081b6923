//! Draws once a choice that several headers make alike.
//!
//! Ethernet, a VLAN tag and GRE each go on by an EtherType, to any of ten headers. Drawn in full
//! that is thirty edges. Through a node for the `define` that they all call, it is thirteen:
//!
//! ```text
//! ethernet ─┐                 ┌─ 0x0800 ─▶ ipv4
//! vlan ─────┼─▶ by_ethertype ─┼─ 0x86dd ─▶ ipv6
//! gre ──────┘                 └─ …
//! ```
//!
//! Invariant: a header is joined to a choice only if it had every one of the choice's ways, so the
//! graph has the same paths as before.

use std::collections::{BTreeMap, BTreeSet};

use p3_compiler::{Place, Symbol, SymbolKind};

use super::parse_graph::{Node, Way};

/// For each node that goes on by one definition: its ways, by their place among all, keyed by the
/// node that they lead to.
type Callers = BTreeMap<usize, BTreeMap<usize, usize>>;

pub fn draw_choices_once(nodes: &mut Vec<Node>, ways: &mut Vec<Way>, symbols: &[Symbol]) {
    let mut definitions: BTreeMap<&str, Callers> = BTreeMap::new();
    for (place, way) in ways.iter().enumerate() {
        if let Some(name) = way.when.last().and_then(|branch| definition_of(branch, symbols)) {
            definitions.entry(name).or_default().entry(way.from).or_default().insert(way.to, place);
        }
    }
    let mut replaced = BTreeSet::new();
    for (name, mut callers) in definitions {
        while let Some(targets) = most_shared(&callers) {
            let choice = nodes.len();
            let header = name.to_owned();
            nodes.push(Node { header, parsed: true, choice: true, ..Node::default() });
            let sharers = callers.iter_mut().filter(|(_, own)| has_all(own, &targets));
            for (nth, (&from, own)) in sharers.enumerate() {
                let shared: Vec<usize> = targets.iter().filter_map(|to| own.remove(to)).collect();
                let on_every_way =
                    |at: &&Place| shared.iter().all(|&way| ways[way].when.contains(at));
                let when = ways[shared[0]].when.iter().filter(on_every_way).cloned().collect();
                ways.push(Way { from, to: choice, when });
                // The first caller's ways give the choice its own.
                for &way in shared.iter().filter(|_| nth == 0) {
                    let when = ways[way].when.last().cloned().into_iter().collect();
                    ways.push(Way { from: choice, to: ways[way].to, when });
                }
                replaced.extend(shared);
            }
        }
    }
    let all = std::mem::take(ways).into_iter().enumerate();
    ways.extend(all.filter(|(place, _)| !replaced.contains(place)).map(|(_, way)| way));
}

fn has_all(own: &BTreeMap<usize, usize>, targets: &[usize]) -> bool {
    targets.iter().all(|to| own.contains_key(to))
}

/// Of the callers' sets of targets, the one whose choice would save the most edges, if any would.
fn most_shared(callers: &Callers) -> Option<Vec<usize>> {
    let sets: BTreeSet<Vec<usize>> =
        callers.values().map(|own| own.keys().copied().collect()).collect();
    let saving = |targets: &Vec<usize>| {
        let sharers = callers.values().filter(|own| has_all(own, targets)).count();
        (sharers * targets.len()).saturating_sub(sharers + targets.len())
    };
    sets.into_iter().filter(|targets| saving(targets) > 0).max_by_key(saving)
}

/// The name of the `define` that a branch stands in.
fn definition_of<'a>(branch: &Place, symbols: &'a [Symbol]) -> Option<&'a str> {
    let position = |place: &Place| (place.line, place.column);
    let declarations = symbols.iter().filter(|symbol| {
        symbol.owner.is_none()
            && symbol.place.file == branch.file
            && position(&symbol.place) < position(branch)
    });
    let around = declarations.max_by_key(|symbol| position(&symbol.place))?;
    matches!(around.kind, SymbolKind::Definition(_)).then_some(&around.name)
}
