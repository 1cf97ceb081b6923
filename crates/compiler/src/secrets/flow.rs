//! Follows secrets through one cell, bit by bit. Every branch counts, whether or not a packet can
//! take it.
//!
//! Each bit of a value carries a taint: nothing, or the path by which a secret reached it. A
//! register is secret by declaration alone and a write of a taint to any other is an error, so
//! branches need no merging. If only `h.a` is secret and `h.b` has eight bits, `(h.a ++ h.b)[7:0]`
//! is clean, while every bit of `h.a + h.b` is tainted.

use std::collections::BTreeMap;
use std::rc::Rc;

use p3_tables::Bits;
use p3_tables::model::{Cell, Target};

use super::{SecretPath, Secrets};
use crate::Code;
use crate::compiled::BuiltLayer;
use crate::finding::{Finding, Site};
use crate::syntax::ast::Name;
use crate::typed::{Action, Atom, Condition, Layer, Statement, Step, Value};

type Taint = Option<Rc<SecretPath>>;

/// What is secret in a value: bit by bit from the least significant, and in all the bits above.
#[derive(Default)]
struct Tainted(Vec<Taint>, Taint);

impl Tainted {
    fn any(&self) -> Taint {
        self.0.iter().chain([&self.1]).find_map(Clone::clone)
    }

    fn bits(&self, low: usize, width: Bits) -> Vec<Taint> {
        (low..low + width.get()).map(|place| self.0.get(place).unwrap_or(&self.1).clone()).collect()
    }
}

/// One cell at work on one head, and the secrets that it can read.
#[derive(Clone, Copy)]
pub(super) struct CellView<'a> {
    pub layer: &'a BuiltLayer,
    pub typed: &'a Layer,
    pub head: usize,
    pub cell: Cell,
    /// Offsets count from the layer's first bit on the wire.
    pub packet: &'a Secrets,
    pub previous: &'a Secrets,
}

#[derive(Default)]
pub(super) struct CellFlows {
    pub leaks: Vec<Finding>,
    /// How secret registers, by their lowest bit, came by a secret.
    pub filled: BTreeMap<Bits, Rc<SecretPath>>,
}

struct Flow<'a> {
    view: CellView<'a>,
    own: &'a [(Name, Target)],
    outcome: CellFlows,
}

impl<'a> CellView<'a> {
    /// Follows secrets through the cell, whose secret registers are `own`. Returns the leaks, and
    /// how those registers were filled.
    pub fn follow(self, own: &'a [(Name, Target)]) -> CellFlows {
        let mut flow = Flow { view: self, own, outcome: CellFlows::default() };
        if self.cell == Cell::A {
            flow.statements(&self.typed.heads[self.head].statements, &None);
        }
        flow.statements(&self.typed.cells[self.cell.index()].statements, &None);
        flow.outcome
    }
}

fn holds(outer: Target, bit: Bits) -> bool {
    (outer.offset..outer.end()).contains(&bit)
}

