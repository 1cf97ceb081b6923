//! Chooses the parser, and says what its parameters are to the world: headers, values or inputs.

use p3_compiler::Code;
use p3_tables::{Bits, limits};

use super::places::Place;
use super::types::{Role, Type};
use super::{Checker, Meaning, Scope};
use crate::machine::Shown;
use crate::source::{Checked, Spot};
use crate::syntax::ast::{
    self, Argument, Declaration, Direction, Expression, ExpressionKind as Form, TypeKind,
};

/// The input that every program has, so that one `--set` suits all architectures.
const PORT: &str = "ingress_port";

/// A parser, and where it is instantiated.
enum Chosen<'a> {
    Bare(&'a ast::Parser),
    By(&'a Expression),
}

impl<'a> Checker<'a> {
    pub(super) fn top(&mut self, wanted: Option<&str>) -> Checked<()> {
        let (parser, known) = match self.choose_parser(wanted)? {
            Chosen::Bare(parser) => (
                parser,
                self.construct(
                    Meaning::Parser(parser, Default::default()),
                    &[],
                    parser.signature.name.spot,
                )?,
            ),
            Chosen::By(expression) => match self.meaning(expression)? {
                known @ Meaning::Parser(parser, _) => (parser, known),
                _ => return expression.spot.fail(Code::Type, "this is not a parser"),
            },
        };
        let scope =
            if let Meaning::Parser(_, scope) = known { Scope::clone(&scope) } else { Scope::new() };
        self.machine.spot = parser.signature.name.spot;
        self.within(scope, self.machine.spot, |own| {
            parser
                .signature
                .parameters
                .iter()
                .try_for_each(|parameter| own.parameter(parameter))?;
            if own.machine.inputs.iter().all(|(input, _)| input.name != PORT) {
                own.machine.add_input(PORT.to_owned(), Bits(32), None);
            }
            own.states(parser, "")
        })
    }

    /// The one that is `wanted`, or else the first in `main`, or else the last of all.
    fn choose_parser(&self, wanted: Option<&str>) -> Checked<Chosen<'a>> {
        if let Some(Declaration::Instance(_, arguments)) = self.declaration("main")
            && let Some(found) = self.parser_among(arguments, wanted, &mut 0)
        {
            return Ok(Chosen::By(found));
        }
        let names = &self.program.parsers;
        let name = wanted.or(names.last().map(|last| last.as_str()));
        match (name.and_then(|name| self.declaration(name)), wanted) {
            (Some(Declaration::Parser(parser)), _) => Ok(Chosen::Bare(parser)),
            (_, Some(wanted)) if !names.is_empty() => {
                let missing = Spot::default()
                    .fault(Code::BadFlags, format!("there is no parser `{wanted:.100}`"));
                Err(missing.help(format!("the program has {:.500}", names.join(", "))))
            }
            _ => Spot::default().fail(Code::Parameters, "this program has no parser"),
        }
    }

    /// The first of `arguments` that makes or names a suitable parser, looking into packages on the way.
    fn parser_among(
        &self,
        arguments: &'a [Argument],
        wanted: Option<&str>,
        visits: &mut usize,
    ) -> Option<&'a Expression> {
        /// Packages may name each other in a circle.
        const MOST_VISITS: usize = 1000;
        *visits += 1;
        let is_within_limit = *visits < MOST_VISITS;
        arguments.iter().filter(|_| is_within_limit).find_map(|Argument { value, .. }| {
            let (of, inner) = match &value.kind {
                Form::Call(callee, inner) => (name_of(callee)?, inner),
                _ => match self.declaration(name_of(value)?)? {
                    Declaration::Instance(
                        ast::Type { kind: TypeKind::Named(of, _), .. },
                        inner,
                    ) => (of.as_str(), inner),
                    _ => return None,
                },
            };
            let is_parser = matches!(self.declaration(of), Some(Declaration::Parser(_)));
            if is_parser && wanted.is_none_or(|wanted| wanted == of) {
                Some(value)
            } else {
                self.parser_among(inner, wanted, visits)
            }
        })
    }

    fn parameter(
        &mut self,
        ast::Parameter { direction, of, name, .. }: &'a ast::Parameter,
    ) -> Checked<()> {
        let meaning = match self.type_meaning(of)? {
            Meaning::Type(of) => {
                let place = self.variable(&name.name, of, name.spot)?;
                if *direction != Direction::In {
                    self.show(&place, &name.name);
                }
                if *direction == Direction::In || is_architectures(&place.of) {
                    self.add_inputs(&place, name)?;
                }
                Meaning::Place(place)
            }
            other => other,
        };
        self.bind(&name.name, meaning);
        Ok(())
    }

    /// Puts a parameter in the result. The first that has headers is the headers parameter.
    fn show(&mut self, place: &Place, name: &str) {
        let leaves = place.of.leaves();
        let has_headers = self.machine.headers.is_empty()
            && leaves.iter().any(|leaf| leaf.role == Role::Validity);
        if has_headers {
            self.machine.headers = name.into();
        }
        for (leaf, slot) in leaves.iter().zip(&mut self.machine.slots[place.at.base.0 as usize..]) {
            slot.shown = match leaf.role {
                Role::Validity if has_headers => Shown::Header,
                Role::Data if has_headers && leaf.header.is_some() => Shown::Field,
                Role::Data => Shown::Value,
                Role::Validity | Role::NextIndex => Shown::Hidden,
            };
            // Headers go by their path below the parameter, if it is a struct of them.
            if matches!(slot.shown, Shown::Header | Shown::Field) && !leaves[0].path.is_empty() {
                slot.name = leaf.path.strip_prefix('.').map_or(slot.name.clone(), str::to_owned);
            }
        }
    }

    /// Lets the caller set each number in a parameter. An architecture's go by their own names.
    fn add_inputs(&mut self, place: &Place, parameter: &ast::Ident) -> Checked<()> {
        let is_bare = is_architectures(&place.of);
        for (offset, leaf) in place.of.leaves().into_iter().enumerate() {
            let (slot, width) = (place.at.base.plus(offset), leaf.of.width().unwrap_or_default());
            let path = if is_bare {
                leaf.path.trim_start_matches('.').to_owned()
            } else {
                format!("{}{}", parameter.name, leaf.path)
            };
            let mut name = path.replace(['.', '['], "_").replace(']', "");
            if is_bare && name == "packet_length" {
                self.machine.packet_length = Some(slot);
            } else if leaf.role == Role::Data
                && leaf.header.is_none()
                && width.0 > 0
                && !matches!(leaf.of, Type::Error | Type::Varbit(_))
            {
                while self.machine.inputs.iter().any(|(input, _)| input.name == name) {
                    name.push('_');
                }
                self.machine.add_input(name, width, Some(slot));
                let end = self.machine.inputs.last().map_or(0, |(last, _)| last.bits.end().get());
                parameter.spot.at_most(
                    end,
                    2 * limits::REGISTER_FILE.bits().get(),
                    "bits of input",
                )?;
            }
        }
        Ok(())
    }
}

/// Whether `of` is what an architecture tells its parser about the packet.
fn is_architectures(of: &Type) -> bool {
    let is_known = |name: &str| {
        ["standard_metadata_t", "standard_metadata"].contains(&name)
            || name.ends_with("_parser_input_metadata_t")
    };
    matches!(of, Type::Record(record) if is_known(&record.name))
}

fn name_of(expression: &Expression) -> Option<&str> {
    match &expression.kind {
        Form::Name(name) | Form::Global(name) => Some(name),
        Form::Specialised(generic, _) => name_of(generic),
        _ => None,
    }
}
