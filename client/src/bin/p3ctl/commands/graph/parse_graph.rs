//! Works out from a release's tables which header can follow which, and on what condition.

use std::collections::{BTreeMap, HashMap, HashSet};

use p3_compiler::{Build, Place, Symbol, body_of, outline};
use p3_tables::Release;
use p3_tables::model::{Cell, HeadIndex};
use serde::Serialize;

use super::choices::draw_choices_once;

/// A longer condition is cut short.
const LONGEST_LABEL: usize = 48;
/// An edge shows no more conditions than this.
const MOST_CONDITIONS: usize = 4;

#[derive(Default, Serialize)]
pub struct Node {
    /// For a choice, the name of its definition.
    pub header: String,
    /// Given only in a graph by layers.
    pub layer: Option<String>,
    /// False if it stands for where the header is named, and no layer takes it.
    pub parsed: bool,
    /// Whether it stands for a `define` by which several headers choose the next.
    pub choice: bool,
    /// The link types that the spec starts here.
    pub link_types: Vec<u16>,
}

#[derive(Serialize)]
pub struct Edge {
    /// Places among the nodes.
    pub from: usize,
    pub to: usize,
    /// The branches that lead there.
    pub when: Vec<String>,
}

/// An edge whose branches are still places in the source.
pub struct Way {
    pub from: usize,
    pub to: usize,
    pub when: Vec<Place>,
}

pub struct Graph {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

struct Drawing<'a> {
    release: &'a Release,
    /// For a graph by layers, what each layer is called there.
    layer_names: Option<Vec<String>>,
    unparsed: bool,
    nodes: Vec<Node>,
    places: HashMap<(&'a str, Option<String>, bool), usize>,
    /// The heads that have been reached and not yet followed, with their nodes.
    open: BTreeMap<(usize, HeadIndex), usize>,
}

impl<'a> Drawing<'a> {
    /// The node for `header`, when the layers from `from` on may take it.
    fn reach(&mut self, header: &'a str, from: Option<usize>) -> Option<usize> {
        let id = self.release.header_id(header);
        let taker = id.zip(from).and_then(|(id, from)| self.release.taker(id, from));
        let layer =
            self.layer_names.as_ref().zip(taker).map(|(names, (place, _))| names[place].clone());
        let parsed = taker.is_some();
        if !parsed && !self.unparsed {
            return None;
        }
        let node = *self.places.entry((header, layer.clone(), parsed)).or_insert_with(|| {
            self.nodes.push(Node { header: header.to_owned(), layer, parsed, ..Node::default() });
            self.nodes.len() - 1
        });
        self.open.extend(taker.map(|taker| (taker, node)));
        Some(node)
    }

    /// Every way from a first header on. Layers are followed in order, each of them once.
    fn ways(&mut self, build: Option<&Build>) -> Vec<Way> {
        let release = self.release;
        if let Some(start) = release.start().and_then(|start| release.header_name(start)) {
            self.reach(start, Some(0));
        }
        for (link_type, header) in &release.annex().links {
            if let Some(node) = self.reach(header, Some(0)) {
                self.nodes[node].link_types.push(*link_type);
            }
        }
        let (mut ways, mut drawn) = (Vec::new(), HashSet::new());
        let (mut sources_of, mut sources) = (None, Vec::new());
        while let Some(((place, head), from)) = self.open.pop_first() {
            if sources_of.replace(place) != Some(place) {
                sources = build.map(|build| build.row_sources(place, Cell::A)).unwrap_or_default();
            }
            let tables = release.layers()[place].tables();
            let (first, rows) = tables.rows(Cell::A, head);
            let trails: Vec<&[Place]> =
                sources.iter().skip(first).take(rows.len()).map(Vec::as_slice).collect();
            let mut targets: BTreeMap<usize, Vec<&[Place]>> = BTreeMap::new();
            for (index, row) in rows.iter().enumerate() {
                let next = row.next.map(|next| &tables.next_headers[next.get()]);
                if let Some(to) = next.and_then(|next| self.reach(next, row.bypass.resume(place))) {
                    targets.entry(to).or_default().extend(trails.get(index));
                }
            }
            let everywhere = common(&trails);
            let new = targets.into_iter().filter(|(to, _)| drawn.insert((from, *to)));
            ways.extend(new.map(|(to, own)| Way { from, to, when: telling(&own, &everywhere) }));
        }
        ways
    }
}

impl Graph {
    /// Without a `build`, edges have no conditions.
    pub fn new(release: &Release, build: Option<&Build>, by_layers: bool, unparsed: bool) -> Self {
        let symbols = build.map(|build| outline(build.files())).unwrap_or_default();
        let layer_names = by_layers.then(|| folded_names(release, &symbols));
        let (nodes, places, open) = Default::default();
        let mut drawing = Drawing { release, layer_names, unparsed, nodes, places, open };
        let mut ways = drawing.ways(build);
        draw_choices_once(&mut drawing.nodes, &mut ways, &symbols);
        let edge = |Way { from, to, when }| Edge {
            from,
            to,
            when: when.iter().take(MOST_CONDITIONS).map(label).collect(),
        };
        Self { nodes: drawing.nodes, edges: ways.into_iter().map(edge).collect() }
    }

