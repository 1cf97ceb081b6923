//! The syntax tree. It holds no position in the file, only [`Span`]s of tokens.

use num_bigint::BigInt;
use p3_tables::model::Relation;
use p3_tables::{Bits, Digest};
use serde::{Deserialize, Serialize};

use super::lexer::Kind;
use super::uses::Uses;

pub(crate) type Name = compact_str::CompactString;

/// Tokens `first..=last`, counted from the first of their declaration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Span {
    pub first: u32,
    pub last: u32,
}

impl Span {
    pub fn to(self, end: Self) -> Self {
        Self { first: self.first, last: end.last }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ident {
    pub name: Name,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) struct Declaration {
    pub item: Item,
    /// Its first token's place in the chunk.
    pub first_token: usize,
    /// The hash of its tokens.
    pub digest: Digest,
    /// Whether it has a syntax error, so that parts of it are missing.
    pub broken: bool,
}

#[derive(Debug)]
pub(crate) enum Item {
    /// `lreglen` or `creglen`.
    Size(Kind, Expr),
    /// `pset` or `lset`.
    Set(Kind, Vec<Ident>),
    Import(String, Span),
    Const(Ident, Expr),
    Register(Register),
    Protocol(Protocol),
    Layer(Box<Layer>),
}

impl Item {
    pub fn parameter(&self) -> Option<Kind> {
        match self {
            Self::Size(kind, _) | Self::Set(kind, _) => Some(*kind),
            _ => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Register {
    pub name: Ident,
    pub bits: BitRange,
    pub secret: bool,
}

/// `[high]` or `[high:low]`.
#[derive(Debug)]
pub(crate) struct BitRange {
    pub high: Expr,
    pub low: Option<Expr>,
    pub span: Span,
}

#[derive(Debug, Default)]
pub(crate) struct Protocol {
    pub name: Ident,
    pub fields: Vec<(Ident, Expr)>,
    /// The fields that are marked `secret`.
    pub secrets: Vec<Ident>,
    pub statements: Vec<Statement>,
    /// What the statements name, besides fields.
    pub uses: Uses,
}

#[derive(Debug, Default)]
pub(crate) struct Layer {
    pub name: Ident,
    pub registers: [Vec<Register>; 3],
    pub instances: Vec<Instances>,
    pub cells: [Vec<Statement>; 3],
    /// What the layer names and does not declare.
    pub uses: Uses,
}

impl Layer {
    /// Whether the first instance on the `line`-th line of instances is a head.
    pub fn is_head(&self, line: usize, entry: bool) -> bool {
        self.instances[line].after.is_none() && (line == 0 || !entry)
    }

    /// Whether `name` is one of `cell`'s registers or of the layer's instances.
    pub fn declares(&self, cell: usize, name: &Name) -> bool {
        self.registers[cell].iter().any(|register| register.name.name == *name)
            || self.instances.iter().flat_map(|line| &line.names).any(|own| own.name == *name)
    }
}

/// `protocol a, b after c;`
#[derive(Debug)]
pub(crate) struct Instances {
    pub protocol: Ident,
    pub names: Vec<Ident>,
    pub after: Option<Ident>,
}

#[derive(Debug)]
pub(crate) struct Statement {
    /// All of it; of an `if`, its first word.
    pub span: Span,
    pub kind: StatementKind,
}

impl Statement {
    pub fn sets_length(&self) -> bool {
        match &self.kind {
            StatementKind::If(arms) => arms.iter().flat_map(|arm| &arm.body).any(Self::sets_length),
            kind => matches!(kind, StatementKind::Length(_)),
        }
    }
}

#[derive(Debug)]
pub(crate) enum StatementKind {
    If(Vec<Arm>),
    NextHeader(Ident),
    Length(Expr),
    Bypass(Expr),
    Set(Box<Target>, Expr),
    Mov(Vec<Target>, Expr),
    Compare(Relation, Box<Target>, Box<[Expr; 2]>),
}

/// An `if`, an `elseif`, or with no condition the `else`.
#[derive(Debug)]
pub(crate) struct Arm {
    pub span: Span,
    pub condition: Option<Expr>,
    pub body: Vec<Statement>,
}

#[derive(Debug)]
pub(crate) struct Target {
    pub register: Ident,
    pub slices: Vec<BitRange>,
}

#[derive(Debug)]
pub(crate) struct Expr {
    pub span: Span,
    pub kind: ExprKind,
}

#[derive(Debug)]
pub(crate) enum ExprKind {
    Integer(i32),
    BitString(BigInt, Bits),
    Name(Name),
    Length(Ident),
    Present(Ident),
    Field(Box<Expr>, Ident),
    Slice(Box<Expr>, Box<BitRange>),
    Prefix(Kind, Box<Expr>),
    /// Binary operators, applied from the left. A long chain is a long list and not a deep tree.
    Chain(Box<Expr>, Vec<(Kind, Expr)>),
    /// A syntax error, already reported.
    Broken,
}
