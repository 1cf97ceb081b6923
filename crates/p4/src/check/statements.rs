//! Statements, and the states that hold them.

use p3_compiler::Code;
use rustc_hash::FxHashMap;

use super::types::Type;
use super::values::zeros;
use super::{Checker, Meaning};
use crate::limits;
use crate::machine::{BlockId, Exit, Instruction, StepKind};
use crate::source::{Checked, Name, Spot};
use crate::syntax::ast::{self, Expression, Ident, Statement, Transition};

/// The states of the parser that is being inlined.
pub(super) struct States<'a> {
    /// Where each starts. `accept` is among them.
    blocks: FxHashMap<Name, BlockId>,
    /// What their names start with.
    prefix: &'a str,
}

impl<'a> Checker<'a> {
    /// Emits `parser`, whose parameters are in scope. What is emitted next follows its `accept`.
    pub(super) fn states(&mut self, parser: &'a ast::Parser, prefix: &str) -> Checked<()> {
        parser.locals.iter().try_for_each(|local| self.statement(local))?;
        let accept = self.machine.add_block();
        let mut states =
            States { blocks: [("accept".into(), accept)].into_iter().collect(), prefix };
        for Ident { name, spot } in parser.states.iter().map(|state| &state.name) {
            if states.blocks.insert(name.clone(), self.machine.add_block()).is_some()
                || name == "reject"
            {
                return spot.fail(Code::Duplicate, format!("there is a state `{name}` already"));
            }
        }
        let no_start = || {
            parser.signature.name.spot.fault(Code::UnknownName, "this parser has no state `start`")
        };
        self.leave(Exit::Goto(*states.blocks.get("start").ok_or_else(no_start)?), accept);
        for state in &parser.states {
            (self.block, self.frame.state) =
                (states.blocks[&state.name.name], format!("{prefix}{}", state.name.name).into());
            self.emit(Instruction::Enter(self.frame.state.clone()));
            self.scoped(|own| {
                state.body.iter().try_for_each(|statement| own.statement(statement))?;
                match &state.transition {
                    Transition::To(next, spot) => own.go_to(next, &states, StepKind::Always, *spot),
                    Transition::Select { spot, keys, cases } => {
                        own.select(keys, cases, &states, *spot)
                    }
                }
            })?;
        }
        self.block = accept;
        Ok(())
    }

    /// Ends the current block with a transition, which is written at `spot`.
    pub(super) fn go_to(
        &mut self,
        next: &Ident,
        states: &States<'_>,
        kind: StepKind,
        spot: Spot,
    ) -> Checked<()> {
        if next.name == "reject" {
            self.note_transition(next.name.clone(), kind, spot);
            self.reject(self.machine.error("NoError"), "the parser goes to `reject`", next.spot);
            return Ok(());
        }
        let Some(&block) = states.blocks.get(&next.name) else {
            let missing =
                next.spot.fault(Code::UnknownName, format!("there is no state `{}`", next.name));
            return Err(missing.suggest(&next.name, states.blocks.keys()));
        };
        self.note_transition(format!("{}{}", states.prefix, next.name).into(), kind, spot);
        self.leave(Exit::Goto(block), block);
        Ok(())
    }

    pub(super) fn statements(&mut self, statements: &'a [Statement]) -> Checked<()> {
        self.scoped(|own| statements.iter().try_for_each(|statement| own.statement(statement)))
    }

    fn statement(&mut self, statement: &'a Statement) -> Checked<()> {
        let (name, meaning) = match statement {
            Statement::Constant(of, name, value) => {
                (name, Meaning::Value(self.constant(of, value)?))
            }
            Statement::Variable(of, name, value) => {
                let of = self.resolve(of)?.known()?;
                let parts = value
                    .as_ref()
                    .map_or_else(|| Ok(zeros(&of)), |value| self.value_as(value, &of))?;
                (name, Meaning::Place(self.holding(&name.name, of, &parts, name.spot)?))
            }
            Statement::Instance(of, arguments, name) => (name, self.instance(of, arguments)?),
            Statement::ValueSet(size, name) => {
                self.value_sets.insert(name.name.clone());
                (
                    name,
                    Meaning::ValueSet(
                        name.name.clone(),
                        self.natural(size, limits::SLOTS, "members")?,
                    ),
                )
            }
            Statement::Assign(to, operator, value) => return self.assign(to, *operator, value),
            Statement::Call(Expression {
                spot,
                kind: ast::ExpressionKind::Call(callee, arguments),
            }) => {
                return self.call(callee, arguments, *spot).map(drop);
            }
            Statement::Call(other) => return self.meaning(other).map(drop),
            Statement::If(condition, then, otherwise) => {
                let holds = self.single(condition, &Type::Bool)?;
                return self
                    .branch(&holds, condition.spot, |own, holds| {
                        own.statements(if holds { then } else { otherwise })
                    })
                    .map(drop);
            }
            Statement::Block(statements) => return self.statements(statements),
            Statement::Return(spot, value) => return self.give_back(value.as_ref(), *spot),
        };
        self.bind(&name.name, meaning);
        Ok(())
    }

    fn value_as(
        &mut self,
        expression: &'a Expression,
        of: &Type,
    ) -> Checked<Vec<crate::machine::Operand>> {
        let value = self.value(expression)?;
        self.convert(value, of, expression.spot)
    }

    fn assign(
        &mut self,
        to: &'a Expression,
        operator: Option<&str>,
        from: &'a Expression,
    ) -> Checked<()> {
        let (place, spot) = (self.place(to)?, to.spot.to(from.spot));
        let parts = match operator {
            None => self.value_as(from, &place.of)?,
            Some(sign) => {
                let sides =
                    [self.value_of(Meaning::Place(place.clone()), spot)?, self.value(from)?];
                let value = self.binary(sign, sides, spot)?;
                self.convert(value, &place.of, spot)?
            }
        };
        self.store(&place, &parts, spot)
    }

    fn give_back(&mut self, value: Option<&'a Expression>, spot: Spot) -> Checked<()> {
        let Some((after, result)) = self.frame.returns.clone() else {
            return spot.fail(Code::Syntax, "only a function can `return`");
        };
        if let Some((value, result)) = value.zip(result) {
            let parts = self.value_as(value, &result.of)?;
            self.store(&result, &parts, spot)?;
        }
        let unreached = self.machine.add_block();
        self.leave(Exit::Goto(after), unreached);
        Ok(())
    }
}
