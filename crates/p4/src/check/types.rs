//! Types, and how each is laid out in slots.

use std::fmt;
use std::rc::Rc;

use p3_compiler::Code;
use p3_tables::{Bits, Format};

use super::{Checker, Meaning, Value};
use crate::limits;
use crate::machine::{ERROR_WIDTH, Operand};
use crate::source::{Checked, Fault, Name, Spot};
use crate::syntax::ast::{self, Declaration, Expression, Ident, RecordKind, TypeKind};

/// The width of a stack's index, and of a size in bits.
pub(super) const COUNT: Bits = Bits(32);

#[derive(Clone)]
pub(super) enum Type {
    Bits {
        width: Bits,
        is_signed: bool,
    },
    Bool,
    /// A number of any size, which is known when the program is compiled.
    Int,
    Text,
    Error,
    Varbit(Bits),
    Enum(Rc<Enum>),
    /// Also a tuple, whose fields are `0`, `1` and so on.
    Record(Rc<Record>),
    Stack(Rc<Type>, usize),
    /// One that is not declared. It has no slots, and this is the error for using it.
    Unknown(Rc<Fault>),
}

pub(super) struct Enum {
    pub name: Name,
    /// The type of its values, if it has one.
    pub base: Option<Type>,
    pub members: Vec<(Name, Operand)>,
}

pub(super) struct Record {
    pub kind: RecordKind,
    pub name: Name,
    pub fields: Vec<Field>,
    slots: usize,
    is_flexible: bool,
}

pub(super) struct Field {
    pub name: Name,
    pub of: Type,
    /// Its first slot, from the record's.
    pub offset: usize,
    annotations: ast::Annotations,
}

/// One slot of a type.
pub(super) struct Leaf {
    /// What follows the variable's name, such as `.tags[1].id`.
    pub path: String,
    pub of: Type,
    pub role: Role,
    /// For a field of a header, the place of the header's own slot.
    pub header: Option<usize>,
    pub format: Option<Format>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Validity,
    NextIndex,
    Data,
}

impl Type {
    pub const fn unsigned(width: Bits) -> Self {
        Self::Bits { width, is_signed: false }
    }

    /// Itself, or for an enum that has a type of values, that.
    pub fn plain(&self) -> &Self {
        match self {
            Self::Enum(own) => own.base.as_ref().unwrap_or(self),
            _ => self,
        }
    }

    /// The width of its one slot; `None` if it is not a single value.
    pub fn width(&self) -> Option<Bits> {
        match self.plain() {
            Self::Bits { width, .. } | Self::Varbit(width) => Some(*width),
            Self::Bool => Some(Bits(1)),
            Self::Error => Some(ERROR_WIDTH),
            Self::Enum(own) => Some(index_width(own.members.len())),
            Self::Int | Self::Text | Self::Record(_) | Self::Stack(..) | Self::Unknown(_) => None,
        }
    }

    pub fn is_signed(&self) -> bool {
        matches!(self.plain(), Self::Bits { is_signed: true, .. })
    }

    pub fn as_record(&self, kind: RecordKind) -> Option<&Rc<Record>> {
        if let Self::Record(record) = self
            && record.kind == kind
        {
            Some(record)
        } else {
            None
        }
    }

    pub fn slots(&self) -> usize {
        match self {
            Self::Record(record) => record.slots,
            Self::Stack(element, size) => 1 + size * element.slots(),
            _ => self.width().is_some().into(),
        }
    }

    /// Itself, unless it is not declared.
    pub fn known(self) -> Checked<Self> {
        if let Self::Unknown(fault) = &self { Err(Box::new(Fault::clone(fault))) } else { Ok(self) }
    }

    /// Whether a value of one is a value of the other.
    pub fn is_like(&self, other: &Self) -> bool {
        match (self.plain(), other.plain()) {
            (Self::Record(ours), Self::Record(theirs)) => {
                let alike =
                    || ours.fields.iter().zip(&theirs.fields).all(|(a, b)| a.of.is_like(&b.of));
                Rc::ptr_eq(ours, theirs)
                    || (ours.kind, ours.slots) == (theirs.kind, theirs.slots) && alike()
            }
            (Self::Stack(ours, size), Self::Stack(theirs, its)) => {
                size == its && ours.is_like(theirs)
            }
            (Self::Enum(ours), Self::Enum(theirs)) => ours.name == theirs.name,
            (ours, theirs) => {
                std::mem::discriminant(ours) == std::mem::discriminant(theirs)
                    && (ours.width(), ours.is_signed()) == (theirs.width(), theirs.is_signed())
            }
        }
    }

