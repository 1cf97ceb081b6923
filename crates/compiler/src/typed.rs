//! The typed tree of one layer: every name resolved, every width checked, constants worked out.
//!
//! The reference interpreter, lowering and the proofs all start from here, and share nothing else.

use num_bigint::BigInt;
use p3_tables::model::{Bypass, HeadIndex, Register, Relation, Target};
use p3_tables::{Bits, Bytes, Format};
use serde::{Deserialize, Serialize};

use crate::finding::Site;
use crate::syntax::ast::Name;

#[derive(Debug, Serialize, Deserialize)]
pub struct Layer {
    pub register_file: Bytes,
    pub instances: Vec<Instance>,
    pub heads: Vec<Head>,
    /// A, B0 and B1.
    pub cells: [Cell; 3],
}

impl Layer {
    pub fn instance(&self, id: InstanceId) -> &Instance {
        &self.instances[id.0 as usize]
    }

    /// A head's own instance.
    pub fn head(&self, head: HeadIndex) -> &Instance {
        self.instance(self.heads[head.get()].instance)
    }
}

/// A place in [`Layer::instances`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstanceId(pub u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Instance {
    pub name: Name,
    pub protocol: Name,
    /// It is present when this head is.
    pub head: HeadIndex,
    /// From the layer's first byte.
    pub offset: Bytes,
    /// The protocol's fixed size.
    pub size: Bytes,
    /// Its length. A head's starts as its size, and its protocol's statements may then set it.
    pub length: Bytes,
    /// Whether its protocol names fields behind the fixed size.
    pub has_options: bool,
    /// The fields that say how they are shown.
    pub formats: Vec<(Target, Format)>,
}

impl Instance {
    /// A head of fixed size that is named as its protocol is, with no fields of its own.
    pub fn of_head(name: &str, head: HeadIndex, size: Bytes) -> Self {
        let (name, protocol, offset) = (name.into(), name.into(), Bytes(0));
        Self {
            name,
            protocol,
            head,
            offset,
            size,
            length: size,
            has_options: false,
            formats: Vec::new(),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Head {
    pub instance: InstanceId,
    /// Its protocol's, which run first in cell A.
    pub statements: Vec<Statement>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Cell {
    pub registers: Vec<Register>,
    pub statements: Vec<Statement>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Statement {
    pub site: Site,
    pub action: Action,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Action {
    If(Vec<Arm>),
    NextHeader(Name),
    HeadLength(Value),
    LayerLength(Value),
    /// Where the datagram ends, from the layer's first byte.
    End(Value),
    /// Stops the parse for this reason. No later statement runs.
    Reject(Name),
    Bypass(Bypass),
    /// `set` or `mov`. The first target takes the top bits, and is written first.
    Write(Vec<Target>, Value),
    /// `lg` or `eq`.
    Compare(Relation, Target, Box<[Value; 2]>),
}

/// An `else` is an arm whose condition is true.
#[derive(Debug, Serialize, Deserialize)]
pub struct Arm {
    pub site: Site,
    pub condition: Condition,
    pub body: Vec<Statement>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Condition {
    Constant(bool),
    Present(InstanceId),
    Compare(Box<Comparison>),
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// False if it names an absent instance, whatever its operator.
#[derive(Debug, Serialize, Deserialize)]
pub struct Comparison {
    pub site: Site,
    pub left: Value,
    pub operator: Comparator,
    pub right: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparator {
    Equal,
    Unequal,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// A whole number, computed exactly: an atom, then each step in turn. Widths were checked, so
/// `int`, `bits` and `hexes` leave no trace.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Value {
    pub atom: Atom,
    pub steps: Vec<Step>,
}

impl Value {
    /// Whether any atom in it is one that `wanted` picks.
    pub fn has(&self, wanted: &dyn Fn(&Atom) -> bool) -> bool {
        wanted(&self.atom)
            || self.steps.iter().any(|step| match step {
                Step::Join(inner, _) | Step::Arithmetic(_, inner) => inner.has(wanted),
                _ => false,
            })
    }
}

impl From<Atom> for Value {
    fn from(atom: Atom) -> Self {
        Self { atom, steps: Vec::new() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Atom {
    Constant(BigInt),
    /// The offset counts from the instance's first bit on the wire.
    Field {
        instance: InstanceId,
        offset: Bits,
        width: Bits,
    },
    /// Bits of the cell's own register file.
    Own(Target),
    /// Bits of the previous layer's three register files.
    Previous(Target),
    Length(InstanceId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    Slice {
        low: Bits,
        width: Bits,
    },
    /// Puts a value of the given width below.
    Join(Value, Bits),
    And(BigInt),
    Or(BigInt),
    /// Bits shifted past `keep` are lost.
    ShiftLeft {
        by: Bits,
        keep: Option<Bits>,
    },
    ShiftRight(Bits),
    Arithmetic(Arithmetic, Value),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    /// Rounds down.
    Divide,
    /// What `Divide` leaves.
    Remainder,
}
