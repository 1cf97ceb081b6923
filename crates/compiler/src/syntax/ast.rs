//! The syntax tree. It holds no position in the file, only [`Span`]s of tokens.

use std::collections::BTreeSet;

use num_bigint::BigInt;
use p3_tables::model::Relation;
use p3_tables::{Bits, Digest, Format};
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
    /// `pset`.
    Protocols(Vec<Ident>),
    /// `lset`.
    Pipeline(Vec<Listing>),
    Import(Import),
    Const(Ident, Expr),
    /// `link 12, 101 = raw_ip;`
    Link(Vec<Expr>, Ident),
    Register(Register),
    Definition(Definition),
    Protocol(Protocol),
    Layer(Box<Layer>),
}

impl Item {
    pub fn parameter(&self) -> Option<Kind> {
        match self {
            Self::Size(kind, _) => Some(*kind),
            Self::Protocols(_) => Some(Kind::Pset),
            Self::Pipeline(_) => Some(Kind::Lset),
            _ => None,
        }
    }
}

/// One item of `lset`: `name`, `name = body`, and either with `* copies`.
#[derive(Debug)]
pub(crate) struct Listing {
    pub name: Ident,
    pub body: Option<Ident>,
    pub copies: Option<Expr>,
}

#[derive(Debug)]
pub(crate) struct Import {
    pub path: String,
    pub span: Span,
    /// Whether it is `import library "…"`, which reads the library that is built in.
    pub is_built_in: bool,
}

#[derive(Debug)]
pub(crate) struct Register {
    pub name: Ident,
    pub extent: Extent,
    pub secret: bool,
}

/// Which bits a register has.
#[derive(Debug)]
pub(crate) enum Extent {
    /// `= IRF[11:0]`
    Range(BitRange),
    /// `: 12`
    Width(Expr),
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
    /// Those of the fixed size.
    pub fields: Vec<Field>,
    /// Those in `options : { … }`, which lie behind the fixed size.
    pub options: Vec<Field>,
    pub statements: Vec<Statement>,
    /// What the statements name, besides fields.
    pub uses: Uses,
}

impl Protocol {
    pub fn all_fields(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().chain(&self.options)
    }
}

#[derive(Debug)]
pub(crate) struct Field {
    pub name: Ident,
    pub width: Expr,
    pub format: Option<(Format, Span)>,
    pub secret: bool,
}

/// `define name(parameters) { statements }`
#[derive(Debug)]
pub(crate) struct Definition {
    pub name: Ident,
    pub parameters: Vec<Ident>,
    pub statements: Vec<Statement>,
    /// What the statements name, parameters included.
    pub uses: Uses,
}

impl Definition {
    /// The place of the parameter with this name.
    pub fn parameter(&self, name: &Name) -> Option<usize> {
        self.parameters.iter().position(|parameter| parameter.name == *name)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Layer {
    pub name: Ident,
    pub registers: [Vec<Register>; 3],
    pub instances: Vec<Instances>,
    pub cells: [Vec<Statement>; 3],
    /// The constants that its registers' ranges and widths name.
    pub constants: BTreeSet<Name>,
    /// What each cell's statements name.
    pub uses: [Uses; 3],
}

impl Layer {
    /// Whether the first instance on the `line`-th line of instances is a head.
    pub fn is_head(&self, line: usize, entry: bool) -> bool {
        match self.instances[line].start {
            Start::Head => true,
            Start::After(_) => false,
            Start::Unsaid => line == 0 || !entry,
        }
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
    pub start: Start,
}

/// Where a line of instances says that it starts.
#[derive(Debug)]
pub(crate) enum Start {
    /// `head` stands before it.
    Head,
    /// It ends in `after` and this name.
    After(Ident),
    Unsaid,
}

#[derive(Debug)]
pub(crate) struct Statement {
    /// All of it; of an `if`, its first word.
    pub span: Span,
    pub kind: StatementKind,
}

#[derive(Debug)]
pub(crate) enum StatementKind {
    If(Vec<Arm>),
    Match(Expr, Vec<Case>),
    /// The statements of a definition, with these arguments.
    Call(Ident, Vec<Expr>),
    NextHeader(Ident),
    Reject(Ident),
    Length(Expr),
    End(Expr),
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

/// A `case` of a `match`, or with no labels its `else`.
#[derive(Debug)]
pub(crate) struct Case {
    pub span: Span,
    pub labels: Vec<Label>,
    pub body: Vec<Statement>,
}

/// `first`, or `first..last` with both ends included.
#[derive(Debug)]
pub(crate) struct Label {
    pub first: Expr,
    pub last: Option<Expr>,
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
