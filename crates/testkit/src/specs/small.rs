//! Specs so small that every packet can be tried, and changes to them and to their tables.
//!
//! Each header is at most one byte, of which only the top two bits are ever read. No layer is longer, or
//! looks further, than two bytes. The one input register, `b`, has one bit.

use std::fmt::Write;

use fastrand::Rng;
use p3_tables::model::{Bypass, Command, EntryIndex, Length, NextIndex, Source};
use p3_tables::{Bits, Bytes, Layer};

/// Every packet of up to `most` bytes, as far as a small spec can tell, the shortest first.
pub fn packets(most: usize) -> Vec<Vec<u8>> {
    let of_length = |length: usize| {
        let bytes = move |n: usize| (0..length).map(|at| ((n >> (2 * at)) as u8) << 6).collect();
        (0..1 << (2 * length)).map(bytes)
    };
    (0..=most).flat_map(of_length).collect()
}

/// A spec in which each statement and condition has a seed of its own.
#[derive(Clone, Debug)]
pub struct Small {
    seeds: Vec<u64>,
    /// Whether the header `v` has no fixed byte.
    is_v_empty: bool,
    /// Chooses among spellings that mean the same.
    style: u64,
    /// Each layer's number, and its name.
    layers: Vec<(usize, char)>,
}

const SEEDS_PER_LAYER: usize = 10;

impl Small {
    /// A spec of one to three layers.
    pub fn new(seed: u64, layers: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let seeds = (0..SEEDS_PER_LAYER * layers).map(|_| random.u64(..)).collect();
        Self {
            seeds,
            is_v_empty: seed % 2 == 1,
            style: seed,
            layers: (0..layers).zip('k'..).collect(),
        }
    }

    /// The spec in other words, and mostly with one thing changed.
    pub fn changed(&self, random: &mut Rng) -> Self {
        let mut other = Self { style: random.u64(..), ..self.clone() };
        let last = other.layers.len() - 1;
        match random.u8(..12) {
            0 => {}
            1 if last == 2 => other.layers.swap(1, 2),
            2 if last > 0 => drop(other.layers.remove(random.usize(1..=last))),
            3 => other.layers[random.usize(..=last)].1 = 'z',
            _ => other.seeds[random.usize(..self.seeds.len())] = random.u64(..),
        }
        other
    }

    /// The source.
    pub fn text(&self) -> String {
        let mut style = Rng::with_seed(self.style);
        let (mut pset, names) =
            (["p", "q", "v"], self.layers.iter().map(|(_, name)| name.to_string()));
        style.shuffle(&mut pset);
        let v = if self.is_v_empty { "options : { f : 2; }" } else { "f : 2; rest : 6;" };
        let mut text = format!(
            "lreglen = 3 bytes; creglen = 1 bytes; pset = {{ {} }}; lset = {{ {} }};\nb = IRF[0];\n\
             protocol p {{ fields = {{ f : 2; rest : 6; }} next_header = q; }}\n\
             protocol q {{ fields = {{ f : 2; rest : 6; }} next_header = v; }}\n\
             protocol v {{ fields = {{ {v} }} length = f[0] + f[1]; next_header = p; }}\n",
            pset.join(", "),
            names.collect::<Vec<_>>().join(", ")
        );
        for &(layer, name) in &self.layers {
            let (instances, fields) = [
                ("p h; q x after h;", &["h.f", "x.f"][..]),
                ("q h; v g; p x after h;", &["h.f", "g.f", "x.f"]),
                ("p h; v g; q x after h;", &["h.f", "g.f", "x.f"]),
            ][layer];
            let low = style.u8(..6);
            let seeds = &self.seeds[SEEDS_PER_LAYER * layer..];
            let mut part =
                |n: usize| Part { random: Rng::with_seed(seeds[n]), style: style.fork(), fields };
            let [s0, s1, s2, s3, s4] = [0, 1, 2, 3, 4].map(|n| part(n).statement());
            let [c0, c1] = [5, 6].map(|n| part(n).condition(true));
            let (c2, w0, w1) = (part(7).condition(false), part(8).write("b"), part(9).write("b"));
            let _ = writeln!(
                text,
                "{name} {{\n  ARegisters {{ a = IRF[{high}:{low}]; }} B0Registers {{ b = IRF[{high}:{low}]; }}\n  \
                 {instances}\n  cellA {{ {s0}\n    if ({c0}) {s1} {s2}\n    elseif ({c1}) {s3}\n    else {s4} endif }}\n  \
                 cellB0 {{ if ({c2}) {w0} else {w1} endif }}\n}}",
                high = low + 1
            );
        }
        text
    }
}

struct Part {
    random: Rng,
    style: Rng,
    fields: &'static [&'static str],
}

