//! Makes a [`Plan`] by dropping all that a request does not depend on.
//!
//! It goes from the last layer to the first, so that at each head it knows which later stations
//! are left, and which bits of this layer's registers they read. Each action is cut down to the
//! fills that are wished for or read. Actions that then do the same become one choice, and tests
//! that only told them apart are dropped. A head that fills nothing and leads nowhere gets no
//! station, unless the row tells how the parse ended.
//!
//! For example, if only IP addresses are wished for, TCP gets no station. IPv4's rows for TCP and
//! for unknown protocols then both say "done", and become one.
//!
//! Invariant: the plan's row is the one that the whole pipeline would give.

use std::collections::BTreeMap;
use std::hash::Hash;

use p3_tables::load::Window;
use p3_tables::model::{Cell, HeadIndex};
use rustc_hash::FxHashMap;

use super::fills::{Demand, Filling};
use super::plan::{Entrance, Fill, Next, Outcome, Plan, Station, Step, Table};
use super::request::{Request, Wanted};
use crate::lookup::Lookup;
use crate::parser::Route;
use crate::prepare::{Action, Program};
use crate::{Parser, Start};

/// The order in which a station's cells run. Cell A is last, as it sends the packet on.
const TURNS: [Cell; 3] = [Cell::B0, Cell::B1, Cell::A];

impl Plan {
    /// The plan for `request`, with an entrance for each of `starts`.
    pub(super) fn new(parser: &Parser, request: &Request, starts: &[Start<'_>]) -> Self {
        let reached = reached(parser, starts);
        let carried = parser.stages.iter().map(|stage| stage.previous.len()).sum();
        let mut planner = Planner {
            parser,
            request,
            stations: Vec::new(),
            places: vec![None; reached.len()],
            read: vec![0; carried],
        };
        let mut next_carried = carried;
        for (place, stage) in parser.stages.iter().enumerate().rev() {
            let carries = planner.carries(place, next_carried);
            next_carried -= stage.previous.len();
            for head in (0..stage.layer.heads.len()).filter(|head| reached[stage.station + head]) {
                planner.add(place, HeadIndex(head as u16), &carries, next_carried);
            }
        }
        let entrance = |start: &Start<'_>| Entrance {
            first: planner.next(start.route),
            inputs: start.inputs(),
        };
        Self {
            words: request.words,
            outcomes: request.outcomes.clone(),
            entrances: starts.iter().map(entrance).collect(),
            stations: planner.stations,
            carried,
            inputs: parser.stages.first().map_or(0, |stage| stage.previous.len()),
        }
    }
}

/// For each of the parser's stations, whether some row leads there from one of `starts`.
fn reached(parser: &Parser, starts: &[Start<'_>]) -> Vec<bool> {
    let mut reached = vec![false; parser.stations];
    starts.iter().for_each(|start| reached[start.route.station] = true);
    for stage in &parser.stages {
        for (station, head) in (stage.station..).zip(&stage.layer.heads) {
            if reached[station] {
                let exits = head.cells[0].actions.iter().map(|action| action.exit);
                exits.for_each(|exit| reached[stage.routes[exit].station] = true);
            }
        }
    }
    reached
}

struct Planner<'a> {
    parser: &'a Parser,
    request: &'a Request,
    stations: Vec<Station>,
    /// For each of the parser's stations, its place in `stations` if it has one.
    places: Vec<Option<usize>>,
    /// For each carried word, the bits that `stations` read.
    read: Vec<u64>,
}

impl<'a> Planner<'a> {
    fn next(&self, route: Route) -> Next {
        match self.places[route.station] {
            Some(place) => Next::Station(place),
            None if self.request.outcomes.iter().any(|word| word.1 == Outcome::NextHeader) => {
                Next::Done(route.progress.header())
            }
            None => Next::Done(None),
        }
    }

    /// What the layer at `place` must hand to the next, whose carried words start at `first`.
    fn carries(&self, place: usize, first: usize) -> Vec<(Cell, Demand<'a>)> {
        let Some([stage, next]) = self.parser.stages.get(place..place + 2) else {
            return Vec::new();
        };
        let carry = |(to, &(cell, word)): (usize, &(Cell, usize))| {
            let (slot, mask) = (stage.layer.slot(cell, word)?, self.read[to]);
            (mask != 0).then_some((cell, Demand::Carry { slot, mask, to }))
        };
        (first..).zip(&next.layer.previous.0).filter_map(carry).collect()
    }