    /// A P4 parser's states. All the transitions from one to another are one edge.
    pub fn of_states(program: &p3_p4::Program) -> Self {
        let (mut nodes, mut places) = (Vec::new(), HashMap::new());
        let mut edges: BTreeMap<[usize; 2], Vec<String>> = BTreeMap::new();
        for transition in program.transitions() {
            let ends = [&transition.from, &transition.to].map(|state| {
                *places.entry(state).or_insert_with(|| {
                    nodes.push(Node { header: state.clone(), parsed: true, ..Node::default() });
                    nodes.len() - 1
                })
            });
            let when = edges.entry(ends).or_default();
            if !transition.when.is_empty() && when.len() < MOST_CONDITIONS {
                when.push(shortened(transition.when.clone()));
            }
        }
        Self {
            nodes,
            edges: edges.into_iter().map(|([from, to], when)| Edge { from, to, when }).collect(),
        }
    }
}

/// Each layer's name. The copies of a repeated layer share one, such as `label * 4`.
fn folded_names(release: &Release, symbols: &[Symbol]) -> Vec<String> {
    let stem = |name: &str| name.trim_end_matches(|c: char| c.is_ascii_digit()).to_owned();
    let layers = release.manifest().layers.iter();
    let kinds: Vec<_> =
        layers.map(|(name, _)| (name, stem(name), body_of(name, symbols))).collect();
    let runs = kinds.chunk_by(|(_, stem, body), (_, next, its)| (stem, body) == (next, its));
    let names = runs.flat_map(|run| match run {
        [(only, ..)] => vec![only.to_string()],
        _ => vec![format!("{} * {}", run[0].1, run.len()); run.len()],
    });
    names.collect()
}

fn common<'a>(trails: &[&'a [Place]]) -> Vec<&'a Place> {
    let first = trails.first().copied().unwrap_or_default();
    first.iter().filter(|place| trails.iter().all(|trail| trail.contains(place))).collect()
}

/// The branches that tell some rows from a head's others: those that all of them took, or failing
/// that, the last of each. Every row of the head took those in `everywhere`.
fn telling(trails: &[&[Place]], everywhere: &[&Place]) -> Vec<Place> {
    let mut when = common(trails);
    when.retain(|place| !everywhere.contains(place));
    if when.is_empty() {
        let last = trails.iter().map(|trail| trail.iter().rfind(|at| !everywhere.contains(at)));
        when.extend(last.flatten());
        when.dedup();
    }
    when.into_iter().cloned().collect()
}

/// `elseif (x == 1 || x == 2)` as `x == 1, 2`, and `case 1, 2:` as `1, 2`.
fn label(branch: &Place) -> String {
    let text = branch.excerpt.marked.as_str();
    let inner = match (text.strip_prefix("case"), text.split_once('(')) {
        (Some(values), _) => values.trim_end_matches(':').trim(),
        (None, Some((_, rest))) => rest.strip_suffix(')').unwrap_or(rest),
        (None, None) => text,
    };
    let short = match inner.split_once(" == ") {
        Some((name, _)) => inner.replace(&format!(" || {name} == "), ", "),
        None => inner.to_owned(),
    };
    shortened(short)
}

fn shortened(label: String) -> String {
    if label.chars().count() > LONGEST_LABEL {
        format!("{label:.LONGEST_LABEL$}…")
    } else {
        label
    }
}
