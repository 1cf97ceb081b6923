//! Runs one cell's statements for one head, along every path at once.
//!
//! A path is a cube of inputs and what the cell has done for them. The run starts with one path for
//! all inputs. A plain statement updates every path, and an `if` replaces each path, in its place,
//! by one or more for each arm. So the first path that an input matches is always the right one.
//!
//! Two `if`s in sequence, on one-bit fields `a` and `b`, that set different registers leave four
//! paths: both set, `a` set, `b` set, and anything. The second need not test `b`, as the first has
//! taken those inputs.

use std::rc::Rc;

use num_bigint::BigInt;
use num_traits::ToPrimitive;
use p3_tables::model::{Bypass, Cell, HeadIndex, Operand, Relation, Target};
use p3_tables::{Bits, limits};

use super::Lowered;
use super::cube::{Cube, Rows};
use super::decide::{Cascade, Style};
use super::linear::Linear;
use super::symbolic::{Bit, Refusal, Sums, Symbol};
use crate::finding::{Finding, Site};
use crate::syntax::ast::Name;
use crate::typed::{Action, Arm, Layer, Statement, Value};
use crate::{Code, keyed};

const BROKEN_RUN: Refusal = Refusal(
    "`lg` and `eq` compare constants and unbroken runs of at most 64 bits",
    "`mov` the value to a register, and compare that, in parts if need be, in the next layer",
);

/// What a cell has done so far.
#[derive(Clone, Default, PartialEq)]
pub(super) struct SymbolicCell<'a> {
    pub next: Option<&'a Name>,
    pub bypass: Bypass,
    /// In cells B0 and B1, `None` if it differs between cell A's paths.
    pub head_length: Option<Rc<Linear>>,
    pub layer_length: Option<Rc<Linear>>,
    pub end: Option<Rc<Linear>>,
    /// Once it is set, the rest is blank and no statement runs.
    pub reason: Option<&'a Name>,
    /// Up to the highest declared bit.
    pub registers: Rc<Vec<Bit>>,
}

/// Where one path has got to, and how.
#[derive(Clone)]
pub(super) struct PathEnd<'a> {
    pub state: SymbolicCell<'a>,
    /// The branches taken.
    pub trail: Vec<Site>,
}

pub(super) type Path<'a> = (Cube, PathEnd<'a>);

/// The head's length, if all paths of cell A that do not reject agree on it.
pub(super) fn common_head_length(paths: &[Path<'_>]) -> Option<Rc<Linear>> {
    let states = paths.iter().map(|(_, outcome)| &outcome.state);
    let mut lengths = states.filter(|state| state.reason.is_none()).map(|state| &state.head_length);
    let first = lengths.next()?;
    if lengths.all(|other| other == first) { first.clone() } else { None }
}

/// The lowering of one cell for one head.
pub(super) struct Run<'a> {
    pub layer: &'a Layer,
    pub head: HeadIndex,
    pub cell: Cell,
    head_length: Option<Rc<Linear>>,
    pub style: Style,
    /// Whether another style may give other rows.
    pub style_matters: bool,
    /// The `lg` and `eq` commands met so far, which a [`Bit::Flag`] names by place.
    pub flags: Vec<(Relation, Operand, Operand)>,
    pub sums: Sums,
    /// What tables cannot hold. The run goes on past each, to find the others.
    pub refusals: Vec<Finding>,
}

impl<'a> Run<'a> {
    /// `head_length` is what cell A settled on; cell A itself starts from the fixed size.
    pub fn new(
        layer: &'a Layer,
        head: HeadIndex,
        cell: Cell,
        head_length: Option<Rc<Linear>>,
    ) -> Self {
        let size = layer.instance(layer.heads[head.get()].instance).size;
        let head_length =
            if cell == Cell::A { Some(Rc::new(BigInt::from(size.0).into())) } else { head_length };
        let (flags, refusals) = (Vec::new(), Vec::new());
        Self {
            layer,
            head,
            cell,
            head_length,
            style: Style::Taken,
            style_matters: false,
            flags,
            sums: Sums::default(),
            refusals,
        }
    }