    /// Fails unless it is known where in a packet each of its bits lies.
    pub fn check_layout(&self, spot: Spot) -> Checked<()> {
        match self.plain() {
            Self::Bits { .. } | Self::Bool | Self::Varbit(_) => Ok(()),
            Self::Stack(element, _) => element.check_layout(spot),
            Self::Record(record) if record.is_flexible => spot.fail(
                Code::NoTable,
                format!("`{self}` is `@flexible`, so only its target knows its layout"),
            ),
            Self::Record(record) if record.kind != RecordKind::Union => {
                record.fields.iter().try_for_each(|field| field.of.check_layout(spot))
            }
            _ => self
                .clone()
                .known()
                .and(spot.fail(Code::Type, format!("`{self}` has no layout in a packet"))),
        }
    }

    pub fn leaves(&self) -> Vec<Leaf> {
        let mut leaves = Vec::new();
        self.add_leaves(String::new(), None, None, &mut leaves);
        leaves
    }

    fn add_leaves(
        &self,
        path: String,
        mut header: Option<usize>,
        format: Option<Format>,
        leaves: &mut Vec<Leaf>,
    ) {
        let leaf = |of, role| Leaf { path: path.clone(), of, role, header, format };
        match self {
            _ if self.slots() == 0 => {}
            Self::Record(record) => {
                if record.kind == RecordKind::Header {
                    leaves.push(leaf(Self::Bool, Role::Validity));
                    header = Some(leaves.len() - 1);
                }
                for Field { name, of, annotations, .. } in &record.fields {
                    of.add_leaves(format!("{path}.{name}"), header, annotations.format, leaves);
                }
            }
            Self::Stack(element, size) => {
                leaves.push(leaf(Self::unsigned(COUNT), Role::NextIndex));
                (0..*size).for_each(|index| {
                    element.add_leaves(format!("{path}[{index}]"), header, format, leaves)
                });
            }
            _ => leaves.push(leaf(self.clone(), Role::Data)),
        }
    }

    pub fn tuple(members: impl IntoIterator<Item = Self>) -> Self {
        let named = members
            .into_iter()
            .enumerate()
            .map(|(place, of)| (place.to_string().into(), of, Default::default()));
        Self::record(RecordKind::Struct, "tuple".into(), named.collect(), false)
    }

    fn record(
        kind: RecordKind,
        name: Name,
        members: Vec<(Name, Self, ast::Annotations)>,
        is_flexible: bool,
    ) -> Self {
        let (mut slots, mut fields) = (usize::from(kind == RecordKind::Header), Vec::new());
        for (name, of, annotations) in members {
            let offset = slots;
            slots += of.slots();
            fields.push(Field { name, of, offset, annotations });
        }
        let is_flexible = is_flexible || fields.iter().any(|field| field.annotations.is_flexible);
        Self::Record(Record { kind, name, fields, slots, is_flexible }.into())
    }
}

/// The bits that it takes to number `count` things.
fn index_width(count: usize) -> Bits {
    Bits(count.next_power_of_two().ilog2().max(1))
}

impl Record {
    pub fn field(&self, Ident { name, spot }: &Ident) -> Checked<&Field> {
        self.fields.iter().find(|field| field.name == name).ok_or_else(|| {
            let missing =
                spot.fault(Code::UnknownField, format!("`{}` has no field `{name}`", self.name));
            missing.suggest(name, self.fields.iter().map(|field| &field.name))
        })
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bits { width, is_signed } => {
                write!(f, "{}<{width}>", if *is_signed { "int" } else { "bit" })
            }
            Self::Bool => f.write_str("bool"),
            Self::Int => f.write_str("int"),
            Self::Text => f.write_str("string"),
            Self::Error => f.write_str("error"),
            Self::Varbit(width) => write!(f, "varbit<{width}>"),
            Self::Enum(own) => f.write_str(&own.name),
            Self::Record(own) => f.write_str(&own.name),
            Self::Stack(element, size) => write!(f, "{element}[{size}]"),
            Self::Unknown(_) => f.write_str("_"),
        }
    }
}

impl<'a> Checker<'a> {
    /// The type of values that `written` names. Any other is [unknown](Type::Unknown), with no error yet.
    pub(super) fn resolve(&mut self, written: &'a ast::Type) -> Checked<Type> {
        Ok(match self.type_meaning(written)? {
            Meaning::Type(of) => of,
            _ => {
                Type::Unknown(written.spot.fault(Code::Type, "this is not a type of values").into())
            }
        })
    }

    pub(super) fn resolve_all(&mut self, written: &'a [ast::Type]) -> Checked<Vec<Type>> {
        written.iter().map(|one| self.resolve(one)).collect()
    }

