//! What is kept of a program: all that a parser can name.

use num_bigint::BigInt;
use p3_tables::{Bits, Format};
use rustc_hash::FxHashMap;

use crate::source::{Checked, Name, Spot};

#[derive(Clone, Debug)]
pub(crate) struct Ident {
    pub name: Name,
    pub spot: Spot,
}

#[derive(Debug, Default)]
pub(crate) struct Program {
    /// By name, in the order of the source. Functions may share a name. Of others the last counts, so
    /// that a program can bring its own copy of a standard include.
    pub declarations: FxHashMap<Name, Vec<Declaration>>,
    /// The members of `error`, each once.
    pub errors: Vec<Name>,
    /// The parsers that have states, in order.
    pub parsers: Vec<Name>,
}

#[derive(Debug)]
pub(crate) enum Declaration {
    Constant(Type, Expression),
    /// `typedef` or `type`.
    Alias(Type),
    Record(Record),
    Enum(Option<Type>, Vec<(Ident, Option<Expression>)>),
    Extern(Extern),
    /// A function, with no body if it is an extern. An error in a body counts only once it is called,
    /// as functions for controls may use what no parser can.
    Function(Signature, Option<Checked<Vec<Statement>>>),
    Parser(Parser),
    Instance(Type, Vec<Argument>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecordKind {
    Header,
    Struct,
    Union,
}

#[derive(Debug)]
pub(crate) struct Record {
    pub kind: RecordKind,
    pub type_parameters: Vec<Name>,
    pub fields: Vec<(Ident, Type, Annotations)>,
    pub annotations: Annotations,
}

/// The annotations that mean something here.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Annotations {
    /// `@flexible`: the target chooses the layout.
    pub is_flexible: bool,
    /// `@optional`: an argument may be left out.
    pub is_optional: bool,
    /// `@format(IPV4_ADDRESS)` and its like.
    pub format: Option<Format>,
}

#[derive(Debug)]
pub(crate) struct Extern {
    pub name: Name,
    pub type_parameters: Vec<Name>,
    pub methods: Vec<Signature>,
}

#[derive(Debug)]
pub(crate) struct Signature {
    pub name: Ident,
    /// `None` for `void`, and for a parser.
    pub returns: Option<Type>,
    pub type_parameters: Vec<Name>,
    pub parameters: Vec<Parameter>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// Also a parameter that names no direction.
    In,
    Out,
    InOut,
}

#[derive(Debug)]
pub(crate) struct Parameter {
    pub direction: Direction,
    pub of: Type,
    pub name: Ident,
    pub default: Option<Expression>,
    pub is_optional: bool,
}

#[derive(Debug)]
pub(crate) struct Parser {
    pub signature: Signature,
    /// Those of its constructor.
    pub settings: Vec<Parameter>,
    pub locals: Vec<Statement>,
    pub states: Vec<State>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub name: Ident,
    pub body: Vec<Statement>,
    pub transition: Transition,
}

#[derive(Debug)]
pub(crate) enum Transition {
    /// The spot is that of the whole statement. With no `transition`, a state goes to `reject`.
    To(Ident, Spot),
    Select {
        spot: Spot,
        keys: Vec<Expression>,
        cases: Vec<(Keyset, Ident)>,
    },
}

#[derive(Debug)]
pub(crate) struct Keyset {
    pub spot: Spot,
    pub kind: KeysetKind,
}

#[derive(Debug)]
pub(crate) enum KeysetKind {
    Any,
    Value(Expression),
    Masked(Expression, Expression),
    Range(Expression, Expression),
    Tuple(Vec<Keyset>),
}

/// What one `--value-set` gives.
#[derive(Debug)]
pub(crate) struct Members {
    pub set: Ident,
    pub members: Vec<Keyset>,
}

#[derive(Debug)]
pub(crate) enum Statement {
    Constant(Type, Ident, Expression),
    Variable(Type, Ident, Option<Expression>),
    Instance(Type, Vec<Argument>, Ident),
    ValueSet(Expression, Ident),
    /// With the operator of `+=` and its like.
    Assign(Expression, Option<&'static str>, Expression),
    Call(Expression),
    If(Expression, Vec<Statement>, Vec<Statement>),
    Block(Vec<Statement>),
    Return(Spot, Option<Expression>),
}

#[derive(Debug)]
pub(crate) struct Type {
    pub spot: Spot,
    pub kind: TypeKind,
}

#[derive(Debug)]
pub(crate) enum TypeKind {
    /// A plain `bit` has no width.
    Bits {
        is_signed: bool,
        width: Option<Box<Expression>>,
    },
    Varbit(Box<Expression>),
    /// Also `bool`, `int`, `error`, `string`, `tuple<…>` and `_`.
    Named(Name, Vec<Type>),
    Stack(Box<Type>, Box<Expression>),
}

#[derive(Debug)]
pub(crate) struct Argument {
    pub name: Option<Ident>,
    pub value: Expression,
}

#[derive(Debug)]
pub(crate) struct Expression {
    pub spot: Spot,
    pub kind: ExpressionKind,
}

#[derive(Debug)]
pub(crate) enum ExpressionKind {
    /// With its width and whether it is signed, if it has a width.
    Number(BigInt, Option<(Bits, bool)>),
    Quoted,
    /// Also `true`, `false`, `error` and `_`.
    Name(Name),
    /// `.name`
    Global(Name),
    /// `Name<…>`, before a call or a member.
    Specialised(Box<Expression>, Vec<Type>),
    Member(Box<Expression>, Ident),
    Index(Box<[Expression; 2]>),
    /// `value[high:low]`
    Slice(Box<[Expression; 3]>),
    /// `value[low +: width]`
    SliceFrom(Box<[Expression; 3]>),
    Call(Box<Expression>, Vec<Argument>),
    Cast(Type, Box<Expression>),
    Unary(&'static str, Box<Expression>),
    Binary(&'static str, Box<[Expression; 2]>),
    /// `condition ? then : otherwise`
    Choice(Box<[Expression; 3]>),
    /// `{1, 2}` or `{a = 1, b = 2}`, and whether it ends in `...`.
    List(Vec<Argument>, bool),
    /// `{#}`, or `...` alone.
    Blank,
}
