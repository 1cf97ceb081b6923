//! Works out from a release's tables which header can follow which, and on what condition.

use std::collections::{BTreeMap, HashMap};

use p3_compiler::{Build, Place};
use p3_tables::Release;
use p3_tables::model::{Cell, HeadIndex};
use serde::Serialize;

/// A longer condition is cut short.
const LONGEST_LABEL: usize = 48;

#[derive(Serialize)]
pub struct Node {
    pub header: String,
    /// Given only in a graph by layers.
    pub layer: Option<String>,
    /// False if it stands for where the header is named, and no layer takes it.
    pub parsed: bool,
}

#[derive(Serialize)]
pub struct Edge {
    /// Places among the nodes.
    pub from: usize,
    pub to: usize,
    /// The branches that lead there.
    pub when: Vec<String>,
}

#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

type Taker = (usize, HeadIndex);

struct Drawing<'a> {
    release: &'a Release,
    by_layers: bool,
    unparsed: bool,
    graph: Graph,
    nodes: HashMap<(&'a str, Option<usize>, bool), usize>,
    /// The heads that have been reached and not yet followed, with their nodes.
    open: BTreeMap<Taker, usize>,
}

impl<'a> Drawing<'a> {
    /// The node for `header`, when the layers from `from` on may take it.
    fn reach(&mut self, header: &'a str, from: Option<usize>) -> Option<usize> {
        let taker = self
            .release
            .header_id(header)
            .zip(from)
            .and_then(|(id, from)| self.release.taker(id, from));
        let place = if self.by_layers { taker.map(|(place, _)| place) } else { None };
        let parsed = taker.is_some();
        if !parsed && !self.unparsed {
            return None;
        }
        let node = *self.nodes.entry((header, place, parsed)).or_insert_with(|| {
            let layer = place.map(|place| self.release.manifest().layers[place].0.clone());
            self.graph.nodes.push(Node { header: header.to_owned(), layer, parsed });
            self.graph.nodes.len() - 1
        });
        self.open.extend(taker.map(|taker| (taker, node)));
        Some(node)
    }
}

impl Graph {
    /// Without a `build`, edges have no conditions.
    pub fn new(release: &Release, build: Option<&Build>, by_layers: bool, unparsed: bool) -> Self {
        let (graph, nodes, open) = Default::default();
        let mut drawing = Drawing { release, by_layers, unparsed, graph, nodes, open };
        release
            .start()
            .and_then(|start| release.header_name(start))
            .map(|start| drawing.reach(start, Some(0)));
        let (mut drawn, mut trails) = (std::collections::HashSet::new(), (usize::MAX, Vec::new()));
        while let Some(((place, head), from)) = drawing.open.pop_first() {
            if trails.0 != place {
                trails = (
                    place,
                    build.map(|build| build.row_sources(place, Cell::A)).unwrap_or_default(),
                );
            }
            let tables = release.layers()[place].tables();
            let (first, rows) = tables.rows(Cell::A, head);
            let mut ways: BTreeMap<usize, Vec<&[Place]>> = BTreeMap::new();
            for (index, row) in (first..).zip(rows) {
                let next = row.next.map(|next| &tables.next_headers[next.get()]);
                let Some(to) = next.and_then(|next| drawing.reach(next, row.bypass.resume(place)))
                else {
                    continue;
                };
                ways.entry(to).or_default().extend(trails.1.get(index).map(Vec::as_slice));
            }
            let everywhere = common(
                &trails
                    .1
                    .iter()
                    .skip(first)
                    .take(rows.len())
                    .map(Vec::as_slice)
                    .collect::<Vec<_>>(),
            );
            for (to, trails) in ways.into_iter().filter(|(to, _)| drawn.insert((from, *to))) {
                // What all the rows share, and failing that what each ends with.
                let mut when = common(&trails);
                when.retain(|place| !everywhere.contains(place));
                if when.is_empty() {
                    when.extend(trails.iter().filter_map(|trail| {
                        trail.iter().rfind(|place| !everywhere.contains(place))
                    }));
                    when.dedup();
                }
                drawing.graph.edges.push(Edge {
                    from,
                    to,
                    when: when.into_iter().take(4).map(label).collect(),
                });
            }
        }
        drawing.graph
    }
}

fn common<'a>(trails: &[&'a [Place]]) -> Vec<&'a Place> {
    let first = trails.first().copied().unwrap_or_default();
    first.iter().filter(|place| trails.iter().all(|trail| trail.contains(place))).collect()
}

/// `elseif (x == 1 || x == 2)` as `x == 1, 2`.
fn label(branch: &Place) -> String {
    let text = &branch.excerpt.marked;
    let inner = text
        .split_once('(')
        .map_or(text.as_str(), |(_, rest)| rest.strip_suffix(')').unwrap_or(rest));
    let short = match inner.split_once(" == ") {
        Some((name, _)) => inner.replace(&format!(" || {name} == "), ", "),
        None => inner.to_owned(),
    };
    if short.chars().count() > LONGEST_LABEL {
        format!("{short:.LONGEST_LABEL$}…")
    } else {
        short
    }
}