impl Part {
    fn field(&mut self) -> &'static str {
        self.fields[self.random.usize(..self.fields.len())]
    }

    fn write(&mut self, register: &str) -> String {
        match self.random.u8(..5) {
            4 => format!("mov {register}, ({} - {} * 3)[2:1];", self.field(), self.field()),
            0 => format!("set {register}, {};", self.random.u8(..4)),
            1 => format!("mov {register}, {};", self.field()),
            2 => format!("mov {register}, {}[0] ++ {}[1];", self.field(), self.field()),
            _ => format!(
                "{} {register}, {}, {};",
                ["lg", "eq"][self.random.usize(..2)],
                self.field(),
                self.field()
            ),
        }
    }

    fn statement(&mut self) -> String {
        match self.random.u8(..15) {
            12 => format!("end = {} + {};", self.field(), self.random.u8(..3)),
            13 => format!("end = {};", self.random.u8(1..5)),
            14 => format!(
                "match ({}) case 0, 2..2: reject r{}; endmatch",
                self.field(),
                self.random.u8(..2)
            ),
            0..4 => self.write("a"),
            4..8 => format!("next_header = {};", ["p", "q", "v"][self.random.usize(..3)]),
            8 => format!("bypass = {};", self.random.u8(..3)),
            9 => format!("length = {};", self.random.u8(..3)),
            10 => format!("length = {}[0] + {}[1];", self.field(), self.field()),
            _ => format!("length = {} - 1;", self.field()),
        }
    }

    fn comparison(&mut self, sees_previous: bool) -> String {
        let (field, value) = (self.field(), self.random.u8(..4));
        let forms = match self.random.u8(..5) {
            0 if sees_previous => ["b[0] == 1".into(), "b[0] > 0".into()],
            0..3 => {
                [format!("{field} == {value}"), format!("{field} >= {value} && {field} <= {value}")]
            }
            3 => [format!("{field} != {value}"), format!("{field} < {value} || {value} < {field}")],
            _ => [format!("{field} < {value}"), format!("{field} * 2 + 1 < {value} * 2")],
        };
        format!("({})", forms[self.style.usize(..2)])
    }

    fn condition(&mut self, sees_previous: bool) -> String {
        let [a, b] = [(); 2].map(|()| self.comparison(sees_previous));
        let forms = match self.random.u8(..3) {
            0 => [format!("{a} && {b}"), format!("not (not {b} || not {a})")],
            1 => [format!("{a} || {b}"), format!("{b} || {a}")],
            _ => [a.clone(), a],
        };
        forms[self.style.usize(..2)].clone()
    }
}

/// A layer of a small spec, with one thing changed in its tables. It stays small.
pub fn spoil(layer: &Layer, random: &mut Rng) -> Layer {
    loop {
        let mut tables = layer.extended_tables().clone();
        let (nexts, which) = (tables.next_headers.len(), random.usize(..2));
        let cell = &mut tables.plain.cells[which];
        if cell.rows.is_empty() {
            continue;
        }
        let (place, other) = (random.usize(..cell.rows.len()), random.usize(..cell.rows.len()));
        let (entries, row) = (cell.entries.len() as u16, &mut cell.rows[place]);
        let entry = &mut cell.entries[row.entry.get()];
        let more = &mut tables.extensions[which][row.entry.get()];
        match random.u8(..13) {
            10 => more.end = more.end.is_none().then(|| Length::fixed(Bytes(random.u32(..4)))),
            11 => more.reject = (more.reject.as_deref() != Some("r0")).then(|| "r0".to_owned()),
            12 => more.sums.iter_mut().for_each(|sum| sum.low = Bits(0)),
            0 => drop(cell.rows.remove(place)),
            1 => cell.rows.swap(place, other),
            2 => drop(row.tests.pop()),
            3 => row.tests.iter_mut().take(1).for_each(|test| test.value ^= 1),
            4 => row.entry = EntryIndex(random.u16(..entries)),
            5 => {
                row.next =
                    Some(random.usize(..=nexts)).filter(|n| *n < nexts).map(|n| NextIndex(n as u16))
            }
            6 => row.bypass = [Bypass::None, Bypass::Next, Bypass::All][random.usize(..3)],
            7 => entry.length = Length::fixed(Bytes(random.u32(..3))),
            8 => entry.head_length = None,
            _ => match entry.commands.first_mut() {
                Some(Command::Set(_, value)) => *value ^= 1,
                Some(Command::Move(_, from)) if from.source == Source::Packet => {
                    from.offset = Bits(from.offset.0 ^ 8)
                }
                _ => drop(entry.commands.pop()),
            },
        }
        match Layer::extended(tables) {
            Ok(spoiled) if spoiled.digest() != layer.digest() => return spoiled,
            _ => {}
        }
    }
}
