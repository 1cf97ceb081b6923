//! Reads what stands at the top of a program, and types.

use p3_tables::Format;

use super::Cursor;
use super::ast::{
    Annotations, Declaration, Direction, Extern, Ident, Parameter, Parser, Program, Record,
    RecordKind, Signature, Type, TypeKind,
};
use crate::limits;
use crate::preprocess::Kind;
use crate::source::{Checked, Name};

const FORMATS: [(&str, Format); 4] = [
    ("MAC_ADDRESS", Format::Mac),
    ("IPV4_ADDRESS", Format::Ipv4),
    ("IPV6_ADDRESS", Format::Ipv6),
    ("HEX_STRING", Format::Hex),
];

impl Cursor<'_> {
    /// Reads one declaration into `program`, or passes over it if no parser can name it.
    pub(super) fn declaration(&mut self, program: &mut Program) -> Checked<()> {
        let annotations = self.annotations()?;
        let declared = match self.peek(0) {
            ";" | "control" | "action" | "package" | "match_kind" => {
                return self.skip_declaration();
            }
            "error" if self.peek(1) == "{" => {
                self.at += 2;
                for Ident { name, spot } in self.list("}", Self::ident)? {
                    spot.at_most(program.errors.len() + 1, p3_tables::limits::REASONS, "errors")?;
                    program.errors.extend((!program.errors.contains(&name)).then_some(name));
                }
                return Ok(());
            }
            "const" => {
                let (of, name, value) = self.constant()?;
                (name, Declaration::Constant(of, value))
            }
            "typedef" | "type" => {
                self.at += 1;
                let of = self.aliased(program)?;
                let name = self.ident()?;
                self.expect(";")?;
                (name, Declaration::Alias(of))
            }
            "header" | "struct" | "header_union" | "enum" => self.type_declaration(annotations)?,
            "extern" => self.external()?,
            "parser" => match self.parser()? {
                Some(parser) => (parser.signature.name.clone(), Declaration::Parser(parser)),
                None => return Ok(()),
            },
            _ => self.instance_or_function()?,
        };
        self.declare(program, declared);
        Ok(())
    }

    fn declare(
        &mut self,
        program: &mut Program,
        (Ident { name, .. }, declaration): (Ident, Declaration),
    ) {
        match declaration {
            Declaration::Alias(_) | Declaration::Enum(..) => drop(self.types.insert(name.clone())),
            Declaration::Parser(_) => program.parsers.push(name.clone()),
            _ => {}
        }
        program.declarations.entry(name).or_default().push(declaration);
    }

    pub(super) fn annotations(&mut self) -> Checked<Annotations> {
        let mut found = Annotations::default();
        while self.eat("@") {
            let name = self.ident()?.name;
            found.is_flexible |= name == "flexible";
            found.is_optional |= name == "optional";
            if name == "format" {
                found.format = FORMATS.iter().find(|(own, _)| *own == self.peek(1)).map(|it| it.1);
            }
            if matches!(self.peek(0), "(" | "[") {
                self.skip_group()?;
            }
        }
        Ok(found)
    }

    /// What a `typedef` names, which may be declared on the spot.
    fn aliased(&mut self, program: &mut Program) -> Checked<Type> {
        if !matches!(self.peek(0), "header" | "struct" | "header_union" | "enum") {
            return self.type_name();
        }
        let declared = self.type_declaration(Annotations::default())?;
        let Ident { name, spot } = declared.0.clone();
        self.declare(program, declared);
        Ok(Type { spot, kind: TypeKind::Named(name, Vec::new()) })
    }

    fn type_declaration(&mut self, annotations: Annotations) -> Checked<(Ident, Declaration)> {
        let kind = match self.ident()?.name.as_str() {
            "header" => RecordKind::Header,
            "struct" => RecordKind::Struct,
            "header_union" => RecordKind::Union,
            _ => return self.enumeration(),
        };
        let (name, type_parameters, mut fields) =
            (self.ident()?, self.type_parameters()?, Vec::new());
        self.expect("{")?;
        while !self.eat("}") {
            let (annotations, of, name) = (self.annotations()?, self.type_name()?, self.ident()?);
            fields.push((name, self.stacks_of(of)?, annotations));
            self.expect(";")?;
        }
        Ok((name, Declaration::Record(Record { kind, type_parameters, fields, annotations })))
    }

    fn enumeration(&mut self) -> Checked<(Ident, Declaration)> {
        let base = (self.peek(1) != "{").then(|| self.type_name()).transpose()?;
        let name = self.ident()?;
        self.expect("{")?;
        let members = self.list("}", |own| {
            own.annotations()?;
            let name = own.ident()?;
            let value = base.is_some().then(|| own.expect("=").and_then(|()| own.expression()));
            Ok((name, value.transpose()?))
        })?;
        Ok((name, Declaration::Enum(base, members)))
    }

    fn external(&mut self) -> Checked<(Ident, Declaration)> {
        self.at += 1;
        let object = self.attempt(|own| {
            let start = (own.ident()?, own.type_parameters()?);
            own.expect("{").map(|()| start)
        });
        let Some((name, type_parameters)) = object else {
            let returns = self.type_name()?;
            let signature = self.signature(Some(returns))?;
            self.expect(";")?;
            return Ok((signature.name.clone(), Declaration::Function(signature, None)));
        };
        let mut methods = Vec::new();
        while !self.eat("}") {
            self.annotations()?;
            self.eat("abstract");
            let is_constructor = self.peek(0) == name.name && self.peek(1) == "(";
            let returns = (!is_constructor).then(|| self.type_name()).transpose()?;
            methods.push(self.signature(returns)?);
            self.expect(";")?;
        }
        Ok((
            name.clone(),
            Declaration::Extern(Extern { name: name.name, type_parameters, methods }),
        ))
    }

    /// `None` for the type of a parser, which has no states.
    fn parser(&mut self) -> Checked<Option<Parser>> {
        self.at += 1;
        let signature = self.signature(None)?;
        if self.eat(";") {
            return Ok(None);
        }
        let settings = if self.peek(0) == "(" { self.parameters()? } else { Vec::new() };
        let (mut locals, mut states) = (Vec::new(), Vec::new());
        self.expect("{")?;
        while !self.eat("}") {
            self.annotations()?;
            if self.eat("state") {
                states.push(self.state()?);
            } else if states.is_empty() {
                locals.push(self.statement()?);
            } else {
                return Err(self.expected("`state` or `}`"));
            }
        }
        Ok(Some(Parser { signature, settings, locals, states }))
    }

    fn instance_or_function(&mut self) -> Checked<(Ident, Declaration)> {
        if !matches!((self.kind(0), self.peek(0)), (Some(Kind::Word), _) | (_, ".")) {
            return Err(self.expected("a declaration"));
        }
        let of = self.type_name()?;
        if self.peek(0) == "(" {
            let (arguments, name) = self.instantiation()?;
            return Ok((name, Declaration::Instance(of, arguments)));
        }
        let (signature, start) = (self.signature(Some(of))?, self.at);
        let body = self.block();
        if body.is_err() {
            self.at = start;
            self.skip_declaration()?;
        }
        Ok((signature.name.clone(), Declaration::Function(signature, Some(body))))
    }

    fn signature(&mut self, returns: Option<Type>) -> Checked<Signature> {
        let returns =
            returns.filter(|of| !matches!(&of.kind, TypeKind::Named(name, _) if name == "void"));
        let (name, type_parameters) = (self.ident()?, self.type_parameters()?);
        Ok(Signature { name, returns, type_parameters, parameters: self.parameters()? })
    }

    fn type_parameters(&mut self) -> Checked<Vec<Name>> {
        if self.eat("<") { self.list(">", |own| Ok(own.ident()?.name)) } else { Ok(Vec::new()) }
    }

    fn parameters(&mut self) -> Checked<Vec<Parameter>> {
        const DIRECTIONS: [(&str, Direction); 3] =
            [("in", Direction::In), ("out", Direction::Out), ("inout", Direction::InOut)];
        self.expect("(")?;
        self.list(")", |own| {
            let is_optional = own.annotations()?.is_optional;
            let direction = DIRECTIONS.into_iter().find(|(word, _)| own.eat(word));
            let (of, name) = (own.type_name()?, own.ident()?);
            let of = own.stacks_of(of)?;
            let default = own.eat("=").then(|| own.expression()).transpose()?;
            Ok(Parameter {
                direction: direction.map_or(Direction::In, |it| it.1),
                of,
                name,
                default,
                is_optional,
            })
        })
    }

    pub(super) fn type_name(&mut self) -> Checked<Type> {
        let start = self.spot();
        self.eat(".");
        let name = self.eat_kind(Kind::Word).ok_or_else(|| self.expected("a type"))?.text.clone();
        let kind = match (name.as_str(), self.eat("<")) {
            ("bit", false) => TypeKind::Bits { is_signed: false, width: None },
            ("bit" | "int" | "varbit", true) => {
                let width = Box::new(self.nested(Self::width)?);
                self.expect(">")?;
                match name.as_str() {
                    "varbit" => TypeKind::Varbit(width),
                    _ => TypeKind::Bits { is_signed: name == "int", width: Some(width) },
                }
            }
            (_, true) => TypeKind::Named(name, self.nested(|own| own.list(">", Self::type_name))?),
            (_, false) => TypeKind::Named(name, Vec::new()),
        };
        self.stacks_of(Type { spot: self.since(start), kind })
    }

    /// `of`, made into a stack by each `[size]` that follows.
    pub(super) fn stacks_of(&mut self, mut of: Type) -> Checked<Type> {
        for depth in 0.. {
            if !self.eat("[") {
                break;
            }
            of.spot.at_most(depth, limits::CHAIN, "stacks within stacks")?;
            let size = self.expression()?;
            self.expect("]")?;
            of = Type { spot: self.since(of.spot), kind: TypeKind::Stack(of.into(), size.into()) };
        }
        Ok(of)
    }
}