    /// Runs the cell from cleared registers and returns its paths in row order. Cell A runs the
    /// statements of the head's protocol first. Fails only on too many rows; what tables cannot
    /// hold is added to [`refusals`](Self::refusals).
    pub fn cell(&mut self, style: Style) -> Lowered<Vec<Path<'a>>> {
        self.style = style;
        let cell = &self.layer.cells[self.cell.index()];
        let end = cell.registers.iter().map(|register| register.bits.end().get()).max();
        let state = SymbolicCell {
            head_length: self.head_length.clone(),
            registers: Rc::new(vec![Bit::Zero; end.unwrap_or(0)]),
            ..SymbolicCell::default()
        };
        let mut paths = vec![(Cube::default(), PathEnd { state, trail: Vec::new() })];
        if self.cell == Cell::A {
            paths = self.statements(&self.layer.heads[self.head.get()].statements, paths)?;
        }
        self.statements(&cell.statements, paths)
    }

    /// Records that tables cannot hold what stands at `site`, once however many paths reach it.
    pub fn refuse(&mut self, site: Site, Refusal(message, help): Refusal) {
        if self.refusals.len() <= crate::limits::DIAGNOSTICS
            && self.refusals.iter().all(|other| other.site != site)
        {
            self.refusals.push(Finding::new(Code::NoTable, site, message).help(help));
        }
    }

    pub fn too_many_rows(&self, site: Site) -> Box<Finding> {
        let message = format!(
            "cell {}'s table needs more rows than the limit of {}",
            self.cell.name(),
            limits::ROWS
        );
        let help =
            "`if`s in sequence multiply their rows; use `elseif`, or move some to another cell";
        Box::new(Finding::new(Code::Limit, site, message).help(help))
    }

    fn statements(
        &mut self,
        statements: &'a [Statement],
        mut paths: Vec<Path<'a>>,
    ) -> Lowered<Vec<Path<'a>>> {
        for piece in keyed::pieces(statements) {
            let [Statement { site, action }] = piece else {
                paths = self.keyed_ifs(piece, paths)?;
                continue;
            };
            if let Action::If(arms) = action {
                paths = self.branch(arms, paths, *site)?;
                continue;
            }
            for (_, outcome) in
                paths.iter_mut().filter(|(_, outcome)| outcome.state.reason.is_none())
            {
                if let Err(refusal) = self.act(action, &mut outcome.state) {
                    self.refuse(*site, refusal);
                }
            }
        }
        Ok(paths)
    }

    /// Runs a sequence of `if`s of which no input enters two (see [`keyed`]). A path that has entered
    /// one is then final, and only what is left goes on to the next.
    ///
    /// The rows must be those that the `if`s give one by one, or a release's id would change. After an
    /// earlier split they might not be, as rows of two paths can come to agree and be merged.
    fn keyed_ifs(&mut self, ifs: &'a [Statement], paths: Vec<Path<'a>>) -> Lowered<Vec<Path<'a>>> {
        let [(_, only)] = paths.as_slice() else {
            return ifs.chunks(1).try_fold(paths, |paths, one| self.statements(one, paths));
        };
        let (branches, mut open, mut rows) = (only.trail.len(), paths, Rows::new());
        let keep = |rows: &mut Rows<_>, (cube, outcome): Path<'a>| {
            if !rows.hides(&cube) {
                rows.push(cube, outcome);
            }
        };
        for statement in ifs {
            open = self.branch(keyed::arms(statement), open, statement.site)?;
            let but_last = open.iter().take(open.len().saturating_sub(1));
            let entered = but_last.take_while(|(_, end)| end.trail.len() > branches).count();
            open.drain(..entered).for_each(|path| keep(&mut rows, path));
            if rows.len() > 2 * limits::ROWS {
                return Err(self.too_many_rows(statement.site));
            }
        }
        open.into_iter().for_each(|path| keep(&mut rows, path));
        self.finish(rows, ifs[ifs.len() - 1].site)
    }

    /// Drops the paths that make no difference. Fails if more remain than a table has rows.
    fn finish(&self, rows: Rows<PathEnd<'a>>, site: Site) -> Lowered<Vec<Path<'a>>> {
        let paths = rows.finish(|a, b| a.state == b.state);
        if paths.len() > limits::ROWS { Err(self.too_many_rows(site)) } else { Ok(paths) }
    }

    /// Splits each path among the `arms` of an `if`, and runs each arm's body on its share. Paths
    /// that cannot match or make no difference are dropped. Fails if more remain than a table has
    /// rows.
    fn branch(
        &mut self,
        arms: &'a [Arm],
        paths: Vec<Path<'a>>,
        site: Site,
    ) -> Lowered<Vec<Path<'a>>> {
        let conditions = |place: usize| arms.get(place).map(|arm| &arm.condition);
        let mut rows = Rows::new();
        for (cube, outcome) in paths {
            if outcome.state.reason.is_some() {
                if !rows.hides(&cube) {
                    rows.push(cube, outcome);
                }
                continue;
            }
            let cascade = Cascade {
                conditions: &conditions,
                stop: true,
                listed: true,
                label: |arm| arm,
                site,
            };
            for (cube, arm) in self.cascade(cascade, cube, &outcome.state)? {
                if rows.hides(&cube) {
                    continue;
                }
                let mut outcome = outcome.clone();
                let Some(arm) = arm.map(|place| &arms[place]) else {
                    rows.push(cube, outcome);
                    continue;
                };
                outcome.trail.push(arm.site);
                let inner = self.statements(&arm.body, vec![(cube, outcome)])?;
                let split = inner.len() > 1;
                for (cube, outcome) in inner {
                    if !split || !rows.hides(&cube) {
                        rows.push(cube, outcome);
                    }
                }
                if rows.len() > 2 * limits::ROWS {
                    return Err(self.too_many_rows(site));
                }
            }
        }
        self.finish(rows, site)
    }

    /// Applies a statement other than `if` to one path, or skips it if it names an absent instance.
    /// Fails if tables cannot compute its value.
    fn act(&mut self, action: &'a Action, state: &mut SymbolicCell<'a>) -> Result<(), Refusal> {
        p3_budget::checkpoint();
        match action {
            Action::NextHeader(name) => state.next = Some(name),
            Action::Bypass(bypass) => state.bypass = *bypass,
            Action::Reject(reason) => {
                let registers = Rc::new(vec![Bit::Zero; state.registers.len()]);
                *state =
                    SymbolicCell { reason: Some(reason), registers, ..SymbolicCell::default() };
            }
            Action::HeadLength(value)
            | Action::LayerLength(value)
            | Action::End(value)
            | Action::Write(_, value)
                if self.names_absent(value) => {}
            Action::Compare(_, _, sides) if sides.iter().any(|side| self.names_absent(side)) => {}
            Action::HeadLength(value) => state.head_length = Some(self.length(value, state)?),
            Action::LayerLength(value) => state.layer_length = Some(self.length(value, state)?),
            Action::End(value) => state.end = Some(self.length(value, state)?),
            Action::Write(targets, value) => {
                let wire = self.symbol(value, state)?.into_wire(&self.sums)?;
                let mut low: usize = targets.iter().map(|target| target.width.get()).sum();
                for target in targets {
                    low -= target.width.get();
                    write(state, *target, wire.get(low..).unwrap_or_default());
                }
            }
            Action::Compare(relation, target, sides) => {
                let sides = (self.symbol(&sides[0], state)?, self.symbol(&sides[1], state)?);
                let flag = self.flag(*relation, sides)?;
                write(state, *target, &[flag]);
            }
            Action::If(_) => {}
        }
        Ok(())
    }

    fn length(&self, value: &Value, state: &SymbolicCell<'_>) -> Result<Rc<Linear>, Refusal> {
        self.symbol(value, state)?.into_linear().map(Rc::new)
    }

    /// The bit that `lg` or `eq` writes: a constant if the result is known, else a command in
    /// [`flags`](Self::flags). Fails if a side cannot be a command's operand.
    fn flag(&mut self, relation: Relation, sides: (Symbol, Symbol)) -> Result<Bit, Refusal> {
        if let (Symbol::Constant(left), Symbol::Constant(right)) = &sides {
            return Ok(relation.holds(left, right).into());
        }
        let command = match (operand(sides.0, &self.sums)?, operand(sides.1, &self.sums)?) {
            (Side::Operand(left), Side::Operand(right)) => (relation, left, right),
            // The other side is an operand, and it makes no difference which.
            (Side::OutOfRange(left), _) => return Ok(relation.holds(left, BigInt::ZERO).into()),
            (_, Side::OutOfRange(right)) => return Ok(relation.holds(BigInt::ZERO, right).into()),
        };
        let place = self.flags.iter().rev().take(64).position(|other| *other == command);
        let place = place.map(|back| self.flags.len() - 1 - back).unwrap_or_else(|| {
            self.flags.push(command);
            self.flags.len() - 1
        });
        Ok(Bit::Flag(place as u32))
    }
}

