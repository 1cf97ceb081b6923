//! Works out how each register is shown: as the field that is moved into it.
//!
//! That can differ by head, so after `mov src, v4.src bits 128; mov src, v6.src;` the one register
//! is an IPv4 address for one head and an IPv6 address for the other. A result does not say which
//! row matched, so where one head can move fields of different formats into a register, the
//! register is shown as a plain number. A register that is copied from the previous layer is shown
//! as that one is, if all the heads there agree.

use std::collections::BTreeMap;

use p3_tables::model::{Cell, HeadIndex, LayerTables, Target};
use p3_tables::{Format, HeadRegister};
use serde::{Deserialize, Serialize};

use crate::typed::{Action, Atom, Layer, Statement, Step, Value};

/// What a register takes its format from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Model {
    Field(Format),
    /// These bits of the previous layer's register files.
    Previous(Target),
    /// Things of different formats.
    Mixed,
}

/// For a head and the place of a register in the layer's results, its model.
pub(crate) type Models = BTreeMap<(HeadIndex, usize), Model>;

/// The models of one layer's registers.
pub(crate) fn models(layer: &Layer) -> Models {
    let registers = Cell::ALL.into_iter().flat_map(|cell| {
        layer.cells[cell.index()].registers.iter().map(move |register| (cell, register.bits))
    });
    let mut finder = Finder { layer, registers: registers.collect(), models: Models::new() };
    for (head, own) in (0..).map(HeadIndex).zip(&layer.heads) {
        finder.statements(&own.statements, head, Cell::A);
        for cell in Cell::ALL {
            finder.statements(&layer.cells[cell.index()].statements, head, cell);
        }
    }
    finder.models
}

struct Finder<'a> {
    layer: &'a Layer,
    registers: Vec<(Cell, Target)>,
    models: Models,
}

impl Finder<'_> {
    fn statements(&mut self, statements: &[Statement], head: HeadIndex, cell: Cell) {
        for statement in statements {
            match &statement.action {
                Action::If(arms) => {
                    arms.iter().for_each(|arm| self.statements(&arm.body, head, cell))
                }
                Action::Write(targets, value) => self.write(targets, value, head, cell),
                _ => {}
            }
        }
    }

    /// In `mov a ++ b, x ++ y;` each target takes the model of the part that lines up with it.
    fn write(&mut self, targets: &[Target], value: &Value, head: HeadIndex, cell: Cell) {
        let later = value.steps.iter().map(|step| match step {
            Step::Join(part, width) if part.steps.is_empty() => Some((&part.atom, Some(*width))),
            _ => None,
        });
        let parts: Option<Vec<_>> = [Some((&value.atom, None))].into_iter().chain(later).collect();
        let Some(parts) = parts.filter(|parts| parts.len() == targets.len()) else { return };
        if parts
            .iter()
            .zip(targets)
            .any(|((_, width), to)| width.is_some_and(|own| own != to.width))
        {
            return;
        }
        for ((atom, _), target) in parts.into_iter().zip(targets) {
            if let Some((model, register)) =
                self.model(atom, head, cell).zip(self.register(cell, *target))
            {
                let known = self.models.entry((head, register)).or_insert(model);
                if *known != model {
                    *known = Model::Mixed;
                }
            }
        }
    }

    fn register(&self, cell: Cell, bits: Target) -> Option<usize> {
        self.registers.iter().position(|register| *register == (cell, bits))
    }

    fn model(&self, atom: &Atom, head: HeadIndex, cell: Cell) -> Option<Model> {
        match *atom {
            Atom::Field { instance, offset, width } => {
                let instance = self.layer.instance(instance);
                let stated =
                    instance.formats.iter().find(|(bits, _)| *bits == Target { offset, width });
                let format = stated.map_or(Format::default_for(width), |(_, format)| *format);
                (instance.head == head).then_some(Model::Field(format))
            }
            Atom::Own(bits) => self.models.get(&(head, self.register(cell, bits)?)).copied(),
            Atom::Previous(bits) => Some(Model::Previous(bits)),
            Atom::Constant(_) | Atom::Length(_) => None,
        }
    }
}

/// The formats, in order, of the registers that are not shown in the default for their width.
pub(crate) fn formats<'a>(
    layers: impl IntoIterator<Item = (&'a LayerTables, &'a Models)>,
) -> Vec<(HeadRegister, Format)> {
    let mut formats = Vec::new();
    // Each format that a register of the layer before has, by its bits as the next layer sees them.
    let mut before: Vec<(Target, Format)> = Vec::new();
    for (place, (tables, models)) in layers.into_iter().enumerate() {
        let registers: Vec<_> = tables.registers().collect();
        let mut own = Vec::new();
        for (&(head, register), model) in models {
            let (cell, bits) = (registers[register].0, registers[register].1.bits);
            let default = Format::default_for(bits.width);
            let format = match *model {
                Model::Field(format) => format,
                Model::Mixed => default,
                Model::Previous(source) => {
                    let mut known = before.iter().filter(|(bits, _)| *bits == source);
                    let first = known.next().map_or(default, |(_, format)| *format);
                    if known.all(|(_, format)| *format == first) { first } else { default }
                }
            };
            own.push((
                Target { offset: cell.base(tables.register_file) + bits.offset, ..bits },
                format,
            ));
            if format != default {
                formats.push((HeadRegister::new(place, head, register), format));
            }
        }
        before = own;
    }
    formats
}
