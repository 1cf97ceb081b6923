//! The grammar of statements.

use p3_tables::model::Relation;

use super::ast::{Arm, Case, Expr, ExprKind, Label, Statement, StatementKind, Target};
use super::lexer::Kind;
use super::parser::Parser;
use crate::Code;
use crate::finding::nearest;

const INSTRUCTIONS: [Kind; 4] = [Kind::Set, Kind::Mov, Kind::Lg, Kind::Eq];
const ARM_ENDS: [Kind; 3] = [Kind::Elseif, Kind::Else, Kind::Endif];
const OTHERS: [Kind; 5] = [Kind::If, Kind::NextHeader, Kind::Length, Kind::Bypass, Kind::Action];
/// The words that are special only at the start of a statement.
const CONTEXTUAL: [&str; 5] = ["match", "case", "endmatch", "reject", "end"];

impl Parser<'_> {
    /// Statements up to and with a `}`.
    pub(super) fn block_body(&mut self) -> Vec<Statement> {
        let mut body = Vec::new();
        self.statements(&mut body);
        while self.at_branch_end() {
            let opener = if self.peek() == Kind::Name { "match" } else { "if" };
            self.report(Code::Syntax, format!("this `{}` has no `{opener}`", self.word()), None);
            self.skip_from(self.at, Self::at_statement);
            self.statements(&mut body);
        }
        self.expect(Kind::CloseBrace);
        body
    }

    /// Whether a branch of an `if` or of a `match` ends here.
    fn at_branch_end(&self) -> bool {
        ARM_ENDS.contains(&self.peek()) || self.is_word(0, "case") || self.is_word(0, "endmatch")
    }

    /// Whether a statement starts here, or the statements end.
    fn at_statement(&self) -> bool {
        match self.peek() {
            Kind::Length => self.nth(1) == Kind::Assign,
            kind => {
                INSTRUCTIONS.contains(&kind)
                    || OTHERS.contains(&kind)
                    || self.at_branch_end()
                    || self.is_word(0, "match") && self.nth(1) == Kind::Open
                    || self.at_block_end()
            }
        }
    }

    fn statements(&mut self, body: &mut Vec<Statement>) {
        loop {
            let kind = self.peek();
            let known = INSTRUCTIONS.contains(&kind) || OTHERS.contains(&kind);
            if !known && (self.at_branch_end() || self.at_block_end()) {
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
            Kind::Name if self.is_word(0, "match") => {
                body.push(Statement { span: start, kind: self.nested(Self::cases)? });
                return Some(());
            }
            Kind::Name if self.is_word(0, "reject") => {
                self.bump();
                if self.peek() == Kind::Semicolon {
                    let help = "packets are counted by it: `reject bad_version;`".to_owned();
                    return self.expected_with("a name for the reason", Some(help));
                }
                StatementKind::Reject(self.ident()?)
            }
            Kind::Name if self.is_word(0, "end") && self.nth(1) == Kind::Assign => {
                self.bump();
                self.bump();
                StatementKind::End(self.expr()?)
            }
            Kind::Name if self.at_call() => {
                StatementKind::Call(self.ident()?, self.bracketed(Self::expr)?)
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
                let help = match self.misspelt_word() {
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

    /// The statement's first word that the next token may be a slip for.
    fn misspelt_word(&self) -> Option<&'static str> {
        let words = INSTRUCTIONS.iter().chain(&ARM_ENDS).chain(&OTHERS).map(|kind| kind.text());
        nearest(self.word(), words.chain(CONTEXTUAL))
    }

    /// Whether a call starts here. `elsif (x == 1)` with no `;` behind it is a slip, not a call.
    fn at_call(&self) -> bool {
        let ends_statement = || {
            let is_stop = |kind: &Kind| {
                matches!(kind, Kind::Semicolon | Kind::Assign | Kind::End)
                    || INSTRUCTIONS.contains(kind)
                    || ARM_ENDS.contains(kind)
            };
            (1..).map(|ahead| self.nth(ahead)).find(is_stop) == Some(Kind::Semicolon)
        };
        self.nth(1) == Kind::Open && (self.misspelt_word().is_none() || ends_statement())
    }

    /// A `match`, from its first word to its last.
    fn cases(&mut self) -> Option<StatementKind> {
        self.bump_as(Kind::Match);
        let (subject, mut cases) = (self.condition(), Vec::<Case>::new());
        if !self.is_word(0, "case") {
            self.expected::<()>("`case`");
            self.statements(&mut Vec::new());
        }
        while self.is_word(0, "case") || self.peek() == Kind::Else {
            if cases.last().is_some_and(|last| last.labels.is_empty()) {
                self.expected_with::<()>(
                    "`endmatch`",
                    Some("`else` is the last branch".to_owned()),
                );
            }
            let start = self.here();
            let labels = if self.eat(Kind::Else) { Vec::new() } else { self.labels() };
            let mut case = Case { span: self.since(start), labels, body: Vec::new() };
            self.statements(&mut case.body);
            cases.push(case);
        }
        if self.is_word(0, "endmatch") {
            self.bump_as(Kind::Endmatch);
        } else {
            self.expected::<()>("`endmatch`");
        }
        Some(StatementKind::Match(subject, cases))
    }

    /// `case 1, 4..7:`
    fn labels(&mut self) -> Vec<Label> {
        let span = self.bump_as(Kind::Case);
        let labels = self.separated(|parser| {
            let first = parser.expr()?;
            let last = if parser.eat(Kind::Through) { Some(parser.expr()?) } else { None };
            Some(Label { first, last })
        });
        labels.and_then(|labels| self.expect(Kind::Colon).map(|()| labels)).unwrap_or_else(|| {
            self.skip_from(usize::MAX, Self::at_statement);
            vec![Label { first: Expr { span, kind: ExprKind::Broken }, last: None }]
        })
    }

    /// `action = { … }` only groups instructions, so they join the statements around it.
    fn action(&mut self, body: &mut Vec<Statement>) -> Option<()> {
        self.bump();
        self.expect(Kind::Assign);
        self.expect(Kind::OpenBrace)?;
        while !self.at_block_end() && !self.at_branch_end() {
            let start = self.at;
            if OTHERS.contains(&self.peek()) || CONTEXTUAL.contains(&self.word()) {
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