/// Stores `wire` in the register bits `target`, cut or padded with zeros to fit.
fn write(state: &mut SymbolicCell<'_>, target: Target, wire: &[Bit]) {
    let bits = &mut Rc::make_mut(&mut state.registers)[target.offset.get()..target.end().get()];
    let given = wire.len().min(bits.len());
    bits[..given].copy_from_slice(&wire[..given]);
    bits[given..].fill(Bit::Zero);
}

/// One side of `lg` or `eq`.
enum Side {
    Operand(Operand),
    /// A constant below 0 or wider than 64 bits, which compares alike with every operand.
    OutOfRange(BigInt),
}

/// `symbol` as one side of `lg` or `eq`. Fails unless it is a constant or one unbroken run of at
/// most 64 input bits.
fn operand(symbol: Symbol, sums: &Sums) -> Result<Side, Refusal> {
    if let Symbol::Constant(value) = symbol {
        return Ok(match value.to_u64() {
            Some(word) => Side::Operand(Operand::Constant(word)),
            None => Side::OutOfRange(value),
        });
    }
    let mut wire = symbol.into_wire(sums)?;
    while wire.last() == Some(&Bit::Zero) {
        wire.pop();
    }
    let unbroken = wire
        .windows(2)
        .all(|pair| matches!(pair, [Bit::Input(low), Bit::Input(high)] if high.continues(*low)));
    match wire.first() {
        Some(Bit::Input(low)) if unbroken && wire.len() <= limits::WORD.get() => {
            Ok(Side::Operand(Operand::Segment(low.run(Bits(wire.len() as u32)))))
        }
        _ => wire.iter().try_for_each(|bit| bit.readable()).and(Err(BROKEN_RUN)),
    }
}
