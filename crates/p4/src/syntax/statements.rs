//! Reads states and statements.

use p3_compiler::Code;

use super::Cursor;
use super::ast::{
    Argument, Expression, ExpressionKind, Ident, Keyset, KeysetKind, State, Statement, Transition,
    Type,
};
use crate::preprocess::Kind;
use crate::source::Checked;

/// The operators that `=` may follow.
const COMPOUND: [&str; 12] = ["+", "-", "*", "/", "%", "&", "|", "^", "<<", ">>", "|+|", "|-|"];

impl Cursor<'_> {
    /// Reads a state, after its first word.
    pub(super) fn state(&mut self) -> Checked<State> {
        let (name, mut body) = (self.ident()?, Vec::new());
        self.expect("{")?;
        while !matches!(self.peek(0), "transition" | "}") {
            body.push(self.statement()?);
        }
        let start = self.spot();
        let transition = if !self.eat("transition") {
            Transition::To(Ident { name: "reject".into(), spot: start }, start)
        } else if self.eat("select") {
            self.expect("(")?;
            let (keys, spot, mut cases) =
                (self.list(")", Self::expression)?, self.since(start), Vec::new());
            self.expect("{")?;
            while !self.eat("}") {
                let keyset = self.keyset()?;
                self.expect(":")?;
                cases.push((keyset, self.ident()?));
                self.expect(";")?;
            }
            Transition::Select { spot, keys, cases }
        } else {
            let (next, spot) = (self.ident()?, self.since(start));
            self.expect(";")?;
            Transition::To(next, spot)
        };
        self.expect("}").map(|()| State { name, body, transition })
    }

    pub(super) fn keyset(&mut self) -> Checked<Keyset> {
        let start = self.spot();
        // `(a, b)` is a tuple, and `(a) + 1` an expression.
        let tuple = self.attempt(|own| {
            let close = if own.eat("{") { "}" } else { own.expect("(").map(|()| ")")? };
            let parts = own.list(close, Self::simple_keyset)?;
            if matches!(own.peek(0), ":" | "," | "") { Ok(parts) } else { Err(own.expected("`:`")) }
        });
        match tuple {
            Some(parts) => Ok(Keyset { spot: self.since(start), kind: KeysetKind::Tuple(parts) }),
            None => self.simple_keyset(),
        }
    }

    fn simple_keyset(&mut self) -> Checked<Keyset> {
        let start = self.spot();
        let kind = if self.eat("default") || self.eat("_") {
            KeysetKind::Any
        } else if self.eat("{") {
            KeysetKind::Tuple(self.nested(|own| own.list("}", Self::simple_keyset))?)
        } else {
            let first = self.expression()?;
            match self.eat_operator(&["&&&", ".."]) {
                Some("&&&") => KeysetKind::Masked(first, self.expression()?),
                Some(_) => KeysetKind::Range(first, self.expression()?),
                None => KeysetKind::Value(first),
            }
        };
        Ok(Keyset { spot: self.since(start), kind })
    }

    pub(super) fn block(&mut self) -> Checked<Vec<Statement>> {
        self.expect("{")?;
        let mut statements = Vec::new();
        while !self.eat("}") {
            statements.push(self.nested(Self::statement)?);
        }
        Ok(statements)
    }

    pub(super) fn statement(&mut self) -> Checked<Statement> {
        self.annotations()?;
        let start = self.spot();
        let statement = match self.peek(0) {
            "{" => return self.block().map(Statement::Block),
            "if" => return self.conditional(),
            "const" => {
                return self
                    .constant()
                    .map(|(of, name, value)| Statement::Constant(of, name, value));
            }
            ";" => Statement::Block(Vec::new()),
            "return" => {
                self.at += 1;
                Statement::Return(
                    start,
                    (self.peek(0) != ";").then(|| self.expression()).transpose()?,
                )
            }
            "value_set" => {
                self.at += 1;
                self.expect("<")?;
                self.type_name()?;
                self.expect(">")?;
                self.expect("(")?;
                let size = self.expression()?;
                self.expect(")")?;
                Statement::ValueSet(size, self.ident()?)
            }
            word @ ("for" | "switch" | "exit") => {
                return start.fail(
                    Code::NoTable,
                    format!("`{word}` is not supported in a parser, or in what it calls"),
                );
            }
            _ => match self.attempt(Self::declared_type) {
                Some(of) if self.peek(0) == "(" => {
                    return self
                        .instantiation()
                        .map(|(arguments, name)| Statement::Instance(of, arguments, name));
                }
                Some(of) => {
                    let (name, of) = (self.ident()?, self.stacks_of(of)?);
                    Statement::Variable(
                        of,
                        name,
                        self.eat("=").then(|| self.expression()).transpose()?,
                    )
                }
                None => self.assignment_or_call()?,
            },
        };
        self.expect(";").map(|()| statement)
    }

    /// The type that a declaration starts with. It fails unless a name follows, perhaps after arguments.
    fn declared_type(&mut self) -> Checked<Type> {
        let (of, end) = (self.type_name()?, self.at);
        if self.peek(0) == "(" {
            self.skip_group()?;
        }
        let is_named = self.kind(0) == Some(Kind::Word) && matches!(self.peek(1), ";" | "=" | "[");
        self.at = end;
        if is_named { Ok(of) } else { Err(self.expected("a name")) }
    }

    fn assignment_or_call(&mut self) -> Checked<Statement> {
        let left = self.expression()?;
        let (next, length) = self.operator();
        let operator = COMPOUND.into_iter().find(|sign| *sign == next);
        self.at += operator.map_or(0, |_| length);
        if operator.is_none() && matches!(left.kind, ExpressionKind::Call(..)) {
            return Ok(Statement::Call(left));
        }
        self.expect("=")?;
        Ok(Statement::Assign(left, operator, self.expression()?))
    }

    fn conditional(&mut self) -> Checked<Statement> {
        self.at += 1;
        self.expect("(")?;
        let condition = self.expression()?;
        self.expect(")")?;
        let then = vec![self.nested(Self::statement)?];
        let otherwise = self.eat("else").then(|| self.nested(Self::statement)).transpose()?;
        Ok(Statement::If(condition, then, Vec::from_iter(otherwise)))
    }

    pub(super) fn constant(&mut self) -> Checked<(Type, Ident, Expression)> {
        self.at += 1;
        let (of, name) = (self.type_name()?, self.ident()?);
        self.expect("=")?;
        let value = self.expression()?;
        self.expect(";").map(|()| (of, name, value))
    }

    /// `(arguments) name;`, after the type. The methods that an extern may be given are passed over.
    pub(super) fn instantiation(&mut self) -> Checked<(Vec<Argument>, Ident)> {
        self.expect("(")?;
        let (arguments, name) = (self.list(")", Self::argument)?, self.ident()?);
        if self.peek(0) == "[" || self.eat("=") {
            self.skip_group()?;
        }
        self.expect(";").map(|()| (arguments, name))
    }
}
