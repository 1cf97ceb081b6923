//! Calls of functions, sub-parsers and externs, and the passing of their arguments.

use p3_compiler::Code;

use super::places::Place;
use super::types::{Type, bound};
use super::values::{Value, zeros};
use super::{Checker, Meaning, Scope};
use crate::machine::{Exit, Instruction, Operand, StepKind, Unknown};
use crate::source::{Checked, Name, Spot};
use crate::syntax::ast::{
    self, Argument, Declaration, Direction, Expression, ExpressionKind as Form, Ident, Parameter,
    Signature, Statement, TypeKind,
};

/// A callee's parameters, bound to a call's arguments.
struct Passed<'a> {
    scope: Scope<'a>,
    /// Each variable that stands in for an argument, and that argument, which gets it back at the end.
    copies: Vec<(Place, Place)>,
}

/// What is being called.
#[derive(Clone, Copy)]
struct Callee<'a> {
    name: &'a Name,
    type_parameters: &'a [Name],
    parameters: &'a [Parameter],
}

impl<'a> From<&'a Signature> for Callee<'a> {
    fn from(Signature { name, type_parameters, parameters, .. }: &'a Signature) -> Self {
        Self { name: &name.name, type_parameters, parameters }
    }
}

impl<'a> Checker<'a> {
    /// Emits a call, and returns what it gives, if anything.
    pub(super) fn call(
        &mut self,
        callee: &'a Expression,
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Option<Meaning<'a>>> {
        let (bare, types) = match &callee.kind {
            Form::Specialised(bare, types) => (&**bare, self.resolve_all(types)?),
            _ => (callee, Vec::new()),
        };
        let value = match &bare.kind {
            Form::Member(object, method) => match self.meaning(object)? {
                Meaning::Packet => self.packet_method(method, &types, arguments, spot)?,
                Meaning::Parser(parser, known) if method.name == "apply" => {
                    return self
                        .apply(parser, Scope::clone(&known), arguments, spot)
                        .map(|()| None);
                }
                Meaning::Extern(name, declared, own) => {
                    self.extern_method((&name, declared, &own), (method, &types), arguments, spot)?
                }
                object => self.value_method(object, method, arguments, spot)?,
            },
            Form::Name(name) | Form::Global(name) => {
                match (name.as_str(), self.function(name, arguments.len())) {
                    ("verify", None | Some((_, None))) => {
                        return self.verify(arguments, spot).map(|()| None);
                    }
                    ("static_assert", _) => Some(self.static_assert(arguments, spot)?),
                    (_, Some((signature, None))) => {
                        let known = bound(&signature.type_parameters, &types);
                        self.extern_call(signature, (name.as_str(), known), arguments, spot)?
                    }
                    (_, Some((signature, Some(body)))) => {
                        let body = body.as_ref().map_err(Clone::clone)?;
                        self.inline((signature, body), &types, arguments, spot)?
                    }
                    (_, None) => {
                        let of = self.meaning(callee)?;
                        return self.construct(of, arguments, spot).map(Some);
                    }
                }
            }
            _ => return callee.spot.fail(Code::BadCall, "this cannot be called"),
        };
        Ok(value.map(Meaning::Value))
    }

    /// The function called `name`; of several, the last with `count` parameters.
    fn function(
        &self,
        name: &str,
        count: usize,
    ) -> Option<(&'a Signature, Option<&'a Checked<Vec<Statement>>>)> {
        let all =
            self.program.declarations.get(name)?.iter().filter_map(|declared| match declared {
                Declaration::Function(signature, body) => Some((signature, body.as_ref())),
                _ => None,
            });
        all.max_by_key(|(signature, _)| signature.parameters.len() == count)
    }

    fn static_assert(&mut self, arguments: &'a [Argument], spot: Spot) -> Checked<Value> {
        let holds = super::packet::in_order(arguments, "message")
            .first()
            .map(|it| self.single(it, &Type::Bool))
            .transpose()?;
        match holds {
            Some(holds) if holds == Operand::flag(true) => Ok(Value::flag(true)),
            _ => spot.fail(Code::BadCall, "this assertion does not hold"),
        }
    }