    /// What `written` names, which may also be an extern or a parser.
    pub(super) fn type_meaning(&mut self, written: &'a ast::Type) -> Checked<Meaning<'a>> {
        let spot = written.spot;
        let of = match &written.kind {
            TypeKind::Bits { is_signed, width: None } => {
                Type::Bits { width: Bits(1), is_signed: *is_signed }
            }
            TypeKind::Bits { is_signed, width: Some(width) } => {
                Type::Bits { width: self.bit_count(width)?, is_signed: *is_signed }
            }
            TypeKind::Varbit(width) => Type::Varbit(self.bit_count(width)?),
            TypeKind::Stack(element, size) => {
                let size = self.natural(size, limits::SLOTS, "elements")?;
                match self.resolve(element)? {
                    unknown @ Type::Unknown(_) => unknown,
                    element => Type::Stack(element.into(), size),
                }
            }
            TypeKind::Named(name, arguments) => match name.as_str() {
                "bool" => Type::Bool,
                "int" => Type::Int,
                "string" => Type::Text,
                "error" => Type::Error,
                "packet_in" => return Ok(Meaning::Packet),
                "tuple" => Type::tuple(self.resolve_all(arguments)?),
                _ => return self.named_type(name, arguments, spot),
            },
        };
        spot.at_most(of.slots(), limits::SLOTS, "fields").map(|()| Meaning::Type(of))
    }

    fn named_type(
        &mut self,
        name: &Name,
        arguments: &'a [ast::Type],
        spot: Spot,
    ) -> Checked<Meaning<'a>> {
        let local = self
            .frame
            .scope
            .iter()
            .rfind(|(own, it)| own == name && matches!(it, Meaning::Type(_)));
        if let Some((_, parameter)) = local {
            return Ok(parameter.clone());
        }
        let of = match self.declaration(name) {
            None => Type::Unknown(self.unknown("type", name, spot).into()),
            Some(Declaration::Record(record)) if !arguments.is_empty() => {
                let arguments = self.resolve_all(arguments)?;
                self.within(Vec::new(), spot, |own| own.record(name, record, &arguments))?
            }
            Some(_) => {
                let declared = self.global(name, spot)?;
                return self.specialised(declared, arguments);
            }
        };
        Ok(Meaning::Type(of))
    }

    /// An extern or a parser with the arguments of its type.
    pub(super) fn specialised(
        &mut self,
        generic: Meaning<'a>,
        arguments: &'a [ast::Type],
    ) -> Checked<Meaning<'a>> {
        let types = self.resolve_all(arguments)?;
        Ok(match generic {
            other if types.is_empty() => other,
            Meaning::Extern(name, declared, _) => Meaning::Extern(name, declared, types),
            Meaning::Parser(parser, _) => {
                Meaning::Parser(parser, bound(&parser.signature.type_parameters, &types).into())
            }
            other => other,
        })
    }

    fn bit_count(&mut self, width: &'a Expression) -> Checked<Bits> {
        self.natural(width, p3_compiler::limits::VALUE.get(), "bits")
            .map(|width| Bits(width as u32))
    }

    pub(super) fn record(
        &mut self,
        name: &Name,
        record: &'a ast::Record,
        arguments: &[Type],
    ) -> Checked<Type> {
        self.frame.scope.extend(bound(&record.type_parameters, arguments));
        let (mut fields, mut names, mut slots) = (Vec::new(), rustc_hash::FxHashSet::default(), 0);
        for (Ident { name, spot }, of, annotations) in &record.fields {
            if !names.insert(name) {
                return spot.fail(Code::Duplicate, format!("there are two fields named `{name}`"));
            }
            let of = self.resolve(of)?;
            slots += of.slots();
            spot.at_most(slots, limits::SLOTS, "fields")?;
            fields.push((name.clone(), of, *annotations));
        }
        Ok(Type::record(record.kind, name.clone(), fields, record.annotations.is_flexible))
    }

    pub(super) fn enumeration(
        &mut self,
        name: &Name,
        base: Option<&'a ast::Type>,
        written: &'a [(Ident, Option<Expression>)],
    ) -> Checked<Type> {
        let mut members = Vec::new();
        for (place, (member, value)) in written.iter().enumerate() {
            let mut operand = Operand::number(place, index_width(written.len()));
            if let Some((base, written)) = base.zip(value.as_ref()) {
                let value: Value = self.constant(base, written)?;
                operand = value.number(written.spot)?.1;
                // A later member may be defined by this one.
                self.bind(&member.name, Meaning::Value(value));
            }
            members.push((member.name.clone(), operand));
        }
        let base = base
            .map(|base| Ok::<_, Box<Fault>>(self.resolve(base)?.known()?.plain().clone()))
            .transpose()?;
        Ok(Type::Enum(Enum { name: name.clone(), base, members }.into()))
    }
}

/// A scope in which each of `parameters` stands for the type at its place. One given as `_` is left out.
pub(super) fn bound<'a>(parameters: &[Name], types: &[Type]) -> super::Scope<'a> {
    let pairs = parameters.iter().zip(types).filter(|(_, of)| !matches!(of, Type::Unknown(_)));
    pairs.map(|(name, of)| (name.clone(), Meaning::Type(of.clone()))).collect()
}
