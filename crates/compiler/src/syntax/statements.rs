//! The grammar of statements.

use p3_tables::model::Relation;

use super::ast::{Arm, Expr, ExprKind, Statement, StatementKind, Target};
use super::lexer::Kind;
use super::parser::Parser;
use crate::Code;
use crate::finding::nearest;

const INSTRUCTIONS: [Kind; 4] = [Kind::Set, Kind::Mov, Kind::Lg, Kind::Eq];
const ARM_ENDS: [Kind; 3] = [Kind::Elseif, Kind::Else, Kind::Endif];
const OTHERS: [Kind; 5] = [Kind::If, Kind::NextHeader, Kind::Length, Kind::Bypass, Kind::Action];

impl Parser<'_> {
    /// Statements up to and with a `}`.
    pub(super) fn block_body(&mut self) -> Vec<Statement> {
        let mut body = Vec::new();
        self.statements(&mut body);
        while ARM_ENDS.contains(&self.peek()) {
            self.report(Code::Syntax, format!("this `{}` has no `if`", self.word()), None);
            self.skip_from(self.at, Self::at_statement);
            self.statements(&mut body);
        }
        self.expect(Kind::CloseBrace);
        body
    }

    /// Whether a statement starts here, or the statements end.
    fn at_statement(&self) -> bool {
        match self.peek() {
            Kind::Length => self.nth(1) == Kind::Assign,
            kind => {
                [&INSTRUCTIONS[..], &ARM_ENDS, &OTHERS].iter().any(|kinds| kinds.contains(&kind))
                    || self.at_block_end()
            }
        }
    }

    fn statements(&mut self, body: &mut Vec<Statement>) {
        loop {
            let kind = self.peek();
            let known = INSTRUCTIONS.contains(&kind) || OTHERS.contains(&kind);
            if !known && (ARM_ENDS.contains(&kind) || self.at_block_end()) {
                return;
            }
            let start = self.at;
            if self.statement(body).is_none() {
                self.skip_from(start, |p| p.after_semicolon() || p.at_statement());
            }
        }
    }

    fn statement(&mut self, body: &mut Vec<Statement>) -> Option<()> {
        let (start, word) = (self.here(), self.peek());
        let kind = match word {
            Kind::If => {
                let kind = StatementKind::If(self.nested(Self::arms)?);
                body.push(Statement { span: start, kind });
                return Some(());
            }
            Kind::Action => return self.action(body),
            Kind::NextHeader | Kind::Length | Kind::Bypass => {
                self.bump();
                self.expect(Kind::Assign)?;
                match word {
                    Kind::NextHeader => StatementKind::NextHeader(self.ident()?),
                    Kind::Length => StatementKind::Length(self.expr()?),
                    _ => StatementKind::Bypass(self.constant()?),
                }
            }
            _ if INSTRUCTIONS.contains(&word) => self.instruction()?,
            _ => {
                let words = INSTRUCTIONS.iter().chain(&ARM_ENDS).chain(&OTHERS).map(|k| k.text());
                let help = match nearest(self.word(), words) {
                    Some(word) => Some(format!("did you mean `{word}`?")),
                    None if self.nth(1) == Kind::Assign => {
                        Some("registers are written with `set r, 1;` or `mov r, x;`".to_owned())
                    }
                    None => None,
                };
                return self.expected_with("a statement", help);
            }
        };
        body.push(Statement { span: self.since(start), kind });
        self.semicolon()
    }

    /// `action = { … }` only groups instructions, so they join the statements around it.
    fn action(&mut self, body: &mut Vec<Statement>) -> Option<()> {
        self.bump();
        self.expect(Kind::Assign);
        self.expect(Kind::OpenBrace)?;
        while !self.at_block_end() && !ARM_ENDS.contains(&self.peek()) {
            let start = self.at;
            if OTHERS.contains(&self.peek()) {
                let help = "an `action` holds only these; put other statements beside it";
                self.expected_with::<()>("`set`, `mov`, `lg` or `eq`", Some(help.to_owned()));
            }
            if self.peek() == Kind::Action || self.statement(body).is_none() {
                self.skip_from(start, |p| p.after_semicolon() || p.at_statement());
            }
        }
        self.expect(Kind::CloseBrace)
    }

    fn arms(&mut self) -> Option<Vec<Arm>> {
        let mut arms: Vec<Arm> = Vec::new();
        let mut else_if = false;
        loop {
            let word = self.peek();
            if arms.last().is_some_and(|last| last.condition.is_none()) {
                self.expected_with::<()>("`endif`", Some("`else` is the last branch".to_owned()));
            }
            let start = self.bump();
            else_if |= word == Kind::Else && self.peek() == Kind::If;
            let condition = (word != Kind::Else).then(|| self.condition());
            let mut arm = Arm { span: self.since(start), condition, body: Vec::new() };
            self.statements(&mut arm.body);
            arms.push(arm);
            if !matches!(self.peek(), Kind::Elseif | Kind::Else) {
                break;
            }
        }
        if !self.eat(Kind::Endif) {
            let help = "`else if` opens a second `if`; `elseif` goes on with the first";
            self.expected_with::<()>("`endif`", else_if.then(|| help.to_owned()));
        }
        Some(arms)
    }

    fn condition(&mut self) -> Expr {
        let span = self.here();
        let condition = self.expect(Kind::Open).and_then(|()| self.expr());
        condition.filter(|_| self.expect(Kind::Close).is_some()).unwrap_or_else(|| {
            self.skip_from(usize::MAX, Self::at_statement);
            Expr { span, kind: ExprKind::Broken }
        })
    }

    fn instruction(&mut self) -> Option<StatementKind> {
        let word = self.peek();
        self.bump();
        let target = self.target()?;
        let mut more = Vec::new();
        while word == Kind::Mov && self.eat(Kind::Join) {
            more.push(self.target()?);
        }
        self.expect(Kind::Comma)?;
        let value = self.expr()?;
        Some(match word {
            Kind::Set => StatementKind::Set(Box::new(target), value),
            Kind::Mov => StatementKind::Mov([target].into_iter().chain(more).collect(), value),
            _ => {
                self.expect(Kind::Comma)?;
                let relation = if word == Kind::Lg { Relation::Greater } else { Relation::Equal };
                StatementKind::Compare(relation, Box::new(target), Box::new([value, self.expr()?]))
            }
        })
    }

    fn target(&mut self) -> Option<Target> {
        let mut target = Target { register: self.ident()?, slices: Vec::new() };
        while self.peek() == Kind::OpenBracket {
            target.slices.push(self.bit_range()?);
        }
        Some(target)
    }
}