impl Flow<'_> {
    /// `path` with one more step, named `what`, and the file and line of `site`.
    fn step(&self, path: &Rc<SecretPath>, what: &str, site: Site) -> Rc<SecretPath> {
        path.then(|| match self.view.layer.origin(site).map(|at| at.place(site.span)) {
            Some(place) => format!("{what} ({}:{})", place.file, place.line),
            None => what.to_owned(),
        })
    }

    /// Checks `statements`. `control` is the secret, if any, that decides whether they run.
    fn statements(&mut self, statements: &[Statement], control: &Taint) {
        for statement in statements {
            self.statement(statement, control);
        }
    }

    /// Checks one statement. Returns `None` where it stops early, as an instance is absent or no
    /// secret is involved; callers need not tell these apart.
    fn statement(&mut self, statement: &Statement, control: &Taint) -> Option<()> {
        let site = statement.site;
        let (sink, taint) = match &statement.action {
            Action::If(arms) => {
                let mut control = control.clone();
                for arm in arms {
                    let tested =
                        || Some(self.step(&self.condition(&arm.condition)?, "`if`", arm.site));
                    control = control.or_else(tested);
                    self.statements(&arm.body, &control);
                }
                return Some(());
            }
            Action::Write(targets, value) => {
                let (value, mut low) = (self.value(value)?, 0);
                for target in targets.iter().rev() {
                    let taint = value.bits(low, target.width).into_iter().flatten().next();
                    self.write(*target, taint.or(control.clone()), site);
                    low += target.width.get();
                }
                return Some(());
            }
            Action::Compare(_, target, sides) => {
                let (left, right) = (self.value(&sides[0])?, self.value(&sides[1])?);
                self.write(*target, left.any().or(right.any()).or(control.clone()), site);
                return Some(());
            }
            Action::NextHeader(_) => ("`next_header`", None),
            Action::Reject(_) => ("`reject`", None),
            Action::End(value) => ("`end`", self.value(value)?.any()),
            Action::Bypass(_) => ("`bypass`", None),
            Action::HeadLength(value) | Action::LayerLength(value) => {
                ("`length`", self.value(value)?.any())
            }
        };
        let message = format!("a secret flows into {sink}, so the packet's way would show it");
        self.leak(&taint.or(control.clone())?, sink, message, site);
        Some(())
    }

    fn leak(&mut self, path: &Rc<SecretPath>, sink: &str, message: String, site: Site) {
        let help = format!("the path is {} → {sink}", path.text());
        self.outcome.leaks.push(Finding::new(Code::SecretFlow, site, message).help(help));
    }

    /// Checks a write to `target`. A taint is remembered if the register is secret, and is a leak
    /// if not.
    fn write(&mut self, target: Target, taint: Taint, site: Site) {
        let registers = &self.view.typed.cells[self.view.cell.index()].registers;
        let register = || registers.iter().find(|register| holds(register.bits, target.offset));
        let Some((path, register)) = taint.and_then(|path| Some((path, register()?))) else {
            return;
        };
        let name = format!("`{}`", register.name);
        if self.own.iter().any(|(_, bits)| *bits == register.bits) {
            if !self.outcome.filled.contains_key(&register.bits.offset) {
                let path = self.step(&path, &name, site);
                self.outcome.filled.insert(register.bits.offset, path);
            }
        } else {
            self.leak(
                &path,
                &name,
                format!("a secret flows into {name}, which is not secret"),
                site,
            );
        }
    }

    /// The first secret that `condition` depends on, if any.
    fn condition(&self, condition: &Condition) -> Taint {
        match condition {
            Condition::Constant(_) | Condition::Present(_) => None,
            Condition::Compare(comparison) => {
                let (left, right) = (self.value(&comparison.left)?, self.value(&comparison.right)?);
                left.any().or(right.any())
            }
            Condition::Not(inner) => self.condition(inner),
            Condition::All(parts) | Condition::Any(parts) => {
                parts.iter().find_map(|part| self.condition(part))
            }
        }
    }

    /// `None` if the value names an absent instance.
    fn value(&self, value: &Value) -> Option<Tainted> {
        value.steps.iter().try_fold(self.atom(&value.atom)?, |left, step| self.then(left, step))
    }

    fn atom(&self, atom: &Atom) -> Option<Tainted> {
        let CellView { typed, head, packet, previous, .. } = self.view;
        let present = |id| Some(typed.instance(id)).filter(|found| found.head.get() == head);
        let at = |secrets: &Secrets, bit| {
            secrets.iter().find(|(bits, _)| holds(*bits, Bits(bit))).map(|(_, path)| path.clone())
        };
        let bits = match *atom {
            Atom::Constant(_) => Vec::new(),
            Atom::Length(id) => present(id).map(|_| Vec::new())?,
            Atom::Field { instance, offset, width } => {
                let first = present(instance)?.offset.bits() + offset;
                (first.0..(first + width).0).rev().map(|bit| at(packet, bit)).collect()
            }
            Atom::Previous(bits) => vec![at(previous, bits.offset.0); bits.width.get()],
            Atom::Own(bits) => {
                let secret = self.own.iter().find(|(_, own)| holds(*own, bits.offset));
                let path = secret.map(|(name, own)| match self.outcome.filled.get(&own.offset) {
                    Some(path) => path.clone(),
                    None => SecretPath::start(format!("secret `{name}`")),
                });
                vec![path; bits.width.get()]
            }
        };
        Some(Tainted(bits, None))
    }

    /// The taint of `left` after `step`. Bits that a mask forces to 0 or 1 become clean. `None` if
    /// the step names an absent instance.
    fn then(&self, left: Tainted, step: &Step) -> Option<Tainted> {
        Some(match *step {
            Step::Slice { low, width } => Tainted(left.bits(low.get(), width), None),
            Step::Join(ref low, width) => {
                Tainted([self.value(low)?.bits(0, width), left.0].concat(), left.1)
            }
            Step::And(ref mask) | Step::Or(ref mask) => {
                let and = matches!(step, Step::And(_));
                let mut bits = left.bits(0, Bits((left.0.len() as u32).max(mask.bits() as u32)));
                (0..)
                    .zip(&mut bits)
                    .filter(|(at, _)| mask.bit(*at) != and)
                    .for_each(|(_, bit)| *bit = None);
                Tainted(bits, if and { None } else { left.1 })
            }
            Step::ShiftLeft { by, keep } => {
                let by = keep.map_or(by, |width| by.min(width));
                let shifted = Tainted([vec![None; by.get()], left.0].concat(), left.1);
                match keep {
                    Some(width) => Tainted(shifted.bits(0, width), None),
                    None => shifted,
                }
            }
            Step::ShiftRight(by) => Tainted(left.0.into_iter().skip(by.get()).collect(), left.1),
            Step::Arithmetic(_, ref right) => {
                let right = self.value(right)?;
                Tainted(Vec::new(), left.any().or(right.any()))
            }
        })
    }
}