    /// Deals a head's demands out to *turns*. Turn `n` is a run of the cell `TURNS[n % 3]`. One
    /// round of three is enough, unless two wishes for the same words stand against that order.
    fn turns(
        &self,
        place: usize,
        head: HeadIndex,
        carries: &[(Cell, Demand<'a>)],
    ) -> BTreeMap<usize, Vec<Demand<'a>>> {
        let programs = &self.parser.stages[place].layer.heads[head.get()].cells;
        let runs = |cell| programs.iter().any(|program| program.cell == cell);
        let turn_of = |cell, from: usize| {
            (from..from + 3).find(|turn| TURNS[turn % 3] == cell).unwrap_or(from)
        };
        let mut turns = BTreeMap::<usize, Vec<_>>::new();
        for &(cell, demand) in carries.iter().filter(|(cell, _)| runs(*cell)) {
            turns.entry(turn_of(cell, 0)).or_default().push(demand);
        }
        // For words that an earlier wish may have filled: the first turn that can replace them.
        let earlier = self.request.wishes.iter().filter(|wish| wish.layer < place);
        let mut filled: FxHashMap<usize, usize> =
            earlier.map(|wish| (wish.words.start, 0)).collect();
        let wishes = self.request.wishes.iter();
        for wish in
            wishes.filter(|wish| wish.layer == place && wish.head.is_none_or(|own| own == head))
        {
            let cell = match wish.wanted {
                Wanted::Column(stored) | Wanted::Register { stored, .. } if runs(stored.cell) => {
                    stored.cell
                }
                _ => Cell::A,
            };
            let turn = turn_of(cell, filled.get(&wish.words.start).copied().unwrap_or(0));
            let replaces = filled.insert(wish.words.start, turn).is_some()
                || wish.words.start >= self.request.words - self.request.uncleared;
            turns.entry(turn).or_default().push(Demand::Wish { wish, replaces });
        }
        turns
    }

    /// Adds the station of one head, if it needs one. Its carried words start at `carried`.
    fn add(
        &mut self,
        place: usize,
        index: HeadIndex,
        carries: &[(Cell, Demand<'a>)],
        carried: usize,
    ) {
        let (stage, release) = (&self.parser.stages[place], self.parser.release());
        let (head, tables) =
            (&stage.layer.heads[index.get()], release.layers()[place].extended_tables());
        let fills = |cell, action: &Action, demands: &[Demand<'_>]| -> Vec<Fill> {
            let filling = Filling { tables, size: head.size, cell, action };
            demands.iter().filter_map(|&demand| filling.fill(demand)).collect()
        };

        let mut turns = self.turns(place, index, carries);
        let last = turns.last_entry().filter(|last| TURNS[last.key() % 3] == Cell::A);
        let demands = last.map(|last| last.remove()).unwrap_or_default();
        let main = table(&head.cells[0], |action| {
            let mut extent = action.extent.clone();
            extent.reject = extent.reject.map(|reason| stage.reasons[reason]);
            let next = self.next(stage.routes[action.exit]);
            Step { extent, fills: fills(Cell::A, action, &demands), next }
        });
        let sides = turns.iter().filter_map(|(turn, demands)| {
            let program = head.cells.iter().find(|program| program.cell == TURNS[turn % 3])?;
            let side = table(program, |action| fills(program.cell, action, demands));
            side.choices.iter().any(|fills| !fills.is_empty()).then_some(side)
        });
        let header = release.header_id(&tables.heads[index.get()].protocol);
        let station = Station {
            layer: place,
            head: index,
            header,
            size: head.size,
            carried: carried..carried + stage.previous.len(),
            sides: sides.collect(),
            main,
        };

        let leads_on =
            station.main.choices.iter().any(|step| matches!(step.next, Next::Station(_)));
        if !leads_on && station.fills().next().is_none() && self.request.outcomes.is_empty() {
            return;
        }
        for (window, mask) in station.reads() {
            if let Window::Previous(word) = window {
                self.read[carried + word] |= mask;
            }
        }
        self.places[stage.station + index.get()] = Some(self.stations.len());
        self.stations.push(station);
    }
}

/// `program`, with each action turned into a choice.
fn table<T: Clone + Eq + Hash>(program: &Program, choice: impl Fn(&Action) -> T) -> Table<T> {
    let (choices, numbers) = numbered(program.actions.iter().map(choice));
    let (graph, _) = program.graph.relabelled(&numbers);
    Table { lookup: Lookup::new(&graph), graph, choices }
}

/// The distinct items in order of first appearance, and each item's place among them.
pub(crate) fn numbered<T: Clone + Eq + Hash>(items: impl Iterator<Item = T>) -> (Vec<T>, Vec<u32>) {
    let (mut distinct, mut known) = (Vec::new(), FxHashMap::default());
    let number = |item| {
        *known.entry(item).or_insert_with_key(|item: &T| {
            distinct.push(item.clone());
            distinct.len() as u32 - 1
        })
    };
    let numbers = items.map(number).collect();
    (distinct, numbers)
}