    /// The instance that `of(arguments) name;` declares.
    pub(super) fn instance(
        &mut self,
        of: &'a ast::Type,
        arguments: &'a [Argument],
    ) -> Checked<Meaning<'a>> {
        match (self.type_meaning(of)?, &of.kind) {
            (Meaning::Type(Type::Unknown(_)), TypeKind::Named(name, _)) => {
                Ok(Meaning::Extern(name.clone(), None, Vec::new()))
            }
            (meaning, _) => self.construct(meaning, arguments, of.spot),
        }
    }

    /// An instance of an extern or of a parser. What an extern is made with is of no interest.
    pub(super) fn construct(
        &mut self,
        of: Meaning<'a>,
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Meaning<'a>> {
        match of {
            Meaning::Extern(..) => Ok(of),
            Meaning::Parser(parser, known) => {
                let callee =
                    Callee { parameters: &parser.settings, ..Callee::from(&parser.signature) };
                Ok(Meaning::Parser(
                    parser,
                    self.pass(callee, Scope::clone(&known), arguments, spot)?.scope.into(),
                ))
            }
            _ => spot.fail(Code::BadCall, "this is no function, parser or extern"),
        }
    }

    /// Binds the callee's parameters, after the names in `scope`. A type parameter that those leave open
    /// gets the type of its first argument.
    ///
    /// An `out` or `inout` argument is passed as the place that it is, so that what a sub-parser has
    /// extracted is there even if it then rejects. Only one that overlaps an earlier one is copied.
    fn pass(
        &mut self,
        callee: Callee<'a>,
        scope: Scope<'a>,
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Passed<'a>> {
        let (mut passed, mut written) =
            (Passed { scope, copies: Vec::new() }, Vec::<(Place, Direction)>::new());
        for (parameter, argument) in callee.parameters.iter().zip(matched(callee, arguments, spot)?)
        {
            let (meaning, spot) = match (argument, &parameter.default) {
                (Some(argument), _) => (self.meaning(argument)?, argument.spot),
                (None, Some(default)) => {
                    (self.within(passed.scope.clone(), spot, |own| own.meaning(default))?, spot)
                }
                (None, None) => (Meaning::DontCare, spot),
            };
            if let (
                TypeKind::Named(name, _),
                Meaning::Place(Place { of, .. }) | Meaning::Value(Value::Typed(of, _)),
            ) = (&parameter.of.kind, &meaning)
                && callee.type_parameters.contains(name)
                && passed.scope.iter().all(|(known, _)| known != name)
            {
                passed.scope.push((name.clone(), Meaning::Type(of.clone())));
            }
            let of = self.within(passed.scope.clone(), spot, |own| own.resolve(&parameter.of))?;
            let meaning = match (parameter.direction, meaning) {
                (Direction::In, meaning @ (Meaning::Value(_) | Meaning::Place(_))) => {
                    let value = self.value_of(meaning, spot)?;
                    Meaning::Value(self.given_type(value, &of, spot)?)
                }
                (Direction::In, other) => other,
                (_, Meaning::DontCare) => {
                    Meaning::Place(self.holding("", of.clone(), &zeros(&of), spot)?)
                }
                (direction, Meaning::Place(mut place)) => {
                    if !place.of.is_like(&of) && !matches!(of, Type::Unknown(_)) {
                        return spot
                            .fail(Code::Type, format!("expected `{of}`, found `{}`", place.of));
                    }
                    if written.iter().any(|(earlier, _)| earlier.may_overlap(&place)) {
                        let parts = self.load(&place, spot)?;
                        let copy =
                            self.holding(&parameter.name.name, place.of.clone(), &parts, spot)?;
                        passed.copies.push((copy.clone(), std::mem::replace(&mut place, copy)));
                    }
                    written.push((place.clone(), direction));
                    Meaning::Place(place)
                }
                _ => return spot.fail(Code::NotWritable, "this cannot be written to"),
            };
            passed.scope.push((parameter.name.name.clone(), meaning));
        }
        let mut cleared = written.iter().filter(|(_, direction)| *direction == Direction::Out);
        cleared.try_for_each(|(place, _)| self.invalidate(place, spot)).map(|()| passed)
    }

    fn copy_back(&mut self, copies: &[(Place, Place)], spot: Spot) -> Checked<()> {
        copies.iter().try_for_each(|(copy, argument)| {
            let parts = self.load(copy, spot)?;
            self.store(argument, &parts, spot)
        })
    }

    fn apply(
        &mut self,
        parser: &'a ast::Parser,
        known: Scope<'a>,
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<()> {
        let Passed { scope, copies } =
            self.pass((&parser.signature).into(), known, arguments, spot)?;
        let prefix = format!("{}.", parser.signature.name.name);
        self.note_transition(format!("{prefix}start").into(), StepKind::Applies, spot);
        self.within(scope, spot, |own| own.states(parser, &prefix))?;
        self.emit(Instruction::Enter(self.frame.state.clone()));
        self.copy_back(&copies, spot)
    }

    fn inline(
        &mut self,
        (signature, body): (&'a Signature, &'a [Statement]),
        types: &[Type],
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Option<Value>> {
        let Passed { scope, copies } =
            self.pass(signature.into(), bound(&signature.type_parameters, types), arguments, spot)?;
        let result = self.within(scope, spot, |own| {
            let of = signature.returns.as_ref().map(|of| own.resolve(of)?.known()).transpose()?;
            let result = of.map(|of| own.holding("", of.clone(), &zeros(&of), spot)).transpose()?;
            let after = own.machine.add_block();
            own.frame.returns = Some((after, result.clone()));
            own.statements(body)?;
            own.leave(Exit::Goto(after), after);
            Ok(result)
        })?;
        self.copy_back(&copies, spot)?;
        result.map(|place| self.value_of(Meaning::Place(place), spot)).transpose()
    }

    fn extern_method(
        &mut self,
        (name, declared, own_types): (&Name, Option<&'a ast::Extern>, &[Type]),
        (method, types): (&Ident, &[Type]),
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Option<Value>> {
        let Some(declared) = declared else {
            let unknown = spot.fault(
                Code::NoTable,
                format!("tables cannot run `{name}.{}`, which is not declared", method.name),
            );
            return Err(unknown.help(
                "the built-in includes declare few externs; `-I` takes an architecture's own",
            ));
        };
        let named = declared.methods.iter().filter(|own| own.name.name == method.name);
        let Some(signature) = named.max_by_key(|own| own.parameters.len() == arguments.len())
        else {
            let missing = method
                .spot
                .fault(Code::BadCall, format!("`{name}` has no method `{}`", method.name));
            return Err(
                missing.suggest(&method.name, declared.methods.iter().map(|own| &own.name.name))
            );
        };
        let known =
            [bound(&declared.type_parameters, own_types), bound(&signature.type_parameters, types)]
                .concat();
        self.extern_call(signature, (&declared.name, known), arguments, spot)
    }

    /// An extern is never run. What it returns or writes is [`Unknown`], so a call that does neither, such
    /// as a counter's, changes nothing. `owner` is its name, or that of its object's type.
    fn extern_call(
        &mut self,
        signature: &'a Signature,
        (owner, known): (&str, Scope<'a>),
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Option<Value>> {
        let Passed { scope, copies } = self.pass(signature.into(), known, arguments, spot)?;
        let why = match owner {
            "Checksum" | "Checksum16" | "InternetChecksum" => Unknown::Checksum,
            _ => Unknown::Refused(spot.fault(
                Code::NoTable,
                format!("tables cannot run the extern `{owner}`, and what it gives is used"),
            )),
        };
        for Parameter { direction, name, .. } in &signature.parameters {
            match scope.iter().rfind(|(own, _)| *own == name.name).map(|(_, meaning)| meaning) {
                Some(Meaning::Packet) => {
                    return spot.fail(
                        Code::NoTable,
                        format!(
                            "tables cannot run the extern `{owner}`, and it is given the packet"
                        ),
                    );
                }
                Some(Meaning::Place(place)) if *direction != Direction::In => {
                    let parts = self.unknowns(&place.of, &why);
                    self.store(place, &parts, spot)?;
                }
                _ => {}
            }
        }
        self.copy_back(&copies, spot)?;
        let Some(returns) = &signature.returns else { return Ok(None) };
        Ok(match self.within(scope, spot, |own| own.resolve(returns))? {
            Type::Unknown(_) => None,
            of => Some(Value::Typed(of.clone(), self.unknowns(&of, &why))),
        })
    }

    fn unknowns(&mut self, of: &Type, why: &Unknown) -> Vec<Operand> {
        let unknown = |zero: Operand| {
            let to = self.temporary(self.machine.width(&zero));
            self.emit(Instruction::Unknown { to, why: why.clone() });
            Operand::Slot(to)
        };
        zeros(of).into_iter().map(unknown).collect()
    }
}

/// The argument for each parameter, by place or by name. One that is left out is `None`.
fn matched<'a>(
    callee: Callee<'_>,
    arguments: &'a [Argument],
    spot: Spot,
) -> Checked<Vec<Option<&'a Expression>>> {
    let (Callee { name, parameters, .. }, mut values) =
        (callee, vec![None; callee.parameters.len()]);
    for (place, Argument { name: label, value }) in arguments.iter().enumerate() {
        let place = label.as_ref().map_or(Some(place), |label| {
            parameters.iter().position(|own| own.name.name == label.name)
        });
        let surplus = || {
            value.spot.fault(Code::BadCall, format!("`{name}` has no parameter for this argument"))
        };
        *place.and_then(|place| values.get_mut(place)).ok_or_else(surplus)? = Some(value);
    }
    let is_needed = |own: &Parameter| own.default.is_none() && !own.is_optional;
    match parameters
        .iter()
        .zip(&values)
        .find(|(parameter, value)| value.is_none() && is_needed(parameter))
    {
        Some((missing, _)) => spot
            .fail(Code::BadCall, format!("`{name}` needs an argument for `{}`", missing.name.name)),
        None => Ok(values),
    }
}
